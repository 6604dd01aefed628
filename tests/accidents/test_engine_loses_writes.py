"""Redis comes back without its last writes."""

import json

import pytest
import redis

from tests.support.servers import Up, eventually

pytestmark = [pytest.mark.slow, pytest.mark.command_path]

MANIFESTS = """
apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata: {name: test}
spec: {limits: {cacheBytes: 0}}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata: {name: all}
spec: {store: test, keys: ["{owner}:*"], owner: {from: key}, purposes: [a]}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataController
metadata: {name: c}
spec: {store: test, purposes: [a], credential: {secretRef: {name: c, key: token}}}
"""


@pytest.fixture
def up(tmp_path, redis_server):
    with Up(tmp_path, redis_server.url, MANIFESTS) as up:
        yield up
    assert "internal error" not in up.output


def status(client):
    return json.loads(client.execute_command("GDPR.STATUS"))


def logged(client):
    return [
        json.loads(entry)["operation"] for entry in client.execute_command("GDPR.QUERY", "query(getLogs())")
    ]


def crash(up, server):
    server.kill()
    server.start()
    eventually(lambda: "the engine is back" in up.output and status(up.client("c"))["ready"])


def test_its_last_writes_are_made_again(up, redis_server):
    client = up.client("c")
    client.mset({"al:count": 1, "al:gone": 1, "bo:erased": 1})
    client.rpush("al:jobs", *range(500))
    redis_server.client().save()
    client.incr("al:count")
    client.delete("al:gone")
    client.lpop("al:jobs", 300)
    client.set("al:lock", "mine")
    client.execute_command("GDPR.ERASE", "bo")
    crash(up, redis_server)

    assert client.incr("al:count") == 3
    assert client.set("al:lock", "another's", nx=True) is None
    assert client.lrange("al:jobs", 0, -1) == [b"%d" % number for number in range(300, 500)]
    assert status(client)["restored"] is None
    assert "engine-restart" in logged(client)
    assert sorted(up.restart().client("c").keys()) == [b"al:count", b"al:jobs", b"al:lock"]


def test_more_than_the_enforcer_has_kept_counts_as_a_restore(up, redis_server):
    client = up.client("c")
    client.mset({"al:count": 1, "bo:erased": 1})
    redis_server.client().save()
    client.incr("al:count")
    client.execute_command("GDPR.ERASE", "bo")
    for _ in range(3):
        client.set("al:large", bytes(6 << 20))
    crash(up, redis_server)

    assert client.incr("al:count") == 2
    assert client.keys() == [b"al:count"]
    eventually(lambda: "EngineLostWrites" in status(client)["warnings"])
    assert "restore" in logged(client)


def test_a_record_that_goes_back_with_no_restart_is_still_an_integrity_fault(up, redis_server):
    client, engine = up.client("c"), redis_server.client()
    client.set("al:count", 1)
    (address,) = engine.keys("{??}*")
    older = engine.get(address)
    client.incr("al:count")
    engine.set(address, older)
    engine.client_kill_filter(_type="normal", skipme=True)
    eventually(lambda: "the engine is back" in up.output and status(client)["ready"])
    with pytest.raises(redis.ResponseError, match="INTEGRITY"):
        client.incr("al:count")
