"""One poll of a follower: reads every log on from its bookmark, and makes the next bookmarks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from gdpruler.audit.entries import Search
from gdpruler.audit.following.cursor import Bookmark
from gdpruler.audit.following.reading import Discontinuity, Stretch, StretchReader, newest_shared
from gdpruler.audit.log import AuditLog
from gdpruler.audit.written import WrittenLog
from gdpruler.errors import IntegrityError, Unavailable

Bookmarks = Mapping[str, Bookmark]


class Poll(NamedTuple):
    stretches: list[Stretch]
    # Why some logs could not be read just now. Their bookmarks stay as they are.
    waiting: list[str]


async def poll_enforcer(
    log: AuditLog, live_name: str | None, bookmarks: Bookmarks, search: Search, limit: int
) -> Poll:
    """Read up to `limit` entries of one enforcer's logs. One that has left its store has no `live_name`."""
    poll = Poll([], [])
    # A closed log comes to an end, so reading those first starves no log.
    for name in [*log.closed.folders(), *([live_name] if live_name else [])]:
        try:
            written = await _written_part(log, name, is_live=name == live_name)
        except IntegrityError as fault:
            if search.on_fault is None:
                raise
            damage = Discontinuity("damaged", str(fault))
            poll.stretches.append(Stretch(name, bookmarks.get(name, Bookmark()), discontinuities=[damage]))
            continue
        if written is None:
            continue
        known_as = name if name in bookmarks else _former_name(written, bookmarks)
        stretch = Stretch(name, Bookmark() if known_as is None else bookmarks[known_as], known_as)
        try:
            await StretchReader(written, stretch, search, limit).read()
        except Unavailable as error:
            poll.waiting.append(f"the log {name}: {error}")
            continue
        poll.stretches.append(stretch)
        limit -= len(stretch.entries)
    return poll


async def _written_part(log: AuditLog, name: str, *, is_live: bool) -> WrittenLog | None:
    """Return what is on disk of a log, or None if the retention has just removed it."""
    if is_live:
        with suppress(Unavailable):  # what is on disk can still be read
            await log.flush()
        return log.written()
    if name not in log.closed.folders():
        return None
    return (await log.closed.open(name)).written()


def _former_name(log: WrittenLog, bookmarks: Bookmarks) -> str | None:
    """Return the name of the bookmark that shares the most with this log, if any does."""
    newest_segments = {}
    for name, bookmark in bookmarks.items():
        shared = newest_shared(log, bookmark)
        if shared is not None:
            newest_segments[name] = (bookmark.landmarks[shared].segment, bookmark.position)
    return max(newest_segments, key=newest_segments.__getitem__, default=None)


def conclude(bookmarks: Bookmarks, poll: Poll) -> tuple[list[Stretch], dict[str, Bookmark]]:
    """Return what the follower is given for a poll of the whole store, and its next bookmarks.

    The bookmark of a log that has gone is kept, since a restore or a returning enforcer may bring it back.
    """
    # While an enforcer leaves, its heir has its logs too.
    stretches = {stretch.log: stretch for stretch in poll.stretches}
    renamed = {stretch.known_as for stretch in stretches.values()}
    absent = {name: each for name, each in bookmarks.items() if name not in stretches and name not in renamed}
    if not poll.waiting:
        for name, bookmark in absent.items():
            if not bookmark.has_ended:
                message = "no enforcer of the store has this log any more. It may have had further entries"
                gone = Discontinuity("gone", message, bookmark.position)
                stretches[name] = Stretch(name, bookmark.ended(), discontinuities=[gone])
    return list(stretches.values()), absent | {name: each.bookmark for name, each in stretches.items()}
