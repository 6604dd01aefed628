"""CLUSTER, ASKING, WAIT and WAITAOF. A client is told only enforcers' addresses, never an engine's."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

from gdpruler.cluster.node import ClusterNode
from gdpruler.cluster.topology import Member, first_slot, format_ranges
from gdpruler.commands.arguments import integer, integer_between, natural
from gdpruler.commands.subcommands import Subcommands
from gdpruler.datatypes.replies import OK, Reply, Verbatim, to_text
from gdpruler.errors import CommandError
from gdpruler.polling import Deadline
from gdpruler.resp.client import Answer, Client, Later
from gdpruler.storage.records.addresses import slot_of

# WAIT asks the engine for so long at a time, and looks at the topology in between.
_WAIT_SLICE_MS = 1000


class _Reachable(NamedTuple):
    """A member of the cluster, with the address of its enforcer."""

    member: Member
    host: str
    port: int


def _node(client: Client) -> ClusterNode:
    if client.server.node is None:
        raise CommandError("This instance has cluster support disabled")
    return client.server.node


def _cluster(client: Client, arguments: list[bytes]) -> Reply:
    node = _node(client)
    name = to_text(arguments[1]).lower()
    if name not in ("keyslot", "help", *_DESCRIPTIONS):
        raise CommandError(
            "gdpruler supports only CLUSTER INFO, KEYSLOT, MYID, MYSHARDID, NODES, SHARDS and SLOTS"
        )
    _CLUSTER.parse(arguments)
    if name == "help":
        return _CLUSTER.help(arguments)
    if name == "keyslot":
        return slot_of(arguments[2])
    if not node.engine.available:  # the client then asks a node that knows better
        raise CommandError("The cluster is down", "CLUSTERDOWN")
    return _DESCRIPTIONS[name](node)


def _enforcers_of(node: ClusterNode, primary: Member) -> list[_Reachable]:
    """Return a shard's enforcers, the primary first. There are none while the primary's is unknown."""
    if not node.state.address_of(primary):
        return []
    replicas = [replica for replica in node.state.topology.replicas_of(primary) if not replica.has_failed]
    enforcers = []
    for member in [primary, *replicas]:
        if address := node.state.address_of(member):
            host, port = address
            enforcers.append(_Reachable(member, host, port))
    return enforcers


def _slots(node: ClusterNode) -> Reply:
    by_first_slot: dict[int, list[Any]] = {}
    for primary in node.state.topology.primaries:
        enforcers = [[each.host, each.port, each.member.id, {}] for each in _enforcers_of(node, primary)]
        if enforcers:
            for first, last in primary.ranges:
                by_first_slot[first] = [first, last, *enforcers]
    return [by_first_slot[first] for first in sorted(by_first_slot)]


def _shards(node: ClusterNode) -> Reply:
    return [
        {
            "slots": [bound for span in primary.ranges for bound in span],
            "nodes": [_describe_enforcer(enforcer) for enforcer in _enforcers_of(node, primary)],
        }
        for primary in node.state.topology.primaries
    ]


def _describe_enforcer(enforcer: _Reachable) -> dict[str, object]:
    return {
        "id": enforcer.member.id,
        "port": enforcer.port,
        "ip": enforcer.host,
        "endpoint": enforcer.host,
        "role": "replica" if enforcer.member.follows else "master",
        "replication-offset": 0,
        "health": "fail" if enforcer.member.has_failed else "online",
    }


def _nodes(node: ClusterNode) -> Reply:
    return Verbatim("".join(_node_line(node, member) for member in node.state.topology.members.values()))


def _node_line(node: ClusterNode, member: Member) -> str:
    host, port = node.state.address_of(member) or ("", 0)
    flags = set(member.flags)
    if not port:
        flags.add("noaddr")
    myself_first = sorted(flags, key=lambda flag: (flag != "myself", flag))
    fields = [
        member.id,
        f"{host}:{port}@0",
        ",".join(myself_first),
        member.follows or "-",
        f"0 0 {member.epoch}",
        "connected" if member.is_connected else "disconnected",
        format_ranges(member.ranges, " "),
    ]
    return " ".join(fields).rstrip() + "\n"


def _info(node: ClusterNode) -> Reply:
    fields = node.state.snapshot.cluster
    return Verbatim("".join(f"{name}:{value}\r\n" for name, value in fields.items() if "stats" not in name))


def _own_id(node: ClusterNode) -> Reply:
    return node.state.topology.me.id


def _shard_id(node: ClusterNode) -> Reply:
    """Return a name that a primary shares with its replicas. An engine before Redis 7.2 has none to give.

    It is made from the shard's lowest slot, which a failover keeps, and which a move takes last.
    """
    topology = node.state.topology
    primary = topology.members.get(topology.me.follows or topology.me.id)
    if primary is None:
        raise CommandError("The cluster is down", "CLUSTERDOWN")
    name = f"slot {first_slot(primary.ranges)}" if primary.ranges else f"node {primary.id}"
    return hashlib.sha256(name.encode()).hexdigest()[: len(primary.id)]


_DESCRIPTIONS: dict[str, Callable[[ClusterNode], Reply]] = {
    "slots": _slots,
    "shards": _shards,
    "nodes": _nodes,
    "info": _info,
    "myid": _own_id,
    "myshardid": _shard_id,
}
_CLUSTER = Subcommands("", keyslot=(1, 1, "<key>"), **dict.fromkeys(_DESCRIPTIONS, (0, 0, "")))


def _asking(client: Client, arguments: list[bytes]) -> Reply:
    _node(client)
    client.routing.set_asking(True)
    return OK


def _read_mode(client: Client, arguments: list[bytes]) -> Reply:
    """Accept READONLY or READWRITE. A replica's enforcer has no index, so it redirects reads all the same."""
    _node(client)
    return OK


