"""getm, putm, deletem and the flush.

Each record is decided and logged by itself, a chunk at a time, and other clients get their turns in between.
A denied record is passed over. A change is an error only if it was denied for every record that it selected.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from functools import cache, partial
from typing import Any

from gdpruler.audit.log import AuditLog
from gdpruler.commands.spec import DELETE, READ
from gdpruler.commands.table import COMMANDS
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.values import Value
from gdpruler.errors import Denied
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import NOT_OWNER, READ_METADATA, Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.metadata import describe_metadata
from gdpruler.monitor.execution.reading import read_each
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.selection import Selection
from gdpruler.monitor.execution.writing import Pinning
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import INTEGRITY, Recorder
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_json
from gdpruler.policy.filters import OWNER, Filter
from gdpruler.policy.pins import NO_PINS
from gdpruler.policy.query import Query
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.ledger import state as events
from gdpruler.storage.record import Record
from gdpruler.storage.records.sealing import damaged
from gdpruler.storage.store import Store

# Pairs of key and value, or of key and metadata.
Page = list[tuple[bytes, Any]]
_DEL = COMMANDS[b"del"]
_FLUSH = "flush"


def _describe(store: Store, caller: Caller, entry: Entry) -> dict[str, Any]:
    return describe_metadata(store, caller, entry, 0) | {"type": entry.group.shape.kind.name.lower()}


def masked(log: AuditLog, digest: bytes) -> str:
    """Return what is shown in the place of a secret key's name: its pseudonym in the audit log."""
    return "#" + log.pseudonyms([digest])[0].hex()


def shown_key(log: AuditLog, entry: Entry, digest: bytes) -> dict[str, Any]:
    """Return the field `key` of an export's row or of a finding, which never has a secret key's name."""
    policy = entry.group.policy
    if policy is not None and policy.secret_keys:
        return {"key": masked(log, digest)}
    return as_json("key", entry.name)


class _Denials:
    """One denial for each reason that a query has met."""

    def __init__(self) -> None:
        self._by_reason: dict[str, Denied] = {}

    def add(self, denial: Denied) -> None:
        self._by_reason[denial.reason] = denial.with_traceback(None)

    def raise_first(self) -> None:
        for reason in rules.REASONS:
            if reason in self._by_reason:
                raise self._by_reason[reason]


