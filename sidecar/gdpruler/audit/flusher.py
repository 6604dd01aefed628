"""Decides when pending entries go to the disk, and tells those who wait for that.

The rules that it keeps:

1. A waiter is told of success only when all that was added before it began to wait is on disk, along with
   the ledger's head at that time. `Strict` replies and erasure receipts rest on this.
2. A crash loses at most `LOSS_BOUND_SECONDS` of entries. A timer cuts a batch every `BATCH_SECONDS`. If the
   disk is too slow for the bound, the log is marked as lagging, and replies then wait for the disk.
3. When a write fails or hangs, the log refuses, and no entry is forgotten. The timer keeps trying, and the
   first write that succeeds ends the refusal.
4. Sealing a batch takes a few milliseconds. Other clients get a turn after each, however many entries wait.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

from gdpruler.audit.checkpoints import LedgerHead
from gdpruler.audit.journal import SystemJournal
from gdpruler.audit.maintenance import SegmentMaintenance
from gdpruler.audit.pending import PendingEntries
from gdpruler.audit.settings import LogSettings
from gdpruler.audit.shedding import Shedder
from gdpruler.audit.state import CLOSED, LogState
from gdpruler.audit.writer import LogWriter
from gdpruler.errors import Unavailable

BATCH_SECONDS = 0.05
LOSS_BOUND_SECONDS = 0.2
# The timer's next look comes a batch later, which must still be within the bound.
LAG_SECONDS = LOSS_BOUND_SECONDS - BATCH_SECONDS
STALL_SECONDS = 5.0
CHECKPOINT_SECONDS = 1.0

logger = logging.getLogger(__name__)

# Is given None when the entries are on disk, or the reason why they cannot be.
DurabilityWaiter = Callable[[Unavailable | None], object]


class Flusher:
    def __init__(
        self,
        pending: PendingEntries,
        state: LogState,
        journal: SystemJournal,
        writer: LogWriter,
        maintenance: SegmentMaintenance,
        settings: Callable[[], LogSettings],
        ledger_head: Callable[[], tuple[int, bytes]],
    ) -> None:
        self.is_stopping = False
        self._pending = pending
        self._state = state
        self._journal = journal
        self._writer = writer
        self._maintenance = maintenance
        self._settings = settings
        self._ledger_head = ledger_head
        self._shedder = Shedder(pending, journal)
        self._wake = asyncio.Event()
        self._is_running = False
        # Those whom the flush under way will answer, and those who came too late for it.
        self._current_waiters: list[DurabilityWaiter] = []
        self._next_waiters: list[DurabilityWaiter] = []
        self._wants_checkpoint = False
        # Both are on the monotonic clock. No entry that is still only in memory is older than the first.
        self._unwritten_since = 0.0
        self._checkpoint_due = 0.0

    def add_waiter(self, waiter: DurabilityWaiter, *, wants_checkpoint: bool) -> None:
        self._next_waiters.append(waiter)
        if wants_checkpoint:
            self._wants_checkpoint = True
        self._wake.set()

    def stop(self) -> None:
        """Ask `run` to write what is left, and to return."""
        self.is_stopping = True
        self._wake.set()

    async def run(self) -> None:
        """Flush whenever the timer or a waiter asks for it. A fault of ours closes the log for good."""
        self._is_running = True
        self._tick()
        try:
            while not self.is_stopping:
                await self._wake.wait()
                self._wake.clear()
                await self.try_to_flush()
            await self._finish()
        except Exception:
            logger.exception("the audit log has stopped")
        finally:
            self._is_running = False
            self._refuse(CLOSED)

    async def try_to_flush(self) -> None:
        """Flush once. If the disk fails, the log refuses."""
        try:
            await self._flush()
        except OSError as error:
            self._refuse(f"the audit log cannot be written: {error.strerror}")
            # The disk may be full, and retiring segments may make room.
            with contextlib.suppress(OSError):
                await self._maintenance.retire(self._settings().retention_ms)

    async def _finish(self) -> None:
        self._shedder.record_gap()
        self._journal.record("stop")
        while self._pending:
            await self.try_to_flush()
            if not self._state.writable:
                return  # The segment stays open, so the next start logs a gap.
        self._state.refuse(CLOSED)
        await self._writer.end_cleanly()

    def _tick(self) -> None:
        """Cut a batch, and notice a disk that is slow or does not answer."""
        if not self._is_running:
            return
        asyncio.get_running_loop().call_later(BATCH_SECONDS, self._tick)
        self._wake.set()
        if self._writer.is_waiting_for_disk:
            waited_seconds = time.monotonic() - self._unwritten_since
            if waited_seconds > LAG_SECONDS:
                self._state.note_lagging()
            if waited_seconds > STALL_SECONDS and self._state.writable:
                self._refuse("the audit log cannot be written: the disk does not answer")
        if not self._state.writable:
            self._shedder.drop_excess()

    async def _flush(self) -> None:
        writer = self._writer
        self._current_waiters = self._next_waiters
        self._next_waiters = []
        wants_checkpoint = self._wants_checkpoint
        self._wants_checkpoint = False
        if self._state.writable and not writer.volume.logs_denials:
            self._shedder.drop_denials()

        started = time.monotonic()
        if not self._unwritten_since:
            self._unwritten_since = started
        writer.cover(LedgerHead(*self._ledger_head()))
        await self._write_entries(len(self._pending))
        self._unwritten_since = started

        if writer.is_ledger_on_disk and not wants_checkpoint:
            self._answer(None)
        if wants_checkpoint or self._needs_maintenance(started):
            await self._maintenance.run_once(self._settings().retention_ms)
            self._checkpoint_due = started + CHECKPOINT_SECONDS
        self._answer(None)
        self._note_written(started)

    async def _write_entries(self, count: int) -> None:
        """Seal the oldest `count` entries, and wait until they are on disk."""
        writer = self._writer
        # While an earlier write keeps failing, entries stay pending, where their number is bounded.
        if not writer.is_drained:
            await writer.drain()
        # Fewer than `count` may be left, if some were dropped while the log refused.
        while count and self._pending:
            count -= writer.seal_batch(self._pending, count, self._settings())
            if count:
                await asyncio.sleep(0)
        if not writer.is_drained:
            await writer.drain()

    def _needs_maintenance(self, now: float) -> bool:
        if now >= self._checkpoint_due or not self._state.writable:
            return True
        return self._writer.ledger != self._writer.checkpoint.ledger

    def _note_written(self, started: float) -> None:
        if self._is_running and not self._state.writable:
            logger.warning("the audit log is being written again")
        has_room = not self._writer.volume.is_full
        was_slow = time.monotonic() - started > LAG_SECONDS
        self._state.note_written(has_room=has_room, lagging=was_slow and bool(self._pending))
        if has_room:
            self._shedder.record_gap()

    def _refuse(self, cause: str) -> None:
        if cause != self._state.refusal and not self.is_stopping:
            logger.error("%s", cause)
        self._state.refuse(cause)
        self._current_waiters += self._next_waiters
        self._next_waiters = []
        self._answer(Unavailable(cause))

    def _answer(self, error: Unavailable | None) -> None:
        waiters = self._current_waiters
        self._current_waiters = []
        for waiter in waiters:
            try:
                waiter(error)
            except Exception:
                logger.exception("a caller of the audit log failed")
