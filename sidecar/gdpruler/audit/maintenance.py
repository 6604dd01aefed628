"""What the open log does about once a second: it signs a checkpoint, and rotates and retires segments."""

from collections.abc import Callable

from gdpruler.audit.entries import RETIRE_SEGMENTS
from gdpruler.audit.frames import SegmentFault, segment_name
from gdpruler.audit.journal import SystemJournal
from gdpruler.audit.writer import LogWriter

# Under a retention, a segment is ended after this share of it, so that a quiet log is retired too.
SEGMENTS_IN_RETENTION = 10


class SegmentMaintenance:
    """Signs checkpoints, and rotates and retires segments.

    It uses the writer, which takes one caller at a time. So only the `Flusher` may call it.
    """

    def __init__(
        self,
        writer: LogWriter,
        journal: SystemJournal,
        now: Callable[[], int],
        trusted_now: Callable[[], int],
    ) -> None:
        self._writer = writer
        self._journal = journal
        self._now = now
        self._trusted_now = trusted_now

    async def run_once(self, retention_ms: int) -> None:
        writer = self._writer
        if not await writer.is_in_place():
            self._abandon_segment()
        elif self._is_segment_too_old(retention_ms):
            writer.rotate()
        await writer.drain()
        if not writer.is_published:
            await writer.publish()
        await self.retire(retention_ms)
        await writer.measure()

    async def retire(self, retention_ms: int) -> None:
        """Remove the segments that are older than the retention, and log that."""
        if not retention_ms:
            return
        # Only time that is beyond doubt retires anything: a wrong clock must not wipe the log.
        before_us = self._trusted_now() - retention_ms * 1000
        retired = await self._writer.retire(before_us)
        if retired:
            first = segment_name(retired[0])
            last = segment_name(retired[-1])
            self._journal.record(RETIRE_SEGMENTS, first=first, last=last, before=before_us)
            self._journal.reset_faults(self._writer.catalog.recorded_faults())

    def _abandon_segment(self) -> None:
        number = self._writer.segment.header.segment
        fault = str(SegmentFault(number, 0, "the segment was removed or replaced while it was open"))
        self._journal.report_fault(fault)
        self._writer.abandon_segment(fault)

    def _is_segment_too_old(self, retention_ms: int) -> bool:
        segment = self._writer.segment
        if not retention_ms or not segment.entries:
            return False
        age_us = self._now() - segment.header.opened
        return age_us * SEGMENTS_IN_RETENTION > retention_ms * 1000
