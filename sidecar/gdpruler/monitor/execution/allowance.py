"""Bounds the memory that one transaction has in use, since nothing can be evicted while it runs."""

from __future__ import annotations

from typing import Final

from gdpruler import limits
from gdpruler.datatypes.undo import UndoLog
from gdpruler.errors import Aborted
from gdpruler.monitor.configuration import Configuration
from gdpruler.storage.record import Record, SavedValue

_COMPACTED_EVERY_BYTES: Final = 16 << 20


class TransactionTooLarge(Aborted):
    """A transaction has taken too much memory or time, and none of it is kept."""


class MemoryAllowance:
    """Counts a transaction's large values and messages. The limits on a request bound the small ones."""

    def __init__(self, configuration: Configuration) -> None:
        self._configuration = configuration
        self._bytes_in_use = 0
        self._bytes_at_compaction = 0

    def reset(self) -> None:
        self._bytes_in_use = 0
        self._bytes_at_compaction = 0

    def take(self, size: int) -> None:
        """Count a large value, and raise if that is more than a transaction may have."""
        self._bytes_in_use += size
        if not self.covers(self._bytes_in_use):
            raise self.exceeded()

    def covers(self, size: int) -> bool:
        return size <= self._limit_bytes()

    def exceeded(self) -> TransactionTooLarge:
        limit = self._limit_bytes()
        return TransactionTooLarge(f"one command or transaction handles at most {limit} bytes of values")

    def compact(self, undo: UndoLog, mark: int) -> None:
        """Free the values that a script has overwritten again, if much has gathered.

        The steps since `mark` can by now be undone only all together, so each record's oldest value will do.
        """
        if self._bytes_in_use <= self._bytes_at_compaction + _COMPACTED_EVERY_BYTES:
            return
        saved: set[Record] = set()
        for step in undo.take_since(mark):
            if not isinstance(step, SavedValue):
                undo.add(step)
            elif step.record not in saved:
                saved.add(step.record)
                undo.add(step)
            elif isinstance(step.value, bytes):
                self._bytes_in_use -= len(step.value)
        self._bytes_at_compaction = self._bytes_in_use

    def _limit_bytes(self) -> int:
        return limits.REPLY_BYTES + 2 * self._configuration.value_limit
