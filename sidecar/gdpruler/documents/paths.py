"""Looks up what a JSON Pointer leads to, where its steps may be globs and `**` stands for any steps.

A text in a document may be a document too. A path steps into it only where literal steps alone have led
there. Otherwise what an end user types into a comment could pass for a field, and name an owner.
"""

from __future__ import annotations

import re
from typing import Final, final

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.model import bytes_of
from gdpruler.documents.reading import NO_DOCUMENT, read, read_nested

_UNREAD: Final = object()
_LONGEST_INDEX: Final = 9


@final
class PathStep:
    """A literal `name`, or a `glob` for names and positions. With neither, it stands for any steps."""

    def __init__(self, name: str | None = None, glob: re.Pattern[bytes] | None = None) -> None:
        self.name: Final = name
        self.glob: Final = glob
        self.is_any_depth: Final = name is None and glob is None
        self.position: Final = _position_of(name)

    def accepts(self, name: str) -> bool:
        if self.glob is not None:
            return self.glob.fullmatch(bytes_of(name)) is not None
        return name == self.name

    def child_of(self, node: object) -> object:
        """Return what a literal step leads to, or None."""
        if isinstance(node, dict):
            return node.get(self.name)
        if isinstance(node, list) and 0 <= self.position < len(node):
            return node[self.position]
        return None


def _position_of(name: str | None) -> int:
    """Return the position in a list that a step names, or -1."""
    if name is None or not (name.isascii() and name.isdigit()) or len(name) > _LONGEST_INDEX:
        return -1
    return int(name)


@final
class OpenedValue:
    """A value's bytes, which are read once however many paths are looked up in them."""

    def __init__(self, data: bytes) -> None:
        self.data: Final = data
        self._budget = Budget()
        self._root = _UNREAD
        self._nested: dict[str | bytes, object] = {}

    def root(self) -> object:
        """Return the document, or the bytes if they are none."""
        if self._root is _UNREAD:
            document = read(self.data, self._budget)
            self._root = self.data if document is NO_DOCUMENT else document
        return self._root

    def find(self, path: list[PathStep]) -> list[object]:
        """Return all that the path leads to, depth first and in stored order."""
        node = self.root()
        if node is self.data:
            return [] if path else [node]
        for at, step in enumerate(path):
            node = self._opened(node)
            if step.name is None:
                return _GlobWalk(path[at:], self._budget).matches_in(node)
            node = step.child_of(node)
            if node is None:
                return []
        return [node]

    def _opened(self, node: object) -> object:
        """Return the document that a text is, however often it was serialised. Others stay as they are."""
        depth = 0
        while isinstance(node, (str, bytes)):
            depth = deeper(depth)
            if node not in self._nested:
                self._nested[node] = read_nested(node, self._budget, depth)
            node = self._nested[node]
        return node


@final
class _GlobWalk:
    """Visits each node once, with all the places in the path that may have been reached there."""

    def __init__(self, path: list[PathStep], budget: Budget) -> None:
        self._path = path
        self._budget = budget
        self._matches: list[object] = []

    def matches_in(self, node: object) -> list[object]:
        places: list[int] = []
        self._reach(places, 0)
        self._visit(node, places, 0)
        return self._matches

    def _visit(self, node: object, places: list[int], depth: int) -> None:
        if len(self._path) in places:
            self._budget.spend_on_text(len(node) if isinstance(node, (str, bytes)) else 0)
            self._matches.append(node)
        if isinstance(node, dict):
            for name, child in node.items():
                self._step(name, child, places, depth)
        elif isinstance(node, list):
            for position, child in enumerate(node):
                self._step(str(position), child, places, depth)

    def _step(self, name: str, child: object, places: list[int], depth: int) -> None:
        self._budget.spend_on_text(len(name))
        following: list[int] = []
        for place in places:
            if place == len(self._path):
                continue
            step = self._path[place]
            if step.is_any_depth:
                self._reach(following, place)
            elif step.accepts(name):
                self._reach(following, place + 1)
        if following:
            self._visit(child, following, deeper(depth))

    def _reach(self, places: list[int], place: int) -> None:
        """Add a place, and those after it that `**` leads to by standing for no step."""
        while place not in places:
            places.append(place)
            if place == len(self._path) or not self._path[place].is_any_depth:
                return
            place += 1
