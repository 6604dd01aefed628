"""A record's value, whatever its kind."""

from __future__ import annotations

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.lists import List
from gdpruler.datatypes.parts import unpack
from gdpruler.datatypes.sets import Set
from gdpruler.datatypes.sorted_sets import SortedSet

Value = bytes | Collection

_COLLECTIONS: dict[Kind, type[Collection]] = {each.kind: each for each in (Hash, Set, List, SortedSet)}


def decode(kind: Kind, stored: bytes) -> Value:
    return _COLLECTIONS[kind](unpack(stored)) if kind else stored
