"""Encodes reads and writes for Redis, and matches its replies to their requests.

Every commit and every miss passes through here, so this module is compiled and does no I/O. A request is
collected as a list of pieces and joined once. That copies each value once, and hiredis would copy it thrice.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Final

import hiredis

from gdpruler.errors import Unavailable
from gdpruler.storage.records.addresses import TAG_BYTES

# In RESP a word is its length, its bytes and a line end. The pieces here each *begin* with the line end of
# the word before, so that a word takes two pieces and not three.
_CACHED_LENGTHS: Final = 4096
_WORD_HEADERS: Final[list[bytes]] = [b"\r\n$%d\r\n" % length for length in range(_CACHED_LENGTHS)]
_END: Final = b"\r\n"
_MULTI: Final = b"*1\r\n$5\r\nMULTI\r\n"
_EXEC: Final = b"*1\r\n$4\r\nEXEC\r\n"
_PING: Final = b"*1\r\n$4\r\nPING\r\n"

# The hash tag of the keys that only a Redis has, and that no other part of the enforcer sees.
OWN_TAG: Final = b"{gdpruler}"
LEASE_KEY: Final = OWN_TAG + b"lease"
LEASE_LOST: Final = "LEASELOST"

# KEYS has the keys to delete and then those to set, and ARGV has the values.
_WRITE: Final = b"""
for i = 1, keys - values do redis.call('DEL', KEYS[i]) end
for i = 1, values do redis.call('SET', KEYS[keys - values + i], ARGV[i]) end
return 1
"""
_UNCHECKED_WRITE: Final = b"local keys, values = #KEYS, #ARGV" + _WRITE
# The lease, and the value that it must have, come last.
_CHECKED_WRITE: Final = b"""local keys, values = #KEYS - 1, #ARGV - 1
if (redis.call('GET', KEYS[#KEYS]) or '') ~= ARGV[#ARGV] then
  return redis.error_reply('%b the lease has changed')
end%b""" % (LEASE_LOST.encode(), _WRITE)


def checked_write(
    puts: dict[bytes, bytes], deletes: Sequence[bytes], is_full: bool, expected_lease: bytes
) -> list[bytes]:
    """Return the arguments of an EVAL that writes only if the lease has that value. Empty stands for none."""
    keys = _script_keys(puts, deletes, is_full)
    return [_CHECKED_WRITE, b"%d" % (len(keys) + 1), *keys, LEASE_KEY, *puts.values(), expected_lease]


def _script_keys(puts: dict[bytes, bytes], deletes: Sequence[bytes], is_full: bool) -> list[bytes]:
    # A full Redis refuses MSET and all of a MULTI, but lets a script go on once that has begun with a DEL.
    # Taking an item out of a collection writes its other items again, so erasure depends on this.
    if is_full and not deletes:
        return [next(iter(puts)), *puts]
    return [*deletes, *puts]


class EncodedCommands:
    """Commands that are sent together, and are answered together."""

    def __init__(self) -> None:
        self.count = 0
        self._pieces: list[bytes] = []

    def add_write(self, puts: dict[bytes, bytes], deletes: Sequence[bytes], is_full: bool) -> None:
        """Add commands that make the deletes and then the puts, atomically."""
        if not puts:
            if deletes:
                self._add(b"DEL", deletes)
        elif is_full:
            keys = _script_keys(puts, deletes, is_full)
            self.add_script([_UNCHECKED_WRITE, b"%d" % len(keys), *keys, *puts.values()])
        elif deletes:
            self._add_encoded(_MULTI)
            self._add(b"DEL", deletes)
            self._add_mset(puts)
            self._add_encoded(_EXEC)
        else:
            self._add_mset(puts)

    def add_write_by_slot(self, puts: dict[bytes, bytes], deletes: Sequence[bytes], is_full: bool) -> None:
        """Add one atomic write for each slot, since in a cluster no command may span slots."""
        puts_by_tag: dict[bytes, dict[bytes, bytes]] = {}
        for key, value in puts.items():
            tag = key[:TAG_BYTES]
            if tag in puts_by_tag:
                puts_by_tag[tag][key] = value
            else:
                puts_by_tag[tag] = {key: value}
        deletes_by_tag = _by_tag(deletes)
        for tag, slot_puts in puts_by_tag.items():
            self.add_write(slot_puts, deletes_by_tag.pop(tag, ()), is_full)
        for slot_deletes in deletes_by_tag.values():
            self._add(b"DEL", slot_deletes)

    def add_script(self, arguments: list[bytes]) -> None:
        self._add(b"EVAL", arguments)

    def add_read(self, keys: Sequence[bytes]) -> None:
        """Add one command that reads the keys, of which there must be at least one."""
        self._add(b"MGET", keys)

    def add_read_by_slot(self, keys: Sequence[bytes]) -> list[list[bytes]]:
        """Add one read for each slot, and return the keys of each. `in_order_of` sorts the replies."""
        groups = list(_by_tag(keys).values())
        for group in groups:
            self._add(b"MGET", group)
        return groups

    def finish(self) -> bytes:
        """Return the bytes to send. With no command it is a PING, so that the answer still comes in turn."""
        if self.count == 0:
            self._add_encoded(_PING)
        return b"".join(self._pieces)

    def _add_encoded(self, command: bytes) -> None:
        self._pieces.append(command)
        self.count += 1

    def _add(self, name: bytes, words: Sequence[bytes]) -> None:
        pieces = self._pieces
        pieces.append(b"*%d\r\n$%d\r\n%b" % (len(words) + 1, len(name), name))
        for word in words:
            length = len(word)
            pieces.append(_WORD_HEADERS[length] if length < _CACHED_LENGTHS else _word_header(length))
            pieces.append(word)
        pieces.append(_END)
        self.count += 1

    def _add_mset(self, puts: dict[bytes, bytes]) -> None:
        pieces = self._pieces
        pieces.append(b"*%d\r\n$4\r\nMSET" % (2 * len(puts) + 1))
        for key, value in puts.items():
            length = len(key)
            pieces.append(_WORD_HEADERS[length] if length < _CACHED_LENGTHS else _word_header(length))
            pieces.append(key)
            length = len(value)
            pieces.append(_WORD_HEADERS[length] if length < _CACHED_LENGTHS else _word_header(length))
            pieces.append(value)
        pieces.append(_END)
        self.count += 1


def in_order_of(keys: Sequence[bytes], groups: list[list[bytes]], replies: list[Any]) -> list[bytes | None]:
    """Return each key's value, from the replies to `add_read_by_slot`."""
    found: dict[bytes, bytes | None] = {}
    for number, group in enumerate(groups):
        values: list[bytes | None] = replies[number]
        for position, key in enumerate(group):
            found[key] = values[position]
    return [found[key] for key in keys]


def _word_header(length: int) -> bytes:
    return b"\r\n$%d\r\n" % length


def _by_tag(keys: Sequence[bytes]) -> dict[bytes, list[bytes]]:
    groups: dict[bytes, list[bytes]] = {}
    for key in keys:
        groups.setdefault(key[:TAG_BYTES], []).append(key)
    return groups


class _AwaitedReplies:
    def __init__(self, count: int, callback: Callable[[Any], None], wants_list: bool) -> None:
        self.count = count
        self.callback = callback
        self.wants_list = wants_list  # of all its replies, and not only the last


class ReplyQueue:
    """The requests that Redis has yet to answer, oldest first. Redis answers in that order."""

    def __init__(self) -> None:
        self._reader: Any = hiredis.Reader()
        self._awaited: deque[_AwaitedReplies] = deque()
        self._replies: list[Any] = []  # to the oldest request, so far

    @property
    def is_empty(self) -> bool:
        return not self._awaited

    def expect(self, count: int, callback: Callable[[Any], None], wants_list: bool) -> None:
        """Call back after `count` more replies: with the list of them, or else with the last one."""
        self._awaited.append(_AwaitedReplies(count, callback, wants_list))

    def feed(self, data: bytes, errors_are_fatal: bool) -> str | None:
        """Take bytes from Redis, and call back for each request that is now answered.

        Return why the connection must be closed, or None if it is fine.
        """
        awaited = self._awaited
        reader = self._reader
        reader.feed(data)
        while awaited:
            try:
                reply = reader.gets()
            except hiredis.ProtocolError:
                return "the connection broke"
            if reply is False:  # the rest of it has not arrived
                break
            if errors_are_fatal and type(reply) is hiredis.ReplyError:
                code, _, _ = str(reply).partition(" ")
                return code
            oldest = awaited[0]
            replies = self._replies
            replies.append(reply)
            if len(replies) == oldest.count:
                self._replies = []
                awaited.popleft()
                oldest.callback(replies if oldest.wants_list else reply)
        return None

    def fail(self, failure: Unavailable) -> None:
        """Call back with the failure for every request that is not answered."""
        while self._awaited:
            self._awaited.popleft().callback(failure)
