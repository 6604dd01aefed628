"""The GDPR.* commands."""

from __future__ import annotations

import json
import math
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import NamedTuple

from gdpruler import limits
from gdpruler.commands.arguments import arity_error, integer
from gdpruler.datatypes.replies import OK, Reply
from gdpruler.errors import CommandError
from gdpruler.export_parts import LISTS, MORE, ExportJson, Part, fields_of
from gdpruler.monitor.monitor import SINGLE, PersonSearch, Session, parse_change
from gdpruler.pacing import giving_way
from gdpruler.policy.names import check_reference
from gdpruler.resp.client import Answer, Client, Later
from gdpruler.resp.consent import choices, split_reference
from gdpruler.text import readable_json


class ExplainRequest(NamedTuple):
    key: bytes
    entity: str
    purposes: list[str]
    item: list[bytes] | None


def _texts(arguments: list[bytes]) -> list[str]:
    return [argument.decode(errors="replace") for argument in arguments]


def _set_owner(session: Session, arguments: list[bytes]) -> None:
    if len(arguments) > 2:
        raise arity_error("gdpr.as")
    session.act_for(arguments[1] if len(arguments) == 2 else None)


def _set_purposes(session: Session, arguments: list[bytes]) -> None:
    session.declare(_texts(arguments[1:]) or None)


# The commands that change a session's settings.
SETTERS = {"gdpr.as": _set_owner, "gdpr.purpose": _set_purposes}


def _setting(client: Client, arguments: list[bytes]) -> Reply:
    setter = SETTERS[arguments[0].lower().decode()]
    setter(client.signed_in, arguments)
    return OK


def _query(client: Client, arguments: list[bytes]) -> Reply | Later:
    commands = client.server.commands
    session = client.signed_in
    query = session.parse_query(arguments[1])
    if query.operation in SINGLE:
        return commands.query_within(client.executor, session, query)
    return Later(commands.query(session, query))


def _meta(client: Client, arguments: list[bytes]) -> Reply:
    metadata = client.server.commands.metadata_within(client.executor, client.signed_in, arguments[1])
    return None if metadata is None else json.dumps(metadata)


def parse_explain(arguments: list[bytes]) -> ExplainRequest:
    """Read a GDPR.EXPLAIN. The word ITEM begins the item only in capitals, and is otherwise a purpose."""
    item_at = arguments.index(b"ITEM", 3, -1) if b"ITEM" in arguments[3:-1] else len(arguments)
    entity, *purposes = _texts(arguments[2:item_at])
    return ExplainRequest(arguments[1], entity, purposes, arguments[item_at + 1 :] or None)


def _explain(client: Client, arguments: list[bytes]) -> Reply:
    asked = parse_explain(arguments)
    explanation = client.server.commands.explain_within(
        client.executor, client.signed_in, asked.key, asked.entity, asked.purposes, asked.item
    )
    return json.dumps(explanation)


async def _status(client: Client, arguments: list[bytes]) -> object:
    return await client.server.status.of_store(client.signed_in)


async def _consent(client: Client, arguments: list[bytes]) -> object:
    given, reference = split_reference(arguments[2:])
    words = _texts(given)
    change = parse_change(words[0], words[1:]) if words else None
    return await client.server.rights.consent(client.signed_in, arguments[1], change, reference=reference)


class _RequestOptions:
    """What follows the owner in GDPR.EXPORT, GDPR.ERASE and GDPR.SEARCH. The words may come in any order."""

    def __init__(self, words: list[bytes], known: tuple[bytes, ...], usage: str) -> None:
        self._flags: set[bytes] = set()
        self._values: dict[bytes, list[bytes]] = {b"BLOCK": [], b"TERM": [], b"AFTER": [], b"REFERENCE": []}
        rest = iter(words)
        for word in map(bytes.upper, rest):
            value = next(rest, None) if word in self._values else b""
            if word not in known or value is None:
                raise CommandError(f"expected an owner, and perhaps {usage}")
            self._flags.add(word)
            if word in self._values:
                self._values[word].append(value)
        for word in (b"BLOCK", b"REFERENCE"):
            if len(self._values[word]) > 1:
                raise CommandError(f"{word.decode()} may be given only once")

    @property
    def is_exact(self) -> bool:
        return b"EXACT" in self._flags

    @property
    def block(self) -> str | None:
        return next(iter(_texts(self._values[b"BLOCK"])), None)

    @property
    def reference(self) -> str | None:
        return next(map(check_reference, self._values[b"REFERENCE"]), None)

    @property
    def is_paged(self) -> bool:
        return b"PAGED" in self._flags

    @property
    def cursor(self) -> str | None:
        return next(iter(_texts(self._values[b"AFTER"])), None)

    @property
    def terms(self) -> list[bytes]:
        return self._values[b"TERM"]

    def search_first(self) -> PersonSearch | None:
        if b"SEARCH" in self._flags:
            return PersonSearch(self.terms)
        if self.terms:
            raise CommandError("TERM goes only with SEARCH")
        return None


async def _search(client: Client, arguments: list[bytes]) -> object:
    options = _RequestOptions(arguments[2:], (b"TERM",), "TERM with a text, any number of times")
    search = PersonSearch(options.terms, reports_keys=True)
    return await client.server.rights.search(client.signed_in, arguments[1], search)


