"""The monitor's `Census` over all shards. An owner who has records on several shards counts once."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.rpc.peers import Peers, RpcContext, gather_settled
from gdpruler.cluster.state import ClusterState
from gdpruler.errors import GdprulerError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.reporting.status import LocalStatus
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.index.owners import Owners
from gdpruler.storage.index.primary import Index
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES

# Up to this many owners the count is exact. Beyond it, its standard error is 1 / sqrt(SAMPLE).
SAMPLE = 16384
_SUMS = ("records", "unattributed", "damaged", "expired", "allowed")
_LOG_SUMS = ("entries", "bytes", "gaps", "retiredSegments")
_TALLIES = ("denied", "wouldDeny", "generations", "byPolicy")


class ClusterCensus:
    def __init__(
        self,
        local: LocalStatus,
        index: Index,
        node_status: Callable[[], dict[str, Any]],
        state: ClusterState,
        peers: Peers,
        locks: ShardLocks,
    ) -> None:
        self._local = local
        self._index = index
        self._node_status = node_status
        self._state = state
        self._peers = peers
        self._locks = locks
        peers.services["census"] = self._counts_here

    def status(self) -> dict[str, Any]:
        return self._local.status() | {"cluster": self._node_status()}

    async def store_status(self, session: Session) -> dict[str, Any]:
        """It does not fail for a missing member, since it is where one looks for that."""
        status, members = await self._local.store_status(session), self._state.topology.members
        found = await gather_settled(self._peers.call(member, "census") for member in members.values())
        counts = [each for each in found if not isinstance(each, GdprulerError)]
        cluster = self._node_status() | {
            "missing": [str(each) for each in found if isinstance(each, GdprulerError)],
            "nodes": [each["node"] for each in counts],
        }
        total = merge_counts(counts)
        del total["byPolicy"]
        return status | total | {"log": status["log"] | total["log"], "cluster": cluster}

    async def counts(self) -> dict[str, Any]:
        async with self._locks.every_shard() as fanout:
            return merge_counts(await fanout.each("census"))

    async def _counts_here(self, context: RpcContext) -> dict[str, Any]:
        status, cluster = self._local.counts_so_far(), self._node_status()
        shown = {name: status[name] for name in ("ready", "reason", "records", "policyDigest", "log")}
        node = {name: cluster[name] for name in ("id", "role", "slots", "lastRecovery")} | shown
        return status | {"cluster": cluster, "sample": sample_of(self._index.owners), "node": node}


def sample_of(owners: Owners) -> list[bytes]:
    """Pseudonyms are evenly spread, so the smallest ones tell how many there are."""
    others = {subject.pseudonym for subject in (*owners.writers, owners.by_id.get(NOBODY)) if subject}
    return [p for p in heapq.nsmallest(SAMPLE + len(others), owners.by_pseudonym) if p not in others][:SAMPLE]


def merge_counts(counts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    total: dict[str, Any] = {name: sum(each[name] for each in counts) for name in _SUMS}
    for name in _TALLIES:
        tally: Counter[Any] = Counter()
        for each in counts:
            tally.update(each[name])
        total[name] = dict(tally)
    total["evicted"] = sum(each.get("evicted", 0) for each in counts)
    logs = [each["log"] for each in counts]
    total["indexing"] = any(each.get("indexing") for each in counts)
    changes = [each["reattribution"] for each in counts if "reattribution" in each]
    total["reattribution"] = {name: sum(each[name] for each in changes) for name in ("records", "items")}
    total["reattribution"]["underWay"] = any(each["underWay"] for each in changes)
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
