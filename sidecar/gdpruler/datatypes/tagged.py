"""The stored form of a collection whose items each carry a tag: when the item was written, and whose it is.

A tagged collection wraps a plain one, whose stored items have the tags in them. Handlers never see it. They
get a view, which reads its items as rows and decides on each.

A locator lets the index of items find an item again without keeping its name in memory. For a field or a
member, it is the checksum of the name. For a list's element or a stream's entry, it is a number that never
falls along the sequence. Several items may share a locator.
"""

from __future__ import annotations

import struct
from bisect import bisect_left
from collections.abc import Iterable
from typing import Any, ClassVar, Final
from zlib import crc32

from mypy_extensions import mypyc_attr

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.consumer_groups import ID_BYTES
from gdpruler.datatypes.hashes import PlainHash
from gdpruler.datatypes.lists import PlainList
from gdpruler.datatypes.parts import TAGGED, WITH_LIFETIMES, Parts, gathered, pack
from gdpruler.datatypes.plain import open_plain
from gdpruler.datatypes.sets import PlainSet
from gdpruler.datatypes.sorted_sets import SCORE_BYTES, PlainSortedSet, score_of
from gdpruler.datatypes.streams import PlainStream, fields_of, id_of, id_text, open_stream
from gdpruler.datatypes.tables import Table
from gdpruler.datatypes.tree import Tree
from gdpruler.datatypes.undo import Step

# A tag has the item's version, the instant of its last write or 0 if that is the version, the retention at
# that time, and the length of the owner's id. The id follows. The first two numbers are the item's age.
# `storage/items.py` says what is added under a DataPolicy's `maxAge`.
TAG: Final = struct.Struct(">QQQH")
AGE: Final = struct.Struct(">QQ")
TAG_BYTES: Final = 26
AGE_BYTES: Final = 16
# Only a hash's field has these in its tag's retention. The first is a bit: the tag ends with the end of the
# field's lifetime, in Unix milliseconds. The second is a whole retention: the field ages with its key.
HAS_LIFETIME: Final = 1 << 62
AGELESS: Final = 1 << 61
LIFETIME_BYTES: Final = 8
_LIFETIME_BIT: Final = HAS_LIFETIME >> 56  # in the retention's first byte
_FIELD_BITS: Final = (HAS_LIFETIME | AGELESS) >> 56

_LOCATOR_BYTES: Final = 8
# A sequence's first locator, which leaves room for it to grow at both ends.
_FIRST_LOCATOR: Final = 1 << 62

# The keyspace event for items that are removed by no command of their type.
REMOVAL_EVENTS: Final = {
    Kind.HASH: "hdel",
    Kind.SET: "srem",
    Kind.LIST: "lrem",
    Kind.ZSET: "zrem",
    Kind.STREAM: "xdel",
}


@mypyc_attr(acyclic=True)
class Row:
    """One item, whatever the type of its collection."""

    __slots__ = ("locator", "name", "tag", "value")

    def __init__(self, locator: int, name: bytes, value: Any, tag: bytes) -> None:
        self.locator = locator
        self.name = name  # the field, the member, the element, or the whole packed entry of a stream
        self.value = value  # a field's value, a member's score, or the position of an element or entry
        self.tag = tag


class ItemChange:
    """What was at a locator, and what is there now. Each is None, or an item as the index knows it."""

    __slots__ = ("locator", "new", "old")

    def __init__(self, locator: int, old: object, new: object) -> None:
        self.locator = locator
        self.old = old
        self.new = new


class _NotedChange(Step):
    __slots__ = ("changes",)

    def __init__(self, changes: list[ItemChange]) -> None:
        self.changes = changes

    def undo(self) -> None:
        self.changes.pop()


