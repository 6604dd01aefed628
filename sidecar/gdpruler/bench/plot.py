"""Draws YCSB against the baselines, and GDPRbench with and without indexes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gdpruler.bench.figures import Figure, Results
from gdpruler.bench.load import BenchError

COLOURS = ("#1f6fb2", "#9aa5ad", "#e08a1e", "#e8cfa6")
# A bar's height, and the ends of its whisker.
Bar = tuple[float, float, float]


def canvas() -> Any:
    try:
        from matplotlib.figure import Figure as Canvas
    except ImportError:
        raise BenchError("a plot needs matplotlib: pip install 'gdpruler[plot]'") from None
    return Canvas(layout="constrained")


def plot(results: Results, path: Path) -> None:
    panels = [(name, draw) for name, draw in PANELS.items() if name in results["suites"]]
    if not panels:
        raise BenchError(f"a plot needs the results of {' or '.join(PANELS)}")
    page = canvas()
    page.set_size_inches(10, 3.4 * len(panels))
    for (name, draw), (axes,) in zip(panels, page.subplots(len(panels), squeeze=False), strict=True):
        draw(axes, results["suites"][name]["figures"])
    try:
        page.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise BenchError(f"cannot write {path}: {error}") from None


def _ycsb(axes: Any, figures: Sequence[Figure]) -> None:
    series: dict[str, dict[str, Bar]] = {}
    for found in figures:
        details = found["details"]
        bars = series.setdefault(f"{details['system']} on {details['engine']}", {})
        bars[f"{details['workload']}\n{details['clients']}"] = (found["value"], found["low"], found["high"])
    _bars(axes, series)
    axes.set(
        title="YCSB, encrypted and logged", xlabel="workload, clients", ylabel="share of the bare engine"
    )


def _gdprbench(axes: Any, figures: Sequence[Figure]) -> None:
    series: dict[str, dict[str, Bar]] = {}
    for details in (found["details"] for found in figures):
        for label, measured in (("indexes", details), ("scan", details.get("scan"))):
            if measured:
                rate = measured["requestsPerSecond"]
                series.setdefault(f"{details['engine']}, {label}", {})[details["workload"]] = (
                    rate,
                    rate,
                    rate,
                )
    _bars(axes, series)
    axes.set(title="GDPRbench", ylabel="requests a second", yscale="log")


def _bars(axes: Any, series: Mapping[str, Mapping[str, Bar]]) -> None:
    groups = list(dict.fromkeys(group for bars in series.values() for group in bars))
    width = 0.8 / len(series)
    for number, (label, bars) in enumerate(series.items()):
        places = [groups.index(group) - 0.4 + (number + 0.5) * width for group in bars]
        below, above = zip(*((value - low, high - value) for value, low, high in bars.values()), strict=True)
        heights = [bar[0] for bar in bars.values()]
        whiskers = {"yerr": [below, above], "error_kw": {"linewidth": 0.7}}
        axes.bar(places, heights, width, label=label, color=COLOURS[number], **whiskers)
    axes.set_xticks(range(len(groups)), groups)
    axes.set_axisbelow(True)
    axes.grid(axis="y", linewidth=0.4)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


PANELS = {"ycsb": _ycsb, "gdprbench": _gdprbench}
