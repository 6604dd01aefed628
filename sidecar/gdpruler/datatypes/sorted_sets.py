"""Sorted sets: a table from member to score, and a tree in order of score and member."""

from __future__ import annotations

import struct

from gdpruler.datatypes.hashes import Table
from gdpruler.datatypes.keyspace import Keyspace, Kind, Record
from gdpruler.datatypes.stored import Collection, header_of
from gdpruler.datatypes.tree import Tree

Scored = tuple[bytes, float]

_DOUBLE = struct.Struct(">d")
_SIGN = 1 << 63
_ALL_BITS = (1 << 64) - 1


def _sortable(score: float) -> bytes:
    """Eight bytes that sort as the scores do. Adding zero makes the two zeros one."""
    bits = int.from_bytes(_DOUBLE.pack(score + 0.0))
    return (bits ^ (_ALL_BITS if bits & _SIGN else _SIGN)).to_bytes(8)


def _score(sortable: bytes) -> float:
    bits = int.from_bytes(sortable)
    score: float = _DOUBLE.unpack((bits ^ (_SIGN if bits & _SIGN else _ALL_BITS)).to_bytes(8))[0]
    return score


class SortedSet(Collection):
    kind = Kind.ZSET

    def __init__(self, record: Record | None = None) -> None:
        scores, order = header_of(record) or (None, None)
        self._scores = Table(record, scores)
        # A small set stores no order: it is worked out when a command needs it.
        self._order = None if order is None else Tree(record, order, ordered=True)

    @classmethod
    def of(cls, entries: list[Scored]) -> SortedSet:
        result = cls()
        result._scores = Table(None, {member: _sortable(score) for member, score in entries})
        return result

    def __len__(self) -> int:
        return len(self._scores)

    def _ordered(self) -> Tree:
        if self._order is None:
            items = sorted(score + member for member, score in self._scores.entries().items())
            self._order = Tree.of(items, ordered=True)
        return self._order

    def score(self, member: bytes) -> float | None:
        sortable = self._scores.get(member)
        return None if sortable is None else _score(sortable)

    def put(self, member: bytes, score: float) -> None:
        old, new = self._scores.get(member), _sortable(score)
        self._scores.put(member, new)
        if self._order is not None and old != new:
            if old is not None:
                self._order.swap(old + member, None)
            self._order.place(new + member)

    def remove(self, member: bytes) -> bool:
        old = self._scores.pop(member)
        if old is not None and self._order is not None:
            self._order.swap(old + member, None)
        return old is not None

    def rank(self, member: bytes) -> int | None:
        sortable = self._scores.get(member)
        return None if sortable is None else self._ordered().rank(sortable + member)

    def count_below(self, score: float, *, or_equal: bool) -> int:
        return self._ordered().rank((int.from_bytes(_sortable(score)) + or_equal).to_bytes(8))

    def count_before(self, member: bytes, *, or_equal: bool) -> int:
        """As in Redis, this means something only where all scores are equal."""
        order = self._ordered()
        return order.rank(order[0][:8] + member + b"\0" * or_equal) if len(self) else 0

    def slice(self, start: int, stop: int) -> list[Scored]:
        return [(item[8:], _score(item[:8])) for item in self._ordered().slice(start, stop)]

    def cut(self, start: int, stop: int) -> list[Scored]:
        removed = self.slice(start, stop)
        self._ordered().cut(start, stop)
        for member, _ in removed:
            self._scores.pop(member)
        return removed

    def entries_at(self, indexes: list[int]) -> list[Scored]:
        return [(member, _score(score)) for member, score in self._scores.entries_at(indexes)]

    def scan(self, cursor: int, count: int) -> tuple[int, list[Scored]]:
        if self._scores.is_small:
            return 0, self.slice(0, len(self))
        cursor, entries = self._scores.scan(cursor, count)
        return cursor, [(member, _score(score)) for member, score in entries.items()]

    def header(self, keyspace: Keyspace, key: bytes) -> object:
        order = None if self._scores.is_small else self._ordered().write(keyspace, key)
        return self._scores.write(keyspace, key), order
