"""getm, putm, deletem and the flush. Each record is decided and logged by itself, a chunk at a time."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any

from gdpruler.audit.entries import Context
from gdpruler.datatypes.contents import contents
from gdpruler.datatypes.keyspace import Kind
from gdpruler.monitor.auth.callers import CACHED, Caller
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import INTEGRITY, Core
from gdpruler.monitor.drafts import Damaged, Draft
from gdpruler.monitor.execution.selection import Selection
from gdpruler.monitor.execution.writing import NOT_OWNER, Pinning
from gdpruler.policy import rules
from gdpruler.policy.decision import Decision
from gdpruler.policy.explaining import describe_terms
from gdpruler.policy.filters import OWNER, Filter
from gdpruler.policy.query import Query
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.ledger import state as standing
from gdpruler.storage.records.addresses import TAG_BYTES
from gdpruler.storage.records.metadata import Shape
from gdpruler.storage.records.sealing import damaged

Permissions = Callable[[Entry, Terms], list[str]]


def describe(entry: Entry, terms: Terms) -> dict[str, Any]:
    kind = entry.group.shape.kind.name.lower()
    return describe_terms(entry.subject.id, terms, entry.deadline(terms)) | {"type": kind}


def masked(core: Core, entry: Entry) -> str:
    return "#" + core.log.pseudonyms([entry.address[TAG_BYTES:]])[0].hex()


def values_of(core: Core, entries: list[Entry]) -> list[Any]:
    """None for a record that fails its check. Large values and collections are read one by one."""
    groups = {entry.group for entry in entries}
    apart = {group for group in groups if group.large or group.shape.kind != Kind.STRING}
    if not apart:
        return core.store.bodies(entries)
    small = [entry for entry in entries if entry.group not in apart]
    values: dict[Entry, Any] = dict(zip(small, core.store.bodies(small), strict=True))
    for entry in entries:
        if entry not in values:
            try:
                values[entry] = contents(Draft.of(core, entry, entry.terms))
            except Damaged:
                values[entry] = None
    return [values[entry] for entry in entries]


class Bulk:
    """One bulk request."""

    def __init__(self, core: Core, session: Session, query: Query, operation: str = "") -> None:
        self._core = core
        self._session = session
        self._query = query
        self._operation = operation or query.operation
        self._denial: Decision | None = None

    async def read(self) -> AsyncIterator[list[tuple[bytes, Any]]]:
        core = self._core
        async for entries in self._permitted(rules.READ, reads=True):
            values = values_of(core, entries)
            if None in values:
                self._note(self._session.caller, entries[values.index(None)], INTEGRITY)
                raise damaged()
            page = list(zip([entry.name for entry in entries], values, strict=True))
            await core.logged()
            yield page

    async def read_metadata(self) -> AsyncIterator[list[tuple[bytes, Any]]]:
        async for entries in self._permitted(rules.READ_METADATA):
            named = ((self._shown_name(entry), entry) for entry in entries)
            page = [(name, describe(entry, entry.terms)) for name, entry in named if name is not None]
            await self._core.logged()
            yield page

    async def delete(self) -> int:
        self._core.require_ledger()
        return await self._finish(await self._delete(in_ledger=True))

    async def flush(self) -> None:
        await self._delete(in_ledger=False)

    async def _delete(self, *, in_ledger: bool) -> int:
        core, count, writes = self._core, 0, []
        async for entries in self._permitted(rules.DELETE):
            if in_ledger:
                core.enter(standing.DELETE, records=_references(entries))
            writes.append(core.remove(entries))
            count += len(entries)
        await asyncio.gather(*writes)
        return count

    async def pin(self) -> int:
        """The ledger holds the change, so no record needs to be written again."""
        core, table, count = self._core, self._core.table, 0
        core.require_ledger()
        pinning = Pinning.of(self._query, core.clock.now())
        known: dict[Terms, list[str]] = {}
        shapes: dict[Shape, Shape] = {}

        def permissions(entry: Entry, terms: Terms) -> list[str]:
            shape = entry.group.shape
            if shape not in shapes:
                shapes[shape] = shape._replace(stamp=pinning.applied_to(shape.stamp))
            if terms not in known or pinning.expiry is not None:
                known[terms] = pinning.permissions(terms, entry.written, entry.pinned)
            return known[terms]

        async for entries in self._permitted(rules.UPDATE_METADATA, permissions, details=pinning.details):
            core.enter(
                standing.PIN, records=_references(entries), pins=pinning.pins.as_dict(), pinned=pinning.expiry
            )
            now = core.clock.now()
            targets = {
                old: table.group(old.db, old.policy, shapes[old.shape], old.clear, old.large)
                for old in {entry.group for entry in entries}
            }
            for entry in entries:
                old = entry.group
                table.move(entry, targets[old])
                if pinning.expiry is not None:
                    entry.pinned = pinning.expiry
                    table.schedule(entry, now)
                if old.clear:
                    core.unfiled.add(entry.subject)  # upkeep encrypts what may no longer be in the clear
            count += len(entries)
        return await self._finish(count)

    async def _finish(self, count: int) -> int:
        await self._core.settled()
        if self._denial and not count:
            raise self._denial.denial()
        return count

    def _selection(self, permission: str) -> Selection:
        core, caller, filters = self._core, self._session.caller, list(self._query.filters)
        core.require_serving()
        core.permit(caller, permission, self._operation)
        if caller.owner is not None:
            for other in (
                o for f in filters if f.field == OWNER and f.is_plain for o in f.value - {caller.owner}
            ):
                core.permit(caller, rules.EXPORT, self._operation, other)
            filters.append(Filter(OWNER, frozenset([caller.owner])))
        return Selection(core, self._session.db, self._query.key or b"", filters)

    async def _permitted(
        self,
        permission: str,
        permissions: Permissions | None = None,
        *,
        reads: bool = False,
        details: dict[str, Any] | None = None,
    ) -> AsyncIterator[list[Entry]]:
        """`permissions` gives those that one record needs, where that is more than `permission`."""
        core, log = self._core, self._core.log.add
        # What was plainly allowed, by terms and whether the record is the caller's own: the log's context.
        verdicts: dict[tuple[Terms, bool], Context | None] = {}
        is_uniform = self._query.owner is None and self._query.expiry is None
        caller, contexts = None, dict[object, Context]()
        async for chunk in self._selection(permission).chunks():
            core.require_log()
            if caller is not (current := self._session.caller) or len(verdicts) > CACHED:
                verdicts, contexts = {}, {}
            caller, principal, now, allowed = current, current.principal, core.clock.now(), []
            for entry, terms in chunk:
                case = terms, entry.subject.id == principal
                if case in verdicts:
                    context = verdicts[case]
                else:
                    needed = permissions(entry, terms) if permissions else [permission]
                    decision, context = self._decide(caller, needed, entry, terms, now), None
                    if decision.reason:
                        self._note(caller, entry, decision, reads)
                        if not decision.allowed:
                            continue
                    else:
                        if terms.monitor or details:
                            context = contexts[terms.policy] = contexts.get(terms.policy) or caller.context(
                                self._operation, decision, terms.policy, entry.group.db, reads, details
                            )
                        if is_uniform and decision.reusable:
                            verdicts[case] = context
                if context is not None:
                    log((now, context, entry.address[TAG_BYTES:], entry.subject.pseudonym))
                allowed.append(entry)
            if allowed:
                yield allowed
        core.allowed += 1

    def _decide(self, caller: Caller, needed: list[str], entry: Entry, terms: Terms, now: int) -> Decision:
        owner, is_reusable = entry.subject.id, True
        deadline = entry.deadline(terms) if terms.policy and terms.policy.rules else 0
        for permission in needed:
            decision = self._core.decide(caller, permission, owner, terms, now, deadline)
            is_reusable &= decision.reusable
            if not decision.allowed:
                break
        if decision.allowed and self._query.owner not in (None, owner):
            decision = NOT_OWNER
        if not decision.allowed and (self._denial is None or decision.rank < self._denial.rank):
            self._denial = decision
        return decision if is_reusable else decision._replace(reusable=False)

    def _shown_name(self, entry: Entry) -> bytes | None:
        """A secret key name is a credential, so it goes only to those who may read the record anyway."""
        core, terms = self._core, entry.terms
        if terms.policy and terms.policy.secret_keys:
            now, deadline = core.clock.now(), entry.deadline(terms)
            if not core.decide(
                self._session.caller, rules.READ, entry.subject.id, terms, now, deadline
            ).allowed:
                # A longer prefix would spell the name out, one guess at a time.
                is_public = any(prefix.startswith(self._query.key or b"") for prefix in terms.policy.prefixes)
                return masked(core, entry).encode() if is_public else None
        return entry.name

    def _note(self, caller: Caller, entry: Entry, decision: Decision, reads: bool = False) -> None:
        self._core.note_entry(caller, self._operation, decision, entry, reads=reads)


def _references(entries: list[Entry]) -> bytes:
    return b"".join([entry.address + entry.subject.pseudonym for entry in entries])
