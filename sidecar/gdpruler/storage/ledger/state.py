"""What the ledger's events add up to. Owners appear in it only as pseudonyms.

Every event has `kind`, a random `id`, the `version` that orders it among the records, and its `time`.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from typing import Any

from gdpruler.errors import StartError
from gdpruler.policy.consent import NO_CONSENT, Change, Consent, Declared
from gdpruler.policy.pins import Pins
from gdpruler.policy.retention import History
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.records.addresses import ADDRESS_BYTES, PSEUDONYM_BYTES

DECLARE, CONSENT, ERASE, RECEIPT, RETENTION, DELETE, PIN = (
    "declare",
    "consent",
    "erase",
    "receipt",
    "retention",
    "delete",
    "pin",
)
# `delete` and `pin` events list their records, each as its address and its owner's pseudonym.
REFERENCE_BYTES = ADDRESS_BYTES + PSEUDONYM_BYTES


class LedgerState:
    def __init__(self) -> None:
        self.consents: dict[bytes, Consent] = {}
        self.declared: set[bytes] = set()
        self.erased: dict[bytes, int] = {}
        self.retentions = History()
        # By ErasureRequest name and owner: the erasure, and then its receipt.
        self.requests: dict[tuple[str, bytes], Event] = {}
        self.last_removal = 0
        # For owners who have ever turned logging off: whether it was on, from each time.
        self.monitoring: dict[bytes, dict[int, bool]] = {}

    def consent(self, pseudonym: bytes) -> Consent:
        return self.consents.get(pseudonym, NO_CONSENT)

    def apply(self, event: Event) -> None:
        kind, owner, at = event["kind"], event.get("owner", b""), event["time"]
        if kind == DECLARE:
            declared = Declared.from_dict(event["declared"])
            self.consents[owner] = self.consent(owner).redeclared(declared, at)
            (self.declared.add if declared.present else self.declared.discard)(owner)
            if declared.monitor is False or owner in self.monitoring:
                self.monitoring.setdefault(owner, {})[at] = declared.monitor is not False
        elif kind == CONSENT:
            change = Change(event["verb"], frozenset(event["items"]), event["retention"])
            self.consents[owner] = self.consent(owner).changed(change, at)
        elif kind == ERASE:
            self.erased[owner] = max(self.erased.get(owner, 0), event["version"])
            if owner in self.consents:
                self.consents[owner] = self.consents[owner].erased(at)
        elif kind == RETENTION:
            self.retentions.change(event["patterns"], event["version"])
        elif kind not in (RECEIPT, DELETE, PIN):
            raise StartError(f"the ledger has an entry of kind `{kind}`, which this release does not know")
        if kind in (ERASE, DELETE):
            self.last_removal = max(self.last_removal, event["version"])
        if event.get("request"):
            self.requests[event["request"], owner] = event


class Corrections:
    """What `deletem` and `putm` did to single records. Needed only while records are read in."""

    def __init__(self, events: Iterable[Event] = (), addresses: Container[bytes] | None = None) -> None:
        self._deleted: dict[bytes, int] = {}
        self._pinned: dict[bytes, list[tuple[int, Pins, int | None]]] = {}
        for event in events:
            self.note(event, addresses)

    def __contains__(self, reference: bytes) -> bool:
        return reference in self._deleted or reference in self._pinned

    def note(self, event: Event, addresses: Container[bytes] | None = None) -> None:
        if event["kind"] not in (DELETE, PIN):
            return
        version = event["version"]
        change: Any = event["kind"] == PIN and (version, Pins.from_dict(event["pins"]), event["pinned"])
        for reference in references(event):
            if addresses is not None and reference[:ADDRESS_BYTES] not in addresses:
                continue
            if change:
                self._pinned.setdefault(reference, []).append(change)
            else:
                self._deleted[reference] = max(self._deleted.get(reference, 0), version)

    def is_deleted(self, reference: bytes, version: int) -> bool:
        return version <= self._deleted.get(reference, 0)

    def repinned(self, reference: bytes, version: int, pins: Pins, pinned: int) -> tuple[Pins, int]:
        for at, change, expiry in sorted(self._pinned.get(reference, ()), key=lambda change: change[0]):
            if version <= at:
                pins, pinned = pins.changed_by(change), pinned if expiry is None else expiry
        return pins, pinned


def references(event: Event) -> list[bytes]:
    listed: bytes = event["records"]
    return [listed[at : at + REFERENCE_BYTES] for at in range(0, len(listed), REFERENCE_BYTES)]
