"""Indexes a store with one engine at its start, and finds out what the engine has after an outage.

The engine may have been restored from a backup at any time. So that this is noticed, the enforcer keeps a
*marker* in the engine that says how far it has come, and notes the last marker's version beside the ledger.

- An engine that has restarted or failed over is given its newest writes again. If it may have lost more than
  the enforcer still has, that counts as a restore.
- An engine whose marker is older than that note has lost writes. The index is built again, as at a start.
- A newer marker from another run means that a second enforcer has written. This one then stops serving.
- No marker is written while the index is built, so that a restore is still noticed if that is cut short.

A sharded store has no marker, since Redis Cluster tells of its failovers. It shares `RebuildFindings`.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import secrets

from gdpruler.audit.log import AuditLog
from gdpruler.errors import StartError
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.housekeeping import Housekeeping
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.ledger.watermarks import Marker, Progress
from gdpruler.storage.records.addresses import SLOTS
from gdpruler.storage.store import Store

logger = logging.getLogger(__name__)

# A small store is indexed within this, and then starts with its counts.
_START_SECONDS = 0.5
_ENGINE_IS_BEHIND = "the engine held older data than this store had written: it was restored, or lost writes"
_ENGINE_RESTARTED = "the engine restarted, and does not show its last writes: it was restored, or lost writes"
_RECORDS_CAME_BACK = "the engine held records that the ledger had removed: it was restored, or missed that"


class RebuildFindings:
    """Acts on what was found while records were indexed, with one engine or with shards."""

    def __init__(self, store: Store, log: AuditLog, progress: Progress) -> None:
        self._store = store
        self._log = log
        self._progress = progress

    def take_revived_count(self) -> int:
        """Return how many removed records had come back. If any had, the engine's files are purged again."""
        revived = self._store.rebuilding.take_revived_count()
        if revived:
            self._progress.require_purge()
        return revived

    def report_damage(self) -> None:
        damaged = self._store.catalog.damaged_count
        if damaged:
            logger.error("%d records fail their integrity check", damaged)
            self._log.record("integrity", damaged=damaged)


