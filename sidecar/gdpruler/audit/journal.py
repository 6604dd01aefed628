"""The entries in which the enforcer reports on itself, such as its starts, gaps and signs of tampering."""

import logging
from collections.abc import Callable
from typing import Any

from gdpruler.audit.entries import GAP, NO_KEY, NO_OWNER, RETIRE_SEGMENTS, system_context
from gdpruler.audit.pending import PendingEntries

logger = logging.getLogger(__name__)


class SystemJournal:
    def __init__(self, pending: PendingEntries, now: Callable[[], int]) -> None:
        # The signs of tampering in the segments that are kept.
        self.faults: list[str] = []
        # How many gaps this run has logged, and how many gaps and retirements.
        self.gaps = 0
        self.losses = 0
        self._pending = pending
        self._now = now

    def record(self, operation: str, **details: Any) -> None:
        if operation == GAP:
            self.gaps += 1
        if operation in (GAP, RETIRE_SEGMENTS):
            self.losses += 1
        self._pending.add(self._now(), system_context(operation, **details), NO_KEY, NO_OWNER)

    def report_fault(self, fault: str) -> None:
        """Make a new sign of tampering known in the process's log, in status and in the audit log."""
        logger.error("%s", fault)
        self.faults.append(fault)
        self.record("tampering", fault=fault)

    def reset_faults(self, recorded: list[str]) -> None:
        """Start again from the faults that the segments' headers record."""
        self.faults = recorded
