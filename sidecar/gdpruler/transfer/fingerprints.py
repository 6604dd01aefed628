"""Fingerprints of keys, by which two sides are compared without keeping their values.

A fingerprint is a digest of a key's type and contents, followed by its deadline. It does not depend on what
two servers may do differently with equal data: the order of a hash or a set, or how a score is written.
"""

import hashlib
from collections.abc import Container

import msgpack

from gdpruler.transfer.streams import StreamDetails
from gdpruler.transfer.values import Value

_DIGEST_BYTES = 16
# For a key that may hold anything. It matches nothing, and has no deadline.
UNKNOWN = b""


def fingerprint(value: Value) -> bytes:
    return _digest([value.kind, _contents(value)]) + value.deadline.to_bytes(8)


def state_fingerprint(state: StreamDetails) -> bytes:
    """Return a digest of what a stream has beside its entries."""
    return _digest(_state(state, None))


def deadline_of(found: bytes) -> int:
    """Return the deadline in Unix milliseconds, or 0."""
    return int.from_bytes(found[_DIGEST_BYTES:])


def matches(one: bytes | None, other: bytes | None, tolerance_ms: int = 0) -> bool:
    """Return whether two fingerprints are of equal keys. None stands for no key."""
    if one == other:
        return one != UNKNOWN
    if not (one and other and tolerance_ms) or one[:_DIGEST_BYTES] != other[:_DIGEST_BYTES]:
        return False
    return abs(deadline_of(one) - deadline_of(other)) <= tolerance_ms


def _digest(contents: object) -> bytes:
    return hashlib.blake2b(msgpack.packb(contents), digest_size=_DIGEST_BYTES).digest()


def _contents(value: Value) -> object:
    words = value.words
    # A scan may give an item twice.
    if value.kind == b"set":
        return sorted(set(words))
    if value.kind == b"hash":
        return sorted(dict(value.items()).items())
    if value.kind == b"zset":
        # Adding zero turns -0 into 0, as some encodings of a sorted set do.
        scores = {member: float(score) + 0.0 for score, member in zip(words[::2], words[1::2], strict=True)}
        return sorted(scores.items())
    if value.stream is not None:
        # No command can make an entry pending that the stream no longer has.
        return [words, _state(value.stream, set(words[::2]))]
    return words


def _state(state: StreamDetails, entry_ids: Container[bytes] | None) -> object:
    groups = []
    for group in state.groups:
        pending = [
            (id_, consumer, count)
            for id_, consumer, _when, count in group.pending
            if entry_ids is None or id_ in entry_ids
        ]
        groups.append((group.name, group.last_delivered, sorted(group.consumers), pending))
    return [state.last_id, sorted(groups)]
