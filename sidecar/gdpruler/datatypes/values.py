"""A record's value, whatever its kind."""

from __future__ import annotations

from typing import TypeVar

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.parts import TAGGED, unpack
from gdpruler.datatypes.tagged import PLAIN, TAGGED_KINDS, TaggedHash

Value = bytes | Collection


def decode(kind: Kind, stored: bytes) -> Value:
    return (TAGGED_KINDS if stored[:1] == TAGGED else PLAIN)[kind](unpack(stored)) if kind else stored


AnyCollection = TypeVar("AnyCollection", bound=Collection)


def empty(kind: type[AnyCollection]) -> AnyCollection:
    return kind()


def hash_field(value: Value | None, field: bytes) -> bytes | None:
    if type(value) is TaggedHash:
        if row := value.get(field):
            found: bytes = row.value
            return found
        value = value.untagged
    return value.get(field) or b"" if type(value) is Hash else None
