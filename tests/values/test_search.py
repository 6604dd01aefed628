"""The search for a person, on one enforcer."""

import asyncio
import hashlib
import json
import pickle
import zlib

import pytest

from gdpruler.storage.engines.interface import answer
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.planting import POLICIES, Planting
from tests.support.setups import backend_of, limits_of, setups
from tests.support.stores import connections, resources

ADDRESS = "mira@example.org"
STORE = resources(
    loose={"keys": ["*"]},
    user={"keys": ["user:{owner}"], "owner": {"from": "key"}, "identifiers": ["e*mail", "*token"]},
    session={"secretKeys": True},
)


async def keys_found(link, *request):
    return {finding["key"] for finding in (await ask(link, "GDPR.SEARCH", *request))["findings"]}


@pytest.mark.parametrize("setup", setups("rocksdb-none", "redis-all", slow=["late-few", "rocksdb-few"]))
async def test_each_planted_copy_is_gone_held_kept_or_found(tmp_path, setup):
    planting = Planting(setup)
    with backend_of(tmp_path, setup) as backend:
        async with running(tmp_path, backend, resources(**POLICIES), limits=limits_of(setup)) as enforcer:
            app = await enforcer.connect("app")
            for write in planting.writes:
                assert not isinstance(await app(*write), str), write
            found = await ask(app, "GDPR.SEARCH", "7")
            receipt = await ask(app, "GDPR.ERASE", "7", "SEARCH")
            planting.check(found, receipt, {entry.name.decode() for entry in enforcer.store.catalog.walk(0)})


async def test_a_weak_term_matches_only_after_a_name_that_suggests_a_person(tmp_path):
    values = {
        "a": '{"user": {"id": 7}}',
        "b": pickle.dumps({"followers": ["6", "7"]}),
        "rate:user:7:minute": "1",
        f"uid/{hashlib.md5(b'7').hexdigest()}": "1",
        "not-order": '{"order": 7, "user": 77, "text": "user 7"}',
        "not:order:7": "7",
        "not:user:77": "1",
    }
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app = await enforcer.connect("app")
        await app("MSET", *[word for pair in values.items() for word in pair])
        assert await keys_found(app, "7") == {key for key in values if not key.startswith("not")}
        assert (await ask(app, "GDPR.EXPORT", "7", "SEARCH"))["caveats"] == [
            "nothing_found",
            "mentions_remain",
            "weak_terms",
        ]


