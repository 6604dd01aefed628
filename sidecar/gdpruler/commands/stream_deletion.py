"""XDEL, XDELEX and XACKDEL, and what a deletion does about the groups that still refer to an entry."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import integer_between, syntax_error
from gdpruler.commands.stream_ids import stream_id
from gdpruler.datatypes.consumer_groups import ConsumerGroup
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.streams import Stream
from gdpruler.errors import CommandError

# The entry stays in the pending lists, or leaves them all, or is deleted only if no group needs it.
KEEPREF: Final = b"keepref"
DELREF: Final = b"delref"
ACKED: Final = b"acked"
REFERENCE_OPTIONS: Final = frozenset({KEEPREF, DELREF, ACKED})

# What XDELEX and XACKDEL reply for each id.
_NOT_FOUND: Final = -1
_DELETED: Final = 1
_STILL_NEEDED: Final = 2


class _Deletion:
    """The entries that one command deletes from a stream."""

    def __init__(self, stream: Stream, references: bytes) -> None:
        self._stream = stream
        self._references = references
        self._groups = [] if references == KEEPREF else stream.groups.all()
        self._last_removed = 0
        self._has_changed_groups = False

    def delete(self, id_: int) -> int:
        """Delete one entry, and return what became of it."""
        stream = self._stream
        if self._references == ACKED and stream.groups.is_needed(self._groups, id_):
            return _STILL_NEEDED
        was_there = stream.remove(id_)
        if self._references == DELREF:
            for group in self._groups:
                self._has_changed_groups |= stream.groups.forget_in(group, id_)
        if not was_there:
            return _NOT_FOUND
        self._last_removed = max(self._last_removed, id_)
        return _DELETED

    def acknowledge_and_delete(self, group: ConsumerGroup, id_: int) -> int:
        if not self._stream.groups.acknowledge(group, id_):
            return _NOT_FOUND
        self._has_changed_groups = True
        # A pending entry that had been deleted before counts as deleted now.
        return _STILL_NEEDED if self.delete(id_) == _STILL_NEEDED else _DELETED

    def store(self, keyspace: Keyspace, key: bytes) -> None:
        if self._last_removed:
            self._stream.count_deleted(self._last_removed)
            keyspace.update(key, self._stream, "xdel")
        elif self._has_changed_groups:
            keyspace.amend(key, self._stream)


def _options(words: list[bytes]) -> tuple[bytes, list[bytes]]:
    """Return the reference option, and the ids as they were written."""
    references = b""
    ids: list[bytes] = []
    at = 0
    while at < len(words):
        word = words[at].lower()
        at += 1
        if word in REFERENCE_OPTIONS and not references:
            references = word
        elif word == b"ids" and at < len(words):
            count = integer_between(words[at], 1, complaint="Number of IDs must be a positive integer")
            if count >= len(words) - at:
                raise CommandError("The `numids` parameter must match the number of arguments")
            ids = words[at + 1 : at + 1 + count]
            at += 1 + count
        else:
            raise syntax_error()
    return references or KEEPREF, ids


def _delete_all(keyspace: Keyspace, key: bytes, references: bytes, texts: list[bytes]) -> list[int]:
    stream = keyspace.collection(key, Stream)
    if keyspace.get(key) is None:
        return [_NOT_FOUND] * len(texts)
    ids = [stream_id(text) for text in texts]
    deletion = _Deletion(stream, references)
    outcomes = gathered(map(deletion.delete, ids))
    deletion.store(keyspace, key)
    return outcomes


def xdel(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    return _delete_all(keyspace, arguments[1], KEEPREF, arguments[2:]).count(_DELETED)


def xdelex(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    keyspace.collection(arguments[1], Stream)  # Redis reports another type before a faulty option
    references, texts = _options(arguments[2:])
    return _delete_all(keyspace, arguments[1], references, texts)


def xackdel(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    stream = keyspace.collection(arguments[1], Stream)
    references, texts = _options(arguments[3:])
    group = stream.groups.get(arguments[2])
    if group is None:
        return [_NOT_FOUND] * len(texts)
    ids = [stream_id(text) for text in texts]
    deletion = _Deletion(stream, references)
    outcomes = gathered(map(deletion.acknowledge_and_delete, [group] * len(ids), ids))
    deletion.store(keyspace, arguments[1])
    return outcomes
