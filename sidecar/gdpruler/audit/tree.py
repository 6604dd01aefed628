"""The RFC 6962 Merkle tree: roots, consistency proofs and their check.

A complete subtree is named by its level and index: it has 2**level leaves, and is the index-th of that size.
The *frontier* of a tree is the hashes of the complete subtrees that its leaves fall into, largest first. That
is all that it takes to go on appending, so a segment's header stands in for every segment before it.
"""

from collections.abc import Callable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from gdpruler.errors import IntegrityError

HASH_BYTES = 32
LEVELS = 64
EMPTY_ROOT = sha256().digest()

# Gives the hash of a complete subtree, by its level and index.
Nodes = Callable[[int, int], bytes]


def leaf_hash(leaf: bytes | memoryview) -> bytes:
    digest = sha256(b"\x00")
    digest.update(leaf)
    return digest.digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def subtrees(start: int, end: int) -> Iterator[tuple[int, int]]:
    """Yield the level and index of each complete subtree, largest first, of a node with these leaves."""
    while start < end:
        level = (end - start).bit_length() - 1
        yield level, start >> level
        start += 1 << level


def root_of(nodes: Nodes, end: int, start: int = 0) -> bytes:
    """Return the hash of the node whose leaves are those from `start` up to `end`."""
    hashes = [nodes(level, index) for level, index in subtrees(start, end)]
    root = hashes.pop() if hashes else EMPTY_ROOT
    while hashes:
        root = node_hash(hashes.pop(), root)
    return root


class MerkleTree:
    """The part of a tree from `size` leaves on. The frontier stands in for all the leaves before."""

    def __init__(self, size: int = 0, frontier: Sequence[bytes] = ()) -> None:
        self.size = size
        # For each level: the index of the first hash that is kept, and the hashes from there on, joined.
        self._first = [(size >> level) & ~1 for level in range(LEVELS)]
        self._levels = [bytearray() for _ in range(LEVELS)]
        for (level, _), node in zip(subtrees(0, size), frontier, strict=True):
            self._levels[level] += node

    def append(self, leaf: bytes | memoryview) -> None:
        self._levels[0] += leaf_hash(leaf)
        level = 0
        # A right child completes its parent.
        while (self.size >> level) & 1:
            children = self._levels[level][-2 * HASH_BYTES :]
            self._levels[level + 1] += sha256(b"\x01" + children).digest()
            level += 1
        self.size += 1

    def node(self, level: int, index: int) -> bytes:
        offset = (index - self._first[level]) * HASH_BYTES
        if not 0 <= offset < len(self._levels[level]):
            raise IndexError("the node is outside this part of the tree")
        return bytes(self._levels[level][offset : offset + HASH_BYTES])

    def frontier(self) -> tuple[bytes, ...]:
        return tuple(self.node(level, index) for level, index in subtrees(0, self.size))

    def root(self, size: int | None = None) -> bytes:
        return root_of(self.node, self.size if size is None else size)


class _LeafRange(NamedTuple):
    start: int
    end: int


def _proof_ranges(old_size: int, new_size: int) -> list[_LeafRange]:
    """Return the leaves under each hash of a consistency proof, in the proof's order (RFC 6962, 2.1.2)."""
    if old_size == 0:
        return []
    ranges = []
    start = 0
    end = new_size
    while old_size < end:
        # The left child has the largest power of two that is less than the node's number of leaves.
        left_level = (end - start - 1).bit_length() - 1
        middle = start + (1 << left_level)
        if old_size <= middle:
            ranges.append(_LeafRange(middle, end))
            end = middle
        else:
            ranges.append(_LeafRange(start, middle))
            start = middle
    if start:
        ranges.append(_LeafRange(start, end))
    ranges.reverse()
    return ranges


def consistency_proof(nodes: Nodes, old_size: int, new_size: int) -> list[bytes]:
    return [root_of(nodes, leaves.end, leaves.start) for leaves in _proof_ranges(old_size, new_size)]


def verify_consistency(
    old_size: int, old_root: bytes, new_size: int, new_root: bytes, proof: Sequence[bytes]
) -> None:
    """Raise unless the proof shows that the new tree begins with the leaves of the old one."""
    if not 0 <= old_size <= new_size:
        raise IntegrityError("the new tree is smaller than the old one")
    ranges = _proof_ranges(old_size, new_size)
    if len(proof) != len(ranges) or any(len(node) != HASH_BYTES for node in proof):
        raise IntegrityError("the proof has the wrong length")
    if old_size == 0:
        return
    steps = list(zip(ranges, proof, strict=True))
    # Both roots are built up from the old tree's last subtree. If that is the whole old tree, the proof
    # leaves it out.
    last_subtree = old_root
    if ranges and ranges[0].end == old_size:
        _, last_subtree = steps.pop(0)
    old = last_subtree
    new = last_subtree
    for leaves, node in steps:
        if leaves.start >= old_size:
            new = node_hash(new, node)
        else:
            old = node_hash(node, old)
            new = node_hash(node, new)
    if old != old_root or new != new_root:
        raise IntegrityError("the new tree does not extend the old one")
