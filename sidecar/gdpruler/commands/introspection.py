"""COMMAND, from which cluster clients learn where the keys are."""

from __future__ import annotations

from collections.abc import Mapping

from gdpruler.commands.arguments import syntax_error
from gdpruler.commands.spec import Command
from gdpruler.commands.subcommands import Subcommands
from gdpruler.datatypes.replies import Members, Reply, Status
from gdpruler.errors import CommandError

Table = Mapping[bytes, Command]
_COMMAND = Subcommands(
    "getkeysandflags",
    count=(0, 0, ""),
    docs=(0, None, "[<name> ...]"),
    getkeys=(1, None, "<command> [<argument> ...]"),
    info=(0, None, "[<name> ...]"),
    list=(0, None, ""),
)


def describe(table: Table, arguments: list[bytes]) -> Reply:
    if len(arguments) == 1:
        return [_info(command) for command in table.values()]
    subcommand, rest = _COMMAND.parse(arguments)
    names = [name.lower() for name in rest] or list(table)
    if subcommand == "count":
        return len(table)
    if subcommand == "list":
        if rest:
            raise syntax_error()
        return names
    if subcommand == "info":
        return [_info(table[name]) if name in table else None for name in names]
    if subcommand == "docs":
        return {name: _docs(table[name]) for name in names if name in table}
    return _keys(table, rest) if subcommand == "getkeys" else _COMMAND.help(arguments)


def _info(command: Command) -> Reply:
    reads_keys = command.handler is not None and (command.has_keys or command.lists_keys)
    flags = {
        "write": command.writes,
        "readonly": not command.writes and reads_keys,
        "noscript": not command.scriptable,
        "blocking": command.blocks,
        "movablekeys": command.rule.movable,
    }
    return [
        command.name,
        command.arity,
        Members([Status(flag) for flag, applies in flags.items() if applies]),
        *command.rule.positions,
        Members([Status("@" + command.group.replace("-", ""))]),
        Members(),  # tips
        Members(),  # key specifications: clients fall back on the positions and on GETKEYS
        Members(),  # subcommands
    ]


def _docs(command: Command) -> Reply:
    needs = command.rule.needs or "no right to a record"
    return {"summary": f"Needs {needs}", "since": "7.0.0", "group": command.group}


def _keys(table: Table, request: list[bytes]) -> Reply:
    command = table.get(request[0].lower())
    if command is None:
        raise CommandError("Invalid command specified")
    if not command.has_keys:
        raise CommandError("The command has no key arguments")
    if not command.takes(len(request)):
        raise CommandError("Invalid number of arguments specified for command")
    keys = command.keys(request)
    if not keys and command.rule.declared is None:
        raise CommandError("Invalid arguments specified for command")
    return keys
