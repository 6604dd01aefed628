"""What an enforcer does when told to by whoever steers the cluster. Orders and replies are JSON."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from gdpruler.cluster.topology import Member, slots_in
from gdpruler.errors import CommandError, Unavailable

if TYPE_CHECKING:
    from gdpruler.cluster.node import Node

# A replica that Redis has not elected this long after losing its primary is not going to be.
ELECTION_SECONDS = 30


async def obey(node: Node, order: dict[str, Any]) -> dict[str, Any]:
    await node.refresh()
    aside, slots = node.engine.aside, list(slots_in(order.get("slots", ())))
    match order.get("do"):
        case "report":
            return _report(node)
        case "meet":
            await aside(*(("CLUSTER", "MEET", *address) for address in order["engines"]))
        case "forget":
            await aside(
                *(("CLUSTER", "FORGET", name) for name in order["nodes"] if name in node.topology.members)
            )
        case "assign":
            await aside(("CLUSTER", "ADDSLOTS", *slots))
        case "follow":
            await aside(("CLUSTER", "REPLICATE", order["node"]))
        case "detach" if node.topology.me.follows:
            await aside(("CLUSTER", "RESET", "SOFT"))
        case "take-over":
            await aside(("CLUSTER", "FAILOVER", "TAKEOVER"))
        case "hand-over":
            await node.handover.run()
        case "move":
            await node.moves.move(slots, _member(node, order["node"]))
        case "close":
            await node.moves.close(slots)
        case "discard":
            await node.moves.discard(slots)
        case "leave":
            await node.archive.leave(_member(node, order["node"]))
        case "restart":
            node.core.outages["takeover"] = "it had left the store; this enforcer must be restarted"
        case other:
            raise CommandError(f"this enforcer cannot `{other}`")
    await node.refresh()
    return {}


def _member(node: Node, name: str) -> Member:
    if name not in node.topology.members:
        raise Unavailable(f"its engine does not know node {name[:8]} yet")
    return node.topology.members[name]


def _report(node: Node) -> dict[str, Any]:
    me, info = node.topology.me, node.sight.info
    trouble = node.trouble or (None if node.shard.is_settled else "it is indexing its slots")
    if me.follows and info.get("master_link_status") != "up":
        trouble = trouble or "it is catching up with its primary"
    return {
        "nodes": node.sight.text,
        "ip": node.settings.engine_host or me.ip or node.engine.host,
        "trouble": trouble or next(iter(node.sharing.missing), None),
        "offset": int(info.get("slave_repl_offset", 0)) if info.get("master_sync_in_progress") == "0" else 0,
        "hasJoined": node.membership.has_joined,
        "hasLeft": node.archive.has_left,
        "isElectable": 0 <= int(info.get("master_link_down_since_seconds", 0)) < ELECTION_SECONDS,
        "copiesFrom": info.get("master_host", ""),
    }
