"""The table of fields and values that hashes, sets and sorted sets are built on.

A small table is a dict in the record's header, in the order of insertion. Once it outgrows that, it becomes a
tree for good. There each item is the field's checksum, its length, the field, and the value. Sorting by
checksum gives scans a cursor that outlasts any change to the tree.
"""

from __future__ import annotations

import struct
from typing import Any, Final
from zlib import crc32

from gdpruler.datatypes.parts import Parts, gathered
from gdpruler.datatypes.tree import Tree
from gdpruler.datatypes.undo import Step

# Redis keeps a hash of up to this many fields in insertion order, and applications come to rely on it.
SMALL_FIELDS: Final = 512
SMALL_BYTES: Final = 32 << 10

_HEAD: Final = struct.Struct(">II")  # the field's checksum and length
_HEAD_BYTES: Final = 8
_CHECKSUM_BYTES: Final = 4
_pack_head: Final = _HEAD.pack


def _prefix(field: bytes) -> bytes:
    """Return how the field's item in the tree begins."""
    return _pack_head(crc32(field), len(field)) + field


def _entry(item: bytes) -> tuple[bytes, bytes]:
    """Return the field and the value of an item in the tree."""
    _, length = _HEAD.unpack_from(item)
    end: int = _HEAD_BYTES + length
    return item[_HEAD_BYTES:end], item[end:]


class Table:
    __slots__ = ("most_bytes", "parts", "small", "tree")

    def __init__(self, parts: Parts, header: Any = None) -> None:
        self.parts = parts
        self.tree = Tree(parts, header, ordered=True) if isinstance(header, list) else None
        self.small: dict[bytes, bytes] = header if isinstance(header, dict) else {}
        # A guess at the bytes in `small`, which errs on the high side. It spares most writes a count.
        self.most_bytes = SMALL_BYTES

    def count(self) -> int:
        return len(self.small) if self.tree is None else self.tree.count

    def get(self, field: bytes) -> bytes | None:
        if self.tree is None:
            return self.small.get(field)
        prefix = _prefix(field)
        item = self.tree.find(prefix)
        return None if item is None else item[len(prefix) :]

    def put(self, field: bytes, value: bytes) -> bytes | None:
        """Set a field, and return its old value."""
        if self.tree is not None:
            prefix = _prefix(field)
            item = self.tree.put(prefix, prefix + value)
            return None if item is None else item[len(prefix) :]
        small = self.small
        old = small.get(field)
        if old is None or old != value:
            self.parts.undo.add(_FieldBefore(small, field, old))
            small[field] = value
            self.most_bytes += len(field) + len(value)
            if self.most_bytes > SMALL_BYTES or len(small) > SMALL_FIELDS:
                self.grow_if_large()
        return old

    def pop(self, field: bytes) -> bytes | None:
        """Remove a field, and return its value."""
        if self.tree is not None:
            prefix = _prefix(field)
            item = self.tree.put(prefix, None)
            return None if item is None else item[len(prefix) :]
        if field not in self.small:
            return None
        self.parts.undo.add(_RemovedField(self.small, field))
        return self.small.pop(field)

    def grow_if_large(self) -> None:
        """Turn the dict into a tree, if it has too many fields or bytes."""
        small = self.small
        self.most_bytes = sum(map(len, small)) + sum(map(len, small.values()))
        if self.most_bytes <= SMALL_BYTES and len(small) <= SMALL_FIELDS:
            return
        self.parts.undo.add(_Grown(self))
        tree = Tree(self.parts, ordered=True)
        self.tree = tree
        self.small = {}
        tree.insert(0, sorted([_prefix(field) + value for field, value in small.items()]))

    def entries(self) -> dict[bytes, bytes]:
        """Return a copy, since a later command of the transaction may change the table under a reply."""
        if self.tree is None:
            return self.small.copy()
        return entries_in(self.tree.slice(0, self.tree.count))

    def entries_at(self, indexes: list[int]) -> list[tuple[bytes, bytes]]:
        if self.tree is None:
            entries = list(self.small.items())
            return [entries[index] for index in indexes]
        distinct = list(dict.fromkeys(indexes))
        items = gathered(map(self.tree.item, distinct))
        by_index = {index: _entry(item) for index, item in zip(distinct, items, strict=True)}
        return [by_index[index] for index in indexes]

    def scan(self, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        """Return the next cursor or 0, and about `count` entries. Fields with one checksum stay together."""
        tree = self.tree
        if tree is None:
            return 0, self.small
        start = _rank(tree, cursor)
        stop = tree.count
        following = 0
        if start + count < stop:
            following = int.from_bytes(tree.item(start + count - 1)[:_CHECKSUM_BYTES]) + 1
            stop = _rank(tree, following)
        if stop == tree.count:
            following = 0
        return following, entries_in(tree.slice(start, stop))

    def header(self) -> object:
        return self.small if self.tree is None else self.tree.root.fields()

    def trees(self) -> list[Tree]:
        return [] if self.tree is None else [self.tree]


def entries_in(items: list[bytes]) -> dict[bytes, bytes]:
    return dict(map(_entry, items))


def _rank(tree: Tree, checksum: int) -> int:
    """Return how many fields have a smaller checksum. A client's cursor may be larger than any."""
    if checksum >> 8 * _CHECKSUM_BYTES:
        return tree.count
    return tree.rank(checksum.to_bytes(_CHECKSUM_BYTES))


class _FieldBefore(Step):
    __slots__ = ("field", "small", "value")

    def __init__(self, small: dict[bytes, bytes], field: bytes, value: bytes | None) -> None:
        self.small = small
        self.field = field
        self.value = value

    def undo(self) -> None:
        if self.value is None:
            del self.small[self.field]
        else:
            self.small[self.field] = self.value


class _RemovedField(Step):
    __slots__ = ("field", "position", "small", "value")

    def __init__(self, small: dict[bytes, bytes], field: bytes) -> None:
        self.small = small
        self.field = field
        self.value = small[field]
        self.position = list(small).index(field)

    def undo(self) -> None:
        """Put the field back in its place. A dict only appends, so the later fields move behind it."""
        small = self.small
        later = list(small)[self.position :]
        small[self.field] = self.value
        for field in later:
            small[field] = small.pop(field)


class _Grown(Step):
    __slots__ = ("small", "table")

    def __init__(self, table: Table) -> None:
        self.table = table
        self.small = table.small

    def undo(self) -> None:
        self.table.tree = None
        self.table.small = self.small
