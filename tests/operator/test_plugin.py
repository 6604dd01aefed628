"""`kubectl gdpruler status`, on a store whose status says Ready."""

import json
import subprocess

import pytest
import typer
from typer.testing import CliRunner

from gdpruler.resources.store import StoreSpec
from gdpruler_operator.config import Config
from gdpruler_operator.kube import kinds
from gdpruler_operator.kubectl.status import status
from gdpruler_operator.status.conditions import timestamp
from gdpruler_operator.workload.containers import PodInputs
from gdpruler_operator.workload.pods import stateful_set
from tests.operator.test_manifests import SHOP, with_status

LONG_AGO = "2020-01-01T00:00:00.000000Z"


class Cluster:
    """Answers in kubectl's place. At first all is well."""

    def __init__(self):
        self.resources = [with_status("CompliantStore", "Ready")]
        self.resources[0]["status"]["serving"] = "1/1"
        spec = StoreSpec.model_validate({"confidential": {"tee": "simulated"}})
        self.stateful_set = stateful_set(PodInputs(SHOP, spec, Config("ns", "operator", "image:1"), "key"), 1)
        self.stateful_set["metadata"] |= {"uid": "1", "resourceVersion": "1", "generation": 1}
        self.stateful_set["status"] = {"observedGeneration": 1, "updateRevision": "a"}
        self.pod = SHOP.child(
            kinds.POD, "shop-0", status={"conditions": [{"type": "Ready", "status": "True"}]}
        )
        self.pod["metadata"] |= {"uid": "2", "resourceVersion": "2"}
        self.pod["metadata"]["labels"]["controller-revision-hash"] = "a"
        self.lease = {"holderIdentity": "one", "renewTime": timestamp()}
        self.renewals = []
        self.image = {"name": "GDPRULER_IMAGE", "value": "image:1"}
        self.deployment = {
            "metadata": {"generation": 1},
            "spec": {"template": {"spec": {"containers": [{"name": "operator", "env": [self.image]}]}}},
            "status": {"observedGeneration": 1, "replicas": 2, "updatedReplicas": 2},
        }
        self.error_in_operators_namespace = ""

    def run(self, command, **_):
        what = command[2]
        if "--namespace=ns" in command and self.error_in_operators_namespace:
            return subprocess.CompletedProcess(command, 1, "", self.error_in_operators_namespace)
        if what == "statefulsets,pods":
            found = {"items": [self.stateful_set, self.pod]}
        elif what == "leases.coordination.k8s.io/operator":
            found = self.lease and {"spec": dict(self.lease)}
            if self.renewals:
                self.lease["renewTime"] = self.renewals.pop()
        elif what == "deployments.apps/operator":
            found = self.deployment
        else:
            found = {"items": self.resources}
        return subprocess.CompletedProcess(command, 0, json.dumps(found) if found else "", "")

    def status(self):
        app = typer.Typer()
        app.command()(status)
        result = CliRunner().invoke(app, catch_exceptions=False)
        return result.exit_code, result.stdout


@pytest.fixture
def cluster(monkeypatch):
    cluster = Cluster()
    monkeypatch.setattr(subprocess, "run", cluster.run)
    monkeypatch.setattr("gdpruler_operator.kubectl.running.RETRY_SECONDS", 0.01)
    monkeypatch.setattr("gdpruler_operator.kubectl.running.RENEWAL_SECONDS", 0.2)
    return cluster


def test_a_reminder_is_shown_and_is_no_failure(cluster):
    reminder = {"type": "KeysSaved", "status": "False", "message": "save the keys"}
    cluster.resources[0]["status"]["conditions"].append(reminder)
    code, text = cluster.status()
    assert code == 0
    assert "To do        save the keys" in text


def test_it_names_what_is_not_in_force(cluster):
    cluster.resources.append(with_status("DataPolicy", "Stalled"))
    code, text = cluster.status()
    assert code == 1
    assert "Stalled      DataPolicy shop: why" in text


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda cluster: cluster.lease.clear(), "OperatorDown"),
        (lambda cluster: cluster.lease.update(holderIdentity=""), "OperatorDown"),
        (lambda cluster: cluster.lease.update(renewTime=LONG_AGO), "OperatorDown"),
        (lambda cluster: cluster.deployment["metadata"].update(generation=2), "OperatorUpdating"),
        (lambda cluster: cluster.deployment["status"].update(updatedReplicas=0), "OperatorUpdating"),
        (lambda cluster: cluster.image.update(value="image:2"), "PodUpdating"),
        (lambda cluster: cluster.stateful_set["status"].update(updateRevision="b"), "PodUpdating"),
        (lambda cluster: cluster.pod.update(status={}), "PodNotReady"),
        (lambda cluster: cluster.stateful_set["spec"].update(replicas=2), "PodNotReady"),
    ],
)
def test_what_runs_overrules_a_status_that_says_ready(cluster, change, reason):
    change(cluster)
    code, text = cluster.status()
    assert code == 1
    assert f"({reason})" in text.splitlines()[0]


def test_with_no_operator_a_pod_that_waits_for_keys_does_not_count_as_serving(cluster):
    cluster.lease.clear()
    cluster.pod["status"] = {}
    _, text = cluster.status()
    assert "Serving      0/1" in text
    assert "shop-0 does not take connections" in text


def test_a_wrong_clock_or_a_stores_own_image_is_no_fault(cluster):
    cluster.lease["renewTime"] = LONG_AGO
    cluster.renewals = [LONG_AGO.replace(":00.", ":02.")]
    cluster.image["value"] = "image:2"
    cluster.resources[0]["spec"]["pod"] = {"enforcer": {"image": "image:1"}}
    assert cluster.status()[0] == 0


@pytest.mark.parametrize(
    ("error", "code", "said"),
    [
        ("Error from server (Forbidden): no", 0, "Not checked  the operator"),
        ("Error from server (ServiceUnavailable): later", 1, "(NotChecked)"),
    ],
)
def test_it_says_what_it_could_not_check(cluster, error, code, said):
    cluster.error_in_operators_namespace = error
    exit_code, text = cluster.status()
    assert exit_code == code
    assert said in text
