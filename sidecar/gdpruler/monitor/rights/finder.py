"""Finds a person's records and items on this enforcer, a few at a time."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

from gdpruler.datatypes.tagged import Row
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.reading import read_each
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.rights.person import Person
from gdpruler.pacing import giving_way
from gdpruler.storage.catalog import BRIEF_CHUNK
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.shared import Shared
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

Result = TypeVar("Result")


class FoundItem(NamedTuple):
    """An item as it is stored, and the entry that it is decided by."""

    row: Row
    entry: Entry


class _ItemBatch(NamedTuple):
    collection: Entry
    locators: list[int]


class DataFinder:
    def __init__(self, store: Store, runner: Runner) -> None:
        self._store = store
        self._catalog = store.catalog
        self._runner = runner

    async def records(self, person: Person) -> AsyncIterator[list[Entry]]:
        """Yield the person's records in chunks, expired and erased ones too."""
        for pseudonym in person.pseudonyms:
            async for chunk in self._catalog.records_of(pseudonym):
                yield [entry for entry in chunk if entry.subject.pseudonym == pseudonym and person.has(entry)]

    async def shared_records(self, person: Person) -> AsyncIterator[list[Entry]]:
        """Yield other people's records that name the person as a co-owner, or did until they were erased."""
        seen: set[Entry] = set()  # one record may name two of their ids
        for pseudonym in person.pseudonyms:
            if not any(isinstance(each, Shared) for each in self._catalog.subjects_of(pseudonym)):
                continue
            async for chunk in self._catalog.records_of(pseudonym):
                shared = [entry for entry in chunk if isinstance(entry.subject, Shared) and entry not in seen]
                seen.update(shared)
                yield [entry for entry in shared if person.is_erased_from(entry) and not person.has(entry)]

    async def items(
        self, person: Person, use: Callable[[Record, FoundItem | None], Result]
    ) -> AsyncIterator[list[Result]]:
        """Yield what `use` makes of each of the person's live items in keys that are not theirs.

        `use` runs inside a transaction, and gets the collection and the item. For a damaged collection it is
        called once, with no item.
        """
        await self._catalog.items_indexed()
        for pseudonym in person.pseudonyms:
            async for some in giving_way(self._batches(pseudonym)):
                yield await self._runner.atomically(partial(self._use_items, person, pseudonym, some, use))

    def _batches(self, pseudonym: bytes) -> Iterator[list[_ItemBatch]]:
        """Yield the places of the owner's items, as many at a time as one short transaction can read."""
        some: list[_ItemBatch] = []
        count = 0
        for collection, locators in self._catalog.item_locations(pseudonym).items():
            ordered = sorted(locators)
            for start in range(0, len(ordered), BRIEF_CHUNK):
                batch = _ItemBatch(collection, ordered[start : start + BRIEF_CHUNK])
                some.append(batch)
                count += len(batch.locators)
                if count >= BRIEF_CHUNK:
                    yield some
                    some = []
                    count = 0
        if some:
            yield some

    def _use_items(
        self,
        person: Person,
        pseudonym: bytes,
        batches: list[_ItemBatch],
        use: Callable[[Record, FoundItem | None], Result],
        executor: Executor,
    ) -> list[Result]:
        transaction = executor.transaction
        now = transaction.now
        locators: dict[Entry, list[int]] = {}
        for batch in batches:
            locators.setdefault(batch.collection, []).extend(batch.locators)
        current = self._catalog.current(list(locators))
        for entry in current:
            transaction.require_swept(entry)
        collections = [
            entry
            for entry in current
            if entry.is_live(entry.terms, now) and not person.has(entry) and entry.group.is_itemized
        ]
        locators_by_key = {(entry.db, entry.name): locators[entry] for entry in collections}

        def rows_of(record: Record, value: object) -> list[Row]:
            tagged = transaction.tagged_value(record)
            return tagged.located(locators_by_key[record.db, record.name])

        results = []
        for collection, rows in zip(collections, read_each(transaction, collections, rows_of), strict=True):
            record = transaction.find(collection.db, collection.name)
            assert record is not None
            if rows is None:
                results.append(use(record, None))
                continue
            for row in rows:
                item = self._store.items.entry(record, row, True)
                names_them = item.version != WITH_RECORD and item.subject.pseudonym == pseudonym
                if names_them and person.has(item) and item.is_live(item.terms, now):
                    results.append(use(record, FoundItem(row, item)))
        return results
