"""The operator and a store under load are upgraded from the last release, and cannot go back."""

from pathlib import Path

import pytest

from tests.e2e.status import plugin_status
from tests.support import kube
from tests.support.kube import OPERATOR, eventually, resource


def allow_downgrades(released):
    """The policy outlives an uninstall, as the CRDs do."""
    binding = ("validatingadmissionpolicybindings", "--selector=app.kubernetes.io/name=gdpruler-operator")
    kube.run("kubectl", "delete", *binding)
    trial = ("--server-side", "--force-conflicts", "--dry-run=server", "-f", released / "crds")
    eventually(lambda: kube.run("kubectl", "apply", *trial))


def rolling_back_changes_nothing(shop):
    # The last release has no `identifiers`, so its operator would leave the whole policy out.
    spec = {"keys": ["invoice:{owner}"], "owner": {"from": "key"}, "purposes": ["tax"], "retention": "10y"}
    spec |= {"hold": {"purposes": ["tax"], "reason": "tax law"}, "identifiers": ["email"]}
    shop.apply(resource("DataPolicy", "invoices", store="shop", **spec))
    rollback = ("helm", "rollback", "gdpruler", OPERATOR[0])
    # The second try patches as Helm 3 does, from the failed revision, and so leaves the newer labels alone.
    for options in ((), ("--server-side=false",)):
        with pytest.raises(kube.Failed, match="There is no way back"):
            kube.run(*rollback, "1", *options)
        assert spec.items() <= shop.get("datapolicy/invoices")["spec"].items()
        assert kube.IMAGE in kube.run("kubectl", "get", *OPERATOR, "-o=wide")
    kube.run(*rollback, "2")


@pytest.mark.alone
def test_an_upgrade_loses_no_write_of_a_sharded_store(no_operator, new_shop, agent, tmp_path):
    released = Path(
        kube.provided("E2E_RELEASED", "a checkout of the last release, built as gdpruler:released")
    )
    allow_downgrades(released)
    command = kube.quick_start()[0].replace("charts/", f"{released}/charts/").replace("=dev", "=released")
    kube.run("bash", "-ec", command)
    shop = new_shop("upgrade", shards=2, replicas=1, deletionPolicy="Delete")

    def images():
        return [pod["spec"]["containers"][0]["image"] for pod in shop.get("pods")["items"]]

    def owners_of_claims():
        claims = shop.get("pvc")["items"]
        return [owner["kind"] for claim in claims for owner in claim["metadata"].get("ownerReferences", [])]

    shop.apply(*shop.manifests.values())
    shop.ready("compliantstore/shop", seconds=300)
    shop.serving().options = {"cluster": True}
    assert images() == ["gdpruler:released"] * 4
    assert set(owners_of_claims()) == {"StatefulSet"}
    agent.start_load(shop.name, shop.target("shop-api"), "bob")
    eventually(lambda: agent.acknowledged(shop.name) > 100)

    kube.installation.upgrade()
    assert plugin_status(shop)[0] == 1
    eventually(lambda: images() == [kube.IMAGE] * 4, 400)
    shop.ready()
    count = agent.acknowledged(shop.name)
    eventually(lambda: agent.acknowledged(shop.name) > count + 100)
    assert agent.finish_load(shop.name) == []
    assert kube.condition(shop.get("compliantstore/shop"), "LogConsistent")["status"] == "True"
    assert shop.get("configmap/shop-witness")["data"]["signature"]
    assert owners_of_claims() == ["CompliantStore"] * 8
    shop.verify_log(tmp_path)

    rolling_back_changes_nothing(shop)
    shop.ready()
    code, summary = plugin_status(shop)
    assert code == 0, summary
    assert "set pod.enforcer.resources.limits.memory" in summary
