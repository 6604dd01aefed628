"""The admin commands that the operator or `gdpruler reshard` sends. They and their replies are JSON."""

from __future__ import annotations

from typing import Any

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.removed_logs import RemovedLogs
from gdpruler.cluster.resharding.failover import ManualFailover
from gdpruler.cluster.resharding.migration import SlotMigrator
from gdpruler.cluster.rpc.peers import Peers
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
        peers.services["order"] = lambda context, order: self.execute(order)

    async def execute(self, command: dict[str, Any]) -> dict[str, Any]:
        await self._watcher.refresh()
        admin, slots = self._engine.admin, list(slots_in(command.get("slots", ())))
        match command.get("do"):
            case "report":
                return self._report()
            case "meet":
                await admin(*(("CLUSTER", "MEET", *address) for address in command["engines"]))
            case "forget":
                await admin(
                    *(
                        ("CLUSTER", "FORGET", name)
                        for name in command["nodes"]
                        if name in self._state.topology.members
                    )
                )
            case "assign":
                await admin(("CLUSTER", "ADDSLOTS", *slots))
            case "follow":
                await admin(("CLUSTER", "REPLICATE", command["node"]))
            case "detach" if self._state.topology.me.follows:
                await admin(("CLUSTER", "RESET", "SOFT"))
            case "take-over":
                await admin(("CLUSTER", "FAILOVER", "TAKEOVER"))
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
        await self._watcher.refresh()
        return {}

    def _member(self, name: str) -> Member:
        if name not in self._state.topology.members:
            raise Unavailable(f"its engine does not know node {name[:8]} yet")
        return self._state.topology.members[name]

    def _report(self) -> dict[str, Any]:
        me, info = self._state.topology.me, self._state.snapshot.info
        problem = self._state.outage or (None if self._slots.is_indexed else "it is indexing its slots")
        if me.follows and info.get("master_link_status") != "up":
            problem = problem or "it is catching up with its primary"
        return {
            "nodes": self._state.snapshot.text,
            "ip": self._engine_host or me.ip or self._engine.host,
            "trouble": problem or next(iter(self._state.missing), None),
            "offset": int(info.get("slave_repl_offset", 0))
            if info.get("master_sync_in_progress") == "0"
            else 0,
            "hasJoined": self._state.membership.has_joined,
            "hasLeft": self._state.has_left,
            "isElectable": 0 <= int(info.get("master_link_down_since_seconds", 0)) < ELECTION_SECONDS,
            "copiesFrom": info.get("master_host", ""),
        }
