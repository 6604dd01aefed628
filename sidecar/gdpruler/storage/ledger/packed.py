"""A map for what the ledger remembers of everyone, for ever, in a few dozen bytes each.

A dictionary costs about 200 bytes for each entry's objects. Here the entries lie in a fixed number of strings
of bytes, so they cost little beyond their content, and a summary saves and loads them without a look at each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Final, Generic, TypeVar

import msgpack

Value = TypeVar("Value")
# What a summary keeps of one map. Its keys and values are never changed, so a thread may read a copy.
Table = dict[Any, Any]

_BUCKET_BITS: Final = 14
BUCKETS: Final = 1 << _BUCKET_BITS
_BUCKET_OVERHEAD_BYTES: Final = 120


class PackedMap(Generic[Value]):
    """Maps bytes to values. The first two bytes of the keys must be spread evenly, as a pseudonym's are."""

    def __init__(self, pack: Callable[[Value], bytes], unpack: Callable[[bytes], Value]) -> None:
        self.size_bytes = 0
        self._pack = pack
        self._unpack = unpack
        self._buckets: dict[int, bytes] = {}  # each a MessagePack map of packed values
        # The entry that was last found or set. One request asks for the same entry several times.
        self._recent_key: bytes | None = None
        self._recent_packed: bytes | None = None

    def __bool__(self) -> bool:
        return bool(self._buckets)

    def __contains__(self, key: bytes) -> bool:
        return self.get_packed(key) is not None

    def get(self, key: bytes, default: Value) -> Value:
        packed = self.get_packed(key)
        return default if packed is None else self._unpack(packed)

    def set(self, key: bytes, value: Value) -> None:
        self.set_packed(key, self._pack(value))

    def remove(self, key: bytes) -> None:
        self.set_packed(key, None)

    def items(self) -> Iterator[tuple[bytes, Value]]:
        """Yield the entries in an order that depends only on their keys."""
        for number in sorted(self._buckets):
            for key, packed in sorted(msgpack.unpackb(self._buckets[number]).items()):
                yield key, self._unpack(packed)

    def keys_in(self, number: int) -> list[bytes]:
        """Return the keys in one of the `BUCKETS`. A key never moves to another."""
        bucket = self._buckets.get(number)
        return [] if bucket is None else sorted(msgpack.unpackb(bucket))

    def get_packed(self, key: bytes) -> bytes | None:
        if not self._buckets:
            return None
        if key == self._recent_key:
            return self._recent_packed
        bucket = self._buckets.get(_bucket_of(key))
        if bucket is None or bucket.find(key) < 0:  # looking for the bytes is far quicker than unpacking
            return None
        packed: bytes | None = msgpack.unpackb(bucket).get(key)
        self._recent_key = key
        self._recent_packed = packed
        return packed

    def set_packed(self, key: bytes, packed: bytes | None) -> None:
        """Set what `get_packed` will give."""
        number = _bucket_of(key)
        entries: dict[bytes, bytes] = {}
        bucket = self._buckets.pop(number, None)
        if bucket is not None:
            entries = msgpack.unpackb(bucket)
            self.size_bytes -= len(bucket) + _BUCKET_OVERHEAD_BYTES
        if packed is None:
            entries.pop(key, None)
        else:
            entries[key] = packed
        if entries:
            self._keep(number, msgpack.packb(entries))
        self._recent_key = key
        self._recent_packed = packed

    def table(self) -> Table:
        return dict(self._buckets)

    def load(self, table: Table) -> None:
        """Fill an empty map with what `table` gave."""
        self._buckets = table
        self._recent_key = None
        self.size_bytes = sum(map(len, table.values())) + len(table) * _BUCKET_OVERHEAD_BYTES

    def _keep(self, number: int, bucket: bytes) -> None:
        self._buckets[number] = bucket
        self.size_bytes += len(bucket) + _BUCKET_OVERHEAD_BYTES


def _bucket_of(key: bytes) -> int:
    first_bits = key[0] << 8 | key[1] if len(key) > 1 else int.from_bytes(key)
    return first_bits >> (16 - _BUCKET_BITS)


def of_numbers() -> PackedMap[int]:
    return PackedMap(msgpack.packb, msgpack.unpackb)


def of_plain_data() -> PackedMap[Any]:
    """Return a map for anything that MessagePack takes. A tuple comes back as a list."""
    return PackedMap(msgpack.packb, msgpack.unpackb)


class Symbols:
    """Numbers what many entries have in common, such as the name of a purpose, so that it is kept once."""

    def __init__(self) -> None:
        self._packed: list[bytes] = []
        self._numbers: dict[bytes, int] = {}

    def number_of(self, content: object) -> int:
        return self._add(msgpack.packb(content))

    def content_of(self, number: int) -> Any:
        return msgpack.unpackb(self._packed[number])

    def table(self) -> Table:
        return dict(self._numbers)

    def load(self, table: Table) -> None:
        for packed in table:
            self._add(packed)

    def _add(self, packed: bytes) -> int:
        if packed not in self._numbers:
            self._numbers[packed] = len(self._packed)
            self._packed.append(packed)
        return self._numbers[packed]
