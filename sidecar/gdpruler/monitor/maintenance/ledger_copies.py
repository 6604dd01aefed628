"""Copies each new ledger entry to every place that has a backup.

The ledger itself remembers those places. A backup outlives the resource that asked for it, and without its
ledger it would bring back people who were erased.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable

from gdpruler.backup import ledger_copy
from gdpruler.backup.ledger_copy import LedgerCopier
from gdpruler.backup.repository import Repository
from gdpruler.errors import CommandError, GdprulerError, Unavailable
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.resources.bundle import locations_in
from gdpruler.resources.locations import Location
from gdpruler.storage.ledger.state import BACKUP, LedgerState

logger = logging.getLogger(__name__)

COPY_SECONDS = 2
# Every primary has every acknowledged entry. Two copy it, in case one is lost just then.
COPYING_PRIMARIES = 2
# Where no backup follows to tidy them, so many pieces are rewritten as few.
MOST_PIECES = 2000


class LedgerCopies:
    def __init__(
        self,
        state: LedgerState,
        ledger: LedgerWriter,
        configuration: Configuration,
        repository: Callable[[Location], Repository],
        rank: Callable[[], int | None],
    ) -> None:
        self._state = state
        self._ledger = ledger
        self._configuration = configuration
        self._repository = repository
        self._rank = rank
        self._copiers: dict[str, LedgerCopier] = {}
        self._copying: dict[str, asyncio.Task[None]] = {}
        self._troubles: dict[str, str] = {}

    @property
    def places(self) -> list[Location]:
        """The places that the ledger is copied to. One that a manifest names has that one's credentials."""
        events = [event for event in self._state.backup_places.values() if event["follows"]]
        bundle = self._configuration.bundle
        named = {place.url: place for place in locations_in([*bundle.backups, bundle.store])}
        return [named.get(event["url"]) or Location.model_validate(event["place"]) for event in events]

    @property
    def secret_names(self) -> list[str]:
        return sorted({place.secret_name for place in self.places if place.secret_name})

    @property
    def trouble(self) -> str | None:
        return next(iter(self._troubles.values()), None)

    async def follow(self, place: Location) -> None:
        """Copy the ledger to the place from now on."""
        stored = place.model_dump(mode="json", include={"s3", "path"}, exclude_defaults=True)
        known = self._state.backup_places.get(place.url)
        if not (known and known["follows"] and known["place"] == stored):
            self._ledger.enter(BACKUP, url=place.url, place=stored, follows=True)
        await self._ledger.until_durable()

    async def forget(self, url: str) -> None:
        """Stop copying the ledger to a place that has no backup left, or that cannot be reached."""
        place = next((place for place in self.places if place.url == url.rstrip("/")), None)
        if place is None:
            raise CommandError("the ledger is not copied to that place")
        try:
            left = await self._repository(place).names()
        except Unavailable:
            left = []
        if left:
            raise CommandError(
                f"it still has the backup {left[0]}, which needs the ledger: delete them first"
            )
        self._ledger.enter(BACKUP, url=place.url, place={}, follows=False)
        await self._ledger.until_durable()

    async def rewrite(self, place: Location) -> dict[str, int]:
        """Copy the whole ledger afresh, and return how many entries of each origin are now there."""
        await self._ledger.file.sync()
        copier = await ledger_copy.rewrite(self._ledger.file, self._repository(place))
        self._copiers[place.url] = copier
        return dict(copier.vector)

    async def run_once(self) -> None:
        """Start a copy to each place that has none under way, so that a slow place delays no other."""
        rank = self._rank()
        places = self.places if rank is not None and rank < COPYING_PRIMARIES else []
        urls = [place.url for place in places]
        self._troubles = {url: self._troubles[url] for url in urls if url in self._troubles}
        for place in places:
            if place.url not in self._copying or self._copying[place.url].done():
                self._copying[place.url] = asyncio.create_task(self._copy(place))

    async def finish(self) -> None:
        """Copy every entry before a stop, so that a store that is deleted leaves all of its ledger behind."""
        for _ in range(2):  # one that is under way may have begun before the last entry
            await self.run_once()
            await asyncio.gather(*self._copying.values())

    async def _copy(self, place: Location) -> None:
        copier = self._copiers.setdefault(place.url, LedgerCopier(self._ledger.file))
        try:
            if copier.pieces > MOST_PIECES:
                await self.rewrite(place)
            else:
                await copier.catch_up(self._repository(place))
            self._troubles.pop(place.url, None)
        except GdprulerError as error:
            trouble = f"new erasures and consent changes do not reach the backups: {error}"
            if self._troubles.get(place.url) != trouble:
                logger.error("%s", trouble)
            self._troubles[place.url] = trouble
