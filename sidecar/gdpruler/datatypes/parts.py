"""The parts of one large collection: which are loaded, and which have changed since the last commit.

A part is a node of one of the collection's trees, stored under an id of its own. The rules:

- A stored part never changes. A node gets a new id before its first change after a commit, and the old id
  is deleted with the next. Since the id lies in the sealed parent, the engine cannot replay an old part.
- A node that has changed stays in memory until a commit has taken it, since there is no other copy.
- Nothing here waits. Whoever needs a part that is not loaded gets `NotLoaded`, is undone, and runs again.
"""

from __future__ import annotations

import secrets
from collections.abc import Container, Iterator
from itertools import count, islice
from typing import Any, Final, TypeVar

import msgspec

from gdpruler.datatypes.nodes import Node, node_from
from gdpruler.datatypes.undo import Step, UndoLog
from gdpruler.errors import CommandError

Item = TypeVar("Item")

# The first byte of a header or a part. The first release knows only PLAIN, and so refuses tagged items.
PLAIN: Final = b"\x01"
TAGGED: Final = b"\x02"
# The header of a hash whose tags may have lifetimes, which release 0.2.0 refuses likewise.
WITH_LIFETIMES: Final = b"\x03"

# What Python needs for a node, and for each of its items, beyond the stored bytes.
_NODE_OVERHEAD_BYTES: Final = 520
_LEAF_ITEM_OVERHEAD_BYTES: Final = 52
_BRANCH_ITEM_OVERHEAD_BYTES: Final = 100

# Packing is the largest cost of a write to a large collection. msgspec gives the same bytes as msgpack,
# in about half the time.
_pack: Final = msgspec.msgpack.Encoder().encode
_unpack: Final = msgspec.msgpack.Decoder().decode
# Each run counts from a random number, so that it repeats no id of an earlier run.
_part_ids: Final = count(secrets.randbits(62))


def pack(value: object, version: bytes = PLAIN) -> bytes:
    """Return the stored form of a header or a part: a version byte, then MessagePack."""
    packed: bytes = _pack(value)
    return version + packed


def unpack(stored: bytes) -> Any:
    if not (stored.startswith(PLAIN) or stored[:1] in (TAGGED, WITH_LIFETIMES)):
        raise CommandError("this collection was written by a newer version of gdpruler")
    return _unpack(memoryview(stored)[1:])


class NotLoaded(Exception):
    """The command needs data that is not in memory. It is undone, and run again once that is loaded."""

    def __init__(self, wanted: list[tuple[int, bytes, int | None]]) -> None:
        # Database, key and part id, with None for the record itself. All but the first may be guesses.
        self.wanted = wanted


def gathered(results: Iterator[Item]) -> list[Item]:
    """Return the results of a `map` as a list.

    After a miss it still tries the remaining items, and raises one `NotLoaded` for all, so that one trip to
    the engine serves the whole command. A generator will not do, since it ends at its first exception.
    """
    try:
        return list(results)
    except NotLoaded as miss:
        _add_further_misses(miss, results)
        raise


def _add_further_misses(miss: NotLoaded, results: Iterator[object]) -> None:
    while True:
        try:
            for _ in results:
                pass
        except NotLoaded as further:
            miss.wanted.extend(further.wanted)
            continue
        except Exception:  # it may follow from the miss, and if not, the next attempt meets it again
            pass
        return


