"""Lists: trees used by position."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.parts import Parts
from gdpruler.datatypes.tree import Tree


class List(Tree, Collection):
    kind = Kind.LIST

    def __init__(self, header: Any = None, parts: Parts | None = None) -> None:
        super().__init__(parts or Parts(), header, ordered=False)

    def push(self, elements: list[bytes], *, right: bool) -> None:
        self.insert(self.count if right else 0, elements if right else elements[::-1])

    def pop_one(self, right: bool) -> bytes | None:
        return self.take(self.count - 1 if right else 0) if self.count else None

    def pop(self, count: int, *, right: bool) -> list[bytes]:
        count = min(count, self.count)
        start = self.count - count if right else 0
        if count == 1:
            return [self.take(start)]
        elements = self.slice(start, start + count)
        self.cut(start, start + count)
        return elements[::-1] if right else elements

    def positions(self, element: bytes, *, backwards: bool = False, within: int = 0) -> Iterator[int]:
        """Where it is, among all elements or among so many from that end."""
        return (
            at for at, found in islice(self.walk(backwards=backwards), within or None) if found == element
        )

    def header(self) -> object:
        return self.root.fields()

    def trees(self) -> list[Tree]:
        return [self]

    def contents(self) -> list[bytes]:
        return self.slice(0, self.count)
