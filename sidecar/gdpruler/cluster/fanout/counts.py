"""Adds up the shards' counts. An owner who has records on several shards counts once."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Sequence
from typing import Any

from gdpruler.storage.index.primary import Table
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES

# Up to this many owners the count is exact. Beyond it, its standard error is 1 / sqrt(SAMPLE).
SAMPLE = 16384
_SUMS = ("records", "unattributed", "damaged", "expired", "allowed")
_LOG_SUMS = ("entries", "bytes", "gaps", "retiredSegments")
_TALLIES = ("denied", "wouldDeny", "generations", "byPolicy")


def sample_of(table: Table) -> list[bytes]:
    """Pseudonyms are evenly spread, so the smallest ones tell how many there are."""
    writers = {subject.pseudonym for subject in table.writers}
    return [p for p in heapq.nsmallest(SAMPLE + len(writers), table.by_pseudonym) if p not in writers][
        :SAMPLE
    ]


def merge_counts(counts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    total: dict[str, Any] = {name: sum(each[name] for each in counts) for name in _SUMS}
    for name in _TALLIES:
        tally: Counter[Any] = Counter()
        for each in counts:
            tally.update(each[name])
        total[name] = dict(tally)
    logs = [each["log"] for each in counts]
    total["log"] = {name: sum(log.get(name, 0) for log in logs) for name in _LOG_SUMS}
    total["log"]["faults"] = [fault for log in logs for fault in log["faults"]]
    smallest = heapq.nsmallest(SAMPLE, {pseudonym for each in counts for pseudonym in each["sample"]})
    is_estimate = len(smallest) == SAMPLE
    owners = (
        ((SAMPLE - 1) << 8 * PSEUDONYM_BYTES) // int.from_bytes(smallest[-1])
        if is_estimate
        else len(smallest)
    )
    return total | {"owners": owners, "ownersEstimated": is_estimate}
