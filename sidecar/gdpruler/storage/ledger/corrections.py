"""What `deletem` and `putm` did to single records. It is needed only while records are read in."""

from __future__ import annotations

from typing import Any

from gdpruler.policy.pins import Pins
from gdpruler.storage.ledger import packed
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.packed import PackedMap
from gdpruler.storage.ledger.state import DELETE, PIN, REFERENCE_BYTES
from gdpruler.storage.records.addresses import TAG_BYTES


class Corrections:
    def __init__(self) -> None:
        self._deleted = packed.of_numbers()  # by record, the version of the last deletion
        self._pinned = packed.of_plain_data()  # by record, the ids of the events
        self._pins = packed.of_plain_data()  # by an event's id: its version, its pins and its expiry

    @property
    def maps(self) -> dict[str, PackedMap[Any]]:
        """All that it knows, by the names that a summary has for it."""
        return {"deleted": self._deleted, "pinned": self._pinned, "pins": self._pins}

    def __contains__(self, reference: bytes) -> bool:
        if not (self._deleted or self._pinned):
            return False
        return _key(reference) in self._deleted or _key(reference) in self._pinned

    def note(self, event: Event) -> None:
        if event["kind"] == DELETE:
            for key in map(_key, references(event)):
                self._deleted.set(key, max(self._deleted.get(key, 0), event["version"]))
        elif event["kind"] == PIN:
            self._pins.set(event["id"], [event["version"], event["pins"], event["pinned"]])
            for key in map(_key, references(event)):
                self._pinned.set(key, [*self._pinned.get(key, []), event["id"]])

    def is_deleted(self, reference: bytes, version: int) -> bool:
        return version <= self._deleted.get(_key(reference), 0)

    def repinned(self, reference: bytes, version: int, pins: Pins, pinned: int) -> tuple[Pins, int]:
        """Return the pins and the pinned expiry of a stored record, after every later `putm`."""
        changes = [self._pins.get(event_id, None) for event_id in self._pinned.get(_key(reference), [])]
        for change_version, new_pins, expiry in sorted(changes, key=lambda change: change[0]):
            if version <= change_version:
                pins = pins.changed_by(Pins.from_dict(new_pins))
                if expiry is not None:
                    pinned = expiry
        return pins, pinned


def _key(reference: bytes) -> bytes:
    """Leave out the slot's tag, which is not spread evenly, and which the rest determines."""
    return reference[TAG_BYTES:]


def references(event: Event) -> list[bytes]:
    listed: bytes = event["records"]
    return [listed[at : at + REFERENCE_BYTES] for at in range(0, len(listed), REFERENCE_BYTES)]
