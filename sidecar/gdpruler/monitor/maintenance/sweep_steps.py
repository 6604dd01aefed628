"""The steps that make one collection with items fit to be used. They come in this order:

1. Tag the items that were stored before the DataPolicy had `items`, or before a field got a lifetime.
2. Index all items, unless the index has them under the record's present terms.
3. Review the pending items: delete those that are erased or expired, and file the others anew.
4. Retag: write the owner and the retention in force into the tags. Commands need not wait for this.

If the key itself has expired, its items go after step 1, but for those that are restricted or that a hold has
spared. The key stays expired until the last step, so a crash halfway brings nothing back.

A step handles a few items. It may raise NotLoaded and be undone, but changes to the index are not undone.
So each step changes the index only after the last thing that may be missing.
"""

from __future__ import annotations

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.tagged import AGELESS, Row, Tagged, as_tagged
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.health import Health
from gdpruler.monitor.maintenance.item_removal import ItemRemover
from gdpruler.storage.index.entries import Entry, Reattributed
from gdpruler.storage.items import OLDEST, WITH_RECORD, pack_tag, repack_tag
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store
from gdpruler.storage.upkeep.sweeping import IndexedCollection

_READ_AT_ONCE = 1024
_CHANGED_AT_ONCE = 128


class SweepSteps:
    def __init__(self, store: Store, health: Health, transaction: Transaction, remover: ItemRemover) -> None:
        self._items = store.items
        self._filing = store.upkeep.filing
        self._access = store.access
        self._health = health
        self._transaction = transaction
        self._remover = remover
        # By the former owner's pseudonym.
        self._reattributed: dict[bytes, Reattributed] = {}
        self._expiry_cursors: dict[Entry, int] = {}

    def start_over(self) -> None:
        """Forget how far the expiry of each key has come, since a commit may have failed."""
        self._expiry_cursors.clear()

    def take(self, entry: Entry, now: int, *, retags: bool) -> bool:
        """Take the collection's next step, and return whether none is left. Step 4 needs `retags`."""
        expiring = self._access.find_expiring(entry, now) if entry.version else None
        if expiring is not None:
            return self._expire(entry, expiring, now)
        self._expiry_cursors.pop(entry, None)
        record = self._transaction.find(entry.db, entry.name) if entry.version else None
        if record is None or not self._filing.needs_tags(entry):
            return True
        indexed = self._filing.indexed(entry, record)
        if indexed is not None and _is_fit(indexed) and not retags:
            return True
        value = self._collection(record)
        if not isinstance(value, Tagged) or value.has_untagged():
            self._tag(record, as_tagged(value))
            return False
        if indexed is None:
            indexed = self._filing.start_afresh(entry, record)
        if _is_fit(indexed):
            return self._retag(record, value, indexed, now)
        if indexed.is_whole:
            self._review(record, value, indexed, now)
        else:
            self._index(record, value, indexed, now)
        self._filing.mark_sound(entry)
        return _is_fit(indexed) and not retags

    def take_reattributed(self) -> list[Reattributed]:
        """Return the new owners that indexing has met since the last call, one for each former owner."""
        subjects = list(self._reattributed.values())
        self._reattributed.clear()
        return subjects

    def _collection(self, record: Record) -> Collection:
        value = record.value
        if not isinstance(value, Collection):
            raise NotLoaded([(record.db, record.name, None)])
        value.use_undo_log(self._transaction.undo)
        return value

    def _tag(self, record: Record, value: Tagged) -> None:
        """Tag some of the items that were stored with no age. Each is as old as its record's last write."""
        self._health.require_upgraded("a collection with items")
        policy = record.terms.policy
        retention = policy.item_retention if policy else 0
        has_items = policy is not None and policy.items is not None
        if record.kind is Kind.HASH and not (has_items or self._health.awaits_upgrade):
            retention = AGELESS
        value.tag_some(pack_tag(OLDEST, record.written, retention, None), _CHANGED_AT_ONCE)
        self._transaction.change(record)
        record.make_itemized()
        self._transaction.overwrite(record, value, record.written)

    def _expire(self, entry: Entry, record: Record, now: int) -> bool:
        """Remove some items of a key that has expired. Return whether the key is now gone."""
        if not record.exists:
            return True
        value = self._collection(record)
        if not isinstance(value, Tagged) or value.has_untagged():
            self._tag(record, as_tagged(value))
            return False
        cursor, rows = value.scan(self._expiry_cursors.get(entry, 0), _CHANGED_AT_ONCE)
        self._remover.expire_with_key(record, value, rows, now)
        self._filing.forget(entry)
        if cursor and len(value):
            self._expiry_cursors[entry] = cursor
            return False
        self._expiry_cursors.pop(entry, None)
        self._remover.end_expiry(record, value)
        return not record.exists

    def _index(self, record: Record, value: Tagged, indexed: IndexedCollection, now: int) -> None:
        cursor, rows = value.scan(indexed.cursor, _READ_AT_ONCE)
        for item in self._filing.file_stretch(indexed, record, rows, cursor, now):
            subject = item.subject
            if isinstance(subject, Reattributed) and isinstance(subject.former.id, bytes):
                self._reattributed[subject.former.pseudonym] = subject

    def _review(self, record: Record, value: Tagged, indexed: IndexedCollection, now: int) -> None:
        locators = indexed.some_pending(_CHANGED_AT_ONCE)
        for row, item in self._remover.delete_gone(record, value, value.located(locators), now):
            self._filing.refile(indexed, row, item)
        indexed.note_reviewed(locators)

    def _retag(self, record: Record, value: Tagged, indexed: IndexedCollection, now: int) -> bool:
        """Retag some items, and return whether they were the last."""
        if not indexed.cursor:
            indexed.begin_retagging(now)
        cursor, rows = value.scan(indexed.cursor, _CHANGED_AT_ONCE)
        for row in rows:
            item = self._items.entry(record, row, True)
            tag = self._tag_in_force(row, item, indexed.retag_at)
            if tag != row.tag:
                retagged = self._items.entry(record, value.retag(row, tag), True)
                value.note(row, item, retagged)
                self._transaction.overwrite(record, value, record.written)
        indexed.note_retagged_to(cursor)
        if cursor:
            return False
        self._filing.end_retagging(indexed, record)
        return True

    def _tag_in_force(self, row: Row, item: Entry, now: int) -> bytes:
        owner = None
        subject = item.subject
        is_reattributed = isinstance(subject, Reattributed) and item.version != WITH_RECORD
        if is_reattributed and isinstance(subject.id, bytes) and self._filing.grace_ends(item) <= now:
            owner = subject.id
        return repack_tag(row.tag, item.group.shape.stamp.policy_retention, owner)


def _is_fit(indexed: IndexedCollection) -> bool:
    return indexed.is_whole and not indexed.pending
