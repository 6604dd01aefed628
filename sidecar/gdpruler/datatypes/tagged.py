"""Collections whose items each carry a tag: when the item was written, and whose it is.

A locator finds an item again. For a field or member it is the checksum of the name. For a list's element or
a stream's entry it is a number that never falls along the sequence.
"""

from __future__ import annotations

import struct
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, cast
from zlib import crc32

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.consumer_groups import ID_BYTES
from gdpruler.datatypes.hashes import Hash, Table
from gdpruler.datatypes.lists import List
from gdpruler.datatypes.parts import TAGGED, Parts, gathered, pack
from gdpruler.datatypes.sets import Set
from gdpruler.datatypes.sorted_sets import SortedSet, score_of
from gdpruler.datatypes.streams import Stream, id_of, id_text, unpack_entry
from gdpruler.datatypes.tree import Tree

# The version, the instant if that is another, the retention then, and the length of the owner's id after it.
TAG = struct.Struct(">QQQH")
AGE = struct.Struct(">QQ")  # its start
_MIDDLE = 1 << 62
PLAIN: dict[Kind, type[Collection]] = {each.kind: each for each in (Hash, Set, List, SortedSet, Stream)}
# The keyspace event for items that go by no command of their type.
REMOVAL_EVENTS = dict(zip(PLAIN, ("hdel", "srem", "lrem", "zrem", "xdel"), strict=True))


@dataclass(slots=True)
class Row:
    locator: int
    name: bytes  # the field, member or element
    value: Any  # a field's value, a member's score, or an element's position
    tag: bytes


def _tag_end(stored: bytes, start: int = 0) -> int:
    return start + TAG.size + (stored[start + TAG.size - 2] << 8 | stored[start + TAG.size - 1])


class Tagged(Collection):
    def __init__(self, header: Any = None) -> None:
        items, untagged = header or (None, None)
        self.parts = Parts()
        self.items = PLAIN[self.kind](items, self.parts)
        # A collection that was stored plain is tagged a little at a time. This is the rest of it.
        self.untagged = None if untagged is None else PLAIN[self.kind](untagged, self.parts)
        # What the index of items is yet to hear of: that it is a new collection, and the changes since.
        self.is_new = header is None
        self.changes: list[Any] = []
        self.basis: object = None

    @classmethod
    def around(cls, plain: Collection) -> Self:
        """It takes over the parts."""
        tagged = cls()
        tagged.parts, tagged.untagged, tagged.is_new = plain.parts, plain, False
        tagged.items = PLAIN[cls.kind](None, plain.parts)
        return tagged

    def __len__(self) -> int:
        return len(self.items) + len(self.untagged or ())

    def header(self) -> object:
        return self.items.header(), self.untagged.header() if self.untagged else None

    def packed(self) -> bytes:
        return TAGGED + pack(self.header())[1:]

    def trees(self) -> list[Tree]:
        return self.items.trees() + (self.untagged.trees() if self.untagged else [])

    def note(self, row: Row, old: object, new: object) -> None:
        """What was at that row and what is now, or None, in the form that the index wants."""
        self.changes.append((row.locator, old, new))
        self.parts.undo.append((self.changes.pop,))

    def scan(self, cursor: int, count: int) -> tuple[int, list[Row]]:
        """From that locator on, and then the next cursor or 0. Rows with one locator stay together."""
        raise NotImplementedError

    def rows(self) -> list[Row]:
        """All, in the collection's own order."""
        return self.scan(0, len(self))[1]

    def located(self, locators: Iterable[int]) -> list[Row]:
        wanted = set(locators)
        found = gathered(map(self._at, sorted(wanted))) if self.has_parts() else [self.rows()]
        return [row for rows in found for row in rows if row.locator in wanted]

    def get(self, name: bytes) -> Row | None:
        return None

    def has_untagged(self) -> bool:
        return bool(self.untagged)

    def tag_some(self, tag: bytes, count: int) -> None:
        assert self.untagged is not None
        for row in plain_rows(self.untagged, count):
            self.add(row.name, row.value, tag)

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        """A list's element goes to its end."""
        raise NotImplementedError

    def retag(self, row: Row, tag: bytes) -> Row:
        return self.add(row.name, row.value, tag)

    def remove(self, rows: list[Row]) -> None:
        raise NotImplementedError

    def destroy(self, rows: list[Row]) -> None:
        """For what is erased or expired, of which no trace may stay."""
        self.remove(rows)

    def _at(self, locator: int) -> list[Row]:
        return [row for row in self.scan(locator, 1)[1] if row.locator == locator]


