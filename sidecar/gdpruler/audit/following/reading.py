"""Reads one log on from a bookmark.

The rules that it keeps:

1. Only what is on disk is read. An entry that a crash loses has never been shown.
2. The bookmark passes an entry only if the entry is given, does not match, or is named by a `Discontinuity`.
3. An archive that is away is waited for. It is no damage, so it is never skipped.
"""

from __future__ import annotations

import time
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

from gdpruler.audit.entries import LogEntry, Search
from gdpruler.audit.following.cursor import Bookmark, Landmark
from gdpruler.audit.headers import Header
from gdpruler.audit.reader import ArchiveAway
from gdpruler.audit.written import WrittenLog
from gdpruler.errors import IntegrityError, Unavailable

# A search that matches little begins no further segment after this, so that its reply comes in time.
READING_SECONDS = 2


class Discontinuity(NamedTuple):
    """Says what a follower cannot be given. `first` and `last` are positions, or None where not known."""

    cause: str
    message: str
    first: int | None = None
    last: int | None = None


@dataclass
class Stretch:
    """What one poll has read of one log."""

    log: str
    bookmark: Bookmark
    # The name under which the cursor has known the log so far.
    known_as: str | None = None
    entries: list[LogEntry] = field(default_factory=list)
    # One for each entry.
    ids: list[str] = field(default_factory=list)
    discontinuities: list[Discontinuity] = field(default_factory=list)
    has_more: bool = False


def newest_shared(log: WrittenLog, bookmark: Bookmark) -> int | None:
    """Return the index of the newest landmark that is a segment of this log."""
    for index in reversed(range(len(bookmark.landmarks))):
        landmark = bookmark.landmarks[index]
        header = log.header(landmark.segment)
        if header is not None and Landmark.of(header) == landmark:
            return index
    return None


