"""A sequence of byte strings as a counted B+ tree.

- The root lies in the record's header, and every other node is a part. So a short sequence has no parts, and
  a change to a long one rewrites only the path to one leaf.
- A tree is used either by position, as for a list, or in byte order. In a tree that is used by position, the
  separators mean nothing.
- A node is freed when it is empty, and never merged, since merging would have to load its neighbour.
- Any method may raise `NotLoaded` halfway. So each change is in the undo log before the next part is asked
  for.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Any, Final

from gdpruler.datatypes import nodes
from gdpruler.datatypes.nodes import Node, new_leaf, node_from, overlaps, split_branch, split_leaf
from gdpruler.datatypes.parts import Parts
from gdpruler.datatypes.undo import Step

_FIRST_FETCH_ITEMS: Final = 256

# The branches above a leaf from the root down, each with the index of the child that leads to the leaf.
_Path = list[tuple[Node, int]]


class Tree:
    __slots__ = ("_is_ordered", "count", "parts", "root", "splits")

    def __init__(self, parts: Parts, root: Any = None, *, ordered: bool, splits: bool = True) -> None:
        """Open a tree from what `Node.fields` gave. Without `splits`, every item stays in the root."""
        self.parts = parts
        self.root = node_from(root) if root else new_leaf([])
        self.count = self.root.count()
        self.splits = splits
        self._is_ordered = ordered

    # Reading by position

    def item(self, index: int) -> bytes:
        _, leaf, at = self._path_to(index)
        return leaf.items[at]

    def slice(self, start: int, stop: int) -> list[bytes]:
        """Return the items from `start` up to `stop`. It misses at most once for each level of the tree."""
        if not self.root.height:
            return self.root.items[start:stop]
        if start >= stop or start >= self.count:
            return []
        level = [self.root]
        while level[0].height:
            children, skipped = _children_in_range(level, start, stop)
            level = self.parts.require(children)
            start -= skipped
            stop -= skipped
        if len(level) == 1:
            return level[0].items[start:stop]
        items: list[bytes] = []
        for leaf in level:
            items.extend(leaf.items)
        del items[stop:]
        del items[:start]
        return items

    def walk(self, *, backwards: bool = False) -> Iterator[tuple[int, bytes]]:
        """Yield the items with their indexes. Each fetch is twice the last, since a miss starts it again."""
        seen = 0
        while seen < self.count:
            size = min(seen + _FIRST_FETCH_ITEMS, self.count - seen)
            start = self.count - seen - size if backwards else seen
            fetched = list(enumerate(self.slice(start, start + size), start))
            if backwards:
                fetched.reverse()
            yield from fetched
            seen += size

    def part_ids(self) -> list[int]:
        """Return the ids of all its parts, which are then all loaded."""
        found: list[int] = []
        level = [self.root]
        while level:
            children = [child for node in level for child in node.children]
            found.extend(children)
            level = self.parts.require(children)
        return found

    # Changing by position

    def insert(self, index: int, items: list[bytes]) -> None:
        path, leaf, at = self._path_to(index)
        self._splice(path, leaf, at, 0, items)

    def overwrite(self, index: int, item: bytes) -> None:
        path, leaf, at = self._path_to(index)
        self._splice(path, leaf, at, 1, [item])

    def take(self, index: int) -> bytes:
        """Remove an item, and return it."""
        path, leaf, at = self._path_to(index)
        item = leaf.items[at]
        self._splice(path, leaf, at, 1, [])
        return item

    def cut(self, start: int, stop: int) -> None:
        """Remove the items from `start` up to `stop`."""
        if start < stop:
            self.parts.undo.add(_TreeBefore(self))
            self.count -= stop - start
            self._cut(self.root, start, stop)
            self._shrink()

    # Reading and changing in byte order

    def rank(self, bound: bytes) -> int:
        """Return how many items sort before `bound`."""
        path, _, rank = self._path_for(bound)
        for branch, at in path:
            rank += sum(branch.counts[:at])
        return rank

    def find(self, prefix: bytes) -> bytes | None:
        """Return the item that begins with `prefix`, in a tree where no such prefix begins another."""
        node = self.root
        while node.height:
            part = node.children[bisect_right(node.items, prefix)]
            child = self.parts.nodes.get(part)
            if child is None:
                raise self.parts.missing([part])
            node = child
        at = bisect_left(node.items, prefix)
        if at < len(node.items) and node.items[at].startswith(prefix):
            return node.items[at]
        return None

    def first_missing(self, item: bytes) -> int | None:
        """Return the id of the first part on the way to `item` that is not loaded, if there is one."""
        node = self.root
        while node.height:
            part = node.children[bisect_right(node.items, item)]
            child = self.parts.nodes.get(part)
            if child is None:
                return part
            node = child
        return None

    def put(self, prefix: bytes, item: bytes | None) -> bytes | None:
        """Put `item` in the place of what `find` would give, and return that. None only removes."""
        path, leaf, at = self._path_for(prefix)
        if at == len(leaf.items) or not leaf.items[at].startswith(prefix):
            if item is not None:
                self._splice(path, leaf, at, 0, [item])
            return None
        old = leaf.items[at]
        if item is None:
            self._splice(path, leaf, at, 1, [])
        elif item != old:
            self._splice(path, leaf, at, 1, [item])
        return old

    def add(self, item: bytes) -> None:
        path, leaf, at = self._path_for(item)
        self._splice(path, leaf, at, 0, [item])

    def remove(self, item: bytes) -> None:
        """Remove an item that is known to be there."""
        path, leaf, at = self._path_for(item)
        self._splice(path, leaf, at, 1, [])

    def start_splitting(self) -> None:
        self.parts.undo.add(_TreeBefore(self))
        self.splits = True
        self._split([], self.root, 0)

    # Finding a leaf

    def _path_for(self, item: bytes) -> tuple[_Path, Node, int]:
        """Return the path to the leaf in which `item` belongs, the leaf, and the place in it."""
        path: _Path = []
        node = self.root
        while node.height:
            at = bisect_right(node.items, item)
            path.append((node, at))
            child = self.parts.nodes.get(node.children[at])
            if child is None:
                raise self.parts.missing([node.children[at]])
            node = child
        return path, node, bisect_left(node.items, item)

    def _path_to(self, index: int) -> tuple[_Path, Node, int]:
        """Return the same for a position, which may be the one after the last item."""
        path: _Path = []
        node = self.root
        size = self.count
        while node.height:
            counts = node.counts
            if index >= size - 1:  # most writes to lists and streams are at an end
                at = len(counts) - 1
                index -= size - counts[at]
            else:
                at = 0
                while index >= counts[at]:
                    index -= counts[at]
                    at += 1
            size = counts[at]
            path.append((node, at))
            child = self.parts.nodes.get(node.children[at])
            if child is None:
                raise self.parts.missing([node.children[at]])
            node = child
        return path, node, index

    # Changing nodes

    def _splice(self, path: _Path, leaf: Node, at: int, removed: int, added: list[bytes]) -> None:
        """Replace so many items of a leaf by others, and then split or free the leaf if need be."""
        parts = self.parts
        items = leaf.items
        growth = len(added) - removed
        for branch, index in path:
            if branch.children[index] not in parts.changed:  # it is checked here too, to spare a call
                parts.prepare_change(branch, index)
            branch.counts[index] += growth
        parts.undo.add(_Splice(self, path, leaf, at, len(added), items[at : at + removed]))
        items[at : at + removed] = added
        self.count += growth
        if added:
            for item in added:
                leaf.most_bytes += len(item)
            if self.splits and (len(items) > nodes.LEAF_ITEMS or leaf.most_bytes > nodes.LEAF_BYTES):
                self._split(path.copy(), leaf, at)
        elif not items:
            self._free_empty(path)

    def _split(self, path: _Path, node: Node, inserted_at: int) -> None:
        """Split what overflows, from `node` up. It uses up `path`."""
        parts = self.parts
        while node.overflows():
            if path:
                parent, at = path.pop()
                parts.undo.add(_NodeBefore(parent))
                parts.drop(parent.children[at])
            else:
                parent = Node(node.height + 1, [], [], [])
                at = 0
                self._set_root(parent)
            if node.height:
                pieces, separators = split_branch(node)
            else:
                pieces, separators = split_leaf(node, self._is_ordered, inserted_at)
            parent.children[at : at + 1] = [parts.add(piece) for piece in pieces]
            parent.counts[at : at + 1] = [piece.count() for piece in pieces]
            parent.items[at:at] = separators
            node = parent

    def _free_empty(self, path: _Path) -> None:
        """Free the highest node on the path that has no item below it."""
        for branch, at in path:
            if not branch.counts[at]:
                self._free(branch, at)
                self._shrink()
                return

    def _shrink(self) -> None:
        """Lower the tree while its root has fewer than two children."""
        while len(self.root.children) == 1:
            children = self.root.children
            self._set_root(self.parts.require(children)[0])
            self.parts.drop(children[0])
        if self.root.height and not self.root.children:
            self._set_root(new_leaf([]))

    def _cut(self, node: Node, start: int, stop: int) -> None:
        parts = self.parts
        parts.undo.add(_NodeBefore(node))
        if not node.height:
            del node.items[start:stop]
            return
        shares = overlaps(node, start, stop)
        # A leaf that goes whole need not be read.
        parts.require([node.children[share.at] for share in shares if node.height > 1 or not share.is_whole])
        for share in reversed(shares):
            if share.is_whole:
                self._free(node, share.at)
                continue
            parts.prepare_change(node, share.at)
            node.counts[share.at] -= share.stop - share.start
            self._cut(parts.nodes[node.children[share.at]], share.start, share.stop)

    def _free(self, parent: Node, at: int) -> None:
        """Drop a child and all below it. Its branches must be read, since only they know the leaves' ids."""
        parts = self.parts
        level = [parent.children[at]]
        for _ in range(parent.height - 1):
            below = [child for branch in parts.require(level) for child in branch.children]
            for part in level:
                parts.drop(part)
            level = below
        for part in level:
            parts.drop(part)
        parts.undo.add(_NodeBefore(parent))
        parent.remove_child(at)

    def _set_root(self, root: Node) -> None:
        self.parts.undo.add(_TreeBefore(self))
        self.root = root


