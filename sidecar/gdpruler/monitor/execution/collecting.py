"""The pages of a getm or getLogs as one reply."""

import json
from collections.abc import AsyncIterator
from operator import itemgetter
from typing import Any

from gdpruler import limits
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError
from gdpruler.policy.query import Query


async def collect(query: Query, source: AsyncIterator[list[Any]]) -> Reply:
    """Return all pages as one reply, with metadata and log entries as JSON."""
    is_log = query.operation == "getlogs"
    rows: list[Any] = []
    size = 0
    async for page in source:
        if is_log:
            page = [json.dumps(entry) for entry in page]
            size += sum(map(len, page))
        else:
            if query.metadata:
                page = [(key, json.dumps(metadata)) for key, metadata in page]
            size += sum([len(key) + _size(value) for key, value in page])
        if size > limits.REPLY_BYTES:
            raise CommandError(
                f"the reply exceeds {limits.REPLY_BYTES} bytes: add filters, or page it over HTTP"
            )
        rows += page
    return rows if is_log else dict(sorted(rows, key=itemgetter(0)))


def _size(value: Any) -> int:
    """Return about how many bytes a value takes in a reply."""
    if isinstance(value, (bytes, str)):
        return len(value)
    if isinstance(value, dict):
        return sum(map(len, value)) + sum(map(len, value.values()))
    if isinstance(value, (list, tuple)):
        return sum(map(_size, value))
    return 8
