import itertools
import json
import random
import re
import signal
import subprocess
import threading
import time
from contextlib import ExitStack, closing, contextmanager

import pytest
import redis

from gdpruler.transfer import redis_at
from gdpruler.transfer.values import ValueReader
from tests.support.cluster import Cluster
from tests.support.dropin import OPEN_MANIFESTS, running_store
from tests.support.servers import GDPRULER, RedisServer, eventually, free_port
from tests.transfer.test_import import NARROW, gdpruler
from tests.transfer.test_import_erased import MANIFESTS

LATER = 4_000_000_000_000
MANAGED = "~* &* +@all -sync -psync -replconf -config -debug -monitor"


class Following:
    """`gdpruler import --follow`, as a child process."""

    def __init__(self, folder, source_url, store_url, *options):
        self.log = folder / f"follow-{time.monotonic_ns()}.log"
        command = [*GDPRULER, "import", "--follow", "--from", source_url, "--url", store_url, *options]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()
        assert "Traceback" not in self.said, self.said

    @property
    def said(self):
        return self.log.read_text()

    def until(self, words, after=""):
        def has_said():
            return words in self.said[self.said.index(after) :]

        eventually(lambda: self.process.poll() is not None or has_said(), 90)
        assert has_said(), self.said

    def finish(self, status=0, how=signal.SIGTERM):
        self.process.send_signal(how)
        output = self.process.communicate(timeout=90)[0]
        assert self.process.returncode == status, output + self.said
        return json.loads(output) if output.startswith("{") else output


@pytest.fixture
def store(tmp_path):
    with running_store(tmp_path / "store", "rocksdb", OPEN_MANIFESTS) as store:
        yield store


@contextmanager
def following(source_url, store, *options):
    with Following(store.folder, source_url, store.url("app"), *options) as follower:
        follower.until("following: ")
        yield follower


def user_of(source, rules):
    source.client().execute_command(f"ACL SETUSER mover on >password {rules}")
    return source.url.replace("//", "//mover:password@")


def stream_of(client, key):
    groups = {}
    for group in client.xinfo_groups(key):
        pending = client.xpending_range(key, group["name"], "-", "+", 10_000)
        delivered = [(each["message_id"], each["consumer"], each["times_delivered"]) for each in pending]
        groups[group["name"]] = (group["last-delivered-id"], group["consumers"], delivered)
    return client.xrange(key), groups


def contents(client):
    """Every key's value and deadline, read with none of the follower's code."""
    reads = {
        b"string": client.get,
        b"hash": client.hgetall,
        b"set": client.smembers,
        b"list": lambda key: client.lrange(key, 0, -1),
        b"zset": lambda key: client.zrange(key, 0, -1, withscores=True),
        b"stream": lambda key: stream_of(client, key),
    }
    return {
        key: (reads[client.type(key)](key), client.pexpiretime(key)) for key in client.scan_iter(count=999)
    }


def assert_equal(source, store, databases=(0,)):
    for db in databases:
        assert contents(store.client("app", db=db)) == contents(source.client(db=db))


def add_to(client, number, chance):
    key = f"key:{number}"
    word = chance.randbytes(6)
    request = [
        ["SET", key, word],
        ["HSET", key, word, word],
        ["SADD", key, word],
        ["RPUSH", key, word],
        ["ZADD", key, chance.random(), word],
        ["XADD", key, "*", "word", word],
    ][number % 6]
    client.execute_command(*request)


def fill(client, count):
    chance = random.Random(count)
    pipeline = client.pipeline(transaction=False)
    for number in range(count):
        for _ in range(1500 if number < 6 else 2):
            add_to(pipeline, number, chance)
        if number % 5 == 0:
            pipeline.pexpireat(f"key:{number}", LATER + number)
    pipeline.execute()


def change(client, count, chance):
    """Make one random change, which Redis may refuse."""
    number = chance.randrange(count)
    key = f"key:{number}"
    other = f"key:{chance.randrange(count)}"
    requests = [
        ["DEL", key],
        ["PEXPIRE", key, chance.randint(1, 200)],
        ["PEXPIREAT", key, LATER + chance.randrange(10**6)],
        ["PERSIST", key],
        ["RENAME", key, other],
        ["MOVE", key, 3],
        ["XGROUP", "CREATE", key, "group", 0],
        ["XREADGROUP", "GROUP", "group", f"consumer{number % 2}", "COUNT", 1, "STREAMS", key, ">"],
    ]
    try:
        if chance.random() < 0.4:
            add_to(client, number, chance)
        else:
            client.execute_command(*chance.choice(requests))
    except (redis.ResponseError, redis.exceptions.RedisClusterException):
        pass


