"""A hash field's lifetime ends it for every reader, and obeys the rules for items."""

import json
from contextlib import asynccontextmanager

import pytest
import yaml

from gdpruler.datatypes.parts import PLAIN, WITH_LIFETIMES
from gdpruler.monitor.health import ITEMS_FORMAT
from gdpruler.storage.records.addresses import ADDRESS_BYTES
from gdpruler.storage.records.metadata import value_of
from tests.backup.test_backup import RESOURCES as BACKED_UP
from tests.backup.test_backup import restored
from tests.support.cluster import Cluster
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.messaging import arrived, last_words
from tests.support.servers import eventually
from tests.support.stores import connections, manifests, resources

HELD = {"retention": "1000s", "hold": {"purposes": ["service"], "reason": "tax law"}}
BY_KEY = {"owner": {"from": "key"}}
BY_NAME = {"items": {"owner": {"from": "name"}}}
POLICIES = {
    "user": {"keys": ["user:{owner}"], **BY_KEY, "identifiers": ["email"]},
    "brief": {"keys": ["brief:{owner}"], **BY_KEY, "retention": "100s"},
    "invoice": {"keys": ["invoice:{owner}"], **BY_KEY, **HELD},
    "board": BY_NAME,
    "payers": BY_NAME | HELD,
    "kept": {"rules": ["delete :- !eq(entity(K), worker)"]},
    "m": {"owner": {"from": "value", "field": "from"}, "coOwners": [{"from": "value", "field": "to"}]},
    "plain": {},
}
MANY = [word for number in range(3000) for word in (f"field{number}", "v" * 20)]


@asynccontextmanager
async def a_store(folder, backend="rocksdb", **store):
    async with running(folder, backend, resources(**POLICIES), **store) as enforcer:
        yield enforcer, await enforcer.connect("app")


def fields(*names):
    return "FIELDS", len(names), *names


async def stored_values(enforcer):
    """The decrypted value of each record and each part that the engine has."""
    sealer = enforcer.internals.sealer
    contents = {
        key: sealer.open(key, blob)
        for key, blob in (await enforcer.stored()).items()
        if blob and len(key) >= ADDRESS_BYTES
    }
    return [value_of(content) if len(key) == ADDRESS_BYTES else content for key, content in contents.items()]


async def until_deleted(enforcer, text):
    async def is_deleted():
        return not any(text in value for value in await stored_values(enforcer))

    await until(is_deleted)


async def exported(link, owner):
    export = await ask(link, "GDPR.EXPORT", owner)
    return {row["key"]: row["value"] for row in export["records"] + export["items"]}


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (["HLEN", "user:ann"], 1),
        (["HMGET", "user:ann", "code", "town"], [None, b"Ulm"]),
        (["HSCAN", "user:ann", 0, "NOVALUES"], [b"0", [b"town"]]),
        (["HRANDFIELD", "user:ann", -2], [b"town", b"town"]),
        (["HSETNX", "user:ann", "code", 1], 1),
        (["HPERSIST", "user:ann", *fields("code")], [-2]),
        (["EVAL", "return redis.call('hkeys', KEYS[1])", 1, "user:ann"], [b"town"]),
        (["GDPR.QUERY", 'query(getm("user:", "data"))'], [b"user:ann", [b"town", b"Ulm"]]),
        (["EXISTS", "user:ben"], 0),
        (["RPUSH", "user:ben", "x"], 1),
    ],
)
async def test_the_first_request_after_the_end_misses_the_field(tmp_path, request_, reply):
    async with a_store(tmp_path) as (enforcer, app):
        await app("HSET", "user:ann", "code", 4821, "town", "Ulm")
        await app("HEXPIRE", "user:ann", 10, *fields("code"))
        await app("HSETEX", "user:ben", "EX", 10, "FIELDS", 1, "code", 7)
        enforcer.clock.advance(9.999)
        assert await app("HPTTL", "user:ann", *fields("code", "town")) == [1, -1]
        enforcer.clock.advance(0.001)
        assert await app(*request_) == reply


