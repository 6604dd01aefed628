"""The enforcer's state, for probes, metrics and the operator. It holds no personal data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from gdpruler import __version__
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.maintenance.housekeeping import Housekeeping
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.store import Store


class StatusSource(Protocol):
    def status(self) -> dict[str, Any]:
        """Of this enforcer."""

    async def store_status(self, session: Session) -> dict[str, Any]:
        """With shards, it has the counts of all."""

    async def counts(self) -> dict[str, Any]:
        """Of every record in the store, also by DataPolicy."""


def warnings_in(status: dict[str, Any]) -> dict[str, str]:
    """What someone should mend while the store still serves, by a reason for programs. The worst is first."""
    log, memory, backups = status["log"], status["memory"], status["backups"]
    archive, purge = log.get("archiveTrouble"), status["purgeFailure"]
    advice = "mend the archive" if archive else "set audit.archive or audit.retention, or raise audit.size"
    found = {
        "AuditVolumeFull" if log.get("full") else "AuditVolumeFilling": (
            log.get("warning") and f"{log['warning']}: {advice}"
        ),
        "MemoryFull" if memory["full"] else "MemoryFilling": memory["warning"],
        "LedgerNotCopied": backups.get("ledgerTrouble"),
        "ArchiveFailing": archive and f"the audit log cannot be archived: {archive}",
        "BackupFailing": backups.get("failure"),
        "PurgeFailing": purge and f"erased bytes are still in the engine's files: {purge}",
    }
    return {reason: message for reason, message in found.items() if message}


class LocalStatus:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: Ledger,
        housekeeping: Housekeeping,
    ) -> None:
        self.backups: Callable[[], dict[str, Any]] = dict
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._housekeeping = housekeeping

    def include_backups(self, status: Callable[[], dict[str, Any]]) -> None:
        self.backups = status

    def status(self) -> dict[str, Any]:
        store, configuration, recorder = self._store, self._configuration, self._recorder
        index, working_set, outage = store.index, store.working_set, self._health.outage
        return {
            "version": __version__,
            "store": store.sealer.keyring.store,
            "ready": outage is None,
            "reason": outage,
            "engineAvailable": store.engine.available,
            "policyDigest": configuration.directory.digest,
            "policyIsStale": configuration.is_stale,
            "policyAgeSeconds": round(configuration.age, 1),
            "indexing": bool(index.unindexed.slots),
            "records": len(index),
            "owners": index.owners.persons,
            "unattributed": sum(subject.size for subject in index.owners.writers),
            "reattribution": {"underWay": index.reattribution.is_under_way, **index.reattributed()},
            "damaged": len(index.damaged),
            "sweeping": index.needs_scan,
            "workingSet": {
                "bytes": working_set.size,
                "limit": working_set.limit,
                "records": len(working_set),
                "loads": store.status()["workingSet"].get("loads", 0),
            },
            "memory": store.capacity.status(),
            "expired": recorder.expired,
            "evicted": recorder.evicted,
            "allowed": recorder.allowed,
            "denied": dict(recorder.denied),
            "wouldDeny": dict(recorder.would_deny),
            "generations": {str(number): count for number, count in sorted(store.generations().items())},
            "restored": self._housekeeping.restored,
            "purgePending": self._housekeeping.purge_is_pending,
            "purgeFailure": self._housekeeping.purge_failure,
            "clockSkewSeconds": round(store.clock.skew / 1e6, 1),
            "clockDoubted": bool(store.clock.doubted_for),
            "ledger": {"entries": self._ledger.head[0], "writable": not self._ledger.failing},
            "durability": configuration.spec.audit.durability,
            "backups": self.backups(),
            "log": recorder.log.status(),
        }

    async def store_status(self, session: Session) -> dict[str, Any]:
        self._authorizer.permit_overseer(session.caller, "status")
        self._store.commits.close()
        status = self.status()
        return status | {"warnings": warnings_in(status)}

    async def counts(self) -> dict[str, Any]:
        self._health.require_serving()
        await self._store.indexed()
        return self.counts_so_far()

    def counts_so_far(self) -> dict[str, Any]:
        self._store.commits.close()
        by_policy: Counter[str | None] = Counter()
        for group in self._store.index.groups:
            by_policy[group.policy.name if group.policy else None] += group.size
        return self.status() | {"byPolicy": by_policy}


Census = StatusSource  # SHIM


class LocalCensus(LocalStatus):  # SHIM
    def __init__(self, store: Store, loader: object, *parts: Any) -> None:
        super().__init__(store, *parts)
        self._loader = loader

    def status(self) -> dict[str, Any]:
        status = super().status()
        status["workingSet"]["loads"] = status["workingSet"]["loads"] or getattr(self._loader, "loads", 0)
        return status
