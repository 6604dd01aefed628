"""Brings a cluster to the desired shape, one step at a time. It keeps no state of its own."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from gdpruler.cluster.resharding.planning import DesiredCluster, NodeReport, plan
from gdpruler.cluster.rpc.peers import ANY_NODE, Peers, gather_settled, results
from gdpruler.cluster.topology import Member, Topology
from gdpruler.errors import GdprulerError
from gdpruler.keyring import Keyring

__all__ = ["DesiredCluster", "ReconcileResult", "Send", "hand_over", "over_peer_ports", "reconcile"]

# Sends an admin command to the enforcer of that name, and returns its reply.
Send = Callable[[str, dict[str, Any]], Awaitable[dict[str, Any]]]
# The fields of a reply to `report`, in the order of `NodeReport`.
_REPORT_FIELDS = ("ip", "trouble", "offset", "hasJoined", "hasLeft", "copiesFrom", "isElectable")


class ReconcileResult(NamedTuple):
    done: bool
    message: str
    primaries: tuple[str, ...]


async def reconcile(send: Send, desired: DesiredCluster) -> ReconcileResult:
    names = [*desired.staying, *desired.leaving]
    reports, unreachable = {}, {}
    replies = await gather_settled(send(name, {"do": "report"}) for name in names)
    for name, reply in zip(names, replies, strict=True):
        if isinstance(reply, GdprulerError):
            unreachable[name] = str(reply)
        else:
            reports[name] = NodeReport(Topology.parse(reply["nodes"]), *(reply[f] for f in _REPORT_FIELDS))
    primaries = tuple(name for name, report in reports.items() if report.me.ranges)
    step = plan(desired, reports, unreachable)
    if step is None:
        return ReconcileResult(True, f"{len(primaries)} shards on {len(desired.staying)} nodes", primaries)
    try:
        await results(send(name, command) for name, command in step.commands)
    except GdprulerError as error:
        return ReconcileResult(False, f"{step.message}: {error}", primaries)
    return ReconcileResult(False, step.message, primaries)


async def hand_over(send: Send, name: str) -> None:
    """Returns once that node is no primary, or has no replica that could take its place."""
    await send(name, {"do": "hand-over"})


@asynccontextmanager
async def over_peer_ports(keyring: Keyring, peer_offset: int) -> AsyncIterator[Send]:
    """With no operator. A node's name is its engine's `host:port`."""
    peers = Peers(keyring, peer_offset, lambda: "no node")

    async def send(name: str, command: dict[str, Any]) -> dict[str, Any]:
        host, _, port = name.rpartition(":")
        reply: dict[str, Any] = await peers.call(Member(ANY_NODE, host, int(port)), "order", order=command)
        return reply

    try:
        yield send
    finally:
        peers.close()
