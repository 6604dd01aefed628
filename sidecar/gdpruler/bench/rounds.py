"""Rounds in which servers take turns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from statistics import median
from typing import TypeVar

from gdpruler.bench.load import Script, drive
from gdpruler.bench.manifests import CONTROLLER
from gdpruler.bench.scale import Scale
from gdpruler.bench.servers import ServerProcess

# The systems that take turns: the bare engine, twemproxy, this release, and the one of `--against`.
BARE = "bare"
TWEMPROXY = "twemproxy"
OWN = "gdpruler"
OTHER = "other"

_FEWEST_REQUESTS = 2048
_PIPELINE_DEPTH = 16

Item = TypeVar("Item")
# What was measured in a round, by the names of the results' details.
Round = dict[str, float]
Rounds = list[Round]


@dataclass
class Race:
    """What each system did under one load."""

    # The rounds that count, by system.
    rounds: dict[str, Rounds]
    # How many requests each system got in each round, starting with the warm-up.
    counts: dict[str, list[int]] = field(default_factory=dict)

    def ratios(self, system: str, baseline: str) -> list[float]:
        return ratios(self.rounds[system], self.rounds[baseline])

    def medians(self, system: str) -> Round:
        return medians(self.rounds[system])

    def requests(self, system: str) -> int:
        return sum(self.counts[system])


def in_turns(names: Sequence[Item], rounds: int) -> Iterator[Item]:
    """Yield every name once a round. Each round starts with another, so that drift favours none."""
    for turn in range(rounds):
        for place in range(len(names)):
            yield names[(turn + place) % len(names)]


def race_by_count(
    systems: Iterable[str],
    measure: Callable[[str, int], Round],
    scale: Scale,
    *,
    counts_of: Race | None = None,
    round_seconds: float | None = None,
) -> Race:
    """Let systems take turns under a load that is given a number of requests, and not a time.

    `measure` sends so many requests to one system. The first round only warms up. Each later one gets as
    many requests as would have filled its time in the round before, or with `counts_of` as many as the
    same round of that race had.
    """
    rounds: dict[str, Rounds] = {system: [] for system in systems}
    counts: dict[str, list[int]] = {system: [] for system in rounds}
    for system in in_turns(list(rounds), 1 + scale.rounds):
        earlier = rounds[system]
        if counts_of:
            count = counts_of.counts[system][len(earlier)]
        else:
            count = _next_count(earlier, scale, round_seconds or scale.round_seconds)
        counts[system].append(count)
        earlier.append(measure(system, count))
    return Race({system: own[1:] for system, own in rounds.items()}, counts)


def _next_count(earlier: Rounds, scale: Scale, seconds: float) -> int:
    count = min(_FEWEST_REQUESTS, scale.keys // 8)
    if earlier:
        count = max(count, int(earlier[-1]["requestsPerSecond"] * seconds))
    return count - count % _PIPELINE_DEPTH  # whole pipelines


def play(server: ServerProcess, scripts: Sequence[Script], seconds: float, entity: str = CONTROLLER) -> Round:
    """Run each script on a connection of its own, until it ends or the time is up."""
    with ExitStack() as undo:
        links = [undo.enter_context(server.connect(entity)) for _ in scripts]
        cpu_before = server.cpu_seconds()
        measured = drive(links, scripts, seconds)
        cpu_seconds = server.cpu_seconds() - cpu_before
    return measured | {"serverCpuUs": 1e6 * cpu_seconds / measured["requests"]}


def medians(rounds: Rounds) -> Round:
    return {name: median(each[name] for each in rounds) for name in rounds[0]}


def ratios(own: Rounds, baseline: Rounds) -> list[float]:
    return [a["requestsPerSecond"] / b["requestsPerSecond"] for a, b in zip(own, baseline, strict=True)]
