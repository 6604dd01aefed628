"""Makes the backups that manifests, the schedule or a controller ask for, and keeps their ledger current.

It keeps these rules:

1. A backup goes only to a place that the manifests name, so that no token can send the data elsewhere.
2. The ledger is followed at the place before any record is copied there, so that a restore knows of the
   erasures that came after the backup.
3. The backup's manifest is written last, so a backup that was cut short is never listed or restored.
4. A store that was restored as a rehearsal makes no backups. It has the real store's keys, so its erasures
   would count in a later restore of the real store.
5. A store adds nothing to backups that it does not descend from, and deletes none. `BackupPlaces` says why.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import re
import time
from datetime import UTC, datetime
from typing import Any, NamedTuple, Protocol

from gdpruler.backup.pruning import SCHEDULED, prune, scheduled_name
from gdpruler.backup.repository import LogCopies, Manifest, Repository, ShardCopy
from gdpruler.backup.restore import Restored
from gdpruler.backup.snapshot import Ranges, copy_logs, copy_records
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.maintenance.backup_checks import BackupChecks
from gdpruler.monitor.maintenance.backup_places import BackupPlaces
from gdpruler.monitor.maintenance.ledger_copies import CopyingEnforcers, CopyNow, LedgerCopies
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.policy.times import format_time
from gdpruler.resources.fields import NAME_PATTERN
from gdpruler.resources.locations import Location
from gdpruler.storage.clock import SECOND
from gdpruler.storage.records.addresses import SLOTS
from gdpruler.storage.store import Store

logger = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 2
LONGEST_RETRY_SECONDS = 600
# The longest name of a Kubernetes resource.
_LONGEST_NAME = 253


class BackupCopier(CopyingEnforcers, Protocol):
    """Copies the whole store, however many shards it has."""

    async def copy(self, location: Location, folder: str) -> tuple[list[ShardCopy], LogCopies]: ...


class LocalCopier:
    """This enforcer's part of a backup, and the `BackupCopier` of a store that has no other."""

    rank = 0

    def __init__(self, store: Store, configuration: Configuration, recorder: Recorder) -> None:
        self._store = store
        self._configuration = configuration
        self._recorder = recorder
        self._copy_ledger_now: CopyNow | None = None

    def offer_ledger_copy(self, copy_now: CopyNow) -> None:
        self._copy_ledger_now = copy_now

    async def copy_ledger(self) -> bool:
        return self._copy_ledger_now is not None and await self._copy_ledger_now()

    def repository(self, location: Location) -> Repository:
        return Repository(self._configuration.bucket(location), self._store.keyring)

    async def records(self, location: Location, folder: str, ranges: Ranges) -> ShardCopy:
        limit = self._configuration.value_limit
        return await copy_records(self._store, self.repository(location), folder, ranges, limit)

    async def logs(self, location: Location, folder: str) -> LogCopies:
        return await copy_logs(self._recorder.log, self.repository(location), folder)

    async def copy(self, location: Location, folder: str) -> tuple[list[ShardCopy], LogCopies]:
        records = await self.records(location, folder, [(0, SLOTS - 1)])
        logs = await self.logs(location, folder)
        return [records], logs


class _WantedBackup(NamedTuple):
    name: str
    place: Location
    is_scheduled: bool

    @property
    def key(self) -> tuple[str, str]:
        """What makes it the same backup, whatever the place's credentials are."""
        return self.name, self.place.url


class _BackupRetry(NamedTuple):
    # On `time.monotonic`.
    at: float
    pause_seconds: float


