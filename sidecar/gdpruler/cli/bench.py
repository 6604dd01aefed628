"""`gdpruler bench`."""

import json
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from gdpruler.bench import figures, plot, tables
from gdpruler.bench.figures import Report, Results
from gdpruler.bench.lab import Lab, program
from gdpruler.bench.load import BenchError
from gdpruler.bench.releases import InstalledRelease, installed_release
from gdpruler.bench.scale import COMPARISON, ENGINES, FULL, QUICK, SHORT, Scale
from gdpruler.bench.suites import (
    COMPARISON_SUITES,
    FULL_SUITES,
    LOADS,
    NEED_REDIS_BENCHMARK,
    ON_ANY_ENGINE,
    QUICK_SUITES,
    SHARE_SUITES,
    SHORT_SUITES,
    SUITES,
)
from gdpruler.cli.output import JsonOption, deliver, print_json, table

_STOPPING = (signal.SIGINT, signal.SIGTERM)


def register(app: typer.Typer) -> None:
    app.command()(bench)


def bench(
    suites: Annotated[
        list[str] | None,
        typer.Option(
            "--suite",
            "-s",
            metavar="SUITE",
            help=f"Run only this suite. The suites are {', '.join(SUITES)}. Repeatable.",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Make a very small run, to see that the benchmark works.")
    ] = False,
    short: Annotated[
        bool, typer.Option("--short", help="Run only the main suites, some of them on less data.")
    ] = False,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND",
            help="Compare with another installed release, which this command starts. The two are measured "
            "in turns.",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LOAD",
            help="Measure only this load: a Redis command, a YCSB workload, `erasure`, `reload` or "
            "`expiry`. Repeatable.",
        ),
    ] = None,
    rounds: Annotated[
        int | None,
        typer.Option(
            min=1, max=100, metavar="COUNT", help="How many rounds to measure for each figure, from 1 to 100."
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(min=0.01, max=60, metavar="SECONDS", help="How long each round lasts, from 0.01 to 60."),
    ] = None,
    engine: Annotated[
        str | None, typer.Option(metavar="ENGINE", help="Measure only on `redis`, or only on `rocksdb`.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Add the results to this JSON file, after each suite."
        ),
    ] = None,
    earlier: Annotated[
        list[Path] | None,
        typer.Option(
            "--from",
            metavar="FILE",
            help="Show the results in this file too, and run only the suites that --suite names. Repeatable.",
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        typer.Option(
            "--plot",
            metavar="FILE",
            help="Draw the results into a `.png`, `.svg` or `.pdf` file. This needs the package's `plot` "
            "extra.",
        ),
    ] = None,
    scratch: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            file_okay=False,
            metavar="DIR",
            help="An existing folder for the servers' files. Default: the system's temporary folder.",
        ),
    ] = None,
    as_json: JsonOption = False,
    as_markdown: Annotated[
        bool, typer.Option("--markdown", help="Print the results as Markdown tables.")
    ] = False,
) -> None:
    """Measure speed and size, beside bare Redis and RocksDB.

    The benchmark starts its own servers, and touches no store of yours. It runs on Linux, and needs
    `redis-server` and `redis-benchmark` unless you give `--engine rocksdb`.

    Examples:
        gdpruler bench --quick
        gdpruler bench -s redis-benchmark --only GET
    """
    if engine not in (None, *ENGINES):
        raise BenchError(f"the engine is {' or '.join(ENGINES)}")
    if (quick and short) or (as_json and as_markdown):
        raise BenchError("--quick does not go with --short, nor --json with --markdown")
    other = None if against is None else installed_release(against)
    preset, usual = _preset(quick, short, other)
    scale = preset.adjusted(rounds, seconds, tuple(load.upper() for load in only or ()))
    chosen = []
    if suites or not earlier:
        chosen = _chosen(suites or [], usual, engine, other, scale)
        _require_programs(chosen, engine)
    if picture:
        plot.canvas()  # a missing library should not show only after the run
    kept = [output] if output and output.is_file() else []
    results = figures.read_results([*kept, *(earlier or [])])
    _save(results, output)
    for name, report in _run(chosen, scale, _engines(engine, other), scratch, other):
        results["suites"][name] = report
        _save(results, output)
    if as_json:
        print_json(results)
    else:
        for title, rows in tables.tables(results):
            lines = [f"## {title}\n", *tables.markdown(rows)] if as_markdown else [title, *table(rows)]
            typer.echo("\n".join(lines) + "\n")
    if picture:
        plot.plot(results, picture)