async def test_exports_and_the_search_lose_the_field_and_the_log_has_its_end(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        await app("HSET", "user:ann", "email", "ann@example.org", "town", "Ulm")
        await app("HSET", "plain:1", "from", "ann@example.org", "about", "ann-the-customer", "n", 1)
        await app("HEXPIRE", "user:ann", 10, *fields("email"))
        await app("HEXPIRE", "plain:1", 20, *fields("about"))
        for by_address, by_term in ((1, 1), (0, 1), (0, 0)):
            assert (await ask(app, "GDPR.SEARCH", "ann"))["found"] == by_address
            assert (await ask(app, "GDPR.SEARCH", "cy", "TERM", "ann-the-customer"))["found"] == by_term
            enforcer.clock.advance(10)
        assert await exported(app, "ann") == {"user:ann": {"town": "Ulm"}}
        entries = map(json.loads, await app("GDPR.QUERY", 'query(getLogs("user:ann"))'))
        assert [entry["owner"] for entry in entries if entry["operation"] == "expire"] == ["ann"]


async def test_fields_are_deleted_unasked_after_a_restart_and_outside_the_working_set(tmp_path, backend):
    async with a_store(tmp_path, backend, limits={"cacheBytes": 0}) as (enforcer, app):
        await app("HSET", "plain:large", *MANY, "first", "SECRET-1", "second", "SECRET-2")
        await app("HSETEX", "plain:small", "EX", 20, "FIELDS", 1, "only", "SECRET-3")
        for request in (["MULTI"], ["HEXPIRE", "plain:large", 10, *fields("first")], ["HLEN", "plain:large"]):
            await app(*request)
        assert await app("EXEC") == [[1], 3002]
        await app("HEXPIRE", "plain:large", 20, *fields("second"))
        enforcer.clock.advance(10)
        await until_deleted(enforcer, b"SECRET-1")
        assert any(b"SECRET-2" in value for value in await stored_values(enforcer))

        await enforcer.stop()
        enforcer.clock.advance(10)
        await enforcer.start()
        await until_deleted(enforcer, b"SECRET")
        app = await enforcer.connect("app")
        assert [await app("HLEN", "plain:large"), await app("KEYS", "*")] == [3000, [b"plain:large"]]
        await app("HEXPIRE", "plain:large", 5, *fields(*MANY[::2]))
        enforcer.clock.advance(5)
        await until_deleted(enforcer, b"")


async def test_a_hash_is_stored_as_before_until_a_field_gets_a_lifetime(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):

        async def form():
            (value,) = await stored_values(enforcer)
            return value[:1]

        await app("HSETEX", "plain:1", "KEEPTTL", "FIELDS", 2, "a", 1, "b", 2)
        await app("HEXPIRE", "plain:1", 0, *fields("b"))
        await app("HEXPIRE", "plain:1", 10, "XX", *fields("a", "missing"))
        await app("HGETEX", "plain:1", "PERSIST", *fields("a"))
        assert await form() == PLAIN
        enforcer.health.set_store_format(ITEMS_FORMAT)
        for key in ("plain:1", "board:1"):
            assert await app("HSETEX", key, "EX", 10, "FIELDS", 1, "ann", 1) == "TRYAGAIN"
        assert await app("HEXPIRE", "plain:1", 10, *fields("a")) == "TRYAGAIN"
        assert await form() == PLAIN
        enforcer.health.set_store_format(ITEMS_FORMAT + 1)

        for replacing in (
            [["DEL", "plain:1"], ["HSET", "plain:1", "a", 1]],
            [["HSET", "plain:2", "a", 1], ["RENAME", "plain:2", "plain:1"]],
        ):
            await app("HEXPIRE", "plain:1", 10, *fields("a"))
            assert await form() == WITH_LIFETIMES
            for request in (["MULTI"], *replacing, ["EXEC"]):
                await app(*request)
            assert await form() == PLAIN


async def test_watch_caches_and_events_notice(tmp_path):
    async with a_store(tmp_path, notifyKeyspaceEvents="KA") as (enforcer, app):
        cache, listener = await connections(enforcer, "worker worker")
        await app("HSETEX", "plain:1", "EX", 10, "FIELDS", 2, "a", 1, "b", 2)
        await app("HEXPIRE", "plain:1", 20, *fields("b"))
        await listener("PSUBSCRIBE", "__keyspace@*")
        await cache("HELLO", 3)
        await cache("CLIENT", "TRACKING", "ON")
        for events in (["hexpired"], ["hexpired", "del"]):
            await cache("HGET", "plain:1", "b")
            await app("WATCH", "plain:1")
            await app("MULTI")
            enforcer.clock.advance(10)
            assert await app("EXEC") is None
            assert await arrived(cache) == [["invalidate", [b"plain:1"]]]
            assert await last_words(listener) == events


async def test_a_lifetime_is_no_write_and_the_other_fields_go_on_ageing_with_their_key(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        await app("GDPR.CONSENT", "ann", "RETAIN", "100s")
        await app("HSET", "user:ann", "old", 1, "code", 2)
        await app("HSET", "brief:ben", "a", 1, "b", 2, "c", 3)
        await app("HEXPIRE", "user:ann", 5000, *fields("code"))
        await app("HSET", "user:ann", "later", 3)
        enforcer.clock.advance(90)
        await app("HSET", "user:ann", "newest", 4)
        await app("HEXPIRE", "brief:ben", 5000, *fields("a", "b"))
        await app("HPERSIST", "brief:ben", *fields("b"))
        await app("HGETEX", "brief:ben", "PXAT", 1, *fields("c"))
        enforcer.clock.advance(90)
        assert [await app("HLEN", "user:ann"), await app("HLEN", "brief:ben")] == [4, 0]
        enforcer.clock.advance(11)
        assert await app("HLEN", "user:ann") == 0


async def test_a_transaction_can_give_a_hash_with_lifetimes_its_owner(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        await app("GDPR.CONSENT", "ann", "RETAIN", "100s")
        await app("HSETEX", "m:1", "EX", 10, "FIELDS", 1, "code", 1)
        for request in (["MULTI"], ["HSET", "m:1", "from", "ann"], ["HLEN", "m:1"]):
            await app(*request)
        assert await app("EXEC") == [1, 2]
        enforcer.clock.advance(10)
        await until_deleted(enforcer, b"code")


@pytest.mark.parametrize(("key", "field"), [("user:ann", "code"), ("board:1", "ann"), ("m:1", "text")])
async def test_a_restriction_keeps_a_field_until_it_is_lifted(tmp_path, key, field):
    async with a_store(tmp_path) as (enforcer, app):
        await app("HSET", key, field, "SECRET", *(["from", "ben", "to", "ann"] if key == "m:1" else []))
        await app("HEXPIRE", key, 10, *fields(field))
        await app("GDPR.CONSENT", "ann", "RESTRICT")
        for request in (["HEXPIRE", key, 1], ["HPERSIST", key], ["HTTL", key], ["HGETDEL", key]):
            assert await app(*request, *fields(field)) == "NOPERM restricted"
        enforcer.clock.advance(20)
        await enforcer.restart()
        app, ann = await connections(enforcer, "app ann")
        assert [await ann("HGET", key, field), await ann("HTTL", key, *fields(field))] == [b"SECRET", [0]]
        assert "SECRET" in str(await exported(app, "ann"))
        await app("GDPR.CONSENT", "ann", "UNRESTRICT")
        await until_deleted(enforcer, b"SECRET")


async def test_a_restriction_brings_back_no_hash_that_has_expired(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        ann = await enforcer.connect("ann")
        await app("HSETEX", "brief:ann", "EX", 5000, "FIELDS", 1, "code", "SECRET")
        enforcer.clock.advance(101)
        await app("GDPR.CONSENT", "ann", "RESTRICT")
        assert await ann("HGETALL", "brief:ann") == []
        await until_deleted(enforcer, b"SECRET")


async def test_a_restriction_takes_no_restricted_field_of_another_with_an_expired_hash(tmp_path):
    inbox = {"keys": ["inbox:{owner}"], **BY_KEY, "retention": "100s"}
    async with running(tmp_path, "rocksdb", resources(inbox=inbox | BY_NAME)) as enforcer:
        app = await enforcer.connect("app")
        await app("HSETEX", "inbox:ann", "EX", 5000, "FIELDS", 1, "ben", "hello")
        await enforcer.apply(bundle_of(resources(inbox=inbox)))
        await app("GDPR.CONSENT", "ben", "RESTRICT")
        assert await app("HLEN", "inbox:ann") == 1
        enforcer.clock.advance(101)
        await app("GDPR.CONSENT", "ann", "RESTRICT")
        assert "hello" in str(await exported(app, "ben"))


async def test_an_owner_cannot_time_held_data_and_what_an_erasure_spares_outlasts_its_lifetime(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        ann = await enforcer.connect("ann")
        assert await ann("HSETEX", "invoice:ann", "EX", 5, "FIELDS", 1, "sum", 1) == "NOPERM held"
        await app("HSET", "invoice:ann", "sum", 9, "note", "gift")
        for request in (
            ["HEXPIRE", "invoice:ann", 5],
            ["HGETEX", "invoice:ann", "EX", 0],
            ["HGETDEL", "invoice:ann"],
        ):
            assert await ann(*request, *fields("sum")) == "NOPERM held"
        await app("HEXPIRE", "invoice:ann", 10, *fields("sum"))
        await app("HEXPIRE", "invoice:ann", 5, *fields("note"))
        await app("HSETEX", "payers:1", "EX", 10, "FIELDS", 2, "ann", 9, "ben", 8)
        enforcer.clock.advance(5)
        (held, held_item) = (await ask(app, "GDPR.ERASE", "ann"))["held"]
        assert (held["records"], held_item["items"]) == (1, 1)
        assert await app("HEXPIRE", "payers:1", 0, *fields("ann")) == "NOPERM held"
        assert await app("HPERSIST", "invoice:ann", *fields("sum")) == "NOPERM held"
        enforcer.clock.advance(900)
        assert await app("HGETALL", "invoice:ann") == [b"sum", b"9"]
        assert await app("HGETALL", "payers:1") == [b"ann", b"9"]
        enforcer.clock.advance(100)
        await until_deleted(enforcer, b"")


async def test_giving_a_lifetime_needs_the_rights_to_write_and_to_delete(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        worker, mailer = await connections(enforcer, "worker mailer")
        assert await worker("HSETEX", "kept:1", "FIELDS", 1, "ex", 1) == 1
        for request in (["HEXPIRE", "kept:1", 9], ["HGETEX", "kept:1", "EX", 9]):
            assert await worker(*request, *fields("ex")) == "NOPERM rule"
        assert await worker("HSETEX", "kept:1", "FIELDS", 1, "ex", 1, "EX", 9) == "NOPERM rule"
        await app("HEXPIRE", "kept:1", 9, *fields("ex"))
        assert await mailer("HGETEX", "kept:1", *fields("ex", "persist")) == [b"1", None]
        assert await mailer("HGETEX", "kept:1", *fields("ex"), "PERSIST") == "NOPERM not_shared"
        assert await worker("HPERSIST", "kept:1", *fields("ex")) == [1]


@pytest.mark.parametrize("seconds", [0, 10])
async def test_a_field_that_expires_sheds_neither_the_owner_nor_a_co_owner(tmp_path, seconds):
    async with a_store(tmp_path) as (enforcer, app):
        await app("HSET", "m:1", "from", "ann", "to", "ben", "text", "picnic")
        await app("HEXPIRE", "m:1", seconds, *fields("from", "to"))
        enforcer.clock.advance(10)
        await app("HSET", "m:1", "text", "tea")
        await enforcer.restart()
        app, mailer = await connections(enforcer, "app mailer")
        assert await app("HSET", "m:1", "from", "cy") == "NOPERM not_owner"
        assert await app("RENAME", "m:1", "plain:1") == "NOPERM not_owner"
        await app("RENAME", "m:1", "m:2")
        await app("COPY", "m:2", "m:3")
        await app("HSET", "m:3", "to", "cy")
        assert (await exported(app, "ann")).keys() == {"m:2", "m:3"}
        assert await exported(app, "ben") == {"m:2": {"text": "tea"}}
        await app("GDPR.CONSENT", "ben", "OBJECT", "marketing")
        assert await mailer("HGET", "m:2", "text") == "NOPERM objection"
        assert (await ask(app, "GDPR.ERASE", "ben"))["erased"] == 1
        assert await app("KEYS", "*") == [b"m:3"]


async def test_a_changed_manifest_finds_nobody_in_an_expired_field_and_drops_nobody_for_it(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        await app("HSET", "m:1", "from", "ann", "to", "ben", "cc", "cy", "by", "dee", "bcc", "eve")
        await app("HEXPIRE", "m:1", 10, *fields("to", "cc", "by"))
        await enforcer.stop()
        enforcer.clock.advance(10)
        sources = [{"from": "value", "field": name} for name in ("by", "to", "cc", "bcc")]
        enforcer.bundle = bundle_of(resources(m={"owner": sources[0], "coOwners": sources[1:]}))
        await enforcer.start()
        app = await enforcer.connect("app")
        for _ in range(2):
            people = [name for name in ("ann", "ben", "cy", "dee", "eve") if await exported(app, name)]
            assert people == ["ann", "ben", "eve"]
            enforcer.clock.advance(8 * 86_400)
            await enforcer.restart()
            app = await enforcer.connect("app")


async def test_a_hash_with_lifetimes_can_be_given_items(tmp_path):
    async with a_store(tmp_path) as (enforcer, app):
        await app("HSET", "plain:1", "ann", 1, "ben", 2, "cy", 3)
        await app("HEXPIRE", "plain:1", 10, *fields("ben"))
        await enforcer.apply(bundle_of(resources(plain={"items": BY_NAME["items"] | {"retention": "50s"}})))
        assert (await ask(app, "GDPR.ERASE", "ann"))["erasedItems"] == 1
        for names in ([b"ben", b"cy"], [b"cy"], []):
            assert await app("HKEYS", "plain:1") == names
            enforcer.clock.advance(26)


async def test_under_items_each_field_of_a_hash_with_lifetimes_counts_from_its_own_write(tmp_path):
    aged = {"items": {"retention": "50s"}}
    async with running(tmp_path, "rocksdb", resources(plain={}, aged=aged)) as enforcer:
        app = await enforcer.connect("app")
        await app("HSET", "plain:1", "first", 1)
        enforcer.clock.advance(20)
        await app("HSET", "plain:1", "second", 2)
        await app("HEXPIRE", "plain:1", 5000, *fields("second"))
        enforcer.clock.advance(40)
        await app("HSET", "plain:1", "third", 3)
        await app("COPY", "plain:1", "aged:1")
        await enforcer.apply(bundle_of(resources(plain=aged, aged=aged)))
        for names in ([b"first", b"second", b"third"], [b"third"]):
            assert await app("HKEYS", "plain:1") == await app("HKEYS", "aged:1") == names
            enforcer.clock.advance(11)


async def test_a_restored_backup_has_the_lifetimes(tmp_path):
    place = {"path": str(tmp_path / "bucket")}
    (tmp_path / "bucket").mkdir()
    async with running(tmp_path / "old", "rocksdb", BACKED_UP, backup={"to": place}) as old:
        app = await old.connect("app")
        await app("HSET", "ann:h", *MANY, "soon", "SECRET", "later", 2)
        await app("HEXPIRE", "ann:h", 10, *fields("soon"))
        await app("HEXPIRE", "ann:h", 100, *fields("later"))
        await app("GDPR.BACKUP", "CREATE")
        old.clock.advance(10)
    new = await restored(old, tmp_path / "new", place)
    try:
        await until_deleted(new, b"SECRET")
        assert await (await new.connect("app"))("HTTL", "ann:h", *fields("soon", "later")) == [-2, 90]
    finally:
        await new.stop()


@pytest.mark.slow
def test_lifetimes_move_with_their_slots(tmp_path):
    keys = [f"plain:{number}" for number in range(12)]
    with Cluster(tmp_path, yaml.safe_dump_all(manifests(plain={}))) as cluster:
        cluster.add(1).reshard(1)
        app = cluster.client("app")
        for key in keys:
            app.execute_command("HSET", key, *MANY[: 4 if key != keys[0] else None])
            app.hpexpireat(key, 4_000_000_000_000, "field0")
        cluster.add(1).reshard(2)
        app = cluster.client("app")
        assert all(pod.client("app").dbsize() for pod in cluster.pods)
        for key in keys:
            assert app.hpexpiretime(key, "field0", "field1") == [4_000_000_000_000, -1]
            app.hpexpire(key, 50, *app.hkeys(key))
        eventually(lambda: not any(pod.client("app").dbsize() for pod in cluster.pods))
