"""Finds the records that a bulk operation is about, by whichever index leaves the fewest to look at."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from itertools import chain, groupby

from gdpruler.policy.filters import EXPIRY, OWNER, Filter
from gdpruler.policy.purposes import covers
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Bag, Entry, Subject
from gdpruler.storage.store import Store


async def records_of(store: Store, pseudonym: bytes) -> AsyncIterator[list[Entry]]:
    """All of an owner's records, by either attribution and in every database, expired and erased ones too."""
    await store.indexed()
    index, subjects = store.index, store.index.owners.subjects_of(pseudonym)
    members = chain(*[subject.members() for subject in subjects])
    async for chunk in store.chunks(members if index.owners.is_indexed or not subjects else index.walk_all()):
        if own := [e for e in chunk if pseudonym in (e.subject.pseudonym, e.subject.stored.pseudonym)]:
            yield own


def for_reading(store: Store, chunk: list[Entry]) -> list[list[Entry]]:
    """Splits a chunk, so that only one large value is held in memory at a time."""

    def apart(entry: Entry) -> Entry | None:
        has_parts = entry.group.shape.kind and store.index.address(entry) in store.index.parts
        return entry if entry.group.large or has_parts else None

    return [list(run) for _, run in groupby(chunk, apart)]


class Selection:
    def __init__(self, store: Store, db: int, prefix: bytes, filters: Sequence[Filter]) -> None:
        self._store = store
        self._db = db
        self._prefix = prefix
        self._filters = filters
        self._by_owner = [f for f in filters if f.field == OWNER]
        self._by_expiry = [f for f in filters if f.field == EXPIRY]
        self._by_terms = [f for f in filters if f.field not in (OWNER, EXPIRY)]
        self._accepted: dict[Terms, bool] = {}
        self._began = store.clock.now()

    async def chunks(self) -> AsyncIterator[list[Entry]]:
        await self._store.indexed()
        async for chunk in self._store.chunks(self._candidates()):
            yield self.matching(chunk, self._store.clock.now())

    def matching(self, entries: list[Entry], now: int) -> list[Entry]:
        db, prefix = self._db, self._prefix
        return [
            entry
            for entry in entries
            if entry.group.db == db
            and entry.name.startswith(prefix)
            and self._accepts(entry, terms := entry.terms)
            and entry.is_live(terms, now)
        ]

    def _accepts(self, entry: Entry, terms: Terms) -> bool:
        accepted = self._accepted.get(terms)
        if accepted is None:
            accepted = self._accepted[terms] = all(f.accepts_terms(terms) for f in self._by_terms)
        if not accepted:
            return False
        for wanted in self._by_owner:
            if not wanted.accepts_owner(entry.subject.id, terms):
                return False
        return not self._by_expiry or all(
            f.accepts_deadline(entry.deadline_under(terms), self._began) for f in self._by_expiry
        )

    def _candidates(self) -> Iterable[Entry]:
        index = self._store.index
        best = min(self._indexed(), key=_size, default=None)
        if best is None or _size(best) > index.count_with_prefix(self._db, self._prefix):
            return index.walk(self._db, self._prefix)
        # Taken now, so that a record that this very operation moves is not met twice.
        members = chain(*[bag.members() for bag in best])
        # A record is in only one bag of each kind.
        return members if len(set(map(type, best))) == 1 else dict.fromkeys(members)

    def _indexed(self) -> Iterator[Sequence[Bag]]:
        """For each filter that an index serves, bags that hold every record that passes it."""
        index = self._store.index
        is_whole = not index.needs_scan
        for wanted in self._filters:
            if wanted.field == OWNER and wanted.is_plain and index.owners.is_indexed:
                named = map(self._store.addresses.pseudonym, wanted.owners())
                yield list({subject: None for each in named for subject in index.owners.subjects_of(each)})
            elif wanted.field == EXPIRY:
                is_bounded = (
                    wanted.relation in ("le", "lt") and not wanted.negated and not wanted.value.is_never
                )
                if is_bounded and index.expiry and is_whole and not index.owners_to_scan:
                    yield list(index.expiry.until(wanted.value.instant(self._began)))
            elif wanted.field in index.inverted.fields and wanted.is_plain and is_whole:
                yield from self._inverted(wanted)

    def _inverted(self, wanted: Filter) -> Iterator[Sequence[Bag]]:
        index = self._store.index
        postings = [index.inverted.groups(wanted.field, value) for value in wanted.value]
        if wanted.field in ("purposes", "share"):  # every value must hold, so any one of them will do
            yield from map(list, postings)
        elif index.owners.is_indexed and postings:  # an owner's consent can add these
            known = {*self._store.ledger.consents, *self._store.ledger.joined}
            adding = {s for each in known for s in index.owners.subjects_of(each) if _adds(s, wanted)}
            yield [*set[Bag]().union(*postings), *adding]


def _adds(subject: Subject, wanted: Filter) -> bool:
    consent = subject.consent.formatted or subject.consent  # it has all that the other has
    if wanted.field == "origin":
        return consent.declared.origin in wanted.value
    return any(covers(consent.objections, purpose) for purpose in wanted.value)


def _size(bags: Sequence[Bag]) -> int:
    return sum(bag.size for bag in bags)