@contextmanager
def writing(client, count):
    done = threading.Event()

    def write():
        chance = random.Random(1)
        while not done.wait(0.001):
            change(client, count, chance)

    thread = threading.Thread(target=write)
    thread.start()
    try:
        yield
        assert thread.is_alive()
    finally:
        done.set()
        thread.join()


@pytest.mark.slow
def test_all_types_move_in_under_writes_and_a_cut_connection(source, store):
    old = source.client()
    fill(old, 3000)
    settings = old.config_get()
    with Following(store.folder, user_of(source, MANAGED), store.url("app"), "--json") as follower:
        with writing(old, 3000):
            follower.until("following: ")
            follower.process.send_signal(signal.SIGSTOP)
            assert old.client_kill_filter(user="mover") == 2
            old.delete(*(f"key:{number}" for number in range(100, 200)))
            old.mset({f"unheard:{number}": 1 for number in range(100)})
            follower.process.send_signal(signal.SIGCONT)
            follower.until("following: ", after="may have been missed")
        expired_before = old.info("stats")["expired_keys"]
        summary = follower.finish(how=signal.SIGINT)
    assert not re.search(r"\bagain\b", follower.said) and "key:" not in follower.said
    assert_equal(source, store, (0, 3))
    # Redis tells of an expiry only when it deletes the key, which may be after the follower has counted it.
    left = old.dbsize() + source.client(db=3).dbsize()
    expired_since = old.info("stats")["expired_keys"] - expired_before
    assert summary["agree"] and left <= summary["equal"] <= left + expired_since
    assert (summary["replaced"], old.config_get()) == (0, settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rules", "options", "rereads"),
    [
        (
            "~* +@read +select +info +ping +client|id +client|tracking +subscribe &__redis__:invalidate",
            [],
            False,
        ),
        ("~* +@read +select +info +ping +config|get +config|set +psubscribe &*", ["--enable-events"], False),
        (f"{MANAGED} -client", [], True),
        ("~* +@read +select", [], True),
    ],
    ids=["tracking", "events", "no feed", "only reads"],
)
def test_changes_that_no_feed_names_are_found(source, store, rules, options, rereads):
    old, other, app = source.client(), source.client(db=1), store.client("app")
    old.mset({"same": "zero", "renamed": 1, "moved": 1})
    other.mset({"same": "one", "b": 1, "c": 1})
    source.client(db=2).set("flushed", 1)
    ids = [old.xadd("jobs", {"n": number}) for number in range(3)]
    old.xgroup_create("empty", "g", "$", mkstream=True)
    with following(user_of(source, rules), store, *options) as follower:
        old.rename("renamed", "new")
        old.move("moved", 5)
        eventually(lambda: app.exists("new") and store.client("app", db=5).exists("moved"))
        source.client(db=2).flushdb()
        eventually(lambda: not store.client("app", db=2).exists("flushed"))
        old.swapdb(0, 1)
        eventually(lambda: app.get("same") == b"one" and store.client("app", db=1).exists("jobs"))
        other.xgroup_create("jobs", "g", 0)
        other.xreadgroup("g", "c", {"jobs": ">"})
        other.xack("jobs", "g", ids[0])
        old.set("same", "last")
        assert follower.finish() == "both sides agree on 8 keys\n"
    assert ("again and again" in follower.said) == rereads and "not as expected" not in follower.said
    assert old.config_get("notify-keyspace-events") == {"notify-keyspace-events": ""}
    assert_equal(source, store, (0, 1, 2, 5))


@pytest.mark.slow
def test_the_finish_reads_only_what_changed_while_keys_expire(source, store):
    old = source.client()
    old.mset({f"key:{number}": number for number in range(2000)})
    with following(source.url, store) as follower:
        reads = old.info("commandstats")["cmdstat_get"]["calls"]
        for number in range(100):
            old.pexpire(f"key:{number}", 1 + 40 * number)
        follower.finish()
    assert old.info("commandstats")["cmdstat_get"]["calls"] - reads < 400


@pytest.mark.slow
def test_what_only_the_store_has_stays_unless_asked(source, store):
    old, app = source.client(), store.client("app")
    old.mset({"same": 1, "differs": 1, "lost": 1, "overwritten": 1})
    app.mset({"same": 1, "differs": 2, "mine": 1})
    with following(source.url, store, "--json") as follower:
        app.delete("lost")
        app.mset({"overwritten": 2, "later": 1})
        store.client("app", db=9).set("elsewhere", 1)
        summary = follower.finish(1)
    assert [summary[name] for name in ("agree", "equal", "extra", "replaced")] == [False, 4, 3, 2]
    assert app.mget("mine", "later", "lost", "overwritten") == [b"1"] * 4
    with following(f"{source.url}/0", store, "--delete-extra") as follower:
        assert follower.finish() == "both sides agree on 4 keys\ndeleted 2 keys that only the store had\n"
    assert_equal(source, store)
    assert store.client("app", db=9).exists("elsewhere")


