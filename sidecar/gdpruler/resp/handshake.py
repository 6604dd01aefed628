"""The commands with which a client signs in and sets up its connection."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gdpruler.commands.arguments import database, quoted, syntax_error
from gdpruler.datatypes.numbers import parse_integer
from gdpruler.datatypes.replies import OK, Reply, Status
from gdpruler.errors import CommandError
from gdpruler.resp.client import Answer, Client, Later
from gdpruler.resp.clients import label

# The release whose commands and replies these are. Clients choose features by it.
REDIS_VERSION = "8.4.0"


class _Login(NamedTuple):
    user: bytes | None
    token: bytes


class _HelloOptions(NamedTuple):
    login: _Login | None
    name: bytes | None


def _auth(client: Client, arguments: list[bytes]) -> Reply | Later:
    if len(arguments) > 3:
        raise syntax_error()
    user = arguments[1] if len(arguments) == 3 else None
    return _sign_in(client, _Login(user, arguments[-1]), lambda: OK)


def _hello(client: Client, arguments: list[bytes]) -> Reply | Later:
    protocol = parse_integer(arguments[1]) if len(arguments) > 1 else client.protocol
    if protocol is None:
        raise CommandError("Protocol version is not an integer or out of range")
    if protocol not in (2, 3):
        raise CommandError("unsupported protocol version", "NOPROTO")
    options = _parse_hello_options(arguments[2:])
    greet = partial(_greet, client, protocol, options.name)
    if options.login is not None:
        return _sign_in(client, options.login, greet)
    if client.session is None:
        raise CommandError(
            "HELLO must be called with the client already authenticated, otherwise the "
            "HELLO AUTH <user> <pass> option can be used to authenticate the client "
            "and select the RESP protocol version at the same time",
            "NOAUTH",
        )
    return greet()


def _parse_hello_options(words: list[bytes]) -> _HelloOptions:
    login = None
    name = None
    while words:
        option = words[0].lower()
        if option == b"auth" and len(words) >= 3:
            login = _Login(words[1], words[2])
            words = words[3:]
        elif option == b"setname" and len(words) >= 2:
            name = label(words[1])
            words = words[2:]
        else:
            raise CommandError(f"Syntax error in HELLO option '{quoted(words[0])}'")
    return _HelloOptions(login, name)


def _sign_in(client: Client, login: _Login, on_success: Callable[[], Reply]) -> Reply | Later:
    """Sign the client in, and reply with what `on_success` gives. Only an OIDC token makes it wait."""
    sign_in = client.server.sign_in
    user = None if login.user is None else login.user.decode(errors="replace")

    async def through_issuer() -> Reply:
        client.sign_in(await sign_in.with_any_token(user, login.token))
        return on_success()

    if sign_in.needs_issuer(user, login.token):
        return Later(through_issuer())
    client.sign_in(sign_in.with_token(user, login.token))
    return on_success()


def _greet(client: Client, protocol: int, name: bytes | None) -> Reply:
    client.use_protocol(protocol)
    if name is not None:
        client.rename(name)
    return {
        "server": "redis",
        "version": REDIS_VERSION,
        "proto": protocol,
        "id": client.id,
        "mode": client.server.mode,
        "role": client.server.role,
        "modules": [],
    }


def _select(client: Client, arguments: list[bytes]) -> Reply:
    client.select(database(arguments[1]))
    return OK


def _quit(client: Client, arguments: list[bytes]) -> Reply:
    client.quit()
    return OK


def _reset(client: Client, arguments: list[bytes]) -> Reply:
    client.reset()
    return Status("RESET")


def _unwatch(client: Client, arguments: list[bytes]) -> Reply:
    if not client.is_in_exec:  # EXEC does it, once it will not be run again
        client.unwatch()
    return OK


ANSWERS: dict[str, Answer] = {
    "auth": _auth,
    "hello": _hello,
    "select": _select,
    "quit": _quit,
    "reset": _reset,
    "unwatch": _unwatch,
}