class Tagged(Collection):
    def __init__(self, items: Collection) -> None:
        super().__init__(items.parts)
        self.items = items
        # A collection that was stored plain is tagged a little at a time. This is the rest of it.
        self.untagged: Collection | None = None
        # What the index of items has yet to hear: that the collection is new, what its items were judged by,
        # and the changes since the last commit.
        self.is_new = False
        self.basis: object = None
        self.changes: list[ItemChange] = []

    def __len__(self) -> int:
        if self.untagged is None:
            return len(self.items)
        return len(self.items) + len(self.untagged)

    # Reading rows

    def get(self, name: bytes) -> Row | None:
        """Return the row of a field or a member. The items of a list or a stream have no names."""
        return None

    def slice(self, start: int, stop: int) -> list[Row]:
        """Return the rows at those positions of a list, a stream or a sorted set."""
        raise NotImplementedError

    def scan(self, cursor: int, count: int) -> tuple[int, list[Row]]:
        """Return the next cursor or 0, and rows from that locator on. Rows with one locator stay together."""
        raise NotImplementedError

    def rows(self) -> list[Row]:
        """Return all rows, in the collection's own order."""
        _, rows = self.scan(0, len(self))
        return rows

    def located(self, locators: Iterable[int]) -> list[Row]:
        """Return the rows that have one of those locators."""
        wanted = set(locators)
        if not self.has_parts():
            return [row for row in self.rows() if row.locator in wanted]
        found = gathered(map(self._rows_at, sorted(wanted)))
        return [row for rows in found for row in rows]

    def _rows_at(self, locator: int) -> list[Row]:
        _, rows = self.scan(locator, 1)
        return [row for row in rows if row.locator == locator]

    # Changing rows. Whoever does so also calls `note`.

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        """Set a field or a member, or append an element or an entry."""
        raise NotImplementedError

    def retag(self, row: Row, tag: bytes) -> Row:
        return self.add(row.name, row.value, tag)

    def remove(self, rows: list[Row]) -> None:
        raise NotImplementedError

    def destroy(self, rows: list[Row]) -> None:
        """Remove rows that are erased or expired, of which no trace may stay."""
        self.remove(rows)

    def has_untagged(self) -> bool:
        return self.untagged is not None and len(self.untagged) > 0

    def tag_some(self, tag: bytes, count: int) -> None:
        """Give about `count` of the untagged items that tag."""
        assert self.untagged is not None
        for row in _take_plain_rows(self.untagged, count):
            self.add(row.name, row.value, tag)

    # What the index of items has yet to hear

    def note(self, row: Row, old: object, new: object) -> None:
        """Remember a change at that row for the next commit. A rollback forgets it."""
        self.changes.append(ItemChange(row.locator, old, new))
        self.parts.undo.add(_NotedChange(self.changes))

    def take_changes(self) -> list[ItemChange]:
        """Return the changes since the last commit, after which the collection is no longer new."""
        changes = self.changes
        self.changes = []
        self.is_new = False
        return changes

    # The stored form

    def header(self) -> object:
        if self.untagged is None or len(self.untagged) == 0:
            return self.items.header(), None
        return self.items.header(), self.untagged.header()

    def with_header(self, header: Any) -> Collection:
        return open_tagged(self.kind, header)

    def packed(self) -> bytes:
        return pack(self.header(), TAGGED)

    def trees(self) -> list[Tree]:
        if self.untagged is None or len(self.untagged) == 0:
            return self.items.trees()
        return self.items.trees() + self.untagged.trees()


class TaggedTable(Tagged):
    """A collection whose items have names. In the table, a field's value follows its tag."""

    def __init__(self, items: Collection, table: Table) -> None:
        super().__init__(items)
        self.table = table

    def get(self, name: bytes) -> Row | None:
        stored = self.table.get(name)
        return None if stored is None else self.row_from(name, stored)

    def at(self, indexes: list[int]) -> list[Row]:
        """Return the rows at those positions of the table."""
        return [self.row_from(name, stored) for name, stored in self.table.entries_at(indexes)]

    def scan(self, cursor: int, count: int) -> tuple[int, list[Row]]:
        following, entries = self.table.scan(cursor, count)
        return following, [self.row_from(name, stored) for name, stored in entries.items()]

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        text: bytes = value
        self.table.put(name, tag + text)
        return Row(crc32(name), name, text, tag)

    def remove(self, rows: list[Row]) -> None:
        gathered(map(self.table.pop, [row.name for row in rows]))

    def row_from(self, name: bytes, stored: bytes) -> Row:
        end = _tag_end(stored, 0)
        return Row(crc32(name), name, stored[end:], stored[:end])


class TaggedHash(TaggedTable):
    kind: ClassVar[Kind] = Kind.HASH

    def __init__(self, fields: PlainHash, has_lifetimes: bool) -> None:
        super().__init__(fields, fields.table)
        self.has_lifetimes = has_lifetimes  # it stays so when the last of them has gone

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        if tag[AGE_BYTES] & _FIELD_BITS:
            self.has_lifetimes = True
        return super().add(name, value, tag)

    def with_header(self, header: Any) -> Collection:
        return open_tagged(self.kind, header, self.has_lifetimes)

    def packed(self) -> bytes:
        return pack(self.header(), WITH_LIFETIMES if self.has_lifetimes else TAGGED)


class TaggedSet(TaggedTable):
    kind: ClassVar[Kind] = Kind.SET