@pytest.mark.slow
def test_erased_people_stay_out_and_the_sides_still_agree(tmp_path, source):
    old = source.client()
    for name in ("ann", "ben", "cy"):
        old.set(f"user:{name}:name", name)
        old.zadd("board:all", {name: 1})
        old.rpush("queue:mail", json.dumps([name]), json.dumps([name]))
        old.xadd("clicks", {"u": name})
    old.sadd("board:hers", "ann")
    old.set("sess:1", '{"user": "cy"}')
    old.xgroup_create("clicks", "g", 0)
    old.xreadgroup("g", "c", {"clicks": ">"})
    with running_store(tmp_path / "store", "rocksdb", MANIFESTS) as store:
        app = store.client("app")
        app.execute_command("GDPR.ERASE", "ann")
        with following(source.url, store, "--json") as follower:
            app.execute_command("GDPR.ERASE", "ben", "BLOCK", "1h")
            old.set("user:ben:cart", 1)
            old.set("sess:1", '{"user": "ann"}')
            summary = follower.finish()
        assert [summary[name] for name in ("equal", "skipped", "skippedItems")] == [4, 5, 9]
        assert sorted(app.keys()) == [b"board:all", b"clicks", b"queue:mail", b"user:cy:name"]
        assert app.lrange("queue:mail", 0, -1) == [b'["cy"]'] * 2


@pytest.mark.slow
def test_a_key_that_is_refused_or_cannot_be_read_back_fails_the_finish(tmp_path, source):
    old = source.client()
    old.mset({"user:1:name": "Ann", "stray": 1, "passing": 1, "user:1:photo": "small"})
    old.hset("user:2:cart", "tea", 1)
    with running_store(tmp_path / "store", "rocksdb", NARROW) as store:
        app = store.client("app")
        with following(source.url, store, "--json") as follower:
            old.delete("passing")
            old.set("user:1:photo", bytes(17 << 20))
            app.execute_command("GDPR.CONSENT", 2, "RESTRICT")
            summary = follower.finish(1)
        causes = sorted(summary["unequal"])
        assert (summary["equal"], list(summary["unequal"].values())) == (1, [1, 1, 1]), summary
        for cause, words in zip(causes, ["restricted", "a value is larger", "no_policy"], strict=True):
            assert words in cause
        app.execute_command("GDPR.CONSENT", 2, "UNRESTRICT")
        assert app.hgetall("user:2:cart") == {b"tea": b"1"}

        old.delete("user:1:photo")
        with following(source.url, store, "--delete-extra") as follower:
            store.edit(
                "all.yaml", lambda text: text.replace("- user:{owner}:*", "- user:{owner}:*\n  - st{owner}")
            )
            eventually(lambda: app.exists("stray"))
            follower.finish()


@pytest.mark.slow
def test_a_source_that_is_still_written_fails_the_finish(source, store):
    with following(source.url, store) as follower, writing(source.client(), 20):
        assert follower.finish(1).startswith("the sides do not agree")
    assert "the source is still being written to" in follower.said


@pytest.mark.slow
def test_it_outlasts_a_restart_of_the_store_and_a_second_signal_aborts(source, store):
    old = source.client()
    old.mset({"deleted": 1, "changed": 1})
    with following(source.url, store) as follower:
        store.stop()
        old.delete("deleted")
        old.set("changed", 2)
        follower.until("waiting: ")
        store.start()
        follower.until("following: ", after="waiting: ")
        assert_equal(source, store)
        source.stop()
        follower.process.send_signal(signal.SIGINT)
        follower.until("a second signal aborts")
        time.sleep(1.1)
        assert follower.finish(130) == "" and "were not compared" in follower.said


@pytest.mark.slow
def test_connections_that_are_cut_at_any_moment_lose_nothing(source, store):
    old = source.client()
    fill(old, 600)
    chance = random.Random(2)
    with Following(store.folder, user_of(source, MANAGED), store.url("app")) as follower:
        eventually(store.client("app").dbsize)
        with writing(source.client(), 600):
            for _ in range(8):
                time.sleep(chance.random() / 2)
                links = [each["id"] for each in old.client_list() if each["user"] == "mover"]
                if links:
                    old.client_kill_filter(_id=chance.choice(links))
        follower.finish()
    assert "may have been missed" in follower.said and "not as expected" not in follower.said
    assert_equal(source, store, (0, 3))


