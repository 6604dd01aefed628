"""`gdpruler keys`: rotate and retire the key generations that records are sealed under."""

import time
from typing import Annotated, Any

import typer

from gdpruler.cli.application import Application
from gdpruler.cli.connection import ConnectionOptions, ask, with_connection_options
from gdpruler.cli.output import JsonOption, print_json, print_table
from gdpruler.client import Client
from gdpruler.errors import CommandError, Unavailable
from gdpruler.polling import Deadline
from gdpruler.text import counted

POLL_SECONDS = 0.2
# Damaged records cannot be sealed anew, so the wait may never end by itself.
STALL_SECONDS = 60

Wait = Annotated[
    bool,
    typer.Option(
        "--wait",
        help="Wait until every record is encrypted with the current generation. The exit status is 1 "
        f"if there is no progress for {STALL_SECONDS} seconds.",
    ),
]


def register(app: typer.Typer) -> None:
    keys = Application(help="Rotate and retire the keys that encrypt records.\n\nSign in as a controller.")
    for command in (status, rotate, retire):
        keys.command()(command)
    app.add_typer(keys, name="keys")


@with_connection_options
def status(
    wait: Wait = False,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Show how many records each key generation encrypts.

    Examples:
        gdpruler keys status
    """
    with connection.connect() as client:
        state = ask(client, "GDPR.KEYS", "STATUS")
        _show(_resealed(client, state) if wait else state, as_json)


@with_connection_options
def rotate(
    wait: Wait = False,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Add a key generation, and encrypt all records with it.

    The enforcer encrypts the records again in the background, and goes on serving. Back up the keyring
    afterwards, since it has a new key.

    Examples:
        gdpruler keys rotate --wait
    """
    with connection.connect() as client:
        state = ask(client, "GDPR.KEYS", "ROTATE")
        typer.echo(f"generation {state['current']} is the current one: back up the keyring now", err=True)
        _show(_resealed(client, state) if wait else state, as_json)


@with_connection_options
def retire(
    generation: Annotated[
        int,
        typer.Argument(
            metavar="GENERATION",
            help="The number of a generation that no record uses any more. `gdpruler keys status` lists "
            "them.",
        ),
    ],
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Destroy the key of an old generation.

    The store can then no longer read the records that this generation encrypts in backups. Older copies of
    the keyring still have the key, so replace them.

    Examples:
        gdpruler keys retire 1
    """
    with connection.connect() as client:
        state = ask(client, "GDPR.KEYS", "RETIRE", str(generation))
    typer.echo(f"generation {generation} is destroyed: replace your copies of the keyring", err=True)
    _show(state, as_json)


def _outdated(state: dict[str, Any]) -> int:
    return sum(count for number, count in state["generations"].items() if int(number) != state["current"])


def _resealed(client: Client, state: dict[str, Any]) -> dict[str, Any]:
    """Wait until the current generation seals every record, and return the state then."""
    stall = Deadline(STALL_SECONDS)
    while left := _outdated(state):
        if stall.has_passed:
            raise CommandError(
                f"older generations still seal {counted(left, 'record')}, and that has stopped falling. "
                "`gdpruler audit show --outcome denied` lists damaged records: overwrite or delete them"
            )
        time.sleep(POLL_SECONDS)
        try:
            state = ask(client, "GDPR.KEYS", "STATUS")
        except Unavailable:  # a restart does not end the rotation
            continue
        if _outdated(state) != left:
            stall = Deadline(STALL_SECONDS)
    return state


def _show(state: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(state)
        return
    rows = []
    for number, count in state["generations"].items():
        if int(number) == state["current"]:
            rows.append((number, count, "current"))
        else:
            rows.append((number, count, "in use" if count else "can be retired"))
    print_table(rows, ("GENERATION", "RECORDS", "STATE"))
