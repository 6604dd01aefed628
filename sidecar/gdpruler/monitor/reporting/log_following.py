"""GDPR.AUDIT FOLLOW: gives a follower the entries after its cursor, from every log of the store.

A follower asks every second, and a reading of the log is itself logged. To keep that from filling the log, a
poll is logged only if it gives an entry that is not itself about a poll, or if the same caller has had no
poll with the same conditions logged for `QUIET_SECONDS`.
"""

from __future__ import annotations

import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from dataclasses import replace
from time import monotonic
from typing import Any

import msgspec

from gdpruler.audit.entries import LogEntry, Search
from gdpruler.audit.following.cursor import FollowCursor
from gdpruler.audit.following.polling import Bookmarks, Poll, conclude
from gdpruler.audit.following.reading import Discontinuity, Stretch
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.policy.times import format_time
from gdpruler.storage.store import Store

QUIET_SECONDS = 3600
VIEW = "follow"
_REMEMBERED_FOLLOWERS = 1000

Document = dict[str, Any]
PollLogs = Callable[[Bookmarks, Search, int], Awaitable[Poll]]


class _PolledEntries:
    """Makes one poll in place of a search, and remembers where each of its entries came from."""

    def __init__(self, poll_logs: PollLogs, cursor: FollowCursor, limit: int) -> None:
        self.cursor = cursor
        self.stretches: list[Stretch] = []
        self.waiting: list[str] = []
        # The fields that say where an entry stands. While it is being shown, its position is its index here.
        self.places: list[Document] = []
        self._poll_logs = poll_logs
        self._limit = limit

    async def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        poll = await self._poll_logs(self.cursor.bookmarks, search, self._limit)
        self.stretches, bookmarks = conclude(self.cursor.bookmarks, poll)
        self.cursor = msgspec.structs.replace(self.cursor, bookmarks=bookmarks)
        self.waiting = poll.waiting
        page = []
        for stretch in self.stretches:
            for entry, id_ in zip(stretch.entries, stretch.ids, strict=True):
                page.append(entry._replace(position=len(self.places)))
                self.places.append({"id": id_, "log": stretch.log, "position": entry.position})
        yield page


class LogFollowing:
    def __init__(self, store: Store, log_search: LogSearch) -> None:
        self._store = store
        self._log_search = log_search
        # When each caller's poll with the same conditions was last logged, on the monotonic clock.
        self._logged_at: dict[object, float] = {}

    async def poll(
        self,
        session: Session,
        cursor_text: bytes,
        search: Search,
        limit: int,
        key: bytes | None,
        owner: bytes | None,
    ) -> Document:
        cursor = FollowCursor.parse(cursor_text, self._store.keyring.id, search.since)
        search = replace(search, since=cursor.since_us)
        polled = _PolledEntries(self._log_search.poll_logs, cursor, limit)
        caller = session.caller
        conditions = replace(search, on_fault=None)
        follower = (caller.identity.name, caller.identity.person, caller.owner, conditions, key, owner)
        found: list[LogEntry] = []

        def is_logged() -> bool:
            return self._decide_logging(follower, has_news=not all(map(_is_about_poll, found)))

        pages = self._log_search.entries(
            session, search, key, owner, source=polled.search, is_logged=is_logged, view=VIEW
        )
        async with aclosing(pages):
            async for page in pages:
                found += page
        names = self._log_search.names(key, owner or session.owner, confined=session.owner is not None)
        now = format_time(self._store.clock.now())
        lines = [
            _describe(stretch, each, now) for stretch in polled.stretches for each in stretch.discontinuities
        ]
        for shown in await names.render(found):
            place = polled.places[shown.pop("position")]
            lines.append(place | shown)
        return {
            "entries": lines,
            "cursor": polled.cursor.text(),
            "more": any(stretch.has_more for stretch in polled.stretches),
            "waiting": polled.waiting,
        }

    def _decide_logging(self, follower: object, *, has_news: bool) -> bool:
        now = monotonic()
        logged_at = self._logged_at.get(follower)
        if not has_news and logged_at is not None and now < logged_at + QUIET_SECONDS:
            return False
        if len(self._logged_at) >= _REMEMBERED_FOLLOWERS:
            self._logged_at.clear()
        self._logged_at[follower] = now
        return True


def _is_about_poll(entry: LogEntry) -> bool:
    context = entry.context
    return context.operation == "getlogs" and (context.details or {}).get("view") == VIEW


def _describe(stretch: Stretch, discontinuity: Discontinuity, now: str | None) -> Document:
    """Return the line that stands for entries that cannot be given. Told twice, it has the same id."""
    # A log can be put back to the same position again, but then goes on in another segment.
    segment = stretch.bookmark.landmarks[-1:] if discontinuity.cause == "rewound" else ()
    digest = hashlib.sha256(repr((stretch.log, discontinuity, segment)).encode()).hexdigest()
    return {
        "id": f"{discontinuity.cause}-{digest[:16]}",
        "log": stretch.log,
        "time": now,
        "role": "system",
        "operation": "discontinuity",
        "details": discontinuity._asdict(),
    }