def _timeout_ms(text: bytes) -> int:
    timeout_ms = integer(text, "timeout is not an integer or out of range")
    if timeout_ms < 0:
        raise CommandError("timeout is negative")
    return timeout_ms


def _wait_for_files(client: Client, arguments: list[bytes]) -> Reply:
    """Answer WAITAOF as a Redis with no append-only file does, but without waiting for what cannot come.

    The enforcer does not know when an engine has synced a write, so it confirms none.
    """
    local = integer_between(arguments[1], 0, 1)
    natural(arguments[2])
    _timeout_ms(arguments[3])
    if local:
        raise CommandError("WAITAOF cannot be used when numlocal is set but appendonly is disabled.")
    return [0, 0]


def wait_without_blocking(arguments: list[bytes]) -> Reply:
    """Answer WAIT in a script or a transaction, whose writes are not made yet, so no replica has them."""
    integer(arguments[1])
    _timeout_ms(arguments[2])
    return 0


def _wait(client: Client, arguments: list[bytes]) -> Reply | Later:
    node = client.server.node
    if node is None or client.is_in_exec:
        return wait_without_blocking(arguments)
    return Later(_wait_for_replicas(node, client, integer(arguments[1]), _timeout_ms(arguments[2])))


async def _wait_for_replicas(node: ClusterNode, client: Client, replicas: int, timeout_ms: int) -> Reply:
    """Return how many replicas have the client's writes. A timeout of 0 waits for ever."""
    deadline = Deadline(timeout_ms / 1000)
    history = node.state.data_epoch
    if client.routing.take_write_elsewhere():
        raise CommandError("WAIT cannot cover a GDPR.QUERY that another node carried out: send it there")
    await node.until_stored()
    while True:
        if node.state.topology.me.follows:
            raise CommandError("WAIT cannot be used with replica instances")
        has_kept_writes = client.routing.follow_history(node.state.data_epoch)
        if not has_kept_writes or history != node.state.data_epoch:
            raise CommandError("the engine has failed over or restarted, so earlier writes may be lost")
        ranges = node.slots.served_ranges
        if not ranges:
            return 0
        left_ms = round(deadline.seconds_left * 1000) if timeout_ms else _WAIT_SLICE_MS
        slice_ms = max(1, min(left_ms, _WAIT_SLICE_MS))
        # Moves take the highest slots first, so the lowest is the likeliest to stay.
        count = await node.engine.replicated(first_slot(ranges), replicas, slice_ms)
        await node.watcher.refresh()
        is_over = count >= replicas or client.quits or (timeout_ms > 0 and deadline.has_passed)
        if is_over and history == node.state.data_epoch:
            return count


ANSWERS: dict[str, Answer] = {
    "cluster": _cluster,
    "asking": _asking,
    "readonly": _read_mode,
    "readwrite": _read_mode,
    "wait": _wait,
    "waitaof": _wait_for_files,
}
