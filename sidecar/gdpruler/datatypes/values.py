"""A record's value, whatever its kind."""

from __future__ import annotations

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.parts import TAGGED, unpack
from gdpruler.datatypes.tagged import PLAIN, TAGGED_KINDS

Value = bytes | Collection


def decode(kind: Kind, stored: bytes) -> Value:
    return (TAGGED_KINDS if stored[:1] == TAGGED else PLAIN)[kind](unpack(stored)) if kind else stored
