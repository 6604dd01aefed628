"""Stores that are filled to their containers' memory limits."""

import json

import pytest

from tests.support import kube
from tests.support.kube import eventually


@pytest.mark.parametrize(
    ("container", "limit", "size"), [("enforcer", "256Mi", 100), ("redis", "96Mi", 2000)]
)
def test_a_full_store_is_not_killed_and_restarts_and_erases(new_shop, agent, container, limit, size):
    shop = new_shop("full", pod={container: {"resources": {"limits": {"memory": limit}}}}).open()
    shop.options = {"socket_timeout": 120}
    shop.ask("shop-api", "SET", "bob:kept", "yes")
    counts = []

    def is_full():
        """Between two measurements of Redis, the enforcer errs on the full side."""
        counts.append(agent.fill(shop.target("shop-api"), f"alice:{len(counts)}", size))
        return counts[-2:] == [0, 0]

    eventually(is_full, 240)
    count = sum(counts)
    assert count > 10_000
    eventually(
        lambda: kube.condition(shop.get("compliantstore/shop"), "Degraded")["reason"].startswith("Memory")
    )

    def restarts():
        status = shop.get("pod/shop-0")["status"]
        return sum(
            each["restartCount"] for each in status["containerStatuses"] + status["initContainerStatuses"]
        )

    assert restarts() == 0
    shop.replace_pod()
    assert shop.serving().ask("shop-api", "GET", "bob:kept") == "yes"
    shop.edit("compliantstore/shop", erasure={"purgeWithin": "0"})
    assert json.loads(shop.ask("shop-api", "GDPR.ERASE", "alice"))["erased"] == count
    eventually(
        lambda: shop.ask("shop-api", "SET", "bob:new", 1) is True and not shop.status()["purgePending"]
    )
    assert restarts() == 0