class TaggedSortedSet(TaggedTable):
    """A sorted set with tags. In the table, the tag follows the score. The order has no tags."""

    kind: ClassVar[Kind] = Kind.ZSET

    def __init__(self, members: PlainSortedSet) -> None:
        super().__init__(members, members.scores)
        self.members = members

    def slice(self, start: int, stop: int) -> list[Row]:
        return self.rows_of(self.members.members_at(start, stop))

    def rows_of(self, members: list[bytes]) -> list[Row]:
        return [row for row in gathered(map(self.get, members)) if row is not None]

    def rows(self) -> list[Row]:
        return sorted(super().rows(), key=lambda row: (row.value, row.name))

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        score: float = value
        self.members.put_tagged(name, score, tag)
        return Row(crc32(name), name, score + 0.0, tag)  # as it is stored, with -0.0 as 0.0

    def remove(self, rows: list[Row]) -> None:
        gathered(map(self.members.remove, [row.name for row in rows]))

    def row_from(self, name: bytes, stored: bytes) -> Row:
        return Row(crc32(name), name, score_of(stored), stored[SCORE_BYTES:])


class TaggedSequence(Tagged):
    """A list or a stream. A stored item has its first `head_bytes`, its locator, its tag, and its rest.

    The head is a stream entry's id, which must stay in front for the tree to sort by it.
    """

    def __init__(self, items: Collection, sequence: Tree, head_bytes: int) -> None:
        super().__init__(items)
        self._sequence = sequence
        self._head_bytes = head_bytes

    def slice(self, start: int, stop: int) -> list[Row]:
        return self.rows_from(self._sequence.slice(start, stop), start)

    def rows_from(self, items: list[bytes], start: int) -> list[Row]:
        """Return the rows of stored items, the first of which is at position `start`."""
        head = self._head_bytes
        tag_at = head + _LOCATOR_BYTES
        rows = []
        position = start
        for stored in items:
            end = _tag_end(stored, tag_at)
            name = stored[:head] + stored[end:] if head else stored[end:]
            rows.append(Row(int.from_bytes(stored[head:tag_at]), name, position, stored[tag_at:end]))
            position += 1
        return rows

    def scan(self, cursor: int, count: int) -> tuple[int, list[Row]]:
        size = self._sequence.count
        start = self._position(cursor, cursor - self._locator(0)) if size else 0
        if start + count >= size:
            return 0, self.slice(start, size)
        following = self._locator(start + count - 1) + 1
        stop = self._position(following, start + count)
        return (following if stop < size else 0), self.slice(start, stop)

    def insert(self, position: int, name: bytes, tag: bytes) -> Row:
        locator = self._new_locator(position)
        self._sequence.insert(position, [self._stored(locator, name, tag)])
        return Row(locator, name, position, tag)

    def add(self, name: bytes, value: Any, tag: bytes) -> Row:
        return self.insert(self._sequence.count, name, tag)

    def overwrite(self, row: Row, name: bytes, tag: bytes) -> Row:
        self._sequence.overwrite(row.value, self._stored(row.locator, name, tag))
        return Row(row.locator, name, row.value, tag)

    def retag(self, row: Row, tag: bytes) -> Row:
        return self.overwrite(row, row.name, tag)

    def remove(self, rows: list[Row]) -> None:
        positions: list[int] = [row.value for row in rows]
        if len(positions) > 1:
            positions.sort(reverse=True)  # so that no removal shifts a later one
        for position in positions:
            self._sequence.take(position)

    def _stored(self, locator: int, name: bytes, tag: bytes) -> bytes:
        head = self._head_bytes
        return b"".join([name[:head], locator.to_bytes(_LOCATOR_BYTES), tag, name[head:]])

    def _locator(self, position: int) -> int:
        head = self._head_bytes
        return int.from_bytes(self._sequence.item(position)[head : head + _LOCATOR_BYTES])

    def _new_locator(self, position: int) -> int:
        size = self._sequence.count
        if size == 0:
            return _FIRST_LOCATOR
        if position == 0:
            return self._locator(0) - 1
        if position == size:
            return self._locator(size - 1) + 1
        return self._locator(position)  # in the middle it shares its neighbour's, so there is always room

    def _position(self, locator: int, guess: int) -> int:
        """Return the position of the first item with at least that locator.

        The guess is right if no item has come or gone in the middle, and then spares a search that would
        load many parts.
        """
        size = self._sequence.count
        if guess <= 0:
            return 0
        if guess < size and self._locator(guess - 1) < locator <= self._locator(guess):
            return guess
        return bisect_left(range(size), locator, key=self._locator)


class TaggedList(TaggedSequence):
    kind: ClassVar[Kind] = Kind.LIST


class TaggedStream(TaggedSequence):
    kind: ClassVar[Kind] = Kind.STREAM

    def __init__(self, stream: PlainStream) -> None:
        super().__init__(stream, stream.entries, ID_BYTES)
        self.stream = stream

    def remove(self, rows: list[Row]) -> None:
        super().remove(rows)
        if not rows:
            return
        last_removed = max([id_of(row.name) for row in rows])
        if 0 < self.stream.id_at(0) < last_removed:  # it has left a gap
            self.stream.count_deleted(last_removed)

    def destroy(self, rows: list[Row]) -> None:
        self.stream.groups.forget([id_of(row.name) for row in rows])
        self.remove(rows)