def _preset(quick: bool, short: bool, other: InstalledRelease | None) -> tuple[Scale, Sequence[str]]:
    """Return the size of the run, and the suites that it has unless some are named."""
    if quick:
        return QUICK, COMPARISON_SUITES if other else QUICK_SUITES
    if short:
        return SHORT, COMPARISON_SUITES if other else SHORT_SUITES
    if other:
        return COMPARISON, COMPARISON_SUITES
    return FULL, FULL_SUITES


def _engines(engine: str | None, other: InstalledRelease | None) -> Sequence[str]:
    if engine:
        return [engine]
    return ["redis"] if other else ENGINES


def _chosen(
    named: Sequence[str],
    usual: Sequence[str],
    engine: str | None,
    other: InstalledRelease | None,
    scale: Scale,
) -> list[str]:
    """Return the suites to run, in their usual order."""
    if sys.platform != "linux":
        raise BenchError("the benchmark runs on Linux only")
    available = (*ON_ANY_ENGINE, "redis-benchmark", "soak") if engine == "rocksdb" else tuple(SUITES)
    for name in named:
        if name not in available:
            raise BenchError(f"there is no suite {name!r} among {', '.join(available)}")
        if (other or scale.only) and name not in LOADS:
            raise BenchError(f"--against and --only go with {', '.join(LOADS)}, and not with {name}")
    # Unless it is named, a run on RocksDB leaves out what needs Redis as its baseline.
    wanted = named or [name for name in usual if engine != "rocksdb" or name in ON_ANY_ENGINE]
    chosen = [name for name in SUITES if name in wanted]
    if not scale.only:
        return chosen
    loads = {name: _loads(name, scale, engine) for name in chosen}
    known = dict.fromkeys(load for own in loads.values() for load in own)
    for load in scale.only:
        if load not in map(str.upper, known):
            raise BenchError(f"there is no load {load!r} among {', '.join(known)}")
    return [name for name in chosen if any(map(scale.includes, loads[name]))]


def _loads(suite: str, scale: Scale, engine: str | None) -> Sequence[str]:
    if suite == "ycsb":
        return scale.workloads_on(engine or "redis")
    return LOADS.get(suite, ())


def _require_programs(suites: Sequence[str], engine: str | None) -> None:
    if (engine != "rocksdb" or "redis-benchmark" in suites) and not program("redis-server"):
        raise BenchError("redis-server is not installed")
    if any(name in NEED_REDIS_BENCHMARK for name in suites) and not program("redis-benchmark"):
        raise BenchError("redis-benchmark is not installed")


def _is_judged(suite: str, scale: Scale) -> bool:
    """Return whether the suite runs at the size for which its targets are stated."""
    if scale.name == SHORT.name:
        return suite in SHARE_SUITES
    return scale.name in (FULL.name, COMPARISON.name)


def _run(
    names: Sequence[str],
    scale: Scale,
    engines: Sequence[str],
    scratch: Path | None,
    other: InstalledRelease | None,
) -> Iterator[tuple[str, Report]]:
    for number in _STOPPING:
        signal.signal(number, _interrupt)
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    # Redrawn only between suites, since a thread for it would take time from the measurements.
    bar = Progress(
        *columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
    )
    with bar, tempfile.TemporaryDirectory(prefix="gdpruler-bench-", dir=scratch) as folder:
        task = bar.add_task("", total=len(names))
        for place, name in enumerate(names):
            bar.update(task, description=name, completed=place, refresh=True)
            try:
                with Lab(scale, engines, Path(folder).resolve(), other) as lab:
                    yield name, figures.report(SUITES[name](lab), scale, _is_judged(name, scale), other)
            except (OSError, subprocess.TimeoutExpired) as error:
                raise BenchError(f"{name} failed: {error}") from None


def _interrupt(*_: object) -> None:
    """End the run by unwinding, which stops the servers. A second signal must not cut that short."""
    for number in _STOPPING:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def _save(results: Results, output: Path | None) -> None:
    if output:
        deliver(json.dumps(results, indent=1), output)
