"""Recognises an erasure that a ticket system has sent again, which gets its first receipt.

The first receipt must still be true. So whenever there is doubt, the request is a new erasure.
"""

from __future__ import annotations

from contextlib import aclosing
from typing import Any, NamedTuple

from gdpruler.audit.entries import NEED_NO_DATA, REFERENCE, SIGNED_RECEIPT, Context, LogEntry, Search
from gdpruler.audit.receipts import owner_hash
from gdpruler.errors import IntegrityError, Unavailable
from gdpruler.monitor.aliases import ResolvedId
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy.times import format_time, parse_time
from gdpruler.storage.clock import SECOND

# The detail of an erasure's entry that stands for the terms of its search.
SEARCH_TERMS = "searchTerms"
# A block is counted from a moment before the receipt's time.
_BLOCK_SLACK_US = 60 * SECOND


class Wishes(NamedTuple):
    """What a request asks for beside the erasure."""

    block_us: int
    searches: bool
    terms: str | None  # a keyed hash, since they are names and addresses

    def are_met_by(self, erasure: LogEntry) -> bool:
        receipt = _receipt_in(erasure)
        if self.searches and receipt["search"] is None:
            return False
        if self.terms not in (None, (erasure.context.details or {}).get(SEARCH_TERMS)):
            return False
        if not self.block_us:
            return True
        wanted_until = format_time(parse_time(receipt["time"]).microseconds + self.block_us - _BLOCK_SLACK_US)
        return bool(wanted_until and wanted_until <= (receipt["blockedUntil"] or ""))


class Repeats:
    def __init__(self, log: LogSearch, whole_store: WholeStore) -> None:
        self._log = log
        self._whole_store = whole_store

    async def first_receipt(
        self, asker: Context, person: ResolvedId, reference: str, wishes: Wishes
    ) -> dict[str, Any] | None:
        """Return the receipt that the asker got for this id and reference, if nothing was stored since."""
        try:
            first = await self._erasure(asker, person, reference)
            if first is None or not wishes.are_met_by(first) or await self._has_data_since(first, person):
                return None
        except (IntegrityError, Unavailable):  # a replica or an archive that is away must hold up no erasure
            return None
        return _receipt_in(first)

    async def _erasure(self, asker: Context, person: ResolvedId, reference: str) -> LogEntry | None:
        search = Search(operations=frozenset({"erase"}), allowed=True, newest_first=True, condensed=True)
        async with aclosing(self._log.about(person, search)) as pages:
            async for page in pages:
                for entry in page:
                    if _answers(entry, asker, person.given, reference):
                        return entry
        return None

    async def _has_data_since(self, erasure: LogEntry, person: ResolvedId) -> bool:
        if any(row["unerased"] for row in await self._whole_store.inventory(person.reach, None)):
            return True
        # What has come and gone again shows only in the log. Its readers have yet to be told.
        receipt = _receipt_in(erasure)
        held = {row["policy"] for row in receipt["held"]}
        async with aclosing(self._log.about(person, Search(allowed=True, since=erasure.time))) as pages:
            async for page in pages:
                for context in {entry.context for entry in page if entry.key}:
                    may_be_kept = context.policy in held or (receipt["keptForOthers"] and context.reads)
                    if not (may_be_kept or context.role == "system" or context.operation in NEED_NO_DATA):
                        return True
        return False


def _receipt_in(entry: LogEntry) -> dict[str, Any]:
    return dict((entry.context.details or {}).get(SIGNED_RECEIPT, {}))


def _answers(entry: LogEntry, asker: Context, owner: bytes, reference: str) -> bool:
    context = entry.context
    receipt = _receipt_in(entry)
    if receipt.get(REFERENCE) != reference or receipt["ownerSha256"] != owner_hash(receipt["id"], owner):
        return False
    return (context.entity, context.role, context.actor) == (asker.entity, asker.role, asker.actor)
