"""What a store's history costs: the same people and data, with a tenth of the history and with all of it."""

from __future__ import annotations

import json
import math
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from statistics import median
from typing import Any

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchError, Script, WrongReply, command, drive, wait_until
from gdpruler.bench.manifests import CONTROLLER, PROCESSORS, PURPOSES
from gdpruler.bench.rounds import in_turns
from gdpruler.bench.servers import EnforcerProcess

MEMORY_BYTES = 1 << 30
TIMES = 10
SAME_WITHIN = 1.5
# One in so many of the ledger's people is erased, with a block. The others object to a purpose.
ERASED_ONE_IN = 10
_VALUE = b"v" * 100
_KEYS_AT_ONCE = 100
_CLIENTS = 128
_SUMMARY_SECONDS = 900
_READERS = PROCESSORS[:2]


def _id(number: int) -> str:
    return f"user{number:07}"


def _key(number: int) -> str:
    return f"{_id(number)}:profile"


def history(lab: Lab) -> Iterator[Figure]:
    people = lab.scale.many_keys
    young = _AgedStore(lab, people)
    young.live(choosers=people // TIMES, read_people=people // TIMES, passes=1)
    old = _AgedStore(lab, people)
    old.live(choosers=people, read_people=people, passes=TIMES)
    yield from _compare(young, old, lab.scale.rounds)


def _compare(young: _AgedStore, old: _AgedStore, rounds: int) -> Iterator[Figure]:
    stores = {"young": young, "old": old}
    times_ms: dict[tuple[str, str], list[float]] = defaultdict(list)
    for age in in_turns(list(stores), rounds):
        times_ms["a start", age].append(_timed(stores[age].start))
        stores[age].stop()  # or its rebuilding would slow the other down
    for store in stores.values():
        store.start()
    for store in stores.values():
        store.settle()
    statuses = [store.enforcer.status() for store in stores.values()]
    growth = old.enforcer.resident_bytes() - young.enforcer.resident_bytes()
    for name, request in _REQUESTS.items():
        for turn, age in enumerate(in_turns(list(stores), 1 + 5 * rounds)):
            milliseconds = _timed(partial(request, stores[age]))
            if turn >= len(stores):  # the first loads templates
                times_ms[name, age].append(milliseconds)

    sizes = {f"{part}Entries": [status[part]["entries"] for status in statuses] for part in ("ledger", "log")}
    for name in ("a start", *_REQUESTS):
        before, after = (times_ms[name, age] for age in stores)
        ratios = [one / other for one, other in zip(after, before, strict=True)]
        details = sizes | {"ms": [median(before), median(after)]}
        yield figure(f"{name}, with {TIMES} times the history", ratios, "×", details, at_most=SAME_WITHIN)
    yield from _memory_figures(old, statuses[-1], growth)


def _memory_figures(old: _AgedStore, status: dict[str, Any], growth_bytes: int) -> Iterator[Figure]:
    people = old.people
    name = "memory for each person with a consent change or an erasure"
    details = {"counted": status["ledger"]["bytes"] / people}
    yield figure(name, [growth_bytes / (people - people // TIMES)], "bytes", details, at_most=120)
    name = f"peak memory with {people:,} people and a record for each"
    details = {"indexShare": status["memory"]["indexShare"]}
    yield figure(name, [old.peak_bytes() / 2**20], "MiB", details, at_most=MEMORY_BYTES / 2**20)
    summary_bytes = status["log"]["summaries"]["bytes"]
    yield figure("the log's summaries", [summary_bytes / people], "bytes for each person")


def _record_choices(enforcer: EnforcerProcess, numbers: range) -> None:
    def script(own: range) -> Script:
        for number in own:
            if number % ERASED_ONE_IN:
                reply = yield command("GDPR.CONSENT", _id(number), "OBJECT", PURPOSES[-1])
            else:  # someone who has left, so that the data stays as it is
                reply = yield command("GDPR.ERASE", f"gone{number}", "BLOCK", "1d")
            if not isinstance(reply, bytes):
                raise WrongReply("a consent change or an erasure", reply)

    links = [enforcer.connect() for _ in range(_CLIENTS)]
    try:
        drive(links, [script(numbers[offset::_CLIENTS]) for offset in range(_CLIENTS)], math.inf)
    finally:
        for link in links:
            link.socket.close()


def _read(enforcer: EnforcerProcess, people: int, passes: int) -> None:
    """Have a processor read the records of so many first people."""
    starts = range(0, people, _KEYS_AT_ONCE)
    requests = [command("MGET", *map(_key, range(start, start + _KEYS_AT_ONCE))) for start in starts]
    for number in range(passes):
        with enforcer.connect(_READERS[number % len(_READERS)]) as link:
            link.call("GDPR.PURPOSE", PURPOSES[0])
            for request in requests:
                reply, _ = link.timed(request)
                if reply != [_VALUE] * _KEYS_AT_ONCE:
                    raise WrongReply("MGET", reply)


class _AgedStore:
    """A store with a record for each person, and the requests whose time must not follow its history."""

    def __init__(self, lab: Lab, people: int) -> None:
        store = manifests.store(limits={"memoryBytes": MEMORY_BYTES}, audit={"size": "8Gi"})
        self.enforcer = lab.enforcer("redis", store)
        self.people = people
        self._peak_bytes = 0
        self._asked = 0
        self._browser = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
        )
        with self.enforcer.connect() as link:
            for start in range(0, people, _KEYS_AT_ONCE):
                pairs = ((_key(number).encode(), _VALUE) for number in range(start, start + _KEYS_AT_ONCE))
                link.call("MSET", *chain.from_iterable(pairs))

    def live(self, *, choosers: int, read_people: int, passes: int) -> None:
        """Give it a history, wait until all of that is in its summaries, and stop it."""
        _read(self.enforcer, read_people, passes)
        _record_choices(self.enforcer, range(choosers))
        self.stop()  # which closes the open segment
        self.start()
        wait_until(self._is_summarised, "the summaries", _SUMMARY_SECONDS)
        self.stop()

    def stop(self) -> None:
        self.peak_bytes()
        self.enforcer.stop()

    def settle(self) -> None:
        """Wait until the work of a start is done, and sign in to the console."""
        wait_until(lambda: not self.enforcer.status()["indexing"], "the indexes", _SUMMARY_SECONDS)
        wait_until(self._is_summarised, "the summaries", _SUMMARY_SECONDS)
        _, token = self.enforcer.credentials(CONTROLLER)
        self._browser.open(f"{self.enforcer.console}/sign-in", f"token={token}".encode()).close()

    def peak_bytes(self) -> int:
        self._peak_bytes = max(self._peak_bytes, self.enforcer.resident_bytes("VmHWM"))
        return self._peak_bytes

    def export(self) -> None:
        export = json.loads(self.enforcer.ask("GDPR.EXPORT", self._next_owner()))
        if len(export["records"]) != 1 or _READERS[0] not in [
            each["entity"] for each in export["recipients"]
        ]:
            raise WrongReply("GDPR.EXPORT", export)

    def open_person(self) -> None:
        self._require_on_page(f"owner?id={self._next_owner()}", _READERS[0])

    def open_requests(self) -> None:
        self._require_on_page("requests", "user")

    def start(self) -> None:
        """Start the enforcer, and wait for its first answer."""
        self.enforcer.start()
        # This person has made no choice, so the controller may read their record for all its purposes.
        wait_until(lambda: self.enforcer.ask("STRLEN", _key(self.people - ERASED_ONE_IN)), "an answer")

    def _is_summarised(self) -> bool:
        return not self.enforcer.status()["log"]["summaries"]["isWorking"]

    def _next_owner(self) -> str:
        self._asked += 1
        return _id(self._asked % (self.people // TIMES))

    def _require_on_page(self, path: str, text: str) -> None:
        with self._browser.open(f"{self.enforcer.console}/{path}") as page:
            if text not in page.read().decode():
                raise BenchError(f"the console's page {path} lacks {text}")


_REQUESTS = {
    "an export": _AgedStore.export,
    "a person's page": _AgedStore.open_person,
    "the list of requests": _AgedStore.open_requests,
}


def _timed(work: Callable[[], None]) -> float:
    began = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - began)