class Bulk:
    def __init__(
        self,
        store: Store,
        health: Health,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        runner: Runner,
    ) -> None:
        self._store = store
        self._health = health
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._runner = runner

    # getm.

    async def read(self, session: Session, query: Query) -> AsyncIterator[Page]:
        selection = self._selection(session, query, rules.READ, query.operation)
        async for chunk in selection.chunks():
            for batch in self._store.catalog.batches_for_reading(chunk):
                read_page = partial(self._read_page, session, query.operation, selection, batch)
                page = await self._runner.atomically(read_page)
                if page:
                    yield page

    def _read_page(
        self, session: Session, operation: str, selection: Selection, batch: list[Entry], executor: Executor
    ) -> Page:
        """Read one batch. The records may have changed while it waited, so they are selected again."""
        caller = session.caller
        selected = selection.matching(self._store.catalog.current(batch), executor.transaction.now)
        entries = self._allowed(caller, operation, selected, lambda _: READ, _Denials())
        items = executor.items_for(caller, operation)

        def contents(record: Record, value: Value) -> Any:
            if record.itemized and record.kind is not Kind.STRING:
                value = items.open(record, READ, record.kind)
            return value if isinstance(value, bytes) else value.contents()

        page: Page = []
        for entry, value in zip(entries, read_each(executor.transaction, entries, contents), strict=True):
            if value is None:
                self._recorder.note_record(caller, operation, INTEGRITY, entry, self._store.digest(entry))
                raise damaged()
            page.append((entry.name, value))
        return page

    async def read_metadata(self, session: Session, query: Query) -> AsyncIterator[Page]:
        selection = self._selection(session, query, rules.READ_METADATA, query.operation)
        async for chunk in selection.chunks():
            caller = session.caller
            page: Page = []
            for entry in self._allowed(caller, query.operation, chunk, lambda _: READ_METADATA, _Denials()):
                name = self._shown_name(caller, query, entry)
                if name is not None:
                    page.append((name, _describe(self._store, caller, entry)))
            if page:
                await self._store.until_stored()
                await self._recorder.logged()
                yield page

    def _shown_name(self, caller: Caller, query: Query, entry: Entry) -> bytes | None:
        """Return a key's name as the caller may see it, or None to leave the key out.

        A secret key's name is a credential, so it goes only to those who may read the record anyway.
        """
        policy = entry.group.policy
        if policy is None or not policy.secret_keys:
            return entry.name
        if self._authorizer.decide(caller, READ, entry, self._store.clock.now()).allowed:
            return entry.name
        # A prefix that is longer than the DataPolicy's own would spell the name out, one guess at a time.
        if not any(pattern.prefix.startswith(query.key or b"") for pattern in policy.patterns):
            return None
        return masked(self._recorder.log, self._store.digest(entry)).encode()

    # deletem and the flush.

    def require_ready(self) -> None:
        """Raise `Unavailable` now if the first chunk would."""
        self._health.require_serving()
        self._recorder.require_writable()

    async def delete(self, session: Session, query: Query, *, is_flush: bool = False) -> int:
        """Delete the selected records and return their number. A flush goes into no ledger."""
        operation = _FLUSH if is_flush else query.operation
        if not is_flush:
            self._ledger.require_writable()
        count = 0
        removals = []
        denials = _Denials()
        async for chunk in self._selection(session, query, rules.DELETE, operation).chunks():
            itemized = [entry for entry in chunk if entry.group.is_itemized]
            plain = [entry for entry in chunk if not entry.group.is_itemized]
            entries = self._allowed(session.caller, operation, plain, lambda _: DELETE, denials)
            if entries:
                if not is_flush:
                    self._ledger.enter(events.DELETE, records=self._store.references(entries))
                removals.append(self._store.remove(entries, "" if is_flush else "del"))
                self._recorder.count_change()
                count += len(entries)
            for entry in itemized:
                count += await self._delete_itemized(session, operation, entry, denials)
        await asyncio.gather(*removals)
        return count if is_flush else await self._conclude(count, denials)

    async def _delete_itemized(
        self, session: Session, operation: str, entry: Entry, denials: _Denials
    ) -> bool:
        """Delete a collection as DEL does: it stays while it has items that the caller may not remove."""
        db = entry.db
        name = entry.name
        references = self._store.references([entry])

        def delete(executor: Executor) -> bool:
            if not entry.version:
                return False
            return bool(executor.run(session.caller, db, _DEL, [b"del", name], operation))

        try:
            has_changed = await self._runner.atomically(delete)
        except Denied as denial:
            denials.add(denial)
            return False
        if has_changed and operation != _FLUSH and not self._store.catalog.is_stored(db, name):
            self._ledger.enter(events.DELETE, records=references)
        return has_changed

    # putm.

    async def pin(self, session: Session, query: Query) -> int:
        """Change the selected records' pins. The ledger keeps the change, so no record is written again."""
        self._ledger.require_writable()
        pinning = Pinning(query, self._store.clock.now())
        # Many records share their stamp and their terms.
        restamp = cache(pinning.applied_to)
        rights_under = cache(lambda terms: pinning.rights(terms, 0, 0))
        with_details = cache(lambda caller: caller.with_details(pinning.details))

        def rights(entry: Entry) -> int:
            restamp(entry.group.shape.stamp)  # it raises past the limit on pins, before anything is changed
            if pinning.expiry is None:
                return rights_under(entry.terms)
            return pinning.rights(entry.terms, entry.written, entry.pinned)

        selection = self._selection(session, query, rules.UPDATE_METADATA, query.operation)
        if query.pins == NO_PINS and query.expiry is None:
            return 0
        count = 0
        denials = _Denials()
        async for chunk in selection.chunks():
            caller = with_details(session.caller)
            entries = self._allowed(caller, query.operation, chunk, rights, denials, query.owner)
            if not entries:
                continue
            references = self._store.references(entries)
            self._ledger.enter(
                events.PIN, records=references, pins=pinning.pins.as_dict(), pinned=pinning.expiry
            )
            self._store.upkeep.repin(entries, restamp, pinning.expiry, self._store.clock.now())
            self._runner.notifier.repinned(entries)
            count += len(entries)
        return await self._conclude(count, denials)

    # What all of them share.

    def _selection(self, session: Session, query: Query, permission: str, operation: str) -> Selection:
        """Decide on the query as a whole. An owner's query is confined to their own records."""
        caller = session.caller
        self._health.require_serving()
        self._authorizer.permit(caller, permission, operation)
        filters = list(query.filters)
        if caller.owner is not None:
            for other in _named_owners(filters) - {caller.owner}:
                self._authorizer.permit(caller, rules.EXPORT, operation, other)
            filters.append(Filter(OWNER, frozenset([caller.owner])))
        self._recorder.count_allowed(1)
        # A co-owner's records are read with their own. Changing them is for the owner.
        with_co_owned = permission in (rules.READ, rules.READ_METADATA)
        return Selection(self._store, caller, session.db, query.key or b"", filters, with_co_owned)

    def _allowed(
        self,
        caller: Caller,
        operation: str,
        entries: list[Entry],
        rights: Callable[[Entry], int],
        denials: _Denials,
        owner: bytes | None = None,
    ) -> list[Entry]:
        """Decide and log each record, and return the allowed ones. With `owner`, anyone else's is denied."""
        self._health.require_serving()
        if entries:
            self._recorder.require_writable()
        authorizer = self._authorizer
        now = self._store.clock.now()
        allowed = []
        for entry in entries:
            needed = rights(entry)
            digest = self._store.digest(entry)
            is_anothers = owner is not None and owner != entry.subject.id
            try:
                # Any other reason for a denial comes first, or this one would tell whose the record is not.
                if is_anothers and authorizer.decide(caller, needed, entry, now).allowed:
                    raise authorizer.deny(caller, operation, NOT_OWNER, entry, digest)
                authorizer.require(caller, operation, needed, entry, digest, now)
            except Denied as denial:
                denials.add(denial)
            else:
                allowed.append(entry)
        return allowed

    async def _conclude(self, count: int, denials: _Denials) -> int:
        await self._ledger.until_durable()
        if not count:
            denials.raise_first()
        return count


def _named_owners(filters: list[Filter]) -> set[bytes]:
    return {
        owner for wanted in filters if wanted.field == OWNER and wanted.is_plain for owner in wanted.value
    }
