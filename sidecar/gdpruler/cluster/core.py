"""The monitor's own parts, where a cluster makes them differ."""

from __future__ import annotations

from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from gdpruler.audit.entries import LogEntry, Search
from gdpruler.audit.log import AuditLog
from gdpruler.cluster.node import ClusterNode
from gdpruler.cluster.settings import ClusterSettings
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.auth.callers import Caller
from gdpruler.monitor.core import Core, Known
from gdpruler.monitor.drafts import Draft
from gdpruler.monitor.execution.listing import Listing
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.hotpath import Client, HotPath
from gdpruler.monitor.maintenance.recovery import Upkeep
from gdpruler.resources.store import StoreSpec
from gdpruler.storage.ledger.file import Event, Ledger
from gdpruler.storage.ledger.state import Corrections
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.records.addresses import slot_of
from gdpruler.storage.store import Store


class ClusterCore(Core):
    def __init__(
        self,
        store: Store,
        ledger: Ledger,
        log: AuditLog,
        spec: StoreSpec,
        settings: ClusterSettings,
        folder: Path,
        progress: Progress,
    ) -> None:
        super().__init__(store, ledger, log, spec)
        self.node = ClusterNode(self, settings, folder, progress)

    def require_serving(self) -> None:
        if outage := self.node.state.outage:
            raise Unavailable(outage)

    def enter(self, kind: str, **fields: Any) -> Event:
        self.node.replicator.wake()
        return super().enter(kind, **self.node.ledger_state.journal.next_position(), **fields)

    async def settled(self) -> None:
        await super().settled()
        await self.node.replicator.replicate()

    def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        return self.node.logs.search(search)

    async def known_elsewhere(self, owners: set[bytes], with_keys: bool) -> Known:
        return await self.node.logs.names(owners, with_keys)


class ClusterHotPath(HotPath):
    def __init__(self, core: ClusterCore) -> None:
        super().__init__(core)
        self._serves = core.node.slots.serves

    def get(self, caller: Caller, db: int, name: bytes, now: int, client: Client) -> bool:
        return self._serves(slot_of(name)) and super().get(caller, db, name, now, client)

    def set(
        self, caller: Caller, db: int, name: bytes, value: bytes, ttl: int, now: int, client: Client
    ) -> bool:
        return self._serves(slot_of(name)) and super().set(caller, db, name, value, ttl, now, client)


class ClusterTransaction(Transaction):
    """Requests are routed by the keys that they declare. This catches the keys that a script did not."""

    def __init__(self, core: ClusterCore, listing: Listing) -> None:
        super().__init__(core, listing)
        self._shard = core.node.slots
        self._slot: int | None = None

    def _load(self, caller: Caller, db: int, name: bytes) -> Draft:
        self.core.require_serving()
        slot = slot_of(name)
        if not self._shard.serves(slot):
            raise CommandError("Script attempted to access a non local key in a cluster node")
        if self._slot not in (None, slot):
            raise CommandError("Script attempted to access keys that do not hash to the same slot")
        self._slot = slot
        return super()._load(caller, db, name)


class ClusterUpkeep(Upkeep):
    """The node reads slots in as they become its own. No marker is kept: no key stays with one engine."""

    def read_marker(self) -> None:
        return None

    async def load(self, corrections: Corrections) -> None:
        pass

    async def _mark(self) -> None:
        pass

    def _engine_changed(self) -> None:
        self._core.outages["engine"] = "the engine is not available"  # until the node has looked at it
