"""The view of a list with items, and what it shares with the other views that go by position.

A view implements its type's interface with the gate in the way. It inherits no method that reads items, so
one that it lacks fails and cannot leak. Counts and positions include hidden items.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Final

from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.lists import List
from gdpruler.datatypes.tagged import Row, TaggedList
from gdpruler.monitor.execution.items.gate import ItemGate

_FIRST_SEARCHED_ITEMS: Final = 256
_FETCH_GROWTH: Final = 4


def walk(
    fetch: Callable[[int, int], list[Row]], start: int, stop: int, first: int, backwards: bool
) -> Iterator[Row]:
    """Yield the rows from `start` up to `stop`, of which it fetches `first` at first.

    Each fetch is larger than the last, since a miss starts the walk again.
    """
    size = max(first, 1)
    while start < stop:
        if backwards:
            low = max(stop - size, start)
            rows = fetch(low, stop)
            rows.reverse()
            stop = low
        else:
            high = min(start + size, stop)
            rows = fetch(start, high)
            start = high
        yield from rows
        size *= _FETCH_GROWTH


def pop_readable(gate: ItemGate, count: int, backwards: bool) -> list[Row]:
    """Remove and return up to `count` rows from one end. What is hidden is passed over, and stays."""
    size = len(gate.stored.items)
    rows = walk(gate.stored.slice, 0, size, count, backwards)
    taken = gate.first_admitted(rows, min(count, size), READ | DELETE)
    gate.remove(taken)
    return taken


def trim(gate: ItemGate, start: int, stop: int) -> int:
    """Remove what the caller may of a range, and return how many rows that was."""
    if start >= stop:
        return 0
    removable, _ = gate.removable(gate.stored.slice(start, stop))
    gate.remove(removable)
    return len(removable)


class ListView(List):
    def __init__(self, gate: ItemGate, stored: TaggedList) -> None:
        super().__init__(stored.parts)
        self._gate = gate
        self._stored = stored

    def __len__(self) -> int:
        return len(self._stored.items)

    def storable(self) -> Collection:
        return self._stored

    def element(self, index: int) -> bytes:
        return self._row_at(index).name

    def slice(self, start: int, stop: int) -> list[bytes]:
        return [row.name for row in self._gate.readable(self._stored.slice(start, stop))]

    def positions(self, element: bytes, *, backwards: bool = False, within: int = 0) -> Iterator[int]:
        # This is no generator, so that the element's owner is decided even if nobody iterates.
        self._gate.require_for_missing(element)
        return self._admitted_positions(element, backwards, within)

    def insert(self, index: int, element: bytes) -> None:
        tag, item = self._gate.tag(element, element, None, WRITE)
        row = self._stored.insert(index, element, tag)
        self._stored.note(row, None, item)

    def overwrite(self, index: int, element: bytes) -> None:
        old = self._row_at(index)
        tag, item = self._gate.tag(element, element, old, WRITE)
        row = self._stored.overwrite(old, element, tag)
        self._stored.note(row, self._gate.entries.stored(old), item)

    def push(self, elements: list[bytes], right: bool) -> int:
        for element in elements:
            self.insert(len(self) if right else 0, element)
        return len(self)

    def pop_one(self, right: bool) -> bytes | None:
        taken = pop_readable(self._gate, 1, right)
        return taken[0].name if taken else None

    def pop(self, count: int, right: bool) -> list[bytes]:
        return [row.name for row in pop_readable(self._gate, count, right)]

    def cut(self, start: int, stop: int) -> None:
        trim(self._gate, start, stop)

    def _row_at(self, index: int) -> Row:
        return self._gate.at_position(self._stored.slice(index, index + 1)[0])

    def _admitted_positions(self, element: bytes, backwards: bool, within: int) -> Iterator[int]:
        rights = self._gate.rights & (READ | DELETE)
        rows = walk(self._stored.slice, 0, len(self), _FIRST_SEARCHED_ITEMS, backwards)
        for row in islice(rows, within or None):
            if row.name == element and self._gate.admits(row, rights):
                yield row.value
