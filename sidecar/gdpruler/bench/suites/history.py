"""What a store's history costs: the same people and data, with a tenth of the history and with all of it."""

import json
import math
import time
import urllib.request
from collections.abc import Callable, Iterator
from statistics import median

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchError, Script, WrongReply, command, drive, wait_until
from gdpruler.bench.manifests import CONTROLLER, PROCESSORS, PURPOSES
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
    enforcer = lab.enforcer(
        "redis", manifests.store(limits={"memoryBytes": MEMORY_BYTES}, audit={"size": "8Gi"})
    )
    with enforcer.connect() as link:
        for start in range(0, people, _KEYS_AT_ONCE):
            link.call(
                "MSET", *(word for n in range(start, start + _KEYS_AT_ONCE) for word in (_key(n), _VALUE))
            )

    _record_choices(enforcer, range(people // TIMES))
    _read(enforcer, people // TIMES, passes=1)
    young = _Measured(enforcer, people, lab.scale.rounds)
    _record_choices(enforcer, range(people // TIMES, people))
    _read(enforcer, people, passes=math.ceil((TIMES - 1) * young.log_entries / people) - 1)
    peak_bytes = enforcer.resident_bytes("VmHWM")
    old = _Measured(enforcer, people, lab.scale.rounds)

    sizes = {
        "ledgerEntries": [young.ledger_entries, old.ledger_entries],
        "logEntries": [young.log_entries, old.log_entries],
    }
    for name, times in old.times_ms.items():
        before = median(young.times_ms[name])
        details = sizes | {"ms": [before, median(times)]}
        ratios = [each / before for each in times]
        yield figure(f"{name}, with {TIMES} times the history", ratios, "×", details, at_most=SAME_WITHIN)
    per_person = (old.resident_bytes - young.resident_bytes) / (people - people // TIMES)
    details = {"counted": old.status["ledger"]["bytes"] / people}
    yield figure(
        "memory for each person with a consent change or an erasure",
        [per_person],
        "bytes",
        details,
        at_most=120,
    )
    peak_mib = max(peak_bytes, enforcer.resident_bytes("VmHWM")) / 2**20
    details = {"indexShare": old.status["memory"]["indexShare"]}
    yield figure(
        f"peak memory with {people:,} people and a record for each", [peak_mib], "MiB", details, at_most=1024
    )
    yield figure(
        "the log's summaries", [old.status["log"]["summaries"]["bytes"] / people], "bytes for each person"
    )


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


class _Measured:
    """Restarts the enforcer, and times that and the requests that read the log."""

    def __init__(self, enforcer: EnforcerProcess, people: int, rounds: int) -> None:
        self._enforcer = enforcer
        self._restart(people)  # which closes the open segment
        wait_until(self._is_summarised, "the summaries", _SUMMARY_SECONDS)
        self.times_ms = {"a start": [self._restart(people) for _ in range(rounds)]}
        enforcer.wait_for_indexes(people)
        wait_until(self._is_summarised, "the summaries", _SUMMARY_SECONDS)
        self.status = enforcer.status()
        self.ledger_entries = self.status["ledger"]["entries"]
        self.log_entries = self.status["log"]["entries"]
        self.resident_bytes = enforcer.resident_bytes()

        self._browser = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
        )
        _, token = enforcer.credentials(CONTROLLER)
        self._browser.open(f"{enforcer.console}/sign-in", f"token={token}".encode()).close()
        asked = [_id(1 + ERASED_ONE_IN * number) for number in range(1 + 3 * rounds)]
        for name, request in (
            ("an export", self._export),
            ("a person's page", self._page),
            ("the list of requests", self._requests),
        ):
            self.times_ms[name] = [_timed(request, owner) for owner in asked][1:]  # the first loads templates

    def _restart(self, people: int) -> float:
        enforcer = self._enforcer
        enforcer.stop()
        began = time.perf_counter()
        enforcer.start()
        wait_until(lambda: enforcer.ask("STRLEN", _key(people - 1)), "an answer")
        return 1000 * (time.perf_counter() - began)

    def _is_summarised(self) -> bool:
        return not self._enforcer.status()["log"]["summaries"]["isWorking"]

    def _export(self, owner: str) -> None:
        export = json.loads(self._enforcer.ask("GDPR.EXPORT", owner))
        if len(export["records"]) != 1 or _READERS[0] not in [
            each["entity"] for each in export["recipients"]
        ]:
            raise WrongReply("GDPR.EXPORT", export)

    def _page(self, owner: str) -> None:
        self._require_on_page(f"owner?id={owner}", _READERS[0])

    def _requests(self, _: str) -> None:
        self._require_on_page("requests", "user")

    def _require_on_page(self, path: str, text: str) -> None:
        with self._browser.open(f"{self._enforcer.console}/{path}") as page:
            if text not in page.read().decode():
                raise BenchError(f"the console's page {path} lacks {text}")


def _timed(request: Callable[[str], None], owner: str) -> float:
    began = time.perf_counter()
    request(owner)
    return 1000 * (time.perf_counter() - began)
