"""The page of the command line, from the help of the three programs."""

import argparse
import re
from collections.abc import Iterator
from typing import Any

import typer

from gdpruler.cli import main
from gdpruler.cli.connection import PANEL
from gdpruler.cli.help import CommandHelp, HelpRow, help_of, split_description
from gdpruler_operator import kubectl
from gdpruler_operator.main import argument_parser
from tools.reference.markdown import page, table

INTRODUCTION = """\
The package installs three programs. This page has the same text as their `--help`.

- [`gdpruler`](#gdpruler) checks manifests, runs a store on one machine, and sends requests to any store.
- [`kubectl gdpruler`](#kubectl-gdpruler) is a plugin for kubectl, which checks the stores on a cluster.
- [`gdpruler-operator`](#gdpruler-operator) is the operator, which the chart runs for you.

The [glossary](glossary.md) explains the terms. Other pages list the [environment variables](environment.md),
and the ways to write [times and durations](times.md)."""

EXIT_STATUS = """\
## Exit status

| Status | Meaning |
|---|---|
| 0 | The command succeeded. |
| 1 | The command failed or was not confirmed, the store denied the request, or a check found a fault. |
| 2 | The command line could not be parsed, for example because of an unknown or a missing option. |
| 130 | Ctrl-C interrupted the command. One that runs until it is stopped, such as `up`, exits 0 instead. |

A value or a combination of options that a command refuses can give either 1 or 2. Where the status tells you
more, the command's section says so."""

CONNECTION = """\
## Connection options

A command that talks to a running store takes these options. The URL names the entity that signs in, and has
its token. The examples on this page assume that the URL is in a variable. For the example shop that
`make run` starts, set it like this:

```sh
export GDPRULER_URL=redis://shop-api:$(cat .data/keys/tokens/shop-api)@127.0.0.1:6380
```"""

SEVERAL_STORES = """\
Only `export`, `search`, `erase` and `consent` take `--stores`, `--timeout` and more than one `--url`. With
[several stores](../how-to/several-stores.md), the exit status is 1 unless the request succeeded in each."""

# Text that is marked as code already, or else an option, a URL or a variable.
_CODE = re.compile(
    r"`[^`]+`|(?<![\w-])--?[a-z][a-z-]*|[a-z0-9+]+://(?:\.\.\.|[\w:@/]*)|\b[A-Z]+_[A-Z_*]+|\bKUBECONFIG\b"
)


def walk(command: Any, path: str) -> Iterator[tuple[str, CommandHelp]]:
    """Yield the path and the help of a command and of all below it, in the order in which help lists them."""
    described = help_of(command, path)
    yield path, described
    for rows in described.commands.values():
        for name, _ in rows:
            yield from walk(command.commands[name], f"{path} {name}")


def operator_help() -> CommandHelp:
    parser = argument_parser()
    paragraphs, examples = split_description(parser.description or "")
    parameters = {}
    # argparse has no public way to list a parser's options.
    for group in parser._action_groups:
        rows = [_operator_row(action) for action in group._group_actions if action.dest != "help"]
        if rows:
            parameters[(group.title or "").capitalize()] = rows
    return CommandHelp(f"{parser.prog} [OPTIONS]", paragraphs, parameters, {}, examples)


def _operator_row(action: argparse.Action) -> HelpRow:
    name = f"{action.option_strings[0]} {action.metavar or ''}".rstrip()
    return HelpRow(name, (action.help or "") % vars(action))


def all_commands() -> dict[str, CommandHelp]:
    """Return the help of every command of the three programs, by the words that call it."""
    return {
        **dict(walk(typer.main.get_command(main.build()), "gdpruler")),
        **dict(walk(typer.main.get_command(kubectl.build()), "kubectl gdpruler")),
        "gdpruler-operator": operator_help(),
    }


def _with_code(text: str) -> str:
    return _CODE.sub(lambda found: f"`{found[0].strip('`')}`", text)


def _parameter_table(heading: str, rows: list[HelpRow]) -> str:
    return table((heading, "Meaning"), ((f"`{name}`", _with_code(meaning)) for name, meaning in rows))


def _command_table(heading: str, rows: list[HelpRow], path: str) -> str:
    def link(name: str) -> str:
        return f"[`{name}`](#{f'{path} {name}'.replace(' ', '-')})"

    return table((heading, "What it does"), ((link(name), _with_code(meaning)) for name, meaning in rows))


def _section(path: str, described: CommandHelp, level: int) -> Iterator[str]:
    yield f"{'#' * level} {path}"
    yield f"```\n{described.usage}\n```"
    yield from map(_with_code, described.paragraphs)
    for heading, rows in described.commands.items():
        yield _command_table(heading, rows, path)
    for heading, rows in described.parameters.items():
        if heading != PANEL:
            yield _parameter_table(heading, rows)
    if PANEL in described.parameters:
        names = ", ".join(f"`{re.split('[ ,]', row.name)[0]}`" for row in described.parameters[PANEL])
        yield f"The command takes these [connection options](#connection-options): {names}."
    if described.examples:
        yield f"```sh\n{described.examples}\n```"


def render() -> str:
    commands = all_commands()
    # `erase` has every connection option.
    connection_table = _parameter_table("Options", commands["gdpruler erase"].parameters[PANEL])
    parts = [INTRODUCTION, EXIT_STATUS, CONNECTION, connection_table, SEVERAL_STORES]
    for path, described in commands.items():
        is_program = path.rpartition(" ")[0] not in commands
        parts += _section(path, described, 2 if is_program else 3)
    return page("The command line", *parts)
