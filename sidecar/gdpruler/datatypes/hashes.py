"""Hashes, and the table of fields that sets and sorted sets are built on too."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from typing import Any
from zlib import crc32

from gdpruler.datatypes.keyspace import Keyspace, Kind, Record
from gdpruler.datatypes.stored import Collection, header_of
from gdpruler.datatypes.tree import Tree

# Redis keeps a hash of up to this many fields in insertion order, and applications come to rely on it.
SMALL_FIELDS = 512
SMALL_BYTES = 32 << 10

_HEAD = struct.Struct(">II")


def _prefix(field: bytes) -> bytes:
    """Entries sort by checksum, which gives scans a cursor that outlasts any change to the tree."""
    return _HEAD.pack(crc32(field), len(field)) + field


def _entry(item: bytes) -> tuple[bytes, bytes]:
    end = _HEAD.size + _HEAD.unpack_from(item)[1]
    return item[_HEAD.size : end], item[end:]


class Table:
    """Fields and their values: a dict in the body while they are few, and from then on a tree."""

    def __init__(self, record: Record | None = None, stored: Any = None) -> None:
        self._small: dict[bytes, bytes] = stored if isinstance(stored, dict) else {}
        self._tree = Tree(record, stored, ordered=True) if isinstance(stored, list) else None

    def __len__(self) -> int:
        return len(self._small if self._tree is None else self._tree)

    @property
    def is_small(self) -> bool:
        small = self._small
        return (
            self._tree is None
            and len(small) <= SMALL_FIELDS
            and sum(map(len, small)) + sum(map(len, small.values())) <= SMALL_BYTES
        )

    def get(self, field: bytes) -> bytes | None:
        if self._tree is None:
            return self._small.get(field)
        prefix = _prefix(field)
        item = self._tree.find(prefix)
        return None if item is None else item[len(prefix) :]

    def put(self, field: bytes, value: bytes) -> bool:
        """Whether the field is new."""
        old = self.get(field)
        if self._tree is None:
            self._small[field] = value
        elif old is None:
            self._tree.place(_prefix(field) + value)
        elif old != value:
            self._tree.swap(_prefix(field) + old, _prefix(field) + value)
        return old is None

    def pop(self, field: bytes) -> bytes | None:
        if self._tree is None:
            return self._small.pop(field, None)
        old = self.get(field)
        if old is not None:
            self._tree.swap(_prefix(field) + old, None)
        return old

    def entries(self) -> dict[bytes, bytes]:
        return self._small if self._tree is None else dict(map(_entry, self._tree.slice(0, len(self))))

    def entries_at(self, indexes: Iterable[int]) -> list[tuple[bytes, bytes]]:
        if self._tree is None:
            entries = list(self._small.items())
            return [entries[index] for index in indexes]
        wanted = list(indexes)
        found = {index: _entry(self._tree[index]) for index in set(wanted)}
        return [found[index] for index in wanted]

    def scan(self, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        if self._tree is None:
            return 0, self._small
        start, following = self._rank(cursor), 0
        stop = len(self)
        if start + count < stop:
            following = _HEAD.unpack_from(self._tree[start + count - 1])[0] + 1
            stop = self._rank(following)
        return following if stop < len(self) else 0, dict(map(_entry, self._tree.slice(start, stop)))

    def _rank(self, checksum: int) -> int:
        return len(self) if self._tree is None or checksum >> 32 else self._tree.rank(checksum.to_bytes(4))

    def write(self, keyspace: Keyspace, key: bytes) -> object:
        if self.is_small:
            return self._small
        if self._tree is None:
            items = sorted(_prefix(field) + value for field, value in self._small.items())
            self._tree = Tree.of(items, ordered=True)
        return self._tree.write(keyspace, key)


class Hash(Table, Collection):
    kind = Kind.HASH

    def __init__(self, record: Record | None = None) -> None:
        super().__init__(record, header_of(record))

    def header(self, keyspace: Keyspace, key: bytes) -> object:
        return self.write(keyspace, key)


def field_of(record: Record, field: bytes) -> bytes | None:
    return Hash(record).get(field) if record.kind == Kind.HASH else None
