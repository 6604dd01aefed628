"""What the ledger's events add up to, whatever order they arrive in.

Each owner's events, and those on retention, count in the order of their versions. One that arrives out
of turn has that owner's history folded again.
"""

from __future__ import annotations

from bisect import insort

import msgpack

from gdpruler.cluster.replication.journal import Journal
from gdpruler.policy.retention import NEVER, History, Layout
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import CONSENT, DECLARE, ERASE, RECEIPT, RETENTION, Corrections, Standing

_NO_OWNER = b""


class _ReplicatedHistory(History):
    """A change also covers what is written until the next one.

    An enforcer that lags, or whose clock is ahead, gives later versions to records under the old retention.
    """

    def change(self, layout: Layout, version: int) -> None:
        if layout == self.current:
            return
        if self.last_change == NEVER:
            self._extend_last(version)
        had_layout, count = bool(self.current), len(self._changes)
        super().change(layout, version)
        if had_layout and len(self._changes) > count:
            self._extend_last(NEVER)

    def _extend_last(self, until: int) -> None:
        self._changes[-1], self.last_change = (until, self._changes[-1][1]), until


class ReplicatedLedgerState(Standing):
    def __init__(self) -> None:
        super().__init__()
        self.retentions = _ReplicatedHistory()
        self.journal = Journal()
        # Any slot may have to be read in at any time.
        self.corrections = Corrections()
        self._histories: dict[bytes, list[tuple[int, bytes, bytes]]] = {}
        self._serials: dict[bytes, int] = {}

    def has_newer_manifest(self, owner: bytes, serial: int) -> bool:
        return serial < self._serials.get(owner, 0)

    def apply(self, event: Event) -> None:
        packed = self.journal.add(event)
        self.corrections.note(event)
        if event["kind"] not in (DECLARE, CONSENT, ERASE, RETENTION):
            self._fold(event)
            return
        owner, row = event.get("owner", _NO_OWNER), (event["version"], event["id"], packed)
        history = self._histories.setdefault(owner, [])
        insort(history, row)
        if history[-1] is row:
            self._fold(event)
            return
        self.consents.pop(owner, None)
        self.declared.discard(owner)
        self._serials.pop(owner, None)
        if owner == _NO_OWNER:
            self.retentions = _ReplicatedHistory()
        for _, _, earlier in history:
            self._fold(msgpack.unpackb(earlier))

    def _fold(self, event: Event) -> None:
        owner = event.get("owner", _NO_OWNER)
        if "serial" in event:
            if self.has_newer_manifest(owner, event["serial"]):
                return  # from an enforcer that lagged
            self._serials[owner] = event["serial"]
        request = (event.get("request") or "", owner)
        earlier = self.requests.get(request)
        super().apply(event)
        if earlier is not None:
            self.requests[request] = min(earlier, event, key=_precedence)


def _precedence(event: Event) -> tuple[bool, int, bytes]:
    """An ErasureRequest is known by its first receipt, or until there is one by its first attempt."""
    return event["kind"] != RECEIPT, event["version"], event["id"]
