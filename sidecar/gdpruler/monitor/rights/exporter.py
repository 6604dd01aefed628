"""Reads a person's records and items on this enforcer, as the rows of an export (Art. 15, 20)."""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator, Sequence
from functools import partial
from typing import Any, NamedTuple

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.streams import id_text, unpack_entry
from gdpruler.datatypes.tagged import Row, contents_of
from gdpruler.errors import Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.execution.bulk import shown_key
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.reading import read_each
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.recorder import ALLOWED, INTEGRITY, Recorder
from gdpruler.monitor.rights.finder import DataFinder, FoundItem
from gdpruler.monitor.rights.person import Person
from gdpruler.policy.explaining import as_json, describe_terms
from gdpruler.policy.facts import OFFICER
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.shared import Party, logged_people
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# The field that marks a row as an item's. It is taken out before the export is sent.
IS_ITEM = "isItem"
# Likewise, the field with the session id or token that ends a secret key, since the value may repeat it.
CREDENTIAL = "credential"
_credential_in = re.compile(rb"[\w-]{16,}\Z").search
_LONGEST_CREDENTIAL = 256


class _OwnPart(NamedTuple):
    value: Any
    left_out: int  # how many items are other people's alone
    of_others: dict[bytes, Entry]  # a joint item of each other person who has one in it


