"""One enforcer: engine, ledger, log, monitor and both front ends."""

from __future__ import annotations

import asyncio
import fcntl
import gc
import sys
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from ssl import SSLContext

from gdpruler.audit.log import AuditLog
from gdpruler.cluster.core import ClusterCore
from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.monitor import ClusterMonitor
from gdpruler.cluster.node import ClusterNode
from gdpruler.cluster.replication.ledger_state import ReplicatedLedgerState
from gdpruler.cluster.settings import MEMBERSHIP_FILE, ClusterSettings
from gdpruler.cluster.slots.table import SlottedTable
from gdpruler.errors import StartError
from gdpruler.http.server import serve
from gdpruler.keyring import Keyring
from gdpruler.monitor.core import Core
from gdpruler.monitor.monitor import Monitor
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.fields import parse_quantity
from gdpruler.resp.server import Server
from gdpruler.storage.clock import Clock
from gdpruler.storage.engines.interface import Engine
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.engines.rocksdb import RocksEngine
from gdpruler.storage.ledger.file import Ledger
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.store import Store

RESP_PORT, HTTP_PORT = 6380, 8080
_FROZEN_AT_ONCE = 5000
_REUSED_BYTES = 8 << 20


@dataclass(frozen=True)
class Settings:
    backend: str = field(repr=False)  # rocksdb, or a Redis URL, which may hold a password
    db: Path
    ledger: Path
    audit: Path
    bind: str = "127.0.0.1"
    port: int = RESP_PORT
    http_port: int = HTTP_PORT
    ssl: SSLContext | None = None
    origin: str = ""  # the log's name in its checkpoints
    witnessed: bytes | None = None
    cluster: ClusterSettings | None = None  # the backend is one node of a Redis Cluster


def engine_for(backend: str, folder: Path) -> Engine:
    return RocksEngine(folder) if backend == "rocksdb" else RedisEngine(backend)


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """The lock ends with the process, however that ends."""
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
        spec, progress = bundle.store.spec, Progress.load(settings.ledger)
        clock = clock or Clock(progress.time, progress.doubted_for)
        self.settings = settings
        self.engine: Engine = (
            ClusterEngine(settings.backend) if settings.cluster else engine_for(settings.backend, settings.db)
        )
        self.ledger = ledger = Ledger(settings.ledger, keyring)
        self.log = AuditLog(
            settings.audit,
            keyring,
            origin=settings.origin or f"gdpruler.io/{keyring.store}/{keyring.id[:16]}",
            now=clock.now,
            trusted_now=lambda: clock.trusted,
            ledger_head=lambda: ledger.head,
            segment_bytes=parse_quantity(spec.audit.segment_size),
            retention_ms=parse_duration(spec.audit.retention),
            witnessed=settings.witnessed,
        )
        self.node: ClusterNode | None = None
        if settings.cluster is None:
            core = Core(Store(self.engine, keyring, clock, spec.indexes), ledger, self.log, spec)
            self.monitor = Monitor(core, bundle, settings.ledger, progress)
        else:
            store = Store(self.engine, keyring, clock, spec.indexes, ReplicatedLedgerState(), SlottedTable)
            core = ClusterCore(store, ledger, self.log, spec, settings.cluster, settings.ledger, progress)
            self.monitor, self.node = ClusterMonitor(core, bundle, settings.ledger, progress), core.node
        self.server = Server(self.monitor, self.node)
        self.http_port = settings.http_port
        self._undo = AsyncExitStack()

    async def start(self) -> None:
        try:
            await self._start()
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        await self._undo.aclose()

    async def _start(self) -> None:
        settings, undo = self.settings, self._undo
        undo.enter_context(exclusively(settings.ledger))
        undo.push_async_callback(self.engine.close)
        undo.push_async_callback(self.log.close)
        undo.push_async_callback(self.monitor.upkeep.stop)
        undo.push_async_callback(self.server.stop)
        try:
            await self.server.bind(settings.bind, settings.port, settings.ssl)
            runner = await serve(self.monitor, settings.bind, settings.http_port, settings.ssl)
        except OSError as error:
            ports = f"ports {settings.port} and {settings.http_port} of {settings.bind}"
            raise StartError(f"cannot listen on {ports}: {error.strerror}") from None
        undo.push_async_callback(runner.cleanup)
        self.http_port = runner.addresses[0][1]
        await self.engine.open()
        self._check_mode()
        # A thread that holds the interpreter must give it back before clients notice.
        sys.setswitchinterval(0.001)
        # Once glibc has freed a block this large, it reuses the pages of smaller ones, such as long replies.
        bytes(_REUSED_BYTES)
        undo.callback(asyncio.create_task(self._keep_collections_short()).cancel)
        await self.monitor.start()
        if self.node:
            undo.push_async_callback(self.node.stop)
            await self.node.start(settings.bind, self.server.port)
        await self.server.start()
        if self.node:
            undo.push_async_callback(self.node.step_down)

    def _check_mode(self) -> None:
        engine, settings = self.engine, self.settings
        is_clustered = (
            isinstance(engine, RedisEngine) and engine.info("cluster").get("cluster_enabled") == "1"
        )
        if is_clustered != (settings.cluster is not None):
            raise StartError(
                f"Redis has cluster mode {'on' if is_clustered else 'off'}, unlike this enforcer"
            )
        if not is_clustered and (settings.ledger / MEMBERSHIP_FILE).exists():
            raise StartError("this ledger is a cluster's: keep cluster-enabled on, even for one node")

    async def _keep_collections_short(self) -> None:
        """Collecting garbage among millions of entries would stall every client, so they are set aside."""
        gc.set_threshold(20_000, 10, 10)
        frozen_at = 0
        while True:
            await asyncio.sleep(0.1)
            size = len(self.monitor.core.table)
            if size - frozen_at > _FROZEN_AT_ONCE:
                gc.collect()
                gc.freeze()
                frozen_at = size
            frozen_at = min(frozen_at, size)
