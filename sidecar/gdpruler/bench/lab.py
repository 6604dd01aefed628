"""Starts the servers that a suite asks for, and ends them with it."""

import random
import shutil
import socket
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from gdpruler.bench import manifests
from gdpruler.bench.load import BenchError, wait_until
from gdpruler.bench.releases import THIS_RELEASE, InstalledRelease
from gdpruler.bench.rounds import BARE, OTHER, OWN, TWEMPROXY
from gdpruler.bench.scale import Scale
from gdpruler.bench.servers import EnforcerProcess, ServerProcess

Started = TypeVar("Started", bound=ServerProcess)
_CLUSTERED = "--cluster-enabled yes --cluster-require-full-coverage no --cluster-allow-replica-migration no"


def program(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")


def _free_port() -> int:
    """Return a free port that also leaves room for a cluster, all below the ephemeral ports.

    A cluster's bus is 10000 above the port, and the enforcers meet 20000 above it.
    """
    for port in random.sample(range(10000, 12700), 100):
        with suppress(OSError):
            for offset in (0, 10000, 20000):
                socket.create_server(("127.0.0.1", port + offset)).close()
            return port
    raise BenchError("there is no free port")


class Lab(ExitStack):
    """Starts servers, which are gone with their files at the end of its `with` block.

    `other` is the release that this one is compared with, if there is one.
    """

    def __init__(
        self, scale: Scale, engines: Sequence[str], scratch: Path, other: InstalledRelease | None = None
    ) -> None:
        super().__init__()
        self.scale = scale
        self.engines = engines
        self.scratch = scratch
        self.other = other

    def section(self) -> "Lab":
        """Return a lab for servers that should end before this one's do."""
        return Lab(self.scale, self.engines, self.scratch, self.other)

    def baselines(self, start_redis: Callable[[], ServerProcess] | None = None) -> dict[str, ServerProcess]:
        """Start bare Redis and, if it is installed, twemproxy before a Redis of its own."""
        start_redis = start_redis or self.redis
        servers = {BARE: start_redis()}
        if program("nutcracker"):
            servers[TWEMPROXY] = self.twemproxy(start_redis())
        return servers

    def enforcers(
        self, engine: str | Callable[[], ServerProcess], store: Sequence[manifests.Manifest] = ()
    ) -> dict[str, EnforcerProcess]:
        """Start an enforcer of each release, each on an engine of its own."""
        releases = {OWN: THIS_RELEASE}
        if self.other:
            releases[OTHER] = self.other
        started = {}
        for system, release in releases.items():
            own_engine = engine if isinstance(engine, str) else engine()
            started[system] = self.enforcer(own_engine, store, release=release)
        return started

    def redis(self, clustered: bool = False) -> ServerProcess:
        """Start a Redis with no persistence, which makes it the fastest baseline."""
        folder = self.folder()
        arguments = [program("redis-server"), "--bind", "127.0.0.1", "--port", _free_port(), "--dir", folder]
        arguments += ["--save", "", "--rdbcompression", "no", "--repl-diskless-sync-delay", 0]
        arguments += _CLUSTERED.split() if clustered else ["--unixsocket", folder / "socket"]
        return self._started(
            ServerProcess(folder, arguments, r"(?is)port=(\d+).*ready to accept connections")
        )

    def plain_rocksdb(self) -> ServerProcess:
        return self._module("plain", self.folder())

    def distant_redis(self) -> ServerProcess:
        return self._module("relay", self.redis().address())

    def twemproxy(self, engine: ServerProcess) -> ServerProcess:
        folder = self.folder()
        port = _free_port()
        pool = f"  listen: 127.0.0.1:{port}\n  redis: true\n  servers:\n   - {engine.address()}:1\n"
        (folder / "pool.yaml").write_text(f"bench:\n{pool}")
        arguments = [program("nutcracker"), "-c", folder / "pool.yaml", "-o", folder / "output"]
        statistics = ["--stats-addr", "127.0.0.1", "--stats-port", port + 10000]
        proxy = self._started(ServerProcess(folder, [*arguments, *statistics], "started on pid"))
        # It says so before it listens. Only a proxy of our own Redis knows this key.
        engine.ask("SET", folder.name, "ours")
        proxy.port = port
        wait_until(lambda: proxy.ask("GET", folder.name), "twemproxy", 5)
        return proxy

    def enforcer(
        self,
        engine: str | ServerProcess,
        store: Sequence[manifests.Manifest] = (),
        keys: Path | None = None,
        release: InstalledRelease = THIS_RELEASE,
    ) -> EnforcerProcess:
        """Start an enforcer on the given Redis, or on a new engine of the named kind."""
        if engine == "redis":
            engine = self.redis()
        redis = engine if isinstance(engine, ServerProcess) else None
        enforcer = EnforcerProcess(self.folder(), release, redis, store or manifests.store())
        if keys:
            shutil.copytree(keys, enforcer.data / "keys")
        return self._started(enforcer)

    def celery_worker(self, module: str, env: dict[str, str]) -> ServerProcess:
        """Start a worker with Celery's defaults, but with one child process."""
        arguments = [sys.executable, "-m", "celery", "-A", module, "worker", "--concurrency", 1]
        return self._started(
            ServerProcess(self.folder(), arguments, r"\[queues\]", env | {"PYTHONUNBUFFERED": "1"})
        )

    def _module(self, name: str, argument: object) -> ServerProcess:
        arguments = [sys.executable, "-m", f"gdpruler.bench.{name}", argument]
        return self._started(ServerProcess(self.folder(), arguments))

    def folder(self) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(dir=self.scratch, prefix="")))

    def _started(self, server: Started) -> Started:
        self.callback(server.stop)
        server.start()
        return server
