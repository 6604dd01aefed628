"""One enforcer: engine, ledger, log, monitor and both front ends."""

from __future__ import annotations

import asyncio
import fcntl
import sys
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from ssl import SSLContext

from gdpruler.audit.catalog import segments_in
from gdpruler.audit.log import AuditLog
from gdpruler.audit.settings import LogSettings
from gdpruler.backup.restore import RESTORED, Restored
from gdpruler.cluster.settings import MEMBERSHIP_FILE, ClusterSettings
from gdpruler.errors import StartError, Unavailable
from gdpruler.http.server import serve
from gdpruler.keyring import Keyring
from gdpruler.resources.bundle import Bundle
from gdpruler.resp.server import Server
from gdpruler.runtime.assembly import Assembly
from gdpruler.runtime.memory import tend_memory
from gdpruler.runtime.release import blame_on_release, later_release, note_release
from gdpruler.runtime.summaries import summaries_beside
from gdpruler.storage.clock import Clock
from gdpruler.storage.engines.interface import Engine
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.engines.rocksdb import RocksEngine
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.ledger.summary import LedgerSummary
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.store import Store

RESP_PORT = 6380
HTTP_PORT = 8080
# At a stop, the last copy of the ledger to the backups may take so long.
_LAST_COPY_SECONDS = 10


@dataclass(frozen=True)
class Settings:
    backend: str = field(repr=False)  # rocksdb, or a Redis URL, which may contain a password
    db: Path
    ledger: Path
    audit: Path
    bind: str = "127.0.0.1"
    port: int = RESP_PORT
    http_port: int = HTTP_PORT
    ssl: SSLContext | None = None
    origin: str = ""  # the log's name in its checkpoints
    witnessed: bytes | None = None  # the newest checkpoint of the log that a witness has seen
    cluster: ClusterSettings | None = None  # the backend is one node of a Redis Cluster

    @property
    def summaries(self) -> Path:
        return summaries_beside(self.ledger)