class Recovery:
    def __init__(
        self,
        store: Store,
        health: Health,
        log: AuditLog,
        ledger: LedgerWriter,
        watchers: Watchers,
        housekeeping: Housekeeping,
    ) -> None:
        self._store = store
        self._rebuilding = store.rebuilding
        self._health = health
        self._log = log
        self._ledger = ledger
        self._watchers = watchers
        self._housekeeping = housekeeping
        self._progress = housekeeping.progress
        self._findings = RebuildFindings(store, log, housekeeping.progress)
        self._run = secrets.token_hex(8)
        self._last_marker: Marker | None = None  # as this run has written it
        self._engine_is_behind = False
        self._restarts = 0  # of the engine, as far as they have been dealt with
        self._may_have_lost_writes = False  # in one of those; it stays until it is reported
        self._has_had_outage = False
        self._inherited_version = 0  # of the marker that an earlier run left
        housekeeping.mark_engine_with(self._write_marker)

    async def begin(self) -> int:
        """Start recovery, before the ledger is opened. Return how many entries the marker says it has."""
        self._rebuilding.begin(range(SLOTS))
        self._restarts = self._store.engine.restarts
        if self._store.engine.may_lose_writes:
            self._store.outages.keep_recent_writes()
        marker = await self._rebuilding.read_marker()
        self._compare_with_progress(marker)
        return marker.ledger_entries if marker else 0

    async def until_indexed(self) -> None:
        """Wait a moment for the index. A large store starts to serve without it."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_START_SECONDS):
                await answer(self._rebuilding.when_whole)

    async def run_once(self) -> None:
        """End an outage if the engine is back, and build the index if it is missing."""
        if not self._store.engine.available or self._is_taken_over:
            return
        if self._health.outage_of("engine"):
            await self._end_outage()
        if self._store.catalog.is_rebuilding and not self._is_taken_over:
            await self._rebuilding.index(range(SLOTS), self._store.engine.scan())
            self._rebuilding.forget_events()
            self._report()
            await self._write_marker()

    @property
    def _is_taken_over(self) -> bool:
        return bool(self._health.outage_of("takeover"))

    async def _end_outage(self) -> None:
        store = self._store
        failures_before = store.commit_failures
        self._has_had_outage = True
        try:
            marker = await self._read_own_marker()
        except StartError as error:
            self._health.fail("takeover", f"{error}; this enforcer must be restarted")
            logger.error("%s", self._health.outage_of("takeover"))
            store.outages.announce()
            return
        if await self._make_up_for_restart():
            marker = await self._rebuilding.read_marker()
        await store.outages.decide()
        # A removal that is newer than the marker may or may not have reached the engine's files.
        expected_version = max(self._progress.engine_version, store.ledger.last_removal)
        is_behind = self._may_have_lost_writes or _marker_version(marker) < expected_version
        if is_behind or store.catalog.is_rebuilding:
            await self._rebuilding.start_over(self._ledger.summary.corrections)
            self._compare_with_progress(marker)
        else:
            await self._rebuilding.resolve_in_doubt(self._ledger.summary.corrections)
        if store.commit_failures == failures_before:
            self._health.recover("engine")
            store.outages.announce()
            self._watchers.wake(lambda name: store.catalog.is_rebuilding)
            # The recent writes are forgotten, and the next restart needs one to look for.
            await self._write_marker()

    async def _make_up_for_restart(self) -> bool:
        """If the engine has restarted, write again what it has lost. Return whether anything was written."""
        restarts = self._store.engine.restarts
        if restarts == self._restarts:
            return False
        written = await self._store.outages.write_again()
        self._restarts = restarts
        if written is None:
            self._may_have_lost_writes = True
        elif written:
            logger.warning(
                "the engine came back without its last writes; %d keys were written again", written
            )
            self._log.record("engine-restart", writtenAgain=written)
            self._progress.require_purge()
        return bool(written)

    async def _read_own_marker(self) -> Marker | None:
        """Return the marker, or raise StartError if the engine has become another enforcer's."""
        marker = await self._rebuilding.read_marker()
        if marker and marker.run != self._run and marker.version > self._inherited_version:
            raise StartError("another enforcer has written to the engine")
        return marker

    def _compare_with_progress(self, marker: Marker | None) -> None:
        version = _marker_version(marker)
        self._inherited_version = max(self._progress.engine_version, version)
        self._store.clock.witness(self._inherited_version)
        self._engine_is_behind = version < self._progress.engine_version
        self._last_marker = None

    def _report(self) -> None:
        revived = self._findings.take_revived_count()
        has_lost_writes = self._engine_is_behind or self._may_have_lost_writes
        self._may_have_lost_writes = False
        # The marker is up to a second late, so after a crash only the revived records may tell.
        if has_lost_writes or revived:
            reason = _ENGINE_RESTARTED if has_lost_writes else _RECORDS_CAME_BACK
            if self._engine_is_behind:
                reason = _ENGINE_IS_BEHIND
            self._housekeeping.note_restored(reason)
            if has_lost_writes and self._has_had_outage:
                self._housekeeping.warn_for_a_while("EngineLostWrites", reason)
            logger.warning("%s; %d records that the ledger had removed were deleted", reason, revived)
            self._log.record("restore", removedAgain=revived, records=self._store.catalog.record_count)
        self._findings.report_damage()

    async def _write_marker(self) -> None:
        if self._store.catalog.is_rebuilding or self._health.outage_of("engine") or self._is_taken_over:
            return
        self._store.outages.forget_old_writes()
        marker = self._rebuilding.current_marker(self._run, self._ledger.file.entry_count)
        marker = marker._replace(commit=self._store.outages.next_commit)
        if marker.is_news_after(self._last_marker):
            await self._rebuilding.write_marker(marker)
            self._last_marker = marker
            self._progress.note_marker(marker.version)


def _marker_version(marker: Marker | None) -> int:
    return marker.version if marker else 0
