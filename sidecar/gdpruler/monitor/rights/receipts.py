"""What an erasure is to do, what came of it, and the statement that its receipt signs."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gdpruler.policy.retention import NEVER
from gdpruler.policy.times import format_time
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.ledger.file import Event

RECEIPT_FORMAT = 1


class Order(NamedTuple):
    """The same for every shard."""

    owners: list[bytes]  # the ledger's, the named one first
    holds: list[list[Any]]
    blocked_until: int


@dataclass
class ErasureTally:
    erased: int = 0
    items: int = 0
    # For each DataPolicy and reason: records, items, and when the last of them goes.
    held: list[list[Any]] = field(default_factory=list)
    has_damage: bool = False

    def hold(self, entry: Entry, *, is_item: bool) -> None:
        if hold := entry.terms.stamp.spared:
            self.add(
                ErasureTally(
                    held=[[hold.policy, hold.reason, int(not is_item), int(is_item), entry.deadline()]]
                )
            )

    def add(self, other: ErasureTally) -> None:
        self.erased, self.items = self.erased + other.erased, self.items + other.items
        self.has_damage |= other.has_damage
        for policy, reason, records, items, until in other.held:
            row = next((row for row in self.held if row[:2] == [policy, reason]), None)
            if row is None:
                self.held.append([policy, reason, records, items, until])
            else:
                row[2:] = row[2] + records, row[3] + items, max(row[4], until)


def statement(
    store: str, event: Event, owner: bytes, tally: ErasureTally, aliases: int, caveats: list[str]
) -> dict[str, Any]:
    """It goes into tickets and into status, so it names nobody: only one who knows the id can match it."""
    found_nothing = not (tally.erased or tally.items or tally.held)
    return {
        "format": RECEIPT_FORMAT,
        "id": event["id"].hex(),
        "store": store,
        "time": format_time(event["time"]),
        "erased": tally.erased,
        "erasedItems": tally.items,
        "held": [
            {
                "policy": policy,
                "reason": reason,
                "records": records,
                "items": items,
                "until": format_time(until),
            }
            for policy, reason, records, items, until in sorted(tally.held)
        ],
        "caveats": ["nothing_found"] * found_nothing + caveats + ["damaged"] * tally.has_damage,
        "aliases": aliases,
        "blockedUntil": format_time(event.get("blockedUntil") or NEVER),
        "ownerPseudonym": event["owner"].hex(),
        "ownerSha256": hashlib.sha256(event["id"].hex().encode() + owner).hexdigest(),
        **({"request": event["request"]} if event["request"] else {}),
    }
