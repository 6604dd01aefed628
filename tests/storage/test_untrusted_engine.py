"""What the engine can learn, and what happens when it lies."""

import json
import socket

import pytest

from gdpruler.storage.engines.interface import answer
from tests.support.inprocess import running, until
from tests.support.servers import RedisServer, Up

RESOURCES = {
    ("DataPolicy", "all"): {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a"]},
    ("DataController", "c"): {"purposes": ["a"]},
}
SECRETS = [b"alice", b"preferences", b"dark-mode", b"recommend", b"analytics", b"marketing", b"orders"]


def use(up):
    alice = up.client("alice")
    alice.set("alice:preferences", "dark-mode")
    alice.hset("alice:orders", mapping={f"preferences-{n}": "dark-mode" for n in range(2000)})
    alice.execute_command(
        "GDPR.QUERY", "query(put(alice:2, dark-mode)) & objPur(orders) & objShare(recommender)"
    )
    alice.execute_command("GDPR.QUERY", "query(putm(alice:2)) & objObj(marketing)")
    alice.execute_command("GDPR.CONSENT", "alice", "OBJECT", "marketing.email")
    assert alice.get("alice:preferences") == up.client("recommender").get("alice:preferences") == b"dark-mode"
    assert up.client("analytics").mget("alice:preferences") == [None]


def assert_nothing_shows(*folders):
    for folder in folders:
        stored = b"".join(file.read_bytes() for file in folder.rglob("*") if file.is_file())
        assert len(stored) > 100
        assert [secret for secret in SECRETS if secret in stored] == [], folder


def test_rocksdb_s_files_the_ledger_and_the_log_show_nothing(tmp_path):
    with Up(tmp_path) as up:
        use(up)
        assert_nothing_shows(up.data / "db")
    assert_nothing_shows(up.data / "db", up.data / "ledger", up.data / "audit")
    assert [secret for secret in SECRETS if secret in up.output.encode()] == []


def test_redis_s_files_and_its_monitor_show_nothing(tmp_path):
    with RedisServer(tmp_path, "--appendonly", "yes", "--rdbcompression", "no") as server:
        with (
            socket.create_connection(("127.0.0.1", server.port), 30) as watcher,
            watcher.makefile("rb") as lines,
        ):
            watcher.sendall(b"MONITOR\r\n")
            assert lines.readline() == b"+OK\r\n"
            with Up(tmp_path, server.url) as up:
                use(up)
            server.client().save()
            watcher.sendall(b"QUIT\r\n")
            seen = lines.read()
        assert b'"MSET"' in seen and b'"MGET"' in seen
        assert [secret for secret in SECRETS if secret in seen] == []
    assert_nothing_shows(server.folder, up.data / "audit")


async def stored(enforcer, key):
    return (await enforcer.stored())[enforcer.store.addresses.of(0, key)]


async def tampered(enforcer, how):
    """Goes straight to the engine, as its administrator could."""
    link = await enforcer.connect("c")
    await link("MSET", "al:1", "old", "al:2", "other", "bo:1", "safe")
    older = await stored(enforcer, b"al:1")
    await link("SET", "al:1", "new")
    first, second = (enforcer.store.addresses.of(0, key) for key in (b"al:1", b"al:2"))
    blobs = await enforcer.stored()
    puts = {
        "flip": {first: blobs[first][:-1] + bytes([blobs[first][-1] ^ 1])},
        "swap": {first: blobs[second], second: blobs[first]},
        "replay": {first: older},
        "remove": {},
    }
    await answer(enforcer.store.engine.write, puts[how], [] if puts[how] else [first])
    return link


async def test_tampering_changes_nothing_of_a_record_in_the_working_set(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        assert await (await tampered(enforcer, "replay"))("GET", "al:1") == b"new"


async def test_a_missing_part_fails_only_the_commands_that_need_it(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES, limits={"cacheBytes": 0}) as enforcer:
        link = await enforcer.connect("c")
        await link("RPUSH", "al:list", *range(200))
        part = next(key for key in await enforcer.stored() if len(key) > 20)
        await answer(enforcer.store.engine.write, {}, [part])
        replies = [await link("LINDEX", "al:list", at) for at in range(200)]
        assert 0 < replies.count("INTEGRITY") < 50
        assert [await link("LRANGE", "al:list", 0, -1), await link("DEL", "al:list")] == ["INTEGRITY", 1]
        assert not [key for key in await enforcer.stored() if key.startswith(b"{")]


@pytest.mark.parametrize("how", ["flip", "swap", "replay", "remove"])
async def test_tampering_is_an_integrity_error_and_a_log_entry(tmp_path, backend, how):
    async with running(tmp_path, backend, RESOURCES, limits={"cacheBytes": 0}) as enforcer:
        link = await tampered(enforcer, how)
        requests = [
            ["GET", "al:1"],
            ["APPEND", "al:1", "x"],
            ["MGET", "al:1"],
            ["GDPR.QUERY", "query(getm(al:1))"],
        ]
        assert [await link(*request) for request in requests] == ["INTEGRITY"] * 4
        entries = map(json.loads, await link("GDPR.QUERY", "query(getLogs(al:1))"))
        assert [e["operation"] for e in entries if e["reason"] == "integrity"] == [
            "get",
            "append",
            "mget",
            "getm",
        ]
        assert json.loads(await link("GDPR.EXPORT", "al"))["records"][0]["error"] == "integrity"
        assert [await link("SET", "al:1", "mended"), await link("GET", "al:1")] == [b"OK", b"mended"]


@pytest.mark.parametrize("how", ["flip", "swap"])
@pytest.mark.parametrize(
    "cure", [["SET", "al:1", "mended"], ["DEL", "al:1"], ["GDPR.ERASE", "al"]], ids=lambda c: c[0]
)
async def test_a_damaged_record_blocks_no_start_and_can_be_got_rid_of(tmp_path, backend, how, cure):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        await tampered(enforcer, how)
        await enforcer.restart()
        link = await enforcer.connect("c")
        assert [await link("GET", "al:1"), await link("GET", "bo:1")] == ["INTEGRITY", b"safe"]
        await link(*cure)
        await enforcer.restart()
        assert await (await enforcer.connect("c"))("GET", "al:1") == (b"mended" if cure[0] == "SET" else None)


async def test_encryption_off_leaves_only_the_value_readable_until_it_is_turned_on(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES | {("DataOwner", "alice"): {}}) as enforcer:
        link = await enforcer.connect("alice")
        await link("GDPR.QUERY", "query(put(alice:1, dark-mode)) & encryption(false)")
        blob = await stored(enforcer, b"alice:1")
        assert blob.endswith(b"dark-mode") and b"alice" not in blob
        assert await link("GDPR.QUERY", "query(putm(alice:)) & encryption(true)") == 1

        async def is_encrypted():
            return b"dark-mode" not in await stored(enforcer, b"alice:1")

        await until(is_encrypted)
        assert await link("GET", "alice:1") == b"dark-mode"
