"""A record's value, whatever its type."""

from __future__ import annotations

from typing import TypeVar

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import PlainHash
from gdpruler.datatypes.parts import PLAIN, WITH_LIFETIMES, Parts, unpack
from gdpruler.datatypes.plain import open_plain
from gdpruler.datatypes.tagged import TaggedHash, lifetime_in_tag, open_tagged

Value = bytes | Collection
AnyCollection = TypeVar("AnyCollection", bound=Collection)


def decode(kind: Kind, stored: bytes) -> Value:
    if kind is Kind.STRING:
        return stored
    if stored.startswith(PLAIN):
        return open_plain(kind, Parts(), unpack(stored))
    return open_tagged(kind, unpack(stored), stored.startswith(WITH_LIFETIMES))


def empty(interface: type[AnyCollection]) -> AnyCollection:
    """Return a new plain collection of a type, such as `Hash`."""
    collection = open_plain(interface.kind, Parts())
    assert isinstance(collection, interface)
    return collection


def hash_field(value: Value | None, field: bytes, now_ms: int = 0) -> bytes | None:
    """Return a field of a stored hash, plain or tagged, with no check of rights. Other values have none.

    A field whose lifetime is over at `now_ms` counts as missing.
    """
    if isinstance(value, TaggedHash):
        row = value.get(field)
        if row is not None:
            text: bytes = row.value
            return None if 0 < lifetime_in_tag(row.tag) <= now_ms else text
        value = value.untagged
    return value.get(field) if isinstance(value, PlainHash) else None
