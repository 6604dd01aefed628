"""Sets: tables whose values are empty."""

from __future__ import annotations

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.hashes import SMALL_FIELDS, Hash
from gdpruler.datatypes.numbers import parse_integer


class Set(Hash):
    kind = Kind.SET

    def __contains__(self, member: bytes) -> bool:
        return self.peek(member) is not None

    def members(self) -> list[bytes]:
        return in_redis_order(list(self.entries()))

    def contents(self) -> list[bytes]:
        return sorted(self.entries())


def in_redis_order(members: list[bytes]) -> list[bytes]:
    """Redis lists a small set of integers in ascending order, and any other in no order."""
    if len(members) <= SMALL_FIELDS and all(parse_integer(member) is not None for member in members):
        return sorted(members, key=int)
    return members
