"""Makes the plain form of whichever type is asked for."""

from __future__ import annotations

from typing import Any

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import PlainHash
from gdpruler.datatypes.lists import PlainList
from gdpruler.datatypes.parts import Parts
from gdpruler.datatypes.sets import PlainSet
from gdpruler.datatypes.sorted_sets import PlainSortedSet
from gdpruler.datatypes.streams import open_stream


def open_plain(kind: Kind, parts: Parts, header: Any = None) -> Collection:
    """Return the plain collection that has that header, or an empty one."""
    if kind is Kind.HASH:
        return PlainHash(parts, header)
    if kind is Kind.LIST:
        return PlainList(parts, header)
    if kind is Kind.SET:
        return PlainSet(parts, header)
    if kind is Kind.ZSET:
        return PlainSortedSet(parts, header)
    assert kind is Kind.STREAM
    return open_stream(parts, header)
