"""What the ledger's events add up to, whatever order they arrive in.

Each owner's events, and those on retention, count in the order of their versions. When one arrives out of
turn, that owner's state is forgotten, and their whole history is applied again.

An event that comes from manifests has their *serial*. One whose serial is lower than an earlier event's was
made by an enforcer that lagged, and is ignored. Otherwise it could lift an objection.
"""

from __future__ import annotations

from bisect import insort
from typing import NamedTuple

import msgpack

from gdpruler.cluster.replication.journal import Journal
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import ALIAS, CONSENT, DECLARE, ERASE, RECEIPT, RETENTION, LedgerState

# The events on retention have no owner, and make up one history.
_NO_OWNER = b""
_ORDERED_KINDS = (DECLARE, CONSENT, ALIAS, ERASE, RETENTION)


class _PastEvent(NamedTuple):
    """An event in a history, which is sorted by these fields."""

    version: int
    id: bytes
    packed: bytes


class ReplicatedLedgerState:
    def __init__(self, state: LedgerState) -> None:
        self.journal = Journal()
        self._state = state
        self._histories: dict[bytes, list[_PastEvent]] = {}  # by owner
        self._serials: dict[bytes, int] = {}  # by owner, the highest so far
        state.reset_retentions()

    def has_newer_manifest(self, owner: bytes, serial: int) -> bool:
        return serial < self._serials.get(owner, 0)

    def apply(self, event: Event) -> None:
        packed = self.journal.add(event)
        if event["kind"] not in _ORDERED_KINDS:
            self._apply_in_turn(event)
            return
        owner = event.get("owner", _NO_OWNER)
        history = self._histories.setdefault(owner, [])
        newcomer = _PastEvent(event["version"], event["id"], packed)
        insort(history, newcomer)
        if history[-1] is newcomer:
            self._apply_in_turn(event)
        else:
            self._replay(owner, history)

    def _replay(self, owner: bytes, history: list[_PastEvent]) -> None:
        self._state.forget(owner)
        self._serials.pop(owner, None)
        if owner == _NO_OWNER:
            self._state.reset_retentions()
        for past in history:
            self._apply_in_turn(msgpack.unpackb(past.packed))

    def _apply_in_turn(self, event: Event) -> None:
        owner = event.get("owner", _NO_OWNER)
        if "serial" in event:
            if self.has_newer_manifest(owner, event["serial"]):
                return
            self._serials[owner] = event["serial"]
        request = (event.get("request") or "", owner)
        earlier = self._state.requests.get(request)
        self._state.apply(event)
        if earlier is not None:
            self._state.keep_request(request, min(earlier, event, key=_precedence))


def _precedence(event: Event) -> tuple[bool, int, bytes]:
    """Order an ErasureRequest's events: it is known by its first receipt, or else by its first attempt."""
    return event["kind"] != RECEIPT, event["version"], event["id"]
