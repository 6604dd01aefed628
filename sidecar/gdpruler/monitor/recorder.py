"""Writes decisions to the audit log, and counts them.

The rules that it keeps:

1. No monitored request is served without its entry. So it is refused while the log cannot take one.
2. An attempt that is undone leaves no entry and no count. Whoever may undo takes a `mark` first, and gives
   it to `retract`. A mark is valid only until its taker next waits.
"""

from __future__ import annotations

import secrets
from collections import Counter
from dataclasses import replace
from typing import Any, Final

from gdpruler.audit.entries import NO_KEY, NO_OWNER, REQUEST_ID, Context, system_context
from gdpruler.audit.log import AuditLog
from gdpruler.errors import Denied, Unavailable
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.policy.decision import Decision
from gdpruler.policy.policies import Policy
from gdpruler.storage.clock import Clock
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record

ALLOWED: Final = Decision()
INTEGRITY: Final = Decision(False, "integrity")


class Recorder:
    def __init__(self, log: AuditLog, clock: Clock, configuration: Configuration) -> None:
        self.log = log
        self.clock = clock
        # The counts since the start, for status and INFO. Others only read them.
        self.allowed = 0
        self.expired = 0
        self.evicted = 0
        self.changes = 0  # clients' requests that may have changed data or aliases
        # By reason: the denials, and those that Audit mode waived.
        self.denied: Counter[str] = Counter()
        self.would_deny: Counter[str] = Counter()
        self._configuration = configuration
        self._log_state = log.state
        self._pending = log.pending

    # Whether a request may be served, and when its reply may leave.

    def require_writable(self) -> None:
        if not self._log_state.writable:
            raise Unavailable("the audit log cannot be written, so monitored requests are refused")

    def require_room(self) -> None:
        """Raise unless a request on data can be logged.

        The volume's last room is kept for erasure, consent and searches, which need only `require_writable`.
        """
        self.require_writable()
        if not self._log_state.has_room:
            raise Unavailable("the audit volume is full, so monitored requests are refused")

    @property
    def replies_wait(self) -> bool:
        """Whether a reply may leave only once its entries are on disk."""
        return self._configuration.is_strict or self._log_state.lagging

    async def logged(self) -> None:
        """Wait for the log as far as the store's durability asks."""
        if self.replies_wait:
            await self.log.flush()

    # Adding entries. `digest` is that of the key's name, and `pseudonym` is the owner's.

    def add_access(self, now: int, context: Context, digest: bytes, pseudonym: bytes) -> None:
        """Log a plainly allowed request on data. It raises if the log has no room."""
        if not self._log_state.has_room:
            self.require_room()
        self._pending.add(now, context, digest, pseudonym)

    def add(self, context: Context, digest: bytes = NO_KEY, pseudonym: bytes = NO_OWNER) -> None:
        """Log an entry of the present time, and count it if it is a denial. It never refuses."""
        if context.reason:
            self._count_reason(context, 1)
        self._pending.add(self.clock.now(), context, digest, pseudonym)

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
        """Log a request that concerns no one record."""
        self.add(caller.context(operation, decision, None, db, False, details), NO_KEY, pseudonym)

    def note_for_each(
        self, caller: Caller | None, operation: str, details: dict[bytes, dict[str, Any]]
    ) -> None:
        """Log one request for each of a person's pseudonyms, with its details. The system has no caller."""
        shared = {REQUEST_ID: secrets.token_hex(8)} if len(details) > 1 else {}
        for pseudonym, own in details.items():
            if caller is None:
                self.add(system_context(operation, **own, **shared), pseudonym=pseudonym)
            else:
                self.note(caller, operation, pseudonym=pseudonym, details=own | shared)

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
        """Log a request on one record. `reads` says that it disclosed the value."""
        context = caller.context(operation, decision, record.terms.policy, record.db, reads)
        self.add(context, digest, record.subject.pseudonym)

    def note_details(
        self, mark: int, caller: Caller, operation: str, record: Record, details: dict[str, Any]
    ) -> None:
        """Log a change of metadata, which is logged even where the record is not monitored.

        If the write that makes the change has added an entry since `mark`, the details go into that entry.
        """
        contexts = self._pending.contexts
        if len(contexts) > mark and contexts[-1].operation == operation:
            self._pending.replace_last_context(replace(contexts[-1], details=details))
        else:
            self.note_record(caller.with_details(details), operation, ALLOWED, record, record.digest)

    def refuse(
        self, caller: Caller, operation: str, reason: str, message: str, owner: bytes | None = None
    ) -> Denied:
        """Log a denial that concerns no one record, and return the error for the caller to raise."""
        pseudonym = NO_OWNER if owner is None else caller.directory.addresses.pseudonym(owner)
        self.note(caller, operation, Decision(False, reason), pseudonym=pseudonym)
        return Denied(reason, message)

    def removal_context(self, policy: Policy | None, db: int, operation: str = "expire") -> Context:
        """Return the context for records or items that the enforcer removes by itself."""
        return Context(
            entity="",
            role="system",
            operation=operation,
            digest=self._configuration.directory.digest,
            policy=policy.name if policy else "",
            db=db,
            secret=policy.secret_keys if policy else False,
        )

    # Repeating entries, and taking them back.

    def mark(self) -> int:
        """Return the log's present position, from which entries can be repeated or taken back."""
        return len(self._pending.times)

    def repeat(self, mark: int, times: int) -> None:
        """Log the one entry that has come since `mark`, if one has, so many more times."""
        contexts = self._pending.contexts
        if len(contexts) > mark:
            self._pending.repeat_from(mark, times)
            self._count_reason(contexts[mark], times)

    def retract(self, mark: int, *, keep_denials: bool = False) -> None:
        """Take back the entries since `mark`, which are those of an attempt that used no record."""
        contexts = self._pending.contexts
        if len(contexts) <= mark:
            return
        for context in contexts[mark:]:
            if context.reason and (context.allowed or not keep_denials):
                self._count_reason(context, -1)
        if keep_denials:
            self._pending.keep_from(mark, allowed=False)
        else:
            self._pending.remove_from(mark)

    # Counting.

    def count_allowed(self, commands: int) -> None:
        self.allowed += commands

    def count_change(self) -> None:
        self.changes += 1

    def count_expired(self, records: int) -> None:
        self.expired += records

    def count_evicted(self, records: int) -> None:
        self.evicted += records

    def count_denied(self, reason: str) -> None:
        """Count a denial that gets no entry in the log."""
        self.denied[reason] += 1

    def _count_reason(self, context: Context, step: int) -> None:
        if not context.reason or context.role == "system":
            return
        counts = self.would_deny if context.allowed else self.denied
        counts[context.reason] += step
        if not counts[context.reason]:
            del counts[context.reason]
