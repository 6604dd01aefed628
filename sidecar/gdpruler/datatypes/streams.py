"""Streams: the interface that handlers use, and the plain form.

The plain form has a tree of entries in the order of their ids, and the consumer groups in a second tree. An
id is one number, with the milliseconds in its upper 64 bits. A stored entry is its id and its packed fields.
"""

from __future__ import annotations

from typing import Any, ClassVar, Final

import msgspec

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.consumer_groups import ID_BYTES, LAST_ID, UNKNOWN, ConsumerGroup, ConsumerGroups
from gdpruler.datatypes.parts import Parts, gathered
from gdpruler.datatypes.tree import Tree
from gdpruler.datatypes.undo import Step

LAST_SEQUENCE: Final = (1 << 64) - 1
_pack: Final = msgspec.msgpack.Encoder().encode
_unpack: Final = msgspec.msgpack.Decoder().decode

# An id, and the names and values of the fields in turn.
StreamEntry = tuple[int, list[bytes]]


def id_text(id_: int) -> bytes:
    return b"%d-%d" % (id_ >> 64, id_ & LAST_SEQUENCE)


def pack_entry(id_: int, fields: list[bytes]) -> bytes:
    packed: bytes = _pack(fields)
    return id_.to_bytes(ID_BYTES) + packed


def id_of(packed: bytes) -> int:
    return int.from_bytes(packed[:ID_BYTES])


def fields_of(packed: bytes) -> list[bytes]:
    fields: list[bytes] = _unpack(packed[ID_BYTES:])
    return fields


def unpack_entry(packed: bytes) -> StreamEntry:
    return id_of(packed), fields_of(packed)


class Counters:
    """What a stream remembers of entries that may have gone."""

    __slots__ = ("added", "last_id", "max_deleted")

    def __init__(self, last_id: int, max_deleted: int, added: int) -> None:
        self.last_id = last_id
        self.max_deleted = max_deleted
        self.added = added

    def set(self, last_id: int, max_deleted: int, added: int) -> None:
        self.last_id = last_id
        self.max_deleted = max_deleted
        self.added = added


class _CountersBefore(Step):
    __slots__ = ("added", "counters", "last_id", "max_deleted")

    def __init__(self, counters: Counters) -> None:
        self.counters = counters
        self.last_id = counters.last_id
        self.max_deleted = counters.max_deleted
        self.added = counters.added

    def undo(self) -> None:
        self.counters.set(self.last_id, self.max_deleted, self.added)


class Stream(Collection):
    """A stream as handlers use it.

    In a view, positions and the length count hidden entries too, and reads pass over them.

    Groups and counters have nothing of an entry but its id, so a view shares them with the stored stream.
    """

    kind: ClassVar[Kind] = Kind.STREAM

    def __init__(self, parts: Parts, groups: ConsumerGroups, counters: Counters) -> None:
        super().__init__(parts)
        self.groups = groups
        self.counters = counters

    def rank(self, id_: int) -> int:
        """Return how many entries come before that id."""
        raise NotImplementedError

    def id_at(self, position: int) -> int:
        """Return the id of the entry at a position, or 0 where there is none."""
        raise NotImplementedError

    def ids(self, start: int, stop: int) -> list[int]:
        """Return the ids of the entries at those positions, hidden ones included."""
        raise NotImplementedError

    def is_readable(self, id_: int) -> bool:
        """Return whether the stream has an entry that the caller may read. Asking is no read."""
        raise NotImplementedError

    def fields(self, id_: int) -> list[bytes] | None:
        """Return the fields of an entry that the stream has, or None if the caller may not read it."""
        raise NotImplementedError

    def read(self, start: int, stop: int, count: int, *, reverse: bool = False) -> list[StreamEntry]:
        """Return at most `count` of the entries at those positions."""
        raise NotImplementedError

    def append(self, id_: int, fields: list[bytes]) -> None:
        raise NotImplementedError

    def remove(self, id_: int) -> bool:
        """Remove an entry, and return whether it was there."""
        raise NotImplementedError

    def trim(self, count: int) -> int:
        """Remove the oldest `count` entries, and return how many have gone."""
        raise NotImplementedError

    def trim_among(self, ids: list[int]) -> list[int]:
        """Remove those entries, which the stream has, as `trim` would. Return the ids that have gone."""
        raise NotImplementedError

    def undelivered(self, group: ConsumerGroup, count: int) -> list[StreamEntry]:
        """Return at most `count` entries that the group has not had, and move the group past them."""
        raise NotImplementedError

    def has(self, id_: int) -> bool:
        return id_ != 0 and self.id_at(self.rank(id_)) == id_

    def contents(self) -> list[Any]:
        return [(id_text(id_), fields) for id_, fields in self.read(0, len(self), len(self))]

    def set_counters(self, last_id: int, max_deleted: int, added: int) -> None:
        self.parts.undo.add(_CountersBefore(self.counters))
        self.counters.set(last_id, max_deleted, added)

    def count_added(self, id_: int) -> None:
        self.set_counters(id_, self.counters.max_deleted, self.counters.added + 1)

    def count_deleted(self, id_: int) -> None:
        counters = self.counters
        self.set_counters(counters.last_id, max(id_, counters.max_deleted), counters.added)

    def take_over(self, other: Stream) -> None:
        """Copy another stream's groups and counters. This stream must have no groups yet."""
        self.groups.copy_from(other.groups)
        self.set_counters(other.counters.last_id, other.counters.max_deleted, other.counters.added)

    def advance(self, group: ConsumerGroup, ids: list[int]) -> None:
        """Move a group past those entries, which are the next after its last."""
        for id_ in ids:
            group.move_to(id_, group.entries_read + 1 if self._is_counted(group) else self._ordinal(id_))
        if ids:
            self.groups.save(group)

    def lag(self, group: ConsumerGroup) -> int | None:
        """Return how many entries follow the group's last. As in Redis, None if deletions leave that open."""
        if len(self) == 0 or self.counters.added == 0:
            return 0
        if max(group.last_id, self.counters.max_deleted) < self.id_at(0):
            return len(self)
        is_counted = group.entries_read != UNKNOWN and not self._has_gap_from(group.last_id)
        read = group.entries_read if is_counted else self._ordinal(group.last_id)
        return None if read == UNKNOWN else self.counters.added - read

    def _is_counted(self, group: ConsumerGroup) -> bool:
        """Return whether the group's count of read entries is known, and no entry after its last has gone."""
        if group.entries_read == UNKNOWN or group.last_id < self.id_at(0):
            return False
        return not self._has_gap_from(group.last_id)

    def _has_gap_from(self, id_: int) -> bool:
        """Return whether an entry was deleted, and not just trimmed, at that id or later."""
        deleted = self.counters.max_deleted
        return deleted != 0 and deleted >= id_ and len(self) > 0

    def _ordinal(self, id_: int) -> int:
        """Return how many entries were ever added up to that id, or UNKNOWN if the counters do not tell."""
        last_id = self.counters.last_id
        added = self.counters.added
        if added == 0 or (id_ <= last_id and len(self) == 0):
            return added
        if id_ > last_id or 0 < id_ < self.counters.max_deleted:
            return UNKNOWN
        if id_ == last_id:
            return added
        if id_ > self.id_at(0) or self._has_gap_from(self.id_at(0)):
            return UNKNOWN
        trimmed = added - len(self)
        return trimmed + 1 if id_ == self.id_at(0) else trimmed


