"""The views of hashes, sets and sorted sets with items. `views` says what a view is."""

from __future__ import annotations

from collections.abc import Iterator
from random import Random
from typing import Final

from gdpruler.commands.spec import DELETE, READ
from gdpruler.datatypes.collection import Collection, sample
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.sets import Set
from gdpruler.datatypes.sorted_sets import MemberTest, Scored, SortedSet
from gdpruler.datatypes.tagged import Row, TaggedSortedSet, TaggedTable, lifetime_in_tag
from gdpruler.monitor.execution.items.gate import ItemGate
from gdpruler.monitor.execution.items.views import pop_readable, trim, walk

_DRAW_GROWTH: Final = 4


class NamedRows:
    """The rows of a table behind the gate, which is all that the three views here have in common."""

    def __init__(self, gate: ItemGate, stored: TaggedTable, keyspace: Keyspace) -> None:
        self.gate = gate
        self.stored = stored
        self._keyspace = keyspace

    def get(self, name: bytes) -> Row | None:
        return self.gate.named(name, self.stored.get(name))

    def peek(self, name: bytes) -> Row | None:
        return self.gate.named(name, self.stored.get(name), hides=True)

    def put(self, name: bytes, value: object, expires_at: int | None = 0) -> Row | None:
        """Write an item, which renews its age. Return the live row that it replaces.

        `expires_at` is as in `Hash.put_until`.
        """
        gate = self.gate
        there = self.stored.get(name)
        old = None
        old_item = None
        if there is not None:  # it may be erased or expired, and then only the index knows of it
            old = gate.named(name, there)
            old_item = gate.entries.stored(there)
        if expires_at is None:
            expires_at = 0 if old is None else lifetime_in_tag(old.tag)
        tag, item = gate.tag(name, value, old, gate.rights, None, expires_at)
        is_same = old is not None and old.value == value
        if is_same and gate.request.sources is not None:
            return old  # it has been moved to where it is already, with an age of its own
        row = self.stored.add(name, value, tag)
        self.stored.note(row, old_item, item)
        if is_same:  # only its age has changed, so the handler will see no reason to save it
            self._keyspace.update(gate.record.name, self.stored, "")
        return old

    def pop(self, name: bytes) -> Row | None:
        row = self.get(name)
        if row is not None:
            self.gate.remove([row])
        return row

    def readable(self) -> list[Row]:
        return self.gate.readable(self.stored.rows())

    def draw(self, random: Random, count: int) -> list[Row]:
        """Return random rows among those that the caller may have. A negative count allows repeats."""
        wanted = min(abs(count), len(self.stored.items))
        rights = self.gate.rights & (READ | DELETE)
        drawn = self.gate.first_admitted(self._shuffled(random, abs(count)), wanted, rights)
        return [drawn[at] for at in sample(random, len(drawn), count)]

    def scan(self, cursor: int, count: int) -> tuple[int, list[Row]]:
        following, rows = self.stored.scan(cursor, count)
        return following, self.gate.readable(rows)

    def _shuffled(self, random: Random, batch: int) -> Iterator[Row]:
        """Yield every row once. Each batch is larger than the last, since a miss starts the draw again."""
        size = len(self.stored.items)
        seen: set[int] = set()
        while len(seen) < size:
            fresh = [at for at in random.sample(range(size), min(batch, size)) if at not in seen]
            yield from self.stored.at(fresh)
            seen.update(fresh)
            batch *= _DRAW_GROWTH


class HashView(Hash):
    def __init__(self, rows: NamedRows) -> None:
        super().__init__(rows.stored.parts)
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows.stored.items)

    def storable(self) -> Collection:
        return self._rows.stored

    def get(self, field: bytes) -> bytes | None:
        return _text(self._rows.get(field))

    def peek(self, field: bytes) -> bytes | None:
        return _text(self._rows.peek(field))

    def put(self, field: bytes, value: bytes) -> bytes | None:
        return _text(self._rows.put(field, value))

    def put_until(self, field: bytes, value: bytes, expires_at: int | None) -> None:
        self._rows.put(field, value, expires_at)

    def expiry(self, field: bytes) -> int | None:
        row = self._rows.get(field)
        return None if row is None else lifetime_in_tag(row.tag)

    def set_expiry(self, field: bytes, expires_at: int) -> None:
        row = self._rows.get(field)
        assert row is not None
        self._rows.gate.set_lifetime(row, expires_at)

    def pop(self, field: bytes) -> bytes | None:
        return _text(self._rows.pop(field))

    def entries(self) -> dict[bytes, bytes]:
        return {row.name: row.value for row in self._rows.readable()}

    def draw(self, random: Random, count: int) -> list[tuple[bytes, bytes]]:
        return [(row.name, row.value) for row in self._rows.draw(random, count)]

    def scan(self, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        following, rows = self._rows.scan(cursor, count)
        return following, {row.name: row.value for row in rows}


class SetView(Set):
    def __init__(self, rows: NamedRows) -> None:
        super().__init__(rows.stored.parts)
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows.stored.items)

    def storable(self) -> Collection:
        return self._rows.stored

    def has(self, member: bytes) -> bool:
        return self._rows.get(member) is not None

    def peek(self, member: bytes) -> bool:
        return self._rows.peek(member) is not None

    def add(self, member: bytes) -> bool:
        return self._rows.put(member, b"") is None

    def remove(self, member: bytes) -> bool:
        return self._rows.pop(member) is not None

    def members(self) -> list[bytes]:
        return [row.name for row in self._rows.readable()]

    def draw(self, random: Random, count: int) -> list[bytes]:
        return [row.name for row in self._rows.draw(random, count)]

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        following, rows = self._rows.scan(cursor, count)
        return following, [row.name for row in rows]


