"""getm, putm, deletem and the flush. Each record is decided and logged by itself, a chunk at a time."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from functools import cache, partial
from typing import Any

from gdpruler.audit.log import AuditLog
from gdpruler.commands.spec import DELETE, READ
from gdpruler.commands.table import COMMANDS
from gdpruler.errors import Denied
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import NOT_OWNER, READ_METADATA, Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.selection import Selection, for_reading
from gdpruler.monitor.execution.writing import Pinning
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import INTEGRITY, Recorder
from gdpruler.policy import rules
from gdpruler.policy.explaining import describe_terms
from gdpruler.policy.filters import OWNER, Filter
from gdpruler.policy.pins import NO_PINS
from gdpruler.policy.query import Query
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry, pack_times
from gdpruler.storage.ledger import state as events
from gdpruler.storage.record import Record
from gdpruler.storage.records.sealing import damaged
from gdpruler.storage.store import Store

Page = list[tuple[bytes, Any]]
_DEL = COMMANDS[b"del"]


def describe(entry: Entry) -> dict[str, Any]:
    kind = entry.group.shape.kind.name.lower()
    return describe_terms(entry.subject.id, entry.terms, entry.deadline()) | {"type": kind}


def masked(log: AuditLog, digest: bytes) -> str:
    return "#" + log.pseudonyms([digest])[0].hex()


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

    async def read(self, session: Session, query: Query) -> AsyncIterator[Page]:
        selection = self._selection(session, query, rules.READ, query.operation)

        def page_of(chunk: list[Entry], executor: Executor) -> Page:
            found = selection.matching(self._store.current(chunk), executor.transaction.now)
            entries = self._allowed(session.caller, query.operation, found, lambda _: READ, {})
            items = executor.items_for(session.caller, query.operation)

            def contents(record: Record, value: Any) -> Any:
                if record.itemized and record.kind:
                    value = items.open(record, READ, record.kind)
                return value if type(value) is bytes else value.contents()

            values = executor.transaction.each(entries, contents)
            if None in values:
                entry = entries[values.index(None)]
                self._recorder.note_record(
                    session.caller, query.operation, INTEGRITY, entry, self._store.digest(entry)
                )
                raise damaged()
            return list(zip([entry.name for entry in entries], values, strict=True))

        async for chunk in selection.chunks():
            for some in for_reading(self._store, chunk):
                if page := await self._runner.atomically(partial(page_of, some)):
                    yield page

    async def read_metadata(self, session: Session, query: Query) -> AsyncIterator[Page]:
        async for chunk in self._selection(session, query, rules.READ_METADATA, query.operation).chunks():
            caller = session.caller
            entries = self._allowed(caller, query.operation, chunk, lambda _: READ_METADATA, {})
            named = ((self._shown_name(caller, query, entry), entry) for entry in entries)
            if page := [(name, describe(entry)) for name, entry in named if name is not None]:
                await self._store.commits.drained()
                await self._recorder.logged()
                yield page

    async def delete(self, session: Session, query: Query, *, is_flush: bool = False) -> int:
        """A flush goes into no ledger."""
        operation, count, removals, denials = (
            "flush" if is_flush else query.operation,
            0,
            [],
            dict[str, Denied](),
        )
        if not is_flush:
            self._ledger.require_writable()
        async for chunk in self._selection(session, query, rules.DELETE, operation).chunks():
            itemized = [entry for entry in chunk if entry.group.is_itemized]
            plain = [entry for entry in chunk if not entry.group.is_itemized]
            if entries := self._allowed(session.caller, operation, plain, lambda _: DELETE, denials):
                if not is_flush:
                    self._ledger.enter(events.DELETE, records=self._store.references(entries))
                removals.append(self._store.remove(entries, "" if is_flush else "del"))
                count += len(entries)
            for entry in itemized:
                count += await self._delete_itemized(session, operation, entry, denials, is_flush)
        await asyncio.gather(*removals)
        return count if is_flush else await self._settled(count, denials)

    async def pin(self, session: Session, query: Query) -> int:
        """The ledger holds the change, so no record needs to be written again."""
        index, count, denials = self._store.index, 0, dict[str, Denied]()
        self._ledger.require_writable()
        pinning = Pinning.of(query, self._store.clock.now())
        pinned, with_details = (
            cache(pinning.applied_to),
            cache(lambda caller: caller.with_details(pinning.details)),
        )
        by_terms: Callable[[Terms], int] = cache(lambda terms: pinning.rights(terms, 0, 0))

        def rights(entry: Entry) -> int:
            pinned(entry.group.shape.stamp)  # it raises past the limit, before anything is changed
            if pinning.expiry is None:
                return by_terms(entry.terms)
            return pinning.rights(entry.terms, entry.written, entry.pinned)

        selection = self._selection(session, query, rules.UPDATE_METADATA, query.operation)
        if query.pins == NO_PINS and query.expiry is None:
            return 0
        async for chunk in selection.chunks():
            caller = with_details(session.caller)
            entries = self._allowed(caller, query.operation, chunk, rights, denials, query.owner)
            if not entries:
                continue
            references, now = self._store.references(entries), self._store.clock.now()
            self._ledger.enter(
                events.PIN, records=references, pins=pinning.pins.as_dict(), pinned=pinning.expiry
            )
            targets = {
                old: index.group(
                    old.db,
                    old.policy,
                    old.shape._replace(stamp=pinned(old.shape.stamp)),
                    old.clear,
                    old.large,
                )
                for old in {entry.group for entry in entries}
            }
            for entry in entries:
                index.move(entry, targets[entry.group])
                if pinning.expiry is not None:
                    entry.times = pack_times(entry.written, pinning.expiry, entry.expires_at)
                    index.schedule(entry, now)
                if entry.group.clear:  # the scanner encrypts what may no longer be in the clear
                    index.owners_to_scan.add(entry.subject)
            self._runner.notifier.repinned(entries)
            count += len(entries)
        return await self._settled(count, denials)

    async def _delete_itemized(
        self, session: Session, operation: str, entry: Entry, denials: dict[str, Denied], is_flush: bool
    ) -> bool:
        """As DEL does it: the key stays while it has items that the caller may not remove."""
        db, name, references = entry.db, entry.name, self._store.references([entry])

        def delete(executor: Executor) -> bool:
            return bool(entry.version and executor.run(session.caller, db, _DEL, [b"del", name], operation))

        try:
            has_changed = await self._runner.atomically(delete)
        except Denied as denial:
            denials[denial.reason] = denial.with_traceback(None)
            return False
        self._store.commits.close()
        if has_changed and not is_flush and name not in self._store.index.names[db]:
            self._ledger.enter(events.DELETE, records=references)
        return has_changed

    def _selection(self, session: Session, query: Query, permission: str, operation: str) -> Selection:
        caller, filters = session.caller, list(query.filters)
        self._health.require_serving()
        self._authorizer.permit(caller, permission, operation)
        if caller.owner is not None:
            named = {owner for f in filters if f.field == OWNER and f.is_plain for owner in f.value}
            for other in named - {caller.owner}:
                self._authorizer.permit(caller, rules.EXPORT, operation, other)
            filters.append(Filter(OWNER, frozenset([caller.owner])))
        self._recorder.allowed += 1
        return Selection(self._store, session.db, query.key or b"", filters)

    def _allowed(
        self,
        caller: Caller,
        operation: str,
        entries: list[Entry],
        rights: Callable[[Entry], int],
        denials: dict[str, Denied],
        owner: bytes | None = None,
    ) -> list[Entry]:
        """The denials are added to `denials`, by reason. With `owner`, anyone else's record is denied."""
        self._health.require_serving()
        if entries:
            self._recorder.require_writable()
        authorizer, digest, now, allowed = self._authorizer, self._store.digest, self._store.clock.now(), []
        for entry in entries:
            try:
                if (
                    owner not in (None, entry.subject.id)
                    and authorizer.decide(caller, rights(entry), entry, now).allowed
                ):
                    raise authorizer.deny(caller, operation, NOT_OWNER, entry, digest(entry))
                authorizer.require(caller, operation, rights(entry), entry, digest(entry), now)
            except Denied as denial:
                denials[denial.reason] = denial.with_traceback(None)
            else:
                allowed.append(entry)
        return allowed

    async def _settled(self, count: int, denials: dict[str, Denied]) -> int:
        await self._ledger.settled()
        if denials and not count:
            raise next(denials[reason] for reason in rules.REASONS if reason in denials)
        return count

    def _shown_name(self, caller: Caller, query: Query, entry: Entry) -> bytes | None:
        """A secret key name is a credential, so it goes only to those who may read the record anyway."""
        policy, now = entry.group.policy, self._store.clock.now()
        if not (policy and policy.secret_keys) or self._authorizer.decide(caller, READ, entry, now).allowed:
            return entry.name
        # A longer prefix would spell the name out, one guess at a time.
        is_public = any(pattern.prefix.startswith(query.key or b"") for pattern in policy.patterns)
        return masked(self._recorder.log, self._store.digest(entry)).encode() if is_public else None
