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
    """All pages as one reply, with metadata and log entries as JSON."""
    rows: list[Any] = []
    size = 0
    async for page in source:
        if query.operation == "getlogs":
            page = [json.dumps(entry) for entry in page]
            size += sum(map(len, page))
        else:
            page = [(key, json.dumps(value)) for key, value in page] if query.metadata else page
            size += sum(
                [len(k) + (len(value) if type(value) is bytes else _size(value)) for k, value in page]
            )
        if size > limits.REPLY_BYTES:
            raise CommandError(
                f"the reply exceeds {limits.REPLY_BYTES} bytes: add filters, or page it over HTTP"
            )
        rows += page
    return rows if query.operation == "getlogs" else dict(sorted(rows, key=itemgetter(0)))


def _size(value: Any) -> int:
    if isinstance(value, bytes | str):
        return len(value)
    if isinstance(value, dict):
        return sum(map(len, value)) + sum(map(len, value.values()))
    return sum(map(_size, value)) if isinstance(value, list | tuple) else 8