async def test_terms_come_from_identifiers_and_aliases_and_none_matches_in_a_secret(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app = await enforcer.connect("app")
        await app("SET", "user:7", json.dumps({"contact": {"EMail": [ADDRESS]}, "token": "a-secret-token"}))
        await app("SET", "user:8", json.dumps({"email": "tom@example.org", "friend": ADDRESS}))
        await app(
            "MSET", "tom", "tom@example.org", "copy", "a-secret-token", "old", "Write to Old@example.org."
        )
        await app("HSET", "login", "password", ADDRESS)
        await app("GDPR.ALIAS", "7", "old@example.org")
        findings = (await ask(app, "GDPR.SEARCH", "7"))["findings"]
        assert [(each["policy"], each["key"], each["term"], each["otherPerson"]) for each in findings] == [
            ("loose", "old", "Old@example.org", False),
            ("user", "user:8", ADDRESS, True),
        ]


async def test_who_may_search_and_what_is_logged(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app, officer, *others = await connections(enforcer, "app officer ann worker dpa app")
        await others[-1]("GDPR.AS", "ann")
        await app("MSET", "user:ann", "x", "user:ben", ADDRESS, "session:live-id", ADDRESS)
        for link in others:
            for command in (
                ["GDPR.SEARCH", "ann"],
                ["GDPR.EXPORT", "ann", "SEARCH"],
                ["GDPR.ERASE", "ann", "SEARCH"],
            ):
                assert await link(*command) == "NOPERM role"
        keys = await keys_found(officer, "ann", "TERM", ADDRESS)
        assert len(keys) == 2 and "user:ben" in keys and "live-id" not in str(keys)
        entries = (await ask(app, "GDPR.AUDIT", "ENTITY", "officer"))["entries"]
        assert {(each["operation"], each["owner"]) for each in entries} == {
            ("search", "ann"),
            ("search", "ben"),
            ("search", None),
        }
        assert "mira" not in str(entries)
        assert (await ask(app, "GDPR.ERASE", "ann"))["search"] is None
        assert "only with SEARCH" in await app("GDPR.ERASE", "ann", "TERM", "x")
        assert "1 to 1024 bytes" in await app("GDPR.SEARCH", "ann", "TERM", " ")
        assert "expected an owner" in await app("GDPR.SEARCH", "ann", "TERM")


async def test_long_results_are_counted_and_the_working_set_stays_as_it_was(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await (await enforcer.connect("app"))("MSET", *[word for n in range(300) for word in (n, ADDRESS)])
        await enforcer.restart()
        app = await enforcer.connect("app")
        await app("GET", "1")
        found = await ask(app, "GDPR.SEARCH", ADDRESS)
        assert (found["found"], found["byPolicy"], len(found["findings"])) == (
            300,
            [{"policy": "loose", "found": 300}],
            100,
        )
        assert len(enforcer.internals.working_set) == 1


async def test_what_cannot_be_read_is_searched_as_bytes_and_owned_up_to(tmp_path):
    async with running(tmp_path, "rocksdb", STORE, limits={"cacheBytes": 0}) as enforcer:
        app = await enforcer.connect("app")
        await app(
            "MSET", "blob", b"\xff\x01%b\x02" % ADDRESS.encode(), "deep", "[" * 5000, "damaged", ADDRESS
        )
        await app("RPUSH", "long", *range(1000))
        stored = await enforcer.stored()
        part = next(key for key in stored if len(key) > 20)
        await answer(
            enforcer.store.engine.write, {enforcer.store.addresses.of(0, b"damaged"): b"x", part: b"x"}, []
        )
        await until(lambda: len(enforcer.internals.working_set) == 0)
        receipt = await ask(app, "GDPR.ERASE", ADDRESS, "SEARCH")
        assert receipt["search"] == {"searched": 4, "unreadable": 4, "found": 1}
        assert receipt["caveats"] == ["nothing_found", "mentions_remain", "not_all_readable"]


@pytest.mark.parametrize("setup", ["late-none", "rocksdb-all"])
async def test_an_item_is_found_while_its_list_is_popped_and_pushed(tmp_path, setup):
    with backend_of(tmp_path, setup) as backend:
        async with running(tmp_path, backend, STORE, limits=limits_of(setup)) as enforcer:
            app, writer = await connections(enforcer, "app app")
            await app("RPUSH", "queue", *range(9000), ADDRESS, *range(3000))
            searching = asyncio.ensure_future(keys_found(app, ADDRESS))
            pops = 0
            while not searching.done() and pops < 200:
                await writer("LPOP", "queue", 40)
                await writer("RPUSH", "queue", "new")
                pops += 1
            assert await searching == {"queue"} and pops > 1


async def test_an_erasure_request_can_search(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        await (await enforcer.connect("app"))(
            "MSET", "user:7", json.dumps({"email": ADDRESS}), "digest", ADDRESS
        )
        await enforcer.apply(
            bundle_of(STORE | {("ErasureRequest", "ticket"): {"owner": "7", "search": True}})
        )
        await until(lambda: enforcer.monitor.rights.receipts)
        receipt = enforcer.monitor.rights.receipts["ticket"]
        assert (receipt["erased"], receipt["search"]["found"], receipt["caveats"]) == (
            1,
            1,
            ["mentions_remain"],
        )


async def test_a_term_is_found_behind_escapes_and_in_scripts_without_spaces(tmp_path):
    values = {
        "chinese": f"请联系{ADDRESS}谢谢",
        "html": "<p>mira&#64;example.org</p>",
        "lines": f'{{"a": 1}}\n{{"to": "Mira\\n{ADDRESS}"}}',
        "lines-2": f'{{"a": 1}}\n{{"to": "\\u003c{ADDRESS}\\u003e"}}',
        "model": '{"user": {"pk": 7}}',
        "not-hers": f"é{ADDRESS}",
    }
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app = await enforcer.connect("app")
        await app("MSET", *[word for pair in values.items() for word in pair])
        assert await keys_found(app, "7", "TERM", ADDRESS) == values.keys() - {"not-hers"}


async def test_a_value_with_too_many_escapes_is_searched_as_it_stands_and_owned_up_to(tmp_path):
    async with running(tmp_path, "rocksdb", STORE) as enforcer:
        app = await enforcer.connect("app")
        await app("SET", "escapes", zlib.compress(b"%25" * 6_000_000 + b" " + ADDRESS.encode()))
        await app("SET", "near-misses", zlib.compress(ADDRESS.encode() * 1_000_000))
        result = await ask(app, "GDPR.SEARCH", "7", "TERM", ADDRESS)
        assert (result["found"], result["unreadable"]) == (1, 1)