@pytest.mark.parametrize("step", range(1, 5))
def test_a_key_that_is_replaced_or_deleted_while_it_is_read_is_no_fault(source, monkeypatch, step):
    def pipeline(requests):
        if next(steps) == step:
            old.set("replaced", "a string")
            old.delete("deleted")
        return send(requests)

    old = source.client()
    for key in ("replaced", "deleted"):
        old.xadd(key, {"word": 1})
        old.xgroup_create(key, "group", 0)
    with closing(redis_at(source.url)) as endpoint:
        (node,) = endpoint.nodes
        reader, send, steps = ValueReader(node), node.pipeline, itertools.count()
        monkeypatch.setattr(node, "pipeline", pipeline)
        found = reader.whole_values([b"replaced", b"deleted"])
    assert {key: value.words for key, value in found.items()} == {b"replaced": [b"a string"]}


def start_cluster(stack, folder):
    """Return two primaries, and a third node that has no slots."""
    buses = [free_port() for _ in range(3)]
    servers = [
        stack.enter_context(RedisServer(folder / str(bus), "--cluster-enabled", "yes", "--cluster-port", bus))
        for bus in buses
    ]
    nodes = [server.client() for server in servers]
    for node, slots in zip(nodes, [(0, 8191), (8192, 16383)], strict=False):
        node.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
    for server, bus in zip(servers[1:], buses[1:], strict=True):
        nodes[0].execute_command("CLUSTER", "MEET", "127.0.0.1", server.port, bus)
    for node in nodes:
        eventually(lambda node=node: "state:ok" in str(node.execute_command("CLUSTER", "INFO")))
        eventually(lambda node=node: str(node.execute_command("CLUSTER", "NODES")).count("master") == 3)
    return servers


def move_slot(key, giver, taker, servers):
    slot = giver.client().execute_command("CLUSTER", "KEYSLOT", key)
    giver_id, taker_id = (each.client().execute_command("CLUSTER", "MYID") for each in (giver, taker))
    taker.client().execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", giver_id)
    giver.client().execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", taker_id)
    keys = giver.client().execute_command("CLUSTER", "GETKEYSINSLOT", slot, 100)
    giver.client().migrate("127.0.0.1", taker.port, keys, 0, 5000)
    for server in (taker, *servers):
        server.client().execute_command("CLUSTER", "SETSLOT", slot, "NODE", taker_id)


@pytest.mark.slow
def test_a_cluster_that_is_resharded_moves_into_shards(tmp_path):
    manifests = tmp_path / "manifests"
    manifests.mkdir()
    (manifests / "all.yaml").write_text("\n---\n".join(map(json.dumps, OPEN_MANIFESTS)))
    with ExitStack() as stack:
        servers = start_cluster(stack, tmp_path)
        old = redis.RedisCluster("127.0.0.1", servers[0].port)
        fill(old, 300)
        old.set("b", "before")
        shards = stack.enter_context(Cluster(tmp_path / "store", manifests)).add(2)
        shards.reshard(2)
        url = shards.pods[0].up.url("app")
        follower = stack.enter_context(Following(tmp_path, servers[0].url, url))
        with writing(redis.RedisCluster("127.0.0.1", servers[0].port), 300):
            follower.until("following: ")
        move_slot("b", servers[0], servers[2], servers)
        old.set("b", "after")
        follower.finish()
        assert contents(shards.client("app")) == contents(old)

        # With no INFO, one node must not pass for the whole cluster.
        urls = [user_of(server, "~* +@read +select") for server in servers]
        assert gdpruler("import", "--from", urls[0], "--url", url, "--follow").returncode == 1


@pytest.mark.slow
def test_mistakes_are_named(tmp_path, source, store):
    source.client().set("a", 1)
    source.client(db=1).set("b", 1)
    url = store.url("app")
    with RedisServer(tmp_path / "replica", "--replicaof", "127.0.0.1", source.port) as replica:
        for arguments, status, cause in [
            ([source.url, "--url", url, "--delete-extra"], 2, "only with --follow"),
            ([source.url, "--url", f"{url}/4", "--follow"], 1, "several databases"),
            ([replica.url, "--url", url, "--follow"], 1, "is a replica"),
            ([source.url, "--url", replica.url, "--follow"], 1, "not a gdpruler enforcer"),
        ]:
            result = gdpruler("import", "--from", *arguments)
            assert result.returncode == status and cause in result.stderr, result.stderr
