"""Reads a collection's items straight from its stored nodes, for a pass that loads no part into it."""

from __future__ import annotations

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.hashes import PlainHash
from gdpruler.datatypes.lists import PlainList
from gdpruler.datatypes.sets import PlainSet
from gdpruler.datatypes.sorted_sets import PlainSortedSet, score_of
from gdpruler.datatypes.streams import PlainStream
from gdpruler.datatypes.tables import Table, entries_in
from gdpruler.datatypes.tagged import Row, Tagged, TaggedSequence, TaggedTable
from gdpruler.datatypes.tree import Tree


def sides_of(value: Collection) -> list[Collection]:
    """Return the collection, and the rest of it that is yet to be tagged."""
    if isinstance(value, Tagged) and value.untagged is not None:
        return [value, value.untagged]
    return [value]


def tree_of(side: Collection) -> Tree | None:
    """Return the tree that has each item once, or None if the items are in a small table."""
    plain = side.items if isinstance(side, Tagged) else side
    if isinstance(plain, PlainList):
        return plain.tree
    if isinstance(plain, PlainStream):
        return plain.entries
    return _table_of(plain).tree


def rows_in_header(side: Collection) -> list[Row]:
    """Return the items that lie in the record itself. Those of a plain collection have no tag."""
    tree = tree_of(side)
    if tree is None:
        plain = side.items if isinstance(side, Tagged) else side
        return _table_rows(side, _table_of(plain).small)
    return [] if tree.root.height else rows_in_leaf(side, tree.root.items)


def rows_in_leaf(side: Collection, items: list[bytes]) -> list[Row]:
    if isinstance(side, TaggedSequence):
        return side.rows_from(items, 0)
    if isinstance(side, (PlainList, PlainStream)):
        return [Row(0, item, 0, b"") for item in items]
    return _table_rows(side, entries_in(items))


def _table_rows(side: Collection, entries: dict[bytes, bytes]) -> list[Row]:
    if isinstance(side, TaggedTable):
        return [side.row_from(name, stored) for name, stored in entries.items()]
    if isinstance(side, PlainSortedSet):
        return [Row(0, name, score_of(stored), b"") for name, stored in entries.items()]
    return [Row(0, name, stored, b"") for name, stored in entries.items()]


def _table_of(plain: Collection) -> Table:
    if isinstance(plain, PlainSortedSet):
        return plain.scores
    assert isinstance(plain, (PlainHash, PlainSet))
    return plain.table
