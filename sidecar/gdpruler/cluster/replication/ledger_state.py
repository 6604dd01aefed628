"""What the ledger's events add up to, whatever order they arrive in.

Each owner's events, and those on retention, count in the order of their versions. When one arrives out of
turn, that owner's state is rewound to before it, and the later events are applied again.

For that, an owner's recent events are kept, each with the state before it. Once no enforcer should have an
earlier one, they are *settled* and let go. If one comes all the same, from an enforcer that was cut off while
it made it, the owner's events are read from the ledger's file.

An event that comes from manifests has their *serial*. One whose serial is lower than an earlier event's was
made by an enforcer that lagged, and is ignored. Otherwise it could lift an objection.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgpack

from gdpruler.cluster.replication.journal import Journal
from gdpruler.storage.catalog import Turn
from gdpruler.storage.ledger import packed
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.packed import Table
from gdpruler.storage.ledger.state import (
    ALIAS,
    CONSENT,
    DECLARE,
    ERASE,
    MOVED_OWNER,
    RECEIPT,
    RETENTION,
    LedgerState,
)

# The events on retention have no owner, and make up one history, which is never settled.
_NO_OWNER = b""
_ORDERED_KINDS = (DECLARE, CONSENT, ALIAS, ERASE, RETENTION, MOVED_OWNER)


class _PastEvent(NamedTuple):
    """An event in a history, which is sorted by these fields."""

    version: int
    id: bytes
    packed: bytes
    before: bytes  # the owner's choices and serial


class ReplicatedLedgerState:
    """`read` yields the events that were applied so far, after so many first ones."""

    def __init__(self, state: LedgerState, read: Callable[[int], Iterator[Event]]) -> None:
        self.journal = Journal(read)
        self._state = state
        self._read = read
        self._histories: dict[bytes, tuple[_PastEvent, ...]] = {}  # by owner
        self._settled = packed.of_numbers()  # by owner, the version of the newest settled event
        self._serials: dict[bytes, int] = {}  # by owner, the highest so far
        state.reset_retentions()

    def tables(self) -> dict[str, Table]:
        """Return what a summary keeps beside the state itself."""
        return {
            "journal": self.journal.table(),
            "histories": dict(self._histories),
            "settled": self._settled.table(),
            "serials": dict(self._serials),
        }

    def load(self, tables: dict[str, Table]) -> None:
        self.journal.load(tables["journal"])
        for owner, history in tables["histories"].items():
            self._histories[owner] = tuple(_PastEvent(*each) for each in history)
        self._settled.load(tables["settled"])
        self._serials = tables["serials"]

    def has_newer_manifest(self, owner: bytes, serial: int) -> bool:
        return serial < self._serials.get(owner, 0)

    def apply(self, event: Event) -> None:
        packed_event = self.journal.add(event)
        self._state.note_version(event["version"])
        if event["kind"] not in _ORDERED_KINDS:
            self._apply_in_turn(event)
            return
        owner = event.get("owner", _NO_OWNER)
        newcomer = _PastEvent(event["version"], event["id"], packed_event, b"")
        kept, undone = self._rewind(owner, newcomer)
        redone = [self._redo(owner, past) for past in sorted([newcomer, *undone])]
        self._histories[owner] = (*kept, *redone)

    async def settle(self, version: int) -> None:
        """Let go of the events up to that version."""
        turn = Turn()
        for owner in list(self._histories):
            history = self._histories[owner]
            count = bisect_left(history, version + 1, key=lambda past: past.version)
            if count and owner != _NO_OWNER:
                self._settled.set(owner, history[count - 1].version)
                self._histories[owner] = history[count:]
                if count == len(history):
                    del self._histories[owner]
            if turn.is_over():
                await turn.give_way()
        self._histories = dict(self._histories)  # a dictionary keeps the room of what it has lost

    def _rewind(
        self, owner: bytes, newcomer: _PastEvent
    ) -> tuple[tuple[_PastEvent, ...], tuple[_PastEvent, ...]]:
        """Undo the events that must follow the newcomer. Return those that stay, and those undone."""
        history = self._histories.get(owner, ())
        if newcomer.version <= self._settled.get(owner, 0):
            history = self._whole_history(owner, newcomer)
            self._settled.remove(owner)
            self._go_back(owner, None)
            return (), history
        place = bisect_left(history, newcomer)
        if place == len(history):
            return history, ()
        if owner == _NO_OWNER:
            self._state.reset_retentions()
            place = 0
        self._go_back(owner, history[place].before)
        return history[:place], history[place:]

    def _go_back(self, owner: bytes, before: bytes | None) -> None:
        choices, serial = (None, None) if before is None else msgpack.unpackb(before)
        self._state.rewind(owner, choices)
        self._serials.pop(owner, None)
        if serial is not None:
            self._serials[owner] = serial

    def _whole_history(self, owner: bytes, newcomer: _PastEvent) -> tuple[_PastEvent, ...]:
        return tuple(
            _PastEvent(event["version"], event["id"], msgpack.packb(event), b"")
            for event in self._read(0)
            if event.get("owner") == owner and event["kind"] in _ORDERED_KINDS and event["id"] != newcomer.id
        )

    def _redo(self, owner: bytes, past: _PastEvent) -> _PastEvent:
        before = msgpack.packb([self._state.choices_of(owner), self._serials.get(owner)])
        self._apply_in_turn(msgpack.unpackb(past.packed))
        return past._replace(before=before)

    def _apply_in_turn(self, event: Event) -> None:
        owner = event.get("owner", _NO_OWNER)
        if "serial" in event:
            if self.has_newer_manifest(owner, event["serial"]):
                return
            self._serials[owner] = event["serial"]
        earlier = self._state.request(event["request"], owner) if event.get("request") else None
        self._state.apply(event)
        if earlier is not None:
            self._state.keep_request(min(earlier, event, key=_precedence))


def _precedence(event: Event) -> tuple[bool, int, bytes]:
    """Order an ErasureRequest's events: it is known by its first receipt, or else by its first attempt."""
    return event["kind"] != RECEIPT, event["version"], event["id"]
