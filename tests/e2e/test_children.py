"""The objects that the operator makes for a store are edited, left alone and deleted."""

import os
import time
from pathlib import Path

import pytest

from tests.e2e.status import annotate_as_told, plugin_status
from tests.support.kube import eventually

READ = ("GET", "alice:preferences")
CHILDREN = "statefulsets,services,configmaps,secrets,serviceaccounts,networkpolicies"


@pytest.fixture(scope="module")
def shop(module_shop):
    shop = module_shop("children").open()
    assert shop.ask("shop-api", "SET", "alice:preferences", "dark") is True
    return shop


def test_edited_and_deleted_children_are_repaired(shop):
    policy = shop.get("networkpolicy/shop")["spec"]
    shop.patch("networkpolicy/shop", ingress=[{}])
    shop.patch("service/shop-pods", selector={"other": "pods"})
    shop.kubectl("delete", "service/shop", "configmap/shop-ca", "configmap/shop-witness")
    shop.kubectl("delete", "statefulset/shop", "--cascade=orphan")
    eventually(lambda: shop.get("networkpolicy/shop")["spec"] == policy)
    eventually(lambda: shop.get("service/shop-pods")["spec"]["selector"] == {"gdpruler.io/store": "shop"})
    eventually(
        lambda: (
            shop.get("statefulset/shop") and shop.get("configmap/shop-witness")["data"]["shop-0.checkpoint"]
        )
    )
    assert shop.serving().ask("shop-api", *READ) == "dark"
    assert shop.events("Repaired")


def test_a_steady_state_makes_no_writes(shop):
    def state():
        objects = shop.get(f"gdpr,{CHILDREN}")["items"]
        versions = [each["metadata"]["resourceVersion"] for each in objects]
        # Where the API server's own log is at hand, it also shows writes that changed nothing.
        log = Path(os.environ.get("CLUSTER_LOGS", os.devnull), "api-audit.jsonl")
        requests = log.read_text().splitlines() if log.exists() else []
        reads = ('"verb":"get"', '"verb":"list"', '"verb":"watch"')
        ours = (line for line in requests if "gdpruler-operator" in line and shop.name in line)
        return versions, sum(not any(verb in line for verb in reads) for line in ours)

    time.sleep(16)  # for the witness to save the last checkpoint
    before = state()
    time.sleep(32)  # longer than every period of the operator
    assert state() == before


def test_a_deleted_store_keeps_its_data_and_never_gets_a_new_key(new_shop):
    shop = new_shop("deleted", engine="rocksdb").open()
    assert shop.ask("shop-api", "SET", "alice:preferences", "dark") is True
    backup = shop.get("secret/shop-keys")
    shop.kubectl("delete", "-k", "policies/shop")
    eventually(lambda: not shop.get("pods")["items"])
    assert len(shop.get("persistentvolumeclaims")["items"]) == 2
    assert shop.get("secret/shop-keys")["data"] == backup["data"]

    shop.kubectl("delete", "secret/shop-keys")
    shop.apply(*shop.manifests.values())
    assert "shop-keys" in shop.reaches("compliantstore/shop", "Stalled", "KeysMissing")
    assert "shop-keys" not in shop.kubectl("get", "secrets")

    shop.apply({**backup, "metadata": {"name": "shop-keys"}})
    assert shop.serving().ask("shop-api", *READ) == "dark"

    # At once, as a GitOps tool would, while the old children are still being collected.
    shop.kubectl("replace", "--force", "-k", "policies/gitops/rocksdb")
    eventually(lambda: shop.serving().ask("shop-api", *READ) == "dark")

    lose_the_data_claim(shop)
    shop.kubectl("delete", "compliantstore/shop")
    shop.kubectl("delete", "pvc,secret,configmap", "--selector=gdpruler.io/store=shop", "--wait=false")
    assert "shop-keys" not in shop.kubectl("get", "secrets")


def lose_the_data_claim(shop):
    def degraded_column():
        header, row = shop.kubectl("get", "compliantstore/shop").splitlines()
        return row[header.index("DEGRADED") :].split()[0]

    eventually(lambda: shop.get("configmap/shop-witness")["data"]["shop-0.claim"])
    assert degraded_column() == "False"
    shop.kubectl("delete", "persistentvolumeclaim/data-shop-0", "--wait=false")
    shop.replace_pod()
    message = shop.reaches("compliantstore/shop", "Degraded", "DataLost")
    assert shop.serving().ask("shop-api", *READ) is None
    assert degraded_column() == "True"
    assert plugin_status(shop)[0] == 1
    annotate_as_told(shop, message)
    eventually(lambda: degraded_column() == "False")
