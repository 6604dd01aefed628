"""Follows the engine, which alone decides who owns what."""

from __future__ import annotations

import asyncio
import time

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.errors import Unavailable
from gdpruler.monitor.health import Health
from gdpruler.storage.ledger.summary import LedgerSummary
from gdpruler.storage.store import Store

# Redis gives a manual failover up after this long.
_MANUAL_FAILOVER_SECONDS = 5


class TopologyWatcher:
    def __init__(
        self,
        store: Store,
        health: Health,
        summary: LedgerSummary,
        state: ClusterState,
        engine: ClusterEngine,
        replicator: LedgerReplicator,
        slots: LocalSlots,
    ) -> None:
        self._store = store
        self._health = health
        self._summary = summary
        self._state = state
        self._engine = engine
        self._replicator = replicator
        self._slots = slots
        self._resolving = asyncio.Lock()

    async def refresh(self) -> None:
        """Ask the engine for its view of the cluster, and bring this enforcer into line with it."""
        if not self._engine.available:
            raise Unavailable("the engine is not available")
        state = self._state
        failures_before = self._store.commit_failures
        snapshot = await self._engine.snapshot()
        cause = self._data_loss_cause(state.snapshot.info, snapshot.info)
        state.observe(snapshot, may_have_lost_writes=cause is not None)
        if cause or snapshot.topology != state.topology:
            state.adopt_topology(snapshot.topology)
            self._replicator.apply_topology(snapshot.topology)
            self._slots.apply_topology(cause)
        if not state.has_lease:  # another enforcer may be writing these records
            self._store.rebuilding.empty_working_set()
        await self._end_engine_outage(failures_before)
        state.update_health()
        if not state.outage:  # or a message that waits for the verdict would be dropped
            self._store.outages.announce()

    async def _end_engine_outage(self, failures_before: int) -> None:
        rebuilding = self._store.rebuilding
        if self._state.is_up and self._health.outage_of("engine"):
            async with self._resolving:
                await self._store.outages.decide()
                await rebuilding.resolve_in_doubt(self._summary.corrections)
        if self._store.commit_failures == failures_before and not rebuilding.has_writes_in_doubt:
            self._health.recover("engine")

    def _data_loss_cause(self, old: dict[str, str], new: dict[str, str]) -> str | None:
        """Return why, by two of its INFOs, the engine may lack acknowledged writes. That is no tampering."""
        if not old:
            return None
        if new["run_id"] != old["run_id"]:
            return "engine-restart"
        former_history = new["master_replid2"]  # all zeros, unless it has been promoted
        if not former_history.strip("0") or former_history == old["master_replid2"]:
            return None
        if time.monotonic() < self._state.failover_asked_at + _MANUAL_FAILOVER_SECONDS:
            return "handover"
        return "failover"
