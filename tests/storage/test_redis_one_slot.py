"""A Redis that refuses a MULTI across slots, as Azure's clustering policy Enterprise does."""

import itertools

import pytest
import redis

from gdpruler.errors import StartError
from gdpruler.storage.engines.redis import RedisEngine
from tests.support.inprocess import ask, running, until
from tests.support.provider import RESOURCES, CountingLoad, ProviderProxy, slots_of


def slots_in(server):
    return slots_of([b"DEL", *set(server.client().keys()) - {b"not ours"}])


async def test_it_carries_a_load_and_its_data_opens_on_any_redis(tmp_path, redis_server):
    with ProviderProxy(redis_server, is_sharded=True) as proxy:
        with pytest.raises(redis.ResponseError, match="same slot"):
            redis.Redis.from_url(proxy.url, protocol=2).pipeline().delete("a").mset({"b": 1}).execute()
        async with running(tmp_path, proxy.url, RESOURCES) as store:
            async with CountingLoad(store) as load:
                await load.goes_on()
                assert not store.store.commit_failures
            assert len(slots_in(redis_server)) == 1
            proxy.is_sharded = False
            await store.restart()
            await load.check()


async def test_keys_from_before_move_into_the_slot_although_that_is_cut_short(tmp_path, redis_server):
    redis_server.client().set("not ours", "kept")
    with ProviderProxy(redis_server) as proxy:
        async with running(tmp_path, proxy.url, RESOURCES) as store:
            async with CountingLoad(store) as load:
                await (await store.connect("app"))("MSET", *[f"al:{n // 2}" for n in range(3000)])
            await store.stop()
            assert len(slots_in(redis_server)) > 1000
            steps = itertools.count(1)

            def break_now_and_then(command):
                if command[0] in (b"MGET", b"EVAL", b"DEL") and next(steps) in (9, 21, 33, 46):
                    raise ConnectionResetError

            proxy.intercept = break_now_and_then
            proxy.is_sharded = True
            await store.start()
            assert next(steps) > 46
            await load.check()
            app = await store.connect("app")
            assert len(await app("KEYS", "al:*")) == 1500
            assert (await ask(app, "GDPR.STATUS"))["restored"] is None
    assert len(slots_in(redis_server)) == 1
    assert redis_server.client().get("not ours") == b"kept"


async def test_a_redis_that_is_sharded_under_load_loses_no_write(tmp_path, redis_server):
    with ProviderProxy(redis_server) as proxy:
        async with running(tmp_path, proxy.url, RESOURCES) as store, CountingLoad(store) as load:
            proxy.is_sharded = True
            await until(lambda: load.refusals)
            await load.goes_on()
    assert len(slots_in(redis_server)) == 1


async def test_writes_that_a_hidden_failover_has_lost_are_made_again(tmp_path, redis_server):
    engine = redis_server.client()
    dump = "local all = {} for _, key in ipairs(redis.call('KEYS', '*')) do "
    dump += "table.insert(all, key) table.insert(all, redis.call('GET', key)) end return all"
    with ProviderProxy(redis_server, is_sharded=True) as proxy:
        async with running(tmp_path, proxy.url, RESOURCES) as store, CountingLoad(store) as load:
            on_replica = engine.eval(dump, 0)
            await load.goes_on()
            engine.pipeline().flushall().execute_command("MSET", *on_replica).execute()
            await load.goes_on()
            assert "engine-restart" in str(
                await (await store.connect("app"))("GDPR.QUERY", "query(getLogs())")
            )


async def test_a_layout_of_a_later_release_is_refused(redis_server):
    redis_server.client().set("{gdpruler}layout", "2 moved")
    with pytest.raises(StartError, match="later release"):
        await RedisEngine(redis_server.url).open()
