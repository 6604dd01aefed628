"""Builds the monitor, and hands each part what it needs. With shards, it plugs the cluster in.

Read from the top, this is a map of the enforcer: each step uses only what the steps before it have built.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from gdpruler.audit.closed_upkeep import UPKEEP_SECONDS, ClosedLogUpkeep
from gdpruler.audit.log import AuditLog
from gdpruler.backup.lineage import Lineage
from gdpruler.backup.restore import Restored
from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.notices import CATCH_UP_SECONDS
from gdpruler.cluster.node import ClusterNode
from gdpruler.cluster.settings import ClusterSettings
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.bulk import Bulk
from gdpruler.monitor.execution.inspecting import Inspector
from gdpruler.monitor.execution.requests import LocalRequests, Requests
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.health import Health
from gdpruler.monitor.interfaces.admin import AdminInterface
from gdpruler.monitor.interfaces.audit import AuditInterface
from gdpruler.monitor.interfaces.commands import CommandInterface
from gdpruler.monitor.interfaces.durability import LogDurability
from gdpruler.monitor.interfaces.status import StatusInterface
from gdpruler.monitor.interfaces.subscriptions import SubscriptionInterface
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.arriving import RecordWriter
from gdpruler.monitor.maintenance.backup_places import BackupPlaces
from gdpruler.monitor.maintenance.backups import BackupCopier, Backups, LocalCopier
from gdpruler.monitor.maintenance.eviction import Evictor
from gdpruler.monitor.maintenance.housekeeping import Chore, Housekeeping
from gdpruler.monitor.maintenance.keys import Keys, Rotation
from gdpruler.monitor.maintenance.leaving import RecordReader
from gdpruler.monitor.maintenance.ledger_copies import COPY_SECONDS, LedgerCopies
from gdpruler.monitor.maintenance.manifests import PolicyInstaller
from gdpruler.monitor.maintenance.reattributing import Reattributor
from gdpruler.monitor.maintenance.recovery import Recovery
from gdpruler.monitor.maintenance.scanner import Scanner
from gdpruler.monitor.maintenance.succession import Successor
from gdpruler.monitor.maintenance.summarising import SUMMARY_SECONDS, LedgerSummariser
from gdpruler.monitor.maintenance.sweeper import ItemSweeper
from gdpruler.monitor.maintenance.transfers import Transfers
from gdpruler.monitor.messaging.notifier import Notifier
from gdpruler.monitor.monitor import Monitor
from gdpruler.monitor.notices.mailboxes import Mailboxes, NoticeCopies
from gdpruler.monitor.notices.occasions import Occasions
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.breach import BreachReports
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.names import Names, OtherShards
from gdpruler.monitor.reporting.overviews import Overviews
from gdpruler.monitor.reporting.reports import Reports
from gdpruler.monitor.reporting.status import LocalStatus, StatusSource
from gdpruler.monitor.rights.audiences import Audiences
from gdpruler.monitor.rights.desk import Desk
from gdpruler.monitor.rights.eraser import Eraser
from gdpruler.monitor.rights.exporter import Exporter
from gdpruler.monitor.rights.finder import DataFinder
from gdpruler.monitor.rights.identification import Identification
from gdpruler.monitor.rights.inventory import Inventory
from gdpruler.monitor.rights.lookup import KnownIds
from gdpruler.monitor.rights.notifying import Informant
from gdpruler.monitor.rights.requests import Rights
from gdpruler.monitor.rights.searcher import Searcher
from gdpruler.monitor.rights.whole_store import UnshardedStore, WholeStore
from gdpruler.resources.bundle import Bundle
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.ledger.summary import LedgerSummary
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.notice_file import NoticeFile
from gdpruler.storage.store import Store


class StoreWideParts(NamedTuple):
    """What works on the whole store: this enforcer's own parts, or the cluster's, which use them."""

    requests: Requests
    status: StatusSource
    rotation: Rotation
    copier: BackupCopier
    people: WholeStore
    other_shards: OtherShards | None
    notice_copies: NoticeCopies | None


class Assembly:
    """Has every part of the monitor. The runtime may use them all, and the protocols only `monitor`."""

    def __init__(
        self,
        store: Store,
        ledger_file: Ledger,
        ledger_summary: LedgerSummary,
        log: AuditLog,
        bundle: Bundle,
        progress: Progress,
        cluster: ClusterSettings | None,
        *,
        restored: Restored | None,
    ) -> None:
        """`restored` is set for a store that was restored from a backup."""
        self.store = store
        self.log = log
        # Background work, each with the seconds between its runs or with what it waits for.
        self.chores: list[tuple[float | Chore, Chore]] = []
        # There is one or the other.
        self.recovery: Recovery | None = None
        self.node: ClusterNode | None = None

        self._build_decisions(bundle, ledger_file, ledger_summary)
        self._build_command_path()
        self._build_maintenance(progress)
        self._build_rights()
        self.store_wide = self._stand_alone() if cluster is None else self._join_cluster(cluster, progress)
        self._build_backups(restored)
        self.monitor = self._build_interfaces()

    def _build_decisions(self, bundle: Bundle, ledger_file: Ledger, summary: LedgerSummary) -> None:
        """Build what says who may do what, and what keeps the evidence."""
        store = self.store
        self.health = Health()
        self.configuration = Configuration(bundle, store.addresses)
        self.recorder = Recorder(self.log, store.clock, self.configuration)
        self.authorizer = Authorizer(
            self.configuration.spec.profile, store.catalog, store.ledger, self.recorder
        )
        self.sign_in = SignIn(self.configuration, self.recorder)
        self.ledger = LedgerWriter(ledger_file, summary, store, self.recorder)
        self.aliases = Aliases(store, self.ledger)
        self.notice_file = NoticeFile(ledger_file.path.parent, store.keyring)
        self.occasions = Occasions(store, self.configuration, self.ledger, self.notice_file)

        self.log.use_archive(self.configuration.archive)
        store.engine.on_lease = self._extend_lease
        self._repeat(self.configuration.check_age, 0.25)

    def _build_command_path(self) -> None:
        """Build what runs commands on this enforcer's records, and tells other clients of the changes."""
        store = self.store
        self.notifier = Notifier(store, self.health, self.configuration, self.authorizer, self.recorder)
        self.runner = Runner(
            store, self.health, self.configuration, self.authorizer, self.recorder, self.notifier
        )
        inspector = Inspector(self.authorizer, self.recorder, store)
        bulk = Bulk(store, self.health, self.authorizer, self.recorder, self.ledger, self.runner)
        self.local_requests = LocalRequests(self.runner, inspector, bulk)

        store.listen_for_removals(self.notifier.removed)
        self.ledger.on_owner_change(self.notifier.owner_changed)
        self._repeat(self.notifier.run_once, 0.1)

    def _build_maintenance(self, progress: Progress) -> None:
        """Build what works with no request: new policies, expiry, eviction and the rotation of keys."""
        store = self.store
        health = self.health
        recorder = self.recorder
        self.installer = PolicyInstaller(
            store, self.configuration, self.authorizer, recorder, self.ledger, health, self.aliases
        )
        self.keys = Keys(store, health, self.configuration, self.authorizer, recorder)
        self.housekeeping = Housekeeping(store, health, self.configuration, recorder, self.ledger, progress)
        self.sweeper = ItemSweeper(store, health, recorder, self.ledger, self.runner)
        self.local_copier = LocalCopier(store, self.configuration, recorder)
        self.local_status = LocalStatus(
            store, health, self.configuration, self.authorizer, recorder, self.ledger, self.housekeeping
        )
        self.summariser = LedgerSummariser(self.ledger, health, store.clock)
        scanner = Scanner(store, health, recorder, self.runner)
        reattributor = Reattributor(store, health, recorder, self.ledger, self.runner)
        evictor = Evictor(store, health, recorder)

        self._repeat(self.summariser.run_once, SUMMARY_SECONDS)
        self._repeat(scanner.run_once, 0.1)
        self._repeat(reattributor.run_once, reattributor.pause)
        self._repeat(self.sweeper.run_once, self.sweeper.pause)
        self._repeat(evictor.run_once, evictor.pause)

    def _build_rights(self) -> None:
        """Build what finds, exports and erases a person's data among this enforcer's records."""
        store = self.store
        finder = DataFinder(store, self.runner)
        self.known_ids = KnownIds(store, self.configuration)
        self.inventory = Inventory(store, finder)
        self.exporter = Exporter(store, self.health, self.recorder, self.runner, finder)
        self.searcher = Searcher(store, self.health, self.recorder, finder)
        self.eraser = Eraser(store, self.health, self.recorder, self.ledger, finder, self.sweeper)

    def _stand_alone(self) -> StoreWideParts:
        """Without shards, this enforcer's records are the whole store."""
        self.recovery = Recovery(
            self.store, self.health, self.log, self.ledger, self.notifier.watchers, self.housekeeping
        )
        self._repeat(self.recovery.run_once, 0.05)
        return StoreWideParts(
            requests=self.local_requests,
            status=self.local_status,
            rotation=self.keys,
            copier=self.local_copier,
            people=UnshardedStore(self.eraser, self.exporter, self.known_ids, self.inventory, self.searcher),
            other_shards=None,
            notice_copies=None,
        )

    def _join_cluster(self, settings: ClusterSettings, progress: Progress) -> StoreWideParts:
        """With shards, the cluster spreads the work of each local part over all enforcers."""
        store = self.store
        assert isinstance(store.engine, RedisEngine)
        node = ClusterNode(
            settings,
            ClusterEngine(store.engine),
            store,
            self.health,
            self.recorder,
            self.ledger,
            self.notifier.watchers,
            self.installer,
            progress,
        )
        self.node = node
        self.runner.restrict_to_slots(node.slots.serves)
        broker = self.notifier.broker
        broker.relay_through(node.spread_messages(broker).forward)
        keys = node.spread_keys(self.keys, self.sign_in)
        self._repeat(keys.catch_up, 0.25)
        notices = node.spread_notices(self.notice_file, self.configuration)
        self._repeat(notices.catch_up, CATCH_UP_SECONDS)
        return StoreWideParts(
            requests=node.spread_requests(self.local_requests, self.sign_in),
            status=node.spread_status(self.local_status),
            rotation=keys,
            copier=node.spread_backups(self.local_copier),
            people=node.spread_rights(
                self.eraser,
                self.exporter,
                self.known_ids,
                self.inventory,
                self.searcher,
                self.authorizer,
                self.sign_in,
            ),
            other_shards=node.spread_log_search(partial(Names, store, self.log, self.configuration)),
            notice_copies=notices,
        )

    def _build_backups(self, restored: Restored | None) -> None:
        """Build what copies the store to its backups, and what looks after the logs of former enforcers."""
        store = self.store
        copier = self.store_wide.copier
        is_rehearsal = bool(restored and restored.rehearsal)
        lineage = Lineage(self.ledger.file)
        places = BackupPlaces(
            store.ledger, lineage, self.health, self.configuration, self.local_copier.repository
        )
        self.ledger_copies = LedgerCopies(places, self.ledger, self.health, copier, is_rehearsal=is_rehearsal)
        self.backups = Backups(
            self.health,
            self.configuration,
            self.authorizer,
            self.recorder,
            places,
            copier,
            self.ledger_copies,
            restored,
        )

        self.local_status.include_backups(self.backups.status)
        self._repeat(self.backups.run_once, 0.5)
        self._repeat(self.ledger_copies.run_once, COPY_SECONDS)
        if not is_rehearsal:  # its closed logs share their archived segments with the real store's log
            warn = partial(self.health.warn, "ClosedLogFailing")
            upkeep = ClosedLogUpkeep(self.log, store.keyring, lambda: store.clock.trusted, warn)
            self._repeat(upkeep.run_once, UPKEEP_SECONDS)

    def _build_transfers(self, log_search: LogSearch) -> Transfers:
        """Build what takes the store's data out, and another store's in."""
        store = self.store
        health = self.health
        configuration = self.configuration
        recorder = self.recorder
        reader = RecordReader(store, self.authorizer, recorder, self.runner)
        writer = RecordWriter(store, configuration, recorder, self.runner)
        status = self.store_wide.status.store_status
        successor = Successor(
            store, health, recorder, self.ledger, self.installer, configuration, status, log_search.follow_up
        )
        self._repeat(successor.run_once, 0.25)
        return Transfers(store, health, configuration, self.authorizer, recorder, reader, writer, successor)

    def _build_interfaces(self) -> Monitor:
        """Build what the protocols see."""
        store = self.store
        health = self.health
        configuration = self.configuration
        authorizer = self.authorizer
        recorder = self.recorder
        store_wide = self.store_wide

        people = Identification(self.aliases, store_wide.people)
        log_search = LogSearch(
            store, configuration, authorizer, recorder, self.aliases, people, store_wide.other_shards
        )
        breaches = BreachReports(store, configuration, authorizer, log_search)
        reports = Reports(configuration, authorizer, recorder, breaches, store_wide.status)
        overviews = Overviews(store, configuration, authorizer, self.aliases, log_search, store_wide.requests)
        status = StatusInterface(store, health, configuration, recorder, store_wide.status, reports)
        reports.use_attestation(status.is_attested)
        mailboxes, informant = self._build_notices(log_search)
        return Monitor(
            sign_in=self.sign_in,
            commands=CommandInterface(
                configuration,
                authorizer,
                recorder,
                self.runner,
                self.local_requests,
                store_wide.requests,
                log_search,
            ),
            subscriptions=SubscriptionInterface(self.notifier),
            rights=Rights(
                store,
                health,
                configuration,
                authorizer,
                recorder,
                self.ledger,
                self.aliases,
                log_search,
                store_wide.people,
                informant,
                self.ledger_copies.are_behind,
            ),
            mailboxes=mailboxes,
            desk=Desk(health, authorizer, recorder, self.aliases, log_search, store_wide.people, self.ledger),
            audit=AuditInterface(store, configuration, authorizer, self.log, log_search, reports, overviews),
            status=status,
            admin=AdminInterface(store_wide.rotation, self.backups, self._build_transfers(log_search).step),
            acknowledgements=store.acknowledgements,
            log_durability=LogDurability(configuration, recorder),
        )

    def _build_notices(self, log_search: LogSearch) -> tuple[Mailboxes, Informant]:
        """Build what tells processors of erasures and refusals."""
        mailboxes = Mailboxes(
            self.notice_file,
            self.health,
            self.configuration,
            self.authorizer,
            self.recorder,
            self.store_wide.notice_copies,
        )
        informant = Informant(
            self.store,
            self.health,
            self.configuration,
            self.recorder,
            self.ledger,
            Audiences(self.store, self.configuration, log_search, self.store_wide.people),
            self.store_wide.people,
            self.notice_file,
            self.occasions,
            mailboxes,
        )
        self._repeat(informant.run_once, 0.25)
        self._repeat(mailboxes.delete_lapsed, 5)
        return mailboxes, informant

    def _repeat(self, chore: Chore, pause: float | Chore) -> None:
        self.chores.append((pause, chore))

    def _extend_lease(self, until: float) -> None:
        self.health.lease("lease", until, "the engine has not answered of late")
