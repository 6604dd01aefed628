"""Three shards with a replica each, as clients see them. Each test keeps to owners of its own."""

import json
import re
import shutil
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import yaml

from gdpruler.storage.records.addresses import slot_of
from tests.support.cluster import Cluster
from tests.support.servers import SHOP, eventually
from tests.support.wire import Wire, plain

pytestmark = [pytest.mark.slow, pytest.mark.command_path]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    manifests = shutil.copytree(SHOP, folder / "manifests")
    store = yaml.safe_load((SHOP / "store.yaml").read_text())
    store["spec"]["limits"] = {"cacheBytes": 0}  # the other cluster tests have a working set
    (manifests / "store.yaml").write_text(yaml.safe_dump(store))
    with Cluster(folder, manifests) as cluster:
        cluster.add(6).reshard(3)
        yield cluster


@pytest.fixture(scope="module")
def api(cluster):
    with cluster.client() as client:
        yield client


@pytest.fixture
def replica(cluster):
    """It holds no record, so all that it answers comes from the others."""
    return cluster.replica_of(cluster.primaries[0])


def fill(api, owner, count=30):
    keys = [f"{owner}:{number}" for number in range(count)]
    api.mset_nonatomic({key: f"of {key}" for key in keys})
    assert len({api.get_node_from_key(key).name for key in keys}) == 3
    return keys


def signed_in(pod, entity="shop-api"):
    wire = Wire(pod.up.port)
    assert wire("AUTH", entity, pod.up.token(entity)) == (b"+", b"OK")
    return wire


def fetch(pod, path, entity="shop-api", method="GET", body=None):
    headers = {"Authorization": f"Bearer {pod.up.token(entity)}"}
    with urllib.request.urlopen(
        urllib.request.Request(pod.up.http + path, body, headers, method=method)
    ) as reply:
        return reply.read()


def test_the_shop_with_redis_py(cluster, api):
    keys = fill(api, "alice")
    alice, recommender, analytics, dpa = map(cluster.client, ("alice", "recommender", "analytics", "dpa"))
    assert recommender.mget_nonatomic(keys) == [f"of {key}".encode() for key in keys]
    for key in keys:
        with pytest.raises(redis.ResponseError, match="objection"):
            analytics.get(key)
    assert sorted(alice.scan_iter("alice:*")) == sorted(key.encode() for key in keys)

    alice.execute_command("GDPR.CONSENT", "alice", "WITHDRAW", "recommendations")
    for key in keys:
        with pytest.raises(redis.exceptions.NoPermissionError):
            recommender.get(key)
    alice.execute_command("GDPR.CONSENT", "alice", "GRANT", "recommendations")
    assert all(map(recommender.get, keys))

    export = json.loads(alice.execute_command("GDPR.EXPORT", "alice"))
    assert [record["key"] for record in export["records"]] == sorted(keys)
    (received,) = [row for row in export["recipients"] if row["entity"] == "recommender"]
    assert (received["reads"], received["keys"]) == (60, sorted(keys))

    assert json.loads(alice.execute_command("GDPR.ERASE", "alice"))["erased"] == 30
    assert not any(api.mget_nonatomic(keys))
    entries = map(json.loads, dpa.execute_command("GDPR.QUERY", 'query(getLogs("alice:7"))'))
    assert ("analytics", "objection") in [(entry["entity"], entry["reason"]) for entry in entries]
    (row,) = json.loads(dpa.execute_command("GDPR.REPORT", "BREACH", "alice"))["affected"]
    assert (row["owner"], row["recordsDeleted"], row["consentChanges"]) == ("alice", 30, 2)
    assert export["loggingOff"] == []


def test_clients_are_told_only_of_enforcers(cluster, replica):
    ports = sorted(pod.up.port for pod in cluster.pods)
    with signed_in(replica) as wire:
        slots = plain(wire("CLUSTER", "SLOTS"))
        assert sorted(int(node[1]) for row in slots for node in row[2:]) == ports
        assert sum(int(last) - int(first) + 1 for first, last, *_ in slots) == 16384
        shards = plain(wire("CLUSTER", "SHARDS"))
        assert sorted(int(node[3]) for shard in shards for node in shard[3]) == ports
        assert b"cluster_state:ok" in wire("CLUSTER", "INFO")[1]
        assert wire("CLUSTER", "KEYSLOT", "a{b}c")[1] == b"%d" % replica.on_engine(
            "CLUSTER", "KEYSLOT", "a{b}c"
        )
        assert wire("CLUSTER", "FAILOVER")[0] == wire("CLUSTER", "SLOTS", "x")[0] == b"-"
    nodes = replica.client().cluster("NODES")
    assert sorted(nodes) == sorted(f"127.0.0.1:{port}" for port in ports)
    with Wire(replica.up.port) as stranger:
        assert stranger("CLUSTER", "SLOTS")[1].startswith(b"NOAUTH")


