"""Access and portability (Art. 15, 20): one person's records and items on this enforcer."""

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
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.selection import for_reading
from gdpruler.monitor.recorder import ALLOWED, INTEGRITY, Recorder
from gdpruler.monitor.rights.holdings import Holdings, Person
from gdpruler.policy.explaining import as_json, describe_terms
from gdpruler.policy.facts import OFFICER
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

IS_ITEM = "isItem"


class Exporter:
    def __init__(self, store: Store, recorder: Recorder, runner: Runner, holdings: Holdings) -> None:
        self._store = store
        self._recorder = recorder
        self._runner = runner
        self._holdings = holdings

    async def records(
        self, session: Session, owners: list[bytes]
    ) -> AsyncGenerator[list[dict[str, Any]], None]:
        """The caller has been permitted. Items follow the records, each marked `IS_ITEM`."""
        person, commits = Person(owners), self._store.commits
        failures = commits.failures
        await self._runner.atomically(lambda executor: executor.transaction.use_index())
        async for chunk in self._holdings.records(person):
            for some in for_reading(self._store, chunk):
                yield await self._runner.atomically(partial(self._page, session, person, some))
        async for page in self._holdings.items(person, partial(self._item, session)):
            yield page
        await commits.drained()  # a deletion that it has seen may yet fail
        if failures != commits.failures:
            raise Unavailable("the engine failed during the export")

    def _page(
        self, session: Session, person: Person, chunk: list[Entry], executor: Executor
    ) -> list[dict[str, Any]]:
        store, transaction, now = self._store, executor.transaction, executor.transaction.now
        entries = [
            entry for entry in store.current(chunk) if entry.is_live(entry.terms, now) and person.has(entry)
        ]

        def contents(record: Record, value: Any) -> Any:
            if not (record.itemized and record.kind):
                return value if type(value) is bytes else value.contents()
            items = [
                (row, store.items.entry(record, row, True)) for row in transaction.tagged(record)[0].rows()
            ]
            own = [(row, item) for row, item in items if item.version == WITH_RECORD or person.has(item)]
            return contents_of(record.kind, [row for row, item in own if item.is_live(item.terms, now)])

        return [
            self._shown(session, entry, entry.group.shape.kind, None if value is None else {"value": value})
            for entry, value in zip(entries, transaction.each(entries, contents), strict=True)
        ]

    def _item(self, session: Session, record: Record, row: Row | None, item: Entry | None) -> dict[str, Any]:
        if row is None or item is None:
            # The collection is damaged. Its policy stands for the item's, but its owner is somebody else.
            entry = self._store.index.names[record.db][record.name]
            nobodys = entry.owned_by(self._store.index.subject(NOBODY))
            return self._shown(session, nobodys, record.kind, None) | {IS_ITEM: True}
        fields = {"name": row.name, "value": row.value} if record.kind is Kind.HASH else {"value": row.name}
        fields |= {"score": row.value} if record.kind is Kind.ZSET else {}
        if record.kind is Kind.STREAM:
            id_, entry_fields = unpack_entry(row.name)
            fields = {"id": id_text(id_), "value": entry_fields}
        return self._shown(session, item, record.kind, fields, record.deadline(item.written)) | {
            IS_ITEM: True
        }

    def _shown(
        self, session: Session, entry: Entry, kind: Kind, fields: dict[str, Any] | None, key_ends: int = 0
    ) -> dict[str, Any]:
        """Logs it too. It has no fields if it fails its check."""
        self._recorder.require_writable()
        terms, digest, type_name = entry.terms, self._store.digest(entry), kind.name.lower()
        if fields is None or terms.monitor or session.role == OFFICER:
            decision = INTEGRITY if fields is None else ALLOWED
            self._recorder.note_record(session.caller, "export", decision, entry, digest, reads=True)
        is_secret = terms.policy and terms.policy.secret_keys
        shown = {"key": masked(self._recorder.log, digest)} if is_secret else as_json("key", entry.name)
        shown |= {"db": entry.db, "type": type_name}
        if fields is None:
            shown |= {"value": None, "error": "integrity"}
        elif (
            terms.consent.contested and session.owner is not None
        ):  # the manifest may be wrong about whose it is
            shown |= {"value": None, "withheld": "reattributed"}
        else:
            for name, value in fields.items():
                shown |= as_json(name, value)
        metadata = describe_terms(
            entry.subject.id, terms, min(entry.deadline(), key_ends or entry.deadline())
        )
        return shown | {"metadata": metadata | {"type": type_name}}
