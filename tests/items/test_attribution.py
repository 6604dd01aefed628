"""Whose data is, by the manifests in force: formats, values, corrections and their grace."""

import pytest

from tests.support.inprocess import ask, bundle_of, running, until

DAY = 86_400
UUID = "0b9e1c52-7a11-4f0e-9c3d-5e6f7a8b9c0d"
BY_NAME = {"owner": {"from": "name"}}


def resources(*policies):
    shared = {"purposes": ["service", "marketing"], "share": ["mailer"]}
    return {("DataPolicy", f"policy-{at}"): shared | spec for at, spec in enumerate(policies)} | {
        ("DataController", "app"): {"purposes": ["service"]},
        ("DataProcessor", "mailer"): {"purposes": ["marketing"]},
        ("DataOwner", "ann"): {},
        ("DataOwner", "cart"): {},
    }


def by_key(pattern, **source):
    return {"keys": [pattern], "owner": {"from": "key", **source}}


@pytest.mark.parametrize(
    ("policy", "write", "owner"),
    [
        (by_key("k-{owner}-*", format="uuid"), ["SET", f"k-{UUID.upper()}-x", 1], UUID),
        (by_key("k.{owner}/*", format="email"), ["SET", "k.Ann.Roy@Example.org/1", 1], "ann.roy@example.org"),
        (by_key("k:{owner}", format="int"), ["SET", "k:007", 1], "7"),
        ({"owner": {"from": "hashField", "field": "d", "path": "/u"}}, ["HSET", "k", "d", '{"u":42}'], "42"),
        ({"owner": {"from": "json", "path": "/u", "format": "int"}}, ["SET", "k", '{"u":"042"}'], "42"),
        ({"owner": {"from": "json", "path": "/u"}}, ["SET", "k", '{"u":{"id":1}}'], None),
        ({"owner": {"from": "json", "path": "/u"}}, ["SET", "k", '{"u":[1]}'], None),
        ({"owner": {"from": "hashField", "field": "u"}}, ["HSET", "k", "u", '{"id":1}'], None),
        ({"owner": {"from": "hashField", "field": "u"}}, ["HSET", "k", "u", "[object Object]"], None),
    ],
)
async def test_an_owner_is_found_as_it_is_written(tmp_path, policy, write, owner):
    async with running(tmp_path, "rocksdb", resources({"keys": ["k"]} | policy)) as enforcer:
        app = await enforcer.connect("app")
        await app(*write)
        metadata = await ask(app, "GDPR.META", write[1])
        assert (metadata["owner"], metadata["attributed"]) == (owner or "app", bool(owner))
        receipt = await ask(app, "GDPR.ERASE", (owner or "1").upper())
        assert receipt["erased"] == bool(owner)
        assert receipt["caveats"] == ([] if owner else ["nothing_found", "unattributed"])


@pytest.mark.parametrize("typed", ["zoë ", "ZOË", "zoe\u0308", "007", " 7"])
async def test_a_mistyped_id_gets_no_receipt_unless_it_is_meant(tmp_path, typed):
    board = {"keys": ["board"], "owner": {"from": "none"}, "items": BY_NAME}
    async with running(tmp_path, "rocksdb", resources(by_key("{owner}:*"), board)) as enforcer:
        app, known = await enforcer.connect("app"), "7" if "7" in typed else "zoë"
        assert [await app("SET", "zoë:a", 1), await app("SADD", "board", 7)] == [b"OK", 1]
        for command in ("GDPR.EXPORT", "GDPR.ERASE"):
            assert f"it knows '{known}'" in await app(command, typed)
        assert known in (await ask(app, "GDPR.CONSENT", typed, "OBJECT", "marketing"))["warnings"][0]
        assert (await ask(app, "GDPR.ERASE", typed, "EXACT"))["caveats"] == ["nothing_found", "similar_id"]
        assert await app("EXISTS", "zoë:a", "board") == 2


