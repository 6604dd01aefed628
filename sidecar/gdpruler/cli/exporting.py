"""Saves one person's export, which may be far larger than memory."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from gdpruler.cli.output import deliver_in_pieces
from gdpruler.export_parts import MORE, ExportJson, Part, fields_of
from gdpruler.http.pages import ExportHtml, words
from gdpruler.text import readable_json

NOTHING_FOUND = "nothing_found"


class ExportSummary:
    """Collects what an export's reader should be told, while its parts pass by."""

    def __init__(self) -> None:
        self._fields: Part = {}
        self._tally = words.ExportTally()

    def add(self, part: Part) -> None:
        self._fields.update(fields_of(part))
        self._tally.add(part)

    @property
    def amount(self) -> str:
        return words.amount(self._tally.records, self._tally.items)

    @property
    def found_nothing(self) -> bool:
        return NOTHING_FOUND in self._fields.get("caveats", ())

    def remarks(self, leaving_out: str | None = None) -> list[tuple[str, str]]:
        """Return each remark with its kind, but none for the caveat `leaving_out`."""
        caveats = [caveat for caveat in self._fields.get("caveats", ()) if caveat != leaving_out]
        fields = self._fields | {"caveats": caveats}
        notes = [
            *self._tally.notes(fields),
            *(f"reads may be missing {words.unlogged(each)}" for each in fields["loggingOff"]),
        ]
        warnings = [f"the log is damaged, so reads may be missing: {fault}" for fault in fields["logFaults"]]
        return [*(("note", note) for note in notes), *(("warning", warning) for warning in warnings)]


def write_export(parts: Iterable[Part], output: Path | None, *, is_page: bool) -> ExportSummary:
    summary = ExportSummary()
    deliver_in_pieces(_pieces(parts, summary, is_page=is_page), output)
    return summary


def export_as_document(parts: Iterable[Part]) -> tuple[Part, ExportSummary]:
    """Return the whole export, in memory."""
    summary = ExportSummary()
    return json.loads("".join(_pieces(parts, summary, is_page=False))), summary


def _pieces(parts: Iterable[Part], summary: ExportSummary, *, is_page: bool) -> Iterator[str]:
    writer = ExportHtml() if is_page else ExportJson()
    for number, part in enumerate(parts):
        summary.add(part)
        is_whole = number == 0 and not part.get(MORE)
        yield from [readable_json(part, indent=2)] if is_whole and not is_page else writer.add(part)
