"""XINFO."""

from __future__ import annotations

from typing import Any, Final

from gdpruler.commands.arguments import integer
from gdpruler.commands.stream_groups import no_group
from gdpruler.commands.stream_ids import shown
from gdpruler.commands.streams import NODE_ENTRIES
from gdpruler.commands.subcommands import Subcommands, misuse
from gdpruler.datatypes.consumer_groups import LAST_ID, NEVER, UNKNOWN, ConsumerGroup
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.streams import Stream, id_text
from gdpruler.errors import CommandError

_LISTED: Final = 10
XINFO = Subcommands(
    consumers=(2, 2, "<key> <group>"),
    groups=(1, 1, "<key>"),
    stream=(1, None, "<key> [FULL [COUNT <count>]]"),
)


def xinfo(keyspace: Keyspace, arguments: list[bytes]) -> Reply:
    view, rest = XINFO.parse(arguments)
    if view == "help":
        return XINFO.help(arguments)
    stream = keyspace.collection(rest[0], Stream)
    if keyspace.get(rest[0]) is None:
        raise CommandError("no such key")
    if view == "groups":
        return [_group_summary(stream, group) for group in stream.groups.all()]
    if view == "consumers":
        group = stream.groups.get(rest[1])
        if group is None:
            raise no_group(rest[0], rest[1])
        return _consumers(stream, group, keyspace.now)
    options = [word.lower() for word in rest[1:]]
    if not options:
        return _stream_summary(stream)
    if options == [b"full"]:
        return _full(stream, _LISTED)
    if len(options) == 3 and options[:2] == [b"full", b"count"]:
        count = integer(options[2])
        return _full(stream, _LISTED if count < 0 else count or None)
    raise misuse(arguments)


def _group_summary(stream: Stream, group: ConsumerGroup) -> Reply:
    return {
        "name": group.name,
        "consumers": len(stream.groups.consumers(group)),
        "pending": stream.groups.count_pending(group),
        **_position(stream, group),
    }


def _consumers(stream: Stream, group: ConsumerGroup, now: int) -> Reply:
    described = []
    for name, seen_ms in stream.groups.consumers(group).items():
        active_ms = stream.groups.active_ms(group, name)
        described.append(
            {
                "name": name,
                "pending": stream.groups.count_pending(group, name),
                "idle": max(now - seen_ms, 0),
                "inactive": NEVER if active_ms == NEVER else max(now - active_ms, 0),
            }
        )
    return described


def _stream_summary(stream: Stream) -> Reply:
    first = shown(stream.read(0, len(stream), 1))
    last = shown(stream.read(0, len(stream), 1, reverse=True))
    return {
        **_counters(stream),
        "groups": len(stream.groups.all()),
        "first-entry": first[0] if first else None,
        "last-entry": last[0] if last else None,
    }


def _counters(stream: Stream) -> dict[str, Any]:
    # Clients expect the two fields about Redis's tree, so they get about what Redis would have.
    nodes = (len(stream) + NODE_ENTRIES - 1) // NODE_ENTRIES
    return {
        "length": len(stream),
        "radix-tree-keys": nodes,
        "radix-tree-nodes": nodes + 1,
        "last-generated-id": id_text(stream.counters.last_id),
        "max-deleted-entry-id": id_text(stream.counters.max_deleted),
        "entries-added": stream.counters.added,
        "recorded-first-entry-id": id_text(stream.id_at(0)),
    }


def _position(stream: Stream, group: ConsumerGroup) -> dict[str, Any]:
    return {
        "last-delivered-id": id_text(group.last_id),
        "entries-read": None if group.entries_read == UNKNOWN else group.entries_read,
        "lag": stream.lag(group),
    }


def _full(stream: Stream, count: int | None) -> Reply:
    """Describe the stream in full. `count` limits each list of entries."""
    entries = shown(stream.read(0, len(stream), count or len(stream)))
    groups = [_full_group(stream, group, count) for group in stream.groups.all()]
    return {**_counters(stream), "entries": entries, "groups": groups}


def _full_group(stream: Stream, group: ConsumerGroup, count: int | None) -> Reply:
    consumers = [
        {
            "name": name,
            "seen-time": seen,
            "active-time": stream.groups.active_ms(group, name),
            **_pending(stream, group, name, count),
        }
        for name, seen in stream.groups.consumers(group).items()
    ]
    return {
        "name": group.name,
        **_position(stream, group),
        **_pending(stream, group, None, count),
        "consumers": consumers,
    }


def _pending(
    stream: Stream, group: ConsumerGroup, consumer: bytes | None, count: int | None
) -> dict[str, Any]:
    listed: list[Reply] = []
    for each in stream.groups.pending(group, consumer, 0, LAST_ID, count):
        if consumer is None:
            listed.append([id_text(each.id), each.consumer, each.delivered_ms, each.deliveries])
        else:
            listed.append([id_text(each.id), each.delivered_ms, each.deliveries])
    return {"pel-count": stream.groups.count_pending(group, consumer), "pending": listed}
