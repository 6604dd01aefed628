"""Which purposes a connection declares, and for how long."""

import json

import pytest

from tests.support.inprocess import running

BOTH = ["service", "marketing"]


def resources(**app):
    return {
        ("DataPolicy", "carts"): {
            "keys": ["cart:{owner}"],
            "owner": {"from": "key"},
            "purposes": ["service"],
        },
        ("DataPolicy", "notes"): {"keys": ["note:{owner}"], "owner": {"from": "key"}, "purposes": BOTH},
        ("DataPolicy", "books"): {"keys": ["book:{owner}"], "owner": {"from": "key"}, "purposes": ["tax"]},
        ("DataController", "app"): {"purposes": BOTH, "actForOwners": True, **app},
    }


@pytest.mark.parametrize(
    "ending", [[["EXEC"]], [["DISCARD"]], [["NOSUCH"], ["EXEC"]], [["INCR", "x"], ["EXEC"]]]
)
async def test_what_is_named_inside_multi_ends_with_it(tmp_path, ending):
    async with running(tmp_path, "rocksdb", resources()) as enforcer:
        app = await enforcer.connect("app")
        await app("MSET", "note:ann", 1, "note:ben", 2)
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        for request in [["MULTI"], ["GDPR.PURPOSE", "service"], ["GDPR.AS", "ann"], *ending]:
            await app(*request)
        assert [await app("GET", "note:ann"), await app("GET", "note:ben")] == ["NOPERM objection", b"2"]


async def test_matching_declares_what_each_policy_lists(tmp_path):
    async with running(tmp_path, "rocksdb", resources(declares="Matching")) as enforcer:
        app, keys = await enforcer.connect("app"), ["cart:ann", "note:ann", "book:ann"]
        await app("MSET", *(word for key in keys for word in (key, 1)))
        assert await app("MGET", *keys) == [b"1", b"1", None]
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        assert await app("MGET", *keys) == [b"1", None, None]
        last = json.loads((await app("GDPR.QUERY", "query(getLogs(cart:ann))"))[-1])
        assert last["purposes"] == ["service"]
        await app("GDPR.PURPOSE", "marketing")
        assert await app("GET", "cart:ann") == "NOPERM objection", "a purpose that is named is taken as it is"


@pytest.mark.parametrize(
    ("change", "hint"), [(["WITHDRAW", "Marketing"], "marketing"), (["UNSHARE", "x"], "x")]
)
async def test_a_misspelt_refusal_takes_effect_with_a_warning(tmp_path, change, hint):
    async with running(tmp_path, "rocksdb", resources()) as enforcer:
        consent = json.loads(await (await enforcer.connect("app"))("GDPR.CONSENT", "ann", *change))
        assert hint in consent["warnings"][0] and change[1] in consent["withdrawn"] + consent["unshared"]
