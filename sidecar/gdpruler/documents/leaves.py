"""Lists the texts and numbers of a value, with those of the documents that are nested in it."""

from __future__ import annotations

from typing import Final, final

from gdpruler.documents.budget import Budget, OutOfBounds, deeper
from gdpruler.documents.model import scalar_text
from gdpruler.documents.reading import NO_DOCUMENT, read, read_nested

# Inside a document, fewer bytes than this that are no text are taken for a number, a time or a random id.
_LEAST_OPAQUE_BYTES: Final = 33


@final
class Trail:
    """The way from a value's top to one place in it."""

    __slots__ = ("before", "step")

    def __init__(self, before: Trail | None, step: str | int) -> None:
        self.before = before
        self.step = step  # a field's name, or a position in a list


def steps_of(trail: Trail | None) -> list[str | int]:
    steps: list[str | int] = []
    while trail is not None:
        steps.append(trail.step)
        trail = trail.before
    steps.reverse()
    return steps


def names_on(trail: Trail | None) -> list[str]:
    """Return the names of the fields on the way, the outermost first."""
    return [step for step in steps_of(trail) if isinstance(step, str)]


@final
class Leaves:
    """All that one value says. `texts` and `trails` go together, position by position.

    It never raises. Of a value that is out of bounds it has what was read until then, and the bytes as text.
    """

    def __init__(self, data: bytes, trail: Trail | None = None) -> None:
        """Read a value. `trail` leads to the value itself, if it is a field of something."""
        self.texts: list[str] = []
        self.trails: list[Trail | None] = []
        # The names of its fields, each with the trail of the map that has it.
        self.names: list[str] = []
        self.name_trails: list[Trail | None] = []
        # The places with bytes that are neither text nor a document, and so may hold anything.
        self.opaque: list[Trail | None] = []
        self._budget = Budget()
        try:
            document = read(data, self._budget)
            if document is NO_DOCUMENT:
                self._add_bytes(data, trail, 0)
            else:
                self._visit(document, trail, 0)
        except OutOfBounds:
            self._add(data.decode("utf-8", "replace"), trail)
            self.opaque.append(trail)

    def _visit(self, node: object, trail: Trail | None, depth: int) -> None:
        if isinstance(node, (str, bytes)):
            self._visit_text(node, trail, depth)
            return
        self._budget.spend(1)
        if isinstance(node, dict):
            inner = deeper(depth)
            for name, child in node.items():
                self._budget.spend_on_text(len(name))
                self.names.append(name)
                self.name_trails.append(trail)
                self._visit(child, Trail(trail, name), inner)
        elif isinstance(node, list):
            inner = deeper(depth)
            for position, child in enumerate(node):
                self._visit(child, Trail(trail, position), inner)
        elif not isinstance(node, bool):
            number = scalar_text(node)
            if number is not None:
                self._add(number, trail)

    def _visit_text(self, text: str | bytes, trail: Trail | None, depth: int) -> None:
        nested = read_nested(text, self._budget, depth)
        if nested is not NO_DOCUMENT:
            self._visit(nested, trail, deeper(depth))
        elif isinstance(text, bytes):
            self._add_bytes(text, trail, _LEAST_OPAQUE_BYTES)
        else:
            self._add(text, trail)

    def _add_bytes(self, data: bytes, trail: Trail | None, least_opaque: int) -> None:
        try:
            text = data.decode()
            is_text = 0 not in data
        except UnicodeDecodeError:
            text = data.decode("utf-8", "replace")
            is_text = False
        self._add(text, trail)
        if not is_text and len(data) >= least_opaque:
            self.opaque.append(trail)

    def _add(self, text: str, trail: Trail | None) -> None:
        self.texts.append(text)
        self.trails.append(trail)
