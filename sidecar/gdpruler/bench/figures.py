"""What a suite reports, and the JSON file that holds the reports of one or many runs."""

import json
import os
import platform
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from operator import sub
from pathlib import Path
from statistics import median
from typing import Any

from gdpruler import __version__
from gdpruler.bench.load import BenchError
from gdpruler.bench.scale import Scale

FORMAT = 1
Figure = dict[str, Any]
Results = dict[str, Any]


def figure(name: str, values: Sequence[float], unit: str, details: Any = (), **target: float) -> Figure:
    """The median of the rounds, with their spread. The target is `atLeast` or `atMost`."""
    spread = {"value": median(values), "low": min(values), "high": max(values), "rounds": len(values)}
    return {"name": name, "unit": unit, **spread, "target": target or None, "details": dict(details)}


def report(figures: Iterable[Figure], scale: Scale, is_judged: bool) -> dict[str, Any]:
    """One suite's part of the results. It is judged only at the size for which its targets are stated."""
    began, before, judged = time.time(), _ticks(), []
    for found in figures:
        target, value = found["target"], found["value"]
        is_met = target and target.get("atLeast", value) <= value <= target.get("atMost", value)
        judged.append(found | {"met": is_met if is_judged else None})
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = {"cpu": model[1] if model else platform.machine(), "cores": len(os.sched_getaffinity(0))}
    return {
        "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(began)),
        "seconds": time.time() - began,
        # Time that a hypervisor gave to other guests. Above a few percent, the speeds mean little.
        "stolenShare": (ticks := list(map(sub, _ticks(), before)))[-1] / (sum(ticks) or 1),
        "machine": {"gdpruler": __version__, "python": platform.python_version(), **machine},
        "scale": asdict(scale),
        "figures": judged,
    }


def _ticks() -> list[int]:
    """What the cores have spent their time on. The last is what was stolen."""
    return list(map(int, Path("/proc/stat").read_text().split()[1:9]))


def read_results(paths: Iterable[Path]) -> Results:
    """Of a suite that several files hold, the last stays."""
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
