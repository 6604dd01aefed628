"""Tells from the log which notices a request has led to, and who has confirmed theirs."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

from gdpruler.audit.entries import NOTICE_CAUSE, NOTICE_OPERATIONS, NOTIFY, LogEntry, Search
from gdpruler.errors import IntegrityError
from gdpruler.policy.times import format_time


async def notices_of(
    requests: list[LogEntry],
    search: Callable[[Search], AsyncIterator[list[LogEntry]]],
    on_fault: Callable[[IntegrityError], None],
    now: int,
) -> list[list[dict[str, Any]]]:
    """Return the notices of each request, each with its `state`."""
    owners = sorted({entry.owner for entry in requests if _cause_of(entry)})
    posted: dict[str | None, dict[str, Mapping[str, Any]]] = {}  # by cause, and then by id
    confirmed: dict[str, int] = {}
    if owners:
        wanted = Search(
            owner=owners[0],
            further_owners=frozenset(owners[1:]) or None,
            operations=NOTICE_OPERATIONS,
            allowed=True,
            condensed=True,
            on_fault=on_fault,
        )
        async for page in search(wanted):
            for entry in page:
                details = entry.context.details or {}
                if entry.context.operation == NOTIFY:
                    notices = {
                        each["id"]: each | {"lapses": details["lapses"]} for each in details["notices"]
                    }
                    posted.setdefault(_cause_of(entry), {}).update(notices)
                else:
                    confirmed.setdefault(details["notice"], entry.time)
    return [
        [
            _describe(notice, confirmed.get(id_), now)
            for id_, notice in posted.get(_cause_of(entry), {}).items()
        ]
        for entry in requests
    ]


def _cause_of(entry: LogEntry) -> str | None:
    cause: str | None = (entry.context.details or {}).get(NOTICE_CAUSE)
    return cause


def _describe(notice: Mapping[str, Any], confirmed_at: int | None, now: int) -> dict[str, Any]:
    if confirmed_at is not None:
        state = "confirmed"
    elif not notice["sent"]:
        state = "unnamed"
    else:
        state = "waiting" if (format_time(now) or "") < notice["lapses"] else "lapsed"
    confirmed = None if confirmed_at is None else format_time(confirmed_at)
    return {name: notice[name] for name in ("id", "processor", "kind")} | {
        "state": state,
        "confirmed": confirmed,
    }
