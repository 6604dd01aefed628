"""Commands such as CLIENT and XINFO, whose second word says what to do."""

from __future__ import annotations

from gdpruler.commands.arguments import arity_error, name_of, quoted, unknown_subcommand
from gdpruler.datatypes.replies import Reply, Status
from gdpruler.errors import CommandError

# The least and the most further arguments, and how HELP shows them.
Usage = tuple[int, int | None, str]


class Subcommands:
    def __init__(self, unsupported: str = "", **usages: Usage) -> None:
        """`unsupported` names those that only Redis has. An underscore in a name stands for a hyphen."""
        self._unsupported = unsupported.split()
        self._usages = {name.replace("_", "-"): usage for name, usage in usages.items()}
        self._usages["help"] = (0, 0, "")

    def parse(self, arguments: list[bytes]) -> tuple[str, list[bytes]]:
        """Return the subcommand's name and its arguments, or raise the error that Redis gives."""
        name = arguments[1].lower().decode(errors="replace")
        rest = arguments[2:]
        if name in self._unsupported:
            raise CommandError(f"gdpruler does not support '{name_of(arguments)} {name}'")
        if name not in self._usages:
            raise unknown_subcommand(arguments)
        least, most, _ = self._usages[name]
        if len(rest) < least or (least == most and len(rest) > least):
            raise arity_error(f"{name_of(arguments)}|{name}")
        if most is not None and len(rest) > most:
            raise misuse(arguments)
        return name, rest

    def help(self, arguments: list[bytes]) -> Reply:
        head = f"{name_of(arguments).upper()} <subcommand> [<arg> ...]. Subcommands are:"
        lines = [f"{name.upper()} {shown}".strip() for name, (_, _, shown) in self._usages.items()]
        return [Status(line) for line in [head, *lines]]


def misuse(arguments: list[bytes]) -> CommandError:
    return CommandError(
        f"unknown subcommand or wrong number of arguments for '{quoted(arguments[1])}'. "
        f"Try {name_of(arguments).upper()} HELP."
    )
