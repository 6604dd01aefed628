"""Loads and commits, seen from outside while the engine stands still, refuses or dies."""

import asyncio
import json
import signal
from contextlib import contextmanager

import hiredis
import pytest

from tests.support.inprocess import running, until

RESOURCES = {
    ("DataPolicy", "all"): {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a"]},
    ("DataController", "c"): {"purposes": ["a"], "actForOwners": True},
}
NOTHING = {"cacheBytes": 0}


@contextmanager
def stopped(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


async def sent(enforcer, *request):
    """The reply to come, once the request has been run."""
    link, other = await enforcer.connect("c"), await enforcer.connect("c")
    link.writer.write(hiredis.pack_command(request))
    for _ in range(2):
        await other("PING")
    return asyncio.ensure_future(link.reply())


async def pipelined(link, *requests):
    link.writer.write(b"".join(hiredis.pack_command(tuple(request.split())) for request in requests))
    return [await link.reply() for _ in requests]


async def logged(link, key):
    entries = map(json.loads, await link("GDPR.QUERY", f"query(getLogs({key}))"))
    return [entry["operation"] for entry in entries]


async def test_a_load_holds_up_only_its_own_connection(tmp_path, redis_server):
    async with running(tmp_path, redis_server.url, RESOURCES) as enforcer:
        await (await enforcer.connect("c"))("MSET", "al:cold", 1, "al:warm", 2)
        await enforcer.restart()
        link = await enforcer.connect("c")
        await link("GET", "al:warm")
        with stopped(redis_server):
            cold = await sent(enforcer, "GET", "al:cold")
            assert [await link("GET", "al:warm"), await link("EXISTS", "al:cold"), cold.done()] == [
                b"2",
                1,
                False,
            ]
        assert await cold == b"1"


@pytest.mark.parametrize(
    ("write", "read"),
    [
        ("SET al:1 new", "GET al:1"),
        ("SET al:2 new", "KEYS *"),
        ("DEL al:1", "EXISTS al:1"),
        ("EXPIRE al:1 100", "GDPR.META al:1"),
        ("SET al:1 new", "GDPR.QUERY query(getm(al:))"),
        ("DEL al:1", "GDPR.QUERY query(getm(al:))"),
        ("DEL al:1", "GDPR.EXPORT al"),
    ],
)
async def test_nobody_sees_a_write_that_is_then_lost(tmp_path, redis_server, write, read):
    async with running(tmp_path, redis_server.url, RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("MSET", "al:1", "old", "bo:1", "other")
        redis_server.client().save()
        with stopped(redis_server):
            replies = [await sent(enforcer, *request.split()) for request in (write, read)]
            assert await link("GET", "bo:1") == b"other"
            redis_server.process.kill()
        await asyncio.to_thread(redis_server.restart)  # only then is it known that the write is lost
        assert await asyncio.gather(*replies) == ["TRYAGAIN"] * 2


async def test_a_commit_that_builds_on_a_refused_one_fails_with_it(tmp_path, redis_server):
    """A full Redis refuses a write, and would still take the deletion that came after it."""
    async with running(tmp_path, redis_server.url, RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("MSET", "al:1", "old", "al:2", "old")
        await until(
            lambda: enforcer.enforcer.parts.housekeeping.progress.engine_version >= enforcer.clock.version
        )
        redis_server.client().config_set("maxmemory", 1)
        with stopped(redis_server):
            refused = await sent(enforcer, "MSET", "al:1", "new", "al:2", "new")
            built_on_it = await sent(enforcer, "GETDEL", "al:1")
            mixed = asyncio.ensure_future(pipelined(link, "ECHO a", "GET al:2", "ECHO b"))
            await (await sent(enforcer, "PING"))
        assert [await refused, await built_on_it, await mixed] == [
            "TRYAGAIN",
            "TRYAGAIN",
            [b"a", "TRYAGAIN", b"b"],
        ]
        redis_server.client().config_set("maxmemory", 0)
        await until(lambda: not enforcer.health.outage)
        assert await link("MGET", "al:1", "al:2") == [b"old", b"old"]


async def test_the_writes_of_one_turn_reach_the_engine_as_one(tmp_path, redis_server):
    async with running(tmp_path, redis_server.url, RESOURCES) as enforcer:
        link, seals = await enforcer.connect("c"), enforcer.internals.sealer.seals
        assert (await pipelined(link, *["INCR al:1", "RPUSH al:2 x"] * 10))[-2:] == [10, 10]
        assert enforcer.internals.sealer.seals - seals == 2


async def test_an_attempt_that_is_undone_leaves_no_write_and_no_entry(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES, limits=NOTHING) as enforcer:
        link = await enforcer.connect("c")
        await link("RPUSH", "al:list", *range(5000))
        await link("SET", "al:count", 0)
        script = "redis.call('incr', 'al:count') return redis.call('lindex', 'al:list', 2500)"
        assert await link("EVAL", script, 0) == b"2500"
        queued = ["MULTI", "INCR al:count", "GDPR.AS al", "SELECT 1", "SELECT 0", "LPOP al:list", "EXEC"]
        assert (await pipelined(link, *queued))[-1] == [2, b"OK", b"OK", b"OK", b"0"]
        assert await logged(link, "al:count") == ["set", "incr", "incr"]
        assert await logged(link, "al:list") == ["rpush", "lindex", "lpop"]
        entries = [json.loads(entry) for entry in await link("GDPR.QUERY", "query(getLogs(al:count))")]
        assert entries[-1]["actingFor"] is None


async def test_a_script_that_reads_many_keys_loads_them_in_few_trips(tmp_path, backend, monkeypatch):
    async with running(tmp_path, backend, RESOURCES, limits=NOTHING) as enforcer:
        link, engine, trips = await enforcer.connect("c"), enforcer.store.engine, []
        await link("MSET", *(half for n in range(500) for half in (f"al:{n}", n)))
        monkeypatch.setattr(engine, "read", lambda *asked, read=engine.read: trips.append(read(*asked)))
        script = "local t = {} for n = 0, 499 do t[n] = redis.call('get', 'al:' .. n) end return t[499]"
        assert await link("EVAL", script, 0) == b"499"
        assert len(trips) < 8


@pytest.mark.parametrize("limits", [{}, NOTHING], ids=["cached", "uncached"])
async def test_a_blocked_client_is_served_before_any_later_command(tmp_path, backend, limits):
    async with running(tmp_path, backend, RESOURCES, limits=limits) as enforcer:
        link = await enforcer.connect("c")
        await link("RPUSH", "al:done", *range(5000))
        mover = await sent(enforcer, "BLMOVE", "al:jobs", "al:done", "LEFT", "RIGHT", 0)
        taker = await sent(enforcer, "BLPOP", "al:jobs", 0)
        assert await pipelined(link, "RPUSH al:jobs a b c", "LPOP al:jobs", "LLEN al:done") == [3, b"c", 5001]
        assert [await mover, await taker] == [b"a", [b"al:jobs", b"b"]]


async def test_the_working_set_keeps_to_its_limit_and_drops_an_erased_person(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES, limits={"cacheBytes": 200_000}) as enforcer:
        link, working_set = await enforcer.connect("c"), enforcer.internals.working_set
        await link("HSET", "al:hash", *(half for n in range(20_000) for half in (n, "x" * 50)))
        await link("MSET", *(half for n in range(2000) for half in (f"bo:{n}", "x" * 500)))
        assert len(await link("HKEYS", "al:hash")) == 20_000
        await link("MSET", "al:1", 1, "bo:1", 1)
        await until(lambda: 50_000 < working_set.size <= 200_000)
        weights = sum(record.weight for record in working_set.records[0].values())
        assert working_set.size == weights + working_set._unreturned
        await link("GDPR.ERASE", "al")
        assert {record.subject.id for record in working_set.records[0].values()} == {b"bo"}


async def test_a_transaction_may_change_a_large_value_many_times(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        script = "for n = 1, 100 do redis.call('setrange', 'al:1', 4000000 + n, 'x') end"
        assert [await link("EVAL", script, 0), await link("STRLEN", "al:1")] == [None, 4_000_101]
        script = "for n = 1, 100 do redis.call('setrange', 'bo:' .. n, 4000000, 'x') end"
        assert "handles at most" in await link("EVAL", script, 0)
        assert await link("KEYS", "*") == [b"al:1"]
