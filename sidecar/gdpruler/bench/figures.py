"""What a suite reports, and the JSON file that holds the reports of one or many runs."""

import json
import os
import platform
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Any

from gdpruler.bench.load import BenchError
from gdpruler.bench.releases import THIS_RELEASE, InstalledRelease
from gdpruler.bench.scale import Scale

FORMAT = 1
Figure = dict[str, Any]
Report = dict[str, Any]
Results = dict[str, Any]


def figure(
    name: str,
    values: Sequence[float],
    unit: str,
    details: Mapping[str, object] | None = None,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Figure:
    """Return the median of the rounds' values, with their spread and the target."""
    bounds = {"atLeast": at_least, "atMost": at_most}
    target = {kind: bound for kind, bound in bounds.items() if bound is not None}
    return {
        "name": name,
        "unit": unit,
        "value": median(values),
        "low": min(values),
        "high": max(values),
        "rounds": len(values),
        "target": target or None,
        "details": dict(details or {}),
    }


def report(
    figures: Iterable[Figure], scale: Scale, is_judged: bool, other: InstalledRelease | None = None
) -> Report:
    """Run a suite by taking its figures, and return its part of the results."""
    began = time.time()
    ticks_before = _ticks()
    judged = [found | {"met": _is_met(found) if is_judged else None} for found in figures]
    ticks = [now - before for now, before in zip(_ticks(), ticks_before, strict=True)]
    return {
        "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(began)),
        "seconds": time.time() - began,
        # Time that a hypervisor gave to other guests. Above a few percent, the speeds mean little.
        "stolenShare": ticks[-1] / (sum(ticks) or 1),
        "machine": _named(THIS_RELEASE) | _machine(),
        "against": _named(other) if other else None,
        "scale": asdict(scale),
        "figures": judged,
    }


def _is_met(found: Figure) -> bool | None:
    target = found["target"]
    if not target:
        return None
    value = found["value"]
    return bool(target.get("atLeast", value) <= value <= target.get("atMost", value))


def _named(release: InstalledRelease) -> dict[str, object]:
    return {"gdpruler": release.version, "form": release.form}


def _machine() -> dict[str, object]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "python": platform.python_version(),
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
    }


def _ticks() -> list[int]:
    """Return what the cores have spent their time on. The last is what was stolen."""
    return list(map(int, Path("/proc/stat").read_text().split()[1:9]))


def read_results(paths: Iterable[Path]) -> Results:
    """Merge files of results. Of a suite that is in several, the last stays."""
    suites = {}
    for path in paths:
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT or not all(suite["figures"] for suite in stored["suites"].values()):
                raise ValueError
        except OSError as error:
            raise BenchError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise BenchError(f"{path} does not hold results of this version of gdpruler bench") from None
        suites.update(stored["suites"])
    return {"format": FORMAT, "suites": suites}
