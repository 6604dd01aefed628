"""The work behind `export --to`, and behind an `import` whose source is a store."""

import typer

from gdpruler.cli.connection import ConnectionOptions
from gdpruler.cli.copying import enforcer_of, progress_bar
from gdpruler.cli.output import print_json, printable
from gdpruler.policy.rules import REASONS
from gdpruler.text import counted
from gdpruler.transfer.departure import Departure, export_all
from gdpruler.transfer.endpoints import Endpoint, redis_at

_DAMAGED = "damaged"
_CAUSES = REASONS | {_DAMAGED: "the stored bytes fail their integrity check"}


def export_to(connection: ConnectionOptions, target_url: str, *, everything: bool, as_json: bool) -> None:
    store = enforcer_of(connection)
    copy_store(store, redis_at(target_url), "exported", everything=everything, as_json=as_json)


def copy_store(source: Endpoint, target: Endpoint, verb: str, *, everything: bool, as_json: bool) -> None:
    """Copy a store and report on it. The exit status is 1 if anything has stayed behind."""
    with progress_bar("Copying") as observe:
        departure = export_all(source, target, everything=everything, observe=observe)
    if as_json:
        print_json(_as_document(departure))
    else:
        _print(departure, verb)
    if not departure.is_complete:
        raise typer.Exit(1)


def _left_behind(departure: Departure) -> list[tuple[str, str, int, int]]:
    """Return each reason and DataPolicy for which the store kept data back, with the records and items."""
    causes = sorted({*departure.left_records, *departure.left_items})
    return [(*cause, departure.left_records[cause], departure.left_items[cause]) for cause in causes]


def _as_document(departure: Departure) -> dict[str, object]:
    refused: dict[str, int] = {}
    left = [
        {"reason": reason, "policy": policy or None, "records": records, "items": items}
        for reason, policy, records, items in _left_behind(departure)
    ]
    for (message, policy), count in sorted(departure.refused.items()):
        refused[message] = refused.get(message, 0) + count
        left.append(
            {"reason": message.partition(":")[0], "policy": policy or None, "records": count, "items": 0}
        )
    return {
        "complete": departure.is_complete,
        "copied": departure.copied,
        "people": departure.people,
        "leftBehind": left,
        "faults": departure.faults,
        "warnings": departure.warnings,
        "refused": refused,
        "withheld": departure.left_records.total(),
        # Only an import from a plain Redis has these, but programs may expect them of every transfer.
        **dict.fromkeys(("resumed", "skipped", "skippedItems"), 0),
    }


def _print(departure: Departure, verb: str) -> None:
    choices = f", and the choices of {counted(departure.people, 'id')}" if departure.people else ""
    typer.echo(f"{verb} {counted(departure.copied, 'key')}{choices}")
    left = _left_behind(departure)
    for reason, policy, records, items in left:
        counts = [counted(count, noun) for count, noun in ((records, "record"), (items, "item")) if count]
        cause = f"{reason}: {_CAUSES[reason]}" if reason in _CAUSES else reason
        typer.echo(f"left behind: {' and '.join(counts)}{_under(policy)}: {cause}", err=True)
    for (message, policy), count in sorted(departure.refused.items()):
        typer.echo(f"not copied: {counted(count, 'key')}{_under(policy)}: {printable(message)}", err=True)
    for fault in departure.faults:
        typer.echo(f"gdpruler: {fault}", err=True)
    for warning in departure.warnings:
        typer.echo(f"warning: {warning}", err=True)
    if any(reason != _DAMAGED for reason, *_ in left):
        typer.echo(
            "`gdpruler export --to URL --everything` also copies what this controller may not read, "
            "if the store sets allowFullExport",
            err=True,
        )


def _under(policy: str) -> str:
    return f" under the DataPolicy {policy}" if policy else ""
