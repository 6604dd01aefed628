"""What hashes, sets, lists, sorted sets and streams have in common."""

from __future__ import annotations

from enum import IntEnum
from random import Random
from typing import Any, Self

from gdpruler import limits
from gdpruler.datatypes.parts import Parts, pack, unpack
from gdpruler.datatypes.tree import Tree
from gdpruler.datatypes.undo import UndoLog
from gdpruler.errors import CommandError

_OVERHEAD, _HEADER_ITEM_OVERHEAD = 1200, 140


class Kind(IntEnum):
    """Stored in records: never renumber."""

    STRING = 0
    HASH = 1
    SET = 2
    LIST = 3
    ZSET = 4
    STREAM = 5


class Collection:
    """A decoded value. A handler that changes one hands it to `Keyspace.update` before it returns."""

    kind: Kind
    parts: Parts

    def __init__(self, header: Any = None, parts: Parts | None = None) -> None:
        """Empty, or from what `header` gave."""
        raise NotImplementedError

    def __len__(self) -> int:
        raise NotImplementedError

    def use_undo_log(self, undo: UndoLog) -> None:
        self.parts.undo = undo

    def mark_stored(self, db: int, name: bytes) -> None:
        self.parts.key = db, name

    def is_stored(self) -> bool:
        return self.parts.key is not None

    def storable(self) -> Collection:
        return self

    def is_kept(self) -> bool:
        """Whether its key stays. Only a stream's outlasts the last item."""
        return self.kind is Kind.STREAM or len(self) > 0

    def header(self) -> object:
        """What the record holds: all of a small collection, or the roots of a large one."""
        raise NotImplementedError

    def packed(self) -> bytes:
        return pack(self.header())

    def trees(self) -> list[Tree]:
        raise NotImplementedError

    def contents(self) -> dict[bytes, bytes] | list[Any]:
        """The whole value, for exports and bulk reads."""
        raise NotImplementedError

    def has_parts(self) -> bool:
        return any(tree.root.height for tree in self.trees())

    def weight(self, header_bytes: int) -> int:
        """About how much memory it takes, with the parts that are at hand."""
        held = sum(len(tree.root.items) + len(tree.root.children) for tree in self.trees()) or len(self)
        return _OVERHEAD + 2 * header_bytes + _HEADER_ITEM_OVERHEAD * held + self.parts.weight

    def clone(self) -> Self:
        """A copy that is not stored yet. Its parts keep their ids, since they keep their contents."""
        ids = [part for tree in self.trees() for part in tree.part_ids()]
        clone = type(self)(unpack(pack(self.header())))
        clone.parts.nodes.update({part: self.parts.nodes[part].copy() for part in ids})
        clone.parts.dirty.update(ids)
        return clone


def sample(random: Random, length: int, count: int) -> list[int]:
    """Random indexes: distinct ones, or for a negative count exactly that many, with repeats."""
    if count >= length or not length:
        return list(range(length))
    if count >= 0:
        return random.sample(range(length), count)
    if -count > limits.ARGUMENTS:
        raise CommandError(f"value is out of range, at most {limits.ARGUMENTS} members can be drawn")
    return random.choices(range(length), k=-count)
