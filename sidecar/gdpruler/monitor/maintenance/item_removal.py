"""Deletes erased and expired items from a collection, logs each, and counts them for an erasure's receipt."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from gdpruler.audit.entries import Context
from gdpruler.datatypes.tagged import REMOVAL_EVENTS, Row, Tagged
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store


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
            self._destroy(record, value, [each.row for each in gone])
            for row, item in gone:
                value.note(row, item, None)
                self._count(item, now)
            self._log(record, [each.item for each in gone])
        return kept

    def _destroy(self, record: Record, value: Tagged, rows: list[Row]) -> None:
        transaction = self._transaction
        value.destroy(rows)
        transaction.overwrite(record, value, record.written)
        transaction.announce(record, REMOVAL_EVENTS[record.kind])
        if not value.is_kept():
            transaction.delete(record)
            transaction.announce(record, "del")

    def _count(self, item: Entry, now: int) -> None:
        if item.is_erased and now < item.deadline():
            # A reattributed item has two owners, and counts for the one whose erasure covers it.
            stored = item.subject.stored
            erased_owner = stored if item.owned_by(stored).is_erased else item.subject
            self._erased[erased_owner.pseudonym] += 1

    def _log(self, record: Record, items: list[Entry]) -> None:
        contexts: dict[str, Context] = {}
        for item in items:
            if not item.terms.monitor:
                continue
            operation = "erase" if item.is_erased else "expire"
            if operation not in contexts:
                contexts[operation] = self._recorder.removal_context(item.group.policy, record.db, operation)
            self._recorder.add(contexts[operation], record.digest, item.subject.pseudonym)
