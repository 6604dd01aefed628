"""Sorted sets: the interface that handlers use, and the plain form.

The plain form has a table from member to score, and a tree of score and member in that order. While the table
is small, the order is not stored, but worked out when the set is loaded.
"""

from __future__ import annotations

import struct
from bisect import bisect_left
from collections.abc import Callable
from random import Random
from typing import Any, ClassVar, Final

from gdpruler.datatypes.collection import Collection, Kind, sample
from gdpruler.datatypes.nodes import new_leaf
from gdpruler.datatypes.parts import NotLoaded, Parts, gathered
from gdpruler.datatypes.tables import Table
from gdpruler.datatypes.tree import Tree

# A member and its score.
Scored = tuple[bytes, float]
MemberTest = Callable[[bytes], bool]

SCORE_BYTES: Final = 8
# Up to this size, Redis keeps a sorted set as a list, which it can only walk.
_WALKED_MEMBERS: Final = 128
_DOUBLE: Final = struct.Struct(">d")
_pack_double: Final = _DOUBLE.pack
_unpack_double: Final = _DOUBLE.unpack_from
_INVERTED: Final = bytes(range(255, -1, -1))


def _sortable(score: float) -> bytes:
    """Return eight bytes that sort as the scores do: the sign bit flipped, or if negative all bits."""
    if score < 0:
        return _pack_double(score).translate(_INVERTED)
    return _pack_double(-(score + 0.0))  # adding 0.0 turns -0.0 into 0.0


def score_of(stored: bytes) -> float:
    """Return the score whose sortable form `stored` begins with."""
    if stored[0] & 0x80:
        negated: float = _unpack_double(stored)[0]
        return -negated
    score: float = _unpack_double(stored[:SCORE_BYTES].translate(_INVERTED))[0]
    return score


class SortedSet(Collection):
    """A sorted set as handlers use it.

    In a view, naming a member that the caller may not use raises `Denied`, and listings leave it out.
    Ranks and the length count hidden members too.
    """

    kind: ClassVar[Kind] = Kind.ZSET

    def score(self, member: bytes) -> float | None:
        raise NotImplementedError

    def peek(self, member: bytes) -> float | None:
        """Do as `score`, but count a member that the caller may not read as missing."""
        raise NotImplementedError

    def put(self, member: bytes, score: float) -> tuple[bool, bool]:
        """Set a member's score. Return whether the member is new, and whether its score is."""
        raise NotImplementedError

    def remove(self, member: bytes) -> bool:
        """Remove a member, and return whether it was there."""
        raise NotImplementedError

    def rank(self, member: bytes) -> int | None:
        raise NotImplementedError

    def count_below(self, score: float, *, or_equal: bool) -> int:
        raise NotImplementedError

    def between_members(self, is_early: MemberTest, is_late: MemberTest, reverse: bool) -> tuple[int, int]:
        """Return the ranks at which a lexical range starts and stops.

        A member is early or late as seen from the end at which the range begins.
        """
        raise NotImplementedError

    def count_between(self, start: int, stop: int) -> int:
        """Return how many members a reader finds between two ranks."""
        return stop - start

    def scores_at(self, start: int, stop: int) -> list[float]:
        """Return the scores at those ranks. A view gives hidden members' too, so no reply may have them."""
        raise NotImplementedError

    def at_ranks(self, ranks: list[int], count: int) -> list[Scored]:
        """Return the first `count` of the members at those ranks."""
        raise NotImplementedError

    def slice(self, start: int, stop: int) -> list[Scored]:
        raise NotImplementedError

    def page(self, start: int, stop: int, offset: int, limit: int, *, reverse: bool) -> list[Scored]:
        """Return what LIMIT leaves of a range of ranks. A negative limit is no limit."""
        raise NotImplementedError

    def cut(self, start: int, stop: int) -> int:
        """Remove a range of ranks, and return how many members have gone."""
        raise NotImplementedError

    def pop(self, count: int, highest: bool) -> list[Scored]:
        """Remove up to `count` members from one end, and return them, the outermost first."""
        raise NotImplementedError

    def draw(self, random: Random, count: int) -> list[Scored]:
        """Return random members. A negative count allows repeats."""
        raise NotImplementedError

    def scan(self, cursor: int, count: int) -> tuple[int, list[Scored]]:
        """Return the next cursor or 0, and about `count` members. A small set comes whole and in order."""
        raise NotImplementedError

    def contents(self) -> list[Scored]:
        return self.slice(0, len(self))