class PlainStream(Stream):
    def __init__(self, entries: Tree, groups: ConsumerGroups, counters: Counters) -> None:
        super().__init__(entries.parts, groups, counters)
        self.entries = entries

    def __len__(self) -> int:
        return self.entries.count

    def rank(self, id_: int) -> int:
        return len(self) if id_ > LAST_ID else self.entries.rank(id_.to_bytes(ID_BYTES))

    def id_at(self, position: int) -> int:
        return id_of(self.entries.item(position)) if 0 <= position < len(self) else 0

    def ids(self, start: int, stop: int) -> list[int]:
        return [id_of(entry) for entry in self.entries.slice(start, stop)]

    def is_readable(self, id_: int) -> bool:
        return self.has(id_)

    def fields(self, id_: int) -> list[bytes] | None:
        return fields_of(self.entries.item(self.rank(id_)))

    def read(self, start: int, stop: int, count: int, *, reverse: bool = False) -> list[StreamEntry]:
        if reverse:
            packed = self.entries.slice(max(start, stop - count), stop)
            packed.reverse()
        else:
            packed = self.entries.slice(start, min(stop, start + count))
        return [unpack_entry(entry) for entry in packed]

    def append(self, id_: int, fields: list[bytes]) -> None:
        self.entries.insert(self.entries.count, [pack_entry(id_, fields)])
        self.count_added(id_)

    def remove(self, id_: int) -> bool:
        return self.entries.put(id_.to_bytes(ID_BYTES), None) is not None

    def trim(self, count: int) -> int:
        self.entries.cut(0, count)
        return count

    def trim_among(self, ids: list[int]) -> list[int]:
        gathered(map(self.remove, ids))
        return ids

    def undelivered(self, group: ConsumerGroup, count: int) -> list[StreamEntry]:
        entries = self.read(self.rank(group.last_id + 1), len(self), count)
        self.advance(group, [id_ for id_, _ in entries])
        return entries

    def header(self) -> object:
        counters = self.counters
        numbers = [counters.last_id, counters.max_deleted, counters.added]
        packed_numbers = [number.to_bytes(ID_BYTES) for number in numbers]
        return self.entries.root.fields(), self.groups.tree.root.fields(), packed_numbers

    def with_header(self, header: Any) -> Collection:
        return open_stream(Parts(), header)

    def trees(self) -> list[Tree]:
        return [self.entries, self.groups.tree]


def open_stream(parts: Parts, header: Any = None) -> PlainStream:
    """Return the stream that has that header, or an empty one."""
    entries, groups, packed_numbers = header or (None, None, [b"", b"", b""])
    last_id, max_deleted, added = [int.from_bytes(number) for number in packed_numbers]
    return PlainStream(
        Tree(parts, entries, ordered=True),
        ConsumerGroups(Tree(parts, groups, ordered=True)),
        Counters(last_id, max_deleted, added),
    )
