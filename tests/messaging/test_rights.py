"""Messages, keyspace events and invalidations are personal data too."""

import asyncio
import json

import pytest

from gdpruler import limits
from gdpruler.errors import Unavailable
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.messaging import RESOURCES, arrived, connections, last_words


async def test_each_delivery_is_decided_and_logged(tmp_path, backend):
    async with running(tmp_path, backend, RESOURCES) as enforcer:
        app, mailer, ann, ben, dpa = await connections(enforcer, "app", "mailer", "ann", "ben", "dpa")
        for link in (mailer, ben):
            await link("PSUBSCRIBE", "*")
        assert await dpa("SUBSCRIBE", "open:news") == "NOPERM role"
        assert await app("PUBLISH", "user:ann:news", "one") == 1
        await ann("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        assert await app("PUBLISH", "user:ann:news", "two") == 0
        for user in ("ann", "ben"):
            await app("PUBLISH", "orders", json.dumps({"user": user}))
        assert await last_words(mailer) == ["one", '{"user": "ben"}']
        assert await last_words(ben) == ['{"user": "ben"}']

        entries = (await ask(dpa, "GDPR.AUDIT", "KEY", "user:ann:news"))["entries"]
        seen = [(e["operation"], e["reason"]) for e in entries if e["entity"] in ("app", "mailer")]
        assert seen == [("publish", None), ("message", None), ("publish", None), ("message", "objection")]
        recipients = (await ask(app, "GDPR.EXPORT", "ann"))["recipients"]
        assert [(each["entity"], each["reads"]) for each in recipients] == [("mailer", 1)]


async def test_publishing_needs_the_write_right_by_every_way(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer, ann, worker = await connections(enforcer, "app", "mailer", "ann", "worker")
        await worker("PSUBSCRIBE", "*")
        await app("GDPR.ERASE", "cy", "BLOCK", "1h")
        for link, channel, reason in [
            (mailer, "open:news", "not_shared"),
            (app, "elsewhere", "no_policy"),
            (ann, "user:ben:news", "not_owner"),
            (app, "user:cy:news", "erased"),
            (app, "__keyevent@0__:del", "role"),
            (ann, "__keyspace@0__:user:ann:a", "role"),
            (app, "__redis__:invalidate", "role"),
        ]:
            for name in ("PUBLISH", "SPUBLISH"):
                assert await link(name, channel, "x") == f"NOPERM {reason}"
                assert (
                    await link("EVAL", "return redis.call(unpack(ARGV))", 0, name, channel, "x")
                    == f"NOPERM {reason}"
                )
        assert await arrived(worker) == []


async def test_pubsub_shows_only_channels_that_the_caller_may_read(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, listener, ann = await connections(enforcer, "app", "app", "ann")
        channels = ["user:ann:a", "user:ben:a", "orders", "elsewhere", "__keyspace@0__:user:ben:a"]
        for channel in channels:
            await listener("SUBSCRIBE", channel)
        assert await ann("PUBSUB", "CHANNELS") == [b"user:ann:a"]
        assert await ann("PUBSUB", "NUMSUB", *channels[:2]) == [b"user:ann:a", 1, b"user:ben:a", 0]
        assert len(await app("PUBSUB", "CHANNELS")) == 4


async def test_a_connection_s_subscriptions_are_limited_and_unsubscribing_makes_room(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        ann, patterns = await enforcer.connect("ann"), [f"{number:04}" * 1000 for number in range(17)]
        assert (
            await ann("PSUBSCRIBE", *patterns)
            == "ERR the patterns of one connection have at most 65536 bytes"
        )
        assert (await ann("SUBSCRIBE", "x" * 4097)).startswith("ERR a channel's name")
        for pattern in patterns:
            assert (await ann("PSUBSCRIBE", pattern))[2] == 1
            assert (await ann("PUNSUBSCRIBE", pattern))[2] == 0


async def test_a_subscriber_whose_credential_has_ended_is_disconnected(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        ben, ann = await connections(enforcer, "ben", "ann")
        for link in (ben, ann):
            await link("SUBSCRIBE", "quiet")
        await enforcer.apply(bundle_of({key: spec for key, spec in RESOURCES.items() if key[1] != "ben"}))
        assert await asyncio.wait_for(ben.reader.read(), 10) == b""
        assert await arrived(ann) == []


async def test_a_subscriber_that_does_not_read_is_cut_off_and_holds_nobody_up(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNREAD_BYTES", 1 << 20)
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, stuck, reading = await connections(enforcer, "app", "worker", "mailer")
        for link in (stuck, reading):
            await link("SUBSCRIBE", "open:news")
        counts = []
        for number in range(100):
            counts.append(await app("PUBLISH", "open:news", message := b"%d" % number * 200_000))
            assert (await reading.reply())[2] == message
        assert (counts[0], counts[-1]) == (2, 1)


@pytest.mark.parametrize("outcome", [None, Unavailable("the engine failed")], ids=["stored", "lost"])
async def test_nobody_hears_of_a_write_before_the_engine_has_it(tmp_path, outcome):
    async with running(tmp_path, "rocksdb", RESOURCES, notifyKeyspaceEvents="K$") as enforcer:
        app, worker = await connections(enforcer, "app", "worker")
        await worker("PSUBSCRIBE", "*")
        held, engine, write = [], enforcer.store.engine, enforcer.store.engine.write
        engine.write = lambda *request: held.append(request)
        script = "redis.call('set', 'open:result', 1) return redis.call('publish', 'open:result', 'done')"
        reply = asyncio.create_task(app("EVAL", script, 0))
        await until(lambda: held)
        assert await arrived(worker) == []
        engine.write = write
        held[0][2](outcome) if outcome else write(*held[0])
        assert (await reply, await last_words(worker)) == (
            ("TRYAGAIN", []) if outcome else (1, ["set", "done"])
        )


async def test_a_script_that_is_run_again_publishes_once(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, limits={"cacheBytes": 0}) as enforcer:
        app, worker = await connections(enforcer, "app", "worker")
        await app("SET", "open:a", 1)
        await worker("SUBSCRIBE", "open:news")
        assert (
            await app("EVAL", "redis.call('publish', 'open:news', 'x') return redis.call('get', 'open:a')", 0)
            == b"1"
        )
        assert await last_words(worker) == ["x"]


async def test_events_go_to_those_who_may_read_the_key_or_could_until_then(tmp_path, backend):
    own = RESOURCES["DataPolicy", "own"] | {"retention": "1h", "consentRequired": ["marketing"]}
    async with running(tmp_path, backend, RESOURCES | {("DataPolicy", "own"): own}) as enforcer:
        app, worker, mailer, ann = await connections(enforcer, "app", "worker", "mailer", "ann")
        for link in (worker, ann):
            assert await link("CONFIG", "SET", "notify-keyspace-events", "EA") == "NOPERM role"
        assert await app("CONFIG", "SET", "notify-keyspace-events", "EA") == b"OK"
        await ann("GDPR.CONSENT", "ann", "GRANT", "marketing")
        for link in (worker, mailer):
            await link("PSUBSCRIBE", "__keyevent@0__:*")

        async def events(link):
            return [(channel.rpartition(":")[2], key) for *_, channel, key in await arrived(link)]

        await app("MSET", "user:ann:a", 1, "user:ben:a", 1, "user:ben:b", 1)
        await app("GEOADD", "places", 1, 1, "ann")
        await app("GDPR.ERASE", "ann")
        anns = [
            ("set", "user:ann:a"),
            ("zadd", "places"),
            ("del", "user:ann:a"),
            ("zrem", "places"),
            ("del", "places"),
        ]
        assert sorted(await events(mailer)) == sorted(anns)
        assert len(await events(worker)) == len(anns) + 2

        enforcer.clock.advance(3601)
        await app("SET", "user:ben:a", 2)  # before the scanner has deleted it
        await until(lambda: enforcer.store.catalog.record_count == 1)
        later = await events(worker)
        assert [event for event, key in later if key == "user:ben:a"] == ["expired", "set"]
        assert ("expired", "user:ben:b") in later and await events(mailer) == []


async def tracking(enforcer, name, *options):
    link = await enforcer.connect(name)
    await link("HELLO", 3)
    assert await link("CLIENT", "TRACKING", "ON", *options) == b"OK"
    return link


@pytest.mark.parametrize(
    "change",
    [
        ["GDPR.ERASE", "ann"],
        ["GDPR.CONSENT", "ann", "OBJECT", "marketing"],
        ["GDPR.CONSENT", "ann", "UNSHARE", "mailer"],
    ],
    ids=lambda request: request[-1],
)
async def test_an_erasure_or_a_narrowed_consent_empties_caches(tmp_path, change):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer, everything = (
            await enforcer.connect("app"),
            *[await tracking(enforcer, "mailer", *options) for options in ([], ["BCAST"])],
        )
        await app("MSET", "user:ann:a", 1, "user:ben:a", 1)
        await app("GEOADD", "places", 1, 1, "ann", 2, 2, "ben")
        await mailer("MGET", "user:ann:a", "user:ben:a")
        await mailer("ZRANGE", "places", 0, -1)
        await arrived(everything)
        await app(*change)
        assert sorted(await last_words(mailer)) == [[b"places"], [b"user:ann:a"]]
        assert None in await last_words(everything)


async def test_retention_a_pin_and_a_changed_manifest_empty_caches(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, mailer = await enforcer.connect("app"), await tracking(enforcer, "mailer")
        await app("GDPR.CONSENT", "ann", "RETAIN", "1h")
        await app("MSET", "user:ann:a", 1, "user:ben:a", 1)
        await mailer("MGET", "user:ann:a", "user:ben:a")
        await app("GDPR.QUERY", "query(putm(user:ben:)) & objObj(marketing)")
        assert await last_words(mailer) == [[b"user:ben:a"]]
        enforcer.clock.advance(3601)
        assert await mailer.reply() == [b"invalidate", [b"user:ann:a"]]
        await enforcer.apply(bundle_of(RESOURCES | {("DataOwner", "cy"): {}}))
        assert await mailer.reply() == [b"invalidate", None]


async def test_an_invalidation_tells_nothing_of_a_key_that_the_client_may_not_read(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, other = await connections(enforcer, "app", "worker")
        asking, everything = await tracking(enforcer, "ben"), await tracking(enforcer, "ben", "BCAST")
        assert await asking("MGET", "user:ann:a", "user:ben:a") == [None, None]
        for value in (1, 2):
            await app("MSET", "user:ann:a", value, "user:ben:a", value)
        assert await last_words(asking) == [[b"user:ben:a"]]
        assert await last_words(everything) == [[b"user:ben:a"]] * 2
        redirected = await app("CLIENT", "TRACKING", "ON", "REDIRECT", await other("CLIENT", "ID"))
        assert redirected == "ERR The client ID you want redirect to does not exist"


async def test_a_key_that_is_no_longer_tracked_is_invalidated(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TRACKED_KEYS", 2)
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app = await tracking(enforcer, "app")
        await app("MGET", "open:a", "open:b", "open:c")
        assert await last_words(app) == [[b"open:a"]]
