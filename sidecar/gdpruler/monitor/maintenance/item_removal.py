"""Deletes erased and expired items from a collection, logs each, and counts them for an erasure's receipt."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from gdpruler.audit.entries import Context
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.tagged import REMOVAL_EVENTS, Row, Tagged
from gdpruler.monitor.execution.items.lifetimes import keep_co_owners
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.shared import logged_people
from gdpruler.storage.items import OLDEST, WITH_RECORD, ages_with_key, repack_tag
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# The retention of a restricted item whose key has expired, so that it goes when the restriction does.
_OVERDUE = 1


class RowWithItem(NamedTuple):
    row: Row
    item: Entry


class ItemRemover:
    def __init__(self, store: Store, recorder: Recorder, transaction: Transaction) -> None:
        self._store = store
        self._recorder = recorder
        self._transaction = transaction
        # By pseudonym, the erased items that had not expired anyway.
        self._erased: Counter[bytes] = Counter()
        self._erased_in_disguise: dict[bytes, list[bytes]] = {}

    def take_erased_in_disguise(self) -> dict[bytes, list[bytes]]:
        """Return the references of the erased items that only a changed manifest gave to their person.

        A backup has such an item with no tag, or under a former owner. The manifest may change again, so the
        ledger must name the item. They are by their collection's address.
        """
        taken = self._erased_in_disguise
        self._erased_in_disguise = {}
        return taken

    def take_erased_count(self, pseudonym: bytes) -> int:
        return self._erased.pop(pseudonym, 0)

    def forget_erased_counts(self) -> None:
        self._erased.clear()

    def delete_gone(self, record: Record, value: Tagged, rows: list[Row], now: int) -> list[RowWithItem]:
        """Delete those of the rows that are erased or expired, and return the others."""
        gone: list[RowWithItem] = []
        kept: list[RowWithItem] = []
        for row in rows:
            item = self._store.items.entry(record, row, True)
            if self._store.catalog.gone_at(item) <= now:
                gone.append(RowWithItem(row, item))
            else:
                kept.append(RowWithItem(row, item))
        if gone:
            self._recorder.require_writable()
            # Only this can raise NotLoaded, so nothing is logged or counted twice.
            self._destroy(record, value, gone, now)
            self._note_removal(record, value, gone, now)
            self._log(record, [each.item for each in gone])
        return kept

    def expire_with_key(self, record: Record, value: Tagged, rows: list[Row], now: int) -> None:
        """Delete those of an expired key's rows that neither a restriction nor a hold keeps."""
        self._recorder.require_writable()
        gone: list[RowWithItem] = []
        for row in rows:
            item = self._store.items.entry(record, row, True)
            if item.version == WITH_RECORD or self._store.catalog.gone_at(item) <= now:
                gone.append(RowWithItem(row, item))
            elif item.terms.stamp.spared is not None:
                continue
            elif item.terms.consent.stops_retention:
                value.retag(row, repack_tag(row.tag, _OVERDUE))
            else:
                gone.append(RowWithItem(row, item))
        value.destroy([each.row for each in gone])
        self._transaction.overwrite(record, value, record.written)
        self._note_removal(record, value, gone, now)
        self._log(record, [each.item for each in gone if not ages_with_key(each.item)])

    def end_expiry(self, record: Record, value: Tagged) -> None:
        """Delete an expired key that has no item left, or else let it live for as long as they do."""
        transaction = self._transaction
        if len(value):
            transaction.change(record)
            record.set_ttl(0)
            record.pin_expiry(0)
            record.set_age(0)
            transaction.overwrite(record, value, 0)
            transaction.announce(record, REMOVAL_EVENTS[record.kind])
            return
        if record.terms.monitor or record.terms.consent.is_shared:
            context = self._recorder.removal_context(record.terms.policy, record.db)
            for pseudonym in logged_people(record.subject):
                self._recorder.add(context, record.digest, pseudonym)
        self._recorder.count_expired(1)
        transaction.delete(record)
        transaction.announce(record, "expired")

    def _note_removal(self, record: Record, value: Tagged, gone: list[RowWithItem], now: int) -> None:
        for row, item in gone:
            value.note(row, item, None)
            self._count(item, now)
            if item.is_erased and (item.version == OLDEST or item.subject.differs_from_stored):
                reference = self._store.items.reference(record, row, value.kind)
                self._erased_in_disguise.setdefault(record.address, []).append(reference)

    def _destroy(self, record: Record, value: Tagged, gone: list[RowWithItem], now: int) -> None:
        transaction = self._transaction
        value.destroy([each.row for each in gone])
        transaction.overwrite(record, value, record.written)
        if record.kind is Kind.HASH:
            keep_co_owners(transaction, self._store, record, {row.name: row.value for row, _ in gone})
        by_lifetime = [0 < item.expires_at * 1000 <= now for _, item in gone]
        if any(by_lifetime):
            transaction.announce(record, "hexpired")
        if not all(by_lifetime):
            transaction.announce(record, REMOVAL_EVENTS[record.kind])
        if not value.is_kept():
            transaction.delete(record)
            transaction.announce(record, "del")

    def _count(self, item: Entry, now: int) -> None:
        if item.is_ended_by_erasure(now):
            # A reattributed item has two owners, and counts for the one whose erasure covers it.
            stored = item.subject.stored
            erased_owner = stored if item.owned_by(stored).is_erased else item.subject
            self._erased[erased_owner.pseudonym] += 1

    def _log(self, record: Record, items: list[Entry]) -> None:
        contexts: dict[str, Context] = {}
        for item in items:
            if not (item.terms.monitor or item.terms.consent.is_shared):
                continue
            operation = "erase" if item.is_erased else "expire"
            if operation not in contexts:
                contexts[operation] = self._recorder.removal_context(item.group.policy, record.db, operation)
            for pseudonym in logged_people(item.subject):
                self._recorder.add(contexts[operation], record.digest, pseudonym)
