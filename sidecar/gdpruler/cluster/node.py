"""One enforcer's part in the cluster: builds the parts, and runs their loops."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, cast

from gdpruler.bugs import log_bug
from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.fanout.log_search import ClusterLogSearch
from gdpruler.cluster.fanout.removed_logs import RemovedLogs
from gdpruler.cluster.replication.ledger_state import ReplicatedLedgerState
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.resharding.admin import ClusterAdmin
from gdpruler.cluster.resharding.failover import ManualFailover
from gdpruler.cluster.resharding.migration import SlotMigrator
from gdpruler.cluster.rpc.peers import Peers
from gdpruler.cluster.settings import ClusterSettings
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.slots.table import SlottedTable
from gdpruler.cluster.slots.watcher import TopologyWatcher
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import format_ranges
from gdpruler.errors import GdprulerError, StartError, Unavailable
from gdpruler.monitor.core import Core
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import DELETE, ERASE, PIN, RETENTION, references
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.records.addresses import ADDRESS_BYTES, slot_of

POLL_SECONDS = 0.2
_FAILOVER_ON_STOP_SECONDS = 4


class ClusterNode:
    def __init__(self, core: Core, settings: ClusterSettings, folder: Path, progress: Progress) -> None:
        self.core = core
        self.settings = settings
        self.engine = engine = cast(ClusterEngine, core.store.engine)
        self.table = table = cast(SlottedTable, core.table)
        self.ledger_state = ledger_state = cast(ReplicatedLedgerState, core.store.standing)
        self.state = state = ClusterState(core.outages, lambda: core.store.sealer.generation, folder)
        self.peers = peers = Peers(
            core.store.sealer.keyring, settings.peer_offset, lambda: state.topology.me.id
        )
        self.replicator = replicator = LedgerReplicator(
            state, peers, ledger_state.journal, core.ledger, self._adopt
        )
        self.slots = slots = LocalSlots(core, state, engine, table, ledger_state.corrections, progress)
        self.watcher = watcher = TopologyWatcher(core, state, engine, replicator, slots)
        self.locks = locks = ShardLocks(core, state, peers, slots)
        removed_logs = RemovedLogs(core, state, engine, peers, replicator, watcher)
        self.logs = ClusterLogSearch(core, state, peers, removed_logs)
        self.migrator = migrator = SlotMigrator(core, state, engine, peers, slots, watcher, locks)
        self.failover = failover = ManualFailover(core, state, engine, peers, replicator, slots, locks)
        self.admin = ClusterAdmin(
            core, state, engine, peers, slots, watcher, migrator, failover, removed_logs, settings.engine_host
        )
        # Told the serial of each event made from a manifest elsewhere, and whether it is on retention.
        self.on_manifest_event: Callable[[int, bool], None] = lambda serial, changes_retention: None
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, bind: str, port: int) -> None:
        if not self.settings.host and bind in ("0.0.0.0", "::"):
            raise StartError("clients must be told an address: name one with --announce")
        self.state.address = (self.settings.host or bind, port)
        self.state.load_membership()
        await self.watcher.refresh()
        await self.peers.listen(bind, self.state.topology.me.port)
        self._tasks = [
            asyncio.create_task(_repeat(self.watcher.refresh, lambda: asyncio.sleep(POLL_SECONDS))),
            asyncio.create_task(_repeat(self._index_slots, self.state.wait)),
        ]

    async def step_down(self) -> None:
        """Before a stop: the engine would stay a primary with nobody to serve it."""
        if self._tasks and not self.state.outage:
            with contextlib.suppress(GdprulerError, TimeoutError):
                async with asyncio.timeout(_FAILOVER_ON_STOP_SECONDS):
                    await self.failover.run()

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        self.replicator.stop()
        self.peers.close()

    def status(self) -> dict[str, Any]:
        topology = self.state.topology
        return {
            "id": topology.me.id,
            "role": "replica" if topology.me.follows else "primary",
            "slots": format_ranges(topology.me.ranges),
            "indexed": self.slots.is_settled,
            "shards": len(topology.primaries),
            "members": len(topology.members),
            "missing": self.state.missing,
            "lastRecovery": self.state.last_recovery,
        }

    async def _index_slots(self) -> None:
        if await self.slots.catch_up():
            await self.migrator.mark_stray_slots()

    def _adopt(self, event: Event) -> None:
        """Another enforcer's event."""
        core, kind, ledger_state = self.core, event["kind"], self.ledger_state
        core.clock.witness(event["version"])
        core.adopt(event)
        if kind in (DELETE, PIN):  # on slots of ours only if it was cut off before a failover
            self.slots.invalidate({slot_of(listed[:ADDRESS_BYTES]) for listed in references(event)})
        if kind in (DELETE, ERASE):
            ledger_state.last_removal = core.clock.stamp()[0]  # the last purge may have had a later version
        if kind == ERASE and (subject := self.table.by_pseudonym.get(event["owner"])):
            core.unfiled.add(subject)
        if "serial" in event:
            self.on_manifest_event(event["serial"], kind == RETENTION)


async def _repeat(work: Callable[[], Awaitable[None]], pause: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await work()
        except Unavailable:
            pass
        except Exception as error:
            log_bug(error)
            await asyncio.sleep(1)
        await pause()
