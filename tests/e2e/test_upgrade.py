"""The operator and a store under load are upgraded from the last release."""

from pathlib import Path

import pytest

from tests.support import kube
from tests.support.kube import eventually


@pytest.mark.alone
def test_an_upgrade_loses_no_write_of_a_sharded_store(no_operator, new_shop, agent, tmp_path):
    released = Path(
        kube.provided("E2E_RELEASED", "a checkout of the last release, built as gdpruler:released")
    )
    command = kube.quick_start()[0].replace("charts/", f"{released}/charts/").replace("=dev", "=released")
    kube.run("bash", "-ec", command)
    shop = new_shop("upgrade", shards=2, replicas=1)

    def images():
        return [pod["spec"]["containers"][0]["image"] for pod in shop.get("pods")["items"]]

    shop.apply(*shop.manifests.values())
    shop.ready("compliantstore/shop", seconds=300)
    shop.serving().options = {"cluster": True}
    assert images() == ["gdpruler:released"] * 4
    agent.start_load(shop.name, shop.target("shop-api"), "bob")
    eventually(lambda: agent.acknowledged(shop.name) > 100)

    kube.installation.upgrade()
    eventually(lambda: images() == [kube.IMAGE] * 4, 400)
    shop.ready()
    count = agent.acknowledged(shop.name)
    eventually(lambda: agent.acknowledged(shop.name) > count + 100)
    assert agent.finish_load(shop.name) == []
    assert kube.condition(shop.get("compliantstore/shop"), "LogConsistent")["status"] == "True"
    assert shop.get("configmap/shop-witness")["data"]["signature"]
    shop.verify_log(tmp_path)