def test_requests_keep_to_one_slot_and_its_primary(cluster):
    key, other = "carol:{a}1", "carol:{b}1"
    owner = cluster.owner(key)
    assert not owner.owns(other)
    moved = (b"-", b"MOVED %d 127.0.0.1:%d" % (slot_of(key.encode()), owner.up.port))
    with signed_in(cluster.replica_of(owner)) as wire:
        assert wire("READONLY") == wire("ASKING") == (b"+", b"OK")
        for request in (
            ("GET", key),
            ("SET", key, 1),
            ("BLPOP", key, 0),
            ("EVAL", "return 1", 1, key),
            ("WATCH", key),
        ):
            assert wire(*request) == moved
        wire("MULTI")
        assert wire("SET", key, 1) == moved
        assert wire("EXEC")[1].startswith(b"EXECABORT")

    neighbour = next(name for n in range(99) if owner.owns(name := f"carol:{n}"))
    with signed_in(owner) as wire:
        assert wire("MSET", key, 1, "carol:{a}2", 2) == (b"+", b"OK")
        assert wire("MGET", key, neighbour)[1].startswith(b"CROSSSLOT")
        replies = [
            wire(*request) for request in (["MULTI"], ["SET", key, 5], ["SET", neighbour, 5], ["EXEC"])
        ]
        assert replies[-1][1].startswith(b"CROSSSLOT")
        undeclared = "redis.call('GET', KEYS[1]) return redis.call('SET', ARGV[1], 5)"
        assert b"non local key" in wire("EVAL", undeclared, 1, key, other)[1]
        assert b"same slot" in wire("EVAL", undeclared, 1, key, neighbour)[1]
        assert (plain(wire("GET", key)), plain(wire("GET", neighbour))) == (b"1", None)
        assert wire("WAIT", 1, 30000) == wire("WAIT", 2, 50) == (b":", b"1")
        wire("GDPR.QUERY", f'query(put("{other}", "1"))')
        assert b"another node" in wire("WAIT", 1, 50)[1]


def test_bulk_operations_cover_every_shard(api, replica):
    keys = fill(api, "dave")
    api.hset("dave:hash", mapping={"a": "1"})
    found = replica.ask("GDPR.QUERY", 'query(getm("dave:"))')
    assert found == {key.encode(): f"of {key}".encode() for key in keys} | {b"dave:hash": {b"a": b"1"}}
    assert replica.ask("GDPR.QUERY", 'query(putm("dave:1")) & objObj(recommendations) & objExp(1d)') == 11
    assert len(replica.ask("GDPR.QUERY", 'query(getm("dave:"))', entity="recommender")) == 20
    assert replica.ask("GDPR.QUERY", 'query(deletem("dave:")) & le(objExpIs, 2d)') == 11
    assert sum(map(api.exists, keys)) == 19
    with pytest.raises(redis.exceptions.NoPermissionError):
        replica.ask("GDPR.QUERY", 'query(deletem("dave:"))', entity="recommender")


def test_any_enforcer_answers_for_any_key_where_no_redirection_is_possible(api, replica):
    replica.ask("GDPR.QUERY", 'query(put("erin:a", "1"))')
    fetch(replica, "/v1/keys/erin:b", method="PUT", body=b"2")
    assert (fetch(replica, "/v1/keys/erin:a"), api.get("erin:b")) == (b"1", b"2")
    assert replica.json("GDPR.META", "erin:b")["owner"] == "erin"
    assert replica.json("GDPR.EXPLAIN", "erin:b", "recommender")["allowed"]
    with pytest.raises(redis.exceptions.NoPermissionError, match="not_owner"):
        replica.ask("GDPR.QUERY", 'query(get("erin:a"))', entity="bob")


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_the_log_pages_through_all_shards_in_order(cluster, api, order):
    keys = fill(api, order)
    cluster.pods[0].ask("GDPR.QUERY", f'query(getm("{order}:"))')  # many entries with one time
    entries, after = [], ()
    for turn in range(20):
        page = cluster.pods[turn % 6].json("GDPR.AUDIT", "OWNER", order, "ORDER", order, "COUNT", 7, *after)
        entries, after = entries + page["entries"], ("AFTER", page["next"])
        if page["next"] is None:
            break
    assert sorted((e["operation"], e["key"]) for e in entries if e["operation"] != "getlogs") == sorted(
        (operation, key) for key in keys for operation in ("mset", "getm")
    )
    times = [entry["time"] for entry in entries]
    assert times == sorted(times, reverse=order == "newest")


