import json
import random
import signal
import subprocess
import time
from contextlib import ExitStack

import pytest
import redis

from tests.support.differential import Pair
from tests.support.dropin import OPEN_MANIFESTS, manifest, running_store
from tests.support.servers import GDPRULER, RedisServer, eventually, free_port
from tests.support.wire import Wire, plain

NARROW = [
    manifest("CompliantStore", "store"),
    manifest(
        "DataPolicy",
        "users",
        keys=["user:{owner}:*"],
        owner={"from": "key"},
        purposes=["orders"],
        share=["courier"],
    ),
    manifest("DataController", "app", purposes=["orders"]),
    manifest("DataProcessor", "courier", purposes=["orders"]),
]


def gdpruler(*arguments):
    return subprocess.run([*GDPRULER, *map(str, arguments)], capture_output=True, text=True)


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.delenv("GDPRULER_URL", raising=False)
    return tmp_path / "state" / "gdpruler"


@pytest.fixture
def target(tmp_path):
    with RedisServer(tmp_path / "target") as server:
        yield server


@pytest.fixture
def narrow(tmp_path):
    with running_store(tmp_path / "store", "rocksdb", NARROW) as store:
        yield store


def populate(url, count):
    chance = random.Random(count)
    for db, numbers in ((0, range(count - 500)), (7, range(500))):
        with redis.Redis.from_url(f"{url}/{db}") as client:
            pipeline = client.pipeline(transaction=False)
            for number in numbers:
                key = b"key:%d:%b" % (number, chance.randbytes(2))
                members = [chance.randbytes(8) for _ in range(3000 if number < 10 else chance.randint(1, 4))]
                request = [
                    ["set", key, members[0] * (700_000 if number == 0 else chance.randint(0, 9))],
                    ["hset", key, *(half for member in members for half in (member, member[::-1]))],
                    ["sadd", key, *members],
                    ["rpush", key, *members],
                    ["zadd", key, *(half for member in members for half in (chance.random(), member))],
                ][number % 5]
                pipeline.execute_command(*request)
                if number % 3 == 0:
                    pipeline.pexpireat(key, 4_000_000_000_000 + number)
                if len(pipeline) > 5000:
                    pipeline.execute()
            pipeline.execute()


FINGERPRINT = """
local reads = {string = {'get'}, hash = {'hgetall'}, set = {'smembers'}, list = {'lrange', 0, -1},
               zset = {'zrange', 0, -1, 'withscores'}}
local prints = {}
for _, key in ipairs(redis.call('keys', '*')) do
  local kind = redis.call('type', key).ok
  local value = redis.call(reads[kind][1], key, unpack(reads[kind], 2))
  if kind == 'hash' then for at = 1, #value, 2 do value[at + 1] = value[at] .. value[at + 1] end end
  if kind == 'hash' or kind == 'set' then table.sort(value) end
  prints[#prints + 1] = redis.sha1hex(cmsgpack.pack(key, kind, redis.call('pexpiretime', key), value))
end
return prints
"""


def fingerprints(url):
    """A digest of each key's name, type, expiry and value, worked out by the plain Redis at `url`."""
    found = set()
    for db in (0, 7):
        with redis.Redis.from_url(f"{url}/{db}", socket_timeout=120) as client:
            found |= {(db, digest) for digest in client.eval(FINGERPRINT, 0)}
    return found


