"""One enforcer's part in the cluster: follows its engine, holds its slots, and copies the ledger."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Any

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.fanout.removed_logs import RemovedLogs
from gdpruler.cluster.replication.ledger_state import ReplicatedLedgerState
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.resharding.admin import ClusterAdmin
from gdpruler.cluster.resharding.failover import ManualFailover
from gdpruler.cluster.resharding.migration import SlotMigrator
from gdpruler.cluster.rpc.peers import Peers
from gdpruler.cluster.settings import ClusterSettings
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.slots.watcher import TopologyWatcher
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import format_ranges
from gdpruler.errors import GdprulerError, StartError
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.housekeeping import repeat
from gdpruler.monitor.maintenance.manifests import PolicyInstaller
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import DELETE, ERASE, PIN, references
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.records.addresses import ADDRESS_BYTES, slot_of
from gdpruler.storage.store import Store

POLL_SECONDS = 0.2
_FAILOVER_ON_STOP_SECONDS = 4


class ClusterNode:
    def __init__(
        self,
        settings: ClusterSettings,
        engine: ClusterEngine,
        store: Store,
        health: Health,
        recorder: Recorder,
        ledger: LedgerWriter,
        watchers: Watchers,
        installer: PolicyInstaller,
        progress: Progress,
    ) -> None:
        self.settings = settings
        self.engine = engine
        self.drained = store.commits.drained
        self._store = store
        self._health = health
        self._ledger = ledger
        self._installer = installer
        keyring, log, file = store.sealer.keyring, recorder.log, ledger.file
        self.state = state = ClusterState(health, lambda: store.sealer.generation, file.path.parent)
        self.peers = peers = Peers(keyring, settings.peer_offset, lambda: state.topology.me.id)
        replicator = LedgerReplicator(state, peers, ReplicatedLedgerState(store.ledger), file, self._adopt)
        self.replicator = ledger.replication = replicator
        self.slots = slots = LocalSlots(store, log, watchers, state, engine, progress)
        self.watcher = watcher = TopologyWatcher(store, health, file, state, engine, replicator, slots)
        self.locks = locks = ShardLocks(store, health, recorder, ledger, state, peers, slots)
        removed = RemovedLogs(keyring, health, log, file, state, engine, peers, replicator, watcher)
        self.migrator = migrator = SlotMigrator(store, health, state, engine, peers, slots, watcher, locks)
        self.failover = failover = ManualFailover(
            store, health, state, engine, peers, replicator, slots, locks
        )
        self.admin = ClusterAdmin(
            health, state, engine, peers, slots, watcher, migrator, failover, removed, settings.engine_host
        )
        # The ledger that we catch up with may say something else than our manifests.
        self._must_declare = self._awaited_upgrade = True
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, bind: str, port: int) -> None:
        if not self.settings.host and bind in ("0.0.0.0", "::"):
            raise StartError("clients must be told an address: name one with --announce")
        self.state.start(self.settings.host or bind, port)
        await self.watcher.refresh()
        await self.peers.listen(bind, self.state.topology.me.port)
        loops = [
            repeat(self.watcher.refresh, POLL_SECONDS),
            repeat(self._index_slots, self.state.wait),
            repeat(self._declare_again, POLL_SECONDS),
            repeat(self.failover.replace_lost_enforcer, POLL_SECONDS),
        ]
        self._tasks = list(map(asyncio.create_task, loops))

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

    def is_elsewhere(self, name: bytes) -> bool:
        """Whether another node owns its slot."""
        return self.state.topology.owners[slot_of(name)] not in (None, self.state.topology.me)

    def status(self) -> dict[str, Any]:
        topology = self.state.topology
        return {
            "id": topology.me.id,
            "role": "replica" if topology.me.follows else "primary",
            "slots": format_ranges(topology.me.ranges),
            "indexed": self.slots.is_indexed,
            "shards": len(topology.primaries),
            "members": len(topology.members),
            "missing": self.state.missing,
            "awaitsUpgrade": self._health.awaits_upgrade,
            "lastRecovery": self.state.last_recovery,
        }

    async def _index_slots(self) -> None:
        if await self.slots.catch_up():
            await self.migrator.mark_stray_slots()

    async def _declare_again(self) -> None:
        """An enforcer that lagged may have entered what our newer manifests have already undone."""
        is_due = self._must_declare or self._awaited_upgrade != self._health.awaits_upgrade
        if is_due and not self.state.outage:
            self._must_declare, self._awaited_upgrade = False, self._health.awaits_upgrade
            await self._installer.declare_again()

    def _adopt(self, event: Event) -> None:
        """Another enforcer's event."""
        store, kind = self._store, event["kind"]
        store.commits.close()  # or what was written before the event would get a version above it
        store.clock.witness(event["version"])
        self._ledger.adopt(event)
        if kind in (DELETE, PIN):  # on slots of ours only if it was cut off before a failover
            self.slots.invalidate({slot_of(listed[:ADDRESS_BYTES]) for listed in references(event)})
        if kind in (DELETE, ERASE):
            store.ledger.last_removal = store.clock.stamp()[0]  # the last purge may have had a later version
        if "serial" in event:
            self._must_declare |= event["serial"] < self._installer.serial
