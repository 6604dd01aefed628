import json

import pytest

from tests.support.inprocess import bundle_of, running, until


def resources(retention="100s", **more):
    policy = {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["a"], "retention": retention}
    others = {("DataPolicy", name): policy | spec for name, spec in more.items()}
    return {
        ("DataPolicy", "all"): policy,
        ("DataOwner", "al"): {},
        ("DataController", "c"): {"purposes": ["a"]},
    } | others


async def stored(enforcer):
    return sum(key.startswith(b"{") for key in await enforcer.stored())


async def until_stored(enforcer, count):
    async def holds():
        return await stored(enforcer) == count

    await until(holds)


@pytest.mark.parametrize("indexes", [["owner", "expiry"], []], ids=["indexed", "unindexed"])
async def test_the_scanner_deletes_from_the_engine_what_nobody_asks_for(tmp_path, backend, indexes):
    async with running(tmp_path, backend, resources(), indexes=indexes) as enforcer:
        link = await enforcer.connect("c")
        await link("RPUSH", "al:list", *range(3000))
        await link("SET", "al:ttl", 1, "EX", 10)
        await link("MSET", "al:renewed", 1, "bo:1", 1, "cy:1", 1)
        await link("GDPR.CONSENT", "bo", "RETAIN", "20s")
        await link("GDPR.CONSENT", "cy", "RESTRICT")
        before = await stored(enforcer)
        enforcer.clock.advance(60)
        await until_stored(enforcer, before - 2)
        await link("SET", "al:renewed", 2)
        enforcer.clock.advance(60)
        await until_stored(enforcer, 2)
        await enforcer.apply(bundle_of(resources("30s"), indexes=indexes))
        enforcer.clock.advance(6)
        await until_stored(enforcer, 1)
        entries = map(json.loads, await link("GDPR.QUERY", "query(getLogs(al:ttl))"))
        assert [entry["operation"] for entry in entries] == ["set", "expire"]


async def test_a_ttl_is_shown_alone_and_extends_no_retention(tmp_path):
    async with running(tmp_path, "rocksdb", resources()) as enforcer:
        link = await enforcer.connect("c")
        await link("SET", "al:1", 1)
        assert await link("TTL", "al:1") == -1
        enforcer.clock.advance(90)
        assert [await link("EXPIRE", "al:1", 1000), await link("TTL", "al:1")] == [1, 1000]
        assert await link("RENAME", "al:1", "al:2") == b"OK"
        enforcer.clock.advance(11)
        assert await link("GET", "al:2") is None


async def test_a_retention_that_was_once_shorter_holds_across_a_restart(tmp_path):
    async with running(tmp_path, "rocksdb", resources()) as enforcer:
        await (await enforcer.connect("c"))("MSET", "al:s:1", 1, "al:1", 1)
        await enforcer.apply(bundle_of(resources(short={"keys": ["{owner}:s:*"], "retention": "10s"})))
        await enforcer.apply(bundle_of(resources("1000s")))
        await enforcer.restart()
        link = await enforcer.connect("c")
        await link("SET", "al:s:2", 1)
        enforcer.clock.advance(11)
        assert sorted(await link("KEYS", "*")) == [b"al:1", b"al:s:2"]
        enforcer.clock.advance(90)
        assert await link("KEYS", "*") == [b"al:s:2"]


async def test_a_restriction_keeps_what_is_there_and_revives_nothing(tmp_path):
    async with running(tmp_path, "rocksdb", resources()) as enforcer:
        await enforcer.enforcer.parts.housekeeping.stop()  # or the scanner might come first
        link = await enforcer.connect("al")
        await link("SET", "al:old", 1)
        enforcer.clock.advance(99)
        await link("SET", "al:new", 1)
        enforcer.clock.advance(2)
        await link("GDPR.CONSENT", "al", "RESTRICT")
        await (await enforcer.connect("c"))("GDPR.CONSENT", "al", "RETAIN", "1s")
        enforcer.clock.advance(1000)
        assert await link("KEYS", "*") == [b"al:new"]
        await link("GDPR.CONSENT", "al", "UNRESTRICT")
        assert await link("KEYS", "*") == []


async def test_pruning_a_policy_erases_nothing_under_a_shorter_one(tmp_path):
    both = resources("10s", long={"keys": ["{owner}:s:*"], "retention": "1000s"})
    async with running(tmp_path, "rocksdb", both) as enforcer:
        await (await enforcer.connect("c"))("SET", "al:s:1", "kept")
        enforcer.clock.advance(500)
        await enforcer.apply(bundle_of(resources("10s")))
        await (await enforcer.connect("c"))("PEXPIRE", "al:s:1", 10**9)
        await enforcer.restart()
        link = await enforcer.connect("c")
        assert await link("GET", "al:s:1") == b"kept"
        enforcer.clock.advance(501)
        assert await link("GET", "al:s:1") is None


async def test_a_shorter_retention_counts_from_a_move(tmp_path):
    both = resources("1000s", short={"keys": ["{owner}:s:*"], "retention": "10s"})
    async with running(tmp_path, "rocksdb", both) as enforcer:
        link = await enforcer.connect("c")
        await link("SET", "al:1", "moved")
        enforcer.clock.advance(500)
        assert await link("RENAME", "al:1", "al:s:1") == b"OK"
        await enforcer.restart()
        link = await enforcer.connect("c")
        assert await link("GET", "al:s:1") == b"moved"
        enforcer.clock.advance(11)
        assert await link("GET", "al:s:1") is None
