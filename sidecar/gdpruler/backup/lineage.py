"""Tells a store's own backups from those that an earlier store with the same keys has left.

A store descends from a backup if their ledgers have an origin in common. Origins are random, a manifest lists
those of its ledger, and a restore keeps them. So this needs no record of its own, holds for the backups of
every release, and still holds when the backups have been moved.
"""

from __future__ import annotations

import asyncio
from enum import Enum, auto

from gdpruler.backup.ledger_pieces import START, next_page
from gdpruler.backup.repository import Manifest, Repository
from gdpruler.errors import IntegrityError
from gdpruler.storage.ledger.file import Ledger


class Standing(Enum):
    """How a store stands to the backups of its keys in one place."""

    EMPTY = auto()
    # It descends from at least one.
    OWN = auto()
    FOREIGN = auto()


class Lineage:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._read_up_to = START
        self._reading = asyncio.Lock()

    async def descends_from(self, manifest: Manifest) -> bool:
        """Read the ledger until it shows an origin of the backup. As a rule, the first page does."""
        await self._ledger.sync()
        async with self._reading:
            while manifest.ledger.keys().isdisjoint(self._read_up_to.vector):
                if self._read_up_to.entry_count >= self._ledger.entry_count:
                    return False
                _, self._read_up_to = await next_page(self._ledger, self._read_up_to)
        return True

    async def standing(self, repository: Repository, *, has_written_there: bool) -> Standing:
        """Look at a place. A damaged manifest is taken for the store's own only if it has written there."""
        standing = Standing.EMPTY
        for name in reversed(await repository.names()):
            try:
                manifest = await repository.manifest(name)
            except IntegrityError:
                is_own = has_written_there
            else:
                if manifest is None:
                    continue
                is_own = await self.descends_from(manifest)
            if is_own:
                return Standing.OWN
            standing = Standing.FOREIGN
        return standing
