"""What needs no cluster in the pages about Kubernetes. `tests/e2e/test_guides.py` has the rest."""

import math
import re

import pytest
import yaml

from gdpruler.resources.models import KINDS
from gdpruler_operator.status.conditions import PHASES
from gdpruler_operator.status.writer import ALARMING
from tests.support.guides import MAKE_RUN, follow, section
from tests.support.servers import ROOT, free_port
from tools.reference import resources

RULES = yaml.safe_load((ROOT / "charts/gdpruler/monitoring/rules.yaml").read_text())["groups"][0]["rules"]
DELAYS = {"m": "minute", "d": "day"}


def first_cells(text):
    return re.findall(r"(?m)^\| ?`(\w+)` ?\|", text)


def test_each_alert_is_explained_with_its_severity_and_its_delay():
    def delay(rule):
        count, unit = rule.get("for", "0m")[:-1], DELAYS[rule.get("for", "0m")[-1]]
        return {"0": "at once", "1": f"after 1 {unit}"}.get(count, f"after {count} {unit}s")

    page = (ROOT / "docs/reference/alerts.md").read_text()
    explained = re.findall(r"(?m)^### (\w+)\n\n\*(\w+), ([^*]+)\.\*", page)
    assert sorted(explained) == sorted(
        (rule["alert"], rule["labels"]["severity"].capitalize(), delay(rule)) for rule in RULES
    )
    from_operator = re.findall(r"### (\w+)", section(page, "Alerts from the operator"))
    assert set(from_operator) == {
        rule["alert"] for rule in RULES if re.search("gdpruler_(operator|store)_", rule["expr"])
    }


def test_each_condition_and_each_reason_for_ready_or_reconciling_is_explained():
    source = "".join(path.read_text() for path in (ROOT / "operator/gdpruler_operator/status").glob("*.py"))
    reasons = re.findall(r'Readiness\(\s*"(?:Ready|Reconciling)",\s*"(\w+)"', source)
    explained = first_cells(section(resources.render(), "Conditions"))
    assert set(explained) == {*PHASES, *ALARMING, *reasons}


@pytest.mark.slow
def test_there_is_an_example_of_each_kind_and_together_they_are_a_valid_store(tmp_path):
    assert list(resources.examples()) == list(KINDS)
    (tmp_path / "examples.yaml").write_text("---\n".join(resources.examples().values()))
    printed = follow(
        "how-to/gitops.md", tmp_path, sections=["Before the merge"], after="gdpruler check -f examples.yaml"
    )
    assert printed.count("ok: store shop") == 2


@pytest.mark.slow
def test_an_enforcer_without_kubernetes_has_the_metrics_to_alert_on(tmp_path):
    after = "curl --silent http://127.0.0.1:8080/metrics"
    printed = follow(
        "how-to/monitor.md", tmp_path, sections=["Without Kubernetes"], before=MAKE_RUN, after=after
    )
    text = section((ROOT / "docs/how-to/monitor.md").read_text(), "Without Kubernetes")
    assert set(re.findall(r"gdpruler_\w+", text)) <= set(re.findall(r"# TYPE (\w+)", printed))


def three_free_ports(*offsets):
    """Return the digits to which 1, 2 and 3 can be added to name a free port each."""
    first = free_port(*{offset + step for offset in (0, *offsets) for step in range(13)} - {0})
    return str(math.ceil(first / 10))


@pytest.mark.slow
def test_three_shards_without_kubernetes(tmp_path):
    # Redis's bus and the enforcers' peer ports lie at fixed distances from the engines' ports.
    ports = {"700": three_free_ports(10_000, 20_000), "638": three_free_ports(), "808": three_free_ports()}
    after = f"redis-cli -p {ports['700']}1 cluster info"
    printed = follow(
        "how-to/shards.md", tmp_path, sections=["Without Kubernetes"], replacing=ports, after=after
    )
    assert "cluster_size:3" in printed and "cluster_slots_ok:16384" in printed
