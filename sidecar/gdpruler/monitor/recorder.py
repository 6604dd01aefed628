"""Writes decisions to the audit log, and counts them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

from gdpruler.audit.batches import ITEMS
from gdpruler.audit.entries import NO_KEY, NO_OWNER, Context
from gdpruler.audit.log import AuditLog
from gdpruler.errors import Denied, Unavailable
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.policy.decision import Decision
from gdpruler.policy.policies import Policy
from gdpruler.storage.clock import Clock
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record

ALLOWED = Decision()
INTEGRITY = Decision(False, "integrity")


class Recorder:
    def __init__(self, log: AuditLog, clock: Clock, configuration: Configuration) -> None:
        self.log = log
        self.clock = clock
        self.allowed = self.expired = self.evicted = 0
        self.denied: Counter[str] = Counter()
        self.would_deny: Counter[str] = Counter()
        self._configuration = configuration

    def require_writable(self) -> None:
        if not self.log.writable:
            raise Unavailable("the audit log cannot be written, so monitored requests are refused")

    def require_room(self) -> None:
        """For requests on data. The volume's last room is kept for erasure, consent and searches."""
        self.require_writable()
        if not self.log.has_room:
            raise Unavailable("the audit volume is full, so monitored requests are refused")

    @property
    def replies_wait(self) -> bool:
        return self._configuration.is_strict or self.log.lagging

    async def logged(self) -> None:
        """Waits for the log as far as the store's durability asks."""
        if self.replies_wait:
            await self.log.flush()

    def mark(self) -> int:
        """Return the log's present position, from which entries can be repeated or taken back."""
        return len(self.log.pending)

    def add_access(self, now: int, context: Context, digest: bytes, pseudonym: bytes) -> None:
        """Log an allowed request on data. It raises if the log has no room."""
        if not self.log.has_room:
            self.require_room()
        self.log.add((now, context, digest, pseudonym))

    def count_allowed(self, commands: int) -> None:
        self.allowed += commands

    def count_expired(self, records: int) -> None:
        self.expired += records

    def count_evicted(self, records: int) -> None:
        self.evicted += records

    def count_denied(self, reason: str) -> None:
        """Count a denial that gets no entry in the log."""
        self.denied[reason] += 1

    def add(self, context: Context, digest: bytes = NO_KEY, pseudonym: bytes = NO_OWNER) -> None:
        self._count(context, 1)
        self.log.add((self.clock.now(), context, digest, pseudonym))

    def note(
        self,
        caller: Caller,
        operation: str,
        decision: Decision = ALLOWED,
        *,
        pseudonym: bytes = NO_OWNER,
        db: int = 0,
        details: dict[str, Any] | None = None,
    ) -> None:
        """For what concerns no one record."""
        self.add(caller.context(operation, decision, None, db, False, details), NO_KEY, pseudonym)

    def note_record(
        self,
        caller: Caller,
        operation: str,
        decision: Decision,
        record: Record | Entry,
        digest: bytes,
        *,
        reads: bool = False,
    ) -> None:
        context = caller.context(operation, decision, record.terms.policy, record.db, reads)
        self.add(context, digest, record.subject.pseudonym)

    def note_details(
        self, mark: int, caller: Caller, operation: str, record: Record, details: dict[str, Any]
    ) -> None:
        """A change of metadata is always logged: in the entry of the write that makes it, if it has one."""
        pending = self.log.pending
        if len(pending) > mark and pending[1 - ITEMS].operation == operation:
            pending[1 - ITEMS] = replace(pending[1 - ITEMS], details=details)
        else:
            self.note_record(caller.with_details(details), operation, ALLOWED, record, record.digest)

    def removal_context(self, policy: Policy | None, db: int, operation: str = "expire") -> Context:
        name, secret = (policy.name, policy.secret_keys) if policy else ("", False)
        digest = self._configuration.directory.digest
        return Context("", "system", operation, digest=digest, policy=name, db=db, secret=secret)

    def refuse(
        self, caller: Caller, operation: str, reason: str, message: str, owner: bytes | None = None
    ) -> Denied:
        """Logs a denial that concerns no one record."""
        pseudonym = NO_OWNER if owner is None else caller.directory.addresses.pseudonym(owner)
        self.note(caller, operation, Decision(False, reason), pseudonym=pseudonym)
        return Denied(reason, message)

    def repeat(self, mark: int, times: int) -> None:
        """Logs the entry that has come since `mark`, if one has, so many more times."""
        if entry := self.log.pending[mark:]:
            self.log.add(entry * times)
            self._count(entry[1], times)

    def retract(self, mark: int, *, keep_denials: bool = False) -> None:
        """Takes back the entries of an attempt that used no record. `mark` was `len(log.pending)`."""
        pending, kept = self.log.pending, []
        for at in range(mark, len(pending), ITEMS):
            context = pending[at + 1]
            if keep_denials and not context.allowed:
                kept += pending[at : at + ITEMS]
            elif context.reason:
                self._count(context, -1)
        pending[mark:] = kept

    def _count(self, context: Context, step: int) -> None:
        if context.reason and context.role != "system":
            counts = self.would_deny if context.allowed else self.denied
            counts[context.reason] += step
            if not counts[context.reason]:
                del counts[context.reason]
