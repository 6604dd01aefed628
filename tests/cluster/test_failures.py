"""Three shards with a replica each, and pods that die or stand still. Each test leaves all six well."""

import json
import shutil
import signal
import subprocess
import threading
import time

import pytest
import redis

from tests.support.cluster import Cluster, Load
from tests.support.node import node_program
from tests.support.servers import eventually
from tests.support.wire import Wire

pytestmark = pytest.mark.slow

# What a client may meet between a primary's death and its replica's promotion.
WHILE_A_PRIMARY_IS_GONE = (
    redis.exceptions.ConnectionError,
    redis.exceptions.TimeoutError,
    redis.exceptions.ClusterError,
    redis.exceptions.MovedError,
    redis.exceptions.TryAgainError,
    redis.exceptions.RedisClusterException,
)


@pytest.fixture(scope="module")
def six(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster.add(6)


@pytest.fixture
def cluster(six):
    stopped = [pod for pod in six.pods if not pod.is_running]
    for pod in stopped:
        pod.kill()  # a failed test may have left its engine running
    six.start(stopped)
    six.reshard(3)
    return six


def key_on(pod, owner):
    return next(key for number in range(999) if pod.owns(key := f"{owner}:{number}"))


def test_the_shop_with_ioredis(cluster):
    up = cluster.pods[-1].up
    command = ["node", node_program("cluster.js"), str(up.port), up.data / "keys" / "tokens"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (result.returncode, result.stdout) == (0, "passed\n"), result.stderr


def test_a_primary_is_killed_under_load(cluster):
    victim, confirmed, allowed = cluster.owner("{w}"), [], []
    heir, bystander = cluster.replica_of(victim), next(p for p in cluster.primaries if p is not victim)
    api, recommender = cluster.client(), cluster.client("recommender")
    api.mset({"amy:{w}": "withdrawn", "carol:{w}": "erased", "dave:{w}": "pinned"})
    bystander.ask("GDPR.CONSENT", "amy", "WITHDRAW", "recommendations")
    bystander.ask("GDPR.ERASE", "carol")
    bystander.ask("GDPR.QUERY", 'query(putm("dave:")) & objObj(recommendations)')

    def write(number):
        key = f"bob:{{w}}{number}"
        api.get(key)  # finds the primary
        with api.get_redis_connection(api.get_node_from_key(key)).pipeline(transaction=False) as pipeline:
            if pipeline.set(key, number).wait(1, 1000).execute()[1]:
                confirmed.append(key)

    def read(_):
        allowed.extend(filter(None, recommender.mget("amy:{w}", "carol:{w}", "dave:{w}")))

    is_killed = threading.Event()

    def may_fail(step, error):
        return is_killed.is_set() and isinstance(error, WHILE_A_PRIMARY_IS_GONE)

    with Load(write, read, may_fail=may_fail) as load:
        eventually(lambda: len(confirmed) > 50)
        is_killed.set()
        victim.kill()
        killed = time.monotonic()
        eventually(lambda: api.set("bob:{w}back", 1), 60)
        assert time.monotonic() - killed < 30
        load.until_all_succeed()
    assert not allowed
    assert not [error for error in load.errors if "INTEGRITY" in str(error)]
    assert heir.owns("{w}") and all(api.mget(confirmed))
    assert api.mget("amy:{w}", "carol:{w}") == [b"withdrawn", None]
    assert heir.json("GDPR.STATUS")["cluster"]["lastRecovery"] == "failover"

    # The store goes on without the pod, but does not pass its log off as read.
    bystander.ask("GDPR.CONSENT", "bob", "WITHDRAW", "recommendations")
    with pytest.raises(redis.ResponseError, match=victim.name):
        bystander.ask("GDPR.QUERY", "query(getLogs())")
    assert victim.name in str(bystander.json("GDPR.REPORT", "BREACH", "recommender")["caveats"])

    # It comes back, and takes over again when its heir is stopped: by then it has what it missed.
    victim.start()
    cluster.reshard(3)
    heir.stop()
    eventually(lambda: victim.ask("GET", confirmed[0]))
    with pytest.raises(redis.exceptions.NoPermissionError):
        victim.ask("GET", confirmed[0], entity="recommender")


def test_writes_lost_in_a_failover_are_no_tampering_and_undo_no_erasure(cluster):
    primary = cluster.owner("{l}")
    replica, client = cluster.replica_of(primary), primary.client()
    client.mset({"erin:{l}": "old", "frank:{l}": "erased", "grace:{l}": "deleted"})
    assert client.wait(1, 30000) == 1
    # Replication stops, and nothing else does.
    replica.on_engine("CONFIG", "SET", "masterauth", "wrong", "masteruser", "nobody")
    primary.on_engine("CLIENT", "KILL", "TYPE", "replica")
    client.set("erin:{l}", "lost")
    assert json.loads(client.execute_command("GDPR.ERASE", "frank"))["erased"] == 1
    assert client.execute_command("GDPR.QUERY", 'query(deletem("grace:"))') == 1
    assert client.wait(1, 100) == 0
    primary.kill()
    replica.on_engine("CONFIG", "SET", "masterauth", "", "masteruser", "")

    assert eventually(lambda: replica.ask("MGET", "erin:{l}", "frank:{l}", "grace:{l}"), 60) == [
        b"old",
        None,
        None,
    ]
    entries = eventually(
        lambda: [
            entry
            for entry in replica.json("GDPR.AUDIT", "DAMAGE", "skip", "ORDER", "newest")["entries"]
            if entry["operation"] in ("failover", "integrity") and entry["details"].get("removedAgain") != 0
        ]
    )
    assert [(entry["operation"], entry["details"]["removedAgain"]) for entry in entries] == [("failover", 2)]


def test_a_deposed_primary_allows_nothing_when_it_wakes(cluster):
    sleeper = cluster.owner("{s}")
    heir = cluster.replica_of(sleeper)
    sleeper.ask("SET", "heidi:{s}", "value")
    with Wire(sleeper.up.port) as wire:
        wire("AUTH", "recommender", sleeper.up.token("recommender"))
        assert wire("GET", "heidi:{s}")[1] == b"value"
        sleeper.signal(signal.SIGSTOP)
        eventually(lambda: heir.owns("{s}"), 60)
        eventually(lambda: heir.ask("GDPR.CONSENT", "heidi", "OBJECT", "recommendations"), 60)
        for request in ("GET", "STRLEN", "EXISTS") * 5:
            wire.send(request, "heidi:{s}")
        sleeper.signal(signal.SIGCONT)
        replies = [wire.receive() for _ in range(15)]
    assert all(kind == b"-" or content == b"0" for kind, content in replies), replies


def test_a_missing_shard_is_named_and_a_retry_completes(cluster):
    keys = [f"ivan:{number}" for number in range(30)]
    cluster.client().mset_nonatomic(dict.fromkeys(keys, 1))
    victim, asked, _ = cluster.primaries
    victim.up.kill()  # its engine lives, so Redis itself promotes nobody
    for request in (
        ("GDPR.ERASE", "ivan"),
        ("GDPR.EXPORT", "ivan"),
        ("GDPR.CONSENT", "ivan", "RESTRICT"),
        ("GDPR.REPORT", "PROCESSING"),
        ("GDPR.REPORT", "BREACH", "analytics"),
        *(("GDPR.QUERY", f"query({operation})") for operation in ('getm("")', 'deletem("")', "getLogs()")),
    ):
        with pytest.raises(redis.ResponseError, match=rf"the shard of slots \d+-\d+ .*{victim.name}"):
            asked.ask(*request)
    assert victim.name in asked.json("GDPR.STATUS")["cluster"]["missing"][0]
    assert asked.ask("SET", key_on(asked, "judy"), 1)

    eventually(lambda: asked.json("GDPR.ERASE", "ivan"), 60)
    assert eventually(lambda: asked.json("GDPR.EXPORT", "ivan"))["records"] == []
    eventually(lambda: victim.on_engine("ROLE")[0] == b"slave")
    assert f"{victim.name} is missing" in asked.console("/")
    victim.up.start()

    def counts_in_receipts():
        entries = map(json.loads, asked.ask("GDPR.QUERY", 'query(getLogs()) & objOwnIs("ivan")'))
        return [each["details"]["erased"] for each in entries if "erased" in (each["details"] or {})]

    # An attempt that the takeover cuts short gets a receipt of its own, and leaves nothing for the next.
    eventually(lambda: 30 in counts_in_receipts(), 60)


def test_an_engine_that_restarts_is_read_in_again(cluster):
    pod = cluster.primaries[0]
    key = key_on(pod, "karl")
    client = pod.client()
    client.set(key, 1)
    assert client.wait(1, 30000) == 1
    pod.engine.kill()
    pod.engine.start()
    assert eventually(lambda: cluster.owner(key).ask("GET", key), 60) == b"1"


def test_a_pod_that_lost_its_volumes_gets_the_records_and_the_ledger_back(cluster):
    primary = cluster.owner("{v}")
    pod = cluster.replica_of(primary)
    primary.ask("SET", "lena:{v}", 1)
    primary.ask("GDPR.CONSENT", "lena", "WITHDRAW", "recommendations")
    pod.kill()
    for volume in (pod.engine.folder, pod.up.data / "ledger", pod.up.data / "audit"):
        shutil.rmtree(volume)
    pod.engine.folder.mkdir()
    pod.start()
    cluster.reshard(3)
    primary.stop()
    assert eventually(lambda: pod.ask("GET", "lena:{v}"), 60) == b"1"
    with pytest.raises(redis.exceptions.NoPermissionError):
        pod.ask("GET", "lena:{v}", entity="recommender")
