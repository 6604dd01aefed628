"""Every supported command, with its arity, its keys and the rights that it needs on them.

A command whose reply reveals anything of a value, if only a length or a count, needs READ.
"""

from __future__ import annotations

from dataclasses import replace

from gdpruler.commands import expiry, generic, introspection, server, strings
from gdpruler.commands.arguments import arity_error, quoted
from gdpruler.commands.expiry import MILLISECONDS, SECONDS
from gdpruler.commands.keyrules import NO_KEYS, by_options, flow, key, keys, keys_with_values
from gdpruler.commands.spec import Command, Handler, KeyRule, Right
from gdpruler.commands.unsupported import REASONS
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError

R, W, D = Right.READ, Right.WRITE, Right.DELETE
_LISTING = NO_KEYS._replace(needs="shows only readable keys")


def _row(
    name: str,
    arity: int,
    rule: KeyRule = NO_KEYS,
    handler: Handler | None = None,
    *,
    moves: bool = False,
    hides: bool = False,
    blocks: bool = False,
    calls: bool = False,
) -> Command:
    return Command(
        name, arity, rule.accesses, handler, moves, hides, rule is _LISTING, blocks, calls, rule=rule
    )


def _command(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return introspection.describe(COMMANDS, arguments)


_COPY = by_options(generic.copy_accesses, "source: read; target: write", last=2)
_MOVE = by_options(generic.move_accesses, "source: read, delete; target: write")

_GROUPS = {
    "string": [
        _row("append", 3, key(R | W), strings.append),
        _row("decr", 2, key(R | W), strings.decr),
        _row("decrby", 3, key(R | W), strings.decr),
        _row("get", 2, key(R), strings.get),
        _row("getdel", 2, key(R | D), strings.getdel),
        _row("getex", -2, by_options(strings.getex_accesses, "read; with an option, write"), strings.getex),
        _row("getrange", 4, key(R), strings.getrange),
        _row("getset", 3, key(R | W), strings.getset),
        _row("incr", 2, key(R | W), strings.incr),
        _row("incrby", 3, key(R | W), strings.incr),
        _row("incrbyfloat", 3, key(R | W), strings.incrbyfloat),
        _row("mget", -2, keys(R), strings.mget, hides=True),
        _row("mset", -3, keys_with_values(W), strings.mset),
        _row("msetnx", -3, keys_with_values(W), strings.setnx),
        _row("psetex", 4, key(W), strings.setex),
        _row("set", -3, by_options(strings.set_accesses, "write; with GET, read"), strings.set_),
        _row("setex", 4, key(W), strings.setex),
        _row("setnx", 3, key(W), strings.setnx),
        _row("setrange", 4, key(R | W), strings.setrange),
        _row("strlen", 2, key(R), strings.strlen),
        _row("substr", 4, key(R), strings.getrange),
    ],
    "generic": [
        _row("copy", -3, _COPY, generic.copy, moves=True),
        _row("del", -2, keys(D), generic.delete),
        _row("exists", -2, keys(R), generic.exists, hides=True),
        _row("expire", -3, key(W), expiry.expire(SECONDS)),
        _row("expireat", -3, key(W), expiry.expire(SECONDS, absolute=True)),
        _row("expiretime", 2, key(R), expiry.ttl(SECONDS, absolute=True)),
        _row("keys", 2, _LISTING, generic.keys),
        _row("move", 3, _MOVE, generic.move, moves=True),
        _row("persist", 2, key(W), expiry.persist),
        _row("pexpire", -3, key(W), expiry.expire(MILLISECONDS)),
        _row("pexpireat", -3, key(W), expiry.expire(MILLISECONDS, absolute=True)),
        _row("pexpiretime", 2, key(R), expiry.ttl(MILLISECONDS, absolute=True)),
        _row("pttl", 2, key(R), expiry.ttl(MILLISECONDS)),
        _row("randomkey", 1, _LISTING, generic.randomkey),
        _row("rename", 3, flow(key(R | D), key(W, 2)), generic.rename, moves=True),
        _row("renamenx", 3, flow(key(R | D), key(W, 2)), generic.renamenx, moves=True),
        _row("scan", -2, _LISTING, generic.scan),
        _row("touch", -2, keys(R), generic.exists, hides=True),
        _row("ttl", 2, key(R), expiry.ttl(SECONDS)),
        _row("type", 2, key(R), generic.type_),
        _row("unlink", -2, keys(D), generic.delete),
        _row("wait", 3),
    ],
    "transactions": [
        _row("discard", 1),
        _row("exec", 1),
        _row("multi", 1),
        _row("unwatch", 1),
        _row("watch", -2, keys(R)),
    ],
    "connection": [
        _row("auth", -2),
        _row("client", -2),
        _row("echo", 2, NO_KEYS, server.echo),
        _row("hello", -1),
        _row("ping", -1, NO_KEYS, server.ping),
        _row("quit", -1),
        _row("reset", 1),
        _row("select", 2),
    ],
    "server": [
        _row("command", -1, NO_KEYS, _command),
        _row("config", -2),
        _row("dbsize", 1, _LISTING, generic.dbsize),
        _row("flushall", -1, NO_KEYS._replace(needs="a controller, and `allowFlush`", writes=True)),
        _row("flushdb", -1, NO_KEYS._replace(needs="a controller, and `allowFlush`", writes=True)),
        _row("info", -1),
        _row("time", 1, NO_KEYS, server.time),
    ],
    "cluster": [
        _row("asking", 1),
        _row("cluster", -2),
        _row("readonly", 1),
        _row("readwrite", 1),
    ],
    "gdpr": [
        _row("gdpr.as", -1),
        _row("gdpr.consent", -2),
        _row("gdpr.erase", 2),
        _row("gdpr.explain", -3, key(R)._replace(needs="read metadata")),
        _row("gdpr.export", 2),
        _row("gdpr.keys", -1),
        _row("gdpr.meta", 2, key(R)._replace(needs="read metadata")),
        _row("gdpr.purpose", -1),
        _row("gdpr.query", 2),
        _row("gdpr.status", -1),
    ],
}

COMMANDS: dict[bytes, Command] = {
    row.name.encode(): replace(row, group=group) for group, rows in _GROUPS.items() for row in rows
}
_BY_SPELLING = COMMANDS | {name.upper(): command for name, command in COMMANDS.items()}


def lookup(arguments: list[bytes]) -> Command:
    command = _BY_SPELLING.get(arguments[0]) or COMMANDS.get(arguments[0].lower())
    if command is None:
        raise _refusal(arguments)
    if len(arguments) != command.arity and not 0 < -command.arity <= len(arguments):
        raise arity_error(command.name)
    return command


def _refusal(arguments: list[bytes]) -> CommandError:
    name = arguments[0].lower()
    if name in REASONS:
        return CommandError(f"gdpruler does not support '{name.decode()}': {REASONS[name]}")
    shown = ""
    for argument in arguments[1:]:
        if len(shown) >= 128:
            break
        shown += f"'{quoted(argument, 128 - len(shown))}' "
    return CommandError(f"unknown command '{quoted(arguments[0])}', with args beginning with: {shown}")
