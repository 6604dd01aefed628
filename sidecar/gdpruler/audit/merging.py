"""Searches several logs as one, in the order of time. Entries of the same time come in the logs' order.

A position in the merged log is the log's rank, followed by the position in that log. So the logs must be
given in the same order every time, or a search could not be resumed.
"""

from __future__ import annotations

import heapq
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import replace

from gdpruler.audit.entries import LogEntry, Search
from gdpruler.errors import CommandError

# The bits of a position within one log. With the rank, it still fits a number in JavaScript.
POSITION_BITS = 42

Searchable = Callable[[Search], AsyncIterator[list[LogEntry]]]
_SortKey = Callable[[LogEntry], tuple[int, int]]


def _oldest_first(entry: LogEntry) -> tuple[int, int]:
    return entry.time, entry.position >> POSITION_BITS


def _newest_first(entry: LogEntry) -> tuple[int, int]:
    return -entry.time, -(entry.position >> POSITION_BITS)


class _LogCursor:
    """Reads one log a page ahead, and gives its entries their merged positions."""

    def __init__(self, pages: AsyncIterator[list[LogEntry]], rank: int) -> None:
        self.waiting: list[LogEntry] = []
        self._pages = pages
        self._base = rank << POSITION_BITS

    async def fill(self) -> None:
        """Fetch the next page if no entry is waiting. If none is waiting afterwards, the log has ended."""
        if not self.waiting:
            page: list[LogEntry] = await anext(self._pages, [])
            self.waiting = [entry._replace(position=self._base + entry.position) for entry in page]

    def take_all(self) -> list[LogEntry]:
        taken = self.waiting
        self.waiting = []
        return taken

    def take_before(self, bound: LogEntry, order: _SortKey) -> list[LogEntry]:
        limit = order(bound)
        taken = []
        for entry in self.waiting:
            if order(entry) >= limit:
                break
            taken.append(entry)
        del self.waiting[: len(taken)]
        return taken


async def search_all(logs: Sequence[Searchable], search: Search) -> AsyncIterator[list[LogEntry]]:
    searches = await _search_for_each(logs, search)
    cursors = [_LogCursor(log(searches[rank]), rank) for rank, log in enumerate(logs)]
    order = _newest_first if search.newest_first else _oldest_first
    while True:
        for cursor in cursors:
            await cursor.fill()
        cursors = [cursor for cursor in cursors if cursor.waiting]
        if not cursors:
            return
        # Nothing that is still to come from any log belongs before the end of the page that ends first.
        ends_first = min(cursors, key=lambda cursor: order(cursor.waiting[-1]))
        bound = ends_first.waiting[-1]
        runs = []
        for cursor in cursors:
            runs.append(cursor.take_all() if cursor is ends_first else cursor.take_before(bound, order))
        yield list(heapq.merge(*runs, key=order))


async def _search_for_each(logs: Sequence[Searchable], search: Search) -> list[Search]:
    """Return each log's search. One log goes on from the last entry seen, and the others from its time."""
    if search.after is None:
        return [search] * len(logs)
    last_rank, position = divmod(search.after, 1 << POSITION_BITS)
    last_time_us = await _time_of(logs, last_rank, position)
    searches = []
    for rank in range(len(logs)):
        # A log that comes first in the search's direction has already given its entries of that very time.
        if rank == last_rank:
            searches.append(replace(search, after=position))
        elif search.newest_first:
            until = last_time_us - 1 if rank > last_rank else last_time_us
            searches.append(replace(search, after=None, until=min(until, search.until or until)))
        else:
            since = last_time_us + 1 if rank < last_rank else last_time_us
            searches.append(replace(search, after=None, since=max(since, search.since or since)))
    return searches


async def _time_of(logs: Sequence[Searchable], rank: int, position: int) -> int:
    """Return the time of the entry at that position of that log, or of the next entry that can be read."""
    entries: list[LogEntry] = []
    if rank < len(logs):
        from_there = Search(after=position - 1 if position else None, on_fault=lambda fault: None)
        entries = await anext(logs[rank](from_there), [])
    if not entries:
        raise CommandError("no entry of the log has that position")
    return entries[0].time
