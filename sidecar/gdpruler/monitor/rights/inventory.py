"""Counts a person's data on this enforcer, and what an erasure or a retention would do to it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gdpruler.monitor.reporting.overviews import HIDDEN_KEY
from gdpruler.monitor.rights.finder import DataFinder, FoundItem
from gdpruler.monitor.rights.person import Person
from gdpruler.policy.consent import Change
from gdpruler.policy.explaining import as_text
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.ledger.erasures import holds_of
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# One line of an inventory, as enforcers send it to each other:
#   policy      the DataPolicy's name
#   collection  for items, the key that they are in
#   hold        the reason for which an erasure would keep them
#   count       how many records or items there are
#   until       when the last of them ends
#   due         how many of them the retention in question would delete at once
#   unerased    how many of them no erasure has spared. Release 0.2.0 does not send it
Row = dict[str, Any]
KEPT = "it is about other people too"
_GROUPED_BY = ("policy", "collection", "hold")


def merged(inventories: Iterable[Iterable[Row]]) -> list[Row]:
    """Add up inventories. The first row of each kind becomes that kind's total."""
    totals: dict[tuple[str, ...], Row] = {}
    for inventory in inventories:
        for row in inventory:
            kind = tuple(row[name] or "" for name in _GROUPED_BY)
            total = totals.setdefault(kind, row)
            if total is not row:
                total["count"] += row["count"]
                total["due"] += row["due"]
                total["unerased"] = total.get("unerased", 0) + row.get("unerased", 0)
                total["until"] = max(total["until"], row["until"])
    return [totals[kind] for kind in sorted(totals)]


class Inventory:
    def __init__(self, store: Store, finder: DataFinder) -> None:
        self._store = store
        self._finder = finder

    async def take(self, owners: list[bytes], retention: int | None) -> list[Row]:
        """Count the live data of those ledger owners. `retention` is a new one of theirs, in milliseconds."""
        await self._store.catalog.items_indexed()
        person = Person(owners)
        now = self._store.clock.now()
        holds = holds_of(self._store.catalog.policies.holds)

        def row_of(entry: Entry, collection: bytes | None) -> Row:
            policy = entry.terms.policy
            hold = None
            if holds is not None:
                hold, _ = holds.match(collection or entry.name)
            is_secret = policy is not None and policy.secret_keys
            return {
                "policy": policy.name if policy else None,
                "collection": _shown_key(collection, is_secret),
                "hold": hold.reason if hold else None,
                "count": 1,
                "until": entry.deadline(),
                "due": int(retention is not None and _is_due_under(entry, retention, now)),
                "unerased": int(entry.terms.stamp.spared is None),
            }

        def shared_row(entry: Entry) -> Row:
            # Only the owner's retention applies to it.
            hold = None if self._is_deleted(person, entry) else KEPT
            unerased = int(person.party_in(entry) is not None)
            return row_of(entry, None) | {"hold": hold, "due": 0, "unerased": unerased}

        def item_row(record: Record, item: FoundItem | None) -> Row | None:
            return None if item is None else row_of(item.entry, record.name)

        subtotals = []
        async for chunk in self._finder.records(person):
            rows = [row_of(entry, None) for entry in chunk if entry.is_live(entry.terms, now)]
            subtotals.append(merged([rows]))
        async for chunk in self._finder.shared_records(person):
            live = [entry for entry in chunk if entry.is_live(entry.terms, now)]
            subtotals.append(merged([map(shared_row, live)]))
        async for item_rows in self._finder.items(person, item_row):
            subtotals.append(merged([filter(None, item_rows)]))
        return merged(subtotals)

    def _is_deleted(self, person: Person, entry: Entry) -> bool:
        """Return whether the person's erasure would delete a record of which they are a co-owner."""
        subject = entry.subject
        if entry.terms.stamp.spared or person.others_restricted_in(subject):
            return False
        deleting = self._store.catalog.policies.deleting
        pseudonym = self._store.addresses.pseudonym
        theirs = [each for each in subject.co_owners if pseudonym(each.id) in person.pseudonyms]
        return any(each.is_deleted_by(deleting) for each in theirs)


def _shown_key(collection: bytes | None, is_secret: bool) -> str | bytes | None:
    if not collection:
        return collection
    return HIDDEN_KEY if is_secret else as_text(collection)


def _is_due_under(entry: Entry, retention: int, now: int) -> bool:
    """Return whether the record or item would be gone at once if its owner chose that retention."""
    terms = entry.terms
    consent = terms.consent.changed(Change("RETAIN", retention=retention), now)
    return entry.deadline_under(terms_of(terms.policy, consent, terms.stamp)) <= now
