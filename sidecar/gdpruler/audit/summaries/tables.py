"""Sorted rows in sealed pages. A range of keys is found by reading only the pages that have it."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from gdpruler import sealed_pages
from gdpruler.sealed_pages import PageFile

# By key. What `merge` and `pages` yield is in the order of the keys.
Rows = dict[bytes, Any]

ROWS_IN_PAGE = 128


class SortedTable:
    """Its methods block, and raise `IntegrityError` if the file is damaged or gone."""

    def __init__(self, path: Path, key: bytes) -> None:
        self._file = PageFile(path, key)
        self._first_keys: list[bytes] = self._file.description["first_keys"]
        self.about: dict[str, Any] = self._file.description["about"]
        self.path = path
        self.size = self._file.size

    @classmethod
    def write(cls, path: Path, key: bytes, parts: Iterable[Rows], about: dict[str, Any]) -> SortedTable:
        """Write rows that are in the order of their keys."""
        first_keys = []
        with sealed_pages.writing(path, key) as writer:
            for page in _in_pages(parts):
                first_keys.append(next(iter(page)))
                writer.add(page)
            writer.describe({"first_keys": first_keys, "about": about})
        return cls(path, key)

    def page_numbers(self, low: bytes, high: bytes) -> range:
        """Return the pages that may have keys from `low` up to, but without, `high`."""
        return range(max(0, bisect_right(self._first_keys, low) - 1), bisect_left(self._first_keys, high))

    def page(self, number: int) -> Rows:
        rows: Rows = self._file.page(number)
        return rows

    def pages(self) -> Iterator[Rows]:
        return map(self.page, range(len(self._first_keys)))


def _in_pages(parts: Iterable[Rows]) -> Iterator[Rows]:
    waiting: list[tuple[bytes, Any]] = []
    for part in parts:
        waiting += part.items()
        whole = len(waiting) - len(waiting) % ROWS_IN_PAGE
        for start in range(0, whole, ROWS_IN_PAGE):
            yield dict(waiting[start : start + ROWS_IN_PAGE])
        del waiting[:whole]
    if waiting:
        yield dict(waiting)


class _TableCursor:
    """Gives one table's rows a stretch at a time."""

    def __init__(self, table: SortedTable) -> None:
        self._pages = table.pages()
        self.keys: list[bytes] = []
        self._values: list[Any] = []

    def fill(self) -> bool:
        """Return whether any row is left."""
        if not self.keys:
            page = next(self._pages, {})
            self.keys = list(page)
            self._values = list(page.values())
        return bool(self.keys)

    def take_up_to(self, key: bytes) -> Rows:
        count = bisect_right(self.keys, key)
        taken = dict(zip(self.keys[:count], self._values[:count], strict=True))
        del self.keys[:count]
        del self._values[:count]
        return taken


def merge(tables: Iterable[SortedTable], combine: Callable[[Any, Any], Any]) -> Iterator[Rows]:
    """Yield the rows of all tables. `combine` makes one value of two that have the same key."""
    sources = [_TableCursor(table) for table in tables]
    while sources := [source for source in sources if source.fill()]:
        # No table has a smaller key still to come.
        bound = min(source.keys[-1] for source in sources)
        merged: Rows = {}
        for source in sources:
            rows = source.take_up_to(bound)
            for key in rows.keys() & merged.keys():
                rows[key] = combine(merged[key], rows[key])
            merged.update(rows)
        yield in_order(merged)


def in_order(rows: Rows) -> Rows:
    keys = sorted(rows)
    return dict(zip(keys, map(rows.__getitem__, keys), strict=True))
