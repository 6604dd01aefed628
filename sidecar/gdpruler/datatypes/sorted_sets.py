"""Sorted sets: a table from member to score, and a tree in order of score and member."""

from __future__ import annotations

import struct
from typing import Any

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import Table
from gdpruler.datatypes.parts import NotLoaded, Parts, gathered
from gdpruler.datatypes.tree import Tree

Scored = tuple[bytes, float]

_DOUBLE = struct.Struct(">d")
_INVERTED = bytes(range(255, -1, -1))


def _sortable(score: float) -> bytes:
    """Eight bytes that sort as the scores do: the sign bit flipped, and for a negative score all bits."""
    return _DOUBLE.pack(score).translate(_INVERTED) if score < 0 else _DOUBLE.pack(-(score + 0.0))


def _score(sortable: bytes) -> float:
    if sortable[0] & 0x80:
        return -float(_DOUBLE.unpack_from(sortable)[0])
    return float(_DOUBLE.unpack(sortable[:8].translate(_INVERTED))[0])


class SortedSet(Collection):
    kind = Kind.ZSET

    def __init__(self, header: Any = None) -> None:
        scores, order = header or ({}, None)
        self.parts = Parts()
        self._scores = Table(self.parts, scores)
        # A small set stores no order: it is worked out here, and stays in one node.
        root: Any = order or (0, sorted(score + member for member, score in scores.items()), [], [])
        self._order = Tree(self.parts, root, ordered=True)
        self._order.splits = order is not None

    @classmethod
    def of(cls, entries: list[Scored]) -> SortedSet:
        result = cls(({member: _sortable(score) for member, score in entries}, None))
        result._scores.grow()
        if result._scores.tree is not None:
            result._order.start_splitting()
        return result

    def __len__(self) -> int:
        return self._order.count

    def score(self, member: bytes) -> float | None:
        sortable = self._scores.get(member)
        return None if sortable is None else _score(sortable)

    def put(self, member: bytes, score: float) -> tuple[bool, bool]:
        """Whether the member is new, and whether anything changed."""
        new, order = _sortable(score), self._order
        try:
            old = self._scores.put(member, new)
            if old != new:
                if old is not None:
                    order.remove(old + member)
                order.add(new + member)
        except NotLoaded as miss:
            try:
                order.find(new + member)  # it will be needed too, so it comes with the same trip
            except NotLoaded as further:
                miss.wanted += further.wanted
            raise
        if not order.splits and self._scores.tree is not None:
            order.start_splitting()
        return old is None, old != new

    def remove(self, member: bytes) -> bool:
        old = self._scores.pop(member)
        if old is not None:
            self._order.remove(old + member)
        return old is not None

    def rank(self, member: bytes) -> int | None:
        sortable = self._scores.get(member)
        return None if sortable is None else self._order.rank(sortable + member)

    def count_below(self, score: float, *, or_equal: bool) -> int:
        return self._order.rank((int.from_bytes(_sortable(score)) + or_equal).to_bytes(8))

    def count_before(self, member: bytes, *, or_equal: bool) -> int:
        """As in Redis, this means something only where all scores are equal."""
        return self._order.rank(self._order[0][:8] + member + b"\0" * or_equal) if len(self) else 0

    def slice(self, start: int, stop: int) -> list[Scored]:
        return [(item[8:], _score(item)) for item in self._order.slice(start, stop)]

    def cut(self, start: int, stop: int) -> list[Scored]:
        removed = self.slice(start, stop)
        gathered(map(self._scores.pop, [member for member, _ in removed]))
        self._order.cut(start, stop)
        return removed

    def entries_at(self, indexes: list[int]) -> list[Scored]:
        return [(member, _score(score)) for member, score in self._scores.entries_at(indexes)]

    def scan(self, cursor: int, count: int) -> tuple[int, list[Scored]]:
        if self._scores.tree is None:
            return 0, self.contents()
        cursor, entries = self._scores.scan(cursor, count)
        return cursor, [(member, _score(score)) for member, score in entries.items()]

    def header(self) -> object:
        return self._scores.header(), self._order.root.fields() if self._order.splits else None

    def trees(self) -> list[Tree]:
        return [] if self._scores.tree is None else [self._scores.tree, self._order]

    def contents(self) -> list[Scored]:
        return self.slice(0, len(self))
