"""Writes the parts of an export as one page that stands alone."""

from collections.abc import Iterator
from typing import Any

from markupsafe import Markup

from gdpruler.export_parts import MORE, Part, fields_of, in_slices
from gdpruler.http.pages.environment import render
from gdpruler.http.pages.words import ExportTally

# No value can contain this, since all of them are escaped.
_ROWS = "<!-- rows -->"


class ExportHtml:
    """A long export has its overview after its rows, since the counts are not known before."""

    def __init__(self) -> None:
        self._fields: dict[str, Any] = {}
        self._tally = ExportTally()
        self._is_long = False

    def add(self, part: Part) -> Iterator[str]:
        """Yield the text for the next part, in short pieces."""
        is_first = not self._fields
        self._fields |= fields_of(part)
        self._tally.add(part)
        if is_first:
            self._is_long = bool(part.get(MORE))
            yield self._frame(is_complete=not self._is_long).partition(_ROWS)[0]
        for name, rows in in_slices(part):
            for row in rows:
                yield render("export_row", record=row, is_item=name == "items")
        if not part.get(MORE):
            yield self._frame(is_complete=True).partition(_ROWS)[2]

    def _frame(self, *, is_complete: bool) -> str:
        document = self._fields
        values = {"tally": self._tally, "rows": Markup(_ROWS), "is_long": self._is_long}
        return render("export", document=document, store=document["store"], is_complete=is_complete, **values)
