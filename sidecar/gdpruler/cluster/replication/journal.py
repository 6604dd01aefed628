"""The ledger's events by where they were made, so that two enforcers can tell what each lacks.

An *origin* is one run of one enforcer. It numbers its events from 0, and they are copied in that order. So
a count for each origin says exactly which events an enforcer has.
"""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import msgpack

from gdpruler.storage.ledger.file import Event

# How many events there are of each origin.
VersionVector = dict[bytes, int]

PAGE_BYTES = 1 << 18


class EventPage(NamedTuple):
    events: list[bytes]  # packed
    has_more: bool


def includes(vector: VersionVector, other: VersionVector) -> bool:
    """Return whether an enforcer with `vector` has every event that one with `other` has."""
    return all(vector.get(origin, 0) >= count for origin, count in other.items())


class Journal:
    def __init__(self) -> None:
        self._own_origin = os.urandom(8)
        self._unsharded_origin = b""
        self._events: dict[bytes, list[bytes]] = {}  # packed, by origin

    @property
    def vector(self) -> VersionVector:
        return {origin: len(events) for origin, events in self._events.items()}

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
        self._events.setdefault(event["origin"], []).append(packed)
        return packed

    def beyond(self, vector: VersionVector) -> EventPage:
        """Return a page of the events that an enforcer with that vector lacks."""
        page: list[bytes] = []
        page_bytes = 0
        for origin, events in self._events.items():
            for number in range(vector.get(origin, 0), len(events)):
                if page_bytes > PAGE_BYTES:
                    return EventPage(page, has_more=True)
                page.append(events[number])
                page_bytes += len(events[number])
        return EventPage(page, has_more=False)

    def _count(self, origin: bytes) -> int:
        return len(self._events.get(origin, ()))

    def _position_in(self, origin: bytes) -> dict[str, Any]:
        return {"origin": origin, "number": self._count(origin)}
