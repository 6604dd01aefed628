"""Deleting by what groups still need, claiming as part of a read, and what ends a group's blocked read."""

import asyncio

import pytest

from tests.messaging.test_streams import fill, ids, read, until_blocked
from tests.support.inprocess import ask, running
from tests.support.messaging import RESOURCES, connections


async def pending(link, group="g"):
    return ids(await link("XPENDING", "clicks", group, "-", "+", 999))


async def stored(link):
    return ids(await link("XRANGE", "clicks", "-", "+"))


async def described(link, *request):
    return [dict(zip(each[::2], each[1::2], strict=True)) for each in await link("XINFO", *request)]


async def test_an_entry_that_a_group_has_passed_over_does_not_count_as_acknowledged(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, limits={"cacheBytes": 0}) as enforcer:
        app, mailer = await connections(enforcer, "app", "mailer")
        await fill(app, "ann", "ben", "ann", "ben")
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        assert await read(mailer, "NOACK") == [2, 4]
        assert await app("XDELEX", "clicks", "ACKED", "IDS", 2, "1-0", "2-0") == [2, 1]
        assert await app("XTRIM", "clicks", "MAXLEN", 0, "ACKED") == 1
        assert await read(app) == [1, 3]
        assert await app("XACKDEL", "clicks", "g", "ACKED", "IDS", 2, "1-0", "3-0") == [1, 1]


async def test_a_processor_deletes_no_hidden_entry_and_drops_no_reference_to_one(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer = await connections(enforcer, "app", "mailer")
        await fill(app, "ben", "ann", "ben", "ben")
        await read(app)
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        for command in (
            "XDELEX clicks",
            "XDELEX clicks DELREF",
            "XACKDEL clicks g",
            "XACKDEL clicks g ACKED",
        ):
            assert await mailer(*command.split(), "IDS", 2, "1-0", "2-0") == "NOPERM objection"
        assert await stored(app) == await pending(app) == [1, 2, 3, 4]
        assert await mailer("XTRIM", "clicks", "MINID", 4, "DELREF") == 2
        assert await stored(app) == await pending(app) == [2, 4]
        await app("XACK", "clicks", "g", "2-0", "4-0")
        assert await mailer("XADD", "clicks", "ACKED", "MAXLEN", 0, "5-0", "user", "ben") == b"5-0"
        assert await stored(app) == [2, 5]


async def test_acknowledging_and_deleting_extends_no_retention(tmp_path):
    own = RESOURCES["DataPolicy", "own"] | {"retention": "1h"}
    async with running(tmp_path, "rocksdb", RESOURCES | {("DataPolicy", "own"): own}) as enforcer:
        app = await enforcer.connect("app")
        await fill(app, "ann", "ann", key="user:ann:feed")
        enforcer.clock.advance(3000)
        await app("XREADGROUP", "GROUP", "g", "c", "CLAIM", 0, "STREAMS", "user:ann:feed", ">")
        assert await app("XACKDEL", "user:ann:feed", "g", "IDS", 1, "1-0") == [1]
        enforcer.clock.advance(601)
        assert await app("EXISTS", "user:ann:feed") == 0


async def test_a_read_claims_the_longest_idle_first_and_nothing_hidden_or_erased(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES, limits={"cacheBytes": 0}) as enforcer:
        app, mailer = await connections(enforcer, "app", "mailer")
        await fill(app, *["ann"] * 300, "ben", "cy", "ben", "ben")
        assert len(await read(app, "COUNT", 303)) == 303
        await app("XCLAIM", "clicks", "g", "c", 0, "303-0", "IDLE", 5000)
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        enforcer.clock.advance(60)
        assert await read(mailer, "CLAIM", 60_000, "COUNT", 1) == [303]
        await enforcer.restart()
        app, mailer = await connections(enforcer, "app", "mailer")
        await app("GDPR.ERASE", "cy")
        assert await read(mailer, "CLAIM", 60_000, "COUNT", 2) == [301, 304]
        assert await read(app, "CLAIM", 60_000) == list(range(1, 301))


async def test_a_blocked_read_claims_an_entry_once_it_has_been_idle_and_breaks_no_watch(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, first, second = await connections(enforcer, "app", "worker", "worker")
        await app("XGROUP", "CREATE", "clicks", "g", 0, "MKSTREAM")
        request = ["CLAIM", 200, "BLOCK", 20_000, "STREAMS", "clicks", ">"]
        waiting = []
        for name, link in (("first", first), ("second", second)):
            waiting.append(asyncio.create_task(link("XREADGROUP", "GROUP", "g", name, *request)))
            await until_blocked(app, len(waiting))
        await app("XADD", "clicks", "1-0", "user", "ann")
        await app("WATCH", "clicks")
        assert await waiting[0] == [[b"clicks", [[b"1-0", [b"user", b"ann"], 0, 0]]]]
        enforcer.clock.advance(0.25)
        assert await waiting[1] == [[b"clicks", [[b"1-0", [b"user", b"ann"], 250, 1]]]]
        await app("MULTI")
        assert await app("EXEC") == []


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ("SET open:s closed", "WRONGTYPE"),
        ("RENAME open:hash open:s", "WRONGTYPE"),
        ("COPY open:other open:s REPLACE", "NOGROUP"),
        ("DEL open:s", "NOGROUP"),
        ("RENAME open:s open:elsewhere", "NOGROUP"),
        ("MOVE open:s 1", "NOGROUP"),
        ("PEXPIRE open:s 1", "NOGROUP"),
        ("FLUSHALL", "NOGROUP"),
    ],
)
async def test_a_group_s_blocked_read_ends_with_its_stream_and_other_reads_go_on(tmp_path, change, error):
    async with running(tmp_path, "rocksdb", RESOURCES, allowFlush=True) as enforcer:
        app, popper, reader, consumer = await connections(enforcer, *["app"] * 4)
        others = [asyncio.create_task(popper("BLPOP", "open:s", 0))]
        await until_blocked(app, 1)
        await app("XGROUP", "CREATE", "open:s", "g", "$", "MKSTREAM")
        await app("XADD", "open:other", "1-0", "a", "b")
        await app("HSET", "open:hash", "a", "b")
        others.append(asyncio.create_task(reader("XREAD", "BLOCK", 0, "STREAMS", "open:s", "5-0")))
        request = ["XREADGROUP", "GROUP", "g", "c", "BLOCK", 20_000, "STREAMS", "open:s", ">"]
        waiting = asyncio.create_task(consumer(*request))
        await until_blocked(app, 3)
        await app(*change.split())
        enforcer.clock.advance(1)
        assert await waiting == error
        await until_blocked(app, 2)
        for task in others:
            task.cancel()


