"""`consent import` and `consent export`: everyone's choices, as CSV or JSON Lines."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from rich.console import Console
from rich.progress import Progress

from gdpruler import limits
from gdpruler.cli.connection import ConnectionOptions, ask, with_connection_options
from gdpruler.cli.consent_rows import ConsentFile, FileChoice
from gdpruler.cli.consent_tables import HEADINGS, ConsentTable
from gdpruler.cli.output import (
    JsonOption,
    OutputOption,
    deliver_in_pieces,
    print_json,
    print_table,
    printable,
    require_writable,
    tell,
)
from gdpruler.client import Client
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.http.pages.spreadsheets import csv_text, in_columns, without_guard
from gdpruler.policy.spelling import canonical_id
from gdpruler.policy.typed_dates import DateHabits, zone_in
from gdpruler.text import counted, ids_in_file, readable_json

_COLUMNS = ("owner", "change", "purpose", "time", "reference", "expires", "pseudonym")
_OUTCOMES = {
    "entered": "entered",
    "unchanged": "already in the store",
    "outdated": "older than another choice",
    "erased": "grants of erased people",
}
_BATCH_ROWS = 2000
_MOST_SHOWN = 20

Remarks = list[tuple[int, str]]  # each with its line


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


class ConsentFormat(StrEnum):
    CSV = "csv"
    JSONL = "jsonl"


class _EncodedChoices(NamedTuple):
    """One request's choices, which are encoded once for both passes."""

    lines: list[int]
    rows_json: str


def _in_batches(choices: list[FileChoice]) -> list[_EncodedChoices]:
    batches = []
    for start in range(0, len(choices), _BATCH_ROWS):
        some = choices[start : start + _BATCH_ROWS]
        batches.append(_EncodedChoices([row.line for row in some], json.dumps([row[:-1] for row in some])))
    return batches


class _Pass:
    """Sends all choices to the store once, and adds up its replies."""

    def __init__(self, client: Client, step: str, title: str, batches: list[_EncodedChoices]) -> None:
        self.counts: Counter[str] = Counter(dict.fromkeys(_OUTCOMES, 0))
        self.faults: Remarks = []
        self.warnings: dict[str, int] = {}  # the first line of each
        console = Console(stderr=True)
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task(title, total=len(batches))
            for batch in batches:
                self._add(batch.lines, ask(client, "GDPR.CHOICES", step, batch.rows_json))
                bar.advance(task)
                if len(self.faults) >= _MOST_SHOWN:
                    break

    def _add(self, lines: list[int], reply: dict[str, Any]) -> None:
        self.counts.update(reply["counts"])
        self.faults += [(lines[number], message) for number, message in reply["faults"]]
        for number, message in reply["warnings"]:
            self.warnings.setdefault(message, lines[number])


def _note(text: str) -> None:
    tell("note", [text])


def _show(name: str, remarks: Remarks, kind: str = "") -> None:
    for line, message in sorted(set(remarks))[:_MOST_SHOWN]:
        typer.echo(printable(f"{kind}{name}: line {line}: {message}"), err=True)
    if len(remarks) >= _MOST_SHOWN:
        _note(f"only the first {_MOST_SHOWN} are shown")


def _stop_at_faults(name: str, faults: Remarks, outcome: str = "nothing was imported") -> None:
    if faults:
        _show(name, faults)
        raise CommandError(f"the file has faulty rows, so {outcome}")


def _columns(given: Sequence[str]) -> dict[str, str]:
    pairs = [each.partition("=") for each in given]
    if any(field not in HEADINGS or not heading for field, _, heading in pairs):
        raise CommandError(f"write --column FIELD=HEADING, where the field is one of {', '.join(HEADINGS)}")
    return {field: heading for field, _, heading in pairs}


def _habits(zone: str, dates: DateOrder | None) -> DateHabits:
    usual_zone = zone_in(zone)
    if usual_zone is None:
        raise CommandError("--zone takes a zone such as Europe/Berlin or +01:00")
    return DateHabits(usual_zone, dates.value if dates else None)


