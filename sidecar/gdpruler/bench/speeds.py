"""Turns races into figures: a multiple of the other release if there is one, and else a share of bare."""

from collections.abc import Mapping
from statistics import geometric_mean, median

from gdpruler.bench import releases
from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.releases import InstalledRelease
from gdpruler.bench.rounds import BARE, OTHER, OWN, TWEMPROXY, Race, Round

# The suites state their targets for the compiled form. The interpreted form may be a fifth slower than 0.2.0.
INTERPRETED_MULTIPLE = 0.8
# The endings of the details of which a geometric mean is given.
_AVERAGED = ("requestsPerSecond", "RequestsPerSecond", "serverCpuUs", "ServerCpuUs", "Share", "shareOfBare")


def target_multiple(other: InstalledRelease | None, when_compiled: float | None) -> float | None:
    """Return the multiple of the other release's rate that this one must reach, if it has a target."""
    if when_compiled is None or other is None or not other.is_baseline:
        return None
    return when_compiled if releases.THIS_RELEASE.form == "compiled" else INTERPRETED_MULTIPLE


def speed(
    name: str,
    race: Race,
    other: InstalledRelease | None,
    at_least: float | None = None,
    labels: Mapping[str, object] | None = None,
) -> Figure:
    """Return this release's speed: the median of the rounds' ratios, with the worst and the best.

    `labels` are further details, which say what was measured.
    """
    details = {**(labels or {}), **_details(race)}
    if other:
        return figure(name, race.ratios(OWN, OTHER), f"× {other.version}", details, at_least=at_least)
    return figure(name, race.ratios(OWN, BARE), "of bare", details, at_least=at_least)


def mean_speed(row: str, speeds: Mapping[str, Figure], at_least: float | None) -> Figure:
    """Return the geometric mean of the speeds, with that of each rate, share and CPU time behind them."""
    first = next(iter(speeds.values()))
    details = {
        name: geometric_mean(each["details"][name] for each in speeds.values())
        for name in first["details"]
        if name.endswith(_AVERAGED)
    }
    mean = geometric_mean(each["value"] for each in speeds.values())
    return figure(f"{row}: geometric mean", [mean], first["unit"], details, at_least=at_least)


def lowest_speed(row: str, speeds: Mapping[str, Figure], at_least: float | None) -> Figure:
    """Return the lowest of the speeds, with its command and the lowest share that twemproxy had."""
    name = min(speeds, key=lambda name: speeds[name]["value"])
    lowest = speeds[name]
    details = {"slowest": name}
    if "twemproxyShare" in lowest["details"]:
        details["twemproxyShare"] = min(each["details"]["twemproxyShare"] for each in speeds.values())
    return figure(f"{row}: slowest", [lowest["value"]], lowest["unit"], details, at_least=at_least)


def _details(race: Race) -> Round:
    details = race.medians(OWN)
    for system in (BARE, TWEMPROXY, OTHER):
        if system in race.rounds:
            details |= prefixed(system, race.medians(system))
    if TWEMPROXY in race.rounds:
        details["twemproxyShare"] = median(race.ratios(TWEMPROXY, BARE))
    if OTHER in race.rounds:
        details["shareOfBare"] = median(race.ratios(OWN, BARE))
        details["otherShare"] = median(race.ratios(OTHER, BARE))
    return details


def prefixed(system: str, details: Round) -> Round:
    """Name details after the system that they belong to: `p99Ms` becomes `bareP99Ms`."""
    return {f"{system}{name[0].upper()}{name[1:]}": value for name, value in details.items()}