async def _export(client: Client, arguments: list[bytes]) -> Reply:
    usage = "EXACT, SEARCH with any number of TERM and a text, REFERENCE with a text, and PAGED or AFTER"
    known = (b"EXACT", b"SEARCH", b"TERM", b"REFERENCE", b"PAGED", b"AFTER")
    options = _RequestOptions(arguments[2:], known, f"{usage} with a cursor")
    rights = client.server.rights
    if options.cursor is not None:
        return await _part_as_json(
            await rights.continue_export(client.signed_in, arguments[1], options.cursor)
        )
    asked = (client.signed_in, arguments[1], options.is_exact, options.search_first(), options.reference)
    if options.is_paged:
        return await _part_as_json(await rights.begin_export(*asked))
    writer = ExportJson()
    reply = bytearray()
    async with aclosing(rights.export(*asked)) as parts:
        async for part in parts:
            async for piece in giving_way(writer.add(part)):
                reply += piece.encode()
            if len(reply) > limits.REPLY_BYTES:
                raise CommandError(
                    f"the export is larger than one reply, which has at most {limits.REPLY_BYTES >> 20} MiB. "
                    "The console and `gdpruler export` save one of any size, and a program can add PAGED"
                )
    return reply.decode()


async def _part_as_json(part: Part) -> str:
    cursor = {"next": part[MORE]} if MORE in part else {}
    whole = fields_of(part) | cursor | {name: part[name] for name in LISTS}
    return "".join([piece async for piece in giving_way(ExportJson().add(whole))])


async def _erase(client: Client, arguments: list[bytes]) -> object:
    usage = "BLOCK with a duration, and EXACT, and SEARCH with any number of TERM and a text, and REFERENCE"
    options = _RequestOptions(arguments[2:], (b"BLOCK", b"EXACT", b"SEARCH", b"TERM", b"REFERENCE"), usage)
    rights = client.server.rights
    search = options.search_first()
    return await rights.erase(
        client.signed_in, arguments[1], options.block, options.is_exact, search, options.reference
    )


async def _alias(client: Client, arguments: list[bytes]) -> object:
    ids = arguments[2:]
    is_exact = len(ids) > 1 and ids[-1].upper() == b"EXACT"  # an only id is an id, whatever it spells
    if is_exact:
        ids.pop()
    return await client.server.rights.alias(client.signed_in, arguments[1], ids, is_exact)


async def _unalias(client: Client, arguments: list[bytes]) -> object:
    return await client.server.rights.unalias(client.signed_in, arguments[1], arguments[2:])


async def _notices(client: Client, arguments: list[bytes]) -> object:
    mailboxes = client.server.mailboxes
    session = client.signed_in

    def is_connected() -> bool:
        return client in client.server.clients

    match [word.upper() for word in arguments[1:2]], arguments[2:]:
        case [], []:
            return await mailboxes.read(session, 0, is_connected)
        case [b"BLOCK"], [timeout] if integer(timeout) >= 0:
            return await mailboxes.read(session, integer(timeout) / 1000 or math.inf, is_connected)
        case [b"DONE"], [_, *_] as ids:
            return {"confirmed": await mailboxes.confirm(session, ids)}
    raise CommandError("expected nothing, BLOCK with milliseconds, or DONE with the ids of notices")


async def _report(client: Client, arguments: list[bytes]) -> object:
    return await client.server.audit.report(client.signed_in, arguments[1:])


async def _transfer(client: Client, arguments: list[bytes]) -> object:
    return await client.server.admin.announce_transfer(client.signed_in, arguments[1:])


async def _audit(client: Client, arguments: list[bytes]) -> object:
    return await client.server.audit.page_for_command(client.signed_in, arguments[1:])


async def _keys(client: Client, arguments: list[bytes]) -> object:
    admin = client.server.admin
    session = client.signed_in
    match [argument.upper() for argument in arguments[1:]]:
        case [] | [b"STATUS"]:
            return await admin.describe_keys(session)
        case [b"ROTATE"]:
            return await admin.rotate_keys(session)
        case [b"RETIRE", generation]:
            return await admin.retire_key(session, integer(generation))
    raise CommandError("expected STATUS, ROTATE, or RETIRE with a generation")


async def _backup(client: Client, arguments: list[bytes]) -> object:
    admin = client.server.admin
    session = client.signed_in
    match arguments[1].upper(), _texts(arguments[2:]):
        case b"CREATE", []:
            return await admin.create_backup(session, None)
        case b"CREATE", [name]:
            return await admin.create_backup(session, name)
        case b"LIST", []:
            return await admin.list_backups(session)
        case b"VERIFY", []:
            return await admin.verify_backups(session, None)
        case b"VERIFY", [name]:
            return await admin.verify_backups(session, name)
        case b"FORGET", [place]:
            return await admin.forget_backup(session, place)
    raise CommandError("expected CREATE or VERIFY and perhaps a name, LIST, or FORGET with a place")


# These yield to other clients, and reply with JSON. One that returns a text has written that itself.
STORE_WIDE: dict[str, Callable[[Client, list[bytes]], Awaitable[object]]] = {
    "gdpr.alias": _alias,
    "gdpr.audit": _audit,
    "gdpr.backup": _backup,
    "gdpr.choices": choices,
    "gdpr.consent": _consent,
    "gdpr.export": _export,
    "gdpr.erase": _erase,
    "gdpr.keys": _keys,
    "gdpr.notices": _notices,
    "gdpr.report": _report,
    "gdpr.search": _search,
    "gdpr.status": _status,
    "gdpr.transfer": _transfer,
    "gdpr.unalias": _unalias,
}


def _store_wide(client: Client, arguments: list[bytes]) -> Later:
    operation = STORE_WIDE[arguments[0].lower().decode()]

    async def as_json() -> Reply:
        result = await operation(client, arguments)
        return result if isinstance(result, str | bytes) else readable_json(result)

    return Later(as_json())


ANSWERS: dict[str, Answer] = {
    **dict.fromkeys(SETTERS, _setting),
    **dict.fromkeys(STORE_WIDE, _store_wide),
    "gdpr.query": _query,
    "gdpr.meta": _meta,
    "gdpr.explain": _explain,
}
