"""The periods in which an intact log may lack reads: for everyone, and for one owner."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import aclosing
from dataclasses import replace
from typing import Any, NamedTuple, cast

from gdpruler.audit.entries import GAP, PINNING, RESTORE, RETIRE_SEGMENTS, TAMPERING, LogEntry, Search
from gdpruler.errors import IntegrityError
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.times import format_time
from gdpruler.storage.ledger.state import LedgerState

# The reasons for a period. Beside these, a gap has its cause as the reason: `crash` or `disk`.
BY_OWNER = "owner_setting"
BY_RECORD = "record_setting"
RETIRED = "retired"
MOVED = "moved"
RESTORED = "restored"
# How far another enforcer's clock may be behind.
_SKEW_US = 600_000_000


class Period(NamedTuple):
    """A span of Unix microseconds, in which None is an open end."""

    since: int | None
    until: int | None
    reason: str

    def overlaps(self, since_us: int | None, until_us: int | None) -> bool:
        ended_before = self.until is not None and since_us is not None and self.until < since_us
        began_after = self.since is not None and until_us is not None and self.since > until_us
        return not ended_before and not began_after

    def describe(self) -> dict[str, Any]:
        return {
            "from": None if self.since is None else format_time(self.since),
            "until": None if self.until is None else format_time(self.until),
            "reason": self.reason,
        }


class LogLosses:
    """Knows the log's gaps and its retired part. It remembers them, and asks only for newer ones."""

    def __init__(
        self,
        search: Callable[[Search], AsyncIterator[list[LogEntry]]],
        recorder: Recorder,
        ledger: LedgerState,
        *,
        is_sharded: bool,
    ) -> None:
        self._search = search
        self._recorder = recorder
        self._ledger = ledger
        self._is_sharded = is_sharded
        self._gaps: set[Period] = set()
        self._retired_before_us = 0
        self._restored_us = 0
        # As of the last search that met no damage: how far it came, and the count of this log's losses.
        self._searched_until_us: int | None = None
        self._losses_seen: int | None = None
        self._faults: dict[str, None] = {}

    @property
    def faults(self) -> list[str]:
        """The damage that any search has met, in whatever part of the log."""
        return list(self._faults)

    def note_fault(self, fault: object) -> None:
        self._faults[str(fault)] = None

    async def unmonitored_records(self, pseudonyms: list[bytes] | None) -> list[Period]:
        """Return since when records of these owners, or of anyone, may have had logging off by a pin."""
        search = Search(operations=PINNING, allowed=True, condensed=True, on_fault=self.note_fault)
        if pseudonyms is not None:
            search = replace(search, owner=pseudonyms[0], further_owners=frozenset(pseudonyms[1:]) or None)
        async with aclosing(cast(Any, self._search(search))) as pages:
            async for page in pages:
                for entry in page:
                    if (entry.context.details or {}).get("monitor") is False:
                        return [Period(entry.time, None, BY_RECORD)]
        return []

    async def periods(self) -> list[Period]:
        """Return the time before a move, the retired part and the time before a restore, then the gaps."""
        # Only this enforcer's own log tells when it has a new loss.
        if self._is_sharded or self._recorder.log.losses != self._losses_seen:
            await self._catch_up()
        periods = sorted(gap for gap in self._gaps if (gap.until or 0) > self._retired_before_us)
        if self._restored_us > self._retired_before_us:
            periods.insert(0, Period(None, self._restored_us, RESTORED))
        if self._retired_before_us:
            periods.insert(0, Period(None, self._retired_before_us, RETIRED))
        if self._ledger.move:
            periods.insert(0, Period(None, self._ledger.move["time"], MOVED))
        return periods

    async def _catch_up(self) -> None:
        losses = self._recorder.log.losses
        now = self._recorder.clock.now()
        faults: list[IntegrityError] = []
        search = Search(
            entity="", reads=False, since=self._searched_until_us, condensed=True, on_fault=faults.append
        )
        async for page in self._search(search):
            for entry in page:
                if entry.context.role == "system":
                    self._note(entry)
        for fault in faults:
            self.note_fault(fault)
        if not faults:
            self._losses_seen = losses
            self._searched_until_us = now - _SKEW_US

    def _note(self, entry: LogEntry) -> None:
        details = entry.context.details or {}
        if entry.context.operation == GAP:
            self._gaps.add(Period(details.get("since") or 0, entry.time, details["cause"]))
        elif entry.context.operation == TAMPERING and "fault" in details:
            self.note_fault(details["fault"])
        elif entry.context.operation == RESTORE and "backup" in details:
            self._restored_us = max(self._restored_us, entry.time)
        elif entry.context.operation == RETIRE_SEGMENTS:
            self._retired_before_us = max(self._retired_before_us, details.get("before", entry.time))


class MonitoringHistory:
    """Works out when logging was off for one owner, or for any of their records.

    It is given the owner's entries, oldest first. A pin is always logged, even one that turns logging off.
    """

    def __init__(self, settings: Mapping[int, bool]) -> None:
        """Begin with the periods in which the owner's DataOwner had logging off.

        `settings` says from which times it had logging on or off.
        """
        self._ended: list[Period] = []
        # The start of each period that has not ended, by its reason.
        self._off_since_us: dict[str, int] = {}
        # The pseudonyms of the keys that are pinned to have no logging.
        self._unmonitored_keys: set[bytes] = set()
        for time_us, is_on in sorted(settings.items()):
            self._switch(BY_OWNER, time_us, is_on)

    def add(self, entry: LogEntry) -> None:
        context = entry.context
        if not context.allowed or not context.details:
            return
        if context.operation in PINNING and "monitor" in context.details:
            if context.details["monitor"]:
                self._unmonitored_keys.discard(entry.key)
            else:
                self._unmonitored_keys.add(entry.key)
        elif context.operation == "erase" and not entry.key and not context.details.get("held"):
            # No legal hold spared a record, so the erasure has taken every pin.
            self._unmonitored_keys.clear()
        self._switch(BY_RECORD, entry.time, not self._unmonitored_keys)

    def periods_off(self) -> list[Period]:
        ongoing = [Period(since_us, None, reason) for reason, since_us in self._off_since_us.items()]
        return self._ended + ongoing

    def _switch(self, reason: str, time_us: int, is_on: bool) -> None:
        if not is_on:
            self._off_since_us.setdefault(reason, time_us)
        elif reason in self._off_since_us:
            self._ended.append(Period(self._off_since_us.pop(reason), time_us, reason))


def logging_off(periods: Iterable[dict[str, Any]], stored: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the periods for all ids of one person, each period once and the earliest first.

    `stored` is the person's records and items, with their metadata. One of them may be unmonitored by a pin
    that is older than the log. That gives a period with no known start, unless one is still going on.
    """
    distinct = {tuple(period.values()): period for period in periods}
    found = list(distinct.values())
    is_any_unmonitored = any(not each["metadata"]["monitor"] for each in stored)
    if is_any_unmonitored and all(period["until"] for period in found):
        found.append(Period(None, None, BY_RECORD).describe())
    return sorted(found, key=lambda period: period["from"] or "")
