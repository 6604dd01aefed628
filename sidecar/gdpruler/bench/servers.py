"""The servers under test: child processes on loopback, each with a scratch folder."""

from __future__ import annotations

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from gdpruler.bench.load import PATIENCE_SECONDS, BenchError, Link
from gdpruler.bench.manifests import CONTROLLER, REGULATOR, Manifest
from gdpruler.files import write_atomically

_ANNOUNCED = r"ready: .*?redis://127\.0\.0\.1:(\d+)"


def program(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")


def required(name: str) -> str:
    path = program(name)
    if path is None:
        raise BenchError(f"{name} is not installed")
    return path


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Server:
    """Is used only once it is known to hold its port, so nobody else's server is ever written to."""

    engine: Redis | None = None

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.port = 0
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        raise NotImplementedError

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            try:
                self._process.wait(30)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()

    def credentials(self, entity: str = CONTROLLER) -> tuple[str, ...]:
        return ()

    def connect(self, entity: str = CONTROLLER) -> Link:
        return Link(self.port, self.credentials(entity))

    def cpu_seconds(self) -> float:
        fields = self._read("stat").rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        return int(self._read("statm").split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def _read(self, name: str) -> str:
        assert self._process is not None
        return Path(f"/proc/{self._process.pid}/{name}").read_text()

    def _launch(self, arguments: Sequence[object], ready: str) -> re.Match[str]:
        log, deadline = self.folder / "output", time.monotonic() + PATIENCE_SECONDS
        with log.open("wb") as output:
            self._process = subprocess.Popen(list(map(str, arguments)), stdout=output, stderr=output)
        while not (found := re.search(ready, text := log.read_text(errors="replace"))):
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"{type(self).__name__} did not start: {text[-1000:]}")
            time.sleep(0.01)
        return found


class Redis(Server):
    """With no persistence, which makes it the fastest baseline. Proxies reach it on its Unix socket."""

    def start(self) -> None:
        self.port, self.socket = _free_port(), self.folder / "socket"
        where = ["--bind", "127.0.0.1", "--port", self.port, "--unixsocket", self.socket]
        files = ["--dir", self.folder, "--save", "", "--rdbcompression", "no"]
        self._launch([required("redis-server"), *where, *files], "(?i)ready to accept connections")

    def stored_bytes(self) -> tuple[int, int]:
        """In a snapshot, and in memory."""
        with self.connect() as link:
            link.call("SAVE")
            memory = link.call("INFO", "memory").partition(b"used_memory:")[2].split()[0]
        return (self.folder / "dump.rdb").stat().st_size, int(memory)


class Twemproxy(Server):
    engine: Redis

    def __init__(self, folder: Path, engine: Redis) -> None:
        super().__init__(folder)
        self.engine = engine

    def start(self) -> None:
        self.port, settings = _free_port(), self.folder / "twemproxy.yaml"
        pool = f"  listen: 127.0.0.1:{self.port}\n  redis: true\n  servers:\n   - {self.engine.socket}:1\n"
        settings.write_text(f"bench:\n{pool}")
        files = ["--conf-file", settings, "--output", self.folder / "output"]
        statistics = ["--stats-addr", "127.0.0.1", "--stats-port", _free_port()]
        self._launch([required("nutcracker"), *files, *statistics], "started on pid")
        # It says so before it listens. Only a proxy of our own Redis knows this key.
        with self.engine.connect() as link:
            link.call("SET", self.folder.name, "ours")
        for _ in range(100):
            time.sleep(0.05)
            with suppress(BenchError), self.connect() as link:
                if link.call("GET", self.folder.name) == b"ours":
                    return
        raise BenchError(f"twemproxy does not answer on port {self.port}")


class PlainRocks(Server):
    def start(self) -> None:
        arguments = [sys.executable, "-m", "gdpruler.bench.plain", self.folder / "db"]
        self.port = int(self._launch(arguments, _ANNOUNCED)[1])


class Enforcer(Server):
    """`gdpruler up`, on Redis or with no engine given on RocksDB."""

    def __init__(self, folder: Path, engine: Redis | None, manifests: Sequence[Manifest]) -> None:
        super().__init__(folder)
        self.engine = engine
        self.data = folder / "data"
        self.apply(manifests)

    def start(self) -> None:
        backend = f"unix://{self.engine.socket}" if self.engine else "rocksdb"
        options = ["--data", self.data, "--backend", backend, "--port", 0, "--http-port", 0]
        arguments = [sys.executable, "-m", "gdpruler", "up", "-f", self.folder / "store.yaml", *options]
        self.port = int(self._launch(arguments, _ANNOUNCED)[1])

    def apply(self, manifests: Sequence[Manifest]) -> None:
        write_atomically(self.folder / "store.yaml", "\n---\n".join(map(json.dumps, manifests)).encode())

    def credentials(self, entity: str = CONTROLLER) -> tuple[str, ...]:
        return entity, (self.data / "keys" / "tokens" / entity).read_text().strip()

    def status(self) -> dict[str, Any]:
        with self.connect(REGULATOR) as link:
            return dict(json.loads(link.call("GDPR.STATUS")))

    def log_size(self) -> tuple[int, int]:
        """Entries and bytes, once what was answered has been written."""
        time.sleep(0.25)
        log = self.status()["log"]
        return log["entries"], log["bytes"]