def engine_for(backend: str, folder: Path, *, clustered: bool = False) -> Engine:
    return RocksEngine(folder) if backend == "rocksdb" else RedisEngine(backend, clustered=clustered)


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """Keep other enforcers out of a folder. The lock ends with the process, however that ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = open(folder / "lock", "ab")  # noqa: SIM115
    except OSError as error:
        raise StartError(f"cannot use {folder}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StartError(f"another enforcer is using {folder}") from None
        yield


class Enforcer:
    def __init__(
        self, settings: Settings, keyring: Keyring, bundle: Bundle, clock: Clock | None = None
    ) -> None:
        """Build the enforcer. It must be made on the loop that will run it, and `start` opens everything."""
        self.settings = settings
        progress = Progress.load(settings.ledger)
        clock = clock or Clock(progress.time, progress.doubted_for, progress.clock)
        is_sharded = settings.cluster is not None
        self.engine = engine_for(settings.backend, settings.db, clustered=is_sharded)
        self.store = Store(self.engine, keyring, clock, bundle.store.spec.indexes, by_slot=is_sharded)
        ledger = Ledger(settings.ledger, keyring)
        self._restored = Restored.load(settings.ledger)
        if self._restored and not ledger.path.exists():
            raise StartError(f"the restore of the backup {self._restored.backup} was cut short: run it again")
        self.log = AuditLog(
            settings.audit,
            keyring,
            origin=self._log_origin(keyring),
            settings=LogSettings.of(bundle.store.spec.audit),
            now=clock.now,
            trusted_now=lambda: clock.trusted,
            ledger_head=lambda: ledger.head,
            witnessed=settings.witnessed,
            summaries=settings.summaries,
        )
        summary = LedgerSummary(settings.summaries, keyring, ledger)
        self.parts = Assembly(
            self.store,
            ledger,
            summary,
            self.log,
            bundle,
            progress,
            settings.cluster,
            restored=self._restored,
        )
        self.monitor = self.parts.monitor
        self.health = self.parts.health
        self.configuration = self.parts.configuration
        self.node = self.parts.node
        self.keys = self.parts.keys
        self.server = Server(self.monitor, self.node)
        self.http_port = settings.http_port
        # What `stop` does, the last entry first.
        self._on_stop = AsyncExitStack()

    async def start(self) -> None:
        try:
            await self._start()
        except BaseException as error:
            await self.stop()
            if isinstance(error, StartError) and (release := later_release(self.settings.ledger)):
                raise StartError(blame_on_release(str(error), release)) from None
            raise

    async def stop(self) -> None:
        await self._on_stop.aclose()

    async def apply(self, bundle: Bundle) -> None:
        """Put new manifests in force, before doing anything that can be slow or fail for want of a disk."""
        await self.parts.installer.install(bundle)
        await self.parts.ledger.file.sync()
        await self._erase_on_request()

    def suspend(self, reason: str | None) -> None:
        """Refuse all requests for a reason, or with None serve them again."""
        if reason is None:
            self.health.recover("suspended")
        else:
            self.health.fail("suspended", reason)

    def _log_origin(self, keyring: Keyring) -> str:
        """Return the log's name. A restored store begins another log, which must not pass for the old one."""
        origin = self.settings.origin or f"gdpruler.io/{keyring.store}/{keyring.id[:16]}"
        return f"{origin}{RESTORED}{self._restored.id}" if self._restored else origin

    async def _start(self) -> None:
        settings = self.settings
        on_stop = self._on_stop
        on_stop.enter_context(exclusively(settings.ledger))
        note_release(settings.ledger)
        on_stop.push_async_callback(self.engine.close)
        on_stop.push_async_callback(self.log.close)
        on_stop.push_async_callback(self.parts.summariser.finish)
        on_stop.push_async_callback(self.parts.occasions.save)
        on_stop.push_async_callback(self.parts.housekeeping.stop)
        on_stop.push_async_callback(self._copy_ledger_once_more)
        await self._take_ports()
        await self.engine.open()
        await self._check_mode()
        # A thread that has the interpreter must give it back before clients notice.
        sys.setswitchinterval(0.001)
        tending = asyncio.create_task(tend_memory(self.store))
        on_stop.callback(tending.cancel)
        await self._open()
        if self.node:
            on_stop.push_async_callback(self.node.stop)
            await self.node.start(settings.bind, self.server.port)
        await self.server.start()
        if self.node:
            on_stop.push_async_callback(self.node.step_down)

    async def _take_ports(self) -> None:
        """Take both ports. HTTP answers at once, for the probes, and RESP only when the store is open."""
        settings = self.settings
        self._on_stop.push_async_callback(self.server.stop)
        try:
            await self.server.bind(settings.bind, settings.port, settings.ssl)
            runner = await serve(self.monitor, settings.bind, settings.http_port, settings.ssl)
        except OSError as error:
            ports = f"ports {settings.port} and {settings.http_port} of {settings.bind}"
            raise StartError(f"cannot listen on {ports}: {error.strerror}") from None
        self._on_stop.push_async_callback(runner.cleanup)
        bound = runner.addresses[0]
        self.http_port = bound[1]

    async def _open(self) -> None:
        """Put the ledger and the policy in force, after which requests are served. The index may follow."""
        parts = self.parts
        recovery = parts.recovery
        self.engine.on_change = self._engine_changed
        if self._restored and not segments_in(self.settings.audit):
            self.log.record("restore", backup=self._restored.backup)
        known_entries = await recovery.begin() if recovery else 0
        await parts.ledger.open(known_entries)
        await parts.occasions.load()
        await parts.installer.install(self.configuration.bundle)
        await parts.ledger.file.sync()
        self.health.recover("start")
        rights = [
            (0.25, self._erase_on_request),
            (1, self.monitor.rights.end_links_due),
            (1, self.monitor.rights.finish_interrupted),
        ]
        parts.housekeeping.start(*rights, *parts.chores)
        if recovery:
            await recovery.until_indexed()
            await self._erase_on_request()

    async def _copy_ledger_once_more(self) -> None:
        if not self.health.outage_of("start"):
            with suppress(TimeoutError):
                async with asyncio.timeout(_LAST_COPY_SECONDS):
                    await self.parts.ledger_copies.finish()

    async def _erase_on_request(self) -> None:
        await self.monitor.rights.erase_on_request(self.configuration.bundle.erasures)

    def _engine_changed(self) -> None:
        """Begin an outage, which lasts until the recovery has looked at what the engine now has."""
        self.health.fail("engine", "the engine is not available")
        self.store.fail_pending_writes(
            Unavailable("the engine failed; a write may or may not have been made")
        )
        if self.node:
            self.node.slots.lose_engine()

    async def _check_mode(self) -> None:
        """Raise unless the engine, the settings and the ledger agree on whether the store has shards."""
        is_clustered = False
        if isinstance(self.engine, RedisEngine):
            info = await self.engine.info("cluster")
            is_clustered = info.get("cluster_enabled") == "1"
        if is_clustered != (self.settings.cluster is not None):
            mode = "on" if is_clustered else "off"
            advice = (
                ": turn it off, or on Azure choose the clustering policy Enterprise" if is_clustered else ""
            )
            raise StartError(f"Redis has cluster mode {mode}, unlike this enforcer{advice}")
        if not is_clustered and (self.settings.ledger / MEMBERSHIP_FILE).exists():
            raise StartError("this ledger is a sharded store's: keep cluster-enabled on, even for one node")
