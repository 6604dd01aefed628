"""The chart's alerts and dashboard."""

import json
import re
import shutil
import subprocess

import pytest
import yaml
from prometheus_client import generate_latest

from gdpruler.http.metrics import Metrics
from gdpruler.monitor.reporting.status import warnings_in
from gdpruler_operator import metrics
from tests.support.inprocess import running
from tests.support.servers import ROOT

FOLDER = ROOT / "charts/gdpruler/monitoring"
RULES = yaml.safe_load((FOLDER / "rules.yaml").read_text())["groups"][0]["rules"]
PANELS = json.loads((FOLDER / "dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not on PATH")


def promtool(*arguments):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_each_summary_is_whole():
    assert all(
        list(rule["annotations"]) == ["summary"] and rule["annotations"]["summary"][-1] == "."
        for rule in RULES
    )


async def test_every_metric_that_they_use_exists_and_every_warning_has_an_alert(tmp_path):
    async with running(tmp_path, "rocksdb", {}) as store:
        status = store.monitor.status.of_enforcer()
    status["backups"] = {
        "lastScheduled": {"time": "2026-12-24T02:00:00Z"},
        "failure": "!",
        "ledgerTrouble": "!",
    }
    status["purgeFailure"], reasons = "!", set()
    for is_full in (False, True):
        status["memory"] |= {"full": is_full, "warning": "!"}
        status["log"] |= {"full": is_full, "warning": "!", "archiveTrouble": "!"}
        reasons |= set(warnings_in(status))
    assert metrics.CURRENT
    exposed = set(
        re.findall(r"# TYPE (\w+)", (Metrics(lambda: status).exposition() + generate_latest()).decode())
    )
    expressions = " ".join([rule["expr"] for rule in RULES] + QUERIES)
    assert set(re.findall(r"gdpruler_\w+", expressions)) - exposed == {"gdpruler_io_store"}  # a label
    assert reasons == set(re.findall(r'gdpruler_warning\{reason="(\w+)"', expressions))


@needs_promtool
def test_promtool_takes_the_rules_and_the_dashboards_queries(tmp_path):
    promtool("check", "rules", FOLDER / "rules.yaml")
    recorded = [{"record": f"panel_{number}", "expr": query} for number, query in enumerate(QUERIES)]
    (tmp_path / "panels.yaml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": recorded}]}))
    promtool("check", "rules", tmp_path / "panels.yaml")


@needs_promtool
@pytest.mark.parametrize(
    ("alert", "series", "labels"),
    [
        ("AuditVolumeFullSoon", {"audit_bytes": "0+3x200", "audit_room_bytes": "1000x200"}, {}),
        ("AuditVolumeFullSoon", {"audit_bytes": "0+2x125 250x75", "audit_room_bytes": "1000x200"}, None),
        ("OperatorHasNoStandby", {"operator_leading": "1x200"}, {}),
        (
            "OperatorHasNoStandby",
            {'operator_leading{pod="a"}': "1x200", 'operator_leading{pod="b"}': "0x200"},
            None,
        ),
        ("OperatorDown", {'operator_current{pod="a"}': "1x200", 'operator_current{pod="b"}': "0x200"}, None),
        ("OperatorDown", {"operator_current": "0x200"}, {}),
        ("KeyRefused", {"operator_refusals_total": "_x145 1x55"}, {}),
        ("KeyRefused", {"operator_refusals_total": "1x145 2x55"}, {}),
        ("KeyRefused", {"operator_refusals_total": "_x100 1x100"}, None),
    ],
)
def test_alerts_fire_when_they_should(tmp_path, alert, series, labels):
    (rule,) = (rule for rule in RULES if rule["alert"] == f"Gdpruler{alert}")
    firing = (
        [] if labels is None else [{"exp_labels": rule["labels"], "exp_annotations": rule["annotations"]}]
    )
    test = {
        "interval": "1m",
        "input_series": [{"series": f"gdpruler_{name}", "values": values} for name, values in series.items()],
        "alert_rule_test": [{"eval_time": "150m", "alertname": rule["alert"], "exp_alerts": firing}],
    }
    (tmp_path / "test.yaml").write_text(
        yaml.safe_dump({"rule_files": [str(FOLDER / "rules.yaml")], "tests": [test]})
    )
    promtool("test", "rules", tmp_path / "test.yaml")
