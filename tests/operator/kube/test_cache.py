import pytest

from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.kinds import PROCESSOR, StoreId

SHOP = StoreId("n", "shop")


def body(version, uid="u1"):
    metadata = {"namespace": "n", "name": "p", "uid": uid, "resourceVersion": str(version)}
    return {"metadata": metadata, "spec": {"store": "shop"}}


@pytest.fixture
def cache():
    return ObjectCache(lambda *_: None)


def test_a_list_drops_what_a_watch_missed_but_not_what_is_newer_than_it(cache):
    cache.watched(PROCESSOR, body(5), deleted=False)
    cache.listed(PROCESSOR, [], 4)
    assert cache.get(SHOP, PROCESSOR, "p")
    cache.listed(PROCESSOR, [], 6)
    assert cache.stores() == []


def test_a_late_list_does_not_bring_back_a_revoked_grant(cache):
    cache.watched(PROCESSOR, body(7), deleted=True)
    cache.listed(PROCESSOR, [body(5)], 6)
    assert cache.stores() == []


def test_a_late_deletion_spares_the_successor(cache):
    cache.listed(PROCESSOR, [body(9, "u2")], 9)
    cache.watched(PROCESSOR, body(7), deleted=True)
    assert cache.get(SHOP, PROCESSOR, "p") == body(9, "u2")


def test_a_watch_is_stale_only_while_it_lacks_what_lists_have_shown(cache):
    cache.listed(PROCESSOR, [body(5)], 5)
    cache.listed(PROCESSOR, [body(6)], 6)
    assert cache.stale_watches() == []
    cache.listed(PROCESSOR, [body(7)], 7)
    assert cache.stale_watches() == ["dataprocessors"]
    cache.watched(PROCESSOR, body(7), deleted=False)
    assert cache.stale_watches() == []
