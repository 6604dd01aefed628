"""Hashes, and the table of fields that sets and sorted sets are built on too."""

from __future__ import annotations

import struct
from operator import setitem
from random import Random
from typing import Any, Self
from zlib import crc32

from gdpruler.datatypes.collection import Collection, Kind, sample
from gdpruler.datatypes.parts import Parts, gathered
from gdpruler.datatypes.tree import Tree

# Redis keeps a hash of up to this many fields in insertion order, and applications come to rely on it.
SMALL_FIELDS = 512
SMALL_BYTES = 32 << 10

# Entries sort by checksum, which gives scans a cursor that outlasts any change to the tree.
_HEAD = struct.Struct(">II")
_pack_head = _HEAD.pack


def _entry(item: bytes) -> tuple[bytes, bytes]:
    end = _HEAD.size + _HEAD.unpack_from(item)[1]
    return item[_HEAD.size : end], item[end:]


class Table:
    """Fields and their values: a dict in the header while they are few, and from then on a tree."""

    def __init__(self, parts: Parts, header: Any = None) -> None:
        self.parts = parts
        self.tree = Tree(parts, header, ordered=True) if isinstance(header, list) else None
        self._small: dict[bytes, bytes] = header if isinstance(header, dict) else {}
        self._size = SMALL_BYTES  # a guess at the bytes of `_small`, which `grow` corrects

    def __len__(self) -> int:
        return len(self._small) if self.tree is None else self.tree.count

    def get(self, field: bytes) -> bytes | None:
        if self.tree is None:
            return self._small.get(field)
        prefix = _pack_head(crc32(field), len(field)) + field
        item = self.tree.find(prefix)
        return None if item is None else item[len(prefix) :]

    def put(self, field: bytes, value: bytes = b"") -> bytes | None:
        """Returns the old value."""
        if self.tree is not None:
            prefix = _pack_head(crc32(field), len(field)) + field
            item = self.tree.put(prefix, prefix + value)
            return None if item is None else item[len(prefix) :]
        small = self._small
        old = small.get(field)
        if old != value:
            self.parts.undo.append((small.pop, field) if old is None else (setitem, small, field, old))
            small[field] = value
            self._size += len(field) + len(value)
            if self._size > SMALL_BYTES or len(small) > SMALL_FIELDS:
                self.grow()
        return old

    def pop(self, field: bytes) -> bytes | None:
        if self.tree is not None:
            prefix = _pack_head(crc32(field), len(field)) + field
            item = self.tree.put(prefix, None)
            return None if item is None else item[len(prefix) :]
        if field not in self._small:
            return None
        self.parts.undo.append((self._unpop, list(self._small).index(field), field, self._small[field]))
        return self._small.pop(field)

    def grow(self) -> None:
        """Turns the dict into a tree if it has become too large."""
        small = self._small
        self._size = sum(map(len, small)) + sum(map(len, small.values()))
        if self._size > SMALL_BYTES or len(small) > SMALL_FIELDS:
            self.parts.undo.append((self._ungrow, small))
            self.tree, self._small = Tree(self.parts, ordered=True), {}
            items = (_pack_head(crc32(field), len(field)) + field + value for field, value in small.items())
            self.tree.insert(0, sorted(items))

    def entries(self) -> dict[bytes, bytes]:
        """A copy, since a later command of the transaction may change the table under a reply."""
        return dict(self._small if self.tree is None else map(_entry, self.tree.slice(0, len(self))))

    def entries_at(self, indexes: list[int]) -> list[tuple[bytes, bytes]]:
        if self.tree is None:
            entries = list(self._small.items())
            return [entries[index] for index in indexes]
        distinct = list(dict.fromkeys(indexes))
        found = dict(zip(distinct, map(_entry, gathered(map(self.tree.__getitem__, distinct))), strict=True))
        return [found[index] for index in indexes]

    def scan(self, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        if self.tree is None:
            return 0, self._small
        start, following = self._rank(cursor), 0
        stop = len(self)
        if start + count < stop:
            following = _HEAD.unpack_from(self.tree[start + count - 1])[0] + 1
            stop = self._rank(following)
        return following if stop < len(self) else 0, dict(map(_entry, self.tree.slice(start, stop)))

    def header(self) -> object:
        return self._small if self.tree is None else self.tree.root.fields()

    def _rank(self, checksum: int) -> int:
        return len(self) if self.tree is None or checksum >> 32 else self.tree.rank(checksum.to_bytes(4))

    def _unpop(self, position: int, field: bytes, value: bytes) -> None:
        small = self._small
        later = list(small)[position:]
        small[field] = value
        for other in later:
            small[other] = small.pop(other)

    def _ungrow(self, small: dict[bytes, bytes]) -> None:
        self.tree, self._small = None, small


class Hash(Table, Collection):
    kind = Kind.HASH

    def __init__(self, header: Any = None, parts: Parts | None = None) -> None:
        super().__init__(parts or Parts(), header)

    @classmethod
    def of(cls, entries: dict[bytes, bytes]) -> Self:
        result = cls(entries)
        result.grow()
        return result

    def peek(self, field: bytes) -> bytes | None:
        """As `get`, but a field that the caller may not read counts as missing."""
        return self.get(field)

    def draw(self, random: Random, count: int) -> list[tuple[bytes, bytes]]:
        return self.entries_at(sample(random, len(self), count))

    def trees(self) -> list[Tree]:
        return [] if self.tree is None else [self.tree]

    def contents(self) -> dict[bytes, bytes] | list[bytes]:
        return self.entries()
