"""Adds up from the log who has read an owner's data, as Art. 15 asks."""

from __future__ import annotations

from typing import Any, NamedTuple

from gdpruler.audit.entries import CONDENSED_READS, LogEntry
from gdpruler.monitor.reporting.blind_spots import MonitoringHistory, Period
from gdpruler.monitor.reporting.names import Names
from gdpruler.policy.facts import OWNER
from gdpruler.policy.times import format_time
from gdpruler.storage.store import Store


class Recipients(NamedTuple):
    """An export's `recipients`, with the `logFaults` and `loggingOff` that may hide more of them."""

    rows: list[dict[str, Any]]
    faults: list[str]
    logging_off: list[dict[str, Any]]


class _RecipientReads:
    """The reads that one entity made for one set of purposes."""

    def __init__(self, first: LogEntry) -> None:
        self._context = first.context
        self._reads = 0
        self._first_us = first.time
        self._last_us = 0
        # The keys as they are shown, by their pseudonyms.
        self._keys: dict[bytes, str | None] = {}

    def add(self, entry: LogEntry) -> bool:
        """Count a read or several, and return whether its key is new, in which case it needs `name_key`."""
        count, last_us = (entry.context.details or {}).get(CONDENSED_READS, (1, entry.time))
        self._reads += count
        self._first_us = min(self._first_us, entry.time)
        self._last_us = max(self._last_us, last_us)
        if entry.key in self._keys:
            return False
        self._keys[entry.key] = None
        return True

    def name_key(self, pseudonym: bytes, shown: str | None) -> None:
        self._keys[pseudonym] = shown

    def describe(self) -> dict[str, Any]:
        return {
            "entity": self._context.entity,
            "role": self._context.role,
            "purposes": list(self._context.purposes),
            "reads": self._reads,
            "first": format_time(self._first_us),
            "keys": sorted(key for key in self._keys.values() if key),
            "last": format_time(self._last_us),
        }


class RecipientTally:
    """Is given the allowed entries on one person's pseudonyms, those of each pseudonym oldest first."""

    def __init__(self, store: Store, names: Names, pseudonyms: list[bytes]) -> None:
        self._names = names
        self._by_recipient: dict[tuple[str, tuple[str, ...]], _RecipientReads] = {}
        self._monitoring = {
            pseudonym: MonitoringHistory(store.ledger.monitoring.get(pseudonym, {}))
            for pseudonym in pseudonyms
        }

    async def add(self, page: list[LogEntry]) -> None:
        with_new_key = []
        for entry in page:
            self._monitoring[entry.owner].add(entry)
            if entry.context.reads and entry.context.role != OWNER:
                is_new_key = self._reads_of(entry).add(entry)
                if is_new_key:
                    with_new_key.append(entry)
        rendered = await self._names.render(with_new_key)
        for entry, shown in zip(with_new_key, rendered, strict=True):
            self._reads_of(entry).name_key(entry.key, shown["key"])

    def _reads_of(self, entry: LogEntry) -> _RecipientReads:
        recipient = (entry.context.entity, entry.context.purposes)
        if recipient not in self._by_recipient:
            self._by_recipient[recipient] = _RecipientReads(entry)
        return self._by_recipient[recipient]

    def result(self, faults: list[str], losses: list[Period]) -> Recipients:
        """Return the tally, given the search's faults and the periods that the whole log has lost."""
        periods = list(losses)
        for history in self._monitoring.values():
            periods += history.periods_off()
        periods.sort(key=lambda period: period.since or 0)
        rows = [reads.describe() for reads in self._by_recipient.values()]
        return Recipients(rows, faults, [period.describe() for period in periods])