class SortedSetView(SortedSet):
    def __init__(self, rows: NamedRows, stored: TaggedSortedSet) -> None:
        super().__init__(stored.parts)
        self._rows = rows
        self._gate = rows.gate
        self._stored = stored

    def __len__(self) -> int:
        return len(self._stored.members)

    def storable(self) -> Collection:
        return self._stored

    def score(self, member: bytes) -> float | None:
        return _score(self._rows.get(member))

    def peek(self, member: bytes) -> float | None:
        return _score(self._rows.peek(member))

    def put(self, member: bytes, score: float) -> tuple[bool, bool]:
        old = _score(self._rows.put(member, score))
        return old is None, old != score

    def remove(self, member: bytes) -> bool:
        return self._rows.pop(member) is not None

    def rank(self, member: bytes) -> int | None:
        return None if self._rows.get(member) is None else self._stored.members.rank(member)

    def count_below(self, score: float, *, or_equal: bool) -> int:
        return self._stored.members.count_below(score, or_equal=or_equal)

    def between_members(self, is_early: MemberTest, is_late: MemberTest, reverse: bool) -> tuple[int, int]:
        return self._stored.members.between_members(is_early, is_late, reverse)

    def count_between(self, start: int, stop: int) -> int:
        """Leave out hidden items, or narrow bounds would confirm a name or a score."""
        return sum([self._gate.is_readable(row) for row in self._stored.slice(start, stop)])

    def scores_at(self, start: int, stop: int) -> list[float]:
        return self._stored.members.scores_at(start, stop)

    def at_ranks(self, ranks: list[int], count: int) -> list[Scored]:
        def fetch(start: int, stop: int) -> list[Row]:
            found = self._stored.members.at_ranks(ranks[start:stop], stop - start)
            return self._stored.rows_of([member for member, _ in found])

        rows = walk(fetch, 0, len(ranks), count, False)
        return _scored(self._gate.first_admitted(rows, count, READ))

    def slice(self, start: int, stop: int) -> list[Scored]:
        return _scored(self._gate.readable(self._stored.slice(start, stop)))

    def page(self, start: int, stop: int, offset: int, limit: int, *, reverse: bool) -> list[Scored]:
        """Apply LIMIT to the readable items alone, or one hidden job would starve a worker that polls."""
        size = len(self)
        offset = min(offset, size)
        limit = size if limit < 0 else min(limit, size)
        rows = walk(self._stored.slice, start, stop, offset + limit, reverse)
        while offset > 0:
            row = next(rows, None)
            if row is None:
                return []
            if self._gate.is_readable(row):
                offset -= 1
        return _scored(self._gate.first_admitted(rows, limit, READ))

    def cut(self, start: int, stop: int) -> int:
        return trim(self._gate, start, stop)

    def pop(self, count: int, highest: bool) -> list[Scored]:
        return _scored(pop_readable(self._gate, count, highest))

    def draw(self, random: Random, count: int) -> list[Scored]:
        return _scored(self._rows.draw(random, count))

    def scan(self, cursor: int, count: int) -> tuple[int, list[Scored]]:
        if self._stored.table.tree is None:
            return 0, _scored(self._rows.readable())
        following, rows = self._rows.scan(cursor, count)
        return following, _scored(rows)


def _text(row: Row | None) -> bytes | None:
    if row is None:
        return None
    text: bytes = row.value
    return text


def _score(row: Row | None) -> float | None:
    if row is None:
        return None
    score: float = row.value
    return score


def _scored(rows: list[Row]) -> list[Scored]:
    return [(row.name, row.value) for row in rows]
