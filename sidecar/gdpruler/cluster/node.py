"""One enforcer's part in the cluster: follows its engine, serves its slots, and copies the ledger."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.backups import ClusterCopier
from gdpruler.cluster.fanout.counts import ClusterStatus
from gdpruler.cluster.fanout.keys import ClusterKeys
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.fanout.log_search import ClusterLogSearch
from gdpruler.cluster.fanout.messages import MessageRelay
from gdpruler.cluster.fanout.notices import ClusterNotices
from gdpruler.cluster.fanout.removed_logs import RemovedLogs
from gdpruler.cluster.fanout.requests import ClusterRequests
from gdpruler.cluster.fanout.rights import ClusterRights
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
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.requests import Requests
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.backups import LocalCopier
from gdpruler.monitor.maintenance.housekeeping import repeat
from gdpruler.monitor.maintenance.keys import Keys
from gdpruler.monitor.maintenance.manifests import PolicyInstaller
from gdpruler.monitor.messaging.broker import MessageBroker
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.names import Names
from gdpruler.monitor.reporting.status import LocalStatus
from gdpruler.monitor.rights.eraser import Eraser
from gdpruler.monitor.rights.exporter import Exporter
from gdpruler.monitor.rights.inventory import Inventory
from gdpruler.monitor.rights.lookup import KnownIds
from gdpruler.monitor.rights.searcher import Searcher
from gdpruler.storage.ledger.corrections import references
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import DELETE, ERASE, PIN
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.notice_file import NoticeFile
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
        self._settings = settings
        self._store = store
        self._health = health
        self._log = recorder.log
        self._ledger = ledger
        self._installer = installer
        # The ledger that we catch up with may say something else than our manifests.
        self._must_declare = True
        self._declared_in_format = 1  # the store's, when the manifests were last declared
        self._tasks: list[asyncio.Task[None]] = []

        state = ClusterState(health, lambda: store.keyring.current, ledger.file.path.parent)
        peers = Peers(store.keyring, settings.peer_offset, lambda: state.topology.me.id)
        ledger_state = ReplicatedLedgerState(store.ledger, ledger.file.events)
        replicator = LedgerReplicator(state, peers, ledger_state, ledger.file, self._adopt)
        ledger.replicate_with(replicator)
        slots = LocalSlots(store, recorder.log, watchers, state, engine, progress)
        watcher = TopologyWatcher(store, health, ledger.summary, state, engine, replicator, slots)
        locks = ShardLocks(store, health, recorder, ledger, state, peers, slots)
        removed_logs = RemovedLogs(
            store.keyring, health, recorder.log, ledger.file, state, engine, peers, replicator, watcher
        )
        migrator = SlotMigrator(store, health, state, engine, peers, slots, watcher, locks)
        failover = ManualFailover(store, health, state, engine, peers, replicator, slots, locks)

        self.engine = engine
        self.state = state
        self.slots = slots
        self.watcher = watcher
        self.admin = ClusterAdmin(
            health,
            state,
            engine,
            peers,
            slots,
            watcher,
            migrator,
            failover,
            removed_logs,
            settings.engine_host,
        )
        self._peers = peers
        self._replicator = replicator
        self._locks = locks
        self._migrator = migrator
        self._failover = failover

    # Each of these takes a part that works on this enforcer's records, and returns one that works on the
    # whole store. It also offers the local part to the other enforcers, so call each once, before `start`.

    def spread_requests(self, local: Requests, sign_in: SignIn) -> ClusterRequests:
        return ClusterRequests(
            local, sign_in, self.state, self._peers, self._replicator, self.slots, self._locks
        )

    def spread_status(self, local: LocalStatus) -> ClusterStatus:
        return ClusterStatus(local, self._store.catalog, self.status, self.state, self._peers, self._locks)

    def spread_keys(self, local: Keys, sign_in: SignIn) -> ClusterKeys:
        return ClusterKeys(
            local, self._store, sign_in, self.state, self.engine, self._peers, self.slots, self._locks
        )

    def spread_log_search(self, local_names: Callable[[], Names]) -> ClusterLogSearch:
        return ClusterLogSearch(self._log, self._health, local_names, self.state, self._peers)

    def spread_backups(self, local: LocalCopier) -> ClusterCopier:
        return ClusterCopier(local, self.state, self._peers, self.slots, self._locks)

    def spread_messages(self, broker: MessageBroker) -> MessageRelay:
        return MessageRelay(broker, self.state, self._peers)

    def spread_notices(self, file: NoticeFile, configuration: Configuration) -> ClusterNotices:
        return ClusterNotices(file, self._health, configuration, self.state, self._peers)

    def spread_rights(
        self,
        eraser: Eraser,
        exporter: Exporter,
        known_ids: KnownIds,
        inventory: Inventory,
        searcher: Searcher,
        authorizer: Authorizer,
        sign_in: SignIn,
    ) -> ClusterRights:
        return ClusterRights(
            eraser,
            exporter,
            known_ids,
            inventory,
            searcher,
            self._store.catalog,
            self._health,
            authorizer,
            self._ledger,
            sign_in,
            self.state,
            self._peers,
            self._replicator,
            self.slots,
            self._locks,
        )

    async def start(self, bind: str, port: int) -> None:
        if not self._settings.host and bind in ("0.0.0.0", "::"):
            raise StartError("clients must be told an address: name one with --announce")
        self.state.start(self._settings.host or bind, port)
        await self.watcher.refresh()
        await self._peers.listen(bind, self.state.topology.me.port)
        loops = [
            repeat(self.watcher.refresh, POLL_SECONDS),
            repeat(self._index_slots, self.state.wait),
            repeat(self._declare_again, POLL_SECONDS),
            repeat(self._failover.replace_lost_enforcer, POLL_SECONDS),
        ]
        self._tasks = [asyncio.create_task(loop) for loop in loops]

    async def step_down(self) -> None:
        """Hand over to a replica before a stop, or the engine would stay a primary that nobody serves."""
        if self._tasks and not self.state.outage:
            with contextlib.suppress(GdprulerError, TimeoutError):
                async with asyncio.timeout(_FAILOVER_ON_STOP_SECONDS):
                    await self._failover.run()

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._replicator.stop()
        self._peers.close()

    def until_stored(self) -> asyncio.Future[None]:
        """Wait until this node's engine has every write so far."""
        return self._store.until_stored()

    def is_elsewhere(self, name: bytes) -> bool:
        """Return whether another node owns the name's slot."""
        return self.state.topology.other_owner(slot_of(name)) is not None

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
        was_promoted = await self.slots.catch_up()
        if was_promoted:
            await self._migrator.mark_stray_slots()

    async def _declare_again(self) -> None:
        """Enter our manifests again: an enforcer that lagged may have entered what they have undone."""
        store_format = self._health.store_format
        is_due = self._must_declare or self._declared_in_format != store_format
        if is_due and not self.state.outage:
            self._must_declare = False
            self._declared_in_format = store_format
            await self._installer.declare_again()

    def _adopt(self, event: Event) -> None:
        """Put another enforcer's ledger event into force here."""
        store = self._store
        kind = event["kind"]
        store.witness_version(event["version"])
        self._ledger.adopt(event)
        if kind in (DELETE, PIN):
            # It names records of ours only if its enforcer was cut off before a failover.
            self.slots.invalidate({slot_of(reference[:ADDRESS_BYTES]) for reference in references(event)})
        if kind in (DELETE, ERASE):
            # Our last purge may have had a later version than the event, and does not cover it.
            version, _ = store.clock.stamp()
            store.ledger.note_removal(version)
        if "serial" in event and event["serial"] < self._installer.serial:
            self._must_declare = True
