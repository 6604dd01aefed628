"""XGROUP, and the commands on a group's pending entries."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

from gdpruler import limits
from gdpruler.commands.arguments import integer, integer_between, quoted, syntax_error
from gdpruler.commands.stream_ids import id_or_end, parse_id, range_end, range_start, stream_id
from gdpruler.commands.subcommands import Subcommands, misuse
from gdpruler.datatypes.consumer_groups import LAST_ID, UNKNOWN, ConsumerGroup, Pending
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.numbers import INT64_MAX
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.replies import NULL_ARRAY, OK, Reply
from gdpruler.datatypes.streams import Stream, id_text
from gdpruler.errors import CommandError

# XAUTOCLAIM looks at this many pending entries for each that it is asked for.
_ATTEMPTS: Final = 10
# A consumer that gets nothing is noted only this often, or each of its polls would be a write to the engine.
SEEN_WITHIN_MS: Final = 1000
XGROUP = Subcommands(
    create=(3, None, "<key> <group> (<id>|$) [MKSTREAM] [ENTRIESREAD <count>]"),
    createconsumer=(3, 3, "<key> <group> <consumer>"),
    delconsumer=(3, 3, "<key> <group> <consumer>"),
    destroy=(2, 2, "<key> <group>"),
    setid=(3, None, "<key> <group> (<id>|$) [ENTRIESREAD <count>]"),
)


def _within_limit(name: bytes) -> bytes:
    if len(name) > limits.KEY_BYTES:
        raise CommandError(f"the name of a group or consumer has at most {limits.KEY_BYTES} bytes")
    return name


def see_consumer(
    keyspace: Keyspace, key: bytes, stream: Stream, group: ConsumerGroup, consumer: bytes, *, is_active: bool
) -> None:
    """Note that a consumer has tried to read or claim, and with `is_active` that it has got an entry."""
    seen_ms = stream.groups.seen_ms(group, _within_limit(consumer))
    if not is_active and seen_ms is not None and 0 <= keyspace.now - seen_ms < SEEN_WITHIN_MS:
        return
    stream.groups.see(group, consumer, keyspace.now, is_active=is_active)
    keyspace.amend(key, stream)
    if seen_ms is None:
        keyspace.notify(key, "xgroup-createconsumer")


def no_group(key: bytes, name: bytes) -> CommandError:
    return CommandError(f"No such consumer group '{quoted(name)}' for key name '{quoted(key)}'", "NOGROUP")


def open_group(keyspace: Keyspace, key: bytes, name: bytes, where: str = "") -> tuple[Stream, ConsumerGroup]:
    stream = keyspace.collection(key, Stream)
    group = stream.groups.get(name)
    if group is None:
        raise CommandError(
            f"No such key '{quoted(key)}' or consumer group '{quoted(name)}'{where}", "NOGROUP"
        )
    return stream, group


def _xgroup_options(arguments: list[bytes], may_create: bool) -> tuple[bool, int]:
    """Return whether MKSTREAM was given, and the ENTRIESREAD."""
    creates = False
    entries_read = UNKNOWN
    at = 5
    while at < len(arguments):
        word = arguments[at].lower()
        if word == b"mkstream" and may_create:
            creates = True
            at += 1
        elif word == b"entriesread" and at + 1 < len(arguments):
            entries_read = integer(arguments[at + 1])
            if entries_read < UNKNOWN:
                raise CommandError("value for ENTRIESREAD must be positive or -1")
            at += 2
        else:
            raise misuse(arguments)
    return creates, entries_read


def xgroup(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    action, rest = XGROUP.parse(arguments)
    if action == "help":
        return XGROUP.help(arguments)
    key, name = rest[:2]
    third = rest[2] if len(rest) > 2 else b""  # an id or a consumer
    creates, entries_read = _xgroup_options(arguments, action == "create")
    stream = keyspace.collection(key, Stream)
    exists = keyspace.get(key) is not None
    if not (exists or creates):
        raise CommandError(
            "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the "
            "MKSTREAM option to create an empty stream automatically."
        )
    entries_read = min(entries_read, stream.counters.added)
    groups = stream.groups
    group = groups.get(name)
    reply: Reply = OK
    if action == "create":
        last_id = stream.counters.last_id if third == b"$" else stream_id(third)
        if group is not None:
            raise CommandError("Consumer Group name already exists", "BUSYGROUP")
        groups.create(_within_limit(name), last_id, entries_read)
    elif group is None:
        if action == "destroy":
            return 0
        raise no_group(key, name)
    elif action == "destroy":
        groups.destroy(group)
        reply = 1
    elif action == "setid":
        last_id = stream.counters.last_id if third == b"$" else id_or_end(third)
        groups.reset(group, last_id, entries_read)
    elif action == "createconsumer":
        if groups.seen_ms(group, third) is not None:
            return 0
        groups.see(group, _within_limit(third), keyspace.now, is_active=False)
        reply = 1
    else:
        if groups.seen_ms(group, third) is None:
            return 0
        reply = groups.remove_consumer(group, third)
    if exists:
        keyspace.amend(key, stream)
        keyspace.notify(key, f"xgroup-{action}")
    else:
        keyspace.update(key, stream, "xgroup-create")
    return reply


def xack(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    stream = keyspace.collection(arguments[1], Stream)
    group = stream.groups.get(arguments[2])
    if group is None:
        return 0
    count = stream.groups.acknowledge_all(group, [stream_id(text) for text in arguments[3:]])
    if count:
        keyspace.amend(arguments[1], stream)
    return count


def xpending(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    if len(arguments) == 3:
        stream, group = open_group(keyspace, arguments[1], arguments[2])
        return _summary(stream, group)
    words = arguments[3:]
    if not 3 <= len(words) <= 6:
        raise syntax_error()
    least_idle_ms = 0
    if words[0].lower() == b"idle":
        least_idle_ms = integer(words[1])
        words = words[2:]
        if len(words) < 3:
            raise syntax_error()
    count = max(integer(words[2]), 0)
    low = range_start(words[0])
    high = range_end(words[1])
    consumer = words[3] if len(words) > 3 else None
    stream, group = open_group(keyspace, arguments[1], arguments[2])
    listed: list[Reply] = []
    for pending in _walk(stream, group, consumer, low, high, count):
        idle_ms = keyspace.now - pending.delivered_ms
        if least_idle_ms == 0 or idle_ms >= least_idle_ms:
            listed.append([id_text(pending.id), pending.consumer, max(idle_ms, 0), pending.deliveries])
            if len(listed) == count:
                break
    return listed


def _summary(stream: Stream, group: ConsumerGroup) -> Reply:
    groups = stream.groups
    total = groups.count_pending(group)
    if not total:
        return [0, None, None, NULL_ARRAY]
    (first,) = groups.pending(group, None, 0, LAST_ID, 1)
    last = groups.last_pending(group)
    counts = {name: groups.count_pending(group, name) for name in groups.consumers(group)}
    by_consumer = [[name, b"%d" % count] for name, count in counts.items() if count]
    return [total, id_text(first.id), id_text(last.id), by_consumer]


def _walk(
    stream: Stream, group: ConsumerGroup, consumer: bytes | None, low: int, high: int, size: int
) -> Iterator[Pending]:
    """Yield pending entries. Each fetch is larger than the last, since a miss starts the walk again."""
    while some := stream.groups.pending(group, consumer, low, high, size):
        yield from some
        low = some[-1].id + 1
        size *= 4


def _claim(stream: Stream, group: ConsumerGroup, pending: Pending, only_id: bool) -> list[Reply]:
    """Hand an entry to a consumer, and return what the reply gains. A hidden entry stays as it was."""
    fields = stream.fields(pending.id)
    if fields is None:
        return []
    stream.groups.assign(group, pending)
    if only_id:
        return [id_text(pending.id)]
    return [[id_text(pending.id), fields]]


class _ClaimOptions:
    def __init__(self, words: list[bytes], now: int) -> None:
        self.forces = False
        self.only_ids = False
        self.delivered_ms = now
        self.retry_count = -1  # or it replaces the count of deliveries
        self.last_id = 0
        at = 0
        while at < len(words):
            word = words[at].lower()
            if word == b"force":
                self.forces = True
            elif word == b"justid":
                self.only_ids = True
            elif word in (b"idle", b"time", b"retrycount", b"lastid") and at + 1 < len(words):
                at += 1
                self._read_value(word, words[at], now)
            else:
                raise CommandError(f"Unrecognized XCLAIM option '{quoted(words[at])}'")
            at += 1
        if not 0 <= self.delivered_ms <= now:
            self.delivered_ms = now

    def _read_value(self, word: bytes, text: bytes, now: int) -> None:
        if word == b"lastid":
            self.last_id = stream_id(text)
            return
        number = integer(text, f"Invalid {quoted(word.upper())} option argument for XCLAIM")
        if word == b"idle":
            self.delivered_ms = now - number
        elif word == b"time":
            self.delivered_ms = number
        else:
            self.retry_count = number

    def deliveries_after(self, before: Pending | None) -> int:
        if self.retry_count >= 0:
            return self.retry_count
        return _count_delivery(1 if before is None else before.deliveries, self.only_ids)


def _count_delivery(deliveries: int, only_id: bool) -> int:
    """A claim that returns only the id is no delivery."""
    return deliveries if only_id else min(deliveries + 1, INT64_MAX)


def _leading_ids(words: list[bytes]) -> list[int]:
    ids = []
    for word in words:
        id_ = parse_id(word)
        if id_ is None:
            break
        ids.append(id_)
    return ids


def xclaim(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    stream, group = open_group(keyspace, arguments[1], arguments[2])
    consumer = arguments[3]
    now = keyspace.now
    least_idle_ms = integer(arguments[4], "Invalid min-idle-time argument for XCLAIM")
    ids = _leading_ids(arguments[5:])
    options = _ClaimOptions(arguments[5 + len(ids) :], now)
    has_changed = options.last_id > group.last_id
    if has_changed:
        group.move_to(options.last_id, group.entries_read)
        stream.groups.save(group)
    claimed: list[Reply] = []
    for id_, is_there in zip(ids, gathered(map(stream.has, ids)), strict=True):
        before = stream.groups.find(group, id_)
        if not is_there:
            has_changed |= stream.groups.acknowledge(group, id_)
            continue
        is_due = options.forces if before is None else now - before.delivered_ms >= least_idle_ms
        if is_due:
            pending = Pending(id_, consumer, options.delivered_ms, options.deliveries_after(before))
            claimed += _claim(stream, group, pending, options.only_ids)
    see_consumer(keyspace, arguments[1], stream, group, consumer, is_active=bool(claimed))
    if has_changed:
        keyspace.amend(arguments[1], stream)
    return claimed


def _autoclaim_options(words: list[bytes]) -> tuple[int, bool]:
    """Return the COUNT, and whether JUSTID was given."""
    count = 100
    only_ids = False
    at = 0
    while at < len(words):
        word = words[at].lower()
        if word == b"justid":
            only_ids = True
            at += 1
        elif word == b"count" and at + 1 < len(words):
            count = integer_between(words[at + 1], 1, INT64_MAX // 16, "COUNT must be > 0")
            at += 2
        else:
            raise syntax_error()
    return count, only_ids


def xautoclaim(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    least_idle_ms = integer(arguments[4], "Invalid min-idle-time argument for XAUTOCLAIM")
    low = range_start(arguments[5])
    count, only_ids = _autoclaim_options(arguments[6:])
    stream, group = open_group(keyspace, arguments[1], arguments[2])
    consumer = arguments[3]
    now = keyspace.now
    claimed: list[Reply] = []
    deleted: list[bytes] = []
    cursor = 0
    for attempt, before in enumerate(_walk(stream, group, None, low, LAST_ID, count + 1)):
        if attempt == _ATTEMPTS * count or len(claimed) + len(deleted) == count:
            cursor = before.id
            break
        if not stream.has(before.id):
            stream.groups.acknowledge(group, before.id)
            deleted.append(id_text(before.id))
        elif now - before.delivered_ms >= least_idle_ms:
            pending = Pending(before.id, consumer, now, _count_delivery(before.deliveries, only_ids))
            claimed += _claim(stream, group, pending, only_ids)
    see_consumer(keyspace, arguments[1], stream, group, consumer, is_active=bool(claimed))
    if deleted:
        keyspace.amend(arguments[1], stream)
    return [id_text(cursor), claimed, deleted]
