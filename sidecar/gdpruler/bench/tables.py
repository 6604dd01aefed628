"""Results as tables: the targets first, and then each suite's figures with their details."""

from collections.abc import Iterator, Sequence

from gdpruler.bench.figures import Figure, Report, Results

# The details that are shown, and their headings. The JSON has more.
_SHARES = {"shareOfBare": "Of bare", "twemproxyShare": "twemproxy", "slowest": "Command"}
_RATES = {
    "bareRequestsPerSecond": "Bare, a second",
    "twemproxyRequestsPerSecond": "twemproxy, a second",
    "otherRequestsPerSecond": "Other, a second",
    "requestsPerSecond": "gdpruler, a second",
}
_CPU = {"otherServerCpuUs": "Other's CPU µs", "serverCpuUs": "CPU µs", "clientBusy": "Client busy"}
_TIMES = {"p50Ms": "p50 ms", "p99Ms": "p99 ms", "smallMs": "Small, ms", "repeatedRatio": "× when repeated"}
_PAUSES = {"otherPauseMs": "Other, ms", "otherEventSeconds": "Other took, s", "eventSeconds": "Took, s"}
_SIZES = {"loadsPerRequest": "Loads a request", "peakMiB": "Peak, MiB", "allowedMiB": "Allowed, MiB"}

_BOUNDS = {"atLeast": "≥", "atMost": "≤"}
_VERDICTS = {True: "met", False: "MISSED", None: ""}


def tables(results: Results) -> Iterator[tuple[str, list[list[str]]]]:
    """Yield each table's title and rows. The first row has the headings."""
    reports = results["suites"]
    targets = [found for report in reports.values() for found in report["figures"] if found["target"]]
    if targets:
        # Merged results may come from different releases, and then only the suites' own titles name them.
        compared = {_releases(report) for report in reports.values()}
        title = "Targets" + (compared.pop() if len(compared) == 1 else "")
        yield title, _rows(targets, _SHARES | {"otherPauseMs": _PAUSES["otherPauseMs"]})
    for name, report in reports.items():
        title = f"{name} ({report['scale']['name']}, {report['seconds']:.0f} s){_releases(report)}"
        yield title, _rows(report["figures"], _RATES | _SHARES | _CPU | _TIMES | _PAUSES | _SIZES)


def markdown(rows: Sequence[Sequence[str]]) -> list[str]:
    rule = ["---"] * len(rows[0])
    return [f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:])]


def _releases(report: Report) -> str:
    if not report.get("against"):
        return ""
    name = "gdpruler {gdpruler} ({form})"
    return f": {name.format_map(report['machine'])} against {name.format_map(report['against'])}"


def _rows(figures: Sequence[Figure], columns: dict[str, str]) -> list[list[str]]:
    """Return the rows, without the columns that no figure fills."""
    headings = ["Measure", "Median", "Unit", "Target", "Verdict", "Rounds", *columns.values()]
    body = [_row(found, columns) for found in figures]
    filled = [place for place in range(len(headings)) if any(row[place] for row in body)]
    return [[row[place] for place in filled] for row in (headings, *body)]


def _row(found: Figure, columns: dict[str, str]) -> list[str]:
    bounds = found["target"] or {}
    target = "".join(f"{_BOUNDS[kind]} {bound:g}" for kind, bound in bounds.items())
    spread = f"{_cell(found['low'])} to {_cell(found['high'])}" if found["rounds"] > 1 else ""
    details = [_cell(found["details"].get(name, "")) for name in columns]
    return [
        found["name"],
        _cell(found["value"]),
        found["unit"],
        target,
        _VERDICTS[found["met"]],
        spread,
        *details,
    ]


def _cell(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
