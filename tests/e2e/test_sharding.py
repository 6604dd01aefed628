"""One store grows from a plain pod, is upgraded under load, loses every pod, and shrinks under load."""

import json

from tests.support import kube
from tests.support.kube import eventually, resource

KEYS = [f"{owner}:{number}" for owner in ("alice", "dave") for number in range(20)]


def test_a_store_grows_rolls_heals_and_shrinks_and_loses_nothing(new_shop, agent, tmp_path):
    shop = new_shop("shards").open()
    for key in KEYS:
        assert shop.ask("shop-api", "SET", key, key) is True

    def become(**spec):
        shop.edit("compliantstore/shop", **spec)
        shop.ready("compliantstore/shop", seconds=300)
        return shop.get("compliantstore/shop")["status"]

    def pods():
        return {pod["metadata"]["name"]: pod["status"]["podIP"] for pod in shop.get("pods")["items"]}

    def writes_go_on():
        count = agent.acknowledged(shop.name)
        eventually(lambda: agent.acknowledged(shop.name) > count + 50, 120)

    status = become(shards=2, replicas=1)
    assert (len(status["primaries"]), status["serving"]) == (2, "4/4")
    assert shop.get("poddisruptionbudget/shop")["spec"]["maxUnavailable"] == 1
    shop.options = {"cluster": True}
    assert [shop.ask("recommender", "GET", key) for key in KEYS] == KEYS
    assert "objection" in shop.ask("analytics", "GET", "alice:0")
    agent.start_load(shop.name, shop.target("shop-api"), "bob")
    writes_go_on()

    shop.apply(resource("ErasureRequest", "ticket", store="shop", owner="dave"))
    shop.ready("erasurerequest/ticket")
    assert shop.get("erasurerequest/ticket")["status"]["erased"] == 20

    before = pods()
    status = become(shards=2, replicas=1, pod={"annotations": {"upgraded": "yes"}})
    assert not set(before.values()) & set(pods().values())
    writes_go_on()
    assert agent.finish_load(shop.name) == []

    before = pods()
    shop.kubectl("delete", "pods", "--all")
    eventually(lambda: len(pods()) == 4 and not set(before.values()) & set(pods().values()))
    shop.ready("pods", "--all")
    shop.ready("compliantstore/shop")
    agent.start_load(shop.name, shop.target("shop-api"), "bob")
    writes_go_on()

    status = become(
        pod={"annotations": {"upgraded": "yes"}},
        shards=1,
        replicas=0,
        keys={"generation": 2, "retireBelow": 2},
    )
    assert (status["primaries"], status["keys"]["held"]) == (["shop-0"], [2])
    writes_go_on()
    assert agent.finish_load(shop.name) == []
    assert [shop.ask("shop-api", "GET", key) for key in KEYS] == [*KEYS[:20], *[None] * 20]
    eventually(lambda: len(shop.get("persistentvolumeclaims")["items"]) == 2)
    eventually(lambda: shop.get("configmap/shop-witness")["data"]["shop-3.removed-1"])

    # Half of these reads were answered by pods that are gone.
    shop.options = {}
    entries = map(json.loads, shop.ask("dpa", "GDPR.QUERY", "query(getLogs())"))
    assert {entry["key"] for entry in entries if entry["entity"] == "recommender"} >= set(KEYS[:20])
    shop.verify_log(tmp_path)
    assert kube.condition(shop.get("compliantstore/shop"), "LogConsistent")["status"] == "True"
