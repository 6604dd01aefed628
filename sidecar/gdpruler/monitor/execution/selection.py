"""Finds the records that a bulk operation is about, by whichever index leaves the fewest to look at."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from itertools import chain, islice

from gdpruler.monitor.core import Core
from gdpruler.policy.filters import EXPIRY, OWNER, Filter
from gdpruler.policy.purposes import covers
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Bag, Entry, Subject

# How many records are looked at before other clients get a turn.
CHUNK = 256


async def in_chunks(entries: Iterable[Entry], size: int = CHUNK) -> AsyncIterator[list[Entry]]:
    """Each chunk is current until the consumer next waits."""
    remaining = iter(entries)
    while chunk := list(islice(remaining, size)):
        yield [entry for entry in chunk if entry.version]
        if len(chunk) == size:
            await asyncio.sleep(0)


async def records_of(core: Core, subject: Subject) -> AsyncIterator[list[Entry]]:
    """All of an owner's records, in every database, expired and erased ones included."""
    table = core.table
    async for chunk in in_chunks(
        subject.members() if table.indexes_owners or not subject.size else table.walk_all()
    ):
        own = [entry for entry in chunk if entry.subject.id == subject.id]
        for entry in own:
            if entry.group.stale:
                table.refresh(entry)
        if own:
            yield own


class Selection:
    def __init__(self, core: Core, db: int, prefix: bytes, filters: Sequence[Filter]) -> None:
        self._core = core
        self._db = db
        self._prefix = prefix
        self._filters = filters
        self._by_owner = [f for f in filters if f.field == OWNER]
        self._by_expiry = [f for f in filters if f.field == EXPIRY]
        self._by_terms = [f for f in filters if f.field not in (OWNER, EXPIRY)]
        self._accepted: dict[Terms, bool] = {}
        self._began = core.clock.now()

    async def chunks(self) -> AsyncIterator[list[tuple[Entry, Terms]]]:
        core, db, prefix = self._core, self._db, self._prefix
        async for chunk in in_chunks(self._candidates()):
            core.require_serving()
            now, found, has_large = core.clock.now(), [], False
            for entry in chunk:
                if entry.group.db == db and (not prefix or entry.name.startswith(prefix)):
                    if entry.group.stale:
                        core.table.refresh(entry)
                    terms = entry.terms
                    if self.accepts(entry, terms) and entry.is_live(terms, now):
                        found.append((entry, terms))
                        has_large |= entry.group.large
            if len(found) > 1 and has_large:
                async for single in self._one_by_one(entry for entry, _ in found):
                    yield single
            elif found:
                yield found

    async def _one_by_one(self, entries: Iterable[Entry]) -> AsyncIterator[list[tuple[Entry, Terms]]]:
        """Keeps a chunk of large values from being held in memory at once."""
        for entry in entries:
            self._core.require_serving()
            if entry.version and entry.group.stale:
                self._core.table.refresh(entry)
            if (
                entry.version
                and self.accepts(entry, entry.terms)
                and entry.is_live(entry.terms, self._core.clock.now())
            ):
                yield [(entry, entry.terms)]

    def accepts(self, entry: Entry, terms: Terms) -> bool:
        accepted = self._accepted.get(terms)
        if accepted is None:
            accepted = self._accepted[terms] = all(f.accepts_terms(terms) for f in self._by_terms)
        if not accepted:
            return False
        for wanted in self._by_owner:
            if not wanted.accepts_owner(entry.subject.id):
                return False
        return not self._by_expiry or all(
            f.accepts_deadline(entry.deadline(terms), self._began) for f in self._by_expiry
        )

    def _candidates(self) -> Iterable[Entry]:
        table = self._core.table
        best = min(self._indexed(), key=_size, default=None)
        if best is None or _size(best) > table.count_with_prefix(self._db, self._prefix):
            return table.walk(self._db, self._prefix)
        # Taken now, so that a record that this very operation moves is not met twice.
        members = chain(*[bag.members() for bag in best])
        # A record is in only one bag of each kind.
        return members if len(set(map(type, best))) == 1 else dict.fromkeys(members)

    def _indexed(self) -> Iterator[Sequence[Bag]]:
        """For each filter that an index serves, bags that hold every record that passes it."""
        table = self._core.table
        is_whole = table.swept == table.upheavals
        for wanted in self._filters:
            if wanted.field == OWNER and wanted.is_plain and table.indexes_owners:
                yield [table.subjects[owner] for owner in wanted.value if owner in table.subjects]
            elif wanted.field == EXPIRY:
                is_bounded = (
                    wanted.relation in ("le", "lt") and not wanted.negated and not wanted.value.is_never
                )
                if is_bounded and table.expiry and is_whole and not self._core.unfiled:
                    yield list(table.expiry.until(wanted.value.instant(self._began)))
            elif wanted.field in table.inverted.fields and wanted.is_plain and is_whole:
                yield from self._inverted(wanted)

    def _inverted(self, wanted: Filter) -> Iterator[Sequence[Bag]]:
        table = self._core.table
        postings = [table.inverted.groups(wanted.field, value) for value in wanted.value]
        if wanted.field in ("purposes", "share"):  # every value must hold, so any one of them will do
            yield from map(list, postings)
        elif table.indexes_owners and postings:  # an owner's consent can add these
            subjects = (table.by_pseudonym.get(pseudonym) for pseudonym in self._core.store.standing.consents)
            adding = [subject for subject in subjects if subject and _adds(subject, wanted)]
            yield [*set[Bag]().union(*postings), *adding]


def _adds(subject: Subject, wanted: Filter) -> bool:
    if wanted.field == "origin":
        return subject.consent.declared.origin in wanted.value
    return any(covers(subject.consent.objections, purpose) for purpose in wanted.value)


def _size(bags: Sequence[Bag]) -> int:
    return sum(bag.size for bag in bags)
