"""The benchmark's logic, at a tiny scale. Nothing here depends on how fast anything is."""

import json
import shlex
import subprocess
from dataclasses import replace
from math import inf

import pytest

from gdpruler.bench import figures, gdprbench, releases, speeds, tables
from gdpruler.bench.lab import Lab, program
from gdpruler.bench.load import BenchError, WrongReply, command
from gdpruler.bench.plot import plot
from gdpruler.bench.releases import THIS_RELEASE, InstalledRelease
from gdpruler.bench.rounds import BARE, OTHER, OWN, TWEMPROXY, Race, in_turns, play, race_by_count
from gdpruler.bench.scale import COMPARISON, ENGINES, FULL, Scale
from gdpruler.bench.suites import COMMAND_SUITES, NEED_REDIS_BENCHMARK, SUITES, redis_benchmark
from gdpruler.bench.ycsb import YcsbRecords
from tests.cli import in_process
from tests.support.servers import GDPRULER

TINY = Scale(
    name="tiny",
    keys=700,
    many_keys=1400,
    workloads="ADEF",
    clients=(2,),
    rounds=1,
    round_seconds=0.01,
    small_cache_bytes=1 << 14,
    gdpr_operations=40,
    log_entries=2000,
    pause_rounds=1,
    soak_seconds=3,
)
# How many figures each suite gives, where that is not two.
FIGURES = {
    "redis-benchmark": 12,
    "distant": 5,
    "overflow": 12,
    "ycsb": 9,
    "collections": 10,
    "memory": 7,
    "variants": 6,
    "gdprbench": 4,
    "rights": 6,
    "pauses": 3,
    "item-speed": 12,
    "item-erasure": 3,
    "messaging": 4,
    "value-owner": 1,
    "search": 6,
    "consent-import": 3,
    "history": 7,
    "soak": 5,
}
# Stands in for the release that the targets refer to, and runs this one.
BASELINE = InstalledRelease(THIS_RELEASE.command, "0.2.0", None)
# A suite of each kind, with one load to compare two releases under.
COMPARED = {"pipelined": "LPOP", "ycsb": "F", "item-speed": "HGET", "pauses": "ERASURE"}


@pytest.fixture
def lab(tmp_path_factory):
    # A short path, since that of a Unix socket is limited.
    with Lab(TINY, ENGINES, tmp_path_factory.mktemp("b")) as lab:
        yield lab


def measure(name, lab):
    if name in NEED_REDIS_BENCHMARK and not program("redis-benchmark"):
        pytest.skip("redis-benchmark is not installed")
    with lab:
        return figures.report(SUITES[name](lab), lab.scale, is_judged=False, other=lab.other)


def race_of(rates):
    return Race({system: [{"requestsPerSecond": rate} for rate in own] for system, own in rates.items()})


def bench(*options):
    return subprocess.run([*GDPRULER, "bench", *map(str, options)], capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SUITES if name != "pipelined"])  # which is compared below
def test_a_suite_measures_and_leaves_nothing(lab, name, tmp_path):
    # Only YCSB has another baseline on RocksDB, so the others keep to one engine.
    engines = ENGINES if name == "ycsb" else ["redis"]
    scale = replace(TINY, only=("GET",)) if name == "distant" else TINY
    report = measure(name, Lab(scale, engines, lab.scratch))
    found = json.loads(json.dumps(report, allow_nan=False))["figures"]
    assert len({figure["name"] for figure in found}) == len(found) == FIGURES.get(name, 2)
    assert all(figure["low"] <= figure["value"] <= figure["high"] for figure in found)
    assert all(figure["met"] is None for figure in found)
    assert not list(lab.scratch.iterdir())
    if name in COMMAND_SUITES and program("nutcracker"):
        assert all(figure["details"]["twemproxyShare"] > 0 for figure in found if figure["unit"] == "of bare")
    if name in ("ycsb", "gdprbench"):
        plot({"suites": {name: report}}, tmp_path / "plot.png")
        assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "load"), COMPARED.items())
