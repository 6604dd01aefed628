"""Promoting a replica where too few primaries are left for an election."""

import pytest

from tests.support.cluster import Cluster
from tests.support.servers import eventually

pytestmark = pytest.mark.slow


def tie_epochs(primary, replica, other):
    """Give a replica its primary's epoch, as happens when both take a new one while they meet."""
    other.on_engine("CLUSTER", "BUMPEPOCH")
    eventually(lambda: primary.epoch("current") == replica.epoch("current") == other.epoch("my"))
    answers = {pod.on_engine("CLUSTER", "BUMPEPOCH") for pod in (replica, primary)}
    return len(answers) == 1 and answers.pop().startswith(b"BUMPED")


def test_all_nodes_follow_a_replica_that_had_its_dead_primarys_epoch(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add(4).reshard(2)
        primary, other = cluster.primaries
        replica = cluster.replica_of(primary)
        key = next(key for key in map("bob:{}".format, range(99)) if primary.owns(key))
        primary.ask("SET", key, "kept")
        eventually(lambda: replica.on_engine("DBSIZE") == primary.on_engine("DBSIZE"))
        eventually(lambda: tie_epochs(primary, replica, other))
        eventually(lambda: {pod.epoch("current") for pod in cluster.pods} == {primary.epoch("my")})
        eventually(lambda: replica.epoch("my") == primary.epoch("my"))
        last_epoch = primary.epoch("my")

        primary.kill()
        cluster.pods.remove(primary)
        cluster.reshard(2)
        assert replica.epoch("my") > last_epoch
        for pod in cluster.pods:
            assert {each[2][1] for each in pod.ask("CLUSTER", "SLOTS")} == {other.up.port, replica.up.port}
        assert replica.ask("GET", key) == b"kept"
