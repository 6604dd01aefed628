"""The page of the command line, from its commands."""

from collections.abc import Iterator
from typing import Any

import typer

from gdpruler.cli.main import build
from tools.reference.markdown import page, table

CONNECTION = ("url", "ca_file", "cert_file", "key_file", "as_json")


def _commands(command: Any, path: str) -> Iterator[tuple[str, Any]]:
    if (path.count(" ") and any(each.name != "help" for each in command.params)) or not hasattr(
        command, "commands"
    ):
        yield path, command
    for name, subcommand in sorted(getattr(command, "commands", {}).items()):
        if not subcommand.hidden:
            yield from _commands(subcommand, f"{path} {name}")


def render() -> str:
    """An option is explained where it first occurs."""
    sections = []
    explained = set[tuple[str, str]]()
    for path, command in _commands(typer.main.get_command(build()), "gdpruler"):
        rows = []
        again = []
        for option in (each for each in command.params if each.name not in CONNECTION):
            row = (
                f"`{option.opts[0] if option.opts[0][0] == '-' else option.name.upper()}`",
                option.help or "",
            )
            if row in explained:
                again.append(row[0])
            else:
                rows.append(row)
            explained.add(row)
        fields = table(("Argument", "Meaning"), rows) if rows else ""
        also = f"As above: {', '.join(again)}." if again else ""
        sections.append(
            "\n\n".join(filter(None, (f"## {path.partition(' ')[2]}", command.help, fields, also)))
        )
    introduction = (
        "A command exits 0 on success, 1 on a fault or a denial, and 2 on wrong usage. Most take `--json`. "
        "Those that talk to an enforcer take `--url`, `--ca-file`, `--cert-file` and `--key-file`, also as "
        "variables such as `GDPRULER_URL`. Prefer the variable: other users can see a command's arguments."
    )
    return page("The command line", introduction, *sections)
