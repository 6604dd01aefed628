"""Results as tables: the targets first, and then each suite's figures with their details."""

from collections.abc import Iterator, Sequence

from gdpruler.bench.figures import Figure, Results

# The details that are shown, and their headings. The JSON has more.
SUMMARY = {"twemproxyShare": "twemproxy", "slowest": "Command"}
RATES = {"bareRequestsPerSecond": "Bare, a second", "requestsPerSecond": "gdpruler, a second"}
TIMES = {"p50Ms": "p50 ms", "p99Ms": "p99 ms", "smallMs": "Small, ms", "repeatedRatio": "× when repeated"}
SIZES = {"loadsPerRequest": "Loads a request", "peakMiB": "Peak, MiB", "allowedMiB": "Allowed, MiB"}


def tables(results: Results) -> Iterator[tuple[str, list[list[str]]]]:
    """Titles, and rows of which the first holds the headings."""
    if targets := [f for suite in results["suites"].values() for f in suite["figures"] if f["target"]]:
        yield "Targets", _rows(targets, SUMMARY)
    for name, suite in results["suites"].items():
        title = f"{name} ({suite['scale']['name']}, {suite['seconds']:.0f} s)"
        yield title, _rows(suite["figures"], RATES | SUMMARY | TIMES | SIZES)


def markdown(rows: Sequence[Sequence[str]]) -> list[str]:
    return [f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]


def _rows(figures: Sequence[Figure], columns: dict[str, str]) -> list[list[str]]:
    rows = [["Measure", "Median", "Unit", "Target", "Verdict", "Rounds", *columns.values()]]
    for found in figures:
        spread = f"{_cell(found['low'])} to {_cell(found['high'])}" if found["rounds"] > 1 else ""
        target = "".join(
            f"{'≥' if k == 'atLeast' else '≤'} {v:g}" for k, v in (found["target"] or {}).items()
        )
        verdict = {True: "met", False: "MISSED", None: ""}[found["met"]]
        details = [_cell(found["details"].get(name, "")) for name in columns]
        rows.append([found["name"], _cell(found["value"]), found["unit"], target, verdict, spread, *details])
    filled = [place for place in range(len(rows[0])) if any(row[place] for row in rows[1:])]
    return [[row[place] for place in filled] for row in rows]


def _cell(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
