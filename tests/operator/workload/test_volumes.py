"""How many pods a store runs. Too few would leave records unserved, and out of an erasure's reach."""

import pytest

from gdpruler.resources.store import StoreSpec
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.workload.observed import ObservedWorkload

SHOP = kinds.StoreId("n", "shop")


@pytest.mark.parametrize(
    ("claims", "shards", "pods"),
    [
        ([], 3, 3),
        (["Bound"], 3, 3),
        (["Bound", "Bound", "Bound"], 1, 3),
        (["Bound", "Pending", "Pending"], 1, 1),
        (["Bound", "Deleted", "Deleted"], 1, 1),
        (["Bound", "Deleted", "Deleted"], 3, 1),
        (["Bound", "Deleted", "Bound"], 3, 3),
    ],
)
def test_every_volume_with_data_has_its_pod(claims, shards, pods):
    cache = ObjectCache(lambda *_: None)
    for ordinal, phase in enumerate(claims):
        claim = SHOP.child(kinds.CLAIM, f"data-shop-{ordinal}", status={"phase": phase})
        claim["metadata"] |= {"uid": str(ordinal), "resourceVersion": "1"}
        if phase == "Deleted":
            claim["metadata"]["deletionTimestamp"] = "now"
        cache.put(kinds.CLAIM, claim)
    assert ObservedWorkload(SHOP, cache).pods_to_run(StoreSpec(shards=shards)) == pods