class PlainSortedSet(SortedSet):
    def __init__(self, parts: Parts, header: Any = None) -> None:
        super().__init__(parts)
        scores, order = header or (None, None)
        self.scores = Table(parts, scores)
        is_order_stored = order is not None
        if not is_order_stored:
            items = [stored[:SCORE_BYTES] + member for member, stored in self.scores.small.items()]
            order = new_leaf(sorted(items)).fields()
        self._order = Tree(parts, order, ordered=True, splits=is_order_stored)

    def __len__(self) -> int:
        return self._order.count

    def score(self, member: bytes) -> float | None:
        stored = self.scores.get(member)
        return None if stored is None else score_of(stored)

    def peek(self, member: bytes) -> float | None:
        return self.score(member)

    def put(self, member: bytes, score: float) -> tuple[bool, bool]:
        return self.put_tagged(member, score, b"")

    def put_tagged(self, member: bytes, score: float, tag: bytes) -> tuple[bool, bool]:
        """Do as `put`, and keep `tag` after the score in the table."""
        order = self._order
        new = _sortable(score)
        try:
            stored = self.scores.put(member, new + tag)
            is_changed = stored is None or not stored.startswith(new)
            if is_changed:
                if stored is not None:
                    order.remove(stored[:SCORE_BYTES] + member)
                order.add(new + member)
        except NotLoaded as miss:
            # The member's new place will be needed too, so it comes with the same trip.
            part = order.first_missing(new + member)
            if part is not None:
                miss.wanted.extend(self.parts.missing([part]).wanted)
            raise
        if not order.splits:
            self.store_order_if_large()
        return stored is None, is_changed

    def store_order_if_large(self) -> None:
        if self.scores.tree is not None:
            self._order.start_splitting()

    def remove(self, member: bytes) -> bool:
        stored = self.scores.pop(member)
        if stored is None:
            return False
        self._order.remove(stored[:SCORE_BYTES] + member)
        return True

    def rank(self, member: bytes) -> int | None:
        stored = self.scores.get(member)
        return None if stored is None else self._order.rank(stored[:SCORE_BYTES] + member)

    def count_below(self, score: float, *, or_equal: bool) -> int:
        bound = int.from_bytes(_sortable(score))
        if or_equal:
            bound += 1
        return self._order.rank(bound.to_bytes(SCORE_BYTES))

    def between_members(self, is_early: MemberTest, is_late: MemberTest, reverse: bool) -> tuple[int, int]:
        """Find a lexical range as Redis does, even where different scores put the members out of order.

        Redis walks a small set from one end, and stops at the first member that is late. For a large set,
        its result is defined only if the members are in order.
        """
        size = len(self)

        def member(step: int) -> bytes:
            return self._order.item(size - 1 - step if reverse else step)[SCORE_BYTES:]

        if not size or is_early(member(size - 1)) or is_late(member(0)):
            return 0, 0
        if size <= _WALKED_MEMBERS:
            start = 0
            while is_early(member(start)):
                start += 1
            stop = start
            while stop < size and not is_late(member(stop)):
                stop += 1
        else:
            start = bisect_left(range(size), True, key=lambda step: not is_early(member(step)))
            stop = bisect_left(range(size), True, start, key=lambda step: is_late(member(step)))
        if reverse:
            return size - stop, size - start
        return start, stop

    def scores_at(self, start: int, stop: int) -> list[float]:
        return [score_of(item) for item in self._order.slice(start, stop)]

    def at_ranks(self, ranks: list[int], count: int) -> list[Scored]:
        return _scored(gathered(map(self._order.item, ranks[:count])))

    def slice(self, start: int, stop: int) -> list[Scored]:
        return _scored(self._order.slice(start, stop))

    def members_at(self, start: int, stop: int) -> list[bytes]:
        return [item[SCORE_BYTES:] for item in self._order.slice(start, stop)]

    def page(self, start: int, stop: int, offset: int, limit: int, *, reverse: bool) -> list[Scored]:
        size = stop - start - offset
        if 0 <= limit < size:
            size = limit
        if size <= 0:
            return []
        if not reverse:
            return self.slice(start + offset, start + offset + size)
        entries = self.slice(stop - offset - size, stop - offset)
        entries.reverse()
        return entries

    def cut(self, start: int, stop: int) -> int:
        return len(self._take(start, stop))

    def pop(self, count: int, highest: bool) -> list[Scored]:
        size = len(self)
        count = min(count, size)
        if not highest:
            return self._take(0, count)
        taken = self._take(size - count, size)
        taken.reverse()
        return taken

    def draw(self, random: Random, count: int) -> list[Scored]:
        entries = self.scores.entries_at(sample(random, len(self), count))
        return [(member, score_of(stored)) for member, stored in entries]

    def scan(self, cursor: int, count: int) -> tuple[int, list[Scored]]:
        if self.scores.tree is None:
            return 0, self.contents()
        following, entries = self.scores.scan(cursor, count)
        return following, [(member, score_of(stored)) for member, stored in entries.items()]

    def header(self) -> object:
        order = self._order.root.fields() if self._order.splits else None
        return self.scores.header(), order

    def with_header(self, header: Any) -> Collection:
        return PlainSortedSet(Parts(), header)

    def trees(self) -> list[Tree]:
        return [] if self.scores.tree is None else [self.scores.tree, self._order]

    def _take(self, start: int, stop: int) -> list[Scored]:
        taken = self.slice(start, stop)
        gathered(map(self.scores.pop, [member for member, _ in taken]))
        self._order.cut(start, stop)
        return taken


def sorted_set_of(entries: list[Scored]) -> PlainSortedSet:
    scores = {member: _sortable(score) for member, score in entries}
    result = PlainSortedSet(Parts(), (scores, None))
    result.scores.grow_if_large()
    result.store_order_if_large()
    return result


def _scored(items: list[bytes]) -> list[Scored]:
    """Read items of the order."""
    return [(item[SCORE_BYTES:], score_of(item)) for item in items]
