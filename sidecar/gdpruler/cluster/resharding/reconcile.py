"""Brings a cluster to the desired shape, one step at a time. It keeps no state of its own."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from gdpruler.cluster.resharding.planning import DesiredCluster, NodeReport, plan
from gdpruler.cluster.rpc.peers import ANY_NODE, Peers, gather_outcomes, gather_results
from gdpruler.cluster.topology import Member, Topology
from gdpruler.errors import GdprulerError
from gdpruler.keyring import Keyring

__all__ = ["DesiredCluster", "ReconcileResult", "Send", "hand_over", "over_peer_ports", "reconcile"]

# Sends an admin command to the enforcer of that name, and returns its reply.
Send = Callable[[str, dict[str, Any]], Awaitable[dict[str, Any]]]


class ReconcileResult(NamedTuple):
    done: bool
    message: str
    primaries: tuple[str, ...]


async def reconcile(send: Send, desired: DesiredCluster) -> ReconcileResult:
    """Ask every node for its view, and take the next step. Call it again until it is `done`."""
    names = [*desired.staying, *desired.leaving]
    replies = await gather_outcomes(send(name, {"do": "report"}) for name in names)
    reports: dict[str, NodeReport] = {}
    unreachable: dict[str, str] = {}
    for name, reply in zip(names, replies, strict=True):
        if isinstance(reply, GdprulerError):
            unreachable[name] = str(reply)
        else:
            reports[name] = _parse_report(reply)
    primaries = tuple(name for name, report in reports.items() if report.me.ranges)
    step = plan(desired, reports, unreachable)
    if step is None:
        return ReconcileResult(True, f"{len(primaries)} shards on {len(desired.staying)} nodes", primaries)
    try:
        await gather_results(send(name, command) for name, command in step.commands)
    except GdprulerError as error:
        return ReconcileResult(False, f"{step.message}: {error}", primaries)
    return ReconcileResult(False, step.message, primaries)


async def hand_over(send: Send, name: str) -> None:
    """Return once that node is no primary, or has no replica that could take its place."""
    await send(name, {"do": "hand-over"})


@asynccontextmanager
async def over_peer_ports(keyring: Keyring, peer_offset: int) -> AsyncIterator[Send]:
    """Give a `Send` that needs no operator. A node's name is then its engine's `host:port`."""
    peers = Peers(keyring, peer_offset, lambda: "no node")

    async def send(name: str, command: dict[str, Any]) -> dict[str, Any]:
        host, _, port = name.rpartition(":")
        reply: dict[str, Any] = await peers.call(Member(ANY_NODE, host, int(port)), "order", order=command)
        return reply

    try:
        yield send
    finally:
        peers.close()


def _parse_report(reply: dict[str, Any]) -> NodeReport:
    return NodeReport(
        view=Topology.parse(reply["nodes"]),
        ip=reply["ip"],
        problem=reply["trouble"],
        offset=reply["offset"],
        has_joined=reply["hasJoined"],
        has_left=reply["hasLeft"],
        copies_from=reply["copiesFrom"],
        is_electable=reply["isElectable"],
    )
