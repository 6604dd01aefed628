"""Copies each new ledger entry to every place that has a backup of this store.

The ledger itself remembers those places. A backup outlives the resource that asked for it, and without its
ledger it would bring back people who were erased.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from typing import Protocol

from gdpruler.backup import ledger_copy
from gdpruler.backup.ledger_copy import LedgerCopier, Rewritten
from gdpruler.backup.lineage import Standing
from gdpruler.bugs import log_bug
from gdpruler.errors import CommandError, GdprulerError, Unavailable
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.backup_places import BackupPlaces
from gdpruler.resources.locations import Location
from gdpruler.storage.ledger.state import BACKUP

logger = logging.getLogger(__name__)

COPY_SECONDS = 2
# A receipt waits so long for its erasure to reach the backups.
CONFIRM_SECONDS = 3
# Every primary has every acknowledged entry. Two copy it, in case one is lost just then.
COPYING_PRIMARIES = 2

# Copies an enforcer's ledger at once, and returns whether every place has all of it.
CopyNow = Callable[[], Awaitable[bool]]


class CopyingEnforcers(Protocol):
    """Reaches the enforcers that copy the ledger, however many shards the store has."""

    @property
    def rank(self) -> int | None:
        """This enforcer's place among the primaries. The first makes the backups."""

    def offer_ledger_copy(self, copy_now: CopyNow) -> None:
        """Say what this enforcer does when it is asked by `copy_ledger`."""

    async def copy_ledger(self) -> bool:
        """Have the ledger copied at once, and return whether every place is known to have all of it."""