def has_lifetime(tag: bytes) -> bool:
    return tag[AGE_BYTES] & _LIFETIME_BIT != 0


def lifetime_in_tag(tag: bytes) -> int:
    """Return when a field's lifetime ends, in Unix milliseconds, or 0 if it has none."""
    return int.from_bytes(tag[-LIFETIME_BYTES:]) if has_lifetime(tag) else 0


def _tag_end(stored: bytes, start: int) -> int:
    """Return where the tag ends that begins at `start`."""
    owner_at = start + TAG_BYTES
    return owner_at + (stored[owner_at - 2] << 8 | stored[owner_at - 1])


def _wrap(items: Collection, has_lifetimes: bool = False) -> Tagged:
    if isinstance(items, PlainHash):
        return TaggedHash(items, has_lifetimes)
    if isinstance(items, PlainSet):
        return TaggedSet(items, items.table)
    if isinstance(items, PlainSortedSet):
        return TaggedSortedSet(items)
    if isinstance(items, PlainList):
        return TaggedList(items, items.tree, 0)
    assert isinstance(items, PlainStream)
    return TaggedStream(items)


def new_tagged(kind: Kind, basis: object = None) -> Tagged:
    """Return an empty collection that the index does not know. `basis` is what its items are judged by."""
    tagged = _wrap(open_plain(kind, Parts()))
    tagged.is_new = True
    tagged.basis = basis
    return tagged


def open_tagged(kind: Kind, header: Any, has_lifetimes: bool = False) -> Tagged:
    items, untagged = header
    parts = Parts()
    tagged = _wrap(open_plain(kind, parts, items), has_lifetimes)
    if untagged is not None:
        tagged.untagged = open_plain(kind, parts, untagged)
    return tagged


def as_tagged(value: Collection) -> Tagged:
    """Return a stored collection in tagged form. A plain one becomes the untagged rest, and shares its parts.

    The plain collection itself is left as it is, so a rollback can put it back.
    """
    if isinstance(value, Tagged):
        return value
    if isinstance(value, PlainStream):
        # The groups and counters go to the tagged side at once, and only the entries stay behind.
        blank = open_stream(value.parts)
        tagged = _wrap(PlainStream(blank.entries, value.groups, value.counters))
        tagged.untagged = PlainStream(value.entries, blank.groups, blank.counters)
    else:
        tagged = _wrap(open_plain(value.kind, value.parts))
        tagged.untagged = value
    return tagged


def plain_rows(plain: Collection) -> list[Row]:
    """Return all items of a plain collection, as rows with no locator and no tag."""
    if isinstance(plain, PlainList):
        return _sequence_rows(plain.contents())
    if isinstance(plain, PlainStream):
        return _sequence_rows(plain.entries.slice(0, len(plain)))
    if isinstance(plain, PlainSortedSet):
        return _named_rows(plain.contents())
    return _named_rows(_table_of(plain).entries().items())


def _take_plain_rows(plain: Collection, count: int) -> list[Row]:
    """Remove about `count` items from the start of a plain collection, and return them likewise."""
    if isinstance(plain, PlainList):
        return _sequence_rows(plain.pop(count, right=False))
    if isinstance(plain, PlainStream):
        entries = plain.entries.slice(0, count)
        plain.trim(len(entries))
        return _sequence_rows(entries)
    if isinstance(plain, PlainSortedSet):
        return _named_rows(plain.pop(count, highest=False))
    table = _table_of(plain)
    _, fields = table.scan(0, count)
    rows = _named_rows(fields.items())
    gathered(map(table.pop, [row.name for row in rows]))
    return rows


def _table_of(plain: Collection) -> Table:
    assert isinstance(plain, PlainHash | PlainSet)
    return plain.table


def _sequence_rows(names: list[bytes]) -> list[Row]:
    return [Row(0, name, 0, b"") for name in names]


def _named_rows(entries: Iterable[tuple[bytes, object]]) -> list[Row]:
    return [Row(0, name, value, b"") for name, value in entries]


def contents_of(kind: Kind, rows: list[Row]) -> dict[bytes, bytes] | list[Any]:
    """Return rows in the form that `Collection.contents` gives."""
    if kind is Kind.HASH:
        return {row.name: row.value for row in rows}
    if kind is Kind.STREAM:
        return [(id_text(id_of(row.name)), fields_of(row.name)) for row in rows]
    if kind is Kind.ZSET:
        return [(row.name, row.value) for row in rows]
    names = [row.name for row in rows]
    return sorted(names) if kind is Kind.SET else names