async def test_the_last_entry_is_the_last_that_the_caller_may_read(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer = await connections(enforcer, "app", "mailer")
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        await fill(app, "ann")
        waiting = asyncio.create_task(mailer("XREAD", "BLOCK", 0, "STREAMS", "clicks", "+"))
        await until_blocked(app, 1)
        for number, user in enumerate(["ann", "ben", "ann"], 2):
            await app("XADD", "clicks", f"{number}-0", "user", user)
        assert await waiting == await mailer("XREAD", "STREAMS", "clicks", "+")
        assert ids((await waiting)[0][1]) == [3]


@pytest.mark.parametrize("users", ["ann ann ben ben", "ben ann ann ben", "ben ben ann ann"])
async def test_a_group_s_lag_counts_no_erased_entry(tmp_path, users):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app = await enforcer.connect("app")
        await fill(app, *users.split())
        await read(app, "COUNT", 1)
        assert (await ask(app, "GDPR.ERASE", "ann"))["erasedItems"] == 2
        [before] = await described(app, "GROUPS", "clicks")
        assert before[b"lag"] in (None, len(await read(app)))
        await app("XADD", "clicks", "9-0", "user", "ben")
        assert await read(app) == [9]
        [after] = await described(app, "GROUPS", "clicks")
        assert after[b"lag"] == 0


async def test_a_consumer_that_gets_nothing_is_seen_but_not_active_and_its_polls_write_little(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app = await enforcer.connect("app")
        await fill(app, "ann")
        await read(app)
        enforcer.clock.advance(60)
        assert await read(app) == []
        before = await enforcer.stored()
        enforcer.clock.advance(0.5)
        assert await read(app) == []
        assert await enforcer.stored() == before
        [consumer] = await described(app, "CONSUMERS", "clicks", "g")
        assert (consumer[b"idle"], consumer[b"inactive"]) == (500, 60_500)
