"""`gdpruler bench`."""

import json
import signal
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from gdpruler.bench import figures, plot
from gdpruler.bench.figures import Figure, Results
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchError
from gdpruler.bench.scale import ENGINES, FULL, QUICK, Scale
from gdpruler.bench.servers import required
from gdpruler.bench.suites import QUICK_SUITES, SUITES
from gdpruler.cli.output import JsonOption, deliver, print_json, print_table

_ON_ANY_ENGINE = ("ycsb", "variants", "gdprbench")
_STOPPING = (signal.SIGINT, signal.SIGTERM)
_HEADER = ("measure", "median", "unit", "spread", "requests/s", "p50 ms", "p99 ms", "target")


def register(app: typer.Typer) -> None:
    app.command()(bench)


def bench(
    suites: Annotated[
        list[str] | None, typer.Option("--suite", "-s", help=f"Run only these: {', '.join(SUITES)}.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A small run, in under a minute.")] = False,
    engine: Annotated[str | None, typer.Option(help="Only redis, or only rocksdb.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Add the results to this JSON file.")
    ] = None,
    earlier: Annotated[
        list[Path] | None,
        typer.Option("--from", help="Merge these results, and run only what --suite names."),
    ] = None,
    picture: Annotated[Path | None, typer.Option("--plot", help="Draw a .png, .svg or .pdf.")] = None,
    scratch: Annotated[
        Path | None, typer.Option(exists=True, file_okay=False, help="Where the servers' files go.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure speed and size against bare Redis and RocksDB, on servers that it starts itself."""
    if engine not in (None, *ENGINES):
        raise BenchError(f"the engine is {' or '.join(ENGINES)}")
    chosen = _chosen(suites, quick, engine) if suites or not earlier else []
    if picture:
        plot.canvas()  # a missing library should not show only after the run
    kept = [output] if output and output.is_file() else []
    results = figures.merged(*map(figures.read_results, [*kept, *(earlier or [])]))
    _save(results, output)
    for name, report in _run(chosen, QUICK if quick else FULL, [engine] if engine else ENGINES, scratch):
        results["suites"][name] = report
        _save(results, output)
    if as_json:
        print_json(results)
    else:
        print_table((_row(f) for suite in results["suites"].values() for f in suite["figures"]), _HEADER)
    if picture:
        plot.plot(results, picture)


def _chosen(named: list[str] | None, quick: bool, engine: str | None) -> list[str]:
    if sys.platform != "linux":
        raise BenchError("the benchmark runs on Linux only")
    available = _ON_ANY_ENGINE if engine == "rocksdb" else tuple(SUITES)
    for name in named or ():
        if name not in available:
            raise BenchError(f"there is no suite {name!r} among {', '.join(available)}")
    chosen = named or [name for name in available if name in QUICK_SUITES or not quick]
    if engine != "rocksdb":
        required("redis-server")
    if "redis-benchmark" in chosen:
        required("redis-benchmark")
    return chosen


def _run(
    names: Sequence[str], scale: Scale, engines: Sequence[str], scratch: Path | None
) -> Iterator[tuple[str, dict[str, object]]]:
    for number in _STOPPING:
        signal.signal(number, _interrupt)
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    # Redrawn only between measurements, since a thread for it would take time from them.
    bar = Progress(
        *columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
    )
    with bar, tempfile.TemporaryDirectory(prefix="gdpruler-bench-", dir=scratch) as folder:
        task, lab = bar.add_task("", total=len(names)), Lab(scale, engines, Path(folder).resolve())
        for place, name in enumerate(names):

            def show(step: str, done: float, place: int = place, name: str = name) -> None:
                bar.update(task, description=f"{name}: {step}", completed=place + done, refresh=True)

            show("starting", 0)
            try:
                with replace(lab, progress=show).section() as section:
                    yield name, figures.report(SUITES[name](section), scale)
            except OSError as error:
                raise BenchError(f"{name} failed: {error}") from None


def _interrupt(*_: object) -> None:
    """Unwinding stops the servers, and a second signal must not cut that short."""
    for number in _STOPPING:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def _save(results: Results, output: Path | None) -> None:
    if output:
        deliver(json.dumps(results, indent=1), output)


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _row(found: Figure) -> list[str]:
    spread = f"{_number(found['low'])} to {_number(found['high'])}" if found["rounds"] > 1 else ""
    measured = [_number(found["details"].get(name)) for name in ("requestsPerSecond", "p50Ms", "p99Ms")]
    target = ""
    if found["met"] is not None:
        ((bound, limit),) = found["target"].items()
        target = f"{'≥' if bound == 'atLeast' else '≤'} {limit:g}: {'met' if found['met'] else 'MISSED'}"
    return [found["name"], _number(found["value"]), found["unit"], spread, *measured, target]
