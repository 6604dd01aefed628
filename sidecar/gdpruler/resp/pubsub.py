"""SUBSCRIBE and its kin."""

from __future__ import annotations

from functools import partial

from gdpruler import limits
from gdpruler.commands.arguments import name_of
from gdpruler.commands.spec import Command
from gdpruler.datatypes.replies import Push, Reply, Several
from gdpruler.errors import CommandError
from gdpruler.monitor.monitor import Scope
from gdpruler.resp.client import Answer, Client
from gdpruler.resp.encoding import encode


def _subscribe(scope: Scope, client: Client, arguments: list[bytes]) -> Reply:
    client.server.subscriptions.permit_subscriber(client.caller(), name_of(arguments))
    names = arguments[1:]
    _require_within_limits(client, scope, names)
    replies = Several()
    for name in names:
        client.subscribe(scope, name)
        replies.append(_confirmation(client, scope, b"subscribe", name))
    return replies


def _require_within_limits(client: Client, scope: Scope, names: list[bytes]) -> None:
    if max(map(len, names)) > limits.KEY_BYTES:
        raise CommandError(f"a channel's name or pattern has at most {limits.KEY_BYTES} bytes")
    what = "patterns" if scope is Scope.PATTERN else "channels"
    most_bytes = limits.PATTERNS_BYTES if scope is Scope.PATTERN else limits.CHANNELS_BYTES
    if client.bytes_with(scope, names) > most_bytes:
        raise CommandError(f"the {what} of one connection have at most {most_bytes} bytes")


def _unsubscribe(scope: Scope, client: Client, arguments: list[bytes]) -> Reply:
    names = arguments[1:] or list(client.subscriptions[scope])
    if not names:
        return _confirmation(client, scope, b"unsubscribe", None)
    replies = Several()
    for name in names:
        client.unsubscribe(scope, name)
        replies.append(_confirmation(client, scope, b"unsubscribe", name))
    return replies


def _confirmation(client: Client, scope: Scope, verb: bytes, name: bytes | None) -> Push:
    # As in Redis, sharded channels are counted by themselves, and channels and patterns together.
    sharded = len(client.subscriptions[Scope.SHARD])
    count = sharded if scope is Scope.SHARD else client.subscription_count - sharded
    return Push([scope.value + verb, name, count])


def leave_moved_channels(client: Client) -> None:
    """Unsubscribe a client from the sharded channels whose slot has gone to another node, and tell it so."""
    node = client.server.node
    assert node is not None
    for name in list(client.subscriptions[Scope.SHARD]):
        if node.is_elsewhere(name):
            client.unsubscribe(Scope.SHARD, name)
            client.push(encode(_confirmation(client, Scope.SHARD, b"unsubscribe", name), client.protocol))


def while_subscribed(command: Command, arguments: list[bytes]) -> Reply:
    """Answer a RESP2 subscriber's PING, and refuse most commands. Return None for one that may run as usual.

    In RESP2 a client cannot tell a reply from a message.
    """
    if command.name == "ping" and len(arguments) <= 2:
        return [b"pong", arguments[1] if len(arguments) == 2 else b""]
    if command.name not in (*ANSWERS, "ping", "quit", "reset"):
        raise CommandError(
            f"Can't execute '{command.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET "
            "are allowed in this context"
        )
    return None


ANSWERS: dict[str, Answer] = {
    "subscribe": partial(_subscribe, Scope.CHANNEL),
    "unsubscribe": partial(_unsubscribe, Scope.CHANNEL),
    "psubscribe": partial(_subscribe, Scope.PATTERN),
    "punsubscribe": partial(_unsubscribe, Scope.PATTERN),
    "ssubscribe": partial(_subscribe, Scope.SHARD),
    "sunsubscribe": partial(_unsubscribe, Scope.SHARD),
}
