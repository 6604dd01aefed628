"""Two shards with a replica each: moves that are cut short or made by other hands, clocks and previews."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from gdpruler.client import Client
from gdpruler.storage.records.addresses import slot_of
from tests.support.cluster import Cluster
from tests.support.front import call
from tests.support.servers import eventually
from tests.support.wire import Wire

pytestmark = pytest.mark.slow

HOUR = 3600 * 10**6
LARGE = {f"field {number}".encode(): b"x" * 100 for number in range(3000)}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two shards with a replica each. One pod's clock is an hour ahead."""
    with Cluster(tmp_path_factory.mktemp("pair")) as cluster:
        ahead = cluster.add(4).pods[1]
        ahead.up.stop()
        file = ahead.up.data / "ledger" / "progress.json"
        # With no note of a leap that would explain it, the hour stays for a day.
        in_an_hour = {"time": time.time_ns() // 1000 + HOUR, "clock": {}}
        file.write_text(json.dumps(json.loads(file.read_text()) | in_an_hour))
        ahead.up.start()
        cluster.reshard(2)
        yield cluster


def sides(cluster, key):
    source = cluster.owner(key)
    return source, next(pod for pod in cluster.primaries if pod is not source), slot_of(key.encode())


def test_previews_receipts_and_the_client_cover_every_shard(pair):
    first, second = (pod.up for pod in pair.primaries)
    keys = [f"alice:{number}" for number in range(20)]
    with Client(first.url("shop-api")) as shop:
        for key in keys:
            shop.put(key, "v")
        with pytest.raises(redis.exceptions.MovedError):
            [shop.redis.get(key) for key in keys]
    objection = 'query(putm("alice:")) & objOwnIs(alice_key) & objObj(orders)'
    assert first.client("alice").execute_command("GDPR.QUERY", objection) == len(keys)
    signed_in = call(first, None, "POST", "/console/sign-in", f"token={first.token('shop-api')}")
    cookie, _, _ = signed_in.headers["Set-Cookie"].partition(";")
    page = call(first, None, "GET", "/console/owner?id=alice", headers={"Cookie": cookie})
    assert "Will be erased<dd><strong>20 records" in page.text

    def listed_receipts():
        return [each["receipt"] for each in call(second, "dpa", "GET", "/v1/requests").json["entries"]]

    earlier = listed_receipts()
    receipt = call(first, "shop-api", "POST", "/v1/owners/alice/erasure").json
    assert call(second, "dpa", "GET", f"/v1/receipts/{receipt['id']}").json == receipt
    assert [each for each in listed_receipts() if each not in earlier] == [receipt]


def test_a_shard_s_enforcers_share_an_id_that_no_other_shard_has(pair):
    ids = {pod: pod.ask("CLUSTER", "MYSHARDID") for pod in pair.pods}
    assert len({ids[pod] for pod in pair.primaries}) == 2
    for pod in set(pair.pods) - set(pair.primaries):
        _, _, port, *_ = pod.on_engine("ROLE")
        assert [ids[pod]] == [ids[each] for each in pair.primaries if each.engine.port == port]


def test_no_script_waits_for_a_replica_and_no_file_is_confirmed(pair):
    key = "erin:{a}1"
    pod = pair.owner(key)
    script = "redis.call('set', KEYS[1], 1) return redis.call('wait', 1, 0)"
    assert pod.ask("EVAL", script, 1, key) == 0
    assert pod.ask("WAITAOF", 0, 1, 0) == [0, 0]
    assert pod.ask("MSETEX", 2, key, 1, "erin:{a}2", 2, "EX", 100) == 1
    with pytest.raises(redis.exceptions.ClusterCrossSlotError):
        pod.ask("MSETEX", 2, key, 1, "erin:{b}2", 2)


def test_an_erasure_covers_a_shard_whose_clock_is_ahead(pair):
    keys, api = [f"dave:{number}" for number in range(20)], pair.client()
    assert pair.pods[1].json("GDPR.STATUS")["clockSkewSeconds"] < -3000
    api.mset_nonatomic(dict.fromkeys(keys, "old"))
    assert pair.pods[0].json("GDPR.ERASE", "dave")["erased"] == 20
    assert not any(api.mget_nonatomic(keys))
    api.mset_nonatomic(dict.fromkeys(keys, "new"))
    assert all(api.mget_nonatomic(keys))


def test_a_move_that_was_cut_short_asks_and_is_finished(pair):
    source, target, slot = sides(pair, "{m}")
    source.ask("MSET", "erin:{m}1", 1, "erin:{m}2", 2)
    with Wire(source.up.port) as waiting:
        waiting("AUTH", source.up.token("shop-api"))
        waiting.send("BLPOP", "erin:{m}list", 0)
        target.on_engine("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
        source.on_engine("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
        assert waiting.receive() == (b"-", b"ASK %d 127.0.0.1:%d" % (slot, target.up.port))
    with pytest.raises(redis.ResponseError, match=f"no shard serves slots {slot}"):
        source.ask("GDPR.ERASE", "erin")
    with pytest.raises(redis.ResponseError, match="slots are moving"):
        source.ask("KEYS", "erin:*")

    assert "finishing a move" in pair.reshard(2)
    assert pair.client().mget("erin:{m}1", "erin:{m}2") == [b"1", b"2"]
    for pod in (source, target):
        replica = pair.replica_of(pod)
        eventually(lambda: replica.on_engine("DBSIZE") == pod.on_engine("DBSIZE"))  # noqa: B023


def test_copies_of_an_abandoned_move_bring_nothing_back(pair):
    source, target, slot = sides(pair, "{c}")
    source.ask("MSET", "frank:{c}1", 1, "frank:{c}2", 2)
    target.on_engine("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
    keys = source.on_engine("CLUSTER", "GETKEYSINSLOT", slot, 10)
    source.on_engine("MIGRATE", "127.0.0.1", target.engine.port, "", 0, 30000, "COPY", "KEYS", *keys)
    source.ask("DEL", "frank:{c}1")
    assert "undoing a move" in pair.reshard(2)
    assert target.on_engine("CLUSTER", "COUNTKEYSINSLOT", slot) == 0
    assert pair.client().mget("frank:{c}1", "frank:{c}2") == [None, b"2"]


def test_a_slot_that_redis_own_tools_move_is_followed(pair):
    source, target, slot = sides(pair, "{r}")
    source.ask("HSET", "grace:{r}", *(word for item in LARGE.items() for word in item))
    target.on_engine("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
    source.on_engine("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
    keys = source.on_engine("CLUSTER", "GETKEYSINSLOT", slot, 1000)
    assert len(keys) > 1
    source.on_engine("MIGRATE", "127.0.0.1", target.engine.port, "", 0, 30000, "KEYS", *keys)
    for pod in (target, source):
        pod.on_engine("CLUSTER", "SETSLOT", slot, "NODE", target.id)
    assert eventually(lambda: target.client().hgetall("grace:{r}")) == LARGE


def test_with_two_shards_reshard_promotes_a_replica(pair):
    victim = pair.owner("{t}")
    heir, client = pair.replica_of(victim), victim.client()
    client.set("heidi:{t}", 1)
    assert client.wait(1, 30000) == 1
    victim.kill()
    with ThreadPoolExecutor() as pool:
        healing = pool.submit(pair.reshard, 2)
        assert eventually(lambda: heir.ask("GET", "heidi:{t}"), 60) == b"1"
        victim.start()
        assert f"promoting {heir.name}" in healing.result()
    assert pair.replica_of(heir) is victim
