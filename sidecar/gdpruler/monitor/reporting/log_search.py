"""Reads the audit log for a caller, and puts names to its pseudonyms where live data still has them."""

from __future__ import annotations

from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Any

from gdpruler import limits
from gdpruler.audit.entries import LogEntry, Search
from gdpruler.errors import IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import Core, Known
from gdpruler.monitor.execution.selection import in_chunks, records_of
from gdpruler.monitor.requests import ALLOWED
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import OWNER, Principal
from gdpruler.policy.times import format_time
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.records.addresses import TAG_BYTES

_REMEMBERED_NAMES = 1_000_000


class Trail:
    def __init__(self, core: Core) -> None:
        self._core = core

    async def entries(
        self,
        session: Session,
        search: Search | None = None,
        *,
        key: bytes | None = None,
        owner: bytes | None = None,
    ) -> AsyncIterator[list[dict[str, Any]]]:
        """Pages of entries. An owner gets only those on their own data."""
        names = Names(self._core, key, owner or session.owner, confined=session.owner is not None)
        async for page in self.raw(session, search, key=key, owner=owner):
            yield await names.render(page)

    async def raw(
        self,
        session: Session,
        search: Search | None = None,
        *,
        key: bytes | None = None,
        owner: bytes | None = None,
        operation: str = "getlogs",
    ) -> AsyncIterator[list[LogEntry]]:
        core, caller, search = self._core, session.caller, search or Search()
        owner = caller.owner if owner is None else owner
        core.permit(caller, rules.READ_LOG, operation, owner)
        core.require_log()
        if owner is not None:
            search = replace(search, owner=core.store.addresses.pseudonym(owner))
        if key is not None:
            search = replace(search, keys=frozenset(key_pseudonyms(core, key)))
        try:
            async for page in core.search(search):
                session.check()
                yield page
        except IntegrityError as error:
            core.log.record("tampering", fault=str(error))
            raise
        finally:
            core.note(caller, operation, ALLOWED)


def key_pseudonyms(core: Core, key: bytes) -> list[bytes]:
    return core.log.pseudonyms(
        [core.store.addresses.of(db, key)[TAG_BYTES:] for db in range(limits.DATABASES)]
    )


class Names:
    """For one reading of the log. A name that the reader asked for is known, even after an erasure."""

    def __init__(
        self, core: Core, key: bytes | None = None, owner: bytes | None = None, *, confined: bool = False
    ) -> None:
        self._core = core
        self._confined = confined  # an owner learns that someone else tried their data, but not who
        self._keys: dict[bytes, bytes] = {}
        self._resolved: set[bytes] = set()
        self._elsewhere: dict[bytes, Principal | None] = {}
        policy, in_key = (None, None) if key is None else core.table.policies.match(key)
        if key is not None and not (policy and policy.secret_keys):
            self._keys = dict.fromkeys(key_pseudonyms(core, key), key)
        pseudonym = core.store.addresses.pseudonym
        self._asked = {pseudonym(name): name for name in (owner, in_key) if name}

    def owner(self, pseudonym: bytes) -> str | None:
        core = self._core
        subject = core.table.by_pseudonym.get(pseudonym)
        name: Principal | None = subject.id if subject else self._asked.get(pseudonym)
        name = name or self._elsewhere.get(pseudonym)
        if name is None and pseudonym not in core.store.standing.erased:
            name = core.declared_owners.get(pseudonym)
        return as_text(name) if name else _shown(pseudonym)

    async def render(self, page: list[LogEntry]) -> list[dict[str, Any]]:
        await self._resolve({entry.owner for entry in page if entry.key and entry.key not in self._keys})
        await self.ask_elsewhere({entry.owner for entry in page} | {entry.context.actor for entry in page})
        return [self._render(entry) for entry in page]

    async def ask_elsewhere(self, owners: set[bytes], *, with_keys: bool = True) -> None:
        if new := owners - self._elsewhere.keys() - {b""}:
            known = await self._core.known_elsewhere(new, with_keys)
            self._elsewhere |= dict.fromkeys(new) | known.owners
            self._keys |= known.keys

    def _render(self, entry: LogEntry) -> dict[str, Any]:
        context = entry.context
        key = None if context.secret else self._keys.get(entry.key)
        is_stranger = self._confined and context.actor != entry.owner
        actor = _shown(context.actor) if is_stranger else self.owner(context.actor)
        return {
            "position": entry.position,
            "time": format_time(entry.time),
            "entity": actor if context.role == OWNER else context.entity or None,
            "role": context.role,
            "actingFor": None if context.role == OWNER else actor,
            "operation": context.operation,
            "key": _shown(entry.key) if key is None else as_text(key),
            "db": context.db,
            "owner": self.owner(entry.owner),
            "purposes": list(context.purposes),
            "allowed": context.allowed,
            "wouldDeny": context.would_deny,
            "reason": context.reason or None,
            "read": context.reads,
            "policy": context.policy or None,
            "digest": context.digest or None,
            "details": dict(context.details) if context.details else None,
        }

    async def _resolve(self, owners: set[bytes]) -> None:
        core, table = self._core, self._core.table
        subjects = [table.by_pseudonym[o] for o in owners - self._resolved if o in table.by_pseudonym]
        if subjects and not table.indexes_owners:
            self._resolved.update(table.by_pseudonym)
            async for chunk in in_chunks(table.walk_all()):
                self._learn(chunk)
            return
        if len(self._keys) > _REMEMBERED_NAMES and subjects:
            self._keys, self._resolved, self._elsewhere = {}, set(), {}
            subjects = [table.by_pseudonym[owner] for owner in owners if owner in table.by_pseudonym]
        for subject in subjects:
            self._resolved.add(subject.pseudonym)
            async for chunk in records_of(core, subject):
                self._learn(chunk)

    def _learn(self, entries: list[Entry]) -> None:
        shown = [
            e for e in entries if not e.is_erased and not (e.group.policy and e.group.policy.secret_keys)
        ]
        pseudonyms = self._core.log.pseudonyms([entry.address[TAG_BYTES:] for entry in shown])
        self._keys.update(zip(pseudonyms, (entry.name for entry in shown), strict=True))


async def known_here(core: Core, owners: set[bytes], with_keys: bool) -> Known:
    """For another shard's reading of the log."""
    names, subjects = Names(core), core.table.by_pseudonym
    if with_keys:
        await names._resolve(owners)
    return Known({owner: subjects[owner].id for owner in owners if owner in subjects}, names._keys)


def _shown(pseudonym: bytes) -> str | None:
    return f"#{pseudonym.hex()}" if pseudonym else None
