"""Prometheus metrics. No label holds a key, an owner or anything else that a client chose."""

from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gdpruler.monitor.monitor import warnings_in

# name: (where it is in the status, what it means)
_GAUGES = {
    "ready": ("ready", "1 while the enforcer serves requests, and 0 while clients get TRYAGAIN."),
    "engine_available": ("engineAvailable", "1 while the enforcer can use its Redis or RocksDB."),
    "records": ("records", "The number of stored records, which is the number of keys."),
    "owners": ("owners", "The number of owners who have stored data."),
    "unattributed_records": (
        "unattributed",
        "The number of records whose owner is not known, so that no erasure finds them.",
    ),
    "reattributed_records": (
        "reattribution.records",
        "The number of records that a changed DataPolicy has given another owner, within the grace period.",
    ),
    "reattributed_items": (
        "reattribution.items",
        "The number of items that a changed DataPolicy has given another owner, within the grace period.",
    ),
    "damaged_records": ("damaged", "The number of records that have failed their integrity check."),
    "indexing": ("indexing", "1 while the enforcer builds its index. Exports and erasures wait meanwhile."),
    "working_set_bytes": ("workingSet.bytes", "The size of the decrypted records in the enforcer's memory."),
    "index_fill_ratio": (
        "memory.indexShare",
        "How much of its memory the index has used. At 1 the store is full.",
    ),
    "engine_fill_ratio": (
        "memory.engineShare",
        "How much of its memory Redis has used. At 1 the store is full. It is 0 if Redis has no limit.",
    ),
    "key_budget": (
        "memory.keyBudget",
        "About how many keys fit into the index in all. It is 0 if the enforcer has no memory limit.",
    ),
    "policy_age_seconds": (
        "policyAgeSeconds",
        "The time since the enforcer last learnt that its manifests are the current ones.",
    ),
    "policy_stale": (
        "policyIsStale",
        "1 while the policy's age is above `maxPolicyAge`, so that processors are refused.",
    ),
    "restored": ("restored", "1 if the enforcer has found older data in its engine than it last wrote."),
    "purge_pending": ("purgePending", "1 while erased bytes may still be in the engine's files."),
    "clock_skew_seconds": (
        "clockSkewSeconds",
        "How far the host's clock is ahead of the time that the enforcer goes by.",
    ),
    "ledger_entries": (
        "ledger.entries",
        "The number of entries in the ledger of erasures and consent changes.",
    ),
    "ledger_writable": (
        "ledger.writable",
        "1 while the ledger can be written. At 0, erasures and consent changes fail.",
    ),
    "audit_writable": (
        "log.writable",
        "1 while the audit log can be written. At 0, requests that must be logged fail.",
    ),
    "audit_entries": ("log.entries", "The number of entries that have been written to the audit log."),
    "audit_bytes": ("log.bytes", "The size of the audit log on its volume."),
    "audit_room_bytes": ("log.roomBytes", "The size to which the audit log may grow on its volume."),
    "audit_archived_segments": (
        "log.archivedSegments",
        "The number of the audit log's files that have a copy in the archive.",
    ),
    "audit_segments": (
        "log.segments",
        "The number of the audit log's files, on its volume or in the archive.",
    ),
    "audit_faults": (
        "log.faults",
        "The number of signs of damage or tampering that were found in the audit log.",
    ),
}
_COUNTERS = {
    "allowed_requests": ("allowed", "The number of requests that were allowed."),
    "expired_records": (
        "expired",
        "The number of records that were deleted because their TTL or retention had ended.",
    ),
    "evicted_records": ("evicted", "The number of `evictable` records that were deleted to make room."),
    "oom_refusals": ("memory.refused", "The number of writes that got OOM because the store was full."),
    "working_set_loads": (
        "workingSet.loads",
        "How often the enforcer had to load data from the engine, because it was not in memory.",
    ),
    "audit_gaps": (
        "log.gaps",
        "How often the audit log has noted that entries may be missing, as after a crash.",
    ),
}
_BY_REASON = {
    "denied_requests": (
        "denied",
        "The number of denials. The label `reason` is that of the error, or `credentials` for a sign-in.",
    ),
    "would_deny_requests": (
        "wouldDeny",
        "The number of requests that only `mode: Audit` let through. The label `reason` says why.",
    ),
}
_OTHERS = {
    "info": "Always 1. Its labels are the `version`, the `store`, and the `digest` of the manifests.",
    "generation_records": "The number of records that are encrypted under each key `generation`.",
    "warning": "1 for each warning that makes the store Degraded, with the label `reason`. Otherwise absent.",
    "last_backup_timestamp_seconds": "When the last scheduled backup was finished, if there is one.",
    "http_responses_total": "The number of HTTP responses, with the labels `route` and `status`.",
}


def described() -> list[tuple[str, str]]:
    """Every metric's name and meaning, for the manual."""
    counters = [(f"{name}_total", meaning) for name, (_, meaning) in (_COUNTERS | _BY_REASON).items()]
    return sorted([*((name, meaning) for name, (_, meaning) in _GAUGES.items()), *counters, *_OTHERS.items()])


def _number(status: dict[str, Any], path: str) -> float:
    value: Any = status
    for name in path.split("."):
        value = value.get(name)
    return float(
        len(value) if isinstance(value, list) else value if isinstance(value, int | float) else bool(value)
    )


class Metrics(Collector):
    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self.responses = Counter(
            "gdpruler_http_responses",
            _OTHERS["http_responses_total"],
            ("route", "status"),
            registry=self._registry,
        )

    def exposition(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        labels = {"version": status["version"], "store": status["store"], "digest": status["policyDigest"]}
        info = GaugeMetricFamily("gdpruler_info", _OTHERS["info"], labels=list(labels))
        info.add_metric(list(labels.values()), 1)
        yield info
        for family, table in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for name, (path, meaning) in table.items():
                yield family(f"gdpruler_{name}", meaning, value=_number(status, path))
        for name, (path, meaning) in _BY_REASON.items():
            counter = CounterMetricFamily(f"gdpruler_{name}", meaning, labels=["reason"])
            for reason, count in status[path].items():
                counter.add_metric([reason], count)
            yield counter
        usage = GaugeMetricFamily(
            "gdpruler_generation_records", _OTHERS["generation_records"], labels=["generation"]
        )
        for generation, count in status["generations"].items():
            usage.add_metric([generation], count)
        yield usage
        warning = GaugeMetricFamily("gdpruler_warning", _OTHERS["warning"], labels=["reason"])
        for reason in warnings_in(status):
            warning.add_metric([reason], 1)
        yield warning
        if last := status["backups"].get("lastScheduled"):
            instant = datetime.fromisoformat(last["time"]).timestamp()
            meaning = _OTHERS["last_backup_timestamp_seconds"]
            yield GaugeMetricFamily("gdpruler_last_backup_timestamp_seconds", meaning, value=instant)


METRICS = web.AppKey("metrics", Metrics)
