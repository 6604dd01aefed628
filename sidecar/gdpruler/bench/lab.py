"""What a suite works with: servers that end with it, and rounds that are interleaved between them."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from typing import TypeVar

from gdpruler.bench import manifests
from gdpruler.bench.figures import percentile
from gdpruler.bench.load import Sample, Script, drive
from gdpruler.bench.scale import Scale
from gdpruler.bench.servers import Enforcer, PlainRocks, Redis, Server, Twemproxy
from gdpruler.bench.ycsb import Records

Started = TypeVar("Started", bound=Server)
Item = TypeVar("Item")


@dataclass
class Lab:
    scale: Scale
    engines: Sequence[str]
    scratch: Path
    # Told what is being measured, and the share of the suite that is done.
    progress: Callable[[str, float], None] = lambda step, done: None
    _undo: ExitStack = field(default_factory=ExitStack)

    @contextmanager
    def section(self) -> Iterator[Lab]:
        """A lab whose servers and files are gone at the end of the block."""
        with ExitStack() as undo:
            yield replace(self, _undo=undo)

    def steps(self, label: str, items: Sequence[Item]) -> Iterator[Item]:
        for done, item in enumerate(items):
            self.progress(label, done / len(items))
            yield item

    def bare(self, engine: str) -> Server:
        return self.redis() if engine == "redis" else self._started(PlainRocks(self._folder()))

    def redis(self) -> Redis:
        return self._started(Redis(self._folder()))

    def twemproxy(self) -> Twemproxy:
        return self._started(Twemproxy(self._folder(), self.redis()))

    def enforcer(self, engine: str, resources: Sequence[manifests.Manifest] = ()) -> Enforcer:
        redis = self.redis() if engine == "redis" else None
        return self._started(Enforcer(self._folder(), redis, resources or manifests.store()))

    def _folder(self) -> Path:
        folder = tempfile.mkdtemp(dir=self.scratch, prefix="")
        self._undo.callback(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def _started(self, server: Started) -> Started:
        self._undo.callback(server.stop)
        server.start()
        return server


def loaded(server: Server, records: Records) -> Records:
    with server.connect() as link:
        records.load(link)
    return records


def in_turns(names: Sequence[Item], rounds: int) -> Iterator[Item]:
    """Each round starts with another, so that drift in the machine favours none."""
    for turn in range(rounds):
        first = turn % len(names)
        yield from (*names[first:], *names[:first])


@dataclass
class Series:
    """The rounds of one workload on one server."""

    samples: list[Sample] = field(default_factory=list)
    server_cpu: float = 0
    engine_cpu: float = 0

    def run(self, server: Server, scripts: Sequence[Script], seconds: float) -> None:
        with ExitStack() as undo:
            links = [undo.enter_context(server.connect()) for _ in scripts]
            self._count_cpu(server, -1)
            self.samples.append(drive(links, scripts, seconds))
            self._count_cpu(server, 1)

    def ratios(self, baseline: Series) -> list[float]:
        return [own.rate / other.rate for own, other in zip(self.samples, baseline.samples, strict=True)]

    def summary(self) -> dict[str, float]:
        latencies = sorted(latency for sample in self.samples for latency in sample.latencies)
        client_cpu = sum(sample.client_cpu for sample in self.samples)
        cpu = {"client": client_cpu, "server": self.server_cpu, "engine": self.engine_cpu}
        return {
            "requestsPerSecond": median(sample.rate for sample in self.samples),
            "p50Ms": 1000 * percentile(latencies, 0.5),
            "p99Ms": 1000 * percentile(latencies, 0.99),
            # Near 1, the generator is the limit and the server could do more.
            "clientBusy": client_cpu / sum(sample.seconds for sample in self.samples),
            **{f"{name}CpuUs": 1e6 * seconds / len(latencies) for name, seconds in cpu.items()},
        }

    def _count_cpu(self, server: Server, sign: int) -> None:
        self.server_cpu += sign * server.cpu_seconds()
        self.engine_cpu += sign * server.engine.cpu_seconds() if server.engine else 0


def race(
    stores: Mapping[str, tuple[Server, Records]], workload: str, clients: int, rounds: int, seconds: float
) -> dict[str, Series]:
    series = {name: Series() for name in stores}
    for name in in_turns(list(stores), rounds):
        server, records = stores[name]
        series[name].run(server, records.scripts(workload, clients), seconds)
    return series
