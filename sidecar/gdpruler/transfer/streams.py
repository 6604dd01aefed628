"""What a stream has beside its entries: its counters, groups, consumers and pending entries."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from gdpruler.transfer.endpoints import RedisNode, Request

_PENDING_PER_STEP = 1000
_PASSING_GROUP = "gdpruler-transfer"


@dataclass
class GroupDetails:
    name: bytes
    last_delivered: bytes
    entries_read: int | None
    consumers: list[bytes] = field(default_factory=list)
    # For each entry: its id, its consumer, when it was delivered in Unix milliseconds, and how often.
    pending: list[tuple[bytes, bytes, int, int]] = field(default_factory=list)


@dataclass
class StreamDetails:
    last_id: bytes
    entries_added: int | None
    last_deleted: bytes | None
    groups: list[GroupDetails]


def _fields(reply: Any) -> dict[bytes, Any]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _option(name: str, value: Any) -> Request:
    """Redis before 7 has no such counter, and later ones may not know it."""
    return () if value is None else (name, value)


def read_states(node: RedisNode, keys: list[bytes]) -> dict[bytes, StreamDetails | Exception]:
    """Return each stream's state, or why it cannot be had. All the streams share a few round trips."""
    replies = list(node.pipeline([("XINFO", part, key) for key in keys for part in ("STREAM", "GROUPS")]))
    states: dict[bytes, StreamDetails | Exception] = {}
    groups: list[tuple[bytes, GroupDetails]] = []
    for key, stream, listed in zip(keys, replies[::2], replies[1::2], strict=True):
        if isinstance(stream, Exception) or isinstance(listed, Exception):
            states[key] = stream if isinstance(stream, Exception) else listed
            continue
        own = [
            GroupDetails(group[b"name"], group[b"last-delivered-id"], group.get(b"entries-read"))
            for group in map(_fields, listed)
        ]
        info = _fields(stream)
        states[key] = StreamDetails(
            info[b"last-generated-id"], info.get(b"entries-added"), info.get(b"max-deleted-entry-id"), own
        )
        groups += [(key, group) for group in own]
    return states | _read_consumers(node, groups) | _read_pending(node, groups)


def _read_consumers(node: RedisNode, groups: list[tuple[bytes, GroupDetails]]) -> dict[bytes, Exception]:
    """Fill in the groups' consumers, and return the errors by key."""
    errors = {}
    replies = node.pipeline([("XINFO", "CONSUMERS", key, group.name) for key, group in groups])
    for (key, group), reply in zip(groups, replies, strict=True):
        if isinstance(reply, Exception):
            errors[key] = reply
        else:
            group.consumers.extend(_fields(consumer)[b"name"] for consumer in reply)
    return errors


def _read_pending(node: RedisNode, groups: list[tuple[bytes, GroupDetails]]) -> dict[bytes, Exception]:
    """Fill in the groups' pending entries, and return the errors by key."""
    errors = {}
    while groups:
        requests = []
        for key, group in groups:
            start = b"(" + group.pending[-1][0] if group.pending else b"-"
            requests.append(("XPENDING", key, group.name, start, "+", _PENDING_PER_STEP))
        now = int(time.time() * 1000)
        unfinished = []
        for (key, group), reply in zip(groups, node.pipeline(requests), strict=True):
            if isinstance(reply, Exception):
                errors[key] = reply
            elif reply:
                group.pending.extend((id_, consumer, now - idle, n) for id_, consumer, idle, n in reply)
                unfinished.append((key, group))
        groups = unfinished
    return errors


def stream_state(source: RedisNode, key: bytes) -> Iterator[list[Request]]:
    """Read one stream's state, and return it as `state_requests` does."""
    state = read_states(source, [key])[key]
    if isinstance(state, Exception):
        raise state
    return state_requests(key, state)


def state_requests(key: bytes, state: StreamDetails) -> Iterator[list[Request]]:
    """Yield batches of requests that give the state to a stream which has the entries."""
    counters = (*_option("ENTRIESADDED", state.entries_added), *_option("MAXDELETEDID", state.last_deleted))
    yield [
        # Nothing else makes a stream that has no entry.
        ("XGROUP", "CREATE", key, _PASSING_GROUP, 0, "MKSTREAM"),
        ("XGROUP", "DESTROY", key, _PASSING_GROUP),
        ("XSETID", key, state.last_id, *counters),
    ]
    for group in state.groups:
        name = group.name
        yield [
            (
                "XGROUP",
                "CREATE",
                key,
                name,
                group.last_delivered,
                *_option("ENTRIESREAD", group.entries_read),
            ),
            *(("XGROUP", "CREATECONSUMER", key, name, consumer) for consumer in group.consumers),
        ]
        for start in range(0, len(group.pending), _PENDING_PER_STEP):
            yield [
                ("XCLAIM", key, name, consumer, 0, id_, "TIME", when, "RETRYCOUNT", count, "FORCE", "JUSTID")
                for id_, consumer, when, count in group.pending[start : start + _PENDING_PER_STEP]
            ]
