"""The pod of a store whose Redis someone else runs."""

from gdpruler.resources.store import StoreSpec
from gdpruler.runtime.pod import layout
from gdpruler_operator.config import Config
from gdpruler_operator.workload import pods
from gdpruler_operator.workload.containers import PodInputs
from tests.operator.test_manifests import SHOP


def pod_with(external):
    spec = StoreSpec.model_validate({"confidential": {"tee": "simulated"}, "external": external})
    inputs = PodInputs(SHOP, spec, Config("ns", "operator", "image"), "key")
    return pods.stateful_set(inputs, 1)["spec"]["template"]["spec"]


def test_passwords_are_mounted_so_that_kubernetes_updates_them():
    sentinel = {"masterName": "m", "addresses": ["a"], "passwordSecretRef": {"name": "two", "key": "b"}}
    pod = pod_with({"sentinel": sentinel, "passwordSecretRef": {"name": "one", "key": "a"}})
    (volume,) = [volume for volume in pod["volumes"] if volume["name"] == "external"]
    assert [source["secret"] for source in volume["projected"]["sources"]] == [
        {"name": "one", "items": [{"key": "a", "path": "password"}]},
        {"name": "two", "items": [{"key": "b", "path": "sentinel-password"}]},
    ]
    # With a subPath, the file would never change.
    mount = {"name": "external", "mountPath": layout.EXTERNAL, "readOnly": True}
    assert mount in pod["containers"][0]["volumeMounts"]


def test_other_sentinels_restart_the_pod():
    first, second = (pod_with({"sentinel": {"masterName": "m", "addresses": [name]}}) for name in "ab")
    assert first != second