class Backups:
    def __init__(
        self,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        places: BackupPlaces,
        copier: BackupCopier,
        ledger_copies: LedgerCopies,
        restored: Restored | None,
    ) -> None:
        self._restored = restored
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._places = places
        self._repository = places.repository
        self._checks = BackupChecks(places, health)
        self._copier = copier
        self._ledger_copies = ledger_copies
        self._making = asyncio.Lock()
        # By each wanted backup's key: its summary, or why the last attempt at it failed.
        self._outcomes: dict[tuple[str, str], dict[str, Any]] = {}
        # A change to the place's settings makes another key, and so is tried at once.
        self._retries: dict[_WantedBackup, _BackupRetry] = {}
        self._last_scheduled: dict[str, Any] | None = None

    def status(self) -> dict[str, Any]:
        latest = {backup.name: self._outcomes.get(backup.key) for backup in self._wanted()}
        outcomes = {name: outcome for name, outcome in latest.items() if outcome}
        failures = [f"{name}: {outcome['error']}" for name, outcome in outcomes.items() if "error" in outcome]
        requested = {backup.metadata.name for backup in self._configuration.bundle.backups}
        return {
            "requested": {name: outcome for name, outcome in outcomes.items() if name in requested},
            "lastScheduled": self._last_scheduled,
            "failure": failures[0] if failures else self._ledger_copies.unused_place_trouble,
            "ledgerTrouble": self._ledger_copies.trouble,
            "secrets": self._ledger_copies.secret_names,
            "restoredFrom": self._restored.backup if self._restored else None,
        }

    async def run_once(self) -> None:
        """Make each backup that the manifests or the schedule ask for, and that is not made yet."""
        wanted = self._wanted()
        keys = {backup.key for backup in wanted}
        self._outcomes = {key: outcome for key, outcome in self._outcomes.items() if key in keys}
        self._retries = {backup: retry for backup, retry in self._retries.items() if backup.key in keys}
        for backup in wanted:
            if self._is_due(backup):
                self._outcomes[backup.key] = await self._attempt(backup)

    def _is_due(self, backup: _WantedBackup) -> bool:
        is_made = "time" in self._outcomes.get(backup.key, {})
        retry = self._retries.get(backup)
        must_wait = retry is not None and time.monotonic() < retry.at
        return not is_made and not must_wait and self._health.is_serving

    async def _attempt(self, backup: _WantedBackup) -> dict[str, Any]:
        """Return the backup's summary, or why it has failed."""
        try:
            outcome = await self._ensure(backup.name, backup.place, scheduled=backup.is_scheduled)
            if backup.is_scheduled:
                self._last_scheduled = outcome
                await self._prune(backup.place)
        except GdprulerError as error:
            logger.error("the backup %s has failed: %s", backup.name, error)
            self._plan_retry(backup)
            return {"error": str(error)}
        return outcome

    def _plan_retry(self, backup: _WantedBackup) -> None:
        last = self._retries.get(backup)
        pause = min(2 * last.pause_seconds, LONGEST_RETRY_SECONDS) if last else FIRST_RETRY_SECONDS
        self._retries[backup] = _BackupRetry(time.monotonic() + pause, pause)

    async def create(self, session: Session, name: str | None) -> dict[str, Any]:
        """Make a backup now. It goes only where the manifests say, so that no token can send it elsewhere."""
        place = self._permit(session, "backup")
        name = name or f"manual-{datetime.now(UTC):%Y%m%dt%H%M%Sz}"
        if len(name) > _LONGEST_NAME or not re.fullmatch(NAME_PATTERN, name) or name.startswith(SCHEDULED):
            raise CommandError(f"a name has lower-case letters, digits, - and ., and no {SCHEDULED} in front")
        if await self._repository(place).manifest(name):
            raise CommandError(f"there is a backup {name} already")
        self._recorder.note(session.caller, "backup", details={"name": name})
        return await asyncio.shield(self._ensure(name, place, scheduled=False))

    async def listing(self, session: Session) -> dict[str, Any]:
        place = self._permit(session, "list_backups")
        found = [summary(manifest, place) for manifest in await self._repository(place).manifests()]
        return {"backups": found, "ledgerCopiedTo": [each.url for each in self._places.followed]}

    async def verify(self, session: Session, name: str | None) -> dict[str, Any]:
        """Read every backup, or the named one, as a restore would. Return what is wrong with them."""
        self._authorizer.permit(session.caller, rules.ADMINISTER, "verify_backups")
        async with self._making:
            return await self._checks.verify(name)

    async def forget(self, session: Session, url: str) -> dict[str, Any]:
        self._authorizer.permit(session.caller, rules.ADMINISTER, "forget_backups")
        await self._ledger_copies.forget(url)
        self._recorder.note(session.caller, "forget_backups", details={"place": url})
        return {"ledgerCopiedTo": [each.url for each in self._places.followed]}

    def _permit(self, session: Session, operation: str) -> Location:
        self._authorizer.permit(session.caller, rules.ADMINISTER, operation)
        if self._configuration.spec.backup is None:
            raise CommandError("the store names no place for backups: set its spec.backup.to")
        return self._configuration.spec.backup.to

    def _wanted(self) -> list[_WantedBackup]:
        """Return the backups for this enforcer to make. Of the schedule, only the last due time counts."""
        if self._copier.rank != 0:
            return []
        plan = self._configuration.spec.backup
        wanted: list[_WantedBackup] = []
        for backup in self._configuration.bundle.backups:
            place = backup.spec.to or (plan.to if plan else None)
            if place:
                wanted.append(_WantedBackup(backup.metadata.name, place, is_scheduled=False))
        if plan:
            due = plan.last_due(datetime.fromtimestamp(self._recorder.clock.trusted / SECOND, UTC))
            if due:
                wanted.append(_WantedBackup(scheduled_name(due), plan.to, is_scheduled=True))
        return wanted

    async def _ensure(self, name: str, place: Location, *, scheduled: bool) -> dict[str, Any]:
        """Make the backup unless the bucket has one of that name, and return its summary."""
        if self._restored and self._restored.rehearsal:
            # It has the real store's keys, so its erasures would count in a later restore of that one.
            raise CommandError("this store was restored as a rehearsal, so it makes no backups")
        async with self._making:
            await self._places.require_writable(place)
            repository = self._repository(place)
            manifest = await repository.manifest(name)
            if manifest is None:
                manifest = await self._make(repository, name, place, scheduled)
            elif not await self._places.lineage.descends_from(manifest):
                raise CommandError(f"another store with the same keys has made a backup {name} there")
        return summary(manifest, place)

    async def _make(self, repository: Repository, name: str, place: Location, scheduled: bool) -> Manifest:
        self._health.require_serving()
        self._health.require_upgraded("a backup")
        folder = repository.new_folder(name)
        await repository.put(f"{folder}/begun", b"")  # a place that takes nothing is not worth remembering
        try:
            await self._ledger_copies.follow(place)
            shards, logs = await self._copier.copy(place, folder)
            rewritten = await self._ledger_copies.rewrite(place)
            await self._checks.after_rewrite(place, rewritten)
        except GdprulerError:
            with contextlib.suppress(GdprulerError):
                await repository.clear(folder)
            raise
        now = self._recorder.clock.now()
        ledger = rewritten.vector
        manifest = Manifest(name=name, time=now, scheduled=scheduled, shards=shards, logs=logs, ledger=ledger)
        await repository.finish(manifest, folder)
        self._recorder.log.record("backup", name=name, records=manifest.records, place=place.url)
        return manifest

    async def _prune(self, place: Location) -> None:
        """Delete the scheduled backups that are older than those to be kept."""
        plan = self._configuration.spec.backup
        if plan is None or self._configuration.bundle.has_lost_data:
            return

        def note_deleted(name: str) -> None:
            self._recorder.log.record("delete-backup", name=name)
            self._checks.note_deleted(place, name)

        async with self._making:
            await prune(self._repository(place), self._places.lineage, plan.keep, note_deleted)


def summary(manifest: Manifest, place: Location) -> dict[str, Any]:
    return {
        "name": manifest.name,
        "time": format_time(manifest.time),
        "records": manifest.records,
        "bytes": sum(piece.size for piece in manifest.pieces),
        "shards": len(manifest.shards),
        "generations": sorted({number for shard in manifest.shards for number in shard.generations}),
        "location": place.url,
    }
