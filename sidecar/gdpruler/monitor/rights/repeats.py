"""Recognises an erasure that a ticket system has sent again, which gets its first receipt.

The first receipt must still be true. So whenever there is doubt, the request is a new erasure.
"""

from __future__ import annotations

from contextlib import aclosing
from typing import Any

from gdpruler.audit.entries import REFERENCE, SIGNED_RECEIPT, Context, LogEntry, Search
from gdpruler.audit.receipts import owner_hash
from gdpruler.errors import IntegrityError
from gdpruler.monitor.aliases import ResolvedId
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.rights.whole_store import WholeStore

# These are logged under a key even if it is gone.
_NEED_NO_DATA = frozenset({"erase", "getlogs", "explain", "meta"})


class Repeats:
    def __init__(self, log: LogSearch, whole_store: WholeStore) -> None:
        self._log = log
        self._whole_store = whole_store

    async def first_receipt(
        self, asker: Context, person: ResolvedId, reference: str
    ) -> dict[str, Any] | None:
        """Return the receipt that the asker got for this id and reference, if nothing was stored since."""
        try:
            first = await self._erasure(asker, person, reference)
            if first is None or await self._has_data_since(first, person):
                return None
        except IntegrityError:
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
                    if not (may_be_kept or context.role == "system" or context.operation in _NEED_NO_DATA):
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
