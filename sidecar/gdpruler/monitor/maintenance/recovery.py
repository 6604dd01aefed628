"""For a store with one engine: indexes it at the start, and finds out what it holds after an outage."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import secrets

from gdpruler.audit.log import AuditLog
from gdpruler.errors import StartError
from gdpruler.monitor.health import Health
from gdpruler.monitor.maintenance.housekeeping import Housekeeping
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.ledger.state import Corrections
from gdpruler.storage.ledger.watermarks import MARKER_KEY, Marker
from gdpruler.storage.store import ALL_SLOTS, Store

logger = logging.getLogger(__name__)

# A small store is indexed within this, and then starts with its counts.
_START_SECONDS = 0.5


class Recovery:
    def __init__(
        self,
        store: Store,
        health: Health,
        log: AuditLog,
        ledger: Ledger,
        watchers: Watchers,
        housekeeping: Housekeeping,
    ) -> None:
        self._store = store
        self._health = health
        self._log = log
        self._ledger = ledger
        self._watchers = watchers
        self._housekeeping = housekeeping
        self._progress = housekeeping.progress
        self._run = secrets.token_hex(8)
        self._marked: Marker | None = None
        self._is_behind = False
        self._seen_version = 0  # of the marker that an earlier run left
        housekeeping.mark_engine = self._mark

    async def begin(self) -> int:
        """Before the ledger is opened. Returns how many entries the engine has seen it have."""
        self._store.indexer.begin(ALL_SLOTS)
        marker = await self._read_marker()
        self._compare(marker)
        return marker.ledger_entries if marker else 0

    async def until_indexed(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_START_SECONDS):
                await answer(self._store.indexer.waiters.append)

    async def run_once(self) -> None:
        store, health = self._store, self._health
        if not store.engine.available or health.outage_of("takeover"):
            return
        if health.outage_of("engine"):
            await self._reconcile()
        if store.index.unindexed.slots and not health.outage_of("takeover"):
            await store.indexer.index(ALL_SLOTS, store.engine.scan())
            store.indexer.corrections = Corrections()
            self._report()
            await self._mark()

    async def _reconcile(self) -> None:
        store, failures = self._store, self._store.commits.failures
        try:
            marker = await self._read_marker()
            if marker and marker.run != self._run and marker.version > self._seen_version:
                raise StartError("another enforcer has written to the engine")
        except StartError as error:
            self._health.fail("takeover", f"{error}; this enforcer must be restarted")
            logger.error("%s", self._health.outage_of("takeover"))
            return
        # A removal that is newer than the marker may or may not have reached the engine's files.
        expected = max(self._progress.engine_version, store.ledger.last_removal)
        if (marker.version if marker else 0) < expected or store.index.unindexed.slots:
            await self._forget_all()
            self._compare(marker)
        else:
            await store.resolve_in_doubt(self._ledger.events)
        if failures == store.commits.failures:
            self._health.recover("engine")
            self._watchers.wake(lambda name: bool(store.index.unindexed.slots))

    async def _forget_all(self) -> None:
        """The index is built again, as at a start."""
        store = self._store
        store.indexer.begin(ALL_SLOTS)  # nothing may take the shrinking index for whole
        async for chunk in store.chunks(store.index.walk_all()):
            store.forget(chunk)
        store.forget_slots(ALL_SLOTS)
        store.commits.in_doubt.clear()
        store.indexer.corrections = Corrections(self._ledger.events())
        store.indexer.begin(ALL_SLOTS)

    def _compare(self, marker: Marker | None) -> None:
        version = marker.version if marker else 0
        self._seen_version = max(self._progress.engine_version, version)
        self._store.clock.witness(self._seen_version)
        self._is_behind = version < self._progress.engine_version
        self._marked = None

    def _report(self) -> None:
        index, revived, self._store.indexer.revived = self._store.index, self._store.indexer.revived, 0
        if revived:
            self._progress.purged_version = 0
        # The marker is up to a second late, so after a crash only the revived records may tell.
        if self._is_behind or revived:
            self._housekeeping.restored = restored = (
                "the engine held older data than this store had written: it was restored, or lost writes"
                if self._is_behind
                else "the engine held records that the ledger had removed: it was restored, or missed that"
            )
            logger.warning("%s; %d records that the ledger had removed were deleted", restored, revived)
            self._log.record("restore", removedAgain=revived, records=len(index))
        if index.damaged:
            logger.error("%d records fail their integrity check", len(index.damaged))
            self._log.record("integrity", damaged=len(index.damaged))

    async def _read_marker(self) -> Marker | None:
        (blob,) = await answer(self._store.engine.read, [MARKER_KEY])
        return Marker.unpack(self._store.sealer.keyring, blob)

    async def _mark(self) -> None:
        """Not while indexing, so that a restore is still noticed if that is cut short."""
        store = self._store
        if (
            store.index.unindexed.slots
            or self._health.outage_of("engine")
            or self._health.outage_of("takeover")
        ):
            return
        store.commits.close()
        marker = Marker(self._run, store.clock.version, self._ledger.head[0])
        if marker != self._marked:
            await store.commits.write({MARKER_KEY: marker.pack(store.sealer.keyring)}, [])
            self._marked, self._progress.engine_version = marker, marker.version
