"""An export comes in *parts*, so that it can be of any size. This writes them as one JSON document.

Each part has the lists `records` and `items`, and no record follows an item. The first part also has the
fields that are known at the start, and the last those that depend on the rows. All but the last have `more`.
So most exports are one part, which is the whole document.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from gdpruler.text import readable_json

Part = dict[str, Any]

MORE = "more"
LISTS = ("records", "items")
_ROWS_AT_ONCE = 64


def fields_of(part: Part) -> dict[str, Any]:
    return {name: value for name, value in part.items() if name not in (*LISTS, MORE)}


def in_slices(part: Part) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Yield a few rows at a time, with the name of their list."""
    for name in LISTS:
        for start in range(0, len(part[name]), _ROWS_AT_ONCE):
            yield name, part[name][start : start + _ROWS_AT_ONCE]


class ExportJson:
    def __init__(self) -> None:
        self._open_list: str | None = None
        self._separator = ""

    def add(self, part: Part) -> Iterator[str]:
        """Yield the text for the next part, in short pieces."""
        fields = fields_of(part)
        if self._open_list is None:
            yield readable_json(fields | {"records": []}).removesuffix("]}")
            self._open_list = "records"
            fields = {}
        for name, rows in in_slices(part):
            yield self._open(name) + self._separator + readable_json(rows)[1:-1]
            self._separator = ", "
        if not part.get(MORE):
            yield self._open("items") + "]" + (f", {readable_json(fields)[1:]}" if fields else "}")

    def _open(self, name: str) -> str:
        if name == self._open_list:
            return ""
        self._open_list = name
        self._separator = ""
        return f'], "{name}": ['
