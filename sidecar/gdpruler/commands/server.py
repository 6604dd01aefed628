"""Commands that touch no key."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import arity_error
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply, Status

_PONG: Final = Status("PONG")


def ping(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) > 2:
        raise arity_error("ping")
    return arguments[1] if len(arguments) == 2 else _PONG


def echo(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return arguments[1]


def time(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    seconds, milliseconds = divmod(keyspace.now, 1000)
    return [b"%d" % seconds, b"%d" % (milliseconds * 1000)]