class Exporter:
    def __init__(
        self, store: Store, health: Health, recorder: Recorder, runner: Runner, finder: DataFinder
    ) -> None:
        self._store = store
        self._catalog = store.catalog
        self._health = health
        self._recorder = recorder
        self._runner = runner
        self._finder = finder

    async def records(
        self, session: Session, owners: list[bytes], lists: Sequence[str]
    ) -> AsyncGenerator[list[dict[str, Any]], None]:
        """Yield pages of those ledger owners' `records` and then `items`, as `lists` says, and log each.

        This checks no rights, so the export must already have been permitted.
        """
        if self._catalog.policies.reads_documents:  # an earlier release would miss some of the person's data
            self._health.require_upgraded("an export under these DataPolicies", DOCUMENTS_FORMAT)
        person = Person(owners)
        failures = self._store.commit_failures
        await self._runner.atomically(lambda executor: executor.transaction.use_index())
        if "records" in lists:
            for records_of in (self._finder.records, self._finder.shared_records):
                async for chunk in records_of(person):
                    for batch in self._catalog.batches_for_reading(chunk):
                        yield await self._runner.atomically(
                            partial(self._record_rows, session, person, batch)
                        )
        if "items" in lists:
            async for page in self._finder.items(person, partial(self._item_row, session)):
                yield page
        await self._store.until_stored()  # a deletion that the export has seen may yet fail
        if failures != self._store.commit_failures:
            raise Unavailable("the engine failed during the export")

    async def former_keys(self, owners: list[bytes]) -> dict[bytes, int]:
        """Return the keys whose data a changed manifest may have given to the person, each with since when.

        The log has earlier reads of that data under someone else. The keys are its pseudonyms for them.
        """
        await self._catalog.items_indexed()
        person = Person(owners)
        changes: dict[bytes, int] = {}
        for records_of in (self._finder.records, self._finder.shared_records):
            async for chunk in records_of(person):
                for entry in chunk:
                    changes[self._store.digest(entry)] = self._catalog.people_changed_at(entry)
        for pseudonym in person.pseudonyms:
            for collection in self._catalog.item_locations(pseudonym):
                changes[self._store.digest(collection)] = self._catalog.people_changed_at(collection)
        digests = [digest for digest, instant in changes.items() if instant]
        keys = self._recorder.log.pseudonyms(digests)
        return {key: changes[digest] for key, digest in zip(keys, digests, strict=True)}

    def _record_rows(
        self, session: Session, person: Person, batch: list[Entry], executor: Executor
    ) -> list[dict[str, Any]]:
        transaction = executor.transaction
        entries = [
            entry
            for entry in self._catalog.current(batch)
            if entry.is_live(entry.terms, transaction.now) and (person.has(entry) or person.party_in(entry))
        ]
        values = read_each(transaction, entries, partial(self._contents, person, transaction))
        return [
            self._record_row(session, entry, person.party_in(entry), contents)
            for entry, contents in zip(entries, values, strict=True)
        ]

    def _record_row(
        self, session: Session, entry: Entry, party: Party | None, contents: _OwnPart | None
    ) -> dict[str, Any]:
        """Return a record's row. `party` is the person, if the record is another's that names them."""
        fields = None if contents is None else {"value": contents.value}
        row = self._row(session, entry, entry.group.shape.kind, fields, entry.deadline(), party)
        if contents is not None:
            if contents.left_out:
                row["leftOut"] = contents.left_out
            for item in contents.of_others.values():
                if item.terms.monitor or session.role == OFFICER:
                    digest = self._store.digest(entry)
                    self._recorder.note_record(session.caller, "export", ALLOWED, item, digest, reads=True)
        return row

    def _contents(self, person: Person, transaction: Transaction, record: Record, value: Any) -> _OwnPart:
        """Return a record's value without the items that belong to other people alone."""
        if not record.itemized or record.kind == Kind.STRING:
            return _OwnPart(value if type(value) is bytes else value.contents(), 0, {})
        items = self._store.items
        own_rows = []
        left_out = 0
        of_others = {}
        for row in transaction.tagged_value(record).rows():
            item = items.entry(record, row, True)
            if not item.is_live(item.terms, transaction.now):
                continue
            if item.version == WITH_RECORD or person.has(item):
                own_rows.append(row)
            elif person.has(record) and items.is_joint(item, transaction.now):
                own_rows.append(row)
                of_others[item.subject.pseudonym] = item
            else:
                left_out += 1
        return _OwnPart(contents_of(record.kind, own_rows), left_out, of_others)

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
        self,
        session: Session,
        entry: Entry,
        kind: Kind,
        fields: dict[str, Any] | None,
        deadline: int,
        party: Party | None = None,
    ) -> dict[str, Any]:
        """Log the export of a record or item, and return its row. `fields` is None if it fails its check."""
        self._recorder.require_writable()
        terms = entry.terms
        is_shared = terms.consent.is_shared
        digest = self._store.digest(entry)
        if fields is None or terms.monitor or is_shared or session.role == OFFICER:
            decision = INTEGRITY if fields is None else ALLOWED
            context = session.caller.context("export", decision, terms.policy, entry.db, True)
            for pseudonym in logged_people(entry.current_subject()):
                self._recorder.add(context, digest, pseudonym)
        if party is not None:
            terms = party.terms_under(terms)
        subject = entry.subject if party is None else party.subject
        terms = self._store.ledger.unexpired(terms, subject.pseudonym, self._store.clock.now())

        row = shown_key(self._recorder.log, entry, digest)
        type_name = kind.name.lower()
        row |= {"db": entry.db, "type": type_name}
        if fields is None:
            row |= {"value": None, "error": "integrity"}
        elif terms.consent.contested or (party and party.co_owner.is_added):
            # The manifest that gave it to this owner may be wrong about whose it is.
            row |= {"value": None, "withheld": "reattributed"}
        else:
            for name, value in fields.items():
                row |= as_json(name, value)
            row |= self._credential_of(entry)
        row["metadata"] = describe_terms(entry.subject.id, terms, deadline) | {"type": type_name}
        if is_shared:
            row["metadata"] |= {"shared": True, "encryption": True}
        return row

    def _credential_of(self, entry: Entry) -> dict[str, str]:
        policy = entry.terms.policy
        # An enforcer of an earlier release would leave the field in the export.
        if policy is None or not policy.secret_keys or self._health.awaits_upgrade:
            return {}
        found = _credential_in(entry.name[-_LONGEST_CREDENTIAL:])
        return {CREDENTIAL: found[0].decode()} if found and found[0] != entry.subject.id else {}


def _item_fields(kind: Kind, row: Row) -> dict[str, Any]:
    if kind is Kind.HASH:
        return {"name": row.name, "value": row.value}
    if kind is Kind.ZSET:
        return {"value": row.name, "score": row.value}
    if kind is Kind.STREAM:
        entry_id, fields = unpack_entry(row.name)
        return {"id": id_text(entry_id), "value": fields}
    return {"value": row.name}
