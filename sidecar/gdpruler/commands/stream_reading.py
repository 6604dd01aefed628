"""XREAD and XREADGROUP."""

from __future__ import annotations

from typing import Final

from gdpruler.commands.arguments import integer, name_of, quoted, syntax_error
from gdpruler.commands.spec import READ, WRITE, Access
from gdpruler.commands.stream_groups import open_group, see_consumer
from gdpruler.commands.stream_ids import shown, stream_id
from gdpruler.datatypes.consumer_groups import LAST_ID, ConsumerGroup, Pending
from gdpruler.datatypes.keyspace import Keyspace, WouldBlock
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import NULL_ARRAY, Keyed, Reply
from gdpruler.datatypes.streams import Stream, id_text
from gdpruler.errors import CommandError

_ALL: Final = 1 << 62
_ONLY_FOR_GROUPS: Final = "option is only supported by XREADGROUP. You called XREAD instead."


class _Reading:
    """The arguments of XREAD or XREADGROUP."""

    def __init__(self, arguments: list[bytes]) -> None:
        self.count = _ALL
        self.block_ms: int | None = None
        self.group: bytes | None = None
        self.consumer = b""
        self.expects_ack = True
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
                raise CommandError(
                    "Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified."
                )
            self.keys = following[: len(following) // 2]
            self.ids = following[len(following) // 2 :]
            return len(following)
        if not (word == b"noack" or (word == b"group" and len(following) >= 2)):
            raise syntax_error()
        if not is_grouped:
            raise CommandError(f"The {quoted(word.upper())} {_ONLY_FOR_GROUPS}")
        if word == b"noack":
            self.expects_ack = False
            return 0
        self.group = following[0]
        self.consumer = following[1]
        return 2

    def nothing(self, retry: list[bytes]) -> Reply:
        """Return the reply for a read that has found nothing, or block and then try `retry`."""
        if self.block_ms is None:
            return NULL_ARRAY
        seconds = self.block_ms / 1000
        raise WouldBlock(self.keys, seconds, NULL_ARRAY, retry=retry, keeps_changes=self.group is not None)


def accesses(arguments: list[bytes]) -> list[Access]:
    reading = _Reading(arguments)
    return [(key, READ if reading.group is None else READ | WRITE, None) for key in reading.keys]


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
        starts.append((key, stream, stream.counters.last_id if text == b"$" else stream_id(text)))
    found = Keyed()
    for key, stream, after in starts:
        entries = stream.read(stream.rank(after + 1), len(stream), reading.count)
        if entries:
            found.append((key, shown(entries)))
    if found:
        return found
    # `$` means now, and what is hidden need not be looked at again.
    seen = [id_text(max(after, stream.id_at(len(stream) - 1))) for _, stream, after in starts]
    return reading.nothing(arguments[: -len(seen)] + seen)


def xreadgroup(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    reading = _Reading(arguments)
    starts = []
    for key, text in zip(reading.keys, reading.ids, strict=True):
        _group_of(keyspace, key, reading)
        if text == b"$":
            raise CommandError(
                "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this "
                "consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would "
                "just return an empty result set."
            )
        starts.append((key, LAST_ID if text == b">" else stream_id(text)))
    found = Keyed()
    for key, after in starts:
        stream, group = _group_of(keyspace, key, reading)
        position = group.last_id
        if after == LAST_ID:
            entries = _new_entries(stream, group, reading, keyspace.now)
        else:
            entries = _history(stream, group, reading, after, keyspace.now)
        if entries or after != LAST_ID:
            see_consumer(keyspace, key, stream, group, reading.consumer)
            found.append((key, entries))
        elif group.last_id != position:
            keyspace.amend(key, stream)
    return found or reading.nothing(arguments)


def _group_of(keyspace: Keyspace, key: bytes, reading: _Reading) -> tuple[Stream, ConsumerGroup]:
    return open_group(keyspace, key, reading.group or b"", " in XREADGROUP with GROUP option")


def _new_entries(stream: Stream, group: ConsumerGroup, reading: _Reading, now: int) -> list[Reply]:
    entries = stream.undelivered(group, reading.count)
    if reading.expects_ack:
        for id_, _ in entries:
            stream.groups.assign(group, Pending(id_, reading.consumer, now, 1))
    return shown(entries)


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
