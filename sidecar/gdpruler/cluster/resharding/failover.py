"""Fails a primary over to one of its replicas, with no write lost and no request refused."""

from __future__ import annotations

import time

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.resharding.migration import AGREE_SECONDS
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member
from gdpruler.errors import Unavailable
from gdpruler.monitor.health import Health
from gdpruler.storage.store import Store

# Long enough for a container to restart.
UNSERVED_SECONDS = 10


class ManualFailover:
    def __init__(
        self,
        store: Store,
        health: Health,
        state: ClusterState,
        engine: ClusterEngine,
        peers: Peers,
        replicator: LedgerReplicator,
        slots: LocalSlots,
        locks: ShardLocks,
    ) -> None:
        self._store = store
        self._health = health
        self._state = state
        self._engine = engine
        self._peers = peers
        self._replicator = replicator
        self._slots = slots
        self._locks = locks
        peers.services["promote"] = self._promote

    async def run(self) -> None:
        me = self._state.topology.me
        replicas = self._state.topology.replicas_of(me)
        if not me.ranges or not replicas:
            return
        async with self._locks.exclusive():
            refusal = None
            for replica in replicas:
                try:
                    await self._peers.call(replica, "promote", now=False)
                except Unavailable as error:
                    refusal = error
                else:
                    await self._step_down(replica)
                    return
            assert refusal is not None
            raise refusal

    async def replace_lost_enforcer(self) -> None:
        """Redis sees nothing wrong with a primary whose enforcer alone is gone."""
        now = time.monotonic()
        primary = self._replicator.progress.get(self._state.topology.me.follows or "")
        if (
            primary
            and primary.failure
            and now > max(primary.reached, self._state.failover_asked_at) + UNSERVED_SECONDS
        ):
            await self._promote(RpcContext(), now=True)

    async def _step_down(self, replica: Member) -> None:
        self._slots.pause()
        try:
            await self._store.commits.drained()
            await self._peers.call(replica, "promote", now=True)
            if not await self._state.until(lambda: not self._state.topology.me.ranges, AGREE_SECONDS):
                raise Unavailable(f"{replica.label} did not take over")
        finally:
            self._slots.resume()

    async def _promote(self, context: RpcContext, now: bool) -> None:
        self._health.require_serving()
        if self._state.snapshot.info.get("master_link_status") != "up" or self._state.lacks_keys:
            raise Unavailable("it has not caught up with its primary")
        if now:
            self._state.failover_asked_at = time.monotonic()
            await self._engine.admin(("CLUSTER", "FAILOVER"))
