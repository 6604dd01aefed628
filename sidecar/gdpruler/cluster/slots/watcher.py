"""Follows the engine, which alone decides who owns what."""

import asyncio
import time

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.errors import Unavailable
from gdpruler.monitor.health import Health
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.store import Store

# Redis gives a manual failover up after this long.
_MANUAL_FAILOVER_SECONDS = 5


class TopologyWatcher:
    def __init__(
        self,
        store: Store,
        health: Health,
        ledger: Ledger,
        state: ClusterState,
        engine: ClusterEngine,
        replicator: LedgerReplicator,
        slots: LocalSlots,
    ) -> None:
        self._store = store
        self._health = health
        self._ledger = ledger
        self._resolving = asyncio.Lock()
        self._state = state
        self._engine = engine
        self._replicator = replicator
        self._slots = slots

    async def refresh(self) -> None:
        if not self._engine.available:
            raise Unavailable("the engine is not available")
        failures, snapshot = self._store.commits.failures, await self._engine.snapshot()
        old, self._state.snapshot = self._state.snapshot, snapshot
        self._state.is_up = snapshot.cluster["cluster_state"] == "ok"
        cause = _data_loss_cause(old.info, snapshot.info)
        if self._state.topology.me.ranges and (cause or snapshot.topology.me.follows):
            self._state.data_epoch += 1
        if (
            cause == "failover"
            and time.monotonic() < self._state.failover_asked_at + _MANUAL_FAILOVER_SECONDS
        ):
            cause = "handover"
        if cause or snapshot.topology != self._state.topology:
            self._state.topology = snapshot.topology
            self._replicator.apply_topology(self._state.topology)
            self._slots.apply_topology(cause)
        if time.monotonic() >= self._state.lease_ends:  # another enforcer may be writing these records
            self._store.working_set.evict(0)
        if self._state.is_up and self._health.outage_of("engine"):
            async with self._resolving:
                await self._store.resolve_in_doubt(self._ledger.events)
        if failures == self._store.commits.failures and not self._store.commits.in_doubt:
            self._health.recover("engine")
        self._state.update_health()


def _data_loss_cause(old: dict[str, str], new: dict[str, str]) -> str | None:
    """Why the engine may lack writes that it acknowledged, by its own account. That is no tampering."""
    if not old:
        return None
    if new["master_replid2"].strip("0") and new["master_replid2"] != old["master_replid2"]:
        return "failover" if new["run_id"] == old["run_id"] else "engine-restart"
    return None if new["run_id"] == old["run_id"] else "engine-restart"