def _tell_columns(table: ConsentTable) -> None:
    for field, heading in table.used.items():
        if heading.strip().lower() != field:
            _note(f"the {field} is taken from '{heading}'")
    ignored = [f"'{heading}'" for heading in table.ignored if heading not in _COLUMNS]
    if ignored:
        _note(f"not read: {', '.join(ignored[:_MOST_SHOWN])}")


@with_connection_options
def import_choices(
    file: Annotated[
        typer.FileBinaryRead,
        typer.Argument(metavar="FILE", help="A CSV or JSON Lines file, or `-` for standard input."),
    ],
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Check every row and count what would change, but change nothing."),
    ] = False,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="FIELD=HEADING",
            help="Read a field from the column with this heading, as in `owner=Customer`. Repeatable.",
        ),
    ] = None,
    change: Annotated[
        str, typer.Option(metavar="CHANGE", help="The change for rows that have none, such as `withdraw`.")
    ] = "",
    purpose: Annotated[
        str, typer.Option(metavar="PURPOSES", help="The purposes for rows that have none.")
    ] = "",
    time: Annotated[str, typer.Option(metavar="TIME", help="The time for rows that have none.")] = "",
    reference: Annotated[
        str, typer.Option(metavar="TEXT", help="The reference for rows that have none.")
    ] = "",
    zone: Annotated[
        str,
        typer.Option(
            metavar="ZONE",
            help="The time zone of times that name none, such as `Europe/Berlin` or `+01:00`. Default: UTC.",
        ),
    ] = "",
    dates: Annotated[
        DateOrder | None,
        typer.Option(
            metavar="ORDER", help="How to read a date such as 01/02/2026: `day-first` or `month-first`."
        ),
    ] = None,
    as_json: JsonOption = False,
    *,
    connection: ConnectionOptions,
) -> None:
    """Import people's consent and opt-outs from a file.

    Each row is one choice, with the fields `owner`, `change`, `purpose`, `time` and optionally `reference`. A
    row never overrides a newer choice, so you can import a file again. If any row is faulty, nothing is
    imported and the exit status is 1.

    Examples:
        gdpruler consent import choices.csv --dry-run
        gdpruler consent import optouts.csv --change object --purpose marketing
    """
    content = file.read(limits.CHOICE_FILE_BYTES + 1)
    if len(content) > limits.CHOICE_FILE_BYTES:
        raise CommandError(f"a file has at most {limits.CHOICE_FILE_BYTES >> 20} MiB: split it")
    table = ConsentTable(content, _columns(columns or ()))
    given = {"change": change, "purpose": purpose, "time": time, "reference": reference}
    read = ConsentFile(table, {name: text for name, text in given.items() if text}, _habits(zone, dates))
    _tell_columns(table)
    _stop_at_faults(file.name, read.faults)
    batches = _in_batches(read.choices)
    with connection.connect() as client:
        done = _Pass(client, "PREVIEW" if dry_run else "CHECK", "Checking", batches)
        _stop_at_faults(file.name, done.faults)
        _show(file.name, [(line, message) for message, line in done.warnings.items()], "warning: ")
        if not dry_run:
            try:
                done = _Pass(client, "IMPORT", "Importing", batches)
            except (GdprulerError, KeyboardInterrupt):
                _note("only some rows may be imported. Run the same command again to finish")
                raise
            _stop_at_faults(file.name, done.faults, "only some were imported: the store changed meanwhile")
    counts = dict(done.counts) | {"superseded": read.superseded}
    if as_json:
        print_json({"dryRun": dry_run, "choices": sum(counts.values()), **counts})
        return
    labels = _OUTCOMES | {"superseded": "replaced by another row"}
    if dry_run:
        labels["entered"] = "would be entered"
    print_table((labels[outcome], f"{count:,}") for outcome, count in counts.items())


