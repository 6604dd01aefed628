"""What libraries and exporters ask about the server and its keys."""

import re

import pytest

from gdpruler.commands.table import COMMANDS, lookup
from gdpruler.errors import CommandError
from tests.support.inprocess import running
from tests.support.messaging import RESOURCES, connections

WITH_SUBCOMMANDS = "client command config latency memory object pubsub script slowlog xgroup xinfo"


async def test_info_counts_keys_with_a_ttl_through_every_kind_of_change(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app = await enforcer.connect("app")
        for request, expected in [
            ("SET open:a 1 EX 100", "keys=1,expires=1,avg_ttl=100000"),
            ("SET open:b 1 EX 300", "keys=2,expires=2,avg_ttl=200000"),
            ("EXPIRE open:b 500", "keys=2,expires=2,avg_ttl=300000"),
            ("PERSIST open:a", "keys=2,expires=1,avg_ttl=500000"),
            ("RENAME open:b open:a", "keys=1,expires=1,avg_ttl=500000"),
        ]:
            await app(*request.split())
            assert f"db0:{expected}\r\n".encode() in await app("INFO", "keyspace")
        await enforcer.restart()
        app, worker = await connections(enforcer, "app", "worker")
        assert await app("KEYS", "*") and b"db0:keys=1,expires=1," in await app(
            "EVAL", "return redis.call('info')", 0
        )
        assert b"db0" not in await worker("INFO") + await worker("EVAL", "return redis.call('info')", 0)


async def test_a_size_or_an_encoding_tells_only_of_what_the_caller_may_read(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, ben = await connections(enforcer, "app", "ben")
        await app("MSET", "user:ann:a", "x" * 5000, "user:ben:a", 7)
        await app("XADD", "clicks", "*", "user", "ann", "page", "x" * 5000)
        await app("XADD", "clicks", "*", "user", "ben")
        assert 5000 < await app("MEMORY", "USAGE", "user:ann:a") < 5200
        assert await ben("MEMORY", "USAGE", "clicks") < 100 < 5000 < await app("MEMORY", "USAGE", "clicks")
        for request in ("MEMORY USAGE", "OBJECT ENCODING", "OBJECT REFCOUNT"):
            assert await ben(*request.split(), "user:ann:a") == "NOPERM not_owner"
            assert await ben(*request.split(), "user:ben:absent") is None
        encodings = [await app("OBJECT", "ENCODING", key) for key in ("user:ann:a", "user:ben:a", "clicks")]
        assert encodings == [b"raw", b"int", b"stream"]


async def test_harmless_answers_and_help(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, listener, other = await connections(enforcer, "app", "app", "worker")
        replies = [
            await app(*each.split()) for each in ("SLOWLOG GET 5", "SLOWLOG LEN", "LATENCY LATEST", "ROLE")
        ]
        assert replies == [[], 0, [], [b"master", 0, []]]
        for name in WITH_SUBCOMMANDS.split():
            assert (await app(name, "HELP"))[-1] == b"HELP" and COMMANDS[name.encode()].arity < 0
        own, others = await listener("CLIENT", "ID"), await other("CLIENT", "ID")
        await listener("SUBSCRIBE", "a")
        listed = await app("CLIENT", "LIST", "TYPE", "PUBSUB")
        assert listed == await app("CLIENT", "LIST", "ID", own, others + 1)
        assert listed.count(b"\n") == 1 and b" sub=1 " in listed


async def test_only_a_controller_sees_other_applications_connections_and_nobody_a_persons(tmp_path):
    async def seen_by(link):
        return re.findall(r" user=(\S+)", (await link("CLIENT", "LIST")).decode())

    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, worker, mailer, ann, dpa = await connections(enforcer, "app", "worker", "mailer", "ann", "dpa")
        assert await seen_by(app) == ["app", "worker", "mailer"]
        assert [await seen_by(link) for link in (worker, ann, dpa)] == [["worker"], ["ann"], ["dpa"]]
        assert "not exist" in await app("CLIENT", "TRACKING", "ON", "REDIRECT", await mailer("CLIENT", "ID"))
        await app("GDPR.AS", "ben")
        assert await seen_by(app) == ["app"]


async def test_a_script_that_selects_a_database_is_decided_there_and_moves_only_itself(tmp_path):
    copy = (
        "local v = redis.call('get', KEYS[1]) redis.call('select', 4) return redis.call('getset', KEYS[1], v)"
    )
    read = "redis.call('select', 4) return redis.call('get', KEYS[1])"
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app = await enforcer.connect("app")
        for request in (
            "SELECT 4",
            "SET user:ann:a four",
            "SET user:ben:a his",
            "SELECT 0",
            "SET user:ann:a zero",
        ):
            await app(*request.split())
        await enforcer.restart()  # the script then misses its records, and is run again
        app, ann = await connections(enforcer, "app", "ann")
        assert await app("EVAL", copy, 1, "user:ann:a") == b"four"
        assert await app("GET", "user:ben:a") is None
        assert await ann("EVAL_RO", read, 1, "user:ann:a") == b"zero"
        assert await ann("EVAL_RO", read, 1, "user:ben:a") == "NOPERM not_owner"


@pytest.mark.parametrize(
    ("request_", "error"),
    [
        ("'dump', 'open:a'", "does not support 'dump'"),
        ("'nosuch', 'open:a'", "Unknown Redis command called from script: 'nosuch'"),
        ("'JSON.GET', 'open:a'", "'json.get': it is a command of Redis's JSON module"),
        ("'subscribe', 'a'", "not allowed from script: 'subscribe'"),
        ("'set', 'open:a', 1", ": 'set'"),
    ],
)
async def test_a_script_s_error_names_the_command_that_was_refused(tmp_path, request_, error):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        mailer = await enforcer.connect("mailer")
        assert error.encode() in await mailer("EVAL", f"return redis.pcall({request_}).err", 0)


@pytest.mark.parametrize(
    ("name", "module"),
    [("JSON.SET", "JSON"), ("ft.search", "search"), ("FT._LIST", "search"), ("VADD", "vector set")],
)
def test_a_modules_command_is_refused_as_that(name, module):
    with pytest.raises(CommandError, match=f"a command of Redis's {module} module"):
        lookup([name.encode(), b"key"])
