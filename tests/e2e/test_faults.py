"""Pods, the operator and the chart come and go."""

import pytest

from tests.e2e.status import plugin_status
from tests.support import kube
from tests.support.kube import eventually

pytestmark = pytest.mark.alone

READ = ("GET", "alice:preferences")


@pytest.fixture(scope="module")
def shops(module_shop):
    shops = [module_shop(engine, engine=engine) for engine in ("redis", "rocksdb")]
    for shop in shops:
        shop.apply(*shop.manifests.values())
    for shop in shops:
        assert shop.serving().ask("shop-api", "SET", "alice:preferences", "dark") is True
    return shops


@pytest.fixture
def shop(shops):
    return shops[0]


def test_no_acknowledged_write_is_lost_and_the_log_verifies(shops, agent, tmp_path):
    def writes_go_on():
        for shop in shops:
            count = agent.acknowledged(shop.name)
            eventually(lambda shop=shop, count=count: agent.acknowledged(shop.name) > count + 50, 180)

    for shop in shops:
        agent.start_load(shop.name, shop.target("shop-api"), "bob")
    writes_go_on()
    for shop in shops:
        shop.replace_pod()
    writes_go_on()
    kube.run("kubectl", "delete", "pods", "--namespace=gdpruler", "--all", "--force", "--grace-period=0")
    writes_go_on()
    for shop in shops:
        shop.replace_pod("shop-0", "--force", "--grace-period=0")
    writes_go_on()
    kube.installation.upgrade("enforcerEnvironment.UPGRADED=yes")
    for shop in shops:
        eventually(lambda shop=shop: "UPGRADED" in shop.kubectl("get", "pod/shop-0", "-o=yaml"), 120)
        shop.serving()
    writes_go_on()

    for shop in shops:
        assert agent.finish_load(shop.name) == []
        (tmp_path / shop.name).mkdir()
        shop.verify_log(tmp_path / shop.name)
        assert kube.condition(shop.get("compliantstore/shop"), "LogConsistent")["status"] == "True"


def test_with_the_operator_down_enforcers_serve_and_a_deletion_waits_for_it(shop):
    shop.edit("compliantstore/shop", maxPolicyAge="15s")
    shop.edit("datapolicy/profiles", writers=["recommender"], rules=["this is not ( a rule"])
    shop.ready("compliantstore/shop")
    shop.reaches("datapolicy/profiles", "Stalled", "Invalid")
    assert shop.ask("analytics", "PING") is True
    kube.scale_operator(0)
    try:
        assert shop.ask("shop-api", *READ) == "dark"
        shop.kubectl("delete", "dataprocessor/analytics")
        eventually(lambda: "Error" in shop.ask("recommender", *READ))
        assert shop.ask("shop-api", *READ) == shop.ask("alice", *READ) == "dark"
        metrics = shop.agent.fetch(f"https://{shop.host}:8080/metrics", shop.ca).splitlines()
        (age,) = (line.split()[1] for line in metrics if line.startswith("gdpruler_policy_age_seconds"))
        assert float(age) >= 15
    finally:
        kube.scale_operator(2)
    eventually(lambda: shop.ask("recommender", *READ) == "dark")
    assert "AuthenticationError" in shop.ask("analytics", "PING")
    # The new operator has only the status to tell it the last good version.
    assert shop.ask("recommender", "DEL", "alice:preferences").startswith("NoPermissionError")
    shop.open()


def test_an_uninstall_leaves_stores_serving_and_blocks_no_deletion(shops):
    kube.installation.remove()
    assert shops[0].ask("shop-api", *READ) == "dark"
    assert kube.condition(shops[0].get("compliantstore/shop"), "Ready")["status"] == "True"
    eventually(lambda: "(OperatorDown)" in plugin_status(shops[0])[1])
    assert plugin_status(shops[0])[0] == 1
    kube.run("kubectl", "delete", "namespace", shops[1].name, "--timeout=2m")
