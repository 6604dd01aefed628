"""What another client feels of an erasure, a policy reload and an expiry wave."""

import json
import time
from collections.abc import Callable, Iterator

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import PATIENCE_SECONDS, BenchError, WrongReply, command, percentile
from gdpruler.bench.servers import EnforcerProcess
from gdpruler.bench.ycsb import YcsbRecords

INTERVAL_SECONDS = 0.001
_BETWEEN_LOOKS = 20


def pauses(lab: Lab) -> Iterator[Figure]:
    records = YcsbRecords(lab.scale.keys).load(enforcer := lab.enforcer("redis"))
    for name, event in {
        "an erasure": _erasure,
        "a policy reload": _reload,
        "an expiry wave": _expiry,
    }.items():
        rounds = [sorted(event(enforcer, records, turn)) for turn in range((lab.scale.rounds + 1) // 2)]
        worst = [1000 * percentile(latencies, 0.99) for latencies in rounds]
        label = f"p99 of another client during {name}, {records.size:,} records"
        yield figure(label, worst, "ms", {"longestMs": 1000 * max(map(max, rounds))}, atMost=20)


def _watch(enforcer: EnforcerProcess, records: YcsbRecords, is_over: Callable[[], bool]) -> list[float]:
    """A GET is due every millisecond and is timed from then, so a stall counts for all that it holds up."""
    latencies: list[float] = []
    with enforcer.connect() as link:
        began, sent = time.perf_counter(), 0
        while sent * INTERVAL_SECONDS < PATIENCE_SECONDS:
            time.sleep(max(0, began + sent * INTERVAL_SECONDS - time.perf_counter()))
            due = range(sent, max(sent, int((time.perf_counter() - began) / INTERVAL_SECONDS)) + 1)
            link.socket.sendall(b"".join(command("GET", records.names[n % records.size]) for n in due))
            for number in due:
                if (reply := link.reply()) != records.value(number % records.size):
                    raise WrongReply("GET", reply)
                latencies.append(time.perf_counter() - began - number * INTERVAL_SECONDS)
            if due.stop // _BETWEEN_LOOKS > sent // _BETWEEN_LOOKS and is_over():
                return latencies
            sent = due.stop
    raise BenchError(f"the enforcer did not finish in {PATIENCE_SECONDS} s")


def _erasure(enforcer: EnforcerProcess, records: YcsbRecords, turn: int) -> list[float]:
    erased = YcsbRecords(records.size, 1, b"gone").load(enforcer)
    with enforcer.connect() as link:
        link.socket.sendall(command("GDPR.ERASE", erased.owner(0)))
        latencies = _watch(enforcer, records, link.has_data)
        if json.loads(reply := link.reply())["erased"] != erased.size:
            raise WrongReply("GDPR.ERASE", reply)
    return latencies


def _reload(enforcer: EnforcerProcess, records: YcsbRecords, turn: int) -> list[float]:
    """The costliest kind: a new key pattern and a shorter retention, so that every record is filed anew."""
    before = enforcer.status()["policyDigest"]
    added = manifests.policy("added", f"added{turn}:*", "writer")
    enforcer.apply([*manifests.store(retention=f"{300 - turn}d"), added])
    return _watch(
        enforcer, records, lambda: (s := enforcer.status())["policyDigest"] != before and not s["sweeping"]
    )


def _expiry(enforcer: EnforcerProcess, records: YcsbRecords, turn: int) -> list[float]:
    began, expiring = time.time(), YcsbRecords(records.size, family=b"wave").load(enforcer)
    # Writing them once more takes about as long, and must be over before they expire.
    instant = time.time() + 0.5 + 2 * (time.time() - began)
    with enforcer.connect() as link:
        left = (max(1, int(1000 * (instant - time.time()))) for _ in expiring.names)
        link.expect((command("SET", n, expiring.value(0), "PX", next(left)) for n in expiring.names), b"OK")
    time.sleep(max(0, instant - time.time()))
    return _watch(enforcer, records, lambda: enforcer.status()["records"] == records.size)
