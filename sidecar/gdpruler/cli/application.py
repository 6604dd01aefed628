"""A Typer application whose commands print their help through `cli.help`.

That module is imported late, since most runs show no help.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import typer
from typer.core import TyperCommand, TyperGroup


class _WithOwnHelp:
    """Replaces Typer's help and usage line, which show Python's types where a value belongs."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        from gdpruler.cli.help import usage_words

        return usage_words(self)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        from gdpruler.cli.help import as_text, help_of

        # For a group that was given no command, Typer would drop what is written to the formatter.
        typer.echo(as_text(help_of(self, ctx.command_path)))


class _LeafCommand(_WithOwnHelp, TyperCommand):
    pass


class CommandGroup(_WithOwnHelp, TyperGroup):
    # The names of the commands under each heading of the help. Without it, they stand in one list.
    JOBS: ClassVar[Mapping[str, Sequence[str]]] = {}


class Application(typer.Typer):
    """A program, or a command that has subcommands."""

    def __init__(self, **settings: Any) -> None:
        settings.setdefault("cls", CommandGroup)
        settings.setdefault("no_args_is_help", True)
        super().__init__(add_completion=False, pretty_exceptions_enable=False, **settings)

    def command(self, *arguments: Any, **settings: Any) -> Any:
        return super().command(*arguments, cls=_LeafCommand, **settings)
