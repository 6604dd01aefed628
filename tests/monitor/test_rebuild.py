"""Serving while the index is rebuilt. The engine's scan is delayed until a request needs all of it."""

import asyncio
import json

from gdpruler.storage.engines.interface import answer
from tests.support.inprocess import bundle_of, running, until

POLICY = {
    "keys": ["{owner}:*"],
    "owner": {"from": "key"},
    "purposes": ["a"],
    "share": ["p"],
    "retention": "1h",
}
RESOURCES = {
    ("DataPolicy", "all"): POLICY,
    ("DataController", "c"): {"purposes": ["a"]},
    ("DataProcessor", "p"): {"purposes": ["a"]},
}


async def restart_unindexed(enforcer):
    enforcer.indexes_lazily = True
    await enforcer.restart()
    link = await enforcer.connect("c")
    assert json.loads(await link("GDPR.STATUS"))["indexing"]
    return link


async def test_what_was_erased_withdrawn_deleted_or_expired_stays_so_on_a_restored_engine(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("SET", "old:1", 1)
        enforcer.clock.advance(3000)
        await link("MSET", "erased:1", 1, "withdrew:1", 1, "deleted:1", 1, "pinned:1", 1, "kept:1", 1)
        await link("SET", "ttl:1", 1, "EX", 100)
        backup = await enforcer.stored()
        await link("GDPR.ERASE", "erased")
        await link("GDPR.CONSENT", "withdrew", "WITHDRAW", "a")
        await link("GDPR.QUERY", "query(deletem(deleted:))")
        await link("GDPR.QUERY", "query(putm(pinned:)) & objObj(a)")
        await enforcer.enforcer.parts.housekeeping.stop()
        await answer(enforcer.store.engine.write, backup, [])
        enforcer.clock.advance(1000)

        link = await restart_unindexed(enforcer)
        reader = await enforcer.connect("p")
        keys = ["erased:1", "deleted:1", "old:1", "ttl:1", "withdrew:1", "pinned:1", "kept:1"]
        expected = [None, None, None, None, "NOPERM purpose_not_allowed", "NOPERM objection", b"1"]
        assert [await reader("GET", key) for key in keys] == expected
        assert await link("APPEND", "erased:1", "new") == 3
        assert json.loads(await link("GDPR.STATUS"))["indexing"]
        assert await reader("KEYS", "*") == [b"erased:1", b"kept:1"]
        assert await reader("GET", "erased:1") == b"new"


async def test_the_scan_brings_back_nothing_that_was_changed_meanwhile(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        for key in ("al:deleted", "al:replaced", "al:renamed", "al:changed", "al:untouched"):
            await link("RPUSH", key, *range(500))

        link = await restart_unindexed(enforcer)
        await link("DEL", "al:deleted")
        await link("SET", "al:replaced", "text")
        await link("RENAME", "al:renamed", "al:away")
        await link("RENAME", "al:away", "al:renamed")
        await link("LTRIM", "al:changed", 100, -1)
        assert await link("KEYS", "*") == [b"al:changed", b"al:renamed", b"al:replaced", b"al:untouched"]
        await enforcer.restart()
        link = await enforcer.connect("c")
        lengths = [
            len(await link("LRANGE", f"al:{key}", 0, -1)) for key in ("renamed", "changed", "untouched")
        ]
        assert lengths == [500, 400, 500]
        await link("DEL", "al:renamed", "al:changed", "al:untouched")
        await link("DBSIZE")
        assert sum(key.startswith(b"{") for key in await enforcer.stored()) == 1


async def test_an_erasure_waits_for_the_index_and_takes_everything(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        await (await enforcer.connect("c"))("MSET", *(half for n in range(600) for half in (f"al:{n}", n)))
        link = await restart_unindexed(enforcer)
        assert json.loads(await link("GDPR.ERASE", "al"))["erased"] == 600
        assert not any(key.startswith(b"{") for key in await enforcer.stored())


async def test_a_restriction_meanwhile_keeps_what_was_live_and_revives_nothing(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("SET", "al:expired", 1)
        enforcer.clock.advance(3000)
        await link("SET", "al:live", 1)
        await enforcer.enforcer.parts.housekeeping.stop()
        enforcer.clock.advance(1000)

        link = await restart_unindexed(enforcer)
        await link("GDPR.CONSENT", "al", "RESTRICT")
        await enforcer.apply(bundle_of(RESOURCES | {("DataPolicy", "all"): POLICY | {"retention": "1s"}}))
        exported = json.loads(await link("GDPR.EXPORT", "al"))["records"]
        assert [record["key"] for record in exported] == ["al:live"]


async def test_an_engine_that_restarts_meanwhile_is_indexed_anew(tmp_path, redis_server):
    async with running(tmp_path, redis_server.url, RESOURCES) as enforcer:
        await (await enforcer.connect("c"))("MSET", "al:1", 1, "al:2", 2)
        link = await restart_unindexed(enforcer)
        await link("INCR", "al:1")
        redis_server.client().save()
        await asyncio.to_thread(redis_server.restart)
        await until(lambda: enforcer.store.commit_failures and not enforcer.enforcer.health.outage)
        assert [await link("MGET", "al:1", "al:2"), await link("DBSIZE")] == [[b"2", b"2"], 2]