def _children_in_range(level: list[Node], start: int, stop: int) -> tuple[list[int], int]:
    """Return the children of neighbouring branches that a range touches, and how many items precede them."""
    children: list[int] = []
    skipped = 0
    end = 0
    for branch in level:
        for at, count in enumerate(branch.counts):
            end += count
            if end <= start:
                skipped = end
                continue
            children.append(branch.children[at])
            if end >= stop:
                return children, skipped
    return children, skipped


class _Splice(Step):
    __slots__ = ("added", "at", "leaf", "path", "removed", "tree")

    def __init__(
        self, tree: Tree, path: _Path, leaf: Node, at: int, added: int, removed: list[bytes]
    ) -> None:
        self.tree = tree
        self.path = path
        self.leaf = leaf
        self.at = at
        self.added = added
        self.removed = removed

    def undo(self) -> None:
        growth = self.added - len(self.removed)
        self.leaf.items[self.at : self.at + self.added] = self.removed
        self.tree.count -= growth
        for branch, index in self.path:
            branch.counts[index] -= growth


class _NodeBefore(Step):
    __slots__ = ("copy", "node")

    def __init__(self, node: Node) -> None:
        self.node = node
        self.copy = node.copy()

    def undo(self) -> None:
        self.node.restore(self.copy)


class _TreeBefore(Step):
    __slots__ = ("count", "root", "splits", "tree")

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.root = tree.root
        self.count = tree.count
        self.splits = tree.splits

    def undo(self) -> None:
        self.tree.root = self.root
        self.tree.count = self.count
        self.tree.splits = self.splits
