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
        peers.offer("promote", self._promote_here)

    async def run(self) -> None:
        """Hand this node's slots to a replica. Do nothing if it has no slots, or no replica."""
        me = self._state.topology.me
        replicas = self._state.topology.replicas_of(me)
        if not me.ranges or not replicas:
            return
        async with self._locks.exclusive():
            await self._step_down(await self._first_ready(replicas))

    async def replace_lost_enforcer(self) -> None:
        """Take over from a primary whose enforcer alone is gone, since Redis sees nothing wrong with it."""
        last_reached = self._replicator.missing_since(self._state.topology.me.follows or "")
        if last_reached is None:
            return
        if time.monotonic() > max(last_reached, self._state.failover_asked_at) + UNSERVED_SECONDS:
            self._require_ready()
            await self._take_over()

    async def _first_ready(self, replicas: list[Member]) -> Member:
        """Return the first replica that could take over, or raise the last one's refusal."""
        refusals = []
        for replica in replicas:
            try:
                await self._peers.call(replica, "promote", now=False)
            except Unavailable as refusal:
                refusals.append(refusal)
            else:
                return replica
        raise refusals[-1]

    async def _step_down(self, replica: Member) -> None:
        self._slots.pause()
        try:
            await self._store.until_stored()
            await self._peers.call(replica, "promote", now=True)
            if not await self._state.until(lambda: not self._state.topology.me.ranges, AGREE_SECONDS):
                raise Unavailable(f"{replica.label} did not take over")
        finally:
            self._slots.resume()

    async def _promote_here(self, context: RpcContext, now: bool) -> None:
        """Raise unless this replica could take over. With `now`, it does."""
        self._require_ready()
        if now:
            await self._take_over()

    def _require_ready(self) -> None:
        self._health.require_serving()
        if not self._state.is_linked_to_primary or self._state.lacks_keys:
            raise Unavailable("it has not caught up with its primary")

    async def _take_over(self) -> None:
        self._state.note_failover_asked()
        await self._engine.cluster("FAILOVER")
