"""Drops pending entries that cannot be kept, and logs a gap for them as soon as there is room again.

Monitored requests are refused while the log cannot be written, so what piles up is mostly denials. Anyone
can cause a denial, and must not be able to fill the memory or the volume's reserve that way.
"""

from gdpruler.audit.entries import GAP
from gdpruler.audit.journal import SystemJournal
from gdpruler.audit.pending import PendingEntries

# How many entries may wait for a disk that refuses.
MOST_WAITING_ENTRIES = 200_000


class Shedder:
    def __init__(self, pending: PendingEntries, journal: SystemJournal) -> None:
        self._pending = pending
        self._journal = journal
        self._dropped = 0
        self._first_dropped_us = 0

    def drop_excess(self) -> None:
        """Drop the newest entries, if too many are waiting."""
        excess = len(self._pending) - MOST_WAITING_ENTRIES
        if excess > 0:
            self._count(excess, self._pending.times[MOST_WAITING_ENTRIES])
            self._pending.remove_from(MOST_WAITING_ENTRIES)

    def drop_denials(self) -> None:
        pending = self._pending
        denials = [index for index, context in enumerate(pending.contexts) if not context.allowed]
        if denials:
            self._count(len(denials), pending.times[denials[0]])
            pending.keep_from(0, allowed=True)

    def record_gap(self) -> None:
        """Log one gap for all that was dropped since the last one, if anything was."""
        if self._dropped:
            self._journal.record(GAP, cause="disk", since=self._first_dropped_us, lost=self._dropped)
            self._dropped = 0

    def _count(self, entries: int, first_us: int) -> None:
        if not self._dropped:
            self._first_dropped_us = first_us
        self._dropped += entries
