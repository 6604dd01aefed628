import json
import socket
import subprocess
from pathlib import Path

import hiredis
import pytest
import redis

from tests.support.inprocess import bundle_of, running, until
from tests.support.servers import Up

RESOURCES = {
    ("DataPolicy", "all"): {
        "keys": ["{owner}:*"],
        "owner": {"from": "key"},
        "purposes": ["a", "b"],
        "share": ["p"],
    },
    ("DataController", "c"): {"purposes": ["a"], "actForOwners": True},
    ("DataProcessor", "p"): {"purposes": ["a", "x"]},
    ("DataOwner", "alice"): {},
}
# For what does not depend on the engine.
on_one_engine = pytest.mark.parametrize("backend", ["rocksdb"], indirect=True)


async def test_ways_to_sign_in(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        await (await enforcer.connect("c"))("SET", "alice:1", "v")
        link = await enforcer.connect()
        assert [await link("GET", "alice:1"), await link("PING"), await link("HELLO", 3)] == ["NOAUTH"] * 3
        for wrong in (["nothing"], ["p", "token-of-c"], ["p", ""]):
            assert await link("AUTH", *wrong) == "WRONGPASS"
        assert await link("AUTH", "p+b", "token-of-p") == "NOPERM purpose_not_registered"
        assert await link("GET", "alice:1") == "NOAUTH"
        for login in (["token-of-p"], ["default", "token-of-p"]):
            assert await link("AUTH", *login) == b"OK"
            assert await link("GET", "alice:1") == "NOPERM purpose_not_allowed"
        assert await link("HELLO", 4) == "NOPROTO"
        assert (await link("HELLO", 3, "AUTH", "p+a", "token-of-p", "SETNAME", "me"))[b"proto"] == 3
        assert [await link("GET", "alice:1"), await link("CLIENT", "GETNAME")] == [b"v", b"me"]
        assert [await link("RESET"), await link("GET", "alice:1")] == [b"RESET", "NOAUTH"]


async def test_pipelined_replies_keep_their_order_and_their_protocol(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES, audit={"durability": "Strict"}) as enforcer:
        link = await enforcer.connect("c")
        requests, expected = [], []
        for n in range(300):
            requests += [
                ("SET", "a:1", n),
                ("PING",),
                ("INCR", "a:1"),
                ("GET", "a:1"),
                ("GET", "a:2"),
                ("SET", "no", 1),
            ]
            expected += [b"OK", b"PONG", n + 1, b"%d" % (n + 1), None, "NOPERM no_policy"]
            if n % 50 == 0:
                requests.append(("GDPR.QUERY", "query(deletem(a:))"))
                expected.append(1)
        link.writer.write(b"".join(map(hiredis.pack_command, requests)))
        assert [await link.reply() for _ in requests] == expected
        link.writer.write(b"GET a:2\r\nHELLO 3\r\nGET a:2\r\n")
        link.writer.write_eof()
        rest = await link.reader.read()
        assert rest.startswith(b"$-1\r\n%7\r\n") and rest.endswith(b"_\r\n")


async def test_a_revoked_credential_ends_an_open_connection_s_rights(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        controller, processor = await enforcer.connect("c"), await enforcer.connect("p+a")
        await controller("GDPR.AS", "alice")
        assert [await controller("SET", "alice:1", "v"), await processor("GET", "alice:1")] == [b"OK", b"v"]
        changed = RESOURCES | {("DataController", "c"): {"purposes": ["a"]}}
        await enforcer.apply(bundle_of({key: spec for key, spec in changed.items() if key[1] != "p"}))
        assert await processor("GET", "alice:1") == "NOAUTH"
        assert await controller("GET", "alice:1") == "NOPERM role"


async def test_acting_for_an_owner_ends_at_exec(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:

        async def transaction(link, *requests):
            for request in (["MULTI"], *requests):
                await link(*request)
            return await link("EXEC")

        link = await enforcer.connect("c")
        replies = await transaction(link, ["GDPR.AS", "alice"], ["SET", "alice:1", 1], ["SET", "bob:1", 1])
        assert replies == [b"OK", b"OK", "NOPERM not_owner"]
        assert await link("SET", "bob:1", 1) == b"OK"
        replies = await transaction(link, ["GDPR.AS", "bob"], ["GDPR.CONSENT", "bob", "GRANT", "b"])
        assert json.loads(replies[1])["granted"] == ["b"]
        assert await link("GDPR.CONSENT", "bob", "GRANT", "b") == "NOPERM role"
        assert await transaction(link, ["GDPR.ERASE", "bob"], ["SET", "bob:2", 1]) == "EXECABORT"
        processor = await enforcer.connect("p+a")
        assert await transaction(processor, ["GDPR.AS", "alice"], ["GET", "bob:1"]) == "EXECABORT"


async def test_the_connection_limit(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, limits={"maxConnections": 2}) as enforcer:
        first, _ = await enforcer.connect("c"), await enforcer.connect("c")
        assert await (await enforcer.connect()).reply() == "ERR max number of clients reached"
        await first("QUIT")
        await until(lambda: len(enforcer.enforcer.server.connections) == 1)
        await enforcer.connect("c")


@on_one_engine
def test_keys_and_values_are_binary_safe_up_to_their_limits(shop):
    client, key = shop.client("alice"), (b"alice:" + bytes(range(256)) * 16)[:4096]
    value = bytes(range(256)) * (1 << 16)
    assert client.set(key, value)
    assert (client.get(key), client.keys()) == (value, [key])
    for request, cause in [
        (("SET", key + b"x", 1), "a key has at most 4096 bytes"),
        (("GET", key + b"x"), "a key has at most 4096 bytes"),
        (("SET", key, value + b"x"), "a value has at most 16777216 bytes"),
        (("APPEND", key, "x"), "exceeds maximum allowed size|at most 16777216"),
    ]:
        with pytest.raises(redis.ResponseError, match=cause):
            client.execute_command(*request)
    assert client.strlen(key) == len(value)


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) // 1024


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads memory use from /proc")
@pytest.mark.parametrize("size", [30_000, 4_000_000])
@on_one_engine
def test_a_client_that_never_reads_is_cut_off_in_bounded_memory(shop, size):
    client = shop.client("alice")
    client.set("alice:big", b"x" * size)
    before = peak_megabytes(shop.process)
    with socket.create_connection(("127.0.0.1", shop.port), 30) as greedy, pytest.raises(ConnectionError):
        greedy.sendall(f"AUTH {shop.token('alice')}\r\n".encode())
        for _ in range(1000):
            greedy.sendall(hiredis.pack_command(("GET", "alice:big")) * 10_000)
    assert peak_megabytes(shop.process) - before < 150
    assert client.strlen("alice:big") == size


@on_one_engine
def test_a_long_pipeline_is_sent_whole_before_its_replies_are_read(shop):
    client = shop.client("alice", socket_timeout=120)
    client.set("alice:1", b"x" * 500)
    pipeline = client.pipeline(transaction=False)
    for _ in range(60_000):
        pipeline.get("alice:1")
    assert pipeline.execute() == [b"x" * 500] * 60_000


def test_redis_cli_pipes_inline_commands_and_scans(tmp_path):
    with Up(tmp_path) as up:
        cli = ["redis-cli", "--no-auth-warning", "-u", up.url("alice")]
        lines = "".join(f"SET alice:{n} {n}\r\n" for n in range(3000))
        assert "errors: 0, replies: 3000" in subprocess.check_output([*cli, "--pipe"], input=lines, text=True)
        assert len(set(subprocess.check_output([*cli, "-3", "--scan"]).split())) == 3000
        assert up.client("alice").dbsize() == 3000
        assert up.client("bob").keys() == []
