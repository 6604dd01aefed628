"""Draws YCSB against the baselines, and GDPRbench with and without indexes."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from gdpruler.bench.figures import Results
from gdpruler.bench.load import BenchError

PANELS = {
    "ycsb": {"title": "YCSB, encrypted and logged", "xlabel": "workload, clients", "ylabel": "share of bare"},
    "gdprbench": {"title": "GDPRbench", "ylabel": "requests a second", "yscale": "log"},
}


def canvas() -> Any:
    try:
        from matplotlib.figure import Figure as Canvas
    except ImportError:
        raise BenchError("a plot needs matplotlib: pip install 'gdpruler[plot]'") from None
    return Canvas(layout="constrained")


def plot(results: Results, path: Path) -> None:
    names = [name for name in PANELS if name in results["suites"]]
    if not names:
        raise BenchError(f"a plot needs the results of {' or '.join(PANELS)}")
    page = canvas()
    page.set_size_inches(10, 3.4 * len(names))
    for name, (axes,) in zip(names, page.subplots(len(names), squeeze=False), strict=True):
        series: dict[str, dict[str, float]] = defaultdict(dict)
        for found in results["suites"][name]["figures"]:
            row = found["details"]
            if "workload" not in row:  # a mean
                continue
            if name == "ycsb":
                bars = {
                    row["system"]: row.get("shareOfBare", found["value"]),
                    "twemproxy": row.get("twemproxyShare"),
                }
            else:
                bars = {
                    "indexes": row["requestsPerSecond"],
                    "scan": row.get("scan", {}).get("requestsPerSecond"),
                }
            group = f"{row['workload']}\n{row.get('clients', '')}"
            for label, height in bars.items():
                if height:
                    series[f"{label} on {row['engine']}"][group] = height
        groups = list({group: 0 for bars in series.values() for group in bars})
        width = 0.8 / len(series)
        for number, (label, bars) in enumerate(series.items()):
            places = [groups.index(group) - 0.4 + (number + 0.5) * width for group in bars]
            axes.bar(places, bars.values(), width, label=label)
        axes.set(xticks=range(len(groups)), xticklabels=groups, axisbelow=True, **PANELS[name])
        axes.grid(axis="y", linewidth=0.4)
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    try:
        page.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise BenchError(f"cannot write {path}: {error}") from None
