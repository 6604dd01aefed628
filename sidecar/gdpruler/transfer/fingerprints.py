"""Fingerprints of keys, by which two sides are compared without keeping their values.

A fingerprint is a digest of a key's type and contents, followed by its deadline. It does not depend on what
two servers may do differently with equal data: the order of a hash or a set, or how a score is written.

A hash's field that has a lifetime is left out of that digest. It follows the deadline, as its own end and its
own digest. So a field that expires can be told from one that somebody has changed.
"""

import hashlib
from collections.abc import Container

import msgpack

from gdpruler.policy.retention import shorter
from gdpruler.transfer.streams import StreamDetails
from gdpruler.transfer.values import Value

_DIGEST_BYTES = 16
_INSTANT_BYTES = 8
_HEAD_BYTES = _DIGEST_BYTES + _INSTANT_BYTES
_FIELD_BYTES = _INSTANT_BYTES + _DIGEST_BYTES
# For a key that may hold anything. It matches nothing, and has no deadline.
UNKNOWN = b""


def fingerprint(value: Value) -> bytes:
    head = _digest([value.kind, _contents(value)]) + value.deadline.to_bytes(_INSTANT_BYTES)
    if not value.lifetimes:
        return head
    timed = [item for item in dict(value.items()).items() if item[0] in value.lifetimes]
    fields = [value.lifetimes[name].to_bytes(_INSTANT_BYTES) + _digest([name, text]) for name, text in timed]
    return head + b"".join(sorted(fields))


def state_fingerprint(state: StreamDetails) -> bytes:
    """Return a digest of what a stream has beside its entries."""
    return _digest(_state(state, None))


def deadline_of(found: bytes) -> int:
    """Return when the key goes, by its TTL or with its last field, in Unix milliseconds, or 0."""
    deadline = int.from_bytes(found[_DIGEST_BYTES:_HEAD_BYTES])
    if len(found) > _HEAD_BYTES and found.startswith(_digest([b"hash", []])):
        return shorter(deadline, _end_of(found[-_FIELD_BYTES:]))
    return deadline


def matches(one: bytes | None, other: bytes | None, tolerance_ms: int = 0) -> bool:
    """Return whether two fingerprints are of equal keys. None stands for no key."""
    if one == other:
        return one != UNKNOWN
    if not (one and other and tolerance_ms) or one[:_DIGEST_BYTES] != other[:_DIGEST_BYTES]:
        return False
    is_close = abs(deadline_of(one) - deadline_of(other)) <= tolerance_ms
    return is_close and one[_HEAD_BYTES:] == other[_HEAD_BYTES:]


def has_only_aged(before: bytes | None, after: bytes | None, until_ms: int) -> bool:
    """Return whether a hash is as it was before, but for fields whose lifetimes end by that instant."""
    if not (before and after) or len(after) >= len(before) or before[:_HEAD_BYTES] != after[:_HEAD_BYTES]:
        return False
    earlier = _timed_fields(before)
    later = _timed_fields(after)
    return later <= earlier and all(_end_of(field) <= until_ms for field in earlier - later)


def _timed_fields(found: bytes) -> set[bytes]:
    return {found[at : at + _FIELD_BYTES] for at in range(_HEAD_BYTES, len(found), _FIELD_BYTES)}


def _end_of(field: bytes) -> int:
    return int.from_bytes(field[:_INSTANT_BYTES])


def _digest(contents: object) -> bytes:
    return hashlib.blake2b(msgpack.packb(contents), digest_size=_DIGEST_BYTES).digest()


def _contents(value: Value) -> object:
    words = value.words
    # A scan may give an item twice.
    if value.kind == b"set":
        return sorted(set(words))
    if value.kind == b"hash":
        return sorted(item for item in dict(value.items()).items() if item[0] not in value.lifetimes)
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