class _ExportedRows:
    """Fetches every page, and counts what a reader must be told of."""

    def __init__(self, client: Client, ids: list[bytes], *, is_csv: bool) -> None:
        self.row_count = 0
        self.unnamed = 0
        self.linked = 0
        self._client = client
        self._is_csv = is_csv
        self._given = self._by_pseudonym(ids)

    def _by_pseudonym(self, ids: list[bytes]) -> dict[str, str]:
        texts = [without_guard(each.decode()) for each in ids]
        spellings = list({*texts, *(canonical_id(text.encode()).decode() for text in texts)})
        given: dict[str, str] = {}
        for start in range(0, len(spellings), _BATCH_ROWS):
            some = spellings[start : start + _BATCH_ROWS]
            as_arguments = [os.fsdecode(text.encode()) for text in some]  # whatever the locale
            reply = ask(self._client, "GDPR.CHOICES", "PSEUDONYMS", *as_arguments)
            given.update(zip(reply["pseudonyms"], some, strict=True))
        return given

    def pages(self) -> Iterator[list[dict[str, Any]]]:
        cursor = 0
        while cursor is not None:
            page = ask(self._client, "GDPR.CHOICES", "EXPORT", str(cursor))
            yield [row for person in page["people"] for row in self._rows_of(person)]
            cursor = page["next"]

    def _rows_of(self, person: dict[str, Any]) -> list[dict[str, Any]]:
        owner = person["owner"] or self._given.get(person["idPseudonym"])
        if owner and not self._can_be_read_back(owner):
            owner = None
        needs_pseudonym = owner is None or person["isOtherSpelling"]
        pseudonym = f"#{person['pseudonym']}" if needs_pseudonym else None
        self.row_count += len(person["choices"])
        self.unnamed += len(person["choices"]) if owner is None else 0
        self.linked += person["hasAliases"]
        return [{"owner": owner, **choice, "pseudonym": pseudonym} for choice in person["choices"]]

    def _can_be_read_back(self, owner: str) -> bool:
        if self._is_csv:
            return owner.isprintable() and without_guard(owner.strip()) == owner
        return "\n" not in owner and "\r" not in owner


def _as_lines(pages: Iterator[list[dict[str, Any]]], *, is_csv: bool) -> Iterator[str]:
    """Yield the file's text, without its last line break."""
    separator = ""
    if is_csv:
        yield csv_text([_COLUMNS]).removesuffix("\n")
        separator = "\n"
    for rows in filter(None, pages):
        text = csv_text(in_columns(rows, _COLUMNS)) if is_csv else "\n".join(map(readable_json, rows))
        yield separator + text.removesuffix("\n")
        separator = "\n"


@with_connection_options
def export_choices(
    output: OutputOption = None,
    form: Annotated[
        ConsentFormat | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help="`csv`, or `jsonl` for JSON Lines. Default: what the output file's suffix says, or else "
            "`csv`.",
        ),
    ] = None,
    ids: Annotated[
        typer.FileBinaryRead | None,
        typer.Option(
            metavar="FILE",
            help="A text or CSV file of your users' ids. Without it, a person who has no data in the store "
            "may appear only as a pseudonym.",
        ),
    ] = None,
    *,
    connection: ConnectionOptions,
) -> None:
    """Export everyone's consent and opt-outs to a file.

    Each row is a choice that is in force, with its time and reference. `gdpruler consent import` reads the
    same format.

    Examples:
        gdpruler consent export -o choices.csv --ids customers.txt
    """
    is_csv = form == ConsentFormat.CSV if form else not _is_json(output)
    require_writable(output)
    with connection.connect() as client:
        rows = _ExportedRows(client, ids_in_file(ids.read()) if ids else [], is_csv=is_csv)
        pages = rows.pages()
        first = next(pages)  # a refusal comes before any output
        deliver_in_pieces(_as_lines(chain([first], pages), is_csv=is_csv), output)
    _note(f"exported {counted(rows.row_count, 'choice', group_digits=True)}")
    if rows.unnamed:
        typer.echo(
            f"warning: {rows.unnamed:,} of them lack the id, since the store has only a pseudonym for the "
            "person. No other system can use those rows: give a file of your ids with --ids to name them",
            err=True,
        )
    if rows.linked:
        _note(
            f"{counted(rows.linked, 'id')} with aliases: a refusal binds all of a person's ids, "
            "but has a row only under the one that made it"
        )


def _is_json(output: Path | None) -> bool:
    return output is not None and output.suffix.lower() in (".jsonl", ".ndjson", ".json")


def register(app: typer.Typer) -> None:
    app.command("consent import")(import_choices)
    app.command("consent export")(export_choices)
