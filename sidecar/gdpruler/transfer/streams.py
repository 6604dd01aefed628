"""What a stream has beside its entries: its counters, groups, consumers and pending entries."""

import time
from collections.abc import Iterator
from typing import Any

from gdpruler.transfer.endpoints import RedisNode, Request

_PENDING_PER_STEP = 1000
_PASSING_GROUP = "gdpruler-transfer"


def _fields(reply: Any) -> dict[bytes, Any]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _option(name: str, value: Any) -> Request:
    """Redis before 7 has no such counter, and later ones may not know it."""
    return () if value is None else (name, value)


def stream_state(source: RedisNode, key: bytes) -> Iterator[list[Request]]:
    """Batches of requests that give it to a stream which has the entries."""
    info = _fields(source.ask("XINFO", "STREAM", key))
    added = info.get(b"entries-added")
    deleted = info.get(b"max-deleted-entry-id")
    yield [
        # Nothing else makes a stream that has no entry.
        ("XGROUP", "CREATE", key, _PASSING_GROUP, 0, "MKSTREAM"),
        ("XGROUP", "DESTROY", key, _PASSING_GROUP),
        (
            "XSETID",
            key,
            info[b"last-generated-id"],
            *_option("ENTRIESADDED", added),
            *_option("MAXDELETEDID", deleted),
        ),
    ]
    for group in map(_fields, source.ask("XINFO", "GROUPS", key)):
        name = group[b"name"]
        read = _option("ENTRIESREAD", group.get(b"entries-read"))
        consumers = [_fields(each)[b"name"] for each in source.ask("XINFO", "CONSUMERS", key, name)]
        yield [
            ("XGROUP", "CREATE", key, name, group[b"last-delivered-id"], *read),
            *(("XGROUP", "CREATECONSUMER", key, name, consumer) for consumer in consumers),
        ]
        start = b"-"
        while pending := source.ask("XPENDING", key, name, start, "+", _PENDING_PER_STEP):
            now = int(time.time() * 1000)
            start = b"(" + pending[-1][0]
            yield [
                (
                    "XCLAIM",
                    key,
                    name,
                    consumer,
                    0,
                    id_,
                    "TIME",
                    now - idle,
                    "RETRYCOUNT",
                    count,
                    "FORCE",
                    "JUSTID",
                )
                for id_, consumer, idle, count in pending
            ]
