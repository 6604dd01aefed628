"""The periodic chores: the clock, the note of progress, and purging the engine's files."""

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
from gdpruler.storage.records.sealing import SEALS_PER_SUBKEY
from gdpruler.storage.store import Store

logger = logging.getLogger(__name__)

Chore = Callable[[], Awaitable[None]]

PURGE_RETRY = 10 * SECOND
_IDLE_SAVE = 60 * SECOND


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
        self.restored: str | None = None  # why the engine is thought to have been restored
        self.purge_failure: str | None = None
        self.mark_engine: Chore | None = None  # notes in the engine how far the store has come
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
        self.mark_engine = chore

    def start(self, *chores: tuple[float | Chore, Chore]) -> None:
        """Each further chore comes with the seconds between its runs, or what to wait for."""
        own = ((0.1, self._adjust_clock), (1, self._note_progress), (0.25, self._purge))
        self._tasks = [asyncio.create_task(repeat(chore, seconds)) for seconds, chore in (*own, *chores)]

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._tasks:
            self._saved = Progress()
            with contextlib.suppress(GdprulerError):
                await self._store.commits.drained()
                await self._note_progress()

    async def _adjust_clock(self) -> None:
        self._store.clock.adjust()

    async def _note_progress(self) -> None:
        progress, sealer, clock = self.progress, self._store.sealer, self._store.clock
        if sealer.seals > SEALS_PER_SUBKEY:
            sealer.use(sealer.keyring)
        await self._ledger.file.sync()
        if self.mark_engine:
            await self.mark_engine()
        progress.time, progress.doubted_for = clock.trusted, clock.doubted_for
        if (
            replace(progress, time=0) != replace(self._saved, time=0)
            or progress.time > self._saved.time + _IDLE_SAVE
        ):
            saving = replace(progress)
            with contextlib.suppress(OSError):  # a full disk is reported by the log and the ledger
                await asyncio.to_thread(saving.save, self._folder)
                self._saved = saving

    async def _purge(self) -> None:
        """Waits half of the time allowed, so that many erasures share one rewrite of the files."""
        store, now, removal = self._store, self._store.clock.now(), self._store.ledger.last_removal
        if not self.purge_is_pending:
            return
        half = parse_duration(self._configuration.spec.erasure.purge_within) * 500
        self._purge_at = self._purge_at or min(now, removal) + half
        if now < self._purge_at or store.erasures or store.index.needs_scan or store.index.unindexed.slots:
            return
        self._health.require_serving()
        self._purge_at, rewrites = now + PURGE_RETRY, self._configuration.rewrites_files
        try:
            await store.commits.drained()
            await store.engine.purge(rewrites=rewrites)
        except Unavailable as error:
            logger.error("erased bytes are still in the engine's files: %s", error)
            self.purge_failure = str(error)
            return
        self.progress.purged_version, self._purge_at = removal, 0
        self.purge_failure = None
        self._recorder.log.record("purge", **({} if rewrites else {"files": "left to the provider"}))


async def repeat(chore: Chore, pause: float | Chore) -> None:
    while True:
        try:
            await chore()
        except Unavailable:
            pass
        except Exception as error:
            log_bug(error)
            await asyncio.sleep(1)
        await (pause() if callable(pause) else asyncio.sleep(pause))
