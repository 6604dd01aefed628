"""Hands a primary's part to one of its replicas, with no write lost and no request refused."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

from gdpruler.cluster.resharding.migration import AGREE_SECONDS
from gdpruler.cluster.rpc.peers import Guest
from gdpruler.cluster.topology import Member
from gdpruler.errors import Unavailable

if TYPE_CHECKING:
    from gdpruler.cluster.node import Node

# Redis gives one up after this long.
_MANUAL_FAILOVER_SECONDS = 5
# Long enough for a container to restart.
UNSERVED_SECONDS = 10


class Handover:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._asked_at = -math.inf
        node.peers.services["promote"] = self._promote

    @property
    def is_taking_over(self) -> bool:
        return time.monotonic() < self._asked_at + _MANUAL_FAILOVER_SECONDS

    async def run(self) -> None:
        node, me = self._node, self._node.topology.me
        replicas = node.topology.replicas_of(me)
        if not me.ranges or not replicas:
            return
        async with node.tours.kept_out():
            refusal = None
            for replica in replicas:
                try:
                    await node.peers.call(replica, "promote", now=False)
                except Unavailable as error:
                    refusal = error
                else:
                    await self._step_down(replica)
                    return
            assert refusal is not None
            raise refusal

    async def stand_in(self) -> None:
        """Redis sees nothing wrong with a primary whose enforcer alone is gone."""
        node, now = self._node, time.monotonic()
        primary = node.sharing.peers.get(node.topology.me.follows or "")
        if primary and primary.failure and now > max(primary.reached, self._asked_at) + UNSERVED_SECONDS:
            await self._promote(Guest(), now=True)

    async def _step_down(self, replica: Member) -> None:
        node = self._node
        node.shard.is_paused = True
        try:
            await node.core.engine_answered()
            await node.peers.call(replica, "promote", now=True)
            if not await node.changes.until(lambda: not node.topology.me.ranges, AGREE_SECONDS):
                raise Unavailable(f"{replica.label} did not take over")
        finally:
            node.shard.is_paused = False

    async def _promote(self, guest: Guest, now: bool) -> None:
        node = self._node
        node.core.require_serving()
        if node.sight.info.get("master_link_status") != "up" or node.lacks_keys:
            raise Unavailable("it has not caught up with its primary")
        if now:
            self._asked_at = time.monotonic()
            await node.engine.aside(("CLUSTER", "FAILOVER"))
