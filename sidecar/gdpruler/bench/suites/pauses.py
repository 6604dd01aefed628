"""What another client feels of an erasure, a policy reload and an expiry wave."""

import json
import time
from collections.abc import Callable, Iterator

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure, percentile
from gdpruler.bench.lab import Lab, loaded
from gdpruler.bench.load import PATIENCE_SECONDS, BenchError, WrongReply, command
from gdpruler.bench.servers import Enforcer
from gdpruler.bench.ycsb import Records

INTERVAL_SECONDS = 0.001
_BETWEEN_LOOKS = 20


def pauses(lab: Lab) -> Iterator[Figure]:
    enforcer = lab.enforcer("redis")
    records = loaded(enforcer, Records(lab.scale.keys))
    events = {"an erasure": _erasure, "a policy reload": _reload, "an expiry wave": _expiry}
    for name, event in lab.steps("pauses", list(events.items())):
        rounds = [sorted(event(enforcer, records, turn)) for turn in range((lab.scale.rounds + 1) // 2)]
        yield figure(
            f"p99 of another client during {name}, {records.size:,} records",
            [1000 * percentile(latencies, 0.99) for latencies in rounds],
            "ms",
            at_most=20,
            details={
                "longestMs": 1000 * max(latencies[-1] for latencies in rounds),
                "eventSeconds": INTERVAL_SECONDS * sum(map(len, rounds)) / len(rounds),
            },
        )


def _watch(enforcer: Enforcer, records: Records, is_over: Callable[[], bool]) -> list[float]:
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


def _erasure(enforcer: Enforcer, records: Records, turn: int) -> list[float]:
    erased = loaded(enforcer, Records(records.size, 1, b"gone"))
    with enforcer.connect() as link:
        link.socket.sendall(command("GDPR.ERASE", erased.owner(0)))
        latencies = _watch(enforcer, records, link.has_data)
        if json.loads(reply := link.reply())["erased"] != erased.size:
            raise WrongReply("GDPR.ERASE", reply)
    return latencies


def _reload(enforcer: Enforcer, records: Records, turn: int) -> list[float]:
    """The costliest kind: a new key pattern and a shorter retention, so that every record is filed anew."""
    before = enforcer.status()["policyDigest"]
    added = manifests.policy("added", f"added{turn}:*", "writer")
    enforcer.apply([*manifests.store(retention=f"{300 - turn}d"), added])
    with enforcer.connect(manifests.REGULATOR) as link:

        def is_over() -> bool:
            status = json.loads(link.call("GDPR.STATUS"))
            return status["policyDigest"] != before and not status["sweeping"]

        return _watch(enforcer, records, is_over)


def _expiry(enforcer: Enforcer, records: Records, turn: int) -> list[float]:
    expiring, began = Records(records.size, family=b"wave"), time.time()
    loaded(enforcer, expiring)
    # Writing them once more takes about as long, and must be over before they expire.
    instant = time.time() + 0.5 + 2 * (time.time() - began)
    with enforcer.connect(manifests.REGULATOR) as regulator, enforcer.connect() as link:
        requests = (
            command("SET", name, expiring.value(n), "PX", max(1, int(1000 * (instant - time.time()))))
            for n, name in enumerate(expiring.names)
        )
        link.expect(requests, b"OK")
        time.sleep(max(0, instant - time.time()))
        return _watch(
            enforcer, records, lambda: json.loads(regulator.call("GDPR.STATUS"))["records"] == records.size
        )
