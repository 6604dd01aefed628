"""Growing from one plain pod, shrinking, and moves that are cut short or made by other hands."""

import json
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from gdpruler.storage.records.addresses import ADDRESS_BYTES, slot_of
from tests.support.cluster import CLUSTERED, Cluster, Load
from tests.support.servers import GDPRULER, eventually
from tests.support.wire import Wire

pytestmark = pytest.mark.slow

HOUR = 3600 * 10**6
LARGE = {f"field {number}".encode(): b"x" * 100 for number in range(3000)}


def records_in(pod):
    return sum(len(key) == ADDRESS_BYTES for key in pod.on_engine("KEYS", "*"))


def test_growing_and_shrinking_under_load_with_erasures(tmp_path):
    kept = {f"bob:{number}": str(number).encode() for number in range(1500)}
    with Cluster(tmp_path) as cluster:
        (first,) = cluster.add(clustered=False).pods
        with first.client() as plain:
            plain.mset(kept | {f"gone{owner}:{number}": 1 for owner in range(3) for number in range(500)})
            for number in range(4):
                plain.hset(f"bob:large{number}", mapping=LARGE)
            plain.execute_command("GDPR.CONSENT", "bob", "WITHDRAW", "analytics")
            plain.execute_command("GDPR.QUERY", 'query(putm("bob:1")) & objObj(recommendations)')
        first.stop()
        first.engine.options += CLUSTERED
        first.start()
        cluster.reshard(1)

        api, analytics, written = cluster.client(), cluster.client("analytics"), {}

        def write(number):
            key = f"carol:{number % 200}"
            before, written[key] = written.get(key), None  # not known, if this fails
            assert before is None or api.get(key) == before
            api.set(key, number)
            written[key] = b"%d" % number

        def read(number):
            key = f"bob:{number * 7 % 1500}"
            assert api.get(key) == kept[key]
            assert analytics.mget(key) == [None]

        def count(_):
            assert len(first.ask("GDPR.QUERY", 'query(getm("bob:14"))')) == 111
            time.sleep(0.3)

        def reshard_and_erase(owner, shards, remove=()):
            source = remove[0] if remove else first
            before = source.on_engine("DBSIZE")
            with ThreadPoolExecutor() as pool:
                resharding = pool.submit(cluster.reshard, shards, remove)
                eventually(lambda: source.on_engine("DBSIZE") < before * 0.95 or resharding.done(), 120)
                assert eventually(lambda: first.json("GDPR.ERASE", owner))["erased"] == 500
                resharding.result()

        with Load(write, read, count) as load:
            cluster.add(2)
            reshard_and_erase("gone0", 3)
            cluster.add(1)
            reshard_and_erase("gone1", 4)
            leaver = cluster.pods[-1]
            logged_there = next(key for key in kept if leaver.owns(key))
            leaver.ask("STRLEN", logged_there)
            reshard_and_erase("gone2", 3, [leaver])
        print(f"{len(load.errors)} requests failed: {set(map(str, load.errors))}")
        assert records_in(leaver) == 0
        leaver.stop()

        api = cluster.client()
        assert api.mget_nonatomic(list(kept)) == list(kept.values())
        assert all(api.hgetall(f"bob:large{number}") == LARGE for number in range(4))
        assert all(api.get(key) == value for key, value in written.items() if value)
        assert len(first.ask("GDPR.QUERY", 'query(getm("bob:"))', entity="recommender")) == 1504 - 611
        # The engines hold exactly the others' records, so none of the erased.
        others = len(kept) + 4 + sum(map(api.exists, written))
        assert sum(map(records_in, cluster.pods)) == first.json("GDPR.STATUS")["records"] == others
        entries = first.json("GDPR.AUDIT", "KEY", logged_there, entity="dpa")["entries"]
        assert [entry["operation"] for entry in entries].count("strlen") == 1

        for pod in cluster.pods:
            pod.stop()
        (archived,) = (log for pod in cluster.pods for log in pod.up.data.glob("removed/*"))
        for log in (archived, *(pod.up.data / "audit" for pod in cluster.pods)):
            key = first.up.data / "keys" / "audit.pub"
            subprocess.run([*GDPRULER, "audit", "verify", log, "--key", key], check=True, capture_output=True)

        first.engine.options = []
        first.engine.start()
        assert "keep cluster-enabled on" in first.up.refusal()


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two shards with a replica each. One pod's clock is an hour ahead."""
    with Cluster(tmp_path_factory.mktemp("pair")) as cluster:
        ahead = cluster.add(4).pods[1]
        ahead.up.stop()
        file = ahead.up.data / "ledger" / "progress.json"
        file.write_text(json.dumps(json.loads(file.read_text()) | {"time": time.time_ns() // 1000 + HOUR}))
        ahead.up.start()
        cluster.reshard(2)
        yield cluster


def sides(cluster, key):
    source = cluster.owner(key)
    return source, next(pod for pod in cluster.primaries if pod is not source), slot_of(key.encode())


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


def test_a_primary_that_lost_its_ledger_waits_for_the_only_other_copy(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add(3).reshard(1)
        primary, witness, absent = cluster.pods
        primary.ask("SET", "ivan:1", 1)
        absent.kill()
        primary.ask("GDPR.CONSENT", "ivan", "WITHDRAW", "recommendations")
        witness.kill()
        primary.up.kill()
        for volume in ("ledger", "audit"):
            shutil.rmtree(primary.up.data / volume)
        primary.up.start()
        absent.start()
        with pytest.raises(redis.ResponseError, match="has not joined"):
            primary.ask("GET", "ivan:1", entity="recommender")
        witness.start()
        assert eventually(lambda: primary.ask("GET", "ivan:1")) == b"1"
        with pytest.raises(redis.exceptions.NoPermissionError):
            primary.ask("GET", "ivan:1", entity="recommender")
