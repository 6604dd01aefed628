import pytest

from gdpruler_operator.kube.cache import Inventory
from gdpruler_operator.kube.kinds import PROCESSOR, StoreId

SHOP = StoreId("n", "shop")


def body(version, uid="u1"):
    metadata = {"namespace": "n", "name": "p", "uid": uid, "resourceVersion": str(version)}
    return {"metadata": metadata, "spec": {"store": "shop"}}


@pytest.fixture
def inventory():
    return Inventory(lambda *_: None)


def test_a_list_drops_what_a_watch_missed_but_not_what_is_newer_than_it(inventory):
    inventory.watched(PROCESSOR, body(5), deleted=False)
    inventory.listed(PROCESSOR, [], 4)
    assert inventory.get(SHOP, PROCESSOR, "p")
    inventory.listed(PROCESSOR, [], 6)
    assert inventory.stores() == []


def test_a_late_list_does_not_bring_back_a_revoked_grant(inventory):
    inventory.watched(PROCESSOR, body(7), deleted=True)
    inventory.listed(PROCESSOR, [body(5)], 6)
    assert inventory.stores() == []


def test_a_late_deletion_spares_the_successor(inventory):
    inventory.listed(PROCESSOR, [body(9, "u2")], 9)
    inventory.watched(PROCESSOR, body(7), deleted=True)
    assert inventory.get(SHOP, PROCESSOR, "p") == body(9, "u2")


def test_a_watch_is_dead_only_while_it_owes_what_lists_have_shown(inventory):
    inventory.listed(PROCESSOR, [body(5)], 5)
    inventory.listed(PROCESSOR, [body(6)], 6)
    assert inventory.dead_watches() == []
    inventory.listed(PROCESSOR, [body(7)], 7)
    assert inventory.dead_watches() == ["dataprocessors"]
    inventory.watched(PROCESSOR, body(7), deleted=False)
    assert inventory.dead_watches() == []
