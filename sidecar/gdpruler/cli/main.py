"""Finds the subcommand, and loads only its module."""

import gc
import importlib
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import ClassVar

import typer

from gdpruler import __version__
from gdpruler.build import FORM
from gdpruler.cli.application import Application, CommandGroup
from gdpruler.cli.consent_words import with_command_joined
from gdpruler.errors import GdprulerError

# Each module has a `register(app)` that adds these commands.
MODULES = {
    "up": ("up",),
    "reshard": ("reshard",),
    "bench": ("bench",),
    "transfer": ("import",),
    "scan": ("scan",),
    "pod": ("pod",),
    "manifests": ("check", "convert", "token"),
    "cases": ("test",),
    "query": ("query", "explain"),
    "notices": ("notices",),
    "rights": ("export", "erase", "search", "consent", "alias", "unalias"),
    "consent_files": ("consent import", "consent export"),
    "audit": ("audit",),
    "keys": ("keys",),
    "backup": ("backup", "restore"),
    "reports": ("report",),
    "attest": ("attest",),
    "doctor": ("doctor",),
    "custody": ("keygen", "sign", "unseal"),
}

_HELP = """GDPR enforcement in front of unmodified Redis and RocksDB.

Run `gdpruler COMMAND --help` for a command's options and examples. A command that talks to a running store
takes the store's URL from --url, or from the variable GDPRULER_URL.

The exit status is 0 on success, 1 after a failure or a denial, and 2 if the command line cannot be parsed.
"""


class _Commands(CommandGroup):
    JOBS: ClassVar[Mapping[str, Sequence[str]]] = {
        "Write and test manifests": ("check", "test", "explain", "token", "convert"),
        "Run a store": ("up", "query", "backup", "restore", "keys", "reshard", "bench"),
        "Move in from Redis": ("scan", "import"),
        "Answer a person's request": ("export", "search", "erase", "consent", "alias", "unalias"),
        "Exchange choices with other systems": ("consent import", "consent export", "notices"),
        "Show what happened": ("audit", "report"),
        "Use confidential hardware": ("doctor", "attest", "keygen", "sign", "unseal"),
    }


def _modules_for(first_word: str | None) -> Iterable[str]:
    if first_word == "--version":
        return ()
    # Help, and the error for an unknown command, list every command.
    return [module for module, names in MODULES.items() if first_word in names] or MODULES


def build(wanted: str | None = None) -> typer.Typer:
    """Return the application, with only the module that a command line starting with `wanted` needs."""
    app = Application(help=_HELP, cls=_Commands)

    @app.callback(invoke_without_command=True)
    def root(
        version: bool = typer.Option(
            False, "--version", help="Print the version, and whether this build is compiled."
        ),
    ) -> None:
        if version:
            typer.echo(f"gdpruler {__version__} ({FORM})")
            raise typer.Exit

    for module in _modules_for(wanted):
        importlib.import_module(f"gdpruler.cli.{module}").register(app)
    return app


def error_line(error: GdprulerError) -> str:
    prefix = "" if error.code == "ERR" else f"{error.code} "
    return f"gdpruler: {prefix}{error}"


def main() -> None:
    words = with_command_joined(sys.argv[1:])
    try:
        with _without_collecting():
            app = build(words[0] if words else None)
        app(words, prog_name="gdpruler")
    except GdprulerError as error:
        typer.echo(error_line(error), err=True)
        sys.exit(1)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Keep the cycle collector away from what the block makes, now and later.

    Imports make many objects that live as long as the process. Searching them for garbage, while they are
    made and again at the exit, would take a large part of a short command's time.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
