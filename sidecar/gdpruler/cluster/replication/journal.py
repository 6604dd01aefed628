"""The ledger's events by where they were made, so that two enforcers can tell what each lacks.

An *origin* is one run of one enforcer. It numbers its events from 0, and they are copied in that order. So
a count for each origin says exactly which events an enforcer has.

Only the newest events are kept in memory. An enforcer that lacks older ones gets them from the ledger's file,
in which a *signpost* every so often says where an origin's event of some number lies.
"""

from __future__ import annotations

import os
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgpack

from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.packed import Table

# How many events there are of each origin.
VersionVector = dict[bytes, int]

PAGE_BYTES = 1 << 18
RECENT_EVENTS = 1024
# An origin's signposts are at least this many of the ledger's entries apart. One page reads a few times that.
SIGNPOST_ENTRIES = 512
_MOST_READ_ENTRIES = 4 * SIGNPOST_ENTRIES


class EventPage(NamedTuple):
    events: list[bytes]  # packed
    has_more: bool


def includes(vector: VersionVector, other: VersionVector) -> bool:
    """Return whether an enforcer with `vector` has every event that one with `other` has."""
    return all(vector.get(origin, 0) >= count for origin, count in other.items())


class _Signpost(NamedTuple):
    number: int  # within its origin
    entry: int  # within the ledger


class _PlacedEvent(NamedTuple):
    origin: bytes
    number: int
    packed: bytes


class Journal:
    """Is given each of the ledger's events in turn. `read` yields them again, after so many first ones."""

    def __init__(self, read: Callable[[int], Iterator[Event]]) -> None:
        self._read = read
        self._own_origin = os.urandom(8)
        self._unsharded_origin = b""
        self._counts: VersionVector = {}
        self._entry_count = 0
        self._signposts: dict[bytes, tuple[_Signpost, ...]] = {}
        self._recent: deque[_PlacedEvent] = deque(maxlen=RECENT_EVENTS)

    @property
    def vector(self) -> VersionVector:
        return dict(self._counts)

    def table(self) -> Table:
        """Return what a summary keeps of it."""
        return {
            origin: (count, self._signposts[origin], origin == self._unsharded_origin)
            for origin, count in self._counts.items()
        }

    def load(self, table: Table) -> None:
        for origin, (count, signposts, is_unsharded) in table.items():
            self._counts[origin] = count
            self._entry_count += count
            self._signposts[origin] = tuple(_Signpost(*each) for each in signposts)
            if is_unsharded:
                self._unsharded_origin = origin

    def next_position(self) -> dict[str, Any]:
        """Return the fields that place the next event made here."""
        return self._position_in(self._own_origin)

    def is_next(self, event: Event) -> bool:
        """Return whether the event is the first of its origin that is missing here."""
        return bool(event["number"] == self._count(event["origin"]))

    def add(self, event: Event) -> bytes:
        """Add an event, and return it packed."""
        if "origin" not in event:
            # It was made before the store had shards. The first such event's id stands for their origin,
            # so that every replay numbers them alike.
            self._unsharded_origin = self._unsharded_origin or event["id"]
            event = event | self._position_in(self._unsharded_origin)
        packed: bytes = msgpack.packb(event)
        origin = event["origin"]
        number = self._count(origin)
        signposts = self._signposts.get(origin, ())
        if not signposts or self._entry_count >= signposts[-1].entry + SIGNPOST_ENTRIES:
            self._signposts[origin] = (*signposts, _Signpost(number, self._entry_count))
        self._recent.append(_PlacedEvent(origin, number, packed))
        self._counts[origin] = number + 1
        self._entry_count += 1
        return packed

    def beyond(self, vector: VersionVector) -> EventPage:
        """Return a page of the events that an enforcer with that vector lacks."""
        wanted = {
            origin: vector.get(origin, 0)
            for origin, count in self._counts.items()
            if vector.get(origin, 0) < count
        }
        lacking = sum(self._counts[origin] - number for origin, number in wanted.items())
        if not lacking:
            return EventPage([], has_more=False)
        recent = [each for each in self._recent if each.number >= wanted.get(each.origin, each.number + 1)]
        page: list[bytes] = []
        page_bytes = 0
        for event in recent if len(recent) == lacking else self._from_file(wanted):
            page.append(event.packed)
            page_bytes += len(event.packed)
            if page_bytes > PAGE_BYTES:
                break
        return EventPage(page, has_more=len(page) < lacking)

    def _from_file(self, wanted: VersionVector) -> Iterator[_PlacedEvent]:
        """Yield the oldest of the events from these numbers on, and at least one."""
        signposts = {origin: self._signpost_before(origin, number) for origin, number in wanted.items()}
        numbers = {origin: signpost.number for origin, signpost in signposts.items()}
        start = min(signpost.entry for signpost in signposts.values())
        for entry, event in enumerate(self._read(start), start):
            if entry > start + _MOST_READ_ENTRIES:
                return
            origin = event.get("origin", self._unsharded_origin)
            if origin not in wanted or entry < signposts[origin].entry:
                continue
            number = numbers[origin]
            numbers[origin] = number + 1
            if number >= wanted[origin]:
                yield _PlacedEvent(
                    origin, number, msgpack.packb({"origin": origin, "number": number} | event)
                )

    def _signpost_before(self, origin: bytes, number: int) -> _Signpost:
        signposts = self._signposts[origin]
        return signposts[bisect_right(signposts, number, key=lambda signpost: signpost.number) - 1]

    def _count(self, origin: bytes) -> int:
        return self._counts.get(origin, 0)

    def _position_in(self, origin: bytes) -> dict[str, Any]:
        return {"origin": origin, "number": self._count(origin)}
