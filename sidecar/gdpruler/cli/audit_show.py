"""`gdpruler audit show`: a live log's entries as a table, JSON Lines or CSV."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from gdpruler.cli.audit_follow import follow_log
from gdpruler.cli.connection import ConnectionOptions, ask, with_connection_options
from gdpruler.cli.output import SINCE, UNTIL, print_table, printable
from gdpruler.client import Client
from gdpruler.errors import CommandError
from gdpruler.http.pages.spreadsheets import LOG_COLUMNS, csv_text, in_columns

PAGE_ENTRIES = 5000
HEADER = ("TIME", "ENTITY", "OPERATION", "KEY", "OWNER", "PURPOSES", "OUTCOME", "DETAILS")
_FILTERS = "Choosing entries"
_FOLLOWING = "Following the log"

Page = list[dict[str, Any]]


class OutcomeFilter(StrEnum):
    ALLOWED = "allowed"
    DENIED = "denied"
    WOULD_DENY = "would-deny"


class Format(StrEnum):
    TABLE = "table"
    JSONL = "jsonl"
    CSV = "csv"


@with_connection_options
def show(
    key: Annotated[
        str | None,
        typer.Option(metavar="KEY", help="Show only entries about this key.", rich_help_panel=_FILTERS),
    ] = None,
    owner: Annotated[
        str | None,
        typer.Option(
            metavar="ID", help="Show only entries about this person's data.", rich_help_panel=_FILTERS
        ),
    ] = None,
    entity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Show only the requests that this entity made.", rich_help_panel=_FILTERS
        ),
    ] = None,
    operation: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES", help="Show only these operations, such as `get,erase`.", rich_help_panel=_FILTERS
        ),
    ] = None,
    purpose_is: Annotated[
        str | None,
        typer.Option(
            metavar="PURPOSE", help="Show only requests that declared this purpose.", rich_help_panel=_FILTERS
        ),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="Show only requests with this reference, such as a ticket's number.",
            rich_help_panel=_FILTERS,
        ),
    ] = None,
    outcome: Annotated[
        OutcomeFilter | None,
        typer.Option(
            metavar="OUTCOME",
            help="Show only requests that were `allowed`, `denied` or `would-deny`. The last are those "
            "that passed only because of Audit mode.",
            rich_help_panel=_FILTERS,
        ),
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help=SINCE, rich_help_panel=_FILTERS)] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help=UNTIL, rich_help_panel=_FILTERS)] = None,
    last: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="COUNT",
            help="Show only so many of the newest entries that match.",
            rich_help_panel=_FILTERS,
        ),
    ] = None,
    skip_damaged: Annotated[
        bool,
        typer.Option(
            "--skip-damaged",
            help="Go on past damaged parts of the log. The command names the damage, and exits with status "
            "1 unless it has --follow.",
        ),
    ] = False,
    form: Annotated[
        Format | None,
        typer.Option(
            "--format", metavar="FORMAT", help="`table`, `jsonl` for JSON Lines, or `csv`. Default: `table`."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="The same as `--format jsonl`.")] = False,
    follow: Annotated[
        bool,
        typer.Option(
            "--follow",
            "-f",
            help="Keep printing new entries until the command is stopped.",
            rich_help_panel=_FOLLOWING,
        ),
    ] = False,
    cursor: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Remember in this file how far the log was read, and go on from there in the next run.",
            rich_help_panel=_FOLLOWING,
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="With --cursor: append the entries to this file, each of them once.",
            rich_help_panel=_FOLLOWING,
        ),
    ] = None,
    *,
    connection: ConnectionOptions,
) -> None:
    """Show the entries of a running store's audit log, oldest first.

    With --follow or --cursor, the command prints JSON Lines for another system to take in. It then takes
    neither --until nor --last. With --cursor but no --follow, the exit status is 1 if the log has a gap, or
    if a part of it cannot be read just now.

    Examples:
        gdpruler audit show --owner alice --since 72h
        gdpruler audit show --outcome denied --format csv
        gdpruler audit show --follow --cursor audit.cursor -o audit.jsonl
    """
    if as_json and form not in (None, Format.JSONL):
        raise CommandError("give either --json or --format")
    if as_json:
        form = Format.JSONL
    asked = {"key": key, "owner": owner, "entity": entity, "outcome": outcome, "since": since, "until": until}
    asked |= {"operation": operation, "purpose": purpose_is, "reference": reference}
    options = {name: value for name, value in asked.items() if value is not None}
    if skip_damaged:
        options["damage"] = "skip"
    if output and not cursor:
        raise CommandError("--output needs --cursor, or a restart would write every entry again")
    if follow or cursor:
        if until or last or form not in (None, Format.JSONL):
            raise CommandError("--follow and --cursor give JSON Lines, and take neither --until nor --last")
        follow_log(connection, options, cursor, output, keeps_going=follow)
        return
    with connection.connect() as client:
        pager = _AuditPager(client, options)
        pages = [pager.newest(last)] if last else pager.oldest_first()
        _print(pages, form or Format.TABLE)
    for note in pager.notes:
        typer.echo(f"note: {printable(note)}", err=True)
    for fault in pager.faults:
        typer.echo(f"gdpruler: INTEGRITY {printable(fault)}", err=True)
    if pager.faults:
        raise typer.Exit(1)


class _AuditPager:
    """Fetches entries with GDPR.AUDIT, and collects the faults that its replies name, each once."""

    def __init__(self, client: Client, options: dict[str, str]) -> None:
        self.faults: list[str] = []
        self.notes: list[str] = []
        self._client = client
        self._options = options

    def oldest_first(self) -> Iterator[Page]:
        return self._pages("oldest", sys.maxsize)

    def newest(self, count: int) -> Page:
        """Return so many newest entries, the oldest of them first."""
        entries = list(chain.from_iterable(self._pages("newest", count)))
        entries.reverse()
        return entries

    def _pages(self, order: str, remaining: int) -> Iterator[Page]:
        options = self._options | {"order": order}
        while remaining:
            options["count"] = str(min(remaining, PAGE_ENTRIES))
            reply = ask(self._client, "GDPR.AUDIT", *chain.from_iterable(options.items()))
            for fault in reply["faults"]:
                if fault not in self.faults:
                    self.faults.append(fault)
            if "after" not in options:
                self.notes = _notes_in(reply)
            yield reply["entries"]
            if reply["next"] is None:
                return
            options["after"] = str(reply["next"])
            remaining -= len(reply["entries"])


def _notes_in(reply: dict[str, Any]) -> list[str]:
    """Return the window, if there is one, and the caveats. An earlier release gives neither."""
    notes = list(reply.get("caveats", ()))
    if reply.get("since") or reply.get("until"):
        start = reply["since"] or "the start of the log"
        notes.insert(0, f"these are the entries from {start} up to and including {reply['until'] or 'now'}")
    return notes


def _print(pages: Iterable[Page], form: Format) -> None:
    print_pages = PRINTERS[form]
    try:
        print_pages(pages)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as under `| head`. Without this, the flush at exit would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _print_table(pages: Iterable[Page]) -> None:
    for number, page in enumerate(pages):
        print_table(map(_row, page), HEADER if number == 0 else ())


def _row(entry: dict[str, Any]) -> list[object]:
    return [
        entry["time"],
        _who(entry),
        entry["operation"],
        entry["key"],
        entry["owner"],
        entry["purposes"],
        _outcome(entry),
        entry["details"],
    ]


def _who(entry: dict[str, Any]) -> str:
    who: str = entry["entity"] or f"({entry['role']})"
    if entry.get("person"):
        who += f" ({entry['person']})"
    if entry["actingFor"]:
        who += f" for {entry['actingFor']}"
    return who


def _outcome(entry: dict[str, Any]) -> str:
    if entry["wouldDeny"]:
        outcome = "would deny"
    elif entry["allowed"]:
        outcome = "allowed"
    else:
        outcome = "denied"
    return f"{outcome}: {entry['reason']}" if entry["reason"] else outcome


def _print_lines(pages: Iterable[Page]) -> None:
    for page in pages:
        sys.stdout.writelines(f"{json.dumps(entry)}\n" for entry in page)


def _print_csv(pages: Iterable[Page]) -> None:
    for number, page in enumerate(pages):
        rows = in_columns(page, LOG_COLUMNS)
        if number == 0:
            rows.insert(0, LOG_COLUMNS)
        sys.stdout.write(csv_text(rows))


PRINTERS = {Format.TABLE: _print_table, Format.JSONL: _print_lines, Format.CSV: _print_csv}
