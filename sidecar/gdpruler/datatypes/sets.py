"""Sets: the interface that handlers use, and the plain form, which is a table whose values are empty."""

from __future__ import annotations

from random import Random
from typing import Any, ClassVar

from gdpruler.datatypes.collection import Collection, Kind, sample
from gdpruler.datatypes.numbers import parse_integer
from gdpruler.datatypes.parts import Parts
from gdpruler.datatypes.tables import SMALL_FIELDS, Table
from gdpruler.datatypes.tree import Tree


class Set(Collection):
    """A set as handlers use it.

    In a view, naming a member that the caller may not use raises `Denied`, and listings leave it out.
    """

    kind: ClassVar[Kind] = Kind.SET

    def has(self, member: bytes) -> bool:
        raise NotImplementedError

    def peek(self, member: bytes) -> bool:
        """Do as `has`, but count a member that the caller may not read as missing."""
        raise NotImplementedError

    def add(self, member: bytes) -> bool:
        """Add a member, and return whether it is new."""
        raise NotImplementedError

    def remove(self, member: bytes) -> bool:
        """Remove a member, and return whether it was there."""
        raise NotImplementedError

    def members(self) -> list[bytes]:
        """Return the members in the order in which they are stored."""
        raise NotImplementedError

    def draw(self, random: Random, count: int) -> list[bytes]:
        """Return random members. A negative count allows repeats."""
        raise NotImplementedError

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """Return the next cursor or 0, and about `count` members."""
        raise NotImplementedError

    def contents(self) -> list[bytes]:
        return sorted(self.members())


class PlainSet(Set):
    def __init__(self, parts: Parts, header: Any = None) -> None:
        super().__init__(parts)
        self.table = Table(parts, header)

    def __len__(self) -> int:
        return self.table.count()

    def has(self, member: bytes) -> bool:
        return self.table.get(member) is not None

    def peek(self, member: bytes) -> bool:
        return self.table.get(member) is not None

    def add(self, member: bytes) -> bool:
        return self.table.put(member, b"") is None

    def remove(self, member: bytes) -> bool:
        return self.table.pop(member) is not None

    def members(self) -> list[bytes]:
        return list(self.table.entries())

    def draw(self, random: Random, count: int) -> list[bytes]:
        entries = self.table.entries_at(sample(random, len(self), count))
        return [member for member, _ in entries]

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        following, entries = self.table.scan(cursor, count)
        return following, list(entries)

    def header(self) -> object:
        return self.table.header()

    def with_header(self, header: Any) -> Collection:
        return PlainSet(Parts(), header)

    def trees(self) -> list[Tree]:
        return self.table.trees()


def set_of(members: list[bytes]) -> PlainSet:
    result = PlainSet(Parts(), dict.fromkeys(members, b""))
    result.table.grow_if_large()
    return result


def in_redis_order(members: list[bytes]) -> list[bytes]:
    """Sort a small set of integers in ascending order, as Redis lists it. Any other set has no order."""
    if len(members) <= SMALL_FIELDS and all(parse_integer(member) is not None for member in members):
        return sorted(members, key=int)
    return members