class LedgerCopies:
    def __init__(
        self,
        places: BackupPlaces,
        ledger: LedgerWriter,
        health: Health,
        enforcers: CopyingEnforcers,
        *,
        is_rehearsal: bool,
    ) -> None:
        self._places = places
        self._ledger = ledger
        self._health = health
        self._enforcers = enforcers
        self._is_rehearsal = is_rehearsal
        # All of these are by the place's URL.
        self._copiers: dict[str, LedgerCopier] = {}
        self._copying: dict[str, asyncio.Task[bool]] = {}
        self._merging: dict[str, asyncio.Task[None]] = {}
        self._troubles: dict[str, str] = {}
        enforcers.offer_ledger_copy(self._copy_now)

    @property
    def secret_names(self) -> list[str]:
        return sorted({place.secret_name for place in self._places.followed if place.secret_name})

    @property
    def trouble(self) -> str | None:
        """Why the copy to a place with backups fails, if it does."""
        for place in self._places.followed:
            if cause := self._troubles.get(place.url):
                return f"new erasures and consent changes do not reach the backups: {cause}"
        return None

    @property
    def unused_place_trouble(self) -> str | None:
        """Why a place that has had no backup from this store cannot be looked at, if it cannot."""
        unused = (place for place in self._places.all if not self._places.is_followed(place))
        return next(filter(None, (self._troubles.get(place.url) for place in unused)), None)

    async def follow(self, place: Location) -> None:
        """Copy the ledger to the place from now on."""
        stored = place.stored()
        if not self._places.is_followed_as(place, stored):
            if not place.is_known_to_0_2_0:
                self._health.require_upgraded("a backup to this bucket", DOCUMENTS_FORMAT)
            self._ledger.enter(BACKUP, url=place.url, place=stored, follows=True)
        await self._ledger.until_durable()

    async def forget(self, url: str) -> None:
        """Stop copying the ledger to a place that has no backup left, or that cannot be reached."""
        place = next((place for place in self._places.followed if place.url == url.rstrip("/")), None)
        if place is None:
            raise CommandError("the ledger is not copied to that place")
        repository = self._places.repository
        try:
            standing = await self._places.lineage.standing(repository(place), has_written_there=True)
            left = await repository(place).names() if standing is Standing.OWN else []
        except Unavailable:
            left = []
        if left:
            raise CommandError(
                f"it still has the backup {left[0]}, which needs the ledger: delete them first"
            )
        self._ledger.enter(BACKUP, url=place.url, place={}, follows=False)
        await self._ledger.until_durable()

    async def rewrite(self, place: Location) -> Rewritten:
        """Copy the whole ledger afresh, which also heals the copy."""
        await self._ledger.file.sync()
        return await ledger_copy.rewrite(self._copier_for(place), self._places.repository(place))

    async def are_behind(self) -> bool:
        """Have the entries so far copied, and return whether some backup may still not know of them.

        The last copy says nothing about this one: a bucket fails unnoticed while there is nothing to copy.
        """
        if self._is_rehearsal or not self._places.all:
            return False
        try:
            await self._ledger.until_durable()
            return not await self._enforcers.copy_ledger()
        except Unavailable:
            return True

    async def run_once(self) -> None:
        """Start a copy to each place that has none under way, so that a slow place delays no other."""
        places = self._tended_places()
        self._places.watch_only(places)
        urls = [place.url for place in places]
        self._troubles = {url: self._troubles[url] for url in urls if url in self._troubles}
        for place in places:
            # Until this enforcer serves, its ledger may lack what shows whose a place's backups are.
            if self._places.is_followed(place) or self._health.is_serving:
                self._start_copy(place)

    async def finish(self) -> None:
        """Copy every entry before a stop, so that a store that is deleted leaves all of its ledger behind."""
        if self._copies_here:
            await self._copy_all(self._places.followed)

    @property
    def _copies_here(self) -> bool:
        rank = self._enforcers.rank
        return rank is not None and rank < COPYING_PRIMARIES

    def _tended_places(self) -> list[Location]:
        """Return the places that this enforcer copies to, and those that it only looks at, for its status."""
        if self._is_rehearsal:
            return []
        return [
            place for place in self._places.all if self._copies_here or not self._places.is_followed(place)
        ]

    async def _copy_now(self) -> bool:
        places = self._places.all
        if not self._copies_here or any(place.url in self._troubles for place in places):
            return False
        await self._ledger.file.sync()
        try:
            async with asyncio.timeout(CONFIRM_SECONDS):
                return await self._copy_all(places)
        except TimeoutError:
            # Until the copy ends, further receipts need not wait.
            for place in places:
                if not self._copying[place.url].done():
                    self._note_trouble(place, f"{place.url} is slow to answer")
            return False

    async def _copy_all(self, places: list[Location]) -> bool:
        """Return whether all the entries that are now on disk have reached the places."""
        if not places:
            return True
        for _ in range(2):  # a copy that is under way may have begun before the last entry
            copies = [self._start_copy(place) for place in places]
            await asyncio.wait(copies)
        return all(copy.result() for copy in copies)

    def _start_copy(self, place: Location) -> asyncio.Task[bool]:
        if place.url not in self._copying or self._copying[place.url].done():
            self._copying[place.url] = asyncio.create_task(self._try_to_copy(place))
        return self._copying[place.url]

    async def _try_to_copy(self, place: Location) -> bool:
        try:
            is_current = await self._copy(place)
        except Exception as error:
            self._note_trouble(place, str(error if isinstance(error, GdprulerError) else log_bug(error)))
            return False
        self._troubles.pop(place.url, None)
        return is_current

    async def _copy(self, place: Location) -> bool:
        """Bring the place up to date if that is allowed, and return whether no backup there is behind."""
        standing = await self._places.standing(place)
        if standing is Standing.FOREIGN:
            return False
        if not self._places.is_followed(place):
            if standing is Standing.EMPTY:
                return True
            if self._enforcers.rank != 0:
                return False
            # The store's backups have been moved here, or the place has another spelling now.
            self._health.require_upgraded("copying the ledger")
            await self.follow(place)
        copier = self._copier_for(place)
        await copier.catch_up(self._places.repository(place))
        is_merging = place.url in self._merging and not self._merging[place.url].done()
        if copier.should_merge and not is_merging:
            self._merging[place.url] = asyncio.create_task(self._merge(copier, place))
        return True

    def _copier_for(self, place: Location) -> LedgerCopier:
        return self._copiers.setdefault(place.url, LedgerCopier(self._ledger.file))

    async def _merge(self, copier: LedgerCopier, place: Location) -> None:
        with contextlib.suppress(GdprulerError):  # the next copy reports the place, and starts this again
            await copier.merge(self._places.repository(place))

    def _note_trouble(self, place: Location, cause: str) -> None:
        if self._troubles.get(place.url) != cause:
            logger.error("the ledger cannot be copied to the backups: %s", cause)
        self._troubles[place.url] = cause
