"""Runs the periodic chores, and has its own: the clock, warnings, the note of progress, and purges."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

from gdpruler.bugs import log_bug
from gdpruler.errors import GdprulerError, Unavailable
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.resources.durations import parse_duration
from gdpruler.storage.clock import SECOND
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.store import Store

logger = logging.getLogger(__name__)

Chore = Callable[[], Awaitable[None]]

_PURGE_RETRY = 10 * SECOND
# The note of progress is saved this often when only its time has changed.
_IDLE_SAVE = 60 * SECOND
_PAUSE_AFTER_BUG_SECONDS = 1
# For so long, status warns of an accident that is over.
_WARNING_SECONDS = 3600
_CLOCK_WARNING_FROM = 60 * SECOND


class Housekeeping:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        recorder: Recorder,
        ledger: LedgerWriter,
        progress: Progress,
    ) -> None:
        self.progress = progress
        # Why the engine is thought to have been restored.
        self.restored: str | None = None
        self.purge_failure: str | None = None
        self._mark_engine: Chore | None = None
        self._store = store
        self._health = health
        self._configuration = configuration
        self._recorder = recorder
        self._ledger = ledger
        self._folder: Path = ledger.file.path.parent
        self._saved = Progress()
        self._purge_at = 0
        self._warning_ends: dict[str, float] = {}  # by reason, on `time.monotonic`
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def purge_is_pending(self) -> bool:
        return self._store.ledger.last_removal > self.progress.purged_version

    def note_restored(self, reason: str) -> None:
        self.restored = reason

    def warn_for_a_while(self, reason: str, message: str) -> None:
        """Warn in status of something that has happened, and that no later state would show."""
        self._health.warn(reason, message)
        self._warning_ends[reason] = time.monotonic() + _WARNING_SECONDS

    def mark_engine_with(self, chore: Chore) -> None:
        """Run the chore before each note of progress. It notes in the engine how far the store has come."""
        self._mark_engine = chore

    def start(self, *chores: tuple[float | Chore, Chore]) -> None:
        """Start its own chores and these. Each is given as `repeat`'s pause, and then the chore."""
        own = [
            (0.1, self._adjust_clock),
            (0.25, self._review_warnings),
            (1, self._note_progress),
            (0.25, self._purge_if_due),
        ]
        self._tasks = [asyncio.create_task(repeat(chore, pause)) for pause, chore in (*own, *chores)]

    async def stop(self) -> None:
        """End all chores, and note the progress one last time."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._tasks:
            self._saved = Progress()
            with contextlib.suppress(GdprulerError):
                await self._store.until_stored()
                await self._note_progress()

    async def _adjust_clock(self) -> None:
        self._store.clock.adjust()
        step_back = self._store.clock.take_step_back()
        if not step_back:
            return
        self._purge_at = 0  # it was set by the wrong time
        seconds = round(step_back / SECOND)
        message = f"the time was {seconds} s ahead, and has gone back to the wall clock's"
        logger.warning("%s", message)
        self._recorder.log.record("clock", backSeconds=seconds)
        if step_back >= _CLOCK_WARNING_FROM:
            self.warn_for_a_while("ClockCorrected", f"{message}: the log's earlier times are that far off")

    async def _review_warnings(self) -> None:
        self._health.warn("ClockDoubted", self._clock_warning())
        engine = self._store.engine
        is_full = engine.room <= 0
        self._health.warn("DataVolumeFull", engine.volume_warning if is_full else None)
        self._health.warn("DataVolumeFilling", None if is_full else engine.volume_warning)
        for reason, ends in list(self._warning_ends.items()):
            if time.monotonic() > ends:
                del self._warning_ends[reason]
                self._health.warn(reason, None)

    def _clock_warning(self) -> str | None:
        clock = self._store.clock
        ahead = clock.now() + clock.skew - clock.trusted
        if abs(ahead) < _CLOCK_WARNING_FROM:
            return None
        # In minutes, so that the message does not change with every look.
        distance = f"{round(abs(ahead) / (60 * SECOND))} minutes {'ahead of' if ahead > 0 else 'behind'}"
        return f"the wall clock is {distance} the trusted time: correct it, or it is trusted after a day"

    async def _note_progress(self) -> None:
        self._store.upkeep.renew_worn_subkey()
        with contextlib.suppress(Unavailable):  # the next run needs the time even after an outage
            await self._ledger.file.sync()
            if self._mark_engine:
                await self._mark_engine()
        self.progress.note_time(self._store.clock)
        if self._is_worth_saving():
            copy = replace(self.progress)
            with contextlib.suppress(OSError):  # a full disk is reported by the log and the ledger
                await asyncio.to_thread(copy.save, self._folder)
                self._saved = copy

    def _is_worth_saving(self) -> bool:
        return self.progress.has_news_since(self._saved) or self.progress.time > self._saved.time + _IDLE_SAVE

    async def _purge_if_due(self) -> None:
        if not self.purge_is_pending:
            return
        now = self._store.clock.now()
        removal = self._store.ledger.last_removal
        if not self._purge_at:
            # It waits half of the time allowed, so that many erasures share one rewrite of the files.
            allowed = parse_duration(self._configuration.spec.erasure.purge_within) * 1000
            self._purge_at = min(now, removal) + allowed // 2
        if now < self._purge_at or self._may_have_more_to_delete():
            return
        self._health.require_serving()
        self._purge_at = now + _PURGE_RETRY
        await self._purge(removal)

    def _may_have_more_to_delete(self) -> bool:
        store = self._store
        return store.is_erasing or store.upkeep.scans.is_full_scan_requested or store.catalog.is_rebuilding

    async def _purge(self, removal: int) -> None:
        """Get what was removed up to that version out of the engine's files."""
        rewrites = self._configuration.rewrites_files
        try:
            await self._store.until_stored()
            await self._store.engine.purge(rewrites=rewrites)
        except Unavailable as error:
            logger.error("erased bytes are still in the engine's files: %s", error)
            self.purge_failure = str(error)
            return
        self.progress.note_purge(removal)
        self._purge_at = 0
        self.purge_failure = None
        if rewrites:
            self._recorder.log.record("purge")
        else:
            self._recorder.log.record("purge", files="left to the provider")


async def repeat(chore: Chore, pause: float | Chore) -> None:
    """Run a chore until this is cancelled. Between runs it waits some seconds, or for what `pause` does."""
    while True:
        try:
            await chore()
        except Unavailable:
            pass  # the outage is reported elsewhere, and the next run tries again
        except Exception as error:
            log_bug(error)
            await asyncio.sleep(_PAUSE_AFTER_BUG_SECONDS)
        if callable(pause):
            await pause()
        else:
            await asyncio.sleep(pause)