def heed_interrupts():
    """A shell's background job ignores SIGINT, and passes that on to its children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def copied_so_far(state_folder):
    return sum(json.loads(path.read_text())["tally"]["copied"] for path in state_folder.glob("import-*.json"))


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "count"), [("rocksdb", 20_000), ("redis", 10_000)])
def test_an_interrupted_import_resumes_and_exports_as_its_source(
    tmp_path, source, target, state_folder, engine, count
):
    populate(source.url, count)
    changes = source.client().info("persistence")["rdb_changes_since_last_save"]
    with running_store(tmp_path / "store", engine, OPEN_MANIFESTS) as store:
        arguments = ["import", "--from", source.url, "--url", store.url("app"), "--json"]
        for share, stop in ((0.2, signal.SIGINT), (0.4, signal.SIGKILL)):
            with subprocess.Popen(
                [*GDPRULER, *arguments], stderr=subprocess.PIPE, text=True, preexec_fn=heed_interrupts
            ) as running:
                while copied_so_far(state_folder) < count * share:
                    assert running.poll() is None, running.stderr.read()
                    time.sleep(0.02)
                running.send_signal(stop)
                assert ("to resume" in running.stderr.read()) == (stop == signal.SIGINT)
        summary = json.loads(gdpruler(*arguments).stdout)
        assert summary["copied"] == count and count * 0.4 <= summary["resumed"] < count
        assert not list(state_folder.glob("import-*"))
        exported = gdpruler("export", "--to", target.url, "--url", store.url("app"))
        assert exported.stdout == f"exported {count} keys\n", exported.stderr
    expected = fingerprints(source.url)
    assert len(expected) == count and not expected ^ fingerprints(target.url)
    assert source.client().info("persistence")["rdb_changes_since_last_save"] == changes


def test_keys_that_cannot_be_copied_are_counted_and_the_rest_arrive(source, narrow):
    source.client().mset({"user:1:name": "Ann", "stray": "x", "user:1:huge": bytes(17 << 20)})
    source.client().rpush("user:1:files", *[b"x"] * 1500, bytes(17 << 20))
    source.client().xadd("user:1:events", {"a": bytes(17 << 20)})
    result = gdpruler("import", "--from", source.url, "--url", narrow.url("app"))
    assert (result.returncode, result.stdout) == (1, "imported 1 key\n")
    for cause in ("1 key: no_policy", "1 key: a value has at most", "2 keys: a value is larger"):
        assert cause in result.stderr
    with redis.Redis.from_url(narrow.url("app")) as client:
        assert client.keys() == [b"user:1:name"]
        assert json.loads(client.execute_command("GDPR.META", "user:1:name"))["owner"] == "1"


@pytest.mark.slow
def test_streams_go_in_and_out_with_their_groups_and_pending_entries(tmp_path, source, target):
    old = source.client()
    for key, count in (("long", 2300), ("emptied", 3)):
        ids = [old.xadd(key, {"n": number, b"\xff": ""}) for number in range(count)]
        old.xgroup_create(key, "g", 0)
        old.xreadgroup("g", "c", {key: ">"}, count=1200)
        old.xclaim(key, "g", "d", 0, ids[:1], retrycount=7)
        old.xgroup_createconsumer(key, "g", "idle")
        old.xack(key, "g", *ids[1:2] if key == "long" else ids)
        old.xdel(key, *ids[-3:])
        old.pexpireat(key, 4_000_000_000_000)
    with running_store(tmp_path / "store", "rocksdb", OPEN_MANIFESTS) as store:
        assert (
            gdpruler("import", "--from", source.url, "--url", store.url("app")).stdout == "imported 2 keys\n"
        )
        assert gdpruler("export", "--to", target.url, "--url", store.url("app")).stdout == "exported 2 keys\n"
    with Wire(source.port) as before, Wire(target.port) as after:
        pair = Pair(before, after)
        pair.check_contents()
        assert plain(pair.check("xpending", "long", "g"))[0] == b"1199"


@pytest.mark.slow
def test_the_drafts_of_a_dry_run_cover_what_was_uncovered(source, narrow):
    source.client().mset(
        {f"{prefix}:{number}:x": 1 for prefix in ("user", "order", "sess") for number in range(30)}
    )
    result = gdpruler("import", "--from", source.url, "--url", narrow.url("app"), "--dry-run")
    assert "# 90 keys in the source, 30 covered" in result.stdout
    assert "# no DataPolicy covers order:*:x (30 keys)" in result.stdout
    with redis.Redis.from_url(narrow.url("app")) as client:
        assert client.dbsize() == 0
    drafts = narrow.folder / "drafts.yaml"
    drafts.write_text(result.stdout)
    again = gdpruler(
        "import", "--from", source.url, "--dry-run", "-f", narrow.manifests, "-f", drafts, "--json"
    )
    assert json.loads(again.stdout)["covered"] == 90


@pytest.mark.slow
def test_export_is_for_the_controller_and_is_logged(target, narrow):
    with redis.Redis.from_url(narrow.url("app")) as client:
        client.mset({"user:1:name": "Ann", "user:2:name": "Bo"})
        client.execute_command("GDPR.CONSENT", 2, "RESTRICT")
        refused = gdpruler("export", "--to", target.url, "--url", narrow.url("courier"))
        assert refused.returncode == 1 and "NOPERM role" in refused.stderr and target.client().dbsize() == 0
        result = gdpruler("export", "--to", target.url, "--url", narrow.url("app"))
        assert "left behind: 1 record" in result.stderr and target.client().keys() == [b"user:1:name"]
        log = map(json.loads, client.execute_command("GDPR.QUERY", "query(getLogs())"))
        exports = [(entry["entity"], entry["allowed"]) for entry in log if entry["operation"] == "export_all"]
        assert sorted(exports) == [("app", True), ("courier", False)]


@pytest.mark.slow
def test_mistakes_are_named(tmp_path, source, target, narrow):
    source.client().set("user:1:name", "Ann")
    (tmp_path / "notes").write_text("mine")
    for arguments, cause in [
        ([narrow.url("app"), "--url", narrow.url("app")], "the same server"),
        ([source.url, "--url", target.url], "is not a gdpruler enforcer"),
        (["localhost", "--url", narrow.url("app")], "a Redis URL is"),
        ([source.url, "--url", narrow.url("app").replace("app:", "app:wrong")], "WRONGPASS"),
        (
            [source.url, "--url", narrow.url("app"), "--state", tmp_path / "notes"],
            "not an import's state file",
        ),
    ]:
        result = gdpruler("import", "--from", *arguments)
        assert result.returncode == 1 and cause in result.stderr and "Traceback" not in result.stderr
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.slow
def test_a_user_who_may_only_read_the_source_is_enough(source, narrow):
    source.client().set("user:1:name", "Ann", ex=1000)
    source.client(db=2).sadd("user:1:tags", "a")
    source.client().execute_command("ACL SETUSER reader on >password ~* +@read +select")
    reader = source.url.replace("//", "//reader:password@")
    assert gdpruler("import", "--from", reader, "--url", narrow.url("app")).stdout == "imported 2 keys\n"
    assert 900 < narrow.client("app").ttl("user:1:name") <= 1000
    assert narrow.client("app", db=2).smembers("user:1:tags") == {b"a"}
    source.client().execute_command("ACL SETUSER reader -select")
    assert "name one database" in gdpruler("import", "--from", reader, "--url", narrow.url("app")).stderr


@pytest.mark.slow
def test_every_primary_of_a_cluster_is_used(tmp_path, narrow):
    with ExitStack() as stack:
        buses = [free_port(), free_port()]
        servers = [
            stack.enter_context(
                RedisServer(tmp_path / str(bus), "--cluster-enabled", "yes", "--cluster-port", bus)
            )
            for bus in buses
        ]
        nodes = [server.client() for server in servers]
        for node, slots in zip(nodes, [(0, 8191), (8192, 16383)], strict=True):
            node.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
        nodes[0].execute_command("CLUSTER", "MEET", "127.0.0.1", servers[1].port, buses[1])
        eventually(lambda: all("state:ok" in str(node.execute_command("CLUSTER", "INFO")) for node in nodes))
        client, values = narrow.client("app"), {f"user:{number}:name": number for number in range(100)}
        client.mset(values)
        assert gdpruler("export", "--to", servers[0].url, "--url", narrow.url("app")).returncode == 0
        assert all(node.dbsize() for node in nodes) and client.delete(*values) == 100
        assert gdpruler("import", "--from", servers[1].url, "--url", narrow.url("app")).returncode == 0
        assert list(map(int, client.mget(values))) == list(values.values())
        found = gdpruler("scan", "--from", servers[1].url, "-f", narrow.manifests).stdout
        assert "keys: 100 of 100 attributed" in found


@pytest.mark.slow
def test_the_steps_of_the_migration_guide(source, narrow):
    source.client().set("order:17", "books")
    url = ["--url", narrow.url("app")]
    drafts = gdpruler("import", "--from", source.url, "--dry-run", *url).stdout
    narrow.edit("imported.yaml", lambda _: drafts)
    assert gdpruler("import", "--from", source.url, *url).stdout == "imported 1 key\n"
    assert narrow.client("courier").get("order:17") == b"books"
    report = gdpruler("audit", "show", "--outcome", "would-deny", "--since", "7d", *url).stdout
    assert "courier" in report and "not_shared" in report
    narrow.edit("imported.yaml", lambda text: text.replace("mode: Audit", "mode: Enforce"))
    with pytest.raises(redis.exceptions.NoPermissionError, match="not_shared"):
        narrow.client("courier").get("order:17")
