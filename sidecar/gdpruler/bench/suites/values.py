"""What it costs to find an owner inside a value, and to search the whole store for a person."""

import json
import pickle
import time
from collections.abc import Callable, Iterator
from functools import cache
from itertools import cycle

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchError, Script, WrongReply, command, percentile
from gdpruler.bench.rounds import Race, Rounds, in_turns, play
from gdpruler.bench.scale import VALUE_BYTES
from gdpruler.bench.servers import EnforcerProcess
from gdpruler.bench.speeds import prefixed
from gdpruler.bench.suites.pauses import watch
from gdpruler.bench.suites.redis_benchmark import RANGE
from gdpruler.bench.ycsb import YcsbRecords

_USER = "42"
# The start of a session's key, by where its owner is found.
_KEYS = {"key": f"{_USER}:session:", "value": "session-"}
_ADDRESS = "mira@example.org"
_COPIES = 10
_CLIENTS = 50


@cache
def _session() -> bytes:
    """Return a session as Django pickles it, with a cart that brings it to 1 KB."""
    cart: list[dict[str, object]] = []
    session = {
        "_auth_user_id": _USER,
        "_auth_user_backend": "django.contrib.auth.backends.ModelBackend",
        "_auth_user_hash": "0123456789abcdef" * 4,
        "cart": cart,
    }
    while len(pickled := pickle.dumps(session, pickle.HIGHEST_PROTOCOL)) < VALUE_BYTES:
        line = len(cart)
        cart.append({"sku": f"SKU-{line:05d}", "title": f"Article number {line}", "count": 1, "price": 9.5})
    return pickled


def owner_in_value(lab: Lab) -> Iterator[Figure]:
    sessions = manifests.policy("sessions", _KEYS["value"] + "*")
    sessions["spec"]["owner"] = {"from": "value", "path": "/_auth_user_id"}
    enforcer = lab.enforcer("redis", [*manifests.store(), sessions])
    size = min(RANGE, lab.scale.keys)
    rounds: dict[str, Rounds] = {source: [] for source in _KEYS}
    for source in in_turns(list(_KEYS), 1 + lab.scale.rounds):
        scripts = [_set_sessions(source, range(client, size, _CLIENTS)) for client in range(_CLIENTS)]
        rounds[source].append(play(enforcer, scripts, lab.scale.round_seconds))
    unattributed = enforcer.status()["unattributed"]
    if unattributed:
        raise BenchError(f"{unattributed} sessions got no owner")
    race = Race({source: own[1:] for source, own in rounds.items()})  # the first round warms up
    name = "SET of a 1 KB pickled session with the owner in its value"
    details = race.medians("value") | prefixed("byKey", race.medians("key"))
    yield figure(name, race.ratios("value", "key"), "of its speed by the key", details, at_least=0.3)


def _set_sessions(source: str, numbers: range) -> Script:
    """Yield one client's requests. redis-benchmark cannot send these, since it ends a value at a zero."""
    for number in cycle(numbers):
        reply = yield command("SET", f"{_KEYS[source]}{number}", _session())
        if reply != b"OK":
            raise WrongReply("SET", reply)


def search(lab: Lab) -> Iterator[Figure]:
    """Search the records of the suite `start`, and then a tenth as many pickled sessions."""
    with lab.section() as section:
        enforcer = section.enforcer("redis")
        records = YcsbRecords(lab.scale.many_keys).load(enforcer)
        yield from _searched(enforcer, records, records.size, "records", most_rebuilds=1.5)
    enforcer = lab.enforcer("redis")
    count = lab.scale.many_keys // 10
    watched = YcsbRecords(100).load(enforcer)
    session = _session()
    with enforcer.connect() as link:
        link.expect((command("SET", f"u{n // 10}:{n}", session) for n in range(count - watched.size)), b"OK")
    yield from _searched(enforcer, watched, count, "pickled sessions", most_rebuilds=None)


def _searched(
    enforcer: EnforcerProcess, watched: YcsbRecords, count: int, what: str, most_rebuilds: float | None
) -> Iterator[Figure]:
    with enforcer.connect() as link:
        link.expect((command("SET", f"other:{n}", f"to: {_ADDRESS}") for n in range(_COPIES)), b"OK")
    enforcer.stop()
    rebuilding = _seconds(lambda: _start_and_index(enforcer, count + _COPIES))
    resident = enforcer.resident_bytes()
    alone = _seconds(lambda: _search(enforcer, lambda has_ended: None))
    growth = enforcer.resident_bytes("VmHWM") - resident
    latencies: list[float] = []
    beside = _seconds(
        lambda: _search(enforcer, lambda ended: latencies.extend(watch(enforcer, watched, ended)))
    )

    name = f"search of {count:,} {what}"
    details = {"searchSeconds": alone, "rebuildSeconds": rebuilding, "watchedSeconds": beside}
    yield figure(name, [alone / rebuilding], "× rebuilding the indexes", details, at_most=most_rebuilds)
    pause = 1000 * percentile(sorted(latencies), 0.99)
    longest = {"longestMs": 1000 * max(latencies)}
    yield figure(f"p99 of another client during a {name}", [pause], "ms", longest, at_most=20)
    yield figure(f"most memory that a {name} may have added", [growth / 2**20], "MiB")


def _seconds(work: Callable[[], None]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _start_and_index(enforcer: EnforcerProcess, records: int) -> None:
    enforcer.start()
    enforcer.wait_for_indexes(records)


def _search(enforcer: EnforcerProcess, meanwhile: Callable[[Callable[[], bool]], None]) -> None:
    """Search, and check the result. `meanwhile` gets a function that says whether the reply has come."""
    with enforcer.connect() as link:
        link.socket.sendall(command("GDPR.SEARCH", "mira", "TERM", _ADDRESS, "TERM", "Mira Nguyen"))
        meanwhile(link.has_data)
        reply = link.reply()
    if json.loads(reply)["found"] != _COPIES:
        raise WrongReply("GDPR.SEARCH", reply)
