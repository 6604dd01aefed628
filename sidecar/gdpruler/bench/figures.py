"""What a suite reports, and the JSON file that holds the reports of one or many runs."""

from __future__ import annotations

import json
import math
import os
import platform
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from operator import sub
from pathlib import Path
from statistics import median
from typing import Any

from gdpruler import __version__
from gdpruler.bench.load import BenchError
from gdpruler.bench.scale import FULL, Scale

FORMAT = 1
Figure = dict[str, Any]
Results = dict[str, Any]


def percentile(ordered: Sequence[float], share: float) -> float:
    return ordered[math.ceil(share * len(ordered)) - 1]


def figure(
    name: str,
    values: Sequence[float],
    unit: str,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    details: Mapping[str, Any] | None = None,
) -> Figure:
    """The median of the rounds, with their spread and the target."""
    bounds = {"atLeast": at_least, "atMost": at_most}
    target = {bound: limit for bound, limit in bounds.items() if limit is not None}
    spread = {"value": median(values), "low": min(values), "high": max(values), "rounds": len(values)}
    return {"name": name, "unit": unit, **spread, "target": target or None, "details": dict(details or {})}


def report(figures: Iterable[Figure], scale: Scale) -> dict[str, Any]:
    """One suite's part of the results. The targets are stated for the full scale, and judged only there."""
    began, before, judged = time.time(), _ticks(), []
    for found in figures:
        target, value = found["target"], found["value"]
        is_met = target and target.get("atLeast", value) <= value <= target.get("atMost", value)
        judged.append(found | {"met": is_met if scale == FULL else None})
    return {
        "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(began)),
        "seconds": time.time() - began,
        # Time that a hypervisor gave to other guests. Above a few percent, the speeds mean little.
        "stolenShare": (ticks := list(map(sub, _ticks(), before)))[-1] / (sum(ticks) or 1),
        "machine": machine(),
        "scale": asdict(scale),
        "figures": judged,
    }


def _ticks() -> list[int]:
    """What the cores have spent their time on. The last is what was stolen."""
    return list(map(int, Path("/proc/stat").read_text().split()[1:9]))


def machine() -> dict[str, Any]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "gdpruler": __version__,
        "python": platform.python_version(),
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
    }


def merged(*results: Results) -> Results:
    """Of a suite that several hold, the last stays."""
    suites = {name: suite for result in results for name, suite in result["suites"].items()}
    return {"format": FORMAT, "suites": suites}


def read_results(path: Path) -> Results:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] == FORMAT and all(suite["figures"] for suite in stored["suites"].values()):
            return merged(stored)
    except OSError as error:
        raise BenchError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise BenchError(f"{path} does not hold results of this version of gdpruler bench")
