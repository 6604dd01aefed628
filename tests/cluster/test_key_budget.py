"""Slots move only to an enforcer that has room for their keys."""

import subprocess

import pytest

from tests.backup.test_accidents import change_spec
from tests.backup.test_commands import shop
from tests.support.cluster import Cluster
from tests.support.servers import GDPRULER

# This leaves the index 10 MiB, which long names fill with few keys.
LIMITS = {"memoryBytes": 160 << 20, "cacheBytes": 1 << 30}
KEYS = [f"alice:{number:0900}" for number in range(10_000)]


@pytest.mark.slow
def test_a_shard_is_not_drained_into_one_that_has_no_room(tmp_path):
    with Cluster(tmp_path / "cluster", shop(tmp_path / "shop")) as cluster:
        cluster.add(2).reshard(2)
        staying, leaving = cluster.pods
        cluster.client().mset_nonatomic(dict.fromkeys(KEYS, 1))
        change_spec(staying.up, limits=LIMITS)
        assert len(KEYS) / 2 < staying.json("GDPR.STATUS")["memory"]["keyBudget"] < len(KEYS)

        command = [*GDPRULER, "reshard", "--data", staying.up.data, "--shards", "1", "--patience", "3"]
        command += [staying.name, f"--remove={leaving.name}"]
        result = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert result.returncode == 1 and "do not fit into the key budget" in result.stderr
        status = staying.json("GDPR.STATUS")
        assert status["records"] == len(KEYS) and not status["memory"]["full"]

        change_spec(staying.up, limits={})
        cluster.reshard(1, remove=[leaving])
        assert staying.ask("DBSIZE") == len(KEYS)
