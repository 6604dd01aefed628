"""What an erasure is to do, what came of it, and the statement that its receipt signs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gdpruler.audit.entries import referring_to
from gdpruler.policy.retention import NEVER
from gdpruler.policy.times import format_time
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.ledger.file import Event

RECEIPT_FORMAT = 1
# The caveat of an erasure that was finished later, and whose counts are therefore not exact.
INTERRUPTED = "interrupted"


class Order(NamedTuple):
    """What every shard is to erase. Enforcers send it to each other as a list."""

    owners: list[bytes]  # the ledger's owners, the named one first
    holds: list[list[Any]]  # as `Policies.holds` gives them
    blocked_until: int  # the instant until which new data is refused, or 0
    # Release 0.2.0 takes only the fields above.
    deleting: Sequence[int] = ()  # the marks of the sources of co-owners that say Delete
    restricted: Sequence[bytes] = ()  # the others whose restriction keeps a record that they share


class HeldData(NamedTuple):
    """What one DataPolicy's legal hold has kept from an erasure."""

    policy: str
    reason: str
    records: int
    items: int
    until: int  # when the last of them goes


@dataclass
class ErasureTally:
    """What an erasure has deleted, and what it has had to keep."""

    erased: int = 0
    items: int = 0
    held: list[HeldData] = field(default_factory=list)
    has_damage: bool = False
    kept_for_others: int = 0

    @classmethod
    def from_peer(cls, sent: dict[str, Any]) -> ErasureTally:
        held = [HeldData(*row) for row in sent["held"]]
        return cls(sent["erased"], sent["items"], held, sent["has_damage"], sent.get("kept_for_others", 0))

    def for_peer(self) -> dict[str, Any]:
        held = [list(row) for row in self.held]
        sent = {"erased": self.erased, "items": self.items, "held": held, "has_damage": self.has_damage}
        # Release 0.2.0 fails on a field that it does not know, and no erasure beside it has co-owners.
        return sent | {"kept_for_others": self.kept_for_others} if self.kept_for_others else sent

    def add(self, other: ErasureTally) -> None:
        self.erased += other.erased
        self.items += other.items
        self.has_damage |= other.has_damage
        self.kept_for_others += other.kept_for_others
        for row in other.held:
            self._add_held(row)

    def count_if_held(self, entry: Entry, *, is_item: bool) -> None:
        hold = entry.terms.stamp.spared
        if hold is not None:
            records = 0 if is_item else 1
            self._add_held(HeldData(hold.policy, hold.reason, records, 1 - records, entry.deadline()))

    def count_kept_for_others(self, records: int) -> None:
        self.kept_for_others += records

    def include_earlier_attempt(self, records_found: int) -> None:
        """Count what an attempt that was cut short has deleted: all that it found, but for what stays."""
        records_held = sum(row.records for row in self.held)
        self.erased = max(self.erased, records_found - records_held - self.kept_for_others)

    def _add_held(self, new: HeldData) -> None:
        for position, row in enumerate(self.held):
            if row.policy == new.policy and row.reason == new.reason:
                self.held[position] = row._replace(
                    records=row.records + new.records,
                    items=row.items + new.items,
                    until=max(row.until, new.until),
                )
                return
        self.held.append(new)


class Claims(NamedTuple):
    """What a receipt says beside the counts. All of it needs the person's id, which the ledger never has.

    So the ledger is given these before an erasure begins, in the order of the fields.
    """

    receipt_id: str
    owner_sha256: str
    aliases: int
    caveats: list[str]
    search_counts: dict[str, int] | None
    reference: str | None = None
    recipients: Sequence[str] = ()  # the processors that get a notice

    def with_caveat(self, caveat: str) -> Claims:
        return self._replace(caveats=[*self.caveats, caveat])


def statement(store: str, event: Event, tally: ErasureTally, claims: Claims) -> dict[str, Any]:
    """Return what a receipt says about the erasure that `event` entered in the ledger.

    A receipt goes into tickets and into status, so it names nobody. Only one who knows the id can match it.
    """
    caveats = list(claims.caveats)
    if not (tally.erased or tally.items or tally.held or tally.kept_for_others or INTERRUPTED in caveats):
        caveats.insert(0, "nothing_found")
    if tally.has_damage:
        caveats.append("damaged")
    stated = {
        "format": RECEIPT_FORMAT,
        "id": claims.receipt_id,
        "store": store,
        "time": format_time(event["time"]),
        "erased": tally.erased,
        "erasedItems": tally.items,
        "held": [row._asdict() | {"until": format_time(row.until)} for row in sorted(tally.held)],
        "keptForOthers": tally.kept_for_others,
        "caveats": caveats,
        "search": claims.search_counts,
        "aliases": claims.aliases,
        "recipients": list(claims.recipients),
        "blockedUntil": format_time(event.get("blockedUntil") or NEVER),
        "ownerPseudonym": event["owner"].hex(),
        "ownerSha256": claims.owner_sha256,
        **referring_to(claims.reference),
    }
    if event["request"]:
        stated["request"] = event["request"]
    return stated
