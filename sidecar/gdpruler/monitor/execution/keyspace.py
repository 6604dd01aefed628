"""The keyspace that one command's handler gets. It reaches only the keys that were decided."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from typing import TYPE_CHECKING

from gdpruler.commands.spec import Command
from gdpruler.commands.table import lookup
from gdpruler.datatypes.keyspace import Kind, Record
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError, Denied
from gdpruler.monitor.core import CALLERS_FAULTS
from gdpruler.monitor.drafts import Damaged, Draft
from gdpruler.monitor.execution import writing
from gdpruler.monitor.execution.listing import matcher
from gdpruler.monitor.requests import ALLOWED, DELETE, PERMISSIONS_OF, READ, WRITE, Request
from gdpruler.policy import rules

if TYPE_CHECKING:
    from gdpruler.monitor.execution.transaction import Transaction

Place = tuple[int, bytes]


class Scope:
    def __init__(
        self,
        transaction: Transaction,
        request: Request,
        db: int,
        command: Command,
        pinning: writing.Pinning | None,
    ) -> None:
        self.db = db
        self.now = transaction.now // 1000
        self.value_limit = transaction.core.value_limit
        self.sources: list[Draft] = []
        self.undo: dict[Place, Draft] = {}
        self._transaction = transaction
        self._request = request
        self._command = command
        self._pinning = pinning
        self._rights: dict[Place, int] = {}
        self._added: dict[bytes, set[int]] = {}
        self._dropped: dict[bytes, set[int]] = {}

    def authorize(self, arguments: list[bytes]) -> None:
        command, request, granted = self._command, self._request, self._rights
        for key, rights, db in command.accesses(arguments):
            place = (self.db if db is None else db, key)
            granted[place] = granted.get(place, 0) | int(rights)
        hides = command.hides_denied or (
            request.caller.identity.misses_on_deny and all(rights == READ for rights in granted.values())
        )
        for place, wanted in granted.items():
            draft = self._transaction.draft(request.caller, *place)
            try:
                self._authorize(draft, wanted)
            except Denied as denial:
                if not hides or (denial.reason in CALLERS_FAULTS and not command.hides_denied):
                    raise
                granted[place] = 0
        if command.lists_keys:
            request.core.permit(request.caller, rules.READ, command.name)
            request.core.require_log()
            request.core.note(request.caller, command.name, ALLOWED, db=self.db)

    def _authorize(self, draft: Draft, rights: int) -> None:
        request, permissions = self._request, PERMISSIONS_OF[rights]
        if not draft.exists:  # the rest is decided if it is written, when its owner is known
            decision = request.decide(draft, permissions)
            if decision.reason in CALLERS_FAULTS:
                raise request.deny(draft, decision)
            return
        request.require(draft, permissions, reads=bool(rights & READ))
        if rights & READ:
            if draft.is_damaged:
                raise Damaged(draft)
            self.sources.append(draft)

    def get(self, key: bytes, db: int | None = None) -> Record | None:
        place = (self.db if db is None else db, key)
        if not self._rights[place]:
            return None
        draft = self._transaction.drafts[place]
        return draft if draft.exists else None

    def replace(self, key: bytes, kind: Kind, body: bytes, expires_at: int = 0) -> None:
        old = self._changing(key, self.db)
        new = old.successor()
        new.expires_at, new.dropped = expires_at, None
        new.added = frozenset(self._added.pop(key, ())).difference(self._dropped.pop(key, ()))
        self._write(old, new, kind, body, whole=True)

    def update(self, key: bytes, kind: Kind, body: bytes) -> None:
        old = self._changing(key, self.db)
        new = old.successor()
        added, dropped = new.added.union(self._added.pop(key, ())), self._dropped.pop(key, set())
        new.added = added - dropped
        if new.dropped is not None:
            new.dropped |= dropped - added
        self._write(old, new, kind, body, whole=False)

    def add_part(self, key: bytes, content: bytes) -> int:
        part_id = secrets.randbits(63)
        self._transaction.held.parts[part_id] = content
        self._added.setdefault(key, set()).add(part_id)
        return part_id

    def drop_part(self, key: bytes, part_id: int) -> None:
        self._dropped.setdefault(key, set()).add(part_id)

    def delete(self, key: bytes) -> bool:
        old = self._changing(key, self.db)
        if old.exists:
            if not self._rights[self.db, key] & DELETE and old.policy and old.policy.rules:
                decision = self._request.decide(old, [rules.DELETE])  # only a rule tells it from a write
                if not decision.allowed:
                    raise self._request.deny(old, decision)
            self._put(old, old.blank())
        return old.exists

    def expire(self, key: bytes, expires_at: int) -> None:
        old = self._changing(key, self.db)
        old.body()
        new = old.successor()
        new.expires_at = expires_at
        self._put(old, new)

    def copy(self, source: bytes, target: bytes, db: int | None = None) -> None:
        original = self._transaction.drafts[self.db, source]
        if not self._rights[self.db, source] & READ:
            raise AssertionError(f"{self._command.name} reads a key that its row does not grant")
        old = self._changing(target, self.db if db is None else db)
        new = old.successor()
        new.expires_at, new.added, new.dropped = original.expires_at, original.load_parts(), None
        self._write(old, new, original.kind, original.body(), whole=True)

    def scan(self, cursor: int, pattern: bytes | None, count: int) -> tuple[int, list[tuple[bytes, Kind]]]:
        transaction = self._transaction
        cursor, entries = transaction.listing.scan(
            self._request.caller, self.db, cursor, pattern, count, transaction.now
        )
        changed = transaction.changed_names(self.db)
        found = [(entry.name, entry.group.shape.kind) for entry in entries if entry.name not in changed]
        return cursor, found if cursor else found + [(new.name, new.kind) for new in self._written(pattern)]

    def keys(self, pattern: bytes | None = None) -> Iterator[bytes]:
        transaction = self._transaction
        changed = transaction.changed_names(self.db)
        entries = transaction.listing.readable(self._request.caller, self.db, pattern, transaction.now)
        yield from (entry.name for entry in entries if entry.name not in changed)
        yield from (draft.name for draft in self._written(pattern))

    def random_key(self) -> bytes | None:
        transaction = self._transaction
        changed = transaction.changed_names(self.db)
        entry = transaction.listing.random_entry(self._request.caller, self.db, transaction.now, changed)
        return entry.name if entry else next((draft.name for draft in self._written(None)), None)

    def call(self, arguments: list[bytes], *, read_only: bool = False) -> Reply:
        command = lookup(arguments)
        if command.handler is None:
            raise CommandError("This Redis command is not allowed from script")
        if read_only and command.writes:
            raise CommandError("Write commands are not allowed from read-only scripts.")
        return self._transaction.run(self._request.caller, self.db, command, arguments, parent=self)

    def absorb(self, called: Scope) -> None:
        for place, old in called.undo.items():
            self.undo.setdefault(place, old)
        if self._command.moves:
            self.sources += called.sources

    def _written(self, pattern: bytes | None) -> Iterator[Draft]:
        """What this transaction wrote, and the caller may read."""
        matches = matcher(pattern)
        for name in self._transaction.changed_names(self.db):
            draft = self._transaction.drafts[self.db, name]
            if draft.exists and matches(name) and self._request.decide(draft, [rules.READ]).allowed:
                yield draft

    def _changing(self, key: bytes, db: int) -> Draft:
        if not self._rights[db, key] & (WRITE | DELETE):
            raise AssertionError(f"{self._command.name} changes a key that its row does not grant")
        return self._transaction.drafts[db, key]

    def _write(self, old: Draft, new: Draft, kind: Kind, body: bytes, *, whole: bool) -> None:
        if kind == Kind.STRING and len(body) > self.value_limit:
            raise CommandError(f"a value has at most {self.value_limit} bytes")
        self._transaction.held.add(len(body) - len(old.value or b""))
        new.kind, new.value = kind, body
        sources = self.sources if self._command.moves else []
        rights = self._rights[new.db, new.name] | (0 if old.exists else WRITE)
        writing.complete(self._request, old, new, rights, whole=whole, sources=sources, pinning=self._pinning)
        self._put(old, new)

    def _put(self, old: Draft, new: Draft) -> None:
        self.undo.setdefault((old.db, old.name), old)
        self._transaction.drafts[new.db, new.name] = new
