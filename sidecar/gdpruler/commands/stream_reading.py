"""XREAD and XREADGROUP."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import integer, name_of, quoted, syntax_error
from gdpruler.commands.spec import READ, WRITE, Access
from gdpruler.commands.stream_claiming import IdleEntries
from gdpruler.commands.stream_groups import open_group, see_consumer
from gdpruler.commands.stream_ids import shown, stream_id
from gdpruler.datatypes.consumer_groups import LAST_ID, ConsumerGroup, Pending
from gdpruler.datatypes.keyspace import Keyspace, WouldBlock
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import NULL_ARRAY, Keyed, Reply
from gdpruler.datatypes.streams import Stream, StreamEntry, id_text
from gdpruler.errors import CommandError

_ALL: Final = 1 << 62
# The options that XREAD lacks, each with the number of its values.
_GROUP_OPTIONS: Final = {b"group": 2, b"claim": 1, b"noack": 0}
_ONLY_FOR_GROUPS: Final = "option is only supported by XREADGROUP. You called XREAD instead."


class _Reading:
    """The arguments of XREAD or XREADGROUP."""

    def __init__(self, arguments: list[bytes]) -> None:
        self.count = _ALL
        self.block_ms: int | None = None
        self.group: bytes | None = None
        self.consumer = b""
        self.expects_ack = True
        self.least_idle_ms: int | None = None  # with CLAIM
        self.keys: list[bytes] = []
        self.ids: list[bytes] = []
        self._read_options(arguments)

    def _read_options(self, arguments: list[bytes]) -> None:
        is_grouped = name_of(arguments) == "xreadgroup"
        words = arguments[1:]
        while not self.keys:
            if not words:
                raise syntax_error()
            used = self._read_option(words[0].lower(), words[1:], is_grouped)
            words = words[used + 1 :]
        if is_grouped and self.group is None:
            raise CommandError("Missing GROUP option for XREADGROUP")

    def _read_option(self, word: bytes, following: list[bytes], is_grouped: bool) -> int:
        """Read one option, and return how many of the following words belong to it."""
        if word == b"block" and following:
            self.block_ms = integer(following[0], "timeout is not an integer or out of range")
            if self.block_ms < 0:
                raise CommandError("timeout is negative")
            return 1
        if word == b"count" and following:
            count = integer(following[0])
            self.count = count if 0 < count < _ALL else _ALL
            return 1
        if word == b"streams" and following:
            if len(following) % 2:
                name = "xreadgroup" if is_grouped else "xread"
                wanted = "an ID or '>'" if is_grouped else "an ID, '+', or '$'"
                raise CommandError(
                    f"Unbalanced '{name}' list of streams: for each stream key {wanted} must be specified."
                )
            self.keys = following[: len(following) // 2]
            self.ids = following[len(following) // 2 :]
            return len(following)
        if word not in _GROUP_OPTIONS or len(following) < _GROUP_OPTIONS[word]:
            raise syntax_error()
        if not is_grouped:
            raise CommandError(f"The {quoted(word.upper())} {_ONLY_FOR_GROUPS}")
        if word == b"noack":
            self.expects_ack = False
            return 0
        if word == b"claim":
            self.least_idle_ms = integer(following[0], "min-idle-time is not an integer or out of range")
            if self.least_idle_ms < 0:
                raise CommandError("min-idle-time must be a positive integer")
            return 1
        self.group = following[0]
        self.consumer = following[1]
        return 2

    def nothing(self, retry: list[bytes], due_ms: int = 0) -> Reply:
        """Return the reply for a read that has found nothing, or block and then try `retry`.

        With `due_ms`, it is tried again after so long even if no stream has changed.
        """
        if self.block_ms is None:
            return NULL_ARRAY
        raise WouldBlock(
            self.keys,
            self.block_ms / 1000,
            NULL_ARRAY,
            retry=retry,
            retry_seconds=due_ms / 1000,
            keeps_changes=self.group is not None,
        )


def accesses(arguments: list[bytes]) -> list[Access]:
    reading = _Reading(arguments)
    return [(key, READ if reading.group is None else READ | WRITE, None) for key in reading.keys]


def _start_of(stream: Stream, text: bytes) -> int | None:
    """Return the id after which XREAD reads, or None if it asks for the last entry."""
    if text == b"+":
        return None
    return stream.counters.last_id if text == b"$" else stream_id(text)


def xread(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    reading = _Reading(arguments)
    starts = []
    for key, text in zip(reading.keys, reading.ids, strict=True):
        stream = keyspace.collection(key, Stream)
        if text == b">":
            raise CommandError(
                "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> "
                "option."
            )
        starts.append((key, stream, _start_of(stream, text)))
    found = Keyed()
    for key, stream, after in starts:
        if after is None:
            entries = stream.read(0, len(stream), 1, reverse=True)
        else:
            entries = stream.read(stream.rank(after + 1), len(stream), reading.count)
        if entries:
            found.append((key, shown(entries)))
    if found:
        return found
    # `$` means now, and what is hidden need not be looked at again.
    seen = [
        b"+" if after is None else id_text(max(after, stream.id_at(len(stream) - 1)))
        for _, stream, after in starts
    ]
    return reading.nothing(arguments[: -len(seen)] + seen)


def xreadgroup(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    reading = _Reading(arguments)
    starts = []
    for key, text in zip(reading.keys, reading.ids, strict=True):
        _group_of(keyspace, key, reading)
        if text in (b"$", b"+"):
            raise CommandError(
                f"The {quoted(text)} ID is meaningless in the context of XREADGROUP: you want to read the "
                "history of this consumer by specifying a proper ID, or use the > ID to get new messages. "
                f"The {quoted(text)} ID would just return an empty result set."
            )
        starts.append((key, LAST_ID if text == b">" else stream_id(text)))
    found = Keyed()
    idle = None if reading.least_idle_ms is None else IdleEntries(keyspace, reading.least_idle_ms)
    for key, after in starts:
        stream, group = _group_of(keyspace, key, reading)
        position = group.last_id
        if after != LAST_ID:
            idle = None  # As in Redis, CLAIM counts for no stream after one whose history is read.
            entries = _history(stream, group, reading, after, keyspace.now)
            is_active = False
        else:
            claimed = [] if idle is None else idle.claim(key, stream, group, reading.consumer, reading.count)
            new = _new_entries(stream, group, reading, reading.count - len(claimed), keyspace.now)
            # With CLAIM, each entry also tells how long it was idle, and how often it was delivered before.
            entries = (
                shown(new)
                if idle is None
                else claimed + [[id_text(id_), fields, 0, 0] for id_, fields in new]
            )
            is_active = bool(claimed) or (bool(new) and reading.expects_ack)
        see_consumer(keyspace, key, stream, group, reading.consumer, is_active=is_active)
        if entries or group.last_id != position:
            keyspace.amend(key, stream)
        if entries or after != LAST_ID:
            found.append((key, entries))
    return found or reading.nothing(arguments, 0 if idle is None else idle.next_due_ms)


def _group_of(keyspace: Keyspace, key: bytes, reading: _Reading) -> tuple[Stream, ConsumerGroup]:
    return open_group(keyspace, key, reading.group or b"", " in XREADGROUP with GROUP option")


def _new_entries(
    stream: Stream, group: ConsumerGroup, reading: _Reading, count: int, now: int
) -> list[StreamEntry]:
    entries = stream.undelivered(group, count) if count else []
    if reading.expects_ack:
        for id_, _ in entries:
            stream.groups.assign(group, Pending(id_, reading.consumer, now, 1))
    return entries


def _history(stream: Stream, group: ConsumerGroup, reading: _Reading, after: int, now: int) -> list[Reply]:
    """Deliver a consumer's pending entries again.

    An entry that is hidden is left out. One that was deleted has no fields, as in Redis.
    """
    entries: list[Reply] = []
    while True:
        some = stream.groups.pending(
            group, reading.consumer, after + 1, LAST_ID, reading.count - len(entries)
        )
        if not some:
            return entries
        after = some[-1].id
        are_there = gathered(map(stream.has, [pending.id for pending in some]))
        for pending, is_there in zip(some, are_there, strict=True):
            if not is_there:
                entries.append([id_text(pending.id), NULL_ARRAY])
                continue
            fields = stream.fields(pending.id)
            if fields is not None:
                stream.groups.assign(
                    group, Pending(pending.id, pending.consumer, now, pending.deliveries + 1)
                )
                entries.append([id_text(pending.id), fields])