class StretchReader:
    """Reads up to `limit` matching entries of one log, once."""

    def __init__(self, log: WrittenLog, stretch: Stretch, search: Search, limit: int) -> None:
        self._log = log
        self._stretch = stretch
        self._search = search
        self._limit = limit

    async def read(self) -> None:
        """Fill the stretch, and move its bookmark on."""
        log = self._log
        stretch = self._stretch
        had_ended = stretch.bookmark.has_ended
        if log.tail is not None and not self._has_seen_all_of_closed_log():
            had_ended = False
            await self._read_segments(log.tail.segment)
        if log.is_closed and not stretch.has_more:
            if not had_ended:
                self._note_end()
            stretch.bookmark = stretch.bookmark.ended()

    def _has_seen_all_of_closed_log(self) -> bool:
        """The bookmark may be past the end of a log from a backup. It stays there, for a newer backup."""
        log = self._log
        bookmark = self._stretch.bookmark
        shared = newest_shared(log, bookmark)
        if not log.is_closed or log.tail is None or shared is None:
            return False
        landmark = bookmark.landmarks[shared]
        end = landmark.position + log.tail.entries
        return landmark.segment == log.tail.segment and _read_up_to(bookmark, shared) >= end

    async def _read_segments(self, last_segment: int) -> None:
        segment, position = self._find_place()
        ends = time.monotonic() + READING_SECONDS
        while segment <= last_segment:
            if not await self._read_segment(segment, position):
                self._stretch.has_more = True
                return
            segment += 1
            position = 0
            if segment <= last_segment and time.monotonic() > ends and self._enter(segment):
                self._stretch.has_more = True
                return

    def _enter(self, segment: int) -> bool:
        """Move the bookmark to the start of a segment, if that has a header."""
        header = self._log.header(segment)
        if header is not None:
            self._move_to(header, header.position)
        return header is not None

    def _move_to(self, header: Header, position: int) -> None:
        self._stretch.bookmark = self._stretch.bookmark.moved_to(Landmark.of(header), position)

    # Where to go on.

    def _find_place(self) -> tuple[int, int]:
        """Return the segment to read first, and the position in it. Note what lies between."""
        bookmark = self._stretch.bookmark
        shared = newest_shared(self._log, bookmark)
        if shared is None:
            self._note_missing_start()
            return self._log.catalog.first, 0
        landmark = bookmark.landmarks[shared]
        position = _read_up_to(bookmark, shared)
        end = self._log.end_of(self._log.catalog.headers[landmark.segment])
        later = bookmark.landmarks[shared + 1 :]
        if later or (end is not None and end < position):
            is_exact = not later or later[0].segment == landmark.segment + 1
            self._note_rewound(position if end is None else min(position, end), is_exact)
        return landmark.segment, position

    def _note_missing_start(self) -> None:
        """Say why the log has none of the segments that were read, or does not begin at 0."""
        bookmark = self._stretch.bookmark
        first_segment = self._log.catalog.first
        header = self._log.header(first_segment)
        start = None if header is None else header.position
        is_all_retired = all(each.segment < first_segment for each in bookmark.landmarks)
        if not is_all_retired or (start is not None and start < bookmark.position):
            self._note_rewound(start or 0, is_exact=False)
            self._stretch.bookmark = Bookmark()
        elif first_segment > 1 and start != bookmark.position and not self._ends_before_window(header):
            last = None if start is None else start - 1
            message = "the log's retention removed these entries before they were read"
            self._note("retired", message, bookmark.position, last)

    def _ends_before_window(self, successor: Header | None) -> bool:
        """Return whether all that came before this segment is older than the search asks for."""
        since_us = self._search.since
        if since_us is None or successor is None or successor.previous is None:
            return False
        return successor.previous.newest < since_us

    def _note_rewound(self, position: int, is_exact: bool) -> None:
        message = (
            "the log was put back to an earlier copy, or replaced. What the former one had after the cursor "
            "cannot be given, and these positions are used again"
        )
        if not is_exact:
            message += ". Entries that both have may come again, with the same ids"
        self._note("rewound", message, position)

    def _note_end(self) -> None:
        for fault in self._log.faults:
            self._note_damage(IntegrityError(fault))
        if not self._log.stopped_cleanly:
            message = (
                "this log is a copy, such as a backup has. What its enforcer logged from here on, if "
                "anything, cannot be given"
            )
            self._note("cut", message, self._stretch.bookmark.position)

    def _note_damage(self, fault: IntegrityError) -> None:
        if self._search.on_fault is None:
            raise fault
        self._search.on_fault(fault)
        self._note("damaged", str(fault))

    def _note(self, cause: str, message: str, first: int | None = None, last: int | None = None) -> None:
        self._stretch.discontinuities.append(Discontinuity(cause, message, first, last))

    # Reading.

    async def _read_segment(self, segment: int, position: int) -> bool:
        """Read a segment from that position on, and return whether its end was reached."""
        log = self._log
        assert log.tail is not None
        header = log.header(segment)
        end = None if header is None else log.end_of(header)
        is_idle = segment == log.tail.segment and end is not None and position >= end
        faults: list[IntegrityError] = []
        found = [] if is_idle else await self._matches(segment, position, faults)
        if segment < log.catalog.first:
            # The reader passes over such a segment in silence. The next poll says what went with it.
            raise Unavailable("the log's retention removed a segment while it was being read")
        room = self._limit - len(self._stretch.entries)
        is_whole = len(found) <= room
        for fault in faults:
            if isinstance(fault, ArchiveAway):
                raise Unavailable(str(fault))
            # Damage lies after the entries that can be read, so it is told once, with the last of them.
            if is_whole:
                self._note_damage(fault)
        if header is None:
            return True

        landmark = Landmark.of(header)
        self._stretch.entries += found[:room]
        self._stretch.ids += [landmark.entry_id(entry.position) for entry in found[:room]]
        if not is_whole:
            end = found[room].position
        elif end is None:
            end = found[-1].position + 1 if found else max(position, header.position)
        self._move_to(header, end)
        return is_whole

    async def _matches(self, segment: int, position: int, faults: list[IntegrityError]) -> list[LogEntry]:
        """Return the segment's matches, or at least one more of them than there is room for."""
        log = self._log
        assert log.tail is not None
        search = replace(self._search, after=position - 1 if position else None, on_fault=faults.append)
        pages = log.reader.search(search, log.tail, range(segment, segment + 1))
        found: list[LogEntry] = []
        async with aclosing(cast(Any, pages)):
            async for page in pages:
                found += page
                if len(self._stretch.entries) + len(found) > self._limit:
                    break
        return found


def _read_up_to(bookmark: Bookmark, index: int) -> int:
    """Return the position before which the follower has read all of that landmark's segment."""
    later = bookmark.landmarks[index + 1 :]
    return later[0].position if later else bookmark.position
