"""Printing results. Stored text never reaches a terminal as control codes."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from gdpruler.errors import CommandError
from gdpruler.files import replacing
from gdpruler.text import escape_unprintable, readable_json

SINCE = (
    "The start of the period: a date, a time such as `2026-12-22 14:30`, or an age such as `72h`. "
    "A time is in UTC unless it names a zone."
)
UNTIL = "The end of the period, written as for --since. The whole day, minute or second is included."
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
OutputOption = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write to this file instead of standard output. Only you can read the file.",
    ),
]


def chosen_format(form: str | None, as_json: bool, output: Path | None, *further: str) -> str | None:
    """Return the format that the options or the file's suffix ask for, or None if they ask for none."""
    known = ("json", "html", *further)
    if form not in (None, *known) or (as_json and form not in (None, "json")):
        raise CommandError(f"the format is either {' or '.join(known)}")
    if as_json:
        return "json"
    if form:
        return form
    suffix = output.suffix.lower()[1:] if output else ""
    if suffix == "htm":
        return "html"
    return suffix if suffix in known else None


def printable(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(printable, value)) or "-"
    if isinstance(value, dict):
        return ", ".join(f"{printable(name)}={printable(item)}" for name, item in value.items()) or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value == "":
        return "-"
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    return escape_unprintable(text)


def tell(kind: str, sentences: Iterable[str]) -> None:
    """Print remarks on standard error, each after its kind, such as `note`."""
    for sentence in sentences:
        typer.echo(f"{printable(kind)}: {printable(sentence)}", err=True)


def print_json(document: object) -> None:
    typer.echo(readable_json(document, indent=2))


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> Iterator[str]:
    lines = [[printable(cell) for cell in row] for row in ([header, *rows] if header else rows)]
    widths = [min(60, max(map(len, column))) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    for line in table(rows, header):
        typer.echo(line)


def require_writable(output: Path | None) -> None:
    """Fail if the file cannot be written. Call it before a request that is logged, or cannot be undone."""
    if output and (output.is_dir() or not os.access(output if output.exists() else output.parent, os.W_OK)):
        raise CommandError(f"cannot write {output}: {_why_unwritable(output)}")


def _why_unwritable(output: Path) -> str:
    if not output.parent.is_dir():
        return "no such folder"
    return "it is a folder" if output.is_dir() else "permission denied"


def deliver(text: str, output: Path | None) -> None:
    deliver_in_pieces([text], output)


def deliver_in_pieces(pieces: Iterable[str], output: Path | None) -> None:
    """Print or save a text. A file appears only once it is whole."""
    pieces = chain(pieces, ["\n"])
    if output is None:
        for piece in pieces:
            typer.echo(piece, nl=False)
        return
    try:
        if output.exists() and not output.is_file():
            with output.open("w", encoding="utf-8") as file:
                file.writelines(pieces)
        else:
            with replacing(output) as draft:
                draft.writelines(piece.encode() for piece in pieces)
    except OSError as error:
        raise CommandError(f"cannot write {output}: {error.strerror}") from None
