"""Hashes: the interface that handlers use, and the plain form."""

from __future__ import annotations

from random import Random
from typing import Any, ClassVar

from gdpruler.datatypes.collection import Collection, Kind, sample
from gdpruler.datatypes.parts import Parts
from gdpruler.datatypes.tables import Table
from gdpruler.datatypes.tree import Tree


class Hash(Collection):
    """A hash as handlers use it.

    In a view, naming a field that the caller may not use raises `Denied`, and listings leave it out.
    """

    kind: ClassVar[Kind] = Kind.HASH

    def get(self, field: bytes) -> bytes | None:
        raise NotImplementedError

    def peek(self, field: bytes) -> bytes | None:
        """Do as `get`, but count a field that the caller may not read as missing."""
        raise NotImplementedError

    def put(self, field: bytes, value: bytes) -> bytes | None:
        """Set a field, which then has no lifetime, and return its old value."""
        raise NotImplementedError

    def put_until(self, field: bytes, value: bytes, expires_at: int | None) -> None:
        """Set a field with a lifetime as `set_expiry` takes it, or with None keep the one that it has."""
        raise NotImplementedError

    def expiry(self, field: bytes) -> int | None:
        """Return when a field's lifetime ends in Unix milliseconds, 0 for none, or None if it is missing."""
        raise NotImplementedError

    def set_expiry(self, field: bytes, expires_at: int) -> None:
        """Give a field that exists a lifetime, or with 0 none. See `Keyspace.with_lifetimes`."""
        raise NotImplementedError

    def pop(self, field: bytes) -> bytes | None:
        """Remove a field, and return its value."""
        raise NotImplementedError

    def entries(self) -> dict[bytes, bytes]:
        raise NotImplementedError

    def draw(self, random: Random, count: int) -> list[tuple[bytes, bytes]]:
        """Return random fields with their values. A negative count allows repeats."""
        raise NotImplementedError

    def scan(self, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        """Return the next cursor or 0, and about `count` entries."""
        raise NotImplementedError

    def contents(self) -> dict[bytes, bytes]:
        return self.entries()


class PlainHash(Hash):
    def __init__(self, parts: Parts, header: Any = None) -> None:
        super().__init__(parts)
        self.table = Table(parts, header)

    def __len__(self) -> int:
        return self.table.count()

    def get(self, field: bytes) -> bytes | None:
        return self.table.get(field)

    def peek(self, field: bytes) -> bytes | None:
        return self.table.get(field)

    def put(self, field: bytes, value: bytes) -> bytes | None:
        return self.table.put(field, value)

    def put_until(self, field: bytes, value: bytes, expires_at: int | None) -> None:
        assert not expires_at, "a plain hash has no place for a lifetime"
        self.table.put(field, value)

    def expiry(self, field: bytes) -> int | None:
        return None if self.table.get(field) is None else 0

    def pop(self, field: bytes) -> bytes | None:
        return self.table.pop(field)

    def entries(self) -> dict[bytes, bytes]:
        return self.table.entries()

    def draw(self, random: Random, count: int) -> list[tuple[bytes, bytes]]:
        return self.table.entries_at(sample(random, len(self), count))

    def scan(self, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        return self.table.scan(cursor, count)

    def header(self) -> object:
        return self.table.header()

    def with_header(self, header: Any) -> Collection:
        return PlainHash(Parts(), header)

    def trees(self) -> list[Tree]:
        return self.table.trees()