class TaggedHash(Tagged):
    kind = Kind.HASH
    items: Hash

    @staticmethod
    def row(name: bytes, stored: bytes) -> Row:
        end = _tag_end(stored)
        return Row(crc32(name), name, stored[end:], stored[:end])

    def get(self, name: bytes) -> Row | None:
        stored = self._table.get(name)
        return None if stored is None else self.row(name, stored)

    def at(self, indexes: list[int]) -> list[Row]:
        return [self.row(*entry) for entry in self._table.entries_at(indexes)]

    def scan(self, cursor: int, count: int) -> tuple[int, list[Row]]:
        cursor, entries = self._table.scan(cursor, count)
        return cursor, [self.row(*entry) for entry in entries.items()]

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        self.items.put(name, tag + value)
        return Row(crc32(name), name, value, tag)

    def remove(self, rows: list[Row]) -> None:
        gathered(map(self.items.pop, [row.name for row in rows]))

    @property
    def _table(self) -> Table:
        return self.items


class TaggedSet(TaggedHash):
    kind = Kind.SET


class TaggedSortedSet(TaggedHash):
    kind = Kind.ZSET
    items: SortedSet  # type: ignore[assignment]

    @staticmethod
    def row(name: bytes, stored: bytes) -> Row:
        return Row(crc32(name), name, score_of(stored), stored[8:])

    def slice(self, start: int, stop: int) -> list[Row]:
        members = [member for member, _ in self.items.slice(start, stop)]
        return cast(list[Row], gathered(map(self.get, members)))

    def rows(self) -> list[Row]:
        return sorted(super().rows(), key=lambda row: (row.value, row.name))

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        self.items.put(name, value, tag)
        return Row(crc32(name), name, value + 0.0, tag)

    def remove(self, rows: list[Row]) -> None:
        gathered(map(self.items.remove, [row.name for row in rows]))

    @property
    def _table(self) -> Table:
        return self.items.scores


class _TaggedSequence(Tagged):
    _HEAD = 0  # so many bytes of an item stay in front of its locator and tag

    @property
    def _sequence(self) -> Tree:
        raise NotImplementedError

    def slice(self, start: int, stop: int) -> list[Row]:
        rows, head, tag_at = [], self._HEAD, self._HEAD + 8
        for position, stored in enumerate(self._sequence.slice(start, stop), start):
            end = _tag_end(stored, tag_at)
            locator = int.from_bytes(stored[head:tag_at])
            rows.append(Row(locator, stored[:head] + stored[end:], position, stored[tag_at:end]))
        return rows

    def scan(self, cursor: int, count: int) -> tuple[int, list[Row]]:
        start, size = self._position(cursor), len(self.items)
        following = self._locator(start + count - 1) + 1 if start + count < size else 0
        stop = self._position(following, start + count) if following else size
        return following if stop < size else 0, self.slice(start, stop)

    def insert(self, position: int, name: bytes, tag: bytes) -> Row:
        size = len(self.items)
        # In the middle it shares its neighbour's locator, so there is always room.
        locator = (
            self._locator(min(position, size - 1)) + (position == size) - (not position) if size else _MIDDLE
        )
        self._sequence.insert(position, [self._stored(locator, name, tag)])
        return Row(locator, name, position, tag)

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        return self.insert(len(self.items), name, tag)

    def retag(self, row: Row, tag: bytes) -> Row:
        self._sequence.overwrite(row.value, self._stored(row.locator, row.name, tag))
        return replace(row, tag=tag)

    def remove(self, rows: list[Row]) -> None:
        for position in sorted([row.value for row in rows], reverse=True):
            self._sequence.take(position)

    def _stored(self, locator: int, name: bytes, tag: bytes) -> bytes:
        return b"".join((name[: self._HEAD], locator.to_bytes(8), tag, name[self._HEAD :]))

    def _locator(self, position: int) -> int:
        return int.from_bytes(self._sequence[position][self._HEAD : self._HEAD + 8])

    def _position(self, locator: int, guess: int | None = None) -> int:
        """Of the first element with at least that locator. Where none has left the middle, a guess hits."""
        size = len(self.items)
        if guess is None:
            guess = locator - self._locator(0) if size else 0
        if guess <= 0:
            return 0
        if guess < size and self._locator(guess - 1) < locator <= self._locator(guess):
            return guess
        return bisect_left(range(size), locator, key=self._locator)


