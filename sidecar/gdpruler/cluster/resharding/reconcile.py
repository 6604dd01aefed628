"""Brings a cluster to the layout that is wanted, one step at a time. It keeps no state of its own."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from gdpruler.cluster.resharding.planning import Layout, Report, plan
from gdpruler.cluster.rpc.peers import ANY_NODE, Peers, outcomes, results
from gdpruler.cluster.topology import Member, Topology
from gdpruler.errors import GdprulerError
from gdpruler.keyring import Keyring

__all__ = ["Layout", "Outcome", "Send", "hand_over", "over_peer_ports", "steer"]

# Gives an order to the enforcer of that name, and returns what `Node.obey` returned there.
Send = Callable[[str, dict[str, Any]], Awaitable[dict[str, Any]]]


class Outcome(NamedTuple):
    done: bool
    message: str
    primaries: tuple[str, ...]


async def steer(send: Send, layout: Layout) -> Outcome:
    names = [*layout.staying, *layout.leaving]
    reports, silent = {}, {}
    for name, reply in zip(names, await outcomes(send(n, {"do": "report"}) for n in names), strict=True):
        if isinstance(reply, GdprulerError):
            silent[name] = str(reply)
        else:
            reports[name] = Report(
                Topology.parse(reply["nodes"]),
                *(
                    reply[field]
                    for field in (
                        "ip",
                        "trouble",
                        "offset",
                        "hasJoined",
                        "hasLeft",
                        "copiesFrom",
                        "isElectable",
                    )
                ),
            )
    primaries = tuple(name for name, report in reports.items() if report.me.ranges)
    step = plan(layout, reports, silent)
    if step is None:
        return Outcome(True, f"{len(primaries)} shards on {len(layout.staying)} nodes", primaries)
    try:
        await results(send(name, order) for name, order in step.orders)
    except GdprulerError as error:
        return Outcome(False, f"{step.message}: {error}", primaries)
    return Outcome(False, step.message, primaries)


async def hand_over(send: Send, name: str) -> None:
    """Returns once that node is no primary, or has no replica that could take its place."""
    await send(name, {"do": "hand-over"})


@asynccontextmanager
async def over_peer_ports(keyring: Keyring, peer_offset: int) -> AsyncIterator[Send]:
    """With no operator. A node's name is its engine's `host:port`."""
    peers = Peers(keyring, peer_offset, lambda: "no node")

    async def send(name: str, order: dict[str, Any]) -> dict[str, Any]:
        host, _, port = name.rpartition(":")
        reply: dict[str, Any] = await peers.call(Member(ANY_NODE, host, int(port)), "order", order=order)
        return reply

    try:
        yield send
    finally:
        peers.close()
