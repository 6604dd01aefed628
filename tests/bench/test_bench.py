"""The benchmark's logic, at a tiny scale. Nothing here depends on how fast anything is."""

import json
import subprocess
from dataclasses import replace

import pytest

from gdpruler.bench import figures, gdprbench
from gdpruler.bench.lab import Lab, Series, loaded
from gdpruler.bench.load import WrongReply, drive
from gdpruler.bench.plot import plot
from gdpruler.bench.scale import ENGINES, FULL, Scale
from gdpruler.bench.servers import program
from gdpruler.bench.suites import SUITES
from gdpruler.bench.ycsb import Records
from tests.support.servers import GDPRULER

TINY = Scale("tiny", 700, 1400, "ADF", (2,), 1, 0.02, 500, 40, 2000, 0.2)
# How many figures each suite gives at least.
FIGURES = {"ycsb": 6, "variants": 6, "redis-benchmark": 6, "collections": 5, "gdprbench": 4, "rights": 6}


@pytest.fixture
def lab(tmp_path_factory):
    # A short path, since that of a Unix socket is limited.
    with Lab(TINY, ["redis"], tmp_path_factory.mktemp("b")).section() as section:
        yield section


def bench(*options):
    return subprocess.run([*GDPRULER, "bench", *map(str, options)], capture_output=True, text=True)


@pytest.mark.parametrize("name", SUITES)
def test_a_suite_measures_and_leaves_nothing(lab, name, tmp_path):
    if name == "redis-benchmark" and not program(name):
        pytest.skip("redis-benchmark is not installed")
    with replace(lab, engines=ENGINES if name == "ycsb" else lab.engines).section() as section:
        report = figures.report(SUITES[name](section), TINY)
    found = json.loads(json.dumps(report, allow_nan=False))["figures"]
    assert len({figure["name"] for figure in found}) == len(found) >= FIGURES.get(name, 2)
    assert all(figure["low"] <= figure["value"] <= figure["high"] for figure in found)
    assert all(figure["met"] is None for figure in found)
    assert not list(lab.scratch.iterdir())
    if name in ("ycsb", "gdprbench"):
        plot({"suites": {name: report}}, tmp_path / "plot.png")
        assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("workload", "ABCDF")
def test_a_changed_value_is_noticed(lab, workload):
    server, records = lab.redis(), Records(50)
    loaded(server, records)
    with server.connect() as link:
        link.call("MSET", *(word for name in records.names for word in (name, name + b"x" * 1004)))
    with pytest.raises(WrongReply, match="GET"):
        Series().run(server, records.scripts(workload, 2), 30)


def test_a_lost_write_is_noticed():
    records = Records(1)
    stale, (script,) = records.value(0), records.scripts("F", 1)
    assert b"GET" in next(script)
    assert b"SET" in script.send(stale)
    assert b"GET" in script.send(b"OK")
    with pytest.raises(WrongReply):
        script.send(stale)


@pytest.mark.parametrize(("workload", "writes"), [("A", 0.5), ("B", 0.05), ("C", 0), ("D", 0.05), ("F", 0.5)])
def test_the_mix_is_ycsbs_and_every_request_is_counted(lab, workload, writes):
    server, records = lab.redis(), Records(1000)
    loaded(server, records)
    series = Series()
    with server.connect() as link:
        link.call("CONFIG", "RESETSTAT")
        while sum(len(sample.latencies) for sample in series.samples) < 5000:
            series.run(server, records.scripts(workload, 4), 0.1)
        lines = link.call("INFO", "commandstats").decode().split()
        assert link.call("DBSIZE") == len(records.names)
    calls = {line[8:11]: int(line.split("=")[1].split(",")[0]) for line in lines if line[11:12] == ":"}
    assert sum(calls.values()) == sum(len(sample.latencies) for sample in series.samples)
    assert calls.get("set", 0) / sum(calls.values()) == pytest.approx(writes, abs=0.04)
    assert (len(records.names) > 1000) == (workload == "D")


def test_gdprbench_notices_a_missing_record(lab):
    enforcer, population = lab.enforcer("rocksdb"), gdprbench.Population(200)
    with enforcer.connect() as link:
        population.load(link)
        assert link.call("DEL", gdprbench.key(0)) == 1
    with pytest.raises(WrongReply):
        population.check_count(enforcer.status()["records"])
    with enforcer.connect("processor0") as link, pytest.raises(WrongReply):
        for script in population.scripts("processor", 2000):
            drive([link], [script])


def test_targets_are_judged_by_the_median():
    measured = [
        figures.figure("a", [0.1, 0.5, 0.6], "", at_least=0.5),
        figures.figure("b", [0.1, 0.49, 9], "", at_least=0.5),
        figures.figure("c", [21], "", at_most=20),
        figures.figure("d", [1], ""),
    ]
    assert [found["met"] for found in figures.report(measured, FULL)["figures"]] == [True, False, False, None]


def test_the_command_adds_to_earlier_results(tmp_path):
    earlier, output = tmp_path / "earlier.json", tmp_path / "results.json"
    log = figures.report([figures.figure("log size", [31], "bytes", at_most=30)], FULL)
    earlier.write_text(json.dumps(figures.merged({"suites": {"log": log}})))
    result = bench("--quick", "--suite", "storage", "--output", output, "--json")
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == json.loads(output.read_text())
    shown = bench("--from", earlier, "--output", output).stdout
    assert "≤ 30: MISSED" in shown and "stored bytes" in shown
    assert list(json.loads(output.read_text())["suites"]) == ["storage", "log"]


def test_bad_options_are_refused_and_overwrite_nothing(tmp_path):
    (tmp_path / "notes").write_text("mine")
    refusals = {
        ("--suite", "nothing"): "there is no suite 'nothing'",
        ("--suite", "getm", "--engine", "rocksdb"): "there is no suite 'getm'",
        ("--engine", "redis://127.0.0.1:1"): "the engine is redis or rocksdb",
        ("--quick", "--output", tmp_path / "notes"): "does not hold results",
    }
    for options, cause in refusals.items():
        result = bench(*options)
        assert result.returncode == 1 and cause in result.stderr
    assert (tmp_path / "notes").read_text() == "mine"
