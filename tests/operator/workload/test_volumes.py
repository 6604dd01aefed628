"""A store's volumes: each has a pod to serve and erase its records, and goes only with the store."""

import pytest

from gdpruler.resources.store import StoreSpec
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.workload.observed import ObservedWorkload
from tests.support.operator import SHOP, claim, operator, until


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
        body = claim(f"data-shop-{ordinal}") | {"status": {"phase": phase}}
        body["metadata"] |= {"uid": str(ordinal), "resourceVersion": "1"}
        if phase == "Deleted":
            body["metadata"]["deletionTimestamp"] = "now"
        cache.put(kinds.CLAIM, body)
    assert ObservedWorkload(SHOP, cache).pods_to_run(StoreSpec(shards=shards)) == pods


async def test_claims_follow_the_deletion_policy_and_keep_their_other_owners(api):
    def owners():
        return api.find(kinds.CLAIM, "data-shop-0")["metadata"]["ownerReferences"]

    store = api.apply_store(deletionPolicy="Delete")
    async with operator(api):
        stateful_set = await until(lambda: api.find(kinds.STATEFUL_SET, "shop"))
        assert stateful_set["spec"]["persistentVolumeClaimRetentionPolicy"]["whenDeleted"] == "Retain"

        other = {"kind": "StatefulSet", "name": "shop", "uid": "of 0.2.0", "controller": True}
        data = claim("data-shop-0")
        data["metadata"]["ownerReferences"] = [other]
        api.put(kinds.CLAIM, data)
        await until(lambda: len(owners()) == 2)
        assert owners() == [other, kinds.owner_reference(store) | {"controller": False}]

        api.apply_store(deletionPolicy="Retain")
        await until(lambda: owners() == [other])
