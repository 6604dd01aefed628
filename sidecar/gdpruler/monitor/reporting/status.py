"""The enforcer's state, for probes, metrics and the operator. It has no personal data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from gdpruler import __version__
from gdpruler.build import FORM
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.housekeeping import Housekeeping
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.store import Store


class StatusSource(Protocol):
    """Reports on the store: by `LocalStatus`, or with shards by the cluster's part that uses it."""

    def status(self) -> dict[str, Any]:
        """Return this enforcer's own status, for a caller that needs no rights."""

    async def store_status(self, session: Session) -> dict[str, Any]:
        """Return the status with its warnings, if the caller may see it. It has the counts of all shards."""

    async def counts(self) -> dict[str, Any]:
        """Wait for the index, and return the counts of all the store's records, also `byPolicy`."""


def warnings_in(status: dict[str, Any]) -> dict[str, str]:
    """Return what someone should mend while the store still serves, the worst first.

    Each message comes under a reason that programs can rely on.
    """
    log = status["log"]
    memory = status["memory"]
    backups = status["backups"]
    archive_trouble = log.get("archiveTrouble")
    warnings = dict(status["troubles"])
    if log.get("warning"):
        reason = "AuditVolumeFull" if log.get("full") else "AuditVolumeFilling"
        if archive_trouble:
            warnings[reason] = f"{log['warning']}: mend the archive"
        else:
            warnings[reason] = f"{log['warning']}: set audit.archive or audit.retention, or raise audit.size"
    if memory["warning"]:
        reason = "MemoryFull" if memory["full"] else "MemoryFilling"
        warnings[reason] = memory["warning"]
    if backups.get("ledgerTrouble"):
        warnings["LedgerNotCopied"] = backups["ledgerTrouble"]
    if archive_trouble:
        warnings["ArchiveFailing"] = f"the audit log cannot be archived: {archive_trouble}"
    if backups.get("failure"):
        warnings["BackupFailing"] = backups["failure"]
    if status["purgeFailure"]:
        warnings["PurgeFailing"] = f"erased bytes are still in the engine's files: {status['purgeFailure']}"
    if (log.get("summaries") or {}).get("lacksRoom"):
        warnings["SummariesLackRoom"] = (
            "exports and people's pages grow slower with the log: raise audit.size"
        )
    return warnings


class LocalStatus:
    """Is the `StatusSource` for this enforcer's own records."""

    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        housekeeping: Housekeeping,
    ) -> None:
        self._backups: Callable[[], dict[str, Any]] = dict
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._housekeeping = housekeeping

    def include_backups(self, status: Callable[[], dict[str, Any]]) -> None:
        """Say where the status of backups comes from. Until then, it is empty."""
        self._backups = status

    def status(self) -> dict[str, Any]:
        return self._describe(self._store.status())

    async def store_status(self, session: Session) -> dict[str, Any]:
        self._authorizer.permit_overseer(session.caller, "status")
        status = self._describe(self._store.current_status())
        return status | {"warnings": warnings_in(status)}

    async def counts(self) -> dict[str, Any]:
        self._health.require_serving()
        await self._store.catalog.indexed()
        return self.counts_so_far()

    def counts_so_far(self) -> dict[str, Any]:
        """Return what `counts` does, without waiting for the index to have every record."""
        status = self._describe(self._store.current_status())
        return status | {"byPolicy": self._store.catalog.counts_by_policy()}

    def _describe(self, storage: dict[str, Any]) -> dict[str, Any]:
        """Return the whole status, given storage's fields of it."""
        configuration = self._configuration
        recorder = self._recorder
        clock = self._store.clock
        outage = self._health.outage
        return {
            "version": __version__,
            "form": FORM,
            "store": self._store.keyring.store,
            "ready": outage is None,
            "reason": outage,
            "troubles": dict(self._health.warnings),
            "policyDigest": configuration.directory.digest,
            "policyIsStale": configuration.is_stale,
            "policyAgeSeconds": round(configuration.age, 1),
            **storage,
            "expired": recorder.expired,
            "evicted": recorder.evicted,
            "allowed": recorder.allowed,
            "denied": dict(recorder.denied),
            "wouldDeny": dict(recorder.would_deny),
            "restored": self._housekeeping.restored,
            "purgePending": self._housekeeping.purge_is_pending,
            "purgeFailure": self._housekeeping.purge_failure,
            "clockSkewSeconds": round(clock.skew / 1e6, 1),
            "clockDoubted": bool(clock.doubted_for),
            "ledger": self._ledger.status(),
            "durability": configuration.spec.audit.durability,
            "backups": self._backups(),
            "log": recorder.log.status(),
        }
