"""The nodes of a `Tree`, and how they split."""

from __future__ import annotations

from bisect import bisect_right
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from mypy_extensions import mypyc_attr

# A commit seals every node on the way to a changed item, so nodes are small. A node of any size can be read,
# so these are no part of the stored format. They are not `Final`, since tests make them tiny.
LEAF_ITEMS = 48
LEAF_BYTES = 4 << 10
FANOUT = 48


@mypyc_attr(acyclic=True)
class Node:
    """A leaf or a branch.

    A leaf has a height of 0, and only `items`. A branch has the part ids of its `children`, and in `counts`
    how many items lie below each. Its `items[i]` separates `children[i]` from `children[i + 1]`.
    """

    __slots__ = ("children", "counts", "height", "items", "most_bytes", "weight")

    def __init__(self, height: int, items: list[bytes], children: list[int], counts: list[int]) -> None:
        self.height = height
        self.items = items
        self.children = children
        self.counts = counts
        # A guess at the bytes of the items, which errs on the high side. It spares most writes a count.
        self.most_bytes = LEAF_BYTES
        self.weight = 0  # its memory in bytes, as of its last load or commit

    def fields(self) -> object:
        """Return what is stored of the node. `node_from` is the reverse."""
        return self.height, self.items, self.children, self.counts

    def copy(self) -> Node:
        return Node(self.height, self.items.copy(), self.children.copy(), self.counts.copy())

    def restore(self, copy: Node) -> None:
        self.items = copy.items
        self.children = copy.children
        self.counts = copy.counts

    def count(self) -> int:
        """Return how many items lie in or below the node."""
        return sum(self.counts) if self.height else len(self.items)

    def overflows(self) -> bool:
        """Return whether the node must be split. A leaf with a single item never is, however large."""
        if self.height:
            return len(self.children) > FANOUT
        self.most_bytes = sum(map(len, self.items))
        if len(self.items) > LEAF_ITEMS:
            return True
        return len(self.items) > 1 and self.most_bytes > LEAF_BYTES

    def remove_child(self, at: int) -> None:
        del self.children[at]
        del self.counts[at]
        if self.items:
            del self.items[max(at - 1, 0)]


def new_leaf(items: list[bytes]) -> Node:
    return Node(0, items, [], [])


def node_from(fields: Any) -> Node:
    height, items, children, counts = fields
    return Node(height, items, children, counts)


class Overlap(NamedTuple):
    """The share of a range that lies below one child, counted from that child's first item."""

    at: int
    start: int
    stop: int
    is_whole: bool


def overlaps(branch: Node, start: int, stop: int) -> list[Overlap]:
    found = []
    first = 0
    for at, count in enumerate(branch.counts):
        if first >= stop:
            break
        if first + count > start:
            low = max(start - first, 0)
            high = min(stop - first, count)
            found.append(Overlap(at, low, high, high - low == count))
        first += count
    return found


def split_branch(branch: Node) -> tuple[list[Node], list[bytes]]:
    """Return the pieces that replace a branch, and the separators between them."""
    size = FANOUT // 2 + 1
    pieces = []
    separators = []
    for start in range(0, len(branch.children), size):
        stop = start + size
        if start:
            separators.append(branch.items[start - 1])
        items = branch.items[start : stop - 1]
        pieces.append(Node(branch.height, items, branch.children[start:stop], branch.counts[start:stop]))
    return pieces, separators


def split_leaf(leaf: Node, is_ordered: bool, inserted_at: int) -> tuple[list[Node], list[bytes]]:
    """Return the pieces that replace a leaf, and the separators between them.

    Lists and streams grow at their ends. So after an insertion at an end the pieces are filled, and only the
    one at that end has room. After any other, each piece is left with room.
    """
    if not is_ordered and inserted_at == 0:
        pieces = _fill_leaves(leaf.items[::-1], fifths=5)
        pieces.reverse()
        for piece in pieces:
            piece.items.reverse()
    else:
        is_at_end = inserted_at == len(leaf.items) - 1
        pieces = _fill_leaves(leaf.items, fifths=5 if is_at_end else 3)
    if not is_ordered:
        return pieces, [b""] * (len(pieces) - 1)
    return pieces, [_separator(left.items[-1], right.items[0]) for left, right in pairwise(pieces)]


def _fill_leaves(items: list[bytes], fifths: int) -> list[Node]:
    """Deal the items into leaves, each of which is so many fifths full."""
    most_bytes = LEAF_BYTES * fifths // 5
    most_items = LEAF_ITEMS * fifths // 5
    offsets = list(accumulate(map(len, items), initial=0))
    leaves = []
    start = 0
    while start < len(items):
        fitting = bisect_right(offsets, offsets[start] + most_bytes) - 1
        stop = max(start + 1, min(fitting, start + most_items))
        leaf = new_leaf(items[start:stop])
        leaf.most_bytes = offsets[stop] - offsets[start]
        leaves.append(leaf)
        start = stop
    return leaves


def _separator(left: bytes, right: bytes) -> bytes:
    """Return the shortest beginning of `right` that sorts after `left`. Items may be long, so it bisects."""
    low = 0
    high = len(right)
    while low < high:
        middle = (low + high) // 2
        if right[:middle] > left:
            high = middle
        else:
            low = middle + 1
    return right[:low]
