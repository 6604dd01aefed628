"""What a handler gets for a collection with items: the plain type's methods, each behind the gate.

A view has none of the plain type's state, so a method that it does not override fails rather than leaks.
Counts and positions include hidden items.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from random import Random
from typing import Any

from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.datatypes.collection import Collection, sample
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.lists import List
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.sets import Set
from gdpruler.datatypes.sorted_sets import Scored, SortedSet
from gdpruler.datatypes.tagged import Row, TaggedHash, TaggedList, TaggedSortedSet
from gdpruler.monitor.execution.items.gate import ItemGate

Slice = Callable[[int, int], list[Row]]


def walk(rows: Slice, start: int, stop: int, first: int, backwards: bool) -> Iterator[Row]:
    """Each fetch is larger than the last, since a miss starts the walk again."""
    size = max(first, 1)
    while start < stop:
        low, high = (max(stop - size, start), stop) if backwards else (start, min(start + size, stop))
        yield from reversed(rows(low, high)) if backwards else rows(low, high)
        start, stop, size = *((start, low) if backwards else (high, stop)), 4 * size


class View:
    stored: Any

    def __init__(self, gate: ItemGate, save: Callable[[View], None], amend: Callable[[View], None]) -> None:
        self.gate = gate
        self.stored = gate.stored
        self._save = save
        self._amend = amend

    def __len__(self) -> int:
        return len(self.stored.items)

    def storable(self) -> Collection:
        return self.gate.stored

    def _pop_readable(self, count: int, backwards: bool) -> list[Row]:
        """Passes over what is hidden, and leaves it in place."""
        rows = walk(self.stored.slice, 0, len(self), count, backwards)
        taken = list(islice(self.gate.permitted(rows, READ | DELETE), min(count, len(self))))
        self.gate.remove(taken)
        return taken

    def _trim(self, start: int, stop: int) -> int:
        removed, _ = self.gate.removable(self.stored.slice(start, stop) if start < stop else [])
        self.gate.remove(removed)
        return len(removed)


class _NamedView(View):
    stored: TaggedHash

    def _get(self, name: bytes, *, hides: bool = False) -> Any:
        row = self.gate.named(name, self.stored.get(name), hides=hides)
        return None if row is None else row.value

    def _put(self, name: bytes, value: Any) -> Any:
        gate, there = self.gate, self.stored.get(name)
        old, before = there and gate.named(name, there), there and gate.item(there)
        tag, item = gate.tag(name, value, old, gate.rights)
        if old and gate.request.sources is not None and old.value == value:
            return value  # it is there already, with an age of its own
        self.stored.note(self.stored.add(name, value, tag), before, item)
        if old and old.value == value:
            self._save(self)  # only its age has changed, which the handler cannot tell
        return None if old is None else old.value

    def _pop(self, name: bytes) -> Any:
        row = self.gate.named(name, self.stored.get(name))
        self.gate.remove([row] if row else [])
        return None if row is None else row.value

    def _draw(self, random: Random, count: int) -> list[tuple[bytes, Any]]:
        size, rights = len(self), self.gate.rights & (READ | DELETE)

        def shuffled() -> Iterator[Row]:
            seen, batch = set[int](), abs(count)
            while len(seen) < size:
                fresh = [at for at in random.sample(range(size), min(batch, size)) if at not in seen]
                yield from self.stored.at(fresh)
                seen, batch = seen.union(fresh), 4 * batch

        drawn = list(islice(self.gate.permitted(shuffled(), rights), min(abs(count), size)))
        return [(drawn[at].name, drawn[at].value) for at in sample(random, len(drawn), count)]

    def _scan(self, cursor: int, count: int) -> tuple[int, list[tuple[bytes, Any]]]:
        is_small = isinstance(self.stored, TaggedSortedSet) and not self.stored.trees()
        cursor, rows = (0, self.stored.rows()) if is_small else self.stored.scan(cursor, count)
        return cursor, [(row.name, row.value) for row in self.gate.permitted(rows)]


class HashView(_NamedView, Hash):
    def get(self, field: bytes) -> Any:
        return self._get(field)

    def peek(self, field: bytes) -> Any:
        return self._get(field, hides=True)

    def put(self, field: bytes, value: bytes = b"") -> Any:
        return self._put(field, value)

    def pop(self, field: bytes) -> Any:
        return self._pop(field)

    def entries(self) -> dict[bytes, bytes]:
        return {row.name: row.value for row in self.gate.permitted(self.stored.rows())}

    def draw(self, random: Random, count: int) -> list[tuple[bytes, bytes]]:
        return self._draw(random, count)

    def scan(self, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        cursor, entries = self._scan(cursor, count)
        return cursor, dict(entries)


class SetView(HashView, Set):
    pass


class SortedSetView(_NamedView, SortedSet):
    stored: TaggedSortedSet

    def score(self, member: bytes) -> Any:
        return self._get(member)

    def peek(self, member: bytes) -> Any:
        return self._get(member, hides=True)

    def put(self, member: bytes, score: float, tag: bytes = b"") -> tuple[bool, bool]:
        old = self._put(member, score)
        return old is None, old != score

    def remove(self, member: bytes) -> bool:
        return self._pop(member) is not None

    def rank(self, member: bytes) -> int | None:
        return None if self._get(member) is None else self.stored.items.rank(member)

    def count_below(self, score: float, *, or_equal: bool) -> int:
        return self.stored.items.count_below(score, or_equal=or_equal)

    def between_members(
        self, is_early: Callable[[bytes], bool], is_late: Callable[[bytes], bool], reverse: bool
    ) -> tuple[int, int]:
        return self.stored.items.between_members(is_early, is_late, reverse)

    def scores_at(self, start: int, stop: int) -> list[float]:
        return self.stored.items.scores_at(start, stop)

    def at_ranks(self, ranks: list[int], count: int) -> list[Scored]:
        def rows(start: int, stop: int) -> list[Row]:
            members = [member for member, _ in self.stored.items.at_ranks(ranks[start:stop], stop - start)]
            return list(filter(None, gathered(map(self.stored.get, members))))

        readable = self.gate.permitted(walk(rows, 0, len(ranks), count, False))
        return [(row.name, row.value) for row in islice(readable, count)]

    def slice(self, start: int, stop: int) -> list[Scored]:
        return [(row.name, row.value) for row in self.gate.permitted(self.stored.slice(start, stop))]

    def page(self, start: int, stop: int, offset: int, limit: int, *, reverse: bool) -> list[Scored]:
        """LIMIT counts readable items, or one hidden job would starve a worker that polls for the first."""
        offset, limit = min(offset, len(self)), len(self) if limit < 0 else min(limit, len(self))
        rows = walk(self.stored.slice, start, stop, offset + limit, reverse)
        if offset:
            for _ in islice(filter(self.gate.is_readable, rows), offset):
                pass
        return [(row.name, row.value) for row in islice(self.gate.permitted(rows), limit)]

    def cut(self, start: int, stop: int) -> int:
        return self._trim(start, stop)

    def pop(self, count: int, *, highest: bool) -> list[Scored]:
        return [(row.name, row.value) for row in self._pop_readable(count, highest)]

    def draw(self, random: Random, count: int) -> list[Scored]:
        return self._draw(random, count)

    def scan(self, cursor: int, count: int) -> tuple[int, list[Scored]]:
        return self._scan(cursor, count)


class ListView(View, List):
    stored: TaggedList

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.stored.items.count

    def __getitem__(self, index: int) -> bytes:
        return self.gate.at_position(self.stored.slice(index, index + 1)[0]).name

    def slice(self, start: int, stop: int) -> list[bytes]:
        return [row.name for row in self.gate.permitted(self.stored.slice(start, stop))]

    def positions(self, element: bytes, *, backwards: bool = False, within: int = 0) -> Iterator[int]:
        self.gate.named(element, None)
        rows = islice(walk(self.stored.slice, 0, len(self), 256, backwards), within or None)
        equal = (row for row in rows if row.name == element)
        return (row.value for row in self.gate.permitted(equal, self.gate.rights & (READ | DELETE)))

    def insert(self, index: int, items: list[bytes]) -> None:
        for position, element in enumerate(items, index):
            self._insert(position, element)

    def push(self, elements: list[bytes], *, right: bool) -> None:
        for element in elements:
            self._insert(self.stored.items.count if right else 0, element)

    def overwrite(self, index: int, item: bytes) -> None:
        old = self.gate.at_position(self.stored.slice(index, index + 1)[0])
        tag, new = self.gate.tag(item, item, old, WRITE)
        self.stored.note(self.stored.retag(replace(old, name=item), tag), self.gate.item(old), new)

    def pop_one(self, right: bool) -> bytes | None:
        taken = self._pop_readable(1, right)
        return taken[0].name if taken else None

    def pop(self, count: int, *, right: bool) -> list[bytes]:
        return [row.name for row in self._pop_readable(count, right)]

    def cut(self, start: int, stop: int) -> None:
        self._trim(start, stop)

    def _insert(self, position: int, element: bytes) -> None:
        tag, item = self.gate.tag(element, element, None, WRITE)
        self.stored.note(self.stored.insert(position, element, tag), None, item)
