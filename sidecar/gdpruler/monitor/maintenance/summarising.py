"""Keeps the ledger's summary recent, so that even a start after a crash replays only a few events."""

from __future__ import annotations

import asyncio
import logging
from functools import partial

from gdpruler.errors import GdprulerError
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.pacing import Pause, no_pause, paced
from gdpruler.storage.clock import Clock
from gdpruler.storage.ledger.summary import Snapshot

logger = logging.getLogger(__name__)

SUMMARY_SECONDS = 2
# Each summary is written whole, so a few events are left to be replayed.
MOST_UNSUMMARISED = 2000


class LedgerSummariser:
    def __init__(self, ledger: LedgerWriter, health: Health, clock: Clock) -> None:
        self._ledger = ledger
        self._health = health
        self._clock = clock
        self._written = 0  # the events that this run's last summary covers

    @property
    def _summarised(self) -> int:
        return max(self._written, self._ledger.summarised_at_start)

    async def run_once(self) -> None:
        ledger = self._ledger
        if ledger.replication:
            self._health.require_serving()
            await ledger.replication.settle(self._clock.version)
        due_at = self._summarised + MOST_UNSUMMARISED if self._summarised else 1
        if ledger.file.entry_count >= due_at:
            snapshot = ledger.snapshot()
            await ledger.file.sync()
            await paced(partial(self._write, snapshot))

    async def finish(self) -> None:
        """Summarise what is left, at a stop."""
        if self._health.outage_of("start"):
            return
        snapshot = self._ledger.snapshot()
        if self._summarised < snapshot.entry_count <= self._ledger.file.entry_count:
            await asyncio.to_thread(self._write, snapshot, no_pause)

    def _write(self, snapshot: Snapshot, pause: Pause) -> None:
        try:
            self._ledger.summary.write(snapshot, pause)
        except (OSError, GdprulerError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            logger.warning("the ledger has no recent summary, so the next start will be slower: %s", cause)
        self._written = snapshot.entry_count
