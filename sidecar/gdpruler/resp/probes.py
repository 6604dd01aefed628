"""What monitoring tools ask of any Redis. A slow log would have keys and values, so none is kept."""

from __future__ import annotations

from gdpruler.commands.arguments import integer_between
from gdpruler.commands.subcommands import Subcommands
from gdpruler.datatypes.replies import OK, Reply, Verbatim
from gdpruler.resp.client import Answer, Client

_SLOWLOG = Subcommands(get=(0, 1, "[<count>]"), len=(0, 0, ""), reset=(0, 0, ""))
_LATENCY = Subcommands(
    "graph",
    doctor=(0, 0, ""),
    histogram=(0, None, "[<command> ...]"),
    history=(1, 1, "<event>"),
    latest=(0, 0, ""),
    reset=(0, None, "[<event> ...]"),
)


def _slowlog(client: Client, arguments: list[bytes]) -> Reply:
    name, rest = _SLOWLOG.parse(arguments)
    for count in rest:
        integer_between(count, -1, complaint="count should be greater than or equal to -1")
    answers: dict[str, Reply] = {"get": [], "len": 0, "reset": OK, "help": _SLOWLOG.help(arguments)}
    return answers[name]


def _latency(client: Client, arguments: list[bytes]) -> Reply:
    name, _ = _LATENCY.parse(arguments)
    answers: dict[str, Reply] = {
        "doctor": Verbatim("The enforcer keeps no latency events.\n"),
        "histogram": {},
        "history": [],
        "latest": [],
        "reset": 0,
        "help": _LATENCY.help(arguments),
    }
    return answers[name]


def _role(client: Client, arguments: list[bytes]) -> Reply:
    """Answer ROLE. Offsets are the engine's own affair and are 0, and an address is an enforcer's."""
    node = client.server.node
    if node is not None:
        topology = node.state.topology
        primary = topology.members.get(topology.me.follows or "")
        if primary is not None:
            host, port = node.state.address_of(primary) or ("", 0)
            return ["slave", host, port, "connected", 0]
    return ["master", 0, []]


ANSWERS: dict[str, Answer] = {"slowlog": _slowlog, "latency": _latency, "role": _role}
