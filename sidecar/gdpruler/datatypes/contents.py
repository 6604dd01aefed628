"""The whole value of a record, whatever its kind."""

from __future__ import annotations

from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.keyspace import Kind, Record
from gdpruler.datatypes.lists import List
from gdpruler.datatypes.sets import Set
from gdpruler.datatypes.sorted_sets import SortedSet

Contents = bytes | dict[bytes, bytes] | list[bytes] | list[tuple[bytes, float]]


def contents(record: Record) -> Contents:
    if record.kind == Kind.STRING:
        return record.body()
    if record.kind == Kind.HASH:
        return Hash(record).entries()
    if record.kind == Kind.SET:
        return sorted(Set(record).entries())
    ordered = List(record) if record.kind == Kind.LIST else SortedSet(record)
    return ordered.slice(0, len(ordered))
