"""Knows the places that bear on a store's backups, and whose backups each of them holds.

An empty store that is given the keys of a lost one finds that one's backups. If it backed itself up there,
`keep` would delete the real backups, and a restore would pick the empty one. So it writes nothing to such a
place until someone restores the store or names another place. No setting overrides that: one that stayed in
Git would override it at the next loss too, and two ledgers in one place would be restored as one.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from gdpruler.backup.lineage import Lineage, Standing
from gdpruler.backup.repository import Repository
from gdpruler.errors import CommandError
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.resources.bundle import locations_in
from gdpruler.resources.locations import Location
from gdpruler.storage.ledger.state import LedgerState

logger = logging.getLogger(__name__)

# A place that has none of the store's own backups is looked at again so often.
LOOK_SECONDS = 15


class _Look(NamedTuple):
    standing: Standing
    # On `time.monotonic`.
    at: float
    # Why nothing may be written there, if so.
    refusal: str | None


class BackupPlaces:
    def __init__(
        self,
        state: LedgerState,
        lineage: Lineage,
        health: Health,
        configuration: Configuration,
        repository: Callable[[Location], Repository],
    ) -> None:
        self.lineage = lineage
        self.repository = repository
        self._state = state
        self._health = health
        self._configuration = configuration
        self._looks: dict[str, _Look] = {}

    @property
    def followed(self) -> list[Location]:
        """The places that the ledger is copied to. One that a manifest names has that one's credentials."""
        events = [event for event in self._state.backup_places.values() if event["follows"]]
        bundle = self._configuration.bundle
        named = {place.url: place for place in locations_in([*bundle.backups, bundle.store])}
        return [named.get(event["url"]) or Location.model_validate(event["place"]) for event in events]

    @property
    def all(self) -> list[Location]:
        """Those places, and the others to which the manifests send backups."""
        plan = self._configuration.spec.backup
        named = locations_in(self._configuration.bundle.backups) + ([plan.to] if plan else [])
        return list({place.url: place for place in [*named, *self.followed]}.values())

    def is_followed(self, place: Location) -> bool:
        event = self._state.backup_places.get(place.url)
        return bool(event and event["follows"])

    def is_followed_as(self, place: Location, stored: dict[str, object]) -> bool:
        """Return whether the ledger follows the place, and has these settings for it."""
        return self.is_followed(place) and self._state.backup_places[place.url]["place"] == stored

    async def standing(self, place: Location) -> Standing:
        """Return whose backups the place holds. It asks the bucket only if the last answer may be stale."""
        look = self._looks.get(place.url)
        if look is None or not self._still_holds(look, place):
            look = await self._look(place)
        return look.standing

    def _still_holds(self, look: _Look, place: Location) -> bool:
        if look.standing is Standing.OWN:
            return self.is_followed(place)  # otherwise someone may have deleted them, and said so
        return time.monotonic() < look.at + LOOK_SECONDS

    async def require_writable(self, place: Location) -> None:
        """Look at the place now, and raise if it holds only another store's backups."""
        look = await self._look(place)
        if look.refusal:
            raise CommandError(look.refusal)

    def watch_only(self, places: list[Location]) -> None:
        """Forget what was found in all other places, and any warning about them."""
        urls = {place.url for place in places}
        self._looks = {url: look for url, look in self._looks.items() if url in urls}
        self._warn()

    async def _look(self, place: Location) -> _Look:
        repository = self.repository(place)
        standing = await self.lineage.standing(repository, has_written_there=self.is_followed(place))
        refusal = _refusal(repository) if standing is Standing.FOREIGN else None
        earlier = self._looks.get(place.url)
        if refusal and not (earlier and earlier.refusal):
            logger.error("%s", refusal)
        look = _Look(standing, time.monotonic(), refusal)
        self._looks[place.url] = look
        self._warn()
        return look

    def _warn(self) -> None:
        refusals = (look.refusal for look in self._looks.values())
        self._health.warn("ForeignBackups", next(filter(None, refusals), None))


def _refusal(repository: Repository) -> str:
    return (
        f"{repository.bucket.url} has backups that were made with this store's keys, but this store was not "
        "restored from them, so it makes no backups there and deletes none. To restore, make the store again "
        "with the same keys, no volumes or data, and spec.restoreFrom. To start afresh, give its backups "
        f"another prefix or path, or delete the folder {repository.root} there"
    )
