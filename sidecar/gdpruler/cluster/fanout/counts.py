"""The monitor's `StatusSource` over all shards.

An owner who has records on several shards must count once. So each shard sends its smallest pseudonyms, and
those are merged. Pseudonyms are evenly spread, so the smallest ones tell how many there are in all.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.fanout.wire_names import COUNT_STORE
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.state import ClusterState
from gdpruler.errors import GdprulerError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.reporting.status import LocalStatus
from gdpruler.storage.catalog import Catalog
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES

# Up to this many owners the count is exact. Beyond it, its standard error is 1 / sqrt(SAMPLE).
SAMPLE = 16384
_SUMS = ("records", "unattributed", "damaged", "expired", "allowed")
_LOG_SUMS = ("entries", "bytes", "gaps", "retiredSegments")
_TALLIES = ("denied", "wouldDeny", "generations", "byPolicy")

Counts = dict[str, Any]


class ClusterStatus:
    def __init__(
        self,
        local: LocalStatus,
        catalog: Catalog,
        node_status: Callable[[], dict[str, Any]],
        state: ClusterState,
        peers: Peers,
        locks: ShardLocks,
    ) -> None:
        self._local = local
        self._catalog = catalog
        self._node_status = node_status
        self._state = state
        self._peers = peers
        self._locks = locks
        peers.offer(COUNT_STORE, self._counts_here)

    def status(self) -> dict[str, Any]:
        return self._local.status() | {"cluster": self._node_status()}

    async def store_status(self, session: Session) -> dict[str, Any]:
        """Return the whole store's status. A missing member is listed, since this is where one looks."""
        status = await self._local.store_status(session)
        outcomes = await self._peers.try_each(self._state.topology.members.values(), COUNT_STORE)
        counts = [each for each in outcomes if not isinstance(each, GdprulerError)]
        cluster = self._node_status() | {
            "missing": [str(each) for each in outcomes if isinstance(each, GdprulerError)],
            "nodes": [each["node"] for each in counts],
        }
        total = merge_counts(counts)
        del total["byPolicy"]
        return status | total | {"log": status["log"] | total["log"], "cluster": cluster}

    async def counts(self) -> Counts:
        """Return the counts of every shard, added up, or raise if one is missing."""
        async with self._locks.every_shard() as fanout:
            return merge_counts(await fanout.each(COUNT_STORE))

    async def _counts_here(self, context: RpcContext) -> Counts:
        counts = self._local.counts_so_far()
        cluster = self._node_status()
        node = {name: cluster[name] for name in ("id", "role", "slots", "lastRecovery")}
        node |= {name: counts[name] for name in ("ready", "reason", "records", "policyDigest", "log")}
        sample = sample_of(self._catalog.owner_pseudonyms(), self._catalog.non_person_pseudonyms())
        return counts | {"cluster": cluster, "sample": sample, "node": node}


def sample_of(pseudonyms: Iterable[bytes], excluded: Collection[bytes]) -> list[bytes]:
    """Return the smallest of the pseudonyms that are not excluded."""
    smallest = heapq.nsmallest(SAMPLE + len(excluded), pseudonyms)
    return [pseudonym for pseudonym in smallest if pseudonym not in excluded][:SAMPLE]


def merge_counts(counts: Sequence[Counts]) -> Counts:
    """Add up the counts of several enforcers. Those of the first release lack some fields."""
    total: Counts = {name: sum(each[name] for each in counts) for name in _SUMS}
    for name in _TALLIES:
        total[name] = _merge_tallies(each[name] for each in counts)
    total["evicted"] = sum(each.get("evicted", 0) for each in counts)
    total["indexing"] = any(each.get("indexing") for each in counts)
    total["reattribution"] = _merge_reattributions(
        [each["reattribution"] for each in counts if "reattribution" in each]
    )
    total["log"] = _merge_logs([each["log"] for each in counts])
    return total | _count_owners({pseudonym for each in counts for pseudonym in each["sample"]})


def _merge_tallies(tallies: Iterable[dict[Any, int]]) -> dict[Any, int]:
    total: Counter[Any] = Counter()
    for tally in tallies:
        total.update(tally)
    return dict(total)


def _merge_reattributions(reattributions: list[Counts]) -> Counts:
    return {
        "records": sum(each["records"] for each in reattributions),
        "items": sum(each["items"] for each in reattributions),
        "underWay": any(each["underWay"] for each in reattributions),
    }


def _merge_logs(logs: list[Counts]) -> Counts:
    total: Counts = {name: sum(log.get(name, 0) for log in logs) for name in _LOG_SUMS}
    total["faults"] = [fault for log in logs for fault in log["faults"]]
    return total


def _count_owners(sampled: set[bytes]) -> Counts:
    if len(sampled) < SAMPLE:
        return {"owners": len(sampled), "ownersEstimated": False}
    largest_in_sample = int.from_bytes(heapq.nsmallest(SAMPLE, sampled)[-1])
    possible_pseudonyms = 1 << 8 * PSEUDONYM_BYTES
    return {"owners": (SAMPLE - 1) * possible_pseudonyms // largest_in_sample, "ownersEstimated": True}
