"""Lists: trees used by position."""

from __future__ import annotations

from gdpruler.datatypes.keyspace import Keyspace, Kind, Record
from gdpruler.datatypes.stored import Collection, header_of
from gdpruler.datatypes.tree import Tree


class List(Tree, Collection):
    kind = Kind.LIST

    def __init__(self, record: Record | None = None) -> None:
        super().__init__(record, header_of(record), ordered=False)

    def push(self, elements: list[bytes], *, right: bool) -> None:
        self.insert(len(self) if right else 0, elements if right else elements[::-1])

    def pop(self, count: int, *, right: bool) -> list[bytes]:
        length = len(self)
        count = min(count, length)
        start = length - count if right else 0
        elements = self.slice(start, start + count)
        self.cut(start, start + count)
        return elements[::-1] if right else elements

    def header(self, keyspace: Keyspace, key: bytes) -> object:
        return self.write(keyspace, key)
