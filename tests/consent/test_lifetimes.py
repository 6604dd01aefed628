"""A DataPolicy's `consentLifetime`, wherever a grant counts or is shown."""

import json

from gdpruler.policy.times import format_time
from tests.support.consent import POLICY, RESOURCES, send
from tests.support.inprocess import ask, bundle_of, running

DENIED = "NOPERM consent_missing"
SHORT = POLICY | {"consentLifetime": "100s"}
AGEING = RESOURCES | {
    ("DataPolicy", "people"): SHORT,
    ("DataPolicy", "lasting"): POLICY | {"keys": ["lasting:{owner}"]},
    ("DataPolicy", "numbered"): SHORT
    | {"keys": ["number:{owner}"], "owner": {"from": "key", "format": "int"}},
    ("DataPolicy", "lists"): SHORT | {"keys": ["list:{owner}"], "items": {"owner": {"from": "name"}}},
    ("DataPolicy", "letters"): SHORT
    | {"keys": ["letter:{owner}"], "coOwners": [{"from": "value", "path": "/to"}]},
}


async def connect(enforcer):
    return [await enforcer.connect(name) for name in ("app", "banner", "mailer")]


async def test_a_grant_ends_unless_it_is_made_again(tmp_path):
    async with running(tmp_path, "rocksdb", AGEING) as enforcer:
        app, banner, mailer = await connect(enforcer)
        await app("MSET", "cy:a", "1", "di:a", "2", "lasting:cy", "3")
        for owner in ("cy", "di"):
            reply = await ask(banner, "GDPR.CONSENT", owner, "GRANT", "marketing")
        assert reply["expires"]["marketing"][:19] == format_time(enforcer.clock.now() + 100_000_000)[:19]
        assert await mailer("MGET", "cy:a", "di:a") == [b"1", b"2"]
        enforcer.clock.advance(60)
        await banner("GDPR.CONSENT", "di", "GRANT", "marketing")
        enforcer.clock.advance(41)
        for _ in range(2):  # both share their terms, and so would share a remembered decision
            assert await mailer("GET", "di:a") == b"2"
            assert await mailer("GET", "cy:a") == DENIED
            assert await mailer("GET", "lasting:cy") == b"3"
            assert await app("GET", "cy:a") == b"1"
            await enforcer.restart()
            app, banner, mailer = await connect(enforcer)
        assert await mailer("KEYS", "*:a") == [b"di:a"]
        assert await app("RENAME", "cy:a", "lasting:cy") == DENIED
        await banner("GDPR.CONSENT", "cy", "GRANT", "marketing")
        assert await mailer("GET", "cy:a") == b"1"


async def test_whatever_shows_a_grant_shows_its_end(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, banner, _ = await connect(enforcer)
        await app("SET", "cy:a", "1")
        await banner("GDPR.CONSENT", "cy", "GRANT", "marketing")
        enforcer.clock.advance(101)
        # A lifetime that is added later covers the grants that there are.
        await enforcer.apply(bundle_of(RESOURCES | {("DataPolicy", "people"): SHORT}))
        export = await ask(app, "GDPR.EXPORT", "cy")
        assert (export["consent"]["granted"], list(export["consent"]["expires"])) == ([], ["marketing"])
        explained = await ask(app, "GDPR.EXPLAIN", "cy:a", "mailer")
        assert explained["reason"] == "consent_missing"
        shown = [export["records"][0]["metadata"], explained["metadata"], await ask(app, "GDPR.META", "cy:a")]
        assert [each["purposes"] for each in shown] == [["analytics", "service"]] * 3
        officer = await enforcer.connect("officer")
        assert await officer("GDPR.QUERY", 'query(getm("", "metadata")) & objPurIs(marketing)') == []
        assert await officer("GDPR.QUERY", 'query(getm("", "metadata")) & objPurIs(service)') != []


async def test_items_co_owners_aliases_and_spellings_each_have_their_own_time(tmp_path):
    async with running(tmp_path, "rocksdb", AGEING) as enforcer:
        app, banner, mailer = await connect(enforcer)
        await app("SADD", "list:di", "cy", "ed")
        await app("MSET", "letter:di", '{"to": "cy"}', "number:7", "7", "cy:a", "1")
        await app("GDPR.ALIAS", "cy", "device")
        for owner in ("cy", "7"):
            await banner("GDPR.CONSENT", owner, "GRANT", "marketing")
        enforcer.clock.advance(60)
        for owner in ("di", "ed", "device", "007"):
            await banner("GDPR.CONSENT", owner, "GRANT", "marketing")
        assert sorted(await mailer("SMEMBERS", "list:di")) == [b"cy", b"ed"]
        assert json.loads(await mailer("GET", "letter:di")) == {"to": "cy"}
        enforcer.clock.advance(41)
        assert await mailer("SMEMBERS", "list:di") == [b"ed"]
        assert [await mailer("GET", key) for key in ("letter:di", "cy:a", "number:7")] == [
            DENIED,
            DENIED,
            b"7",
        ]


async def test_listed_and_imported_grants_count_from_when_they_were_made(tmp_path):
    listing = AGEING | {("DataOwner", "ann"): {"purposes": ["service", "marketing"]}}
    async with running(tmp_path, "rocksdb", listing) as enforcer:
        app, _, mailer = await connect(enforcer)
        await app("MSET", "ann:a", "1", "cy:a", "2")
        await send(app, ("cy", "GRANT", "marketing", enforcer.clock.now() - 50_000_000))
        assert await mailer("MGET", "ann:a", "cy:a") == [b"1", b"2"]
        enforcer.clock.advance(60)
        assert await mailer("MGET", "ann:a", "cy:a") == [b"1", None]
        edited = {"purposes": ["service", "marketing"], "objections": ["analytics"]}
        await enforcer.apply(bundle_of(AGEING | {("DataOwner", "ann"): edited}))
        enforcer.clock.advance(41)
        assert await mailer("GET", "ann:a") == DENIED


async def test_a_client_drops_its_copies_when_the_grant_ends(tmp_path):
    async with running(tmp_path, "rocksdb", AGEING) as enforcer:
        app, banner, mailer = await connect(enforcer)
        await app("SET", "cy:a", "1")
        await banner("GDPR.CONSENT", "cy", "GRANT", "marketing")
        await enforcer.enforcer.parts.notifier.run_once()
        await mailer("HELLO", "3")
        await mailer("CLIENT", "TRACKING", "ON")
        assert await mailer("GET", "cy:a") == b"1"
        enforcer.clock.advance(99)
        await enforcer.enforcer.parts.notifier.run_once()
        assert await mailer("PING") == b"PONG"
        enforcer.clock.advance(2)
        assert await mailer.reply() == [b"invalidate", None]