WRONG, CORRECTED = resources(by_key("{owner}:*")), resources(by_key("{owner}:*"), by_key("cart:{owner}"))


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_corrected_manifest_corrects_the_owner(tmp_path, backend, restarts):
    async with running(tmp_path, backend, WRONG) as enforcer:
        app = await enforcer.connect("app")
        await app("MSET", "cart:ann", "tea", "cart:ben", "jam")
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        await enforcer.apply(bundle_of(CORRECTED))
        if restarts:
            await enforcer.restart()
        app, mailer, ann, former = [await enforcer.connect(name) for name in ("app", "mailer", "ann", "cart")]
        assert await mailer("MGET", "cart:ann", "cart:ben") == [None, b"jam"]
        assert [await ann("GET", "cart:ann"), await former("GET", "cart:ann")] == ["NOPERM not_owner"] * 2
        await app("GDPR.CONSENT", "cart", "OBJECT", "marketing")
        assert await mailer("GET", "cart:ben") == "NOPERM objection", "the former owner's refusals hold too"

        enforcer.clock.advance(7 * DAY + 1)
        await until(lambda: reads(ann, "cart:ann"))
        assert (await ask(app, "GDPR.ERASE", "ann"))["erased"] == 1
        assert await app("MGET", "cart:ann", "cart:ben") == [None, b"jam"]


async def reads(link, key):
    return isinstance(await link("GET", key), bytes)


PLAIN = {"keys": ["board"], "owner": {"from": "none"}}
CHANGES = {
    "record": (WRONG, CORRECTED, ["SET", "cart:ann", "tea"], ["EXISTS", "cart:ann"]),
    "item": (
        resources(PLAIN),
        resources(PLAIN | {"items": BY_NAME}),
        ["SADD", "board", "ann", "ben"],
        ["SISMEMBER", "board", "ann"],
    ),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("days", "is_restored"), [(6, 1), (8, 0)])
async def test_a_change_destroys_nothing_until_its_grace_is_over(tmp_path, change, days, is_restored):
    before, after, write, look = CHANGES[change]
    async with running(tmp_path, "rocksdb", before) as enforcer:
        app = await enforcer.connect("app")
        await app(*write)
        assert (await ask(app, "GDPR.ERASE", "ann"))["caveats"] == ["nothing_found"]
        await enforcer.apply(bundle_of(after))
        assert await app(*look) == 0, "the earlier erasure covers it at once"
        stored = await enforcer.stored()
        enforcer.clock.advance(days * DAY)

        async def has_changed():
            return await enforcer.stored() != stored

        if not is_restored:
            await until(has_changed)
            await app("GDPR.EXPORT", "ann")
        await enforcer.apply(bundle_of(before))
        assert await app(*look) == is_restored


async def test_an_erasure_covers_the_stored_owner_and_the_one_in_force(tmp_path):
    async with running(tmp_path, "rocksdb", WRONG) as enforcer:
        app = await enforcer.connect("app")
        await app("MSET", "cart:ann", "tea", "cart:ben", "jam")
        await enforcer.apply(bundle_of(CORRECTED))
        assert [(await ask(app, "GDPR.ERASE", owner))["erased"] for owner in ("ann", "cart")] == [1, 1]
        await enforcer.apply(bundle_of(WRONG))
        assert await app("DBSIZE") == 0


async def test_dropping_items_from_a_manifest_changes_no_owner(tmp_path):
    async with running(tmp_path, "rocksdb", resources(PLAIN | {"items": BY_NAME})) as enforcer:
        app, mailer = await enforcer.connect("app"), await enforcer.connect("mailer")
        await app("SADD", "board", "ann", "ben")
        await app("GDPR.CONSENT", "ann", "OBJECT", "marketing")
        await enforcer.apply(bundle_of(resources(PLAIN)))
        assert await mailer("SMEMBERS", "board") == [b"ben"]
        assert (await ask(app, "GDPR.ERASE", "ann"))["erasedItems"] == 1


