"""Counts of what this enforcer holds of a person, and of what an erasure or a retention would do to it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gdpruler.datatypes.tagged import Row as ItemRow
from gdpruler.monitor.reporting.summaries import HIDDEN_KEY
from gdpruler.monitor.rights.holdings import Holdings, Person
from gdpruler.policy.consent import Change
from gdpruler.policy.explaining import as_text
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.ledger.erasures import holds_of
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# The DataPolicy; the shared collection, for items; the reason for which an erasure would keep them; how
# many there are; when the last of them ends; and how many the retention in question would delete at once.
Row = dict[str, Any]
_GROUPED_BY = ("policy", "collection", "hold")


def merged(lists: Iterable[Iterable[Row]]) -> list[Row]:
    rows: dict[tuple[str, ...], Row] = {}
    for row in (row for each in lists for row in each):
        total = rows.setdefault(tuple(row[name] or "" for name in _GROUPED_BY), row)
        if total is not row:
            total.update(
                count=total["count"] + row["count"],
                due=total["due"] + row["due"],
                until=max(total["until"], row["until"]),
            )
    return [rows[key] for key in sorted(rows)]


class Inventory:
    def __init__(self, store: Store, holdings: Holdings) -> None:
        self._store = store
        self._holdings = holdings

    async def take(self, owners: list[bytes], retention: int | None) -> list[Row]:
        await self._store.items_indexed()
        person, now = Person(owners), self._store.clock.now()
        holds = holds_of(self._store.index.policies.holds)

        def row_of(entry: Entry, collection: bytes | None) -> Row:
            terms, hold, due = entry.terms, holds and holds.match(collection or entry.name)[0], False
            if retention is not None:
                consent = terms.consent.changed(Change("RETAIN", retention=retention), now)
                due = entry.deadline_under(terms_of(terms.policy, consent, terms.stamp)) <= now
            is_secret = terms.policy and terms.policy.secret_keys
            return {
                "policy": terms.policy and terms.policy.name,
                "collection": collection and (HIDDEN_KEY if is_secret else as_text(collection)),
                "hold": hold.reason if hold else None,
                "count": 1,
                "until": entry.deadline(),
                "due": int(due),
            }

        def item_row(record: Record, _: ItemRow | None, item: Entry | None) -> Row | None:
            return row_of(item, record.name) if item else None

        found = [
            merged([(row_of(entry, None) for entry in chunk if entry.is_live(entry.terms, now))])
            async for chunk in self._holdings.records(person)
        ]
        found += [merged([filter(None, rows)]) async for rows in self._holdings.items(person, item_row)]
        return merged(found)
