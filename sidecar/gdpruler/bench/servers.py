"""The servers under test: child processes on loopback, each with a scratch folder."""

from __future__ import annotations

import json
import re
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gdpruler.bench.load import BenchConnection, BenchError, wait_until
from gdpruler.bench.manifests import CONTROLLER, REGULATOR, Manifest
from gdpruler.bench.releases import InstalledRelease
from gdpruler.files import write_atomically

ANNOUNCED = r"ready: .*?redis://127\.0\.0\.1:(\d+)"


class ServerProcess:
    """A child process that serves a port.

    It is used only once its output matches `ready` and so shows that the port is its own. Nobody else's
    server is ever written to.
    """

    process: subprocess.Popen[bytes]

    def __init__(
        self,
        folder: Path,
        arguments: Sequence[object],
        ready: str = ANNOUNCED,
        env: dict[str, str] | None = None,
    ) -> None:
        self._env = env
        self.folder = folder
        self._arguments = list(map(str, arguments))
        self._ready = ready

    def start(self) -> None:
        log = self.folder / "output"
        with log.open("wb") as output:
            self.process = subprocess.Popen(self._arguments, stdout=output, stderr=output, env=self._env)
        wait_until(
            lambda: re.search(self._ready, log.read_text()) or self.process.poll() is not None, "a start"
        )
        text = log.read_text()
        found = re.search(self._ready, text)
        if not found:
            raise BenchError(f"{' '.join(self._arguments[:3])} did not start: {text[-1000:]}")
        self.port = int(found[1]) if found.groups() else 0

    def stop(self) -> None:
        if hasattr(self, "process"):
            self.process.terminate()
            try:
                self.process.wait(30)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()

    def credentials(self, entity: str = CONTROLLER) -> tuple[str, ...]:
        return ()

    def connect(self, entity: str = CONTROLLER) -> BenchConnection:
        return BenchConnection(self.port, self.credentials(entity))

    def ask(self, *arguments: str, entity: str = CONTROLLER) -> Any:
        with self.connect(entity) as link:
            return link.call(*arguments)

    def cpu_seconds(self) -> float:
        """Return the CPU time of all its threads, in user space and in the kernel."""
        # The clock that clock_getcpuclockid(3) gives on Linux. The ticks in /proc are too coarse for a round.
        return time.clock_gettime((~self.process.pid << 3) | 2)

    def resident_bytes(self, field: str = "VmRSS") -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        kibibytes = status.split(f"{field}:")[1].split()[0]
        return 1024 * int(kibibytes)

    def address(self) -> str:
        """Return where a proxy reaches it: on its Unix socket if it has one."""
        path = self.folder / "socket"
        return str(path) if path.exists() else f"127.0.0.1:{self.port}"

    def url(self) -> str:
        address = self.address()
        return f"unix://{address}" if address.startswith("/") else f"redis://{address}"


class EnforcerProcess(ServerProcess):
    """`gdpruler up` of one release, on Redis or with no engine given on RocksDB."""

    def __init__(
        self,
        folder: Path,
        release: InstalledRelease,
        engine: ServerProcess | None,
        manifests: Sequence[Manifest],
    ) -> None:
        self.data = folder / "data"
        backend = engine.url() if engine else "rocksdb"
        options = ["--data", self.data, "--backend", backend, "--port", 0, "--http-port", 0]
        super().__init__(folder, [*release.command, "up", "-f", folder / "store.yaml", *options])
        self.apply(manifests)

    @property
    def console(self) -> str:
        """The console's URL."""
        (address,) = re.findall(r"ready: .*(http://127\.0\.0\.1:\d+)", (self.folder / "output").read_text())
        return f"{address}/console"

    def apply(self, manifests: Sequence[Manifest]) -> None:
        write_atomically(self.folder / "store.yaml", "\n---\n".join(map(json.dumps, manifests)).encode())

    def credentials(self, entity: str = CONTROLLER) -> tuple[str, ...]:
        return entity, (self.data / "keys" / "tokens" / entity).read_text().strip()

    def controller_url(self) -> str:
        return f"redis://{':'.join(self.credentials())}@127.0.0.1:{self.port}"

    def status(self) -> dict[str, Any]:
        return dict(json.loads(self.ask("GDPR.STATUS", entity=REGULATOR)))

    def wait_for_indexes(self, records: int) -> None:
        def is_indexed() -> bool:
            status = self.status()
            return not status["indexing"] and status["records"] == records

        wait_until(is_indexed, "the indexes")

    def flushed_log(self) -> dict[str, int]:
        """Return the log's status, once what was answered is in it."""
        time.sleep(0.25)
        return dict(self.status()["log"])

    def require_logged(self, entries: int) -> None:
        wait_until(lambda: self.status()["log"]["entries"] >= entries, "a log entry for each request", 5)
