"""What this enforcer holds of a person: their records and items, and the ids that it knows."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from gdpruler.datatypes.tagged import Row
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.selection import records_of
from gdpruler.policy.spelling import folded, likely_spellings
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES
from gdpruler.storage.store import CHUNK, Store

Result = TypeVar("Result")
_COLLECTIONS_AT_ONCE = 32


class Person:
    """Some of the ledger's owners."""

    def __init__(self, owners: Iterable[bytes]) -> None:
        self._owners = set(owners)
        self.pseudonyms = sorted({owner[:PSEUDONYM_BYTES] for owner in self._owners})

    def has(self, entry: Entry | Record) -> bool:
        pseudonym, policy = entry.subject.pseudonym, entry.terms.policy
        return pseudonym in self._owners or bool(
            pseudonym in self.pseudonyms and policy and policy.owner.format
        )


class Survey(NamedTuple):
    """Lists, as they come back from another enforcer."""

    is_known: bool
    similar: list[bytes]
    ids: list[bytes | None]  # of each owner that was asked about, where data still spells it
    unattributed: int

    @classmethod
    def of_all(cls, surveys: list[Survey]) -> Survey:
        ids = [next(filter(None, found), None) for found in zip(*(each.ids for each in surveys), strict=True)]
        similar = sorted({owner for each in surveys for owner in each.similar})
        return cls(
            any(each.is_known for each in surveys), similar, ids, sum(each.unattributed for each in surveys)
        )


class Holdings:
    def __init__(self, store: Store, configuration: Configuration, runner: Runner) -> None:
        self._store = store
        self._configuration = configuration
        self._runner = runner

    async def records(self, person: Person) -> AsyncIterator[list[Entry]]:
        """Expired and erased ones too."""
        for pseudonym in person.pseudonyms:
            async for chunk in records_of(self._store, pseudonym):
                yield [entry for entry in chunk if entry.subject.pseudonym == pseudonym and person.has(entry)]

    async def items(
        self, person: Person, use: Callable[[Record, Row | None, Entry | None], Result]
    ) -> AsyncIterator[list[Result]]:
        """Their live items in keys that are not theirs. For a damaged collection, `use` gets no row."""
        await self._store.items_indexed()
        for pseudonym in person.pseudonyms:
            located = self._store.index.items.locate(pseudonym).items()
            batches = (
                (indexed.entry, ordered[at : at + CHUNK])
                for indexed, ordered in ((indexed, sorted(locators)) for indexed, locators in located)
                for at in range(0, len(ordered), CHUNK)
            )
            while some := list(islice(batches, _COLLECTIONS_AT_ONCE)):
                yield await self._runner.atomically(partial(self._items, person, pseudonym, some, use))

    async def survey(self, owner: bytes, owners: list[bytes], own: int, waits: bool) -> Survey:
        """The first `own` of `owners` stand for the id itself, and the others are its aliases."""
        store, index = self._store, self._store.index
        if waits:
            await store.items_indexed()
        store.commits.close()
        form, pseudonym = folded(owner), store.addresses.pseudonym
        spelt = (
            *map(index.owner, index.owners.spellings.candidates(owner)),
            *self._configuration.spellings.get(form, ()),
        )
        candidates = {each for each in (*spelt, *likely_spellings(owner)) if isinstance(each, bytes)}
        similar = [
            each
            for each in sorted(candidates)
            if folded(each) == form and pseudonym(each) not in owners and self._knows(pseudonym(each))
        ]
        ids = [self._id(each[:PSEUDONYM_BYTES]) for each in owners]
        unattributed = sum(subject.size for subject in index.owners.writers)
        return Survey(any(map(self._knows, owners[:own])), similar, ids, unattributed)

    def _knows(self, owner: bytes) -> bool:
        index, pseudonym = self._store.index, owner[:PSEUDONYM_BYTES]
        if self._store.ledger.knows(owner) or owner == pseudonym:
            return self._store.ledger.knows(owner) or index.owner(owner) is not None
        # The canonical form of another spelling is known only by data whose ids have a format.
        collections = [indexed.entry.group.policy for indexed in index.items.locate(pseudonym)]
        subjects = index.owners.subjects_of(pseudonym)
        policies: list[Any] = [policy and policy.for_items for policy in collections]
        policies += [entry.group.policy for subject in subjects for entry in subject.members()]
        is_unlisted = bool(subjects) and not index.owners.is_indexed
        return is_unlisted or any(policy and policy.owner.format for policy in policies)

    def _id(self, pseudonym: bytes) -> bytes | None:
        found = self._store.index.owner(pseudonym)
        return found if isinstance(found, bytes) else self._configuration.declared_owners.get(pseudonym)

    def _items(
        self,
        person: Person,
        pseudonym: bytes,
        batches: list[tuple[Entry, list[int]]],
        use: Callable[[Record, Row | None, Entry | None], Result],
        executor: Executor,
    ) -> list[Result]:
        store, transaction, now = self._store, executor.transaction, executor.transaction.now
        wanted: dict[Entry, list[int]] = {}
        for entry, locators in batches:
            wanted.setdefault(entry, []).extend(locators)
        entries = [e for e in store.current(list(wanted)) if e.is_live(e.terms, now) and not person.has(e)]
        entries, results = [entry for entry in entries if entry.group.is_itemized], []

        def rows_of(record: Record, value: object) -> list[Row]:
            return transaction.tagged(record)[0].located(wanted[store.index.names[record.db][record.name]])

        for entry, rows in zip(entries, transaction.each(entries, rows_of), strict=True):
            record = transaction.find(entry.db, entry.name)
            assert record is not None
            if rows is None:
                results.append(use(record, None, None))
            for row in rows or ():
                item = store.items.entry(record, row, True)
                is_theirs = (
                    item.version != WITH_RECORD and item.subject.pseudonym == pseudonym and person.has(item)
                )
                if is_theirs and item.is_live(item.terms, now):
                    results.append(use(record, row, item))
        return results
