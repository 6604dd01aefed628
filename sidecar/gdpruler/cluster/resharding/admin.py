"""The admin commands that the operator or `gdpruler reshard` sends. They and their replies are JSON."""

from __future__ import annotations

from typing import Any

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.removed_logs import RemovedLogs
from gdpruler.cluster.resharding.failover import ManualFailover
from gdpruler.cluster.resharding.migration import SlotMigrator
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.slots.watcher import TopologyWatcher
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member, slots_in
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.health import Health

# A replica that Redis has not elected this long after losing its primary is not going to be.
ELECTION_SECONDS = 30


class ClusterAdmin:
    def __init__(
        self,
        health: Health,
        state: ClusterState,
        engine: ClusterEngine,
        peers: Peers,
        slots: LocalSlots,
        watcher: TopologyWatcher,
        migrator: SlotMigrator,
        failover: ManualFailover,
        removed_logs: RemovedLogs,
        engine_host: str,
    ) -> None:
        self._health = health
        self._state = state
        self._engine = engine
        self._slots = slots
        self._watcher = watcher
        self._migrator = migrator
        self._failover = failover
        self._removed_logs = removed_logs
        self._engine_host = engine_host
        peers.offer("order", self._execute_here)

    async def execute(self, command: dict[str, Any]) -> dict[str, Any]:
        """Carry out one command, on a fresh view of the cluster, and return its reply."""
        await self._watcher.refresh()
        if command.get("do") == "report":
            return self._report()
        await self._change(command)
        await self._watcher.refresh()
        return {}

    async def _execute_here(self, context: RpcContext, order: dict[str, Any]) -> dict[str, Any]:
        return await self.execute(order)

    async def _change(self, command: dict[str, Any]) -> None:
        topology = self._state.topology
        slots = list(slots_in(command.get("slots", ())))
        match command.get("do"):
            case "meet":
                await self._engine.meet(command["engines"])
            case "forget":
                await self._engine.forget(name for name in command["nodes"] if name in topology.members)
            case "assign":
                await self._engine.cluster("ADDSLOTS", *slots)
            case "follow":
                await self._engine.cluster("REPLICATE", command["node"])
            case "detach" if topology.me.follows:
                await self._engine.cluster("RESET", "SOFT")
            case "take-over":
                await self._engine.take_over()
            case "hand-over":
                await self._failover.run()
            case "move":
                await self._migrator.move(slots, self._member(command["node"]))
            case "close":
                await self._migrator.close(slots)
            case "discard":
                await self._migrator.discard(slots)
            case "leave":
                await self._removed_logs.leave(self._member(command["node"]))
            case "restart":
                self._health.fail("takeover", "it had left the store; this enforcer must be restarted")
            case other:
                raise CommandError(f"this enforcer cannot `{other}`")

    def _member(self, node_id: str) -> Member:
        member = self._state.topology.members.get(node_id)
        if member is None:
            raise Unavailable(f"its engine does not know node {node_id[:8]} yet")
        return member

    def _report(self) -> dict[str, Any]:
        state = self._state
        info = state.snapshot.info
        has_data = info.get("master_sync_in_progress") == "0"
        seconds_without_primary = int(info.get("master_link_down_since_seconds", 0))
        return {
            "nodes": state.snapshot.text,
            "ip": self._engine_host or state.topology.me.ip or self._engine.host,
            "trouble": self._trouble(),
            "offset": int(info.get("slave_repl_offset", 0)) if has_data else 0,
            "hasJoined": state.membership.has_joined,
            "hasLeft": state.has_left,
            "isElectable": 0 <= seconds_without_primary < ELECTION_SECONDS,
            "copiesFrom": info.get("master_host", ""),
        }

    def _trouble(self) -> str | None:
        """Return the first reason why the cluster should not be changed just now."""
        state = self._state
        outage = state.outage
        if outage:
            return outage
        if not self._slots.is_indexed:
            return "it is indexing its slots"
        if state.topology.me.follows and not state.is_linked_to_primary:
            return "it is catching up with its primary"
        return state.missing[0] if state.missing else None
