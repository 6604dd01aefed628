"""Says which collections with items need the sweeper, and enters what it finds into the index of items."""

from __future__ import annotations

import asyncio
import contextlib
from collections import deque

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.tagged import Row
from gdpruler.errors import GdprulerError
from gdpruler.policy.attribution import Aspect
from gdpruler.policy.retention import NEVER
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.items import IndexedCollection as IndexedCollection
from gdpruler.storage.internals import Internals
from gdpruler.storage.items import retention_in_tag
from gdpruler.storage.record import Record


class SweepQueue:
    """The collections that commands wait for come first. Retagging is done when there are none."""

    def __init__(self, internals: Internals) -> None:
        self._index = internals.index
        self._items = internals.index.items
        self._commits = internals.commits
        self._to_retag: deque[Entry] = deque()

    async def until_requested(self, most_seconds: float) -> None:
        """Wait until a sweep is requested. Items fall due with no request, so it waits only that long."""
        self._items.has_work.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(most_seconds):
                await self._items.has_work.wait()

    async def gather_work(self, now: int) -> bool:
        """Queue all that is due by the instant, and return whether there is anything to do."""
        while self._items.next_due <= now:
            self._items.take_due(now)
            await asyncio.sleep(0)
        if not self._to_retag:
            self._to_retag.extend(self._items.take_retags(now))
        return bool(self._items.to_sweep or self._to_retag)

    def begin_round(self, most: int) -> list[Entry]:
        """Bring the index up to date, and return the next collections that commands wait for, or would."""
        entries = self._items.next_to_sweep(most)
        self._commits.close()
        return entries

    def finish(self, entry: Entry, failure: GdprulerError | None) -> None:
        """Take the collection off the queue, and tell those who wait for it."""
        self._items.finish_sweep(entry, failure)

    def fail_waiters(self, failure: GdprulerError) -> None:
        """Tell all who wait that the sweeper cannot go on for now. The queue stays as it is."""
        self._items.fail_waiters(failure)

    def next_to_retag(self) -> Entry:
        return self._to_retag[0]

    def finish_retagging(self) -> None:
        self._to_retag.popleft()

    def has_indexed_items(self, db: int, name: bytes) -> bool:
        return self._index.names[db].get(name) in self._items.collections

    async def compact(self) -> None:
        """Free what the index still has of deleted collections, if that is much."""
        if self._items.needs_compaction:
            for _ in self._items.compact():
                await asyncio.sleep(0)


class SweepFiling:
    """These operations are called inside a transaction, and are not undone with it."""

    def __init__(self, internals: Internals) -> None:
        self._items = internals.items
        self._index = internals.index.items
        self._reattribution = internals.index.reattribution

    def needs_tags(self, entry: Entry) -> bool:
        """Return whether a record's items have tags, or are to get them."""
        group = entry.group
        return group.is_itemized or (group.shape.kind is Kind.HASH and entry in self._index.to_tag)

    def indexed(self, entry: Entry, record: Record) -> IndexedCollection | None:
        """Return the collection's index, unless it has none that fits the record's present terms."""
        indexed = self._index.collections.get(entry)
        if indexed is None or indexed.basis != self._items.basis(record):
            return None
        return indexed

    def start_afresh(self, entry: Entry, record: Record) -> IndexedCollection:
        return self._index.begin(entry, self._items.basis(record), is_whole=False)

    def file_stretch(
        self, indexed: IndexedCollection, record: Record, rows: list[Row], cursor: int, now: int
    ) -> list[Entry]:
        """Index the rows that a scan of the collection has read up to the cursor, and return their items."""
        items: list[Entry] = []
        for row in rows:
            item = self._items.entry(record, row, True)
            self._items.file(indexed, row.locator, item)
            if retention_in_tag(row.tag) != item.group.shape.stamp.policy_retention:
                # The shorter retention must be in the tag, or lengthening it again would extend the item.
                self._index.retag_by(indexed, 0)
            items.append(item)
        indexed.note_indexed_to(cursor)
        self._index.take_due(now)
        return items

    def refile(self, indexed: IndexedCollection, row: Row, item: Entry) -> None:
        """File a pending item that stays under its deadline again."""
        self._index.refile(indexed, row.locator, self._reattribution.gone_at(item))

    def grace_ends(self, item: Entry) -> int:
        """Return the instant from which a reattributed item's tag may name its new owner."""
        return self._reattribution.grace_ends(item)

    def end_retagging(self, indexed: IndexedCollection, record: Record) -> None:
        """End a pass of retagging. Another is planned if some items are still in their grace."""
        grace_ends = self._grace_of_items_ends(record) if indexed.reattributed else 0
        self._index.retagged(indexed, grace_ends if grace_ends > indexed.retag_at else NEVER)

    def forget(self, entry: Entry) -> None:
        """Drop what the index has of a collection's items, so that they are indexed anew if any stay."""
        self._index.drop(entry)

    def mark_damaged(self, entry: Entry) -> None:
        self._index.mark_damaged(entry)

    def mark_sound(self, entry: Entry) -> None:
        self._index.mark_sound(entry)

    def _grace_of_items_ends(self, record: Record) -> int:
        policy = record.terms.policy
        if policy is None or policy.item_owner is None:
            return 0
        since = self._reattribution.attribution.since(record.name, Aspect.ITEM_OWNERS, policy.item_owner)
        return since.time + self._reattribution.grace if since else 0