def test_reports_and_status_count_the_whole_store(cluster, api, replica):
    before = replica.json("GDPR.STATUS")
    keys = fill(api, "frank")
    cluster.client("recommender").mget_nonatomic(keys)
    status, processing = replica.json("GDPR.STATUS"), replica.json("GDPR.REPORT", "PROCESSING")
    assert (status["records"], status["owners"]) == (before["records"] + 30, before["owners"] + 1)
    assert processing["activities"][0]["records"] == status["records"]
    assert (len(status["cluster"]["nodes"]), status["cluster"]["missing"]) == (6, [])
    breach = replica.json("GDPR.REPORT", "BREACH", "recommender", entity="dpa")
    assert [row["records"] for row in breach["owners"] if row["owner"] == "frank"] == [30]
    assert f"{status['records']} records" in replica.console("/")
    for page in ("/console/owner?id=frank", "/console/log?owner=frank&entity=recommender"):
        assert set(re.findall(r"frank:\d+", replica.console(page))) == set(keys)


def test_an_erasure_request_runs_once_for_the_store(cluster, api):
    keys = fill(api, "grace")
    request = {"apiVersion": "gdpruler.io/v1alpha1", "kind": "ErasureRequest", "metadata": {"name": "ticket"}}
    text = json.dumps(request | {"spec": {"store": "shop", "owner": "grace"}})

    def add_request(pod):
        pod.up.edit("erasure.yaml", lambda _: text)

    leader = next(pod for pod in cluster.pods if pod.owns(""))
    add_request(leader)
    eventually(lambda: not any(api.mget_nonatomic(keys)))
    api.set("grace:back", 1)
    with ThreadPoolExecutor() as pool:
        list(pool.map(add_request, (pod for pod in cluster.pods if pod is not leader)))
    entries = leader.json("GDPR.AUDIT", "OWNER", "grace")["entries"]
    assert [entry["details"]["erased"] for entry in entries if entry["details"]] == [30]
    assert api.get("grace:back") == b"1"


def test_a_data_owner_changed_at_one_enforcer_holds_at_all(cluster, api, replica):
    keys, analytics = fill(api, "bob"), cluster.client("analytics")
    assert all(analytics.mget_nonatomic(keys))
    replica.up.edit("owners.yaml", lambda text: text + "  objections: [analytics]\n")
    eventually(lambda: not any(analytics.mget_nonatomic(keys)))


def test_a_key_is_retired_only_when_no_shard_uses_it(cluster, api, replica):
    keys = fill(api, "heidi")
    damaged = cluster.owner("ivan:1")
    before = set(damaged.on_engine("KEYS", "*"))
    api.set("ivan:1", "x")
    (address,) = set(damaged.on_engine("KEYS", "*")) - before
    damaged.on_engine("APPEND", address, "!")  # so that it cannot be sealed anew
    with pytest.raises(redis.ResponseError, match="INTEGRITY"):
        damaged.ask("GET", "ivan:1")

    assert replica.json("GDPR.KEYS", "ROTATE")["current"] == 2
    eventually(lambda: replica.json("GDPR.KEYS")["generations"]["1"] == 1)
    with pytest.raises(redis.ResponseError, match="still seals 1 records"):
        replica.ask("GDPR.KEYS", "RETIRE", 1)
    api.delete("ivan:1")
    assert list(replica.json("GDPR.KEYS", "RETIRE", 1)["generations"]) == ["2"]
    assert len({(pod.up.data / "keys" / "keyring.json").read_text() for pod in cluster.pods}) == 1
    assert all(api.mget_nonatomic(keys))


def test_reshard_refuses_a_layout_that_cannot_be(tmp_path):
    command = [
        sys.executable,
        "-m",
        "gdpruler",
        "reshard",
        "--data",
        tmp_path,
        "--shards",
        "2",
        "127.0.0.1:1",
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1 and "2 shards need as many nodes" in result.stderr