def test_a_suite_measures_another_release_too(lab, name, load):
    report = measure(name, Lab(replace(TINY, only=(load,)), ["redis"], lab.scratch, BASELINE))
    assert report["against"] == {"gdpruler": "0.2.0", "form": "interpreted"}
    assert any(figure["target"] for figure in report["figures"])
    details = report["figures"][0]["details"]
    if name == "pauses":
        assert details["pauseMs"] > 0 and details["otherPauseMs"] > 0
    else:
        multiple = details["requestsPerSecond"] / details["otherRequestsPerSecond"]
        assert report["figures"][0]["value"] == pytest.approx(multiple)
        assert min(details["serverCpuUs"], details["otherServerCpuUs"], details["bareRequestsPerSecond"]) > 0
    assert not list(lab.scratch.iterdir())


@pytest.mark.parametrize("workload", "ABCDEF")
def test_a_changed_value_is_noticed(lab, workload):
    records = YcsbRecords(50).load(server := lab.redis(), for_scans=True)
    with server.connect() as link:
        link.call("MSET", *(word for name in records.names for word in (name, name + b"x" * 1004)))
    with pytest.raises(WrongReply, match="GET"):
        play(server, records.scripts(workload, 2), 30)


def test_a_lost_write_is_noticed():
    records = YcsbRecords(1)
    stale, (script,) = records.value(0), records.scripts("F", 1)
    assert b"GET" in next(script)
    assert b"SET" in script.send(stale)
    assert b"GET" in script.send(b"OK")
    with pytest.raises(WrongReply):
        script.send(stale)


@pytest.mark.parametrize(("workload", "writes"), [("A", 0.5), ("B", 0.05), ("C", 0), ("D", 0.05), ("F", 0.5)])
def test_the_mix_is_ycsbs_and_every_request_is_counted(lab, workload, writes):
    records, requests = YcsbRecords(1000).load(server := lab.redis()), 0
    with server.connect() as link:
        link.call("CONFIG", "RESETSTAT")
        while requests < 5000:
            requests += play(server, records.scripts(workload, 4), 0.1)["requests"]
        lines = link.call("INFO", "commandstats").decode().split()
        assert link.call("DBSIZE") == len(records.names)
    calls = {line[8:11]: int(line.split("=")[1].split(",")[0]) for line in lines if line[11:12] == ":"}
    assert sum(calls.values()) == requests
    assert calls.get("set", 0) / sum(calls.values()) == pytest.approx(writes, abs=0.04)
    assert (len(records.names) > 1000) == (workload == "D")


@pytest.mark.slow
def test_gdprbench_notices_a_missing_record(lab):
    enforcer, population = lab.enforcer("rocksdb"), gdprbench.Population(200)
    with enforcer.connect() as link:
        population.load(link)
        assert link.call("DEL", gdprbench.key(0)) == 1
    with pytest.raises(WrongReply):
        population.check_count(enforcer.status()["records"])
    with pytest.raises(WrongReply):
        play(enforcer, population.scripts("processor", 2000), inf, "processor0")


def test_a_scan_notices_a_missing_name(lab):
    records = YcsbRecords(50).load(server := lab.redis(), for_scans=True)
    server.ask("ZREMRANGEBYRANK", "myindex", "1", "-1")
    with pytest.raises(WrongReply, match="ZRANGEBYSCORE"):
        play(server, records.scripts("E", 1), 30)


def test_the_relay_delays_requests_and_keeps_them_whole(lab):
    relay, values = lab.distant_redis(), [bytes([n]) * (n << 12) for n in range(20)]
    with relay.connect() as link, relay.connect() as other:
        link.expect((command("RPUSH", f"list{n}", value) for n, value in enumerate(values)), 1)
        assert list(other.pipeline(command("LPOP", f"list{n}") for n in range(20))) == values
        assert min(link.timed(command("PING"))[1] for _ in range(20)) >= 0.001