INVOICES = by_key("invoice:{owner}:*") | {"retention": "30d"}
HELD_INVOICES = INVOICES | {"hold": {"purposes": ["marketing"], "reason": "a dispute"}}


async def test_a_hold_that_an_erasure_met_outlasts_its_manifest(tmp_path):
    async with running(tmp_path, "rocksdb", resources(HELD_INVOICES)) as enforcer:
        app = await enforcer.connect("app")
        await app("SET", "invoice:ann:1", "9.90")
        await app("GDPR.ERASE", "ann")
        await enforcer.apply(bundle_of(resources(INVOICES)))
        await enforcer.restart()
        app, mailer = await enforcer.connect("app"), await enforcer.connect("mailer")
        assert [await app(name, "invoice:ann:1") for name in ("GET", "DEL")] == ["NOPERM held"] * 2
        assert await mailer("GET", "invoice:ann:1") == b"9.90"
        enforcer.clock.advance(31 * DAY)
        assert await mailer("GET", "invoice:ann:1") is None


@pytest.mark.parametrize("lifts", [False, True])
async def test_a_restriction_before_an_erasure_blocks_spared_data_and_does_not_prolong_it(tmp_path, lifts):
    async with running(tmp_path, "rocksdb", resources(HELD_INVOICES)) as enforcer:
        app, ann, mailer = [await enforcer.connect(name) for name in ("app", "ann", "mailer")]
        await app("SET", "invoice:ann:1", "9.90")
        await ann("GDPR.CONSENT", "ann", "RESTRICT")
        if lifts:
            await ann("GDPR.CONSENT", "ann", "UNRESTRICT")
        await app("GDPR.ERASE", "ann")
        assert await app("GDPR.CONSENT", "ann", "UNRESTRICT") == "NOPERM role"
        enforcer.clock.advance(29 * DAY)
        assert await mailer("GET", "invoice:ann:1") == (b"9.90" if lifts else "NOPERM restricted")
        enforcer.clock.advance(2 * DAY)
        assert (await ask(app, "GDPR.EXPORT", "ann"))["records"] == []


async def test_past_its_owners_retention_held_data_is_read_only_for_the_hold(tmp_path):
    async with running(tmp_path, "rocksdb", resources(HELD_INVOICES)) as enforcer:
        app, mailer = await enforcer.connect("app"), await enforcer.connect("mailer")
        await app("SET", "invoice:ann:1", "9.90")
        await app("GDPR.CONSENT", "ann", "RETAIN", "1d")
        assert await app("GET", "invoice:ann:1") == b"9.90"
        enforcer.clock.advance(2 * DAY)
        assert await app("GET", "invoice:ann:1") == "NOPERM held"
        assert await mailer("GET", "invoice:ann:1") == b"9.90"
        assert await app("DEL", "invoice:ann:1") == 1


@pytest.mark.parametrize(
    "parting", [["GDPR.UNALIAS", "ann"], ["GDPR.UNALIAS", "d81"], ["GDPR.UNALIAS", "d81", "ann"]]
)
@pytest.mark.parametrize(("restricted", "other"), [("ann", "d81"), ("d81", "ann")])
async def test_parting_ids_lifts_no_restriction_even_for_a_moment(tmp_path, parting, restricted, other):
    async with running(tmp_path, "rocksdb", resources(by_key("{owner}:*") | {"retention": "1d"})) as enforcer:
        app = await enforcer.connect("app")
        await app("SET", f"{other}:trail", "kept")
        await app("GDPR.ALIAS", "ann", "d81")
        await app("GDPR.CONSENT", restricted, "RESTRICT")
        enforcer.clock.advance(2 * DAY)
        await app(*parting)
        assert [record["value"] for record in (await ask(app, "GDPR.EXPORT", other))["records"]] == ["kept"]
