"""The stored form of a collection's header and parts: a version byte, then MessagePack."""

from __future__ import annotations

from typing import Any

import msgpack

from gdpruler.datatypes.keyspace import Keyspace, Kind, Record
from gdpruler.errors import CommandError

_VERSION = b"\x01"
_pack = msgpack.Packer().pack


def pack(value: object) -> bytes:
    packed: bytes = _pack(value)
    return _VERSION + packed


def unpack(stored: bytes) -> Any:
    if stored[:1] != _VERSION:
        raise CommandError("this collection was written by a newer version of gdpruler")
    return msgpack.unpackb(memoryview(stored)[1:])


class Collection:
    """A value being read or changed by one command. Changes reach the keyspace only in `save`."""

    kind: Kind

    def __len__(self) -> int:
        raise NotImplementedError

    def header(self, keyspace: Keyspace, key: bytes) -> object:
        """Write the changed parts, and return what the body must hold."""
        raise NotImplementedError

    def save(self, keyspace: Keyspace, key: bytes) -> None:
        if len(self):
            keyspace.update(key, self.kind, pack(self.header(keyspace, key)))
        else:
            keyspace.delete(key)

    def store_as(self, keyspace: Keyspace, key: bytes) -> int:
        """Replace whatever `key` holds with this new collection."""
        if len(self):
            keyspace.replace(key, self.kind, pack(self.header(keyspace, key)))
        else:
            keyspace.delete(key)
        return len(self)


def header_of(record: Record | None) -> Any:
    return None if record is None else unpack(record.body())
