"""The ledger's events by where they were made, so that two enforcers can tell what each lacks."""

from __future__ import annotations

import os
from typing import Any

import msgpack

from gdpruler.storage.ledger.file import Event

# How many events there are of each origin. An origin is one run of one enforcer.
VersionVector = dict[bytes, int]

PAGE_BYTES = 1 << 18


def includes(vector: VersionVector, other: VersionVector) -> bool:
    return all(vector.get(origin, 0) >= count for origin, count in other.items())


class Journal:
    def __init__(self) -> None:
        self._origin = os.urandom(8)
        self._plain_origin = b""
        self._events: dict[bytes, list[bytes]] = {}

    @property
    def vector(self) -> VersionVector:
        return {origin: len(events) for origin, events in self._events.items()}

    def next_position(self) -> dict[str, Any]:
        return {"origin": self._origin, "number": len(self._events.get(self._origin, ()))}

    def is_next(self, event: Event) -> bool:
        return bool(event["number"] == len(self._events.get(event["origin"], ())))

    def add(self, event: Event) -> bytes:
        if "origin" not in event:  # made before the store was a cluster; every replay numbers it alike
            origin = self._plain_origin = self._plain_origin or event["id"]
            event = {**event, "origin": origin, "number": len(self._events.get(origin, ()))}
        packed: bytes = msgpack.packb(event)
        self._events.setdefault(event["origin"], []).append(packed)
        return packed

    def beyond(self, vector: VersionVector) -> tuple[list[bytes], bool]:
        """Some events that the vector lacks, and whether there are more."""
        page: list[bytes] = []
        size = 0
        for origin, events in self._events.items():
            for number in range(vector.get(origin, 0), len(events)):
                if size > PAGE_BYTES:
                    return page, True
                page.append(events[number])
                size += len(events[number])
        return page, False
