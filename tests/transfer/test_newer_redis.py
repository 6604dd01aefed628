"""Data goes from one version of Redis through two stores to another, though their replies differ."""

import subprocess

import pytest

from tests.support.dropin import OPEN_MANIFESTS, running_store
from tests.support.references import REFERENCE
from tests.support.servers import GDPRULER, RedisServer

SCORES = {b"a": 0.1, b"b": 12345.1234567, b"c": 1e23, b"d": -3e-9, b"e": float("inf")}

pytestmark = pytest.mark.slow


def copy(*arguments):
    result = subprocess.run([*GDPRULER, *arguments], capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def activity(client):
    return client.xinfo_stream("jobs", full=True)["groups"][0]["consumers"]


@pytest.mark.parametrize(("first", "last"), [(REFERENCE, "redis-server"), ("redis-server", REFERENCE)])
def test_scores_and_groups_arrive_unchanged(tmp_path, first, last):
    with (
        RedisServer(tmp_path / "source", program=first) as source,
        RedisServer(tmp_path / "target", program=last) as target,
        running_store(tmp_path / "one", "rocksdb", OPEN_MANIFESTS) as one,
        running_store(tmp_path / "two", "rocksdb", OPEN_MANIFESTS) as two,
    ):
        old = source.client()
        old.zadd("scores", SCORES)
        for number in range(1, 5):
            old.xadd("jobs", {"n": number}, id=number)
        old.xgroup_create("jobs", "g", 0)
        old.xreadgroup("g", "busy", {"jobs": ">"}, count=2)
        old.xgroup_createconsumer("jobs", "g", "idle")
        old.xdel("jobs", 3)

        copy("import", "--from", source.url, "--url", one.url("app"))
        copy("export", "--to", two.url("app"), "--url", one.url("app"))
        copy("export", "--to", target.url, "--url", two.url("app"))

        assert activity(two.client("app")) == activity(one.client("app"))
        new = target.client()
        assert dict(new.zrange("scores", 0, -1, withscores=True)) == SCORES
        assert (new.xrange("jobs"), new.xpending("jobs", "g")) == (
            old.xrange("jobs"),
            old.xpending("jobs", "g"),
        )
