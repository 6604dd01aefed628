"""Reads a person's records and items on this enforcer, as the rows of an export (Art. 15, 20)."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from functools import partial
from typing import Any

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.streams import id_text, unpack_entry
from gdpruler.datatypes.tagged import Row, contents_of
from gdpruler.errors import Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.execution.bulk import masked
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.reading import read_each
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.recorder import ALLOWED, INTEGRITY, Recorder
from gdpruler.monitor.rights.finder import DataFinder, FoundItem
from gdpruler.monitor.rights.person import Person
from gdpruler.policy.explaining import as_json, describe_terms
from gdpruler.policy.facts import OFFICER
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# The field that marks a row as an item's. It is taken out before the export is sent.
IS_ITEM = "isItem"


class Exporter:
    def __init__(self, store: Store, recorder: Recorder, runner: Runner, finder: DataFinder) -> None:
        self._store = store
        self._catalog = store.catalog
        self._recorder = recorder
        self._runner = runner
        self._finder = finder

    async def records(
        self, session: Session, owners: list[bytes]
    ) -> AsyncGenerator[list[dict[str, Any]], None]:
        """Yield pages of the records of those ledger owners, and then of their items, and log each.

        This checks no rights, so the export must already have been permitted.
        """
        person = Person(owners)
        failures = self._store.commit_failures
        await self._runner.atomically(lambda executor: executor.transaction.use_index())
        async for chunk in self._finder.records(person):
            for batch in self._catalog.batches_for_reading(chunk):
                yield await self._runner.atomically(partial(self._record_rows, session, person, batch))
        async for page in self._finder.items(person, partial(self._item_row, session)):
            yield page
        await self._store.until_stored()  # a deletion that the export has seen may yet fail
        if failures != self._store.commit_failures:
            raise Unavailable("the engine failed during the export")

    def _record_rows(
        self, session: Session, person: Person, batch: list[Entry], executor: Executor
    ) -> list[dict[str, Any]]:
        transaction = executor.transaction
        entries = [
            entry
            for entry in self._catalog.current(batch)
            if entry.is_live(entry.terms, transaction.now) and person.has(entry)
        ]
        values = read_each(transaction, entries, partial(self._contents, person, transaction))
        rows = []
        for entry, value in zip(entries, values, strict=True):
            fields = None if value is None else {"value": value}
            rows.append(self._row(session, entry, entry.group.shape.kind, fields, entry.deadline()))
        return rows

    def _contents(self, person: Person, transaction: Transaction, record: Record, value: Any) -> Any:
        """Return a record's value without the items that belong to other people."""
        if not record.itemized or record.kind == Kind.STRING:
            return value if type(value) is bytes else value.contents()
        tagged = transaction.tagged_value(record)
        own_rows = []
        for row in tagged.rows():
            item = self._store.items.entry(record, row, True)
            is_theirs = item.version == WITH_RECORD or person.has(item)
            if is_theirs and item.is_live(item.terms, transaction.now):
                own_rows.append(row)
        return contents_of(record.kind, own_rows)

    def _item_row(self, session: Session, record: Record, item: FoundItem | None) -> dict[str, Any]:
        if item is None:
            # The collection is damaged. Its policy stands for the item's, but its owner is somebody else.
            collection = self._catalog.entry(record.db, record.name)
            assert collection is not None
            nobodys = collection.owned_by(self._catalog.subject(NOBODY))
            row = self._row(session, nobodys, record.kind, None, nobodys.deadline())
        else:
            deadline = min(item.entry.deadline(), record.deadline(item.entry.written))
            row = self._row(session, item.entry, record.kind, _item_fields(record.kind, item.row), deadline)
        return row | {IS_ITEM: True}

    def _row(
        self, session: Session, entry: Entry, kind: Kind, fields: dict[str, Any] | None, deadline: int
    ) -> dict[str, Any]:
        """Log the export of a record or item, and return its row. `fields` is None if it fails its check."""
        self._recorder.require_writable()
        terms = entry.terms
        digest = self._store.digest(entry)
        if fields is None or terms.monitor or session.role == OFFICER:
            decision = INTEGRITY if fields is None else ALLOWED
            self._recorder.note_record(session.caller, "export", decision, entry, digest, reads=True)

        row: dict[str, Any]
        if terms.policy and terms.policy.secret_keys:
            row = {"key": masked(self._recorder.log, digest)}
        else:
            row = as_json("key", entry.name)
        type_name = kind.name.lower()
        row |= {"db": entry.db, "type": type_name}
        if fields is None:
            row |= {"value": None, "error": "integrity"}
        elif terms.consent.contested and session.owner is not None:
            # The manifest that gave it to this owner may be wrong about whose it is.
            row |= {"value": None, "withheld": "reattributed"}
        else:
            for name, value in fields.items():
                row |= as_json(name, value)
        row["metadata"] = describe_terms(entry.subject.id, terms, deadline) | {"type": type_name}
        return row


def _item_fields(kind: Kind, row: Row) -> dict[str, Any]:
    if kind is Kind.HASH:
        return {"name": row.name, "value": row.value}
    if kind is Kind.ZSET:
        return {"value": row.name, "score": row.value}
    if kind is Kind.STREAM:
        entry_id, fields = unpack_entry(row.name)
        return {"id": id_text(entry_id), "value": fields}
    return {"value": row.name}
