"""What hashes, sets, lists, sorted sets and streams have in common."""

from __future__ import annotations

from enum import IntEnum
from random import Random
from typing import Any, ClassVar, Final

from gdpruler import limits
from gdpruler.datatypes.parts import Parts, pack, unpack
from gdpruler.datatypes.tree import Tree
from gdpruler.datatypes.undo import UndoLog
from gdpruler.errors import CommandError

# What Python needs for a collection, and for each item in its header, beyond the stored bytes.
_OVERHEAD_BYTES: Final = 1200
_HEADER_ITEM_OVERHEAD_BYTES: Final = 140


class Kind(IntEnum):
    """The type of a value. The numbers are stored in records, and so must never change."""

    STRING = 0
    HASH = 1
    SET = 2
    LIST = 3
    ZSET = 4
    STREAM = 5


class Collection:
    """A decoded value other than a string. A handler that changes one hands it to `Keyspace.update`.

    A plain or a tagged collection is stored as it is. A view only stands for a tagged one: it lacks the
    methods of the stored form, and `storable` gives the collection behind it.
    """

    kind: ClassVar[Kind]

    def __init__(self, parts: Parts) -> None:
        self.parts = parts

    def __len__(self) -> int:
        raise NotImplementedError

    def __bool__(self) -> bool:
        # Without this, compiled code takes an optional collection for true even if it is empty.
        return len(self) > 0

    def is_kept(self) -> bool:
        """Return whether its key stays. Only a stream's key outlasts the last item."""
        return len(self) > 0 or self.kind is Kind.STREAM

    def contents(self) -> dict[bytes, bytes] | list[Any]:
        """Return the whole value, for exports and bulk reads."""
        raise NotImplementedError

    def use_undo_log(self, undo: UndoLog) -> None:
        """Send the steps of all further changes to that log. Each transaction calls this before its first."""
        self.parts.undo = undo

    def storable(self) -> Collection:
        """Return what a record keeps for this collection."""
        return self

    # The stored form

    def header(self) -> object:
        """Return what lies in the record itself: all of a small collection, or the roots of a large one."""
        raise NotImplementedError

    def with_header(self, header: Any) -> Collection:
        """Return a collection of the same class, made from a header, with no part loaded."""
        raise NotImplementedError

    def trees(self) -> list[Tree]:
        raise NotImplementedError

    def packed(self) -> bytes:
        return pack(self.header())

    def is_stored(self) -> bool:
        """Return whether it was loaded or has been in a commit. If not, its key's older parts are stale."""
        return self.parts.name is not None

    def mark_stored(self, db: int, name: bytes) -> None:
        """Tell it its key, by which it asks for missing parts."""
        self.parts.mark_stored(db, name)

    def has_parts(self) -> bool:
        return any(tree.root.height > 0 for tree in self.trees())

    def weight(self, header_bytes: int) -> int:
        """Return about how many bytes of memory it takes, with the parts that are loaded."""
        in_roots = 0
        for tree in self.trees():
            in_roots += len(tree.root.items) + len(tree.root.children)
        header_items = in_roots or len(self)
        header_weight = 2 * header_bytes + _HEADER_ITEM_OVERHEAD_BYTES * header_items
        return _OVERHEAD_BYTES + header_weight + self.parts.weight

    def clone(self) -> Collection:
        """Return a copy that is not stored yet. Its parts keep their ids, since they keep their contents."""
        ids = [part for tree in self.trees() for part in tree.part_ids()]
        clone = self.with_header(unpack(self.packed()))
        clone.parts.copy_from(self.parts, ids)
        return clone


def sample(random: Random, length: int, count: int) -> list[int]:
    """Return random indexes: distinct ones, or for a negative count exactly that many, with repeats."""
    if count >= length or not length:
        return list(range(length))
    if count >= 0:
        return random.sample(range(length), count)
    if -count > limits.ARGUMENTS:
        raise CommandError(f"value is out of range, at most {limits.ARGUMENTS} members can be drawn")
    return random.choices(range(length), k=-count)
