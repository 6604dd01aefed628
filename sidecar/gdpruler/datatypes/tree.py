"""A sequence of byte strings as a counted, copy-on-write B+ tree.

The root lies in the record's body and every other node is a part, so a short sequence has no parts and
a change to a long one rewrites only one path. A node is freed when it is empty, and never merged.

A tree is used either by position (lists) or in byte order (`place`), never both ways.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from gdpruler.datatypes.keyspace import Keyspace, Record
from gdpruler.datatypes.nodes import Node, overlapping, remove_child, split_branch, split_leaf
from gdpruler.datatypes.stored import pack, unpack

_ITEMS_PER_FETCH = 2048


_Path = list[tuple[Node, int]]


class Tree:
    def __init__(self, record: Record | None = None, root: Any = None, *, ordered: bool) -> None:
        self._record = record
        self._ordered = ordered
        self._root = Node(*root) if root else Node(0, [], [], [])
        self._nodes: dict[int, Node] = {}
        self._made = 0
        self._dropped: list[int] = []

    @classmethod
    def of(cls, items: list[bytes], *, ordered: bool) -> Tree:
        tree = cls(ordered=ordered)
        tree._root.items = items
        tree._settle([(tree._root, 0)])
        return tree

    def __len__(self) -> int:
        return self._root.count()

    def __getitem__(self, index: int) -> bytes:
        leaf, at = self._path_to(index)[-1]
        return leaf.items[at]

    def slice(self, start: int, stop: int) -> list[bytes]:
        """Reads each level of the tree in one trip to the engine."""
        level = [(self._root, start, stop)]
        for _ in range(self._root.height):
            wanted = [
                (node.children[at], *bounds)
                for node, low, high in level
                for at, *bounds in overlapping(node, low, high)
            ]
            self._load([reference for reference, _, _ in wanted])
            level = [(self._nodes[reference], low, high) for reference, low, high in wanted]
        return [item for leaf, low, high in level for item in leaf.items[low:high]]

    def walk(self, *, backwards: bool = False) -> Iterator[tuple[int, bytes]]:
        """Items with their indexes, fetched as they are needed."""
        starts = range(0, len(self), _ITEMS_PER_FETCH)
        for start in reversed(starts) if backwards else starts:
            numbered = list(enumerate(self.slice(start, start + _ITEMS_PER_FETCH), start))
            yield from reversed(numbered) if backwards else numbered

    def rank(self, bound: bytes) -> int:
        """How many items sort before `bound`."""
        return sum(sum(node.counts[:at]) if node.height else at for node, at in self._path_for(bound))

    def find(self, prefix: bytes) -> bytes | None:
        """The item that begins with `prefix`, in a tree where no such prefix begins another."""
        leaf, at = self._path_for(prefix)[-1]
        return leaf.items[at] if at < len(leaf.items) and leaf.items[at].startswith(prefix) else None

    def place(self, item: bytes) -> None:
        self._splice(self._path_for(item), 0, [item])

    def swap(self, old: bytes, new: bytes | None) -> None:
        """Remove `old`, which is there, and put `new`, which sorts to the same place, in its stead."""
        self._splice(self._path_for(old), 1, [] if new is None else [new])

    def insert(self, index: int, items: list[bytes]) -> None:
        self._splice(self._path_to(index), 0, items)

    def overwrite(self, index: int, item: bytes) -> None:
        self._splice(self._path_to(index), 1, [item])

    def cut(self, start: int, stop: int) -> None:
        if start < stop:
            self._cut(self._root, start, stop)
            self._shrink()

    def write(self, keyspace: Keyspace, key: bytes) -> object:
        """Write the changed nodes and return the root. The tree must not be used afterwards."""
        for part in self._dropped:
            keyspace.drop_part(key, part)
        return self._written(self._root, keyspace, key)

    def _written(self, node: Node, keyspace: Keyspace, key: bytes) -> object:
        for reference in self._nodes.keys() & node.children:
            child = self._nodes[reference]
            if child.part is None:
                part = keyspace.add_part(key, pack(self._written(child, keyspace, key)))
                node.children[node.children.index(reference)] = part
        return node.height, node.items, node.children, node.counts

    def _load(self, references: list[int]) -> None:
        missing = [reference for reference in references if reference not in self._nodes]
        if missing and self._record is not None:
            for part, stored in zip(missing, self._record.parts(missing), strict=True):
                node = self._nodes[part] = Node(*unpack(stored))
                node.part = part

    def _child(self, node: Node, at: int) -> Node:
        reference = node.children[at]
        if reference not in self._nodes:
            self._load([reference])
        return self._nodes[reference]

    def _path_for(self, item: bytes) -> _Path:
        node, path = self._root, []
        while node.height:
            at = bisect_right(node.items, item)
            path.append((node, at))
            node = self._child(node, at)
        return [*path, (node, bisect_left(node.items, item))]

    def _path_to(self, index: int) -> _Path:
        node, path = self._root, []
        while node.height:
            ends = list(accumulate(node.counts))
            at = min(bisect_right(ends, index), len(ends) - 1)
            index -= ends[at] - node.counts[at]
            path.append((node, at))
            node = self._child(node, at)
        return [*path, (node, index)]

    def _touch(self, node: Node) -> None:
        if node.part is not None:
            self._dropped.append(node.part)
            node.part = None

    def _splice(self, path: _Path, removed: int, added: list[bytes]) -> None:
        for node, at in path:
            self._touch(node)
            if node.height:
                node.counts[at] += len(added) - removed
            else:
                node.items[at : at + removed] = added
        if added:
            self._settle(path)
        elif not path[-1][0].items:
            for node, at in path[:-1]:
                if not node.counts[at]:
                    remove_child(node, at)
            self._shrink()

    def _settle(self, path: _Path) -> None:
        """Split what overflows, from the leaf up."""
        node = path.pop()[0]
        while node.overflows():
            if not path:
                self._root = Node(node.height + 1, [], [0], [0])
            parent, at = path.pop() if path else (self._root, 0)
            pieces, separators = split_branch(node) if node.height else split_leaf(node, self._ordered)
            parent.children[at : at + 1] = [self._adopt(piece) for piece in pieces]
            parent.counts[at : at + 1] = [piece.count() for piece in pieces]
            parent.items[at:at] = separators
            node = parent

    def _adopt(self, node: Node) -> int:
        self._made -= 1
        self._nodes[self._made] = node
        return self._made

    def _shrink(self) -> None:
        while len(self._root.children) == 1:
            self._root = self._child(self._root, 0)
            self._touch(self._root)
        if not self._root.children:
            self._root.height = 0

    def _cut(self, node: Node, start: int, stop: int) -> None:
        self._touch(node)
        if not node.height:
            del node.items[start:stop]
            return
        for at, low, high in reversed(overlapping(node, start, stop)):
            if high - low == node.counts[at]:
                self._free(node, at)
                remove_child(node, at)
            else:
                self._cut(self._child(node, at), low, high)
                node.counts[at] -= high - low

    def _free(self, parent: Node, at: int) -> None:
        if parent.height == 1 and parent.children[at] not in self._nodes:
            self._dropped.append(parent.children[at])
            return
        node = self._child(parent, at)
        self._touch(node)
        for index in range(len(node.children)):
            self._free(node, index)
