"""Saves one person's export, which may be far larger than memory."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import typer

from gdpruler.cli.output import deliver_in_pieces
from gdpruler.export_parts import MORE, ExportJson, Part, fields_of
from gdpruler.http.pages import ExportHtml, words
from gdpruler.text import readable_json


def save_export(parts: Iterable[Part], output: Path | None, *, is_page: bool) -> list[tuple[str, str]]:
    """Write the export, and return what its reader should be told, each with its kind."""
    fields: Part = {}
    tally = words.ExportTally()
    writer = ExportHtml() if is_page else ExportJson()

    def pieces() -> Iterator[str]:
        for part in parts:
            is_whole = not fields and not part.get(MORE)
            fields.update(fields_of(part))
            tally.add(part)
            yield from [readable_json(part, indent=2)] if is_whole and not is_page else writer.add(part)

    deliver_in_pieces(pieces(), output)
    if output:
        typer.echo(f"wrote {words.amount(tally.records, tally.items)} to {output}", err=True)
    notes = [
        *tally.notes(fields),
        *(f"reads may be missing {words.unlogged(each)}" for each in fields["loggingOff"]),
    ]
    warnings = [f"the log is damaged, so reads may be missing: {fault}" for fault in fields["logFaults"]]
    return [*(("note", note) for note in notes), *(("warning", warning) for warning in warnings)]