@pytest.mark.skipif(not program("redis-benchmark"), reason="redis-benchmark is not installed")
def test_redis_benchmark_notices_a_refusal_and_a_lost_write(lab):
    server = lab.redis()
    with pytest.raises(BenchError, match="redis-benchmark failed"):
        redis_benchmark.run(server, "-c 1 -n 16 NOSUCHCOMMAND", 16)
    sizes = {"counter": redis_benchmark.RANGE}
    server.ask("RPUSH", "mylist", *"x" * redis_benchmark.LIST_ITEMS)
    redis_benchmark.run(server, "-c 2 -r 100 -n 16 INCR counter:__rand_int__", 16)
    redis_benchmark._check(server, sizes, 16)
    with pytest.raises(WrongReply):
        redis_benchmark._check(server, sizes, 17)


def test_the_mean_and_the_slowest_command_stand_beside_their_targets():
    races = {
        "GET": race_of({BARE: [100], OWN: [80], TWEMPROXY: [90]}),
        "SET": race_of({BARE: [10], OWN: [2], TWEMPROXY: [4]}),
    }
    report = figures.report(redis_benchmark._speeds("row", races, None, mean=0.3, slowest=0.25), FULL, True)
    title, rows = next(tables.tables({"suites": {"suite": report}}))
    assert [title, *tables.markdown(rows)] == [
        "Targets",
        "| Measure | Median | Unit | Target | Verdict | twemproxy | Command |",
        "| --- | --- | --- | --- | --- | --- | --- |",
        "| row: geometric mean | 0.4 | of bare | ≥ 0.3 | met | 0.6 |  |",
        "| row: slowest | 0.2 | of bare | ≥ 0.25 | MISSED | 0.4 | SET |",
    ]


def test_a_multiple_is_the_median_of_the_rounds_ratios():
    races = {
        "GET": race_of({BARE: [100, 100, 100], OWN: [40, 90, 20], OTHER: [10, 10, 20]}),
        "ZADD": race_of({BARE: [100, 100, 100], OWN: [10, 10, 10], OTHER: [10, 5, 20]}),
    }
    measured = redis_benchmark._speeds("row", races, BASELINE, mean=1.6, slowest=1.3, zadd=2.0)
    report = figures.report(measured, COMPARISON, True, BASELINE)
    found = [(each["value"], each["low"], each["high"], each["met"]) for each in report["figures"]]
    two = pytest.approx(2)
    assert found == [(4, 1, 9, None), (1, 0.5, 2, False), (two, two, two, True), (1, 1, 1, False)]
    title, _ = next(tables.tables({"suites": {"suite": report}}))
    own = f"gdpruler {THIS_RELEASE.version} ({THIS_RELEASE.form})"
    assert title == f"Targets: {own} against gdpruler 0.2.0 (interpreted)"


@pytest.mark.parametrize(
    ("form", "other", "target"),
    [
        ("compiled", BASELINE, 1.6),
        ("interpreted", BASELINE, 0.8),
        ("compiled", replace(BASELINE, version="0.1.0"), None),
        ("compiled", replace(BASELINE, stated_form="interpreted"), None),
        ("compiled", None, None),
    ],
)
def test_a_target_depends_on_the_form_and_the_other_release(monkeypatch, form, other, target):
    monkeypatch.setattr(releases, "THIS_RELEASE", replace(THIS_RELEASE, stated_form=form))
    assert speeds.target_multiple(other, 1.6) == target


def test_a_run_that_measures_less_is_partial():
    assert COMPARISON.adjusted(9, 1.0, ()).name == "comparison"
    assert COMPARISON.adjusted(1, None, ()).name == "partial"
    assert COMPARISON.adjusted(None, 0.1, ()).name == "partial"
    assert COMPARISON.adjusted(None, None, ("GET",)).name == "partial"


def test_a_round_is_sized_by_the_one_before_or_by_another_race():
    scale = replace(FULL, rounds=2, round_seconds=1)
    rates = {"slow": 10, "fast": 8001}
    first = race_by_count(rates, lambda system, _: {"requestsPerSecond": rates[system]}, scale)
    assert first.counts == {"slow": [2048, 2048, 2048], "fast": [2048, 8000, 8000]}
    assert len(first.rounds["fast"]) == 2
    second = race_by_count(rates, lambda *_: {"requestsPerSecond": 1e6}, scale, counts_of=first)
    assert second.counts == first.counts


