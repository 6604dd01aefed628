"""A stream's entries have owners and ages of their own."""

import asyncio

from gdpruler.monitor.execution.items import streams
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.messaging import RESOURCES, connections

CLICKS = RESOURCES["DataPolicy", "clicks"]


async def fill(app, *users, key="clicks"):
    for number, user in enumerate(users, 1):
        await app("XADD", key, f"{number}-0", "user", user, "page", f"secret of {user}")
    await app("XGROUP", "CREATE", key, "g", 0)


def ids(entries):
    return [int(entry[0].split(b"-")[0]) for entry in entries or ()]


async def read(link, *options, after=">"):
    reply = await link("XREADGROUP", "GROUP", "g", "c", *options, "STREAMS", "clicks", after)
    return ids(reply and reply[0][1])


async def test_a_group_read_passes_over_a_hidden_entry_and_a_later_one_gets_it(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES, limits={"cacheBytes": 0}) as enforcer:
        app, mailer, ann = await connections(enforcer, "app", "mailer", "ann")
        await fill(app, "ann", "ben", "ann", "ben", "ann")
        await ann("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        assert [await read(mailer, "COUNT", 1) for _ in range(3)] == [[2], [4], []]
        await enforcer.restart()
        mailer, worker, ann = await connections(enforcer, "mailer", "worker", "ann")
        assert await read(worker, "COUNT", 1) == [1]
        waiting = asyncio.create_task(read(mailer, "BLOCK", 0))
        assert not (await asyncio.wait([waiting], timeout=0.2))[0]
        await ann("GDPR.CONSENT", "ann", "UNOBJECT", "marketing")
        assert (await waiting, await read(worker), await read(worker, after=0)) == (
            [3, 5],
            [],
            [1, 2, 3, 4, 5],
        )


async def test_every_entry_that_was_passed_over_is_delivered_once_however_many_there_are(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(streams, "REVISITED_AT_ONCE", 4)
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer, ann, ben = await connections(enforcer, "app", "mailer", "ann", "ben")
        await fill(app, *["ann"] * 9, *["ben"] * 5)
        for owner in ("ann", "ben"):
            await app("GDPR.CONSENT", owner, "OBJECT", "marketing")
        assert await read(mailer) == []
        await ben("GDPR.CONSENT", "ben", "UNOBJECT", "marketing")
        delivered = []
        for number in range(8):
            await ann("GDPR.CONSENT", "ann", "OBJECT", f"other{number}")  # each asks for a new round
            delivered += await read(mailer)
        assert delivered == list(range(10, 15))


async def test_no_way_of_reading_or_claiming_gives_a_hidden_entry(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer, ben = await connections(enforcer, "app", "mailer", "ben")
        await fill(app, "ann", "ben", "ann")
        assert await read(app) == [1, 2, 3]
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        for request in [
            "XRANGE clicks - + COUNT 1",
            "XREVRANGE clicks + - COUNT 1",
            "XREAD COUNT 1 STREAMS clicks 0",
            "XREADGROUP GROUP g c COUNT 1 STREAMS clicks 0",
            "XINFO STREAM clicks",
            "XINFO STREAM clicks FULL",
            "XCLAIM clicks g thief 0 1-0 2-0 3-0 FORCE",
            "XAUTOCLAIM clicks g thief 0 0",
        ]:
            reply = str(await mailer(*request.split()))
            assert "of ben" in reply and "ann" not in reply, request
        assert await read(app, after=0) == [1, 3]
        assert await mailer("XDEL", "clicks", "2-0", "1-0") == "NOPERM objection"
        assert (await ben("XLEN", "clicks"), ids(await ben("XRANGE", "clicks", "-", "+"))) == (1, [2])
        assert (await mailer("XTRIM", "clicks", "MAXLEN", 0), await mailer("XLEN", "clicks")) == (1, 2)
        assert await app("XTRIM", "clicks", "MAXLEN", 0) == 2


async def test_an_erased_or_expired_entry_leaves_every_pending_list_and_the_stream_stays(tmp_path, backend):
    ageing = CLICKS | {"items": CLICKS["items"] | {"retention": "1h"}}
    async with running(tmp_path, backend, RESOURCES | {("DataPolicy", "clicks"): ageing}) as enforcer:
        app = await enforcer.connect("app")
        await fill(app, *["ann", "ben"] * 150)
        await app("XGROUP", "CREATE", "clicks", "h", 0)
        for group in "gh":
            await app("XREADGROUP", "GROUP", group, "c", "STREAMS", "clicks", ">")
        items = (await ask(app, "GDPR.EXPORT", "ann"))["items"]
        assert (len(items), items[0]["id"], items[0]["value"]) == (
            150,
            "1-0",
            ["user", "ann", "page", "secret of ann"],
        )
        assert (await ask(app, "GDPR.ERASE", "ann"))["erasedItems"] == 150
        for group in "gh":
            assert ids(await app("XPENDING", "clicks", group, "-", "+", 999)) == list(range(2, 301, 2))
        enforcer.clock.advance(1800)
        await app("XACK", "clicks", "g", "2-0")
        enforcer.clock.advance(1801)
        assert (await app("XLEN", "clicks"), await app("EXISTS", "clicks")) == (0, 1)
        assert [(await app("XPENDING", "clicks", group))[0] for group in "gh"] == [0, 0]


async def test_reading_in_a_group_extends_no_retention(tmp_path):
    own = RESOURCES["DataPolicy", "own"] | {"retention": "1h"}
    async with running(tmp_path, "rocksdb", RESOURCES | {("DataPolicy", "own"): own}) as enforcer:
        app = await enforcer.connect("app")
        await fill(app, "ann", key="user:ann:feed")
        enforcer.clock.advance(3000)
        await app("XREADGROUP", "GROUP", "g", "c", "STREAMS", "user:ann:feed", ">")
        assert await app("XACK", "user:ann:feed", "g", "1-0") == 1
        enforcer.clock.advance(601)
        assert await app("EXISTS", "user:ann:feed") == 0


async def test_a_stored_stream_gets_owners_and_keeps_its_groups_when_it_is_renamed(tmp_path):
    plain = {name: value for name, value in CLICKS.items() if name != "items"}
    async with running(tmp_path, "rocksdb", RESOURCES | {("DataPolicy", "clicks"): plain}) as enforcer:
        app = await enforcer.connect("app")
        await fill(app, *["ann", "ben"] * 200, key="clicks:old")
        await app("XREADGROUP", "GROUP", "g", "c", "COUNT", 300, "STREAMS", "clicks:old", ">")
        await enforcer.apply(bundle_of(RESOURCES))
        assert await app("RENAME", "clicks:old", "clicks") == b"OK"
        assert (await ask(app, "GDPR.ERASE", "ann"))["erasedItems"] == 200
        await enforcer.restart()
        app = await enforcer.connect("app")
        assert (await read(app, after=0), await read(app)) == (
            list(range(2, 301, 2)),
            list(range(302, 401, 2)),
        )


async def until_blocked(link, count):
    async def are_blocked():
        return b"blocked_clients:%d\r\n" % count in await link("INFO", "clients")

    await until(are_blocked)


async def test_blocked_readers_are_served_as_in_redis(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        app, *readers = await connections(enforcer, *["app"] * 5)
        await fill(app, "ann", key="open:s")
        await app("XGROUP", "SETID", "open:s", "g", "$")
        waiting = []
        for link, words in zip(readers, ["XREAD"] * 2 + ["XREADGROUP GROUP g c"] * 2, strict=True):
            request = *words.split(), "BLOCK", 0, "STREAMS", "open:s", "$" if words == "XREAD" else ">"
            waiting.append(asyncio.create_task(link(*request)))
            await until_blocked(app, len(waiting))
        await app("XADD", "open:s", "2-0", "a", "b")
        assert [ids((await each)[0][1]) for each in waiting[:3]] == [[2]] * 3
        await app("XGROUP", "DESTROY", "open:s", "g")
        assert await waiting[3] == "NOGROUP"


async def test_a_group_s_blocked_reader_hears_that_its_stream_was_erased(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, worker = await connections(enforcer, "app", "worker")
        await app("XGROUP", "CREATE", "user:ann:feed", "g", "$", "MKSTREAM")
        waiting = asyncio.create_task(
            worker(*["XREADGROUP", "GROUP", "g", "c", "BLOCK", "0", "STREAMS", "user:ann:feed", ">"])
        )
        await until_blocked(app, 1)
        assert (await ask(app, "GDPR.ERASE", "ann"))["erased"] == 1
        assert await waiting == "NOGROUP"


async def test_a_search_gives_and_logs_only_the_positions_that_the_caller_gets(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer = await connections(enforcer, "app", "mailer")
        await app("GEOADD", "places", 11, 48, "ann", 11.01, 48, "ben", 11.02, 48, "cy")
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        assert await mailer("GEOSEARCH", "places", "FROMLONLAT", 11, 48, "BYRADIUS", 9, "km", "COUNT", 1) == [
            b"ben"
        ]
        assert (await mailer("GEOPOS", "places", "ann"), await mailer("GEOHASH", "places", "ann")) == (
            [None],
            [None],
        )
        for request in ("GEODIST places ann ben", "GEOSEARCH places FROMMEMBER ann BYRADIUS 9 km"):
            assert await mailer(*request.split()) == "NOPERM objection"
        for owner, expected in (("ben", True), ("cy", False)):
            recipients = (await ask(app, "GDPR.EXPORT", owner))["recipients"]
            assert any(each["entity"] == "mailer" for each in recipients) == expected
