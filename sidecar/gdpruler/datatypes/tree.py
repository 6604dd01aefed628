"""A sequence of byte strings as a counted B+ tree.

The root lies in the record and every other node is a part, so a short sequence has no parts and a change
to a long one rewrites only one path. A node is freed when it is empty, and never merged.
A tree is used either by position (lists) or in byte order, never both ways.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from gdpruler.datatypes import nodes
from gdpruler.datatypes.nodes import Node, overlapping, remove_child, split_branch, split_leaf
from gdpruler.datatypes.parts import Parts

_FIRST_FETCH = 256

# The branches above a leaf, each with the index of the child that leads to it.
_Path = list[tuple[Node, int]]


class Tree:
    def __init__(self, parts: Parts, root: Any = None, *, ordered: bool) -> None:
        self.parts = parts
        self.root = Node(*root) if root else Node(0, [], [], [])
        self.count = self.root.count()
        self.splits = True  # False keeps every item in the root
        self._ordered = ordered

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> bytes:
        _, leaf, at = self._path_to(index)
        return leaf.items[at]

    def slice(self, start: int, stop: int) -> list[bytes]:
        """Misses at most once for each level of the tree."""
        level = [self.root]
        while level and level[0].height:
            children: list[int] = []
            counts: list[int] = []
            for node in level:
                children += node.children
                counts += node.counts
            ends = list(accumulate(counts, initial=0))
            first = bisect_right(ends, start) - 1
            level = self.parts.at_hand(children[first : bisect_left(ends, stop)]) if start < stop else []
            start, stop = start - ends[first], stop - ends[first]
        if len(level) == 1:
            return level[0].items[start:stop]
        items: list[bytes] = []
        for leaf in level:
            items += leaf.items
        return items[start:stop]

    def walk(self, *, backwards: bool = False) -> Iterator[tuple[int, bytes]]:
        """Items with their indexes. Each fetch is twice the last, since a miss starts the walk again."""
        seen = 0
        while seen < self.count:
            size = min(seen + _FIRST_FETCH, self.count - seen)
            start = self.count - seen - size if backwards else seen
            items = self.slice(start, start + size)
            indexes = range(start, start + size)
            yield from zip(indexes[::-1], items[::-1], strict=True) if backwards else enumerate(items, start)
            seen += size

    def part_ids(self) -> list[int]:
        """Of all its parts, which must then be at hand."""
        found, level = [], [self.root]
        while level:
            children = [child for node in level for child in node.children]
            found += children
            level = self.parts.at_hand(children)
        return found

    def rank(self, bound: bytes) -> int:
        """How many items sort before `bound`."""
        path, _, rank = self._path_for(bound)
        for node, at in path:
            rank += sum(node.counts[:at])
        return rank

    def find(self, prefix: bytes) -> bytes | None:
        """The item that begins with `prefix`, in a tree where no such prefix begins another."""
        _, leaf, at = self._path_for(prefix)
        return leaf.items[at] if at < len(leaf.items) and leaf.items[at].startswith(prefix) else None

    def put(self, prefix: bytes, item: bytes | None) -> bytes | None:
        """Puts `item` in the place of what `find` would give, and returns that. None only removes."""
        path, leaf, at = self._path_for(prefix)
        old = leaf.items[at] if at < len(leaf.items) and leaf.items[at].startswith(prefix) else None
        if old != item:
            self._splice(path, leaf, at, old is not None, [] if item is None else [item])
        return old

    def add(self, item: bytes) -> None:
        path, leaf, at = self._path_for(item)
        self._splice(path, leaf, at, 0, [item])

    def remove(self, item: bytes) -> None:
        """The item is there."""
        path, leaf, at = self._path_for(item)
        self._splice(path, leaf, at, 1, [])

    def insert(self, index: int, items: list[bytes]) -> None:
        path, leaf, at = self._path_to(index)
        self._splice(path, leaf, at, 0, items)

    def overwrite(self, index: int, item: bytes) -> None:
        path, leaf, at = self._path_to(index)
        self._splice(path, leaf, at, 1, [item])

    def take(self, index: int) -> bytes:
        path, leaf, at = self._path_to(index)
        item = leaf.items[at]
        self._splice(path, leaf, at, 1, [])
        return item

    def cut(self, start: int, stop: int) -> None:
        if start < stop:
            self._set("count", self.count - (stop - start))
            self._cut(self.root, start, stop)
            self._shrink()

    def start_splitting(self) -> None:
        self._set("splits", True)
        self._split([], self.root)

    def _path_for(self, item: bytes) -> tuple[_Path, Node, int]:
        node, path, loaded = self.root, [], self.parts.nodes
        try:
            while node.height:
                path.append((node, at := bisect_right(node.items, item)))
                node = loaded[node.children[at]]
        except KeyError:
            raise self.parts.missing([node.children[at]]) from None
        return path, node, bisect_left(node.items, item)

    def _path_to(self, index: int) -> tuple[_Path, Node, int]:
        node, path, loaded, at = self.root, [], self.parts.nodes, 0
        is_last = index and index >= self.count - 1
        try:
            while node.height:
                if is_last:
                    at = len(node.counts) - 1
                elif index:
                    ends = list(accumulate(node.counts, initial=0))
                    at = bisect_right(ends, index) - 1
                    index -= ends[at]
                else:
                    at = 0
                path.append((node, at))
                node = loaded[node.children[at]]
        except KeyError:
            raise self.parts.missing([node.children[at]]) from None
        return path, node, index - self.count + len(node.items) if is_last else index

    def _splice(self, path: _Path, leaf: Node, at: int, removed: int, added: list[bytes]) -> None:
        parts, items, growth = self.parts, leaf.items, len(added) - removed
        for node, index in path:
            if node.children[index] not in parts.dirty:
                parts.renew(node, index)
            node.counts[index] += growth
        parts.undo.append(
            (Tree._unsplice, self, path, growth, items, at, len(added), items[at : at + removed])
        )
        items[at : at + removed] = added
        self.count += growth
        if added:
            for item in added:
                leaf.size += len(item)
            if (len(items) > nodes.LEAF_ITEMS or leaf.size > nodes.LEAF_BYTES) and self.splits:
                self._split(path[:], leaf, at)
        elif path and not items:
            node, index = next((node, index) for node, index in path if not node.counts[index])
            self._free(node, index)
            self._shrink()

    def _unsplice(
        self, path: _Path, growth: int, items: list[bytes], at: int, added: int, removed: list[bytes]
    ) -> None:
        items[at : at + added] = removed
        self.count -= growth
        for node, index in path:
            node.counts[index] -= growth

    def _split(self, path: _Path, node: Node, inserted_at: int = 0) -> None:
        """Splits what overflows, from the leaf up."""
        while node.overflows():
            if path:
                parent, at = path.pop()
                self._keep(parent)
                self.parts.drop(parent.children[at])
            else:
                parent, at = Node(node.height + 1, [], [], []), 0
                self._set("root", parent)
            pieces, separators = (
                split_branch(node) if node.height else split_leaf(node, self._ordered, inserted_at)
            )
            parent.children[at : at + 1] = [self.parts.add(piece) for piece in pieces]
            parent.counts[at : at + 1] = [piece.count() for piece in pieces]
            parent.items[at:at] = separators
            node = parent

    def _shrink(self) -> None:
        while len(children := self.root.children) == 1:
            self._set("root", self.parts.at_hand(children)[0])
            self.parts.drop(children[0])
        if self.root.height and not children:
            self._set("root", Node(0, [], [], []))

    def _cut(self, node: Node, start: int, stop: int) -> None:
        self._keep(node)
        if not node.height:
            del node.items[start:stop]
            return
        pieces = overlapping(node, start, stop)
        # A leaf that goes whole need not be read.
        self.parts.at_hand(
            [node.children[at] for at, low, high in pieces if node.height > 1 or high - low < node.counts[at]]
        )
        for at, low, high in reversed(pieces):
            if high - low == node.counts[at]:
                self._free(node, at)
                continue
            if node.children[at] not in self.parts.dirty:
                self.parts.renew(node, at)
            node.counts[at] -= high - low
            self._cut(self.parts.nodes[node.children[at]], low, high)

    def _free(self, parent: Node, at: int) -> None:
        level = [parent.children[at]]
        for height in reversed(range(parent.height)):
            below = [child for node in self.parts.at_hand(level) for child in node.children] if height else []
            for part in level:
                self.parts.drop(part)
            level = below
        self._keep(parent)
        remove_child(parent, at)

    def _keep(self, node: Node) -> None:
        self.parts.undo.append((node.restore, node.copy()))

    def _set(self, name: str, value: object) -> None:
        self.parts.undo.append((setattr, self, name, getattr(self, name)))
        setattr(self, name, value)
