"""Lists: the interface that handlers use, and the plain form, which is a tree that is used by position."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, ClassVar

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.parts import Parts
from gdpruler.datatypes.tree import Tree


class List(Collection):
    """A list as handlers use it.

    In a view, indexes and the length count hidden elements too. Ranges and pops pass over them.
    """

    kind: ClassVar[Kind] = Kind.LIST

    def element(self, index: int) -> bytes:
        raise NotImplementedError

    def slice(self, start: int, stop: int) -> list[bytes]:
        raise NotImplementedError

    def positions(self, element: bytes, *, backwards: bool = False, within: int = 0) -> Iterator[int]:
        """Yield the indexes of an element, among all elements or among the first `within` from that end."""
        raise NotImplementedError

    def insert(self, index: int, element: bytes) -> None:
        raise NotImplementedError

    def overwrite(self, index: int, element: bytes) -> None:
        raise NotImplementedError

    def push(self, elements: list[bytes], right: bool) -> int:
        """Add the elements at one end, one after another, and return the new length."""
        raise NotImplementedError

    def pop_one(self, right: bool) -> bytes | None:
        raise NotImplementedError

    def pop(self, count: int, right: bool) -> list[bytes]:
        """Remove up to `count` elements from one end, and return them, the outermost first."""
        raise NotImplementedError

    def cut(self, start: int, stop: int) -> None:
        """Remove the elements from `start` up to `stop`."""
        raise NotImplementedError

    def contents(self) -> list[bytes]:
        return self.slice(0, len(self))


class PlainList(List):
    def __init__(self, parts: Parts, header: Any = None) -> None:
        super().__init__(parts)
        self.tree = Tree(parts, header, ordered=False)

    def __len__(self) -> int:
        return self.tree.count

    def element(self, index: int) -> bytes:
        return self.tree.item(index)

    def slice(self, start: int, stop: int) -> list[bytes]:
        return self.tree.slice(start, stop)

    def positions(self, element: bytes, *, backwards: bool = False, within: int = 0) -> Iterator[int]:
        for index, found in islice(self.tree.walk(backwards=backwards), within or None):
            if found == element:
                yield index

    def insert(self, index: int, element: bytes) -> None:
        self.tree.insert(index, [element])

    def overwrite(self, index: int, element: bytes) -> None:
        self.tree.overwrite(index, element)

    def push(self, elements: list[bytes], right: bool) -> int:
        tree = self.tree
        if right:
            tree.insert(tree.count, elements)
        else:
            tree.insert(0, elements if len(elements) == 1 else elements[::-1])
        return tree.count

    def pop_one(self, right: bool) -> bytes | None:
        tree = self.tree
        if not tree.count:
            return None
        return tree.take(tree.count - 1 if right else 0)

    def pop(self, count: int, right: bool) -> list[bytes]:
        tree = self.tree
        count = min(count, tree.count)
        start = tree.count - count if right else 0
        if count == 1:
            return [tree.take(start)]
        elements = tree.slice(start, start + count)
        tree.cut(start, start + count)
        if right:
            elements.reverse()
        return elements

    def cut(self, start: int, stop: int) -> None:
        self.tree.cut(start, stop)

    def header(self) -> object:
        return self.tree.root.fields()

    def with_header(self, header: Any) -> Collection:
        return PlainList(Parts(), header)

    def trees(self) -> list[Tree]:
        return [self.tree]


def list_of(elements: list[bytes]) -> PlainList:
    result = PlainList(Parts())
    result.push(elements, right=True)
    return result
