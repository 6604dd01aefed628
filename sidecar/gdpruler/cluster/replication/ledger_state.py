"""What the ledger's events add up to, whatever order they arrive in.

Each owner's events, and those on retention, count in the order of their versions. One that arrives out
of turn has that owner's history folded again.
"""

from __future__ import annotations

from bisect import insort

import msgpack

from gdpruler.cluster.replication.journal import Journal
from gdpruler.policy.attribution import Attribution
from gdpruler.policy.retention import History
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import ALIAS, CONSENT, DECLARE, ERASE, RECEIPT, RETENTION, LedgerState

_NO_OWNER = b""


class ReplicatedLedgerState:
    def __init__(self, state: LedgerState) -> None:
        self.journal = Journal()
        self._state = state
        self._histories: dict[bytes, list[tuple[int, bytes, bytes]]] = {}
        self._serials: dict[bytes, int] = {}
        state.retentions = History(open_ended=True)

    def has_newer_manifest(self, owner: bytes, serial: int) -> bool:
        return serial < self._serials.get(owner, 0)

    def apply(self, event: Event) -> None:
        packed = self.journal.add(event)
        if event["kind"] not in (DECLARE, CONSENT, ALIAS, ERASE, RETENTION):
            self._fold(event)
            return
        owner, row = event.get("owner", _NO_OWNER), (event["version"], event["id"], packed)
        history = self._histories.setdefault(owner, [])
        insort(history, row)
        if history[-1] is row:
            self._fold(event)
            return
        self._state.forget(owner)
        self._serials.pop(owner, None)
        if owner == _NO_OWNER:
            self._state.retentions, self._state.attribution = History(open_ended=True), Attribution()
        for _, _, earlier in history:
            self._fold(msgpack.unpackb(earlier))

    def _fold(self, event: Event) -> None:
        owner = event.get("owner", _NO_OWNER)
        if "serial" in event:
            if self.has_newer_manifest(owner, event["serial"]):
                return  # from an enforcer that lagged
            self._serials[owner] = event["serial"]
        request = (event.get("request") or "", owner)
        earlier = self._state.requests.get(request)
        self._state.apply(event)
        if earlier is not None:
            self._state.requests[request] = min(earlier, event, key=_precedence)


def _precedence(event: Event) -> tuple[bool, int, bytes]:
    """An ErasureRequest is known by its first receipt, or until there is one by its first attempt."""
    return event["kind"] != RECEIPT, event["version"], event["id"]