class Parts:
    __slots__ = ("changed", "db", "dropped", "name", "nodes", "undo", "weight")

    def __init__(self) -> None:
        # The key that they are stored under. `name` is None until the first commit.
        self.db = 0
        self.name: bytes | None = None
        self.nodes: dict[int, Node] = {}  # the loaded ones by id, the least recently loaded or changed first
        self.changed: dict[int, Node] = {}  # those of them that the next commit must store
        self.dropped: list[int] = []  # stored ids that the next commit must delete
        self.undo = UndoLog()
        self.weight = 0  # the memory of `nodes` in bytes

    def mark_stored(self, db: int, name: bytes) -> None:
        self.db = db
        self.name = name

    def has(self, part: int) -> bool:
        return part in self.nodes

    def count_loaded(self) -> int:
        return len(self.nodes)

    def has_changes(self) -> bool:
        return len(self.changed) > 0 or len(self.dropped) > 0

    def missing(self, ids: list[int]) -> NotLoaded:
        """Return the exception that asks for those of the parts that are not loaded."""
        name = self.name
        assert name is not None, "only a stored collection can lack a part"
        return NotLoaded([(self.db, name, part) for part in ids if part not in self.nodes])

    def require(self, ids: list[int]) -> list[Node]:
        """Return the nodes with those ids, or raise `NotLoaded` for all that are missing."""
        found = []
        for part in ids:
            node = self.nodes.get(part)
            if node is None:
                raise self.missing(ids)
            found.append(node)
        return found

    def add(self, node: Node) -> int:
        """Make a new node a part, and return its id."""
        part: int = next(_part_ids)
        self.nodes[part] = node
        self.changed[part] = node
        self.undo.add(_AddedPart(self, part))
        return part

    def prepare_change(self, parent: Node, at: int) -> None:
        """Give a loaded child a new id, unless it has got one since the last commit."""
        old = parent.children[at]
        if old in self.changed:
            return
        new: int = next(_part_ids)
        node = self.nodes.pop(old)
        parent.children[at] = new
        self.nodes[new] = node
        self.changed[new] = node
        self.dropped.append(old)
        self.undo.add(_RenamedPart(self, parent, at))

    def drop(self, part: int) -> None:
        """Take a part out of the collection. It need not be loaded."""
        node = self.nodes.pop(part, None)
        was_stored = self.changed.pop(part, None) is None
        if was_stored:
            self.dropped.append(part)
        if node is not None:
            self.weight -= node.weight
        self.undo.add(_DroppedPart(self, part, node, was_stored))

    def copy_from(self, other: Parts, ids: list[int]) -> None:
        """Take copies of another collection's loaded parts, as changes that are yet to be stored."""
        for part in ids:
            node = other.nodes[part].copy()
            self.nodes[part] = node
            self.changed[part] = node

    def load(self, part: int, stored: bytes) -> Node:
        """Decode a part that the engine has sent, unless it is loaded already."""
        node = self.nodes.get(part)
        if node is None:
            node = node_from(unpack(stored))
            self.nodes[part] = node
            self._weigh(node, len(stored))
        return node

    def take_changes(self) -> tuple[dict[int, bytes], list[int]]:
        """Return the changed parts in their stored form, and the ids to delete. Both count as done now."""
        stored_parts: dict[int, bytes] = {}
        for part, node in self.changed.items():
            packed: bytes = _pack((node.height, node.items, node.children, node.counts))
            stored_parts[part] = PLAIN + packed
            self._weigh(node, len(packed) + 1)
        dropped = self.dropped
        self.changed = {}
        self.dropped = []
        return stored_parts, dropped

    def evict(self, retained: Container[object]) -> None:
        """Unload the oldest quarter of the parts, but for changed nodes and those in `retained`.

        A branch is on the way to many leaves, so branches go only when that quarter has no leaf.
        """
        nodes = self.nodes
        oldest = list(islice(nodes, len(nodes) // 4 + 1))
        has_leaves = any(nodes[part].height == 0 for part in oldest)
        for part in oldest:
            node = nodes.pop(part)
            if (node.height > 0 and has_leaves) or part in self.changed or node in retained:
                nodes[part] = node
            else:
                self.weight -= node.weight

    def _weigh(self, node: Node, stored_bytes: int) -> None:
        item_overhead = _BRANCH_ITEM_OVERHEAD_BYTES if node.height else _LEAF_ITEM_OVERHEAD_BYTES
        weight = stored_bytes + item_overhead * len(node.items) + _NODE_OVERHEAD_BYTES
        self.weight += weight - node.weight
        node.weight = weight
        node.most_bytes = stored_bytes


class _AddedPart(Step):
    __slots__ = ("part", "parts")

    def __init__(self, parts: Parts, part: int) -> None:
        self.parts = parts
        self.part = part

    def undo(self) -> None:
        del self.parts.nodes[self.part]
        del self.parts.changed[self.part]


class _RenamedPart(Step):
    __slots__ = ("at", "parent", "parts")

    def __init__(self, parts: Parts, parent: Node, at: int) -> None:
        self.parts = parts
        self.parent = parent
        self.at = at

    def undo(self) -> None:
        parts = self.parts
        new = self.parent.children[self.at]
        old = parts.dropped.pop()
        self.parent.children[self.at] = old
        parts.nodes[old] = parts.nodes.pop(new)
        del parts.changed[new]


class _DroppedPart(Step):
    __slots__ = ("node", "part", "parts", "was_stored")

    def __init__(self, parts: Parts, part: int, node: Node | None, was_stored: bool) -> None:
        self.parts = parts
        self.part = part
        self.node = node
        self.was_stored = was_stored

    def undo(self) -> None:
        parts = self.parts
        node = self.node
        if self.was_stored:
            parts.dropped.pop()
        if node is not None:
            parts.nodes[self.part] = node
            parts.weight += node.weight
            if not self.was_stored:
                parts.changed[self.part] = node
