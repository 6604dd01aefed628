"""The operator's replicas, and running it outside the cluster."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import kube
from tests.support.kube import OPERATOR, eventually

pytestmark = pytest.mark.alone


def test_with_the_leader_killed_a_deleted_pod_serves_again(new_shop):
    shop = new_shop("failover").open()
    assert shop.ask("shop-api", "SET", "alice:a", "1") is True
    leader, lease = kube.leader(), ("lease/gdpruler-operator", OPERATOR[0])
    # The quota keeps a new replica from being made, so it is the standby that takes over.
    kube.run("kubectl", "create", "quota", "none", "--hard=pods=0", OPERATOR[0])
    try:
        # Kubernetes ends no pod without a SIGTERM, on which it would resign. As after a crash, the Lease
        # is left naming a holder that never renews it.
        crashed = json.dumps({"spec": {"holderIdentity": "crashed"}})
        kube.run("kubectl", "patch", *lease, "--type=merge", "-p", crashed)
        kube.run("kubectl", "delete", "pod", leader, OPERATOR[0], "--force", "--grace-period=0")
        shop.replace_pod()
        eventually(lambda: shop.ask("shop-api", "GET", "alice:a") == "1")
    finally:
        kube.run("kubectl", "delete", "quota", "none", OPERATOR[0])
    assert kube.leader() not in ("", "crashed", leader)
    shop.ready()
    assert kube.condition(shop.get("compliantstore/shop"), "LogConsistent")["status"] == "True"


def test_from_a_kubeconfig_it_takes_the_lease_and_reconciles(new_shop):
    kube.scale_operator(0)
    try:
        command = [Path(sys.executable).with_name("gdpruler-operator"), "--allow-simulated"]
        with subprocess.Popen(command) as process, contextlib.ExitStack() as stack:
            stack.callback(process.terminate)
            shop = new_shop("outside")
            shop.edit("compliantstore/shop")
            eventually(lambda: shop.get("statefulset/shop"))
            assert kube.leader().endswith(f"-{process.pid}")
        assert (process.returncode, kube.leader()) == (0, "")
    finally:
        kube.scale_operator(2)
