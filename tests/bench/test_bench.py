"""The benchmark's logic, at a tiny scale. Nothing here depends on how fast anything is."""

import json
import subprocess
from math import inf

import pytest

from gdpruler.bench import figures, gdprbench, tables
from gdpruler.bench.lab import Lab, program
from gdpruler.bench.load import BenchError, WrongReply, command
from gdpruler.bench.plot import plot
from gdpruler.bench.rounds import in_turns, play
from gdpruler.bench.scale import ENGINES, FULL, Scale
from gdpruler.bench.suites import COMMAND_SUITES, SUITES, redis_benchmark
from gdpruler.bench.ycsb import YcsbRecords
from tests.support.servers import GDPRULER

TINY = Scale("tiny", 700, 1400, "ADEF", (2,), 1, 0.02, 1 << 14, 40, 2000)
# How many figures each suite gives, where that is not two.
FIGURES = {
    "redis-benchmark": 24,
    "pipelined": 12,
    "distant": 14,
    "overflow": 12,
    "ycsb": 7,
    "collections": 10,
}
FIGURES |= {"memory": 7, "variants": 6, "gdprbench": 4, "rights": 6, "pauses": 3}
FIGURES |= {"item-speed": 12, "item-erasure": 3, "messaging": 4}


@pytest.fixture
def lab(tmp_path_factory):
    # A short path, since that of a Unix socket is limited.
    with Lab(TINY, ENGINES, tmp_path_factory.mktemp("b")) as lab:
        yield lab


def bench(*options):
    return subprocess.run([*GDPRULER, "bench", *map(str, options)], capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUITES)
def test_a_suite_measures_and_leaves_nothing(lab, name, tmp_path):
    if name in (*COMMAND_SUITES, "item-speed", "messaging") and not program("redis-benchmark"):
        pytest.skip("redis-benchmark is not installed")
    with lab.section() as section:
        report = figures.report(SUITES[name](section), TINY, is_judged=False)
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
    rates = {
        "GET": {"bare": 100, "redis": 80, "twemproxy": 90},
        "SET": {"bare": 10, "redis": 2, "twemproxy": 4},
    }
    race = {
        name: {s: [{"requestsPerSecond": rate}] for s, rate in own.items()} for name, own in rates.items()
    }
    report = figures.report(redis_benchmark._shares("row", race, "redis", 0.3, at_least=0.25), FULL, True)
    title, rows = next(tables.tables({"suites": {"suite": report}}))
    assert [title, *tables.markdown(rows)] == [
        "Targets",
        "| Measure | Median | Unit | Target | Verdict | twemproxy | Command |",
        "| --- | --- | --- | --- | --- | --- | --- |",
        "| row: geometric mean | 0.4 | of bare | ≥ 0.3 | met | 0.6 |  |",
        "| row: slowest | 0.2 | of bare | ≥ 0.25 | MISSED | 0.4 | SET |",
    ]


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
    shown = bench("--from", earlier, "--output", output, "--markdown").stdout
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
    }
    for options, cause in refusals.items():
        result = bench(*options)
        assert result.returncode == 1 and cause in result.stderr
    assert (tmp_path / "notes").read_text() == "mine"
