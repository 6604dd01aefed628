"""The RFC 6962 Merkle tree: roots, consistency proofs and their check."""

from collections.abc import Callable, Iterator, Sequence
from hashlib import sha256

from gdpruler.errors import IntegrityError

HASH_BYTES = 32
EMPTY_ROOT = sha256().digest()

# Gives the hash of the complete subtree that has 2**level leaves and is the index-th of that size.
Nodes = Callable[[int, int], bytes]


def leaf_hash(leaf: bytes | memoryview) -> bytes:
    digest = sha256(b"\x00")
    digest.update(leaf)
    return digest.digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def subtrees(start: int, end: int) -> Iterator[tuple[int, int]]:
    """The complete subtrees, largest first, of a range that is a node of the tree."""
    while start < end:
        level = (end - start).bit_length() - 1
        yield level, start >> level
        start += 1 << level


def root_of(nodes: Nodes, end: int, start: int = 0) -> bytes:
    hashes = [nodes(level, index) for level, index in subtrees(start, end)]
    root = hashes.pop() if hashes else EMPTY_ROOT
    while hashes:
        root = node_hash(hashes.pop(), root)
    return root


class MerkleTree:
    """The part of a tree from `size` leaves on. The frontier stands in for all the leaves before."""

    def __init__(self, size: int = 0, frontier: Sequence[bytes] = ()) -> None:
        self.size = size
        self._first = [(size >> level) & ~1 for level in range(64)]
        self._levels = [bytearray() for _ in range(64)]
        for (level, _), node in zip(subtrees(0, size), frontier, strict=True):
            self._levels[level] += node

    def append(self, leaf: bytes | memoryview) -> None:
        self._levels[0] += leaf_hash(leaf)
        level = 0
        while self.size >> level & 1:
            self._levels[level + 1] += sha256(b"\x01" + self._levels[level][-2 * HASH_BYTES :]).digest()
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


def _proof_ranges(old_size: int, new_size: int) -> list[tuple[int, int]]:
    """The leaves under each hash of a consistency proof, in the proof's order (RFC 6962, 2.1.2)."""
    ranges = []
    start, end = 0, new_size
    while old_size < end:
        middle = start + (1 << (end - start - 1).bit_length() - 1)
        if old_size <= middle:
            ranges.append((middle, end))
            end = middle
        else:
            ranges.append((start, middle))
            start = middle
    if start:
        ranges.append((start, end))
    return ranges[::-1]


def consistency_proof(nodes: Nodes, old_size: int, new_size: int) -> list[bytes]:
    if old_size == 0:
        return []
    return [root_of(nodes, end, start) for start, end in _proof_ranges(old_size, new_size)]


def verify_consistency(
    old_size: int, old_root: bytes, new_size: int, new_root: bytes, proof: Sequence[bytes]
) -> None:
    if not 0 <= old_size <= new_size:
        raise IntegrityError("the new tree is smaller than the old one")
    ranges = _proof_ranges(old_size, new_size) if old_size else []
    if len(proof) != len(ranges) or any(len(node) != HASH_BYTES for node in proof):
        raise IntegrityError("the proof has the wrong length")
    if old_size == 0:
        return
    steps = list(zip(ranges, proof, strict=True))
    # The proof leaves out the old root where that is a node of the new tree.
    old = new = steps.pop(0)[1] if ranges and ranges[0][1] == old_size else old_root
    for (start, _), node in steps:
        if start >= old_size:
            new = node_hash(new, node)
        else:
            old, new = node_hash(node, old), node_hash(node, new)
    if (old, new) != (old_root, new_root):
        raise IntegrityError("the new tree does not extend the old one")
