"""Verifies a store's backups, and keeps a warning in status for as long as damage is known."""

from __future__ import annotations

import logging
from typing import Any

from gdpruler.backup.ledger_copy import Rewritten
from gdpruler.backup.ledger_reading import LedgerSurvey
from gdpruler.backup.verifying import verify
from gdpruler.errors import CommandError
from gdpruler.monitor.health import Health
from gdpruler.monitor.maintenance.backup_places import BackupPlaces
from gdpruler.resources.locations import Location

logger = logging.getLogger(__name__)

# Stands for the copy of the ledger, where a backup's name would.
_LEDGER = ""


class BackupChecks:
    def __init__(self, places: BackupPlaces, health: Health) -> None:
        self._places = places
        self._health = health
        # By a place's URL and a backup's name, the first fault that the last check found.
        self._faults: dict[tuple[str, str], str] = {}

    async def verify(self, only: str | None) -> dict[str, Any]:
        """Read the backups in every place, or only those of one name, and return what was found."""
        places = self._places.all
        if not places:
            raise CommandError("the store names no place for backups: set its spec.backup.to")
        backups: list[dict[str, Any]] = []
        faults: list[str] = []
        for place in places:
            verdict = await verify(self._places.repository(place), only)
            for name, obstacle in verdict.obstacles.items():
                backups.append({"name": name, "location": place.url, "obstacle": obstacle})
            faults += [*verdict.ledger_faults, *verdict.backup_faults.values()]
            self._forget_faults(place, only)
            self._faults |= {(place.url, name): fault for name, fault in verdict.backup_faults.items()}
            self._note_ledger(place, next(iter(verdict.ledger_faults), None))
        if only and not backups:
            raise CommandError("there is no backup of that name")
        return {"backups": backups, "faults": faults}

    async def after_rewrite(self, place: Location, rewritten: Rewritten) -> None:
        """Take note that a backup has healed the copy of the ledger, as far as this store's ledger can."""
        for name in rewritten.healed:
            logger.warning("%s in %s was damaged, and has been replaced", name, place.url)
        obstacle = None
        if rewritten.has_other_events:
            survey = LedgerSurvey(self._places.repository(place))
            await survey.read()
            obstacle = survey.obstacle(rewritten.vector)
        self._note_ledger(place, obstacle)

    def note_deleted(self, place: Location, name: str) -> None:
        self._forget_faults(place, name)
        self._warn()

    def _forget_faults(self, place: Location, only: str | None) -> None:
        urls = {each.url for each in self._places.all}
        for url, name in list(self._faults):
            if url not in urls or (url == place.url and only in (None, name)):
                del self._faults[url, name]

    def _note_ledger(self, place: Location, fault: str | None) -> None:
        self._faults.pop((place.url, _LEDGER), None)
        if fault:
            self._faults[place.url, _LEDGER] = fault
        self._warn()

    def _warn(self) -> None:
        fault = next(iter(self._faults.values()), None)
        advice = "make a new backup, and see `gdpruler backup --verify`"
        self._health.warn("BackupDamaged", fault and f"{fault}: {advice}")
