"""Passes a command on: to its handler under the monitor, or to the code that answers for the connection."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.spec import Command
from gdpruler.datatypes.replies import Reply
from gdpruler.resp import clients, cluster, gdpr, handshake, probes, pubsub, serverinfo
from gdpruler.resp.client import Answer, Client, Later

ANSWERS: Final[dict[str, Answer]] = {
    **handshake.ANSWERS,
    **clients.ANSWERS,
    **pubsub.ANSWERS,
    **serverinfo.ANSWERS,
    **probes.ANSWERS,
    **gdpr.ANSWERS,
    **cluster.ANSWERS,
}
# Above this many records, KEYS and DBSIZE yield to other clients.
LISTED_AT_ONCE: Final = 2000


def run(client: Client, command: Command, arguments: list[bytes]) -> Reply | Later:
    if command.handler is None:
        return ANSWERS[command.name](client, arguments)
    if command.lists_keys and _is_long_listing(client, command):
        return Later(_list(client, command, arguments))
    return client.executor.run(client.caller(), client.db, command, arguments)


def _is_long_listing(client: Client, command: Command) -> bool:
    if command.name not in ("keys", "dbsize") or client.is_in_exec:
        return False
    return sum(client.server.status.key_counts()) > LISTED_AT_ONCE


async def _list(client: Client, command: Command, arguments: list[bytes]) -> Reply:
    is_keys = command.name == "keys"
    pattern = arguments[1] if is_keys and arguments[1] != b"*" else None
    names = await client.server.commands.readable_keys(client.signed_in, pattern, command.name)
    return names if is_keys else len(names)
