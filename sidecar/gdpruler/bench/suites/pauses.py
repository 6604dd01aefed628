"""What another client feels of an erasure, a policy reload and an expiry wave."""

import json
import time
from collections.abc import Callable, Iterator

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import PATIENCE_SECONDS, BenchError, WrongReply, command, percentile
from gdpruler.bench.rounds import OTHER, OWN, Round, Rounds, in_turns, medians
from gdpruler.bench.servers import EnforcerProcess
from gdpruler.bench.speeds import prefixed
from gdpruler.bench.ycsb import YcsbRecords

INTERVAL_SECONDS = 0.001
# How many GETs are due between two checks of whether the event is over.
_GETS_PER_CHECK = 20


def pauses(lab: Lab) -> Iterator[Figure]:
    enforcers = lab.enforcers("redis")
    records = YcsbRecords(lab.scale.keys)
    for enforcer in enforcers.values():
        records.load(enforcer)
    for name, (description, event) in EVENTS.items():
        if not lab.scale.includes(name):
            continue
        rounds: dict[str, Rounds] = {system: [] for system in enforcers}
        for system in in_turns(list(enforcers), lab.scale.pause_rounds):
            turn = len(rounds[system])
            rounds[system].append(summary(event(enforcers[system], records, turn)))
        details = _details(rounds[OWN])
        if OTHER in rounds:
            details |= prefixed(OTHER, _details(rounds[OTHER]))
        label = f"p99 of another client during {description}, {records.size:,} records"
        yield figure(label, [each["pauseMs"] for each in rounds[OWN]], "ms", details, at_most=20)


def summary(latencies: list[float]) -> Round:
    return {
        "pauseMs": 1000 * percentile(sorted(latencies), 0.99),
        "longestMs": 1000 * max(latencies),
        "eventSeconds": len(latencies) * INTERVAL_SECONDS,
    }


def _details(rounds: Rounds) -> Round:
    return medians(rounds) | {"longestMs": max(each["longestMs"] for each in rounds)}


def watch(enforcer: EnforcerProcess, records: YcsbRecords, is_over: Callable[[], bool]) -> list[float]:
    """Send a GET every millisecond until the event is over, and return their latencies in seconds.

    Each is timed from when it was due, so a stall counts against every request that it delays.
    """
    latencies: list[float] = []
    with enforcer.connect() as link:
        began = time.perf_counter()
        sent = 0
        while sent * INTERVAL_SECONDS < PATIENCE_SECONDS:
            time.sleep(max(0, began + sent * INTERVAL_SECONDS - time.perf_counter()))
            last_due = max(sent, int((time.perf_counter() - began) / INTERVAL_SECONDS))
            due = range(sent, last_due + 1)
            link.socket.sendall(b"".join(command("GET", records.names[n % records.size]) for n in due))
            for number in due:
                reply = link.reply()
                if reply != records.value(number % records.size):
                    raise WrongReply("GET", reply)
                latencies.append(time.perf_counter() - began - number * INTERVAL_SECONDS)
            if due.stop // _GETS_PER_CHECK > sent // _GETS_PER_CHECK and is_over():
                return latencies
            sent = due.stop
    raise BenchError(f"the enforcer did not finish in {PATIENCE_SECONDS} s")


def _erasure(enforcer: EnforcerProcess, records: YcsbRecords, turn: int) -> list[float]:
    erased = YcsbRecords(records.size, 1, b"gone").load(enforcer)
    with enforcer.connect() as link:
        link.socket.sendall(command("GDPR.ERASE", erased.owner(0)))
        latencies = watch(enforcer, records, link.has_data)
        reply = link.reply()
    if json.loads(reply)["erased"] != erased.size:
        raise WrongReply("GDPR.ERASE", reply)
    return latencies


def _reload(enforcer: EnforcerProcess, records: YcsbRecords, turn: int) -> list[float]:
    """Watch the costliest reload. A new key pattern and a shorter retention file every record anew."""
    before = enforcer.status()["policyDigest"]
    added = manifests.policy("added", f"added{turn}:*", "writer")
    enforcer.apply([*manifests.store(retention=f"{300 - turn}d"), added])

    def is_applied() -> bool:
        status = enforcer.status()
        return status["policyDigest"] != before and not status["sweeping"]

    return watch(enforcer, records, is_applied)


def _expiry(enforcer: EnforcerProcess, records: YcsbRecords, turn: int) -> list[float]:
    began = time.time()
    expiring = YcsbRecords(records.size, family=b"wave").load(enforcer)
    # Writing them once more takes about as long, and must be over before they expire.
    instant = time.time() + 0.5 + 2 * (time.time() - began)
    value = expiring.value(0)

    def ttl_ms() -> int:
        return max(1, int(1000 * (instant - time.time())))

    with enforcer.connect() as link:
        link.expect((command("SET", name, value, "PX", ttl_ms()) for name in expiring.names), b"OK")
    time.sleep(max(0, instant - time.time()))
    return watch(enforcer, records, lambda: enforcer.status()["records"] == records.size)


EVENTS = {
    "erasure": ("an erasure", _erasure),
    "reload": ("a policy reload", _reload),
    "expiry": ("an expiry wave", _expiry),
}
