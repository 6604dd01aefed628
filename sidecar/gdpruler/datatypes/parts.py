"""The parts of one large collection: which are at hand, and which have changed since the last commit."""

from __future__ import annotations

import itertools
import secrets
from collections import deque
from collections.abc import Container, Iterable, Iterator
from typing import Any, TypeVar

import msgpack

from gdpruler.datatypes.nodes import Node
from gdpruler.datatypes.undo import UndoLog
from gdpruler.errors import CommandError

Item = TypeVar("Item")

# What Python needs for a node, and for each item of a leaf or a branch, beyond the stored bytes.
NODE_OVERHEAD, _OVERHEADS = 520, (52, 100)
_VERSION = b"\x01"
# The header of a collection with tagged items has a version of its own, which the first release refuses.
TAGGED = b"\x02"
_pack = msgpack.Packer().pack
# A part never changes, and its id is in its sealed parent, so a new id also rules out a replay.
_new_id = itertools.count(secrets.randbits(62)).__next__


def pack(value: object) -> bytes:
    """The stored form of a header or a part: a version byte, then MessagePack."""
    packed: bytes = _pack(value)
    return _VERSION + packed


def unpack(stored: bytes) -> Any:
    if stored[:1] not in (_VERSION, TAGGED):
        raise CommandError("this collection was written by a newer version of gdpruler")
    return msgpack.unpackb(memoryview(stored)[1:])


class NotLoaded(Exception):
    """The command needs data that is not at hand. It is undone, and run again once that is loaded."""

    def __init__(self, wanted: list[tuple[int, bytes, int | None]]) -> None:
        # Database, key and part id, with None for the record itself. All but the first may be guesses.
        self.wanted = wanted


def gathered(steps: Iterator[Item]) -> list[Item]:
    """The results of a `map`. After a miss it still tries the rest, so that one trip loads for all."""
    try:
        return list(steps)
    except NotLoaded as miss:
        while True:
            try:
                deque(steps, maxlen=0)
            except NotLoaded as further:
                miss.wanted += further.wanted
                continue
            except Exception:  # it may follow from the miss, and if not it comes again
                pass
            raise miss from None


class Parts:
    __slots__ = ("dirty", "dropped", "key", "nodes", "undo", "weight")

    def __init__(self) -> None:
        self.key: tuple[int, bytes] | None = None  # database and name, once the collection is stored
        self.nodes: dict[int, Node] = {}  # the least recently loaded or changed first
        self.dirty: set[int] = set()
        self.dropped: list[int] = []
        self.undo = UndoLog()
        self.weight = 0

    def has(self, part: int) -> bool:
        return part in self.nodes

    def count_loaded(self) -> int:
        return len(self.nodes)

    def has_changes(self) -> bool:
        return bool(self.dirty or self.dropped)

    def missing(self, ids: Iterable[int]) -> NotLoaded:
        assert self.key is not None
        return NotLoaded([(*self.key, part) for part in ids if part not in self.nodes])

    def at_hand(self, ids: list[int]) -> list[Node]:
        try:
            return list(map(self.nodes.__getitem__, ids))
        except KeyError:
            raise self.missing(ids) from None

    def add(self, node: Node) -> int:
        part = _new_id()
        self.nodes[part] = node
        self.dirty.add(part)
        self.undo.append((self._unadd, part))
        return part

    def renew(self, parent: Node, at: int) -> None:
        """Gives a stored child a new id, before it is changed."""
        old, new = parent.children[at], _new_id()
        parent.children[at] = new
        self.nodes[new] = self.nodes.pop(old)
        self.dirty.add(new)
        self.dropped.append(old)
        self.undo.append((Parts._unrenew, self, parent, at))

    def drop(self, part: int) -> None:
        node, was_dirty = self.nodes.pop(part, None), part in self.dirty
        if was_dirty:
            self.dirty.remove(part)
        else:
            self.dropped.append(part)
        self.weight -= node.weight if node else 0
        self.undo.append((self._undrop, part, node, was_dirty))

    def load(self, part: int, stored: bytes) -> Node:
        if part not in self.nodes:
            self.nodes[part] = node = Node(*unpack(stored))
            node.weight = len(stored) + _OVERHEADS[node.height > 0] * len(node.items) + NODE_OVERHEAD
            self.weight += node.weight
        return self.nodes[part]

    def take_changes(self) -> tuple[dict[int, bytes], list[int]]:
        """The new parts in their stored form, and the ids of those that they replace."""
        new, dropped, self.dropped = {}, self.dropped, []
        nodes, weight = self.nodes, self.weight
        for part in self.dirty:
            node = nodes[part]
            new[part] = stored = _VERSION + _pack((node.height, node.items, node.children, node.counts))
            weight -= node.weight
            node.weight = len(stored) + _OVERHEADS[node.height > 0] * len(node.items) + NODE_OVERHEAD
            weight += node.weight
        self.weight = weight
        self.dirty.clear()
        return new, dropped

    def evict(self, pinned: Container[object]) -> None:
        """Lets go of the oldest quarter. Branches are on the way to many leaves, so they go last."""
        oldest = list(itertools.islice(self.nodes.items(), len(self.nodes) // 4 + 1))
        has_leaves = any(not node.height for _, node in oldest)
        for part, node in oldest:
            del self.nodes[part]
            if part in self.dirty or node in pinned or (node.height and has_leaves):
                self.nodes[part] = node
            else:
                self.weight -= node.weight

    def _unadd(self, part: int) -> None:
        del self.nodes[part]
        self.dirty.remove(part)

    def _unrenew(self, parent: Node, at: int) -> None:
        new, old = parent.children[at], self.dropped.pop()
        parent.children[at] = old
        self.nodes[old] = self.nodes.pop(new)
        self.dirty.remove(new)

    def _undrop(self, part: int, node: Node | None, was_dirty: bool) -> None:
        if node is not None:
            self.nodes[part] = node
            self.weight += node.weight
        if was_dirty:
            self.dirty.add(part)
        else:
            self.dropped.pop()
