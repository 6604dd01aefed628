"""The documented steps, as written. The first of them has installed the operator."""

import sys
from pathlib import Path

import pytest

from tests.support import kube


@pytest.mark.parametrize("folder", ["policies/shop", "policies/gitops/rocksdb"])
def test_a_stock_client_is_allowed_and_denied_over_tls(folder, tmp_path):
    namespace = kube.Namespace("start", level="baseline")
    environment = namespace.environment(tmp_path)
    environment["PATH"] += f":{Path(sys.executable).parent}"
    _, apply, ask = kube.quick_start()
    try:
        output = kube.run("bash", "-ec", apply.replace("policies/shop", folder) + ask, env=environment)
        *_, written, read, denied = filter(None, output.splitlines())
        assert (written, read) == ("OK", "dark-mode")
        assert denied.startswith("NOPERM objection")

        sidecars = namespace.get("pod/shop-0")["spec"].get("initContainers", [])
        assert [each["name"] for each in sidecars] == ([] if "rocksdb" in folder else ["redis"])
        summary = kube.run("kubectl", "gdpruler", "status", env=environment)
        assert "shop: Ready" in summary
        assert "SIMULATED" in summary
        assert "save the Secret shop-keys" in summary
        assert "Not checked" not in summary
    finally:
        namespace.kubectl("delete", "pod", "client", "--now", "--wait=false", "--ignore-not-found")
        namespace.delete()
