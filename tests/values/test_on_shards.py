"""The search, co-owners and joint items on three shards."""

import json

import pytest
import yaml
from redis.exceptions import NoPermissionError

from tests.support.cluster import Cluster
from tests.support.planting import POLICIES, Planting
from tests.support.stores import manifests

pytestmark = pytest.mark.slow
INBOX = {
    "keys": ["inbox:{owner}"],
    "owner": {"from": "key"},
    "items": {"owner": {"from": "name"}, "joint": True},
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    text = yaml.safe_dump_all(manifests(**POLICIES, inbox=INBOX))
    with Cluster(tmp_path_factory.mktemp("shards"), text) as cluster:
        cluster.add(3).reshard(3)
        yield cluster


def test_each_planted_copy_is_gone_held_kept_or_found(cluster):
    planting = Planting("shards")
    app = cluster.client("app")
    for write in planting.writes:
        app.execute_command(*write)
    assert {cluster.owner(key) for key in planting.stray} == set(cluster.pods)
    found = cluster.pods[1].json("GDPR.SEARCH", "7", entity="app")
    receipt = cluster.pods[2].json("GDPR.ERASE", "7", "SEARCH", entity="app")
    remaining = {write[1] for write in planting.writes if app.exists(write[1])}
    planting.check(found, receipt, remaining)


def test_co_owners_and_joint_items_have_their_rights_through_any_shard(cluster):
    app, mailer = cluster.client("app"), cluster.client("mailer")
    first, second, third = cluster.pods
    deleted, kept = ([f"{policy}:to-ben-{n}" for n in range(12)] for policy in ("deleted", "kept"))
    message = json.dumps({"author": "ann", "user": "ben"})
    app.mset_nonatomic(dict.fromkeys(deleted + kept, message))
    app.sadd("inbox:ann", "ben", "cy")
    assert (
        {cluster.owner(key) for key in deleted} == {cluster.owner(key) for key in kept} == set(cluster.pods)
    )

    export = first.json("GDPR.EXPORT", "ben", entity="app")
    assert (len(export["records"]), len(export["items"])) == (24, 1)
    assert cluster.client("ann").smembers("inbox:ann") == {b"ben", b"cy"}
    assert all(mailer.mget_nonatomic(deleted + kept))
    second.ask("GDPR.CONSENT", "ben", "OBJECT", "marketing", entity="app")
    assert not any(mailer.mget_nonatomic(deleted + kept))

    receipt = third.json("GDPR.ERASE", "ben", "BLOCK", "1h", entity="app")
    assert (receipt["erased"], receipt["erasedItems"], receipt["keptForOthers"]) == (12, 1, 12)
    assert first.json("GDPR.EXPORT", "ben", entity="app")["records"] == []
    assert len(second.json("GDPR.EXPORT", "ann", entity="app")["records"]) == 13
    assert not any(mailer.mget_nonatomic(kept))
    for key in deleted:
        with pytest.raises(NoPermissionError, match="erased"):
            app.set(key, message)
