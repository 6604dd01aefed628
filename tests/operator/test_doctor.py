"""`kubectl gdpruler doctor`, with a stand-in for kubectl."""

import json
import subprocess

import pytest
import typer
from typer.testing import CliRunner

from gdpruler_operator.kubectl.doctor import doctor


@pytest.mark.parametrize(("options", "node"), [([], None), (["--node", "new-1"], "new-1")])
def test_the_pod_runs_on_the_node_that_is_named(monkeypatch, options, node):
    created = []

    def run(command, input, **_):
        if command[1] == "create":
            created.append(json.loads(input))
        return subprocess.CompletedProcess(command, 0, json.dumps({"status": {"phase": "Succeeded"}}), "")

    monkeypatch.setattr(subprocess, "run", run)
    app = typer.Typer()
    app.command()(doctor)
    result = CliRunner().invoke(app, ["--platform=aks", "--image=image:1", *options], catch_exceptions=False)

    assert result.exit_code == 0
    (pod,) = created
    assert pod["spec"].get("nodeName") == node
    # The kubelet then refuses the pod if the node is not a confidential one.
    assert pod["spec"]["nodeSelector"] == {"kubernetes.azure.com/security-type": "ConfidentialVM"}
