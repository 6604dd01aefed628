"""The CLIENT command. An entity sees its own connections, and a controller also other applications'."""

from __future__ import annotations

import re
import time

from gdpruler.commands.arguments import integer, quoted, syntax_error
from gdpruler.commands.subcommands import Subcommands
from gdpruler.datatypes.replies import OK, Reply, Verbatim
from gdpruler.errors import CommandError
from gdpruler.policy.facts import CONTROLLER, PROCESSOR
from gdpruler.resp import tracking
from gdpruler.resp.client import Answer, Client

_LABEL = re.compile(rb"[!-~]{0,1024}")
_CLIENT = Subcommands(
    "kill pause unpause reply unblock",
    caching=(1, 1, "(YES|NO)"),
    getname=(0, 0, ""),
    getredir=(0, 0, ""),
    id=(0, 0, ""),
    info=(0, 0, ""),
    list=(0, None, "[TYPE (NORMAL|MASTER|REPLICA|PUBSUB) | ID <id> [<id> ...]]"),
    no_evict=(1, 1, "(ON|OFF)"),
    no_touch=(1, 1, "(ON|OFF)"),
    setinfo=(2, 2, "(LIB-NAME|LIB-VER) <value>"),
    setname=(1, 1, "<name>"),
    tracking=(1, None, "(ON|OFF) [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN] [OPTOUT] [NOLOOP]"),
    trackinginfo=(0, 0, ""),
)


def _client(client: Client, arguments: list[bytes]) -> Reply:
    name, rest = _CLIENT.parse(arguments)
    match name:
        case "help":
            return _CLIENT.help(arguments)
        case "id":
            return client.id
        case "getname":
            return client.name or None
        case "info":
            return Verbatim(_describe(client))
        case "list":
            return Verbatim("".join(map(_describe, _selected(_visible_to(client), rest))))
        case "tracking":
            return tracking.tracking(client, rest)
        case "caching":
            return tracking.caching(client, rest)
        case "getredir":
            return tracking.redirection(client)
        case "trackinginfo":
            return tracking.describe_tracking(client)
        case "setname":
            client.rename(label(rest[0]))
        case "setinfo" if rest[0].lower() in (b"lib-name", b"lib-ver"):
            client.describe_library(rest[0].lower().decode(), label(rest[1]))
        case "setinfo":
            raise CommandError(f"Unrecognized option '{quoted(rest[0])}'")
        # NO-EVICT and NO-TOUCH are accepted, and change nothing.
        case _ if rest[0].lower() not in (b"on", b"off"):
            raise syntax_error()
    return OK


def label(text: bytes) -> bytes:
    """Check a name that a client gives itself, which CLIENT LIST must be able to show."""
    if not _LABEL.fullmatch(text):
        raise CommandError("Client names cannot contain spaces, newlines or special characters.")
    return text


def _visible_to(client: Client) -> list[Client]:
    """Return the connections that CLIENT LIST shows.

    Job queues count their workers by it. It never shows that another person is connected.
    """
    visible = set(client.own_connections())
    session = client.signed_in
    if session.role == CONTROLLER and session.owner is None:
        for other in client.server.clients:
            if other.session is not None and other.session.role in (CONTROLLER, PROCESSOR):
                visible.add(other)
    return sorted(visible, key=lambda each: each.id)


def _selected(clients: list[Client], words: list[bytes]) -> list[Client]:
    """Return the clients that the options of CLIENT LIST select."""
    match [word.lower() for word in words]:
        case []:
            return clients
        case [b"type", b"normal" | b"pubsub" as kind]:
            return [each for each in clients if bool(each.subscription_count) == (kind == b"pubsub")]
        case [b"type", b"master" | b"replica" | b"slave"]:
            return []
        case [b"type", _]:
            raise CommandError(f"Unknown client type '{quoted(words[1])}'")
        case [b"id", _, *_]:
            by_id = {each.id: each for each in clients}
            wanted = [integer(text, "Invalid client ID") for text in words[1:]]
            return [by_id[client_id] for client_id in wanted if client_id in by_id]
    raise syntax_error()


def _describe(client: Client) -> str:
    flags = {
        "P": client.subscription_count,
        "x": client.queue is not None,
        "b": client.is_blocked,
        "t": client.tracking,
    }
    fields = {
        "id": client.id,
        "addr": client.address,
        "name": client.name.decode(),
        "age": int(time.monotonic() - client.connected_at),
        "idle": 0,  # it is not measured, but clients expect the field
        "flags": "".join(flag for flag, applies in flags.items() if applies) or "N",
        "db": client.db,
        **{f"{scope.value.decode()}sub": len(names) for scope, names in client.subscriptions.items()},
        "multi": -1 if client.queue is None else len(client.queue.requests),
        "user": re.sub(r"[^!-~]", "?", client.signed_in.name),
        "redir": tracking.redirection(client),
        "resp": client.protocol,
        **{name: value.decode() for name, value in client.library.items()},
    }
    return " ".join(f"{name}={value}" for name, value in fields.items()) + "\n"


ANSWERS: dict[str, Answer] = {"client": _client}