@pytest.mark.slow
@pytest.mark.skipif(not program("redis-benchmark"), reason="redis-benchmark is not installed")
def test_the_command_starts_the_other_release(tmp_path):
    calls = tmp_path / "calls"
    script = tmp_path / "other release"
    script.write_text(
        f'echo "$1" >> {shlex.quote(str(calls))}\n'
        '[ "$1" = --version ] && echo "gdpruler 9.9 (compiled)" && exit\n'
        f'exec {shlex.join(GDPRULER)} "$@"\n'
    )
    against = shlex.join(["sh", str(script)])
    result = bench(
        "--against", against, "--quick", "--only", "xadd", "--rounds", 2, "--seconds", 0.01, "--json"
    )
    assert result.returncode == 0, result.stderr
    assert calls.read_text().split() == ["--version", "up"]
    (report,) = json.loads(result.stdout)["suites"].values()
    assert report["against"] == {"gdpruler": "9.9", "form": "compiled"}
    (figure,) = report["figures"]
    assert (figure["name"], figure["unit"], figure["rounds"], figure["target"]) == ("XADD", "× 9.9", 2, None)


def test_each_round_starts_with_another_server():
    assert "".join(in_turns("abc", 4)) == "abcbcacababc"


def test_targets_are_judged_by_the_median():
    measured = [
        figures.figure("a", [0.1, 0.5, 0.6], "", at_least=0.5),
        figures.figure("b", [0.1, 0.49, 9], "", at_least=0.5),
        figures.figure("c", [21], "", at_most=20),
        figures.figure("d", [1], ""),
    ]
    assert [found["met"] for found in figures.report(measured, FULL, True)["figures"]] == [
        True,
        False,
        False,
        None,
    ]


@pytest.mark.slow
def test_the_command_adds_to_earlier_results(tmp_path):
    earlier, output = tmp_path / "earlier.json", tmp_path / "results.json"
    log = figures.report([figures.figure("log size", [31], "bytes", at_most=30)], FULL, True)
    earlier.write_text(json.dumps({"format": 1, "suites": {"log": log}}))
    result = bench("--quick", "--suite", "storage", "--output", output, "--json")
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == json.loads(output.read_text())
    shown = in_process.run("bench", "--from", earlier, "--output", output, "--markdown").stdout
    assert "| ≤ 30 | MISSED |" in shown and "stored bytes" in shown
    assert list(json.loads(output.read_text())["suites"]) == ["storage", "log"]


def test_bad_options_are_refused_and_overwrite_nothing(tmp_path):
    (tmp_path / "notes").write_text("mine")
    refusals = {
        ("--suite", "nothing"): "there is no suite 'nothing'",
        ("--suite", "getm", "--engine", "rocksdb"): "there is no suite 'getm'",
        ("--engine", "redis://127.0.0.1:1"): "the engine is redis or rocksdb",
        ("--quick", "--short"): "--quick does not go with --short",
        ("--quick", "--output", tmp_path / "notes"): "does not hold results",
        ("--against", tmp_path / "absent"): "--version`: No such file or directory",
        ("--against", tmp_path / "notes"): "--version`: Permission denied",
        ("--against", "false"): "`false --version` failed with status 1",
        ("--against", "echo hello"): "names no release of gdpruler",
        ("--against", ""): "--against needs the command",
        ("--against", "'open"): "no closing quotation",
        ("--only", "GET", "--suite", "memory"): "and not with memory",
        ("--only", "XADD", "--suite", "pipelined"): "there is no load 'XADD' among SET, GET",
        ("--only", "E", "--engine", "rocksdb"): "there is no load 'E' among A, B, C, D, F",
    }
    for options, cause in refusals.items():
        result = in_process.run("bench", *options)
        assert result.returncode == 1 and cause in result.stderr
    assert (tmp_path / "notes").read_text() == "mine"
