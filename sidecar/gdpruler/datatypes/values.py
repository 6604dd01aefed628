"""A record's value, whatever its type."""

from __future__ import annotations

from typing import TypeVar

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import PlainHash
from gdpruler.datatypes.parts import TAGGED, Parts, unpack
from gdpruler.datatypes.plain import open_plain
from gdpruler.datatypes.tagged import TaggedHash, open_tagged

Value = bytes | Collection
AnyCollection = TypeVar("AnyCollection", bound=Collection)


def decode(kind: Kind, stored: bytes) -> Value:
    if kind is Kind.STRING:
        return stored
    if stored.startswith(TAGGED):
        return open_tagged(kind, unpack(stored))
    return open_plain(kind, Parts(), unpack(stored))


def empty(interface: type[AnyCollection]) -> AnyCollection:
    """Return a new plain collection of a type, such as `Hash`."""
    collection = open_plain(interface.kind, Parts())
    assert isinstance(collection, interface)
    return collection


def hash_field(value: Value | None, field: bytes) -> bytes | None:
    """Return a field of a stored hash, plain or tagged, with no check of rights. Other values have none."""
    if isinstance(value, TaggedHash):
        row = value.get(field)
        if row is not None:
            text: bytes = row.value
            return text
        value = value.untagged
    return value.get(field) if isinstance(value, PlainHash) else None
