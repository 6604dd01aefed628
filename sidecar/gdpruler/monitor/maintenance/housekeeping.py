"""Runs the periodic chores, and has three of its own: the clock, the note of progress, and purges."""

from __future__ import annotations

import asyncio
import contextlib
import logging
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
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def purge_is_pending(self) -> bool:
        return self._store.ledger.last_removal > self.progress.purged_version

    def note_restored(self, reason: str) -> None:
        self.restored = reason

    def mark_engine_with(self, chore: Chore) -> None:
        """Run the chore before each note of progress. It notes in the engine how far the store has come."""
        self._mark_engine = chore

    def start(self, *chores: tuple[float | Chore, Chore]) -> None:
        """Start its own chores and these. Each is given as `repeat`'s pause, and then the chore."""
        own = [(0.1, self._adjust_clock), (1, self._note_progress), (0.25, self._purge_if_due)]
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

    async def _note_progress(self) -> None:
        self._store.upkeep.renew_worn_subkey()
        await self._ledger.file.sync()
        if self._mark_engine:
            await self._mark_engine()
        clock = self._store.clock
        self.progress.note_time(clock.trusted, clock.doubted_for)
        if self._is_worth_saving():
            copy = replace(self.progress)
            with contextlib.suppress(OSError):  # a full disk is reported by the log and the ledger
                await asyncio.to_thread(copy.save, self._folder)
                self._saved = copy

    def _is_worth_saving(self) -> bool:
        has_news = replace(self.progress, time=0) != replace(self._saved, time=0)
        return has_news or self.progress.time > self._saved.time + _IDLE_SAVE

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
