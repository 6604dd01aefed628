"""A long run of everything at once, in which nothing may grow and nothing acknowledged may be lost.

A kill gives the enforcer a fresh process, which would hide a leak. So it is killed only in the first and the
last sixth of the run, and its memory and files are watched in between.
"""

import json
import math
import random
import threading
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchConnection, BenchError, ClosedByServer, command
from gdpruler.bench.manifests import PROCESSOR, PURPOSES
from gdpruler.bench.servers import EnforcerProcess
from gdpruler.polling import Deadline

KILLS_AT_EACH_END = 5
SAMPLES = 40
ROTATIONS = 8
FLAT_WITHIN = 1.2
_BATCH = 200
_TTL_MS = 2000


class _Workload:
    """Makes requests, and remembers what has been acknowledged."""

    def __init__(self, enforcer: EnforcerProcess, people: int) -> None:
        self.requests = 0
        self.erased: list[str] = []
        self.objectors: list[str] = []
        self._enforcer = enforcer
        self._random = random.Random(0)
        self._keys = [f"user{number}:count" for number in range(people)]
        # By key, what it may have: the last acknowledged value, and any that a kill has left in doubt.
        self._values: dict[str, set[bytes | None]] = {key: {None} for key in self._keys}
        self._steps = 0

    def run(self, seconds: float) -> None:
        deadline = Deadline(seconds)
        with self._enforcer.connect() as app, self._enforcer.connect(PROCESSOR) as processor:
            processor.call("GDPR.PURPOSE", PURPOSES[0])
            self._step(app, processor)
            while not deadline.has_passed:
                self._step(app, processor)

    def _step(self, app: BenchConnection, processor: BenchConnection) -> None:
        self._steps += 1
        value = b"%d" % self._steps
        written = self._random.sample(self._keys, min(_BATCH, len(self._keys)))
        for key in written:
            self._values[key].add(value)
        for key, _ in zip(written, app.pipeline(command("SET", key, value) for key in written), strict=True):
            self._values[key] = {value}
        read = self._random.choices(self._keys, k=_BATCH)
        if self._wrong_values(processor, read):
            raise BenchError("a read during the soak gave a value that was never acknowledged")
        passing = (command("SET", f"{key}:{self._steps}", value, "PX", _TTL_MS) for key in written[::10])
        app.expect(passing, b"OK")
        app.call("ZADD", "mysortedset", self._steps, written[0])

        visitor = f"visitor{self._steps}"
        if self._steps % 2:
            app.call("GDPR.CONSENT", visitor, "OBJECT", PURPOSES[0])
            self.objectors.append(visitor)
        else:
            app.call("SET", f"{visitor}:name", value)
            app.call("GDPR.ERASE", visitor)
            self.erased.append(visitor)
        self.requests += len(written) + len(read) + len(written[::10]) + 2

    def _wrong_values(self, link: BenchConnection, keys: list[str]) -> int:
        replies = link.pipeline(command("GET", key) for key in keys)
        return sum(reply not in self._values[key] for key, reply in zip(keys, replies, strict=True))

    def count_lost(self) -> int:
        """Return how many acknowledged writes, erasures and objections are not in force."""
        with self._enforcer.connect() as app:
            lost = self._wrong_values(app, self._keys)
            lost += sum(app.pipeline(command("EXISTS", f"{visitor}:name") for visitor in self.erased))
            consents = app.pipeline(command("GDPR.CONSENT", visitor) for visitor in self.objectors)
            return lost + sum(json.loads(reply)["objections"] != [PURPOSES[0]] for reply in consents)


def soak(lab: Lab) -> Iterator[Figure]:
    seconds = lab.scale.soak_seconds
    archive = lab.folder()
    audit = {"size": "512Mi", "segmentSize": "4Mi", "archive": {"path": str(archive)}}
    enforcer = lab.enforcer(lab.engines[0], manifests.store(audit=audit))
    workload = _Workload(enforcer, lab.scale.keys // 5)
    kills = min(KILLS_AT_EACH_END, lab.scale.rounds * 2)

    early = [_run_until_killed(enforcer, workload, seconds / 6 / kills) for _ in range(kills)]
    memory = []
    files = []
    for sample in range(SAMPLES):
        if sample % (SAMPLES // ROTATIONS) == 0:
            enforcer.ask("GDPR.KEYS", "ROTATE")
        workload.run(seconds * 4 / 6 / SAMPLES)
        memory.append(enforcer.resident_bytes() / 2**20)
        files.append(float(len(list(Path(f"/proc/{enforcer.process.pid}/fd").iterdir()))))
    late = [_run_until_killed(enforcer, workload, seconds / 6 / kills) for _ in range(kills)]

    status = enforcer.status()
    done = {
        "requests": workload.requests,
        "erasures": len(workload.erased),
        "consentChanges": len(workload.objectors),
        "kills": 2 * kills,
        "rotations": ROTATIONS,
        "logEntries": status["log"]["entries"],
        "archivedSegments": status["log"]["archivedSegments"],
    }
    lost = sum(each["lost"] for each in early + late)
    yield figure(f"acknowledged and lost in {seconds:,g} s", [lost], "requests", done, at_most=0)
    for name, samples in (("memory", memory), ("open files", files)):
        # The first quarter fills the working set.
        second, last = (median(samples[part * SAMPLES // 4 : (part + 1) * SAMPLES // 4]) for part in (1, 3))
        details = {"before": second, "after": last, "most": max(samples)}
        yield figure(
            f"{name}, last quarter against the second", [last / second], "×", details, at_most=FLAT_WITHIN
        )
    for name, starts in (("first", early), ("last", late)):
        details = {"replayed": max(each["replayed"] for each in starts), "entries": starts[-1]["entries"]}
        yield figure(
            f"the ledger's time in the {name} starts", [each["ms"] for each in starts], "ms", details
        )


def _run_until_killed(enforcer: EnforcerProcess, workload: _Workload, seconds: float) -> dict[str, float]:
    """Kill the enforcer in the middle of the work, start it again, and return what that start found."""
    due = Deadline(seconds)
    killer = threading.Timer(seconds, enforcer.process.kill)
    killer.start()
    try:
        workload.run(math.inf)
    except (ClosedByServer, ConnectionError):
        if not due.has_passed:
            raise
    finally:
        killer.cancel()
    enforcer.process.wait()
    enforcer.start()
    ledger = enforcer.status()["ledger"]
    return {
        "lost": workload.count_lost(),
        "ms": 1000 * ledger["startSeconds"],
        "replayed": ledger["replayedAtStart"],
        "entries": ledger["entries"],
    }
