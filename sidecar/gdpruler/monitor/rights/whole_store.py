"""What the handlers of requests need of the whole store, and how a store with no shards provides it."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable
from typing import Any, Protocol

from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.rights.eraser import Eraser
from gdpruler.monitor.rights.exporter import Exporter
from gdpruler.monitor.rights.inventory import Inventory, Row
from gdpruler.monitor.rights.lookup import IdLookup, KnownIds
from gdpruler.monitor.rights.receipts import ErasureTally, Order
from gdpruler.monitor.rights.searcher import Searcher, SearchOrder, SearchPage
from gdpruler.storage.ledger.file import Event


class WholeStore(Protocol):
    """A person's data on every shard. `owner` is the id as it was given, and `owners` are the ledger's."""

    async def erase(
        self, session: Session | None, owner: bytes, order: Order, request: str | None, earlier: Event | None
    ) -> tuple[Event, ErasureTally]:
        """Do what `Eraser.erase` does, everywhere."""

    async def finish_erasure(self, order: Order) -> ErasureTally:
        """Do what `Eraser.finish` does, everywhere, for an erasure that was cut short."""

    def records(
        self, session: Session, owner: bytes, owners: list[bytes], wanted: str
    ) -> AsyncGenerator[list[dict[str, Any]], None]:
        """Yield the pages of `Exporter.records` for the `wanted` list, from everywhere."""

    async def look_up(self, owner: bytes, owners: list[bytes], own: int, waits: bool) -> IdLookup:
        """Combine the answers of `KnownIds.look_up`."""

    async def has_damage(self) -> bool:
        """Return whether anything fails its check, on any shard."""

    async def former_keys(self, owners: list[bytes]) -> dict[bytes, int]:
        """Combine the answers of `Exporter.former_keys`."""

    async def inventory(self, owners: list[bytes], retention: int | None) -> list[Row]:
        """Add up the counts of `Inventory.take`."""

    async def identifiers(self, owners: list[bytes]) -> list[bytes]:
        """Combine the answers of `Searcher.identifiers`."""

    async def search(
        self, session: Session | None, owner: bytes, order: SearchOrder, add: Callable[[SearchPage], None]
    ) -> None:
        """Give `add` the pages of `Searcher.search`, from everywhere."""


class UnshardedStore:
    """The `WholeStore` of an enforcer that has all the data itself."""

    def __init__(
        self,
        eraser: Eraser,
        exporter: Exporter,
        known_ids: KnownIds,
        inventory: Inventory,
        searcher: Searcher,
    ) -> None:
        self._eraser = eraser
        self._exporter = exporter
        self._known_ids = known_ids
        self._inventory = inventory
        self._searcher = searcher

    async def erase(
        self, session: Session | None, owner: bytes, order: Order, request: str | None, earlier: Event | None
    ) -> tuple[Event, ErasureTally]:
        return await self._eraser.erase(session, owner, order, request, earlier)

    async def finish_erasure(self, order: Order) -> ErasureTally:
        await self._eraser.prepare()
        return await self._eraser.finish(None, order)

    def records(
        self, session: Session, owner: bytes, owners: list[bytes], wanted: str
    ) -> AsyncGenerator[list[dict[str, Any]], None]:
        return self._exporter.records(session, owners, [wanted])

    async def look_up(self, owner: bytes, owners: list[bytes], own: int, waits: bool) -> IdLookup:
        return await self._known_ids.look_up(owner, owners, own, waits)

    async def has_damage(self) -> bool:
        return self._known_ids.has_damage()

    async def former_keys(self, owners: list[bytes]) -> dict[bytes, int]:
        return await self._exporter.former_keys(owners)

    async def inventory(self, owners: list[bytes], retention: int | None) -> list[Row]:
        return await self._inventory.take(owners, retention)

    async def identifiers(self, owners: list[bytes]) -> list[bytes]:
        return await self._searcher.identifiers(owners)

    async def search(
        self, session: Session | None, owner: bytes, order: SearchOrder, add: Callable[[SearchPage], None]
    ) -> None:
        async for page in self._searcher.search(session.caller if session else None, order):
            add(page)
