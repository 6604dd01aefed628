"""The decisions of one command: what it was granted, and what the log is to say of it."""

from __future__ import annotations

from typing import Any

from gdpruler.commands.spec import Right
from gdpruler.errors import Denied
from gdpruler.monitor.auth.callers import Caller
from gdpruler.monitor.core import Core
from gdpruler.monitor.drafts import Draft
from gdpruler.policy import rules
from gdpruler.policy.decision import Decision

READ, WRITE, DELETE = int(Right.READ), int(Right.WRITE), int(Right.DELETE)
_NAMED = ((READ, rules.READ), (WRITE, rules.UPDATE), (DELETE, rules.DELETE))
PERMISSIONS_OF = [[name for right, name in _NAMED if rights & right] for rights in range(8)]
ALLOWED = Decision()


class Request:
    def __init__(self, core: Core, caller: Caller, operation: str, now: int) -> None:
        self.core = core
        self.caller = caller
        self.operation = operation
        self.now = now
        # Held back until the command is through: one that is denied in the end has used no record.
        self._allowed: list[tuple[Draft, str, Decision, bool, dict[str, Any] | None]] = []

    def decide(self, draft: Draft, permissions: list[str]) -> Decision:
        """The first denial in the order of reasons, else what Audit mode waived."""
        core, outcome = self.core, ALLOWED
        deadline = draft.deadline(self.now) if draft.policy and draft.policy.rules else 0
        for permission in permissions:
            decision = core.decide(self.caller, permission, draft.subject.id, draft.terms, self.now, deadline)
            if decision.reason and (not outcome.reason or decision.rank < outcome.rank):
                outcome = decision
        return outcome

    def require(
        self, draft: Draft, permissions: list[str], *, reads: bool = False, operation: str = ""
    ) -> None:
        decision = self.decide(draft, permissions)
        if not decision.allowed:
            raise self.deny(draft, decision)
        if draft.terms.monitor or decision.reason:
            self.core.require_log()
            self._allowed.append((draft, operation or self.operation, decision, reads, None))

    def require_for_metadata(self, draft: Draft, permissions: list[str], details: dict[str, Any]) -> None:
        """A change of metadata is always logged, in the entry of the write that makes it."""
        decision = self.decide(draft, permissions)
        if not decision.allowed:
            raise self.deny(draft, decision)
        self.core.require_log()
        if self._allowed and self._allowed[-1][1] == self.operation:
            decision = self._allowed.pop()[2]
        self._allowed.append((draft, self.operation, decision, False, details))

    def deny(self, draft: Draft, decision: Decision, message: str = "") -> Denied:
        self.note(draft, self.operation, decision)
        return Denied(decision.reason, message) if message else decision.denial()

    def note(
        self,
        draft: Draft,
        operation: str,
        decision: Decision,
        reads: bool = False,
        details: dict[str, Any] | None = None,
    ) -> None:
        self.core.note(
            self.caller,
            operation,
            decision,
            pseudonym=draft.subject.pseudonym,
            address=draft.address,
            policy=draft.policy,
            db=draft.db,
            reads=reads,
            details=details,
        )

    def finish(self) -> None:
        self.core.allowed += 1
        for allowed in self._allowed:
            self.note(*allowed)
