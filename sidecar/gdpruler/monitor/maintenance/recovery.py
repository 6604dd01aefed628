"""The life of the store under the monitor: loading it, noticing restores, and the periodic chores."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

from gdpruler.bugs import log_bug
from gdpruler.errors import GdprulerError, StartError, Unavailable
from gdpruler.monitor.core import Core, outcome, resolve
from gdpruler.monitor.execution.selection import in_chunks
from gdpruler.monitor.maintenance.scanner import Sweeper
from gdpruler.resources.durations import parse_duration
from gdpruler.storage.clock import SECOND
from gdpruler.storage.ledger.state import Corrections
from gdpruler.storage.ledger.watermarks import MARKER_KEY, Marker, Progress
from gdpruler.storage.rebuild import Loader, settle
from gdpruler.storage.records.sealing import SEALS_PER_SUBKEY

logger = logging.getLogger(__name__)

PURGE_RETRY = 10 * SECOND
_IDLE_SAVE = 60 * SECOND


class Upkeep:
    def __init__(self, core: Core, folder: Path, progress: Progress) -> None:
        self.sweeper = Sweeper(core)
        self.progress = progress
        self.restored: str | None = None
        self._core = core
        self._folder = folder
        self._run = secrets.token_hex(8)
        self._marked: Marker | None = None
        self._saved = Progress()
        self._purge_at = 0
        self._needs_reload = False
        self._tasks: list[asyncio.Task[None]] = []

    def read_marker(self) -> Marker | None:
        store = self._core.store
        return Marker.unpack(store.sealer.keyring, store.engine.read([MARKER_KEY])[0])

    async def load(self, corrections: Corrections) -> None:
        core, marker = self._core, self.read_marker()
        core.clock.witness(max(self.progress.engine_version, marker.version if marker else 0))
        is_behind = (marker.version if marker else 0) < self.progress.engine_version
        loader = Loader(core.store, corrections)
        await loader.load()
        await core.engine_answered()
        core.table.swept = core.table.upheavals
        if any(
            group.clear or group.shape.generation != core.store.sealer.generation
            for group in core.table.groups
        ):
            core.table.upheavals += 1
        if loader.revived:
            self.progress.purged_version = 0
        # The marker is up to a second late, so after a crash only the revived records may tell.
        if is_behind or loader.revived:
            self.restored = (
                "the engine held older data than this store had written: it was restored, or lost writes"
                if is_behind
                else "the engine held records that the ledger had removed: it was restored, or missed that"
            )
            logger.warning(
                "%s; %d records that the ledger had removed were deleted", self.restored, len(loader.revived)
            )
            core.log.record("restore", removedAgain=len(loader.revived), records=len(core.table))
        if core.table.damaged:
            logger.error("%d records fail their integrity check", len(core.table.damaged))
            core.log.record("integrity", damaged=len(core.table.damaged))
        self._marked = None
        await self._mark()

    def start(self, *chores: Callable[[], Awaitable[None]]) -> None:
        self._core.store.engine.on_change = self._engine_changed
        every: list[tuple[float, Callable[[], Awaitable[None]]]] = [
            (0.1, self._adjust_clock),
            (0.1, self.sweeper.run_once),
            (1, self._note_progress),
            (0.25, self._purge),
        ]
        every += [(0.25, chore) for chore in (self._reload, *chores)]
        self._tasks = [asyncio.create_task(_repeat(seconds, chore)) for seconds, chore in every]
        if not self._core.store.engine.available:
            self._engine_changed()

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._tasks:
            self._saved = Progress()
            with contextlib.suppress(GdprulerError):
                await self._note_progress()

    def _engine_changed(self) -> None:
        core = self._core
        core.outages["engine"] = "the engine is not available"
        if not core.store.engine.available:
            return
        try:
            marker = self.read_marker()
            if marker and marker.run != self._run and marker.version > self.progress.engine_version:
                raise StartError("another enforcer has written to the engine")
            # A removal that is newer than the marker may or may not have reached the engine's files.
            expected = max(self.progress.engine_version, core.store.standing.last_removal)
            if (marker.version if marker else 0) < expected:
                self._needs_reload = True
            if self._needs_reload:
                return
            settle(core.store, core.ledger.events())
        except Unavailable:
            return
        except StartError as error:
            core.outages["takeover"] = f"{error}; this enforcer must be restarted"
            logger.error("%s", core.outages["takeover"])
        del core.outages["engine"]

    async def _reload(self) -> None:
        """The engine came back with older data, so the table is built again, as at a start."""
        core, table = self._core, self._core.table
        if not (self._needs_reload and core.store.engine.available):
            return
        async for chunk in in_chunks(table.walk_all()):
            for entry in chunk:
                core.changed(entry.group.db, entry.name)
                table.remove(entry)
        for leftovers in (table.parts, table.damaged, core.store.doubts):
            leftovers.clear()
        await self.load(Corrections(core.ledger.events()))
        self._needs_reload = False
        self._engine_changed()

    async def _adjust_clock(self) -> None:
        self._core.clock.adjust()

    async def _mark(self) -> None:
        core = self._core
        marker = Marker(self._run, core.clock.version, core.ledger.head[0])
        if marker != self._marked:
            done = outcome()
            core.store.engine.put(MARKER_KEY, marker.pack(core.store.sealer.keyring), resolve, done)
            await done
            self._marked, self.progress.engine_version = marker, marker.version

    async def _note_progress(self) -> None:
        core, progress, sealer = self._core, self.progress, self._core.store.sealer
        if sealer.seals > SEALS_PER_SUBKEY:
            sealer.use(sealer.keyring)
        await core.ledger.sync()
        if not core.outages.keys() & {"engine", "takeover"}:
            await self._mark()
        progress.time, progress.doubted_for = core.clock.trusted, core.clock.doubted_for
        if (
            replace(progress, time=0) != replace(self._saved, time=0)
            or progress.time > self._saved.time + _IDLE_SAVE
        ):
            saving = replace(progress)
            with contextlib.suppress(OSError):  # a full disk is reported by the log and the ledger
                await asyncio.to_thread(saving.save, self._folder)
                self._saved = saving

    @property
    def purge_is_pending(self) -> bool:
        return self._core.store.standing.last_removal > self.progress.purged_version

    async def _purge(self) -> None:
        """Waits half of the time allowed, so that many erasures share one rewrite of the files."""
        core, now = self._core, self._core.clock.now()
        if not self.purge_is_pending:
            return
        removal = core.store.standing.last_removal
        self._purge_at = (
            self._purge_at or min(now, removal) + parse_duration(core.spec.erasure.purge_within) * 500
        )
        if now < self._purge_at or core.erasures or core.table.swept != core.table.upheavals:
            return
        core.require_serving()
        self._purge_at = now + PURGE_RETRY
        try:
            await core.engine_answered()
            await core.store.engine.purge()
        except Unavailable as error:
            logger.error("erased bytes are still in the engine's files: %s", error)
            return
        self.progress.purged_version, self._purge_at = removal, 0
        core.log.record("purge")


async def _repeat(seconds: float, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(seconds)
        try:
            await chore()
        except Unavailable:
            continue
        except Exception as error:
            log_bug(error)
            await asyncio.sleep(5)