class TaggedList(_TaggedSequence):
    kind = Kind.LIST
    items: List

    @property
    def _sequence(self) -> Tree:
        return self.items


class TaggedStream(_TaggedSequence):
    """A row's name is the whole entry."""

    kind = Kind.STREAM
    items: Stream
    _HEAD = ID_BYTES

    @classmethod
    def around(cls, plain: Collection) -> Self:
        assert isinstance(plain, Stream)
        tagged, rest = super().around(plain), Stream(None, plain.parts)
        tagged.items.groups, tagged.items.counters = plain.groups, plain.counters
        tagged.untagged, rest.entries = rest, plain.entries
        return tagged

    @property
    def _sequence(self) -> Tree:
        return self.items.entries

    def remove(self, rows: list[Row]) -> None:
        super().remove(rows)
        if rows and 0 < self.items.id_at(0) < (last := max(id_of(row.name) for row in rows)):
            self.items.count_deleted(last)  # it has left a gap

    def destroy(self, rows: list[Row]) -> None:
        self.items.groups.forget([id_of(row.name) for row in rows])
        self.remove(rows)


TAGGED_KINDS: dict[Kind, type[Tagged]] = {
    each.kind: each for each in (TaggedHash, TaggedSet, TaggedSortedSet, TaggedList, TaggedStream)
}


def as_tagged(value: Collection) -> Tagged:
    return value if isinstance(value, Tagged) else TAGGED_KINDS[value.kind].around(value)


def plain_rows(plain: Collection, taken: int | None = None) -> list[Row]:
    """All items of a plain collection, or so many, which are then removed from it."""
    entries: Iterable[tuple[bytes, Any]]
    if isinstance(plain, List):
        entries = [(each, 0) for each in (plain.pop(taken, right=False) if taken else plain.contents())]
    elif isinstance(plain, Stream):
        entries = [(each, 0) for each in plain.entries.slice(0, taken or len(plain))]
        plain.trim(min(taken or 0, len(plain)))
    elif isinstance(plain, SortedSet):
        entries = plain.pop(taken, highest=False) if taken else plain.contents()
    else:
        assert isinstance(plain, Hash)
        entries = list((plain.scan(0, taken)[1] if taken else plain.entries()).items())
        gathered(map(plain.pop, [name for name, _ in entries if taken]))
    return [Row(0, name, value, b"") for name, value in entries]


def contents_of(kind: Kind, rows: list[Row]) -> dict[bytes, bytes] | list[Any]:
    """As `Collection.contents` would give them."""
    if kind is Kind.HASH:
        return {row.name: row.value for row in rows}
    if kind is Kind.STREAM:
        return [(id_text(id_), fields) for id_, fields in (unpack_entry(row.name) for row in rows)]
    if kind is Kind.ZSET:
        return [(row.name, row.value) for row in rows]
    return [row.name for row in (sorted(rows, key=lambda row: row.name) if kind is Kind.SET else rows)]
