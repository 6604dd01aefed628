"""Roundabout ways to what a plain request is denied, or to more than one request may take."""

import json

from tests.support.inprocess import running

POLICY = {"keys": ["u:{owner}:*"], "owner": {"from": "key"}, "purposes": ["a"], "share": ["p"]}
RULES = ["read :- !eq(role(K), processor) or !eq(objOrigIs(k), partner)", "delete :- eq(role(K), owner)"]
RESOURCES = {
    ("DataPolicy", "all"): POLICY | {"rules": RULES},
    ("DataPolicy", "sessions"): POLICY
    | {"keys": ["sess:*"], "owner": {"from": "writer"}, "secretKeys": True},
    ("DataController", "c"): {"purposes": ["a"], "actForOwners": True},
    ("DataProcessor", "p"): {"purposes": ["a"]},
    ("DataOwner", "al"): {},
    ("Regulator", "r"): {},
}


async def test_a_secret_name_cannot_be_guessed_by_prefix(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        await (await enforcer.connect("al"))("SET", "sess:9f", 1)
        link = await enforcer.connect("r")
        found = [
            len(await link("GDPR.QUERY", f"query(getm({p}, metadata))"))
            for p in ("sess:", "sess:9", "sess:8")
        ]
        assert found == [2, 0, 0]


async def test_rules_hold_through_a_copy_and_an_expiry_in_the_past(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        owner, controller, processor = [await enforcer.connect(name) for name in ("al", "c", "p")]
        for key, origin in (("u:al:1", "partner"), ("u:al:2", "shop")):
            await owner("GDPR.QUERY", f"query(put({key}, {origin})) & objOrig({origin})")
        assert await controller("COPY", "u:al:1", "u:al:2", "REPLACE") == 1
        assert await processor("GET", "u:al:2") == "NOPERM rule"
        assert await controller("EXPIRE", "u:al:1", 0) == "NOPERM rule"


async def test_an_id_that_no_pattern_reads_back_cannot_escape_its_policy(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("c")
        await link("GDPR.AS", "{a}")
        assert [await link("SET", "other", 1), await link("SET", "u:{a}:1", 1)] == [b"OK", "NOPERM not_owner"]


async def test_a_condition_that_fails_is_still_decided_and_logged(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        regulator, controller = await enforcer.connect("r"), await enforcer.connect("c")
        await controller("SET", "u:al:1", 1)
        probe = "query(get(u:al:1)) & objOwnIs(bo)"
        assert [await link("GDPR.QUERY", probe) for link in (regulator, controller)] == ["NOPERM role", None]
        assert (
            json.loads((await regulator("GDPR.QUERY", "query(getLogs(u:al:1))"))[-1])["operation"] == "meta"
        )


async def test_what_is_too_much_is_refused_whole(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        link = await enforcer.connect("al")
        for key in "12":
            objections = ",".join(f"{key}-{n:0200}" for n in range(200))
            assert await link("GDPR.QUERY", f"query(put(u:al:{key}, v)) & objObj({objections})") == b"OK"
        assert "pinned metadata has at most" in await link("RENAME", "u:al:1", "u:al:2")
        assert "has at most" in await link(
            "GDPR.CONSENT", "al", "UNOBJECT", *(f"p{n}" for n in range(20_000))
        )
        assert "a pattern has at most" in await link("KEYS", "*a" * 100_000)
        for request in (["MULTI"], *(["SETRANGE", f"u:al:big{n}", 16_000_000, "x"] for n in range(20))):
            await link(*request)
        assert "handles at most" in await link("EXEC")
        assert sorted(await link("KEYS", "*")) == [b"u:al:1", b"u:al:2"]


async def test_a_cached_allow_for_one_s_own_record_does_not_reach_its_twin(tmp_path):
    resources = RESOURCES | {("DataPolicy", "all"): POLICY}
    async with running(tmp_path, "rocksdb", resources) as enforcer:
        link = await enforcer.connect("c")
        await link("MSET", "u:bo:1", "bo's", "u:cy:1", "cy's")
        await link("GDPR.AS", "bo")
        for n in range(3):
            assert [await link("SET", f"u:bo:new{n}", 1), await link("SET", "u:bo:1", n)] == [b"OK"] * 2
            assert await link("GET", "u:bo:1") == b"%d" % n
        for request in (["GET", "u:cy:1"], ["SET", "u:cy:1", 1], ["SET", "u:cy:new", 1]):
            assert await link(*request) == "NOPERM not_owner"
