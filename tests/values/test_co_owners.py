"""Records and items that are about several people."""

import json
import shutil
from contextlib import asynccontextmanager

import pytest

from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.stores import connections, resources

TO = {"from": "value", "field": "to"}
KEPT_TO = TO | {"onErasure": "Keep"}
WEEK = 7 * 86_400
NOT_OWNER, RESTRICTED = "NOPERM not_owner", "NOPERM restricted"


def messages(*co_owners, **further):
    return {"owner": {"from": "value", "field": "from"}, "coOwners": list(co_owners), **further}


@asynccontextmanager
async def with_a_message(folder, *co_owners, **further):
    async with running(folder, "rocksdb", resources(m=messages(*co_owners, **further))) as enforcer:
        app = await enforcer.connect("app")
        assert await app("HSET", "m:1", "from", "ann", "to", "ben", "text", "picnic") == 3
        yield enforcer, app


async def exported(link, owner):
    export = await ask(link, "GDPR.EXPORT", owner)
    return {row["key"]: row["value"] and row["value"]["text"] for row in export["records"]}


async def back_up(enforcer, folder):
    await enforcer.stop()
    shutil.copytree(folder / "db", folder / "backup")
    await enforcer.start()
    return await enforcer.connect("app")


async def restore(enforcer, folder):
    await enforcer.stop()
    shutil.rmtree(folder / "db")
    shutil.copytree(folder / "backup", folder / "db")
    await enforcer.start()
    return await enforcer.connect("app")


async def test_each_person_reads_only_the_owner_writes_and_anyone_stops_a_processor(tmp_path):
    async with with_a_message(tmp_path, TO) as (enforcer, app):
        ann, ben, cy, mailer = await connections(enforcer, "ann ben cy mailer")
        assert [await each("HGET", "m:1", "text") for each in (ann, ben, cy, mailer)] == [
            b"picnic",
            b"picnic",
            NOT_OWNER,
            b"picnic",
        ]
        for request in (
            ["HSET", "m:1", "text", "x"],
            ["DEL", "m:1"],
            ["EXPIRE", "m:1", 1],
            ["RENAME", "m:1", "m:2"],
        ):
            assert await ben(*request) == NOT_OWNER
        assert await ben("GDPR.QUERY", 'query(deletem(""))') == 0
        assert (
            await ben("KEYS", "*") == [b"m:1"]
            and (await ben("GDPR.QUERY", 'query(getm("", "data"))'))[0] == b"m:1"
        )

        # What was allowed for a record about Ann alone must not be remembered for this one.
        await app("HSET", "m:own", "from", "ann", "text", "note")
        await ben("GDPR.CONSENT", "ben", "OBJECT", "marketing")
        assert [await mailer("HGET", key, "text") for key in ("m:own", "m:1")] == [
            b"note",
            "NOPERM objection",
        ]
        assert (await ask(app, "GDPR.EXPLAIN", "m:1", "mailer"))["reason"] == "objection"
        assert [(await ask(each, "GDPR.META", "m:1"))["objections"] for each in (ann, ben)] == [
            [],
            ["marketing"],
        ]
        exports = [await ask(app, "GDPR.EXPORT", name) for name in ("ann", "ben")]
        assert [each["records"][0]["metadata"]["objections"] for each in exports] == [[], ["marketing"]]
        assert all("mailer" in [row["entity"] for row in each["recipients"]] for each in exports)

        await ben("GDPR.CONSENT", "ben", "RESTRICT")
        assert [await each("HGET", "m:1", "text") for each in (ann, ben, app)] == [
            RESTRICTED,
            b"picnic",
            RESTRICTED,
        ]
        assert (await exported(ann, "ann"))["m:1"] == "picnic"


async def test_only_the_owner_s_retention_applies_and_anyone_s_restriction_stops_it(tmp_path):
    async with with_a_message(tmp_path, TO) as (enforcer, app):
        ann, ben = await connections(enforcer, "ann ben")
        await ben("GDPR.CONSENT", "ben", "RETAIN", "10s")
        await ann("GDPR.CONSENT", "ann", "RETAIN", "100s")
        enforcer.clock.advance(50)
        await ben("GDPR.CONSENT", "ben", "RESTRICT")
        enforcer.clock.advance(100)
        assert await exported(app, "ben") == {"m:1": "picnic"}
        await ben("GDPR.CONSENT", "ben", "UNRESTRICT")
        await until(lambda: enforcer.store.catalog.record_count == 0)
        assert not enforcer.internals.index.owners.by_id and not enforcer.internals.index.owners.shared


async def test_co_owners_follow_the_value_up_to_a_limit(tmp_path):
    async with with_a_message(tmp_path, TO, {"from": "value", "field": "cc", "path": "/*"}) as (
        enforcer,
        app,
    ):
        ben, cy, worker = await connections(enforcer, "ben cy worker")
        await app("HSET", "m:1", "to", "cy")
        assert [await each("HGET", "m:1", "text") for each in (ben, cy)] == [NOT_OWNER, b"picnic"]
        await ben("GDPR.CONSENT", "ben", "OBJECT", "service")
        assert await worker("HSET", "m:1", "cc", '["ben"]') == "NOPERM objection"
        many = [f"{number:04}" * 100 for number in range(256)]
        assert "at most 256 co-owners" in await app("HSET", "m:1", "cc", json.dumps(many))
        assert await app("HSET", "m:1", "cc", json.dumps([*many[1:], "ann"])) == 1
        await enforcer.restart()
        assert await exported(await enforcer.connect("app"), many[-1]) == {"m:1": "picnic"}


async def test_with_delete_the_erasure_outlasts_a_restore_and_a_changed_manifest(tmp_path):
    async with with_a_message(tmp_path, TO) as (enforcer, _):
        app = await back_up(enforcer, tmp_path)
        await app("HSET", "m:2", "from", "ann", "to", "ben")
        await app("DEL", "m:1")
        receipt = await ask(app, "GDPR.ERASE", "ben", "BLOCK", "1h")
        assert (receipt["erased"], receipt["keptForOthers"]) == (1, 0)
        assert await app("HSET", "m:3", "from", "ann", "to", "ben") == "NOPERM erased"
        await enforcer.apply(bundle_of(resources(m=messages(KEPT_TO))))
        await app("GDPR.ERASE", "ben")
        assert await (await restore(enforcer, tmp_path))("KEYS", "*") == []


async def test_with_keep_the_record_leaves_their_export_until_a_write_adds_them_anew(tmp_path):
    async with with_a_message(tmp_path, KEPT_TO) as (enforcer, app):
        await app("GDPR.CONSENT", "ben", "OBJECT", "marketing")
        receipt = await ask(app, "GDPR.ERASE", "ben", "BLOCK", "1h")
        assert (receipt["erased"], receipt["keptForOthers"], receipt["caveats"]) == (0, 1, [])
        await enforcer.apply(bundle_of(resources(m=messages(TO))))
        for write in (
            ["PING"],
            ["EXPIRE", "m:1", 9000],
            ["HSET", "m:1", "to", "ben"],
            ["RENAME", "m:1", "m:2"],
        ):
            assert "NOPERM" not in str(await app(*write))
            await enforcer.restart()
            app, ben, mailer = await connections(enforcer, "app ben mailer")
            (key,) = await app("KEYS", "*")
            assert await exported(app, "ben") == {} and await ben("HGET", key, "text") == NOT_OWNER
            assert await mailer("HGET", key, "text") == "NOPERM objection"
        await app("GDPR.CONSENT", "ben", "UNBLOCK")
        await app("HDEL", "m:2", "to")
        await app("HSET", "m:2", "to", "ben")
        assert await exported(app, "ben") == {"m:2": "picnic"}


@pytest.mark.parametrize("cause", ["hold", "restriction"])
async def test_a_held_record_or_one_restricted_for_another_is_kept(tmp_path, cause):
    held = {"hold": {"purposes": ["service"], "reason": "law"}, "retention": "1y"} if cause == "hold" else {}
    async with with_a_message(tmp_path, TO, **held) as (enforcer, app):
        if cause == "restriction":
            await app("GDPR.CONSENT", "ann", "RESTRICT")
        assert (await ask(app, "GDPR.ERASE", "ben"))["keptForOthers"] == 1
        await (await enforcer.connect("ann"))("GDPR.CONSENT", "ann", "UNRESTRICT")
        await enforcer.restart()
        assert await exported(await enforcer.connect("app"), "ann") == {"m:1": "picnic"}


async def test_a_manifest_that_adds_co_owners_gives_them_the_record_after_the_grace(tmp_path):
    async with with_a_message(tmp_path) as (enforcer, app):
        await app("HSET", "m:2", "from", "ann", "to", "cy", "text", "loan")
        await app("GDPR.ERASE", "cy")
        await app("GDPR.CONSENT", "ben", "OBJECT", "marketing")
        await enforcer.apply(bundle_of(resources(m=messages(TO))))
        for _ in range(2):
            app, ben, mailer = await connections(enforcer, "app ben mailer")
            assert await mailer("HGET", "m:1", "text") == "NOPERM objection"
            assert await ben("HGET", "m:1", "text") == NOT_OWNER and await exported(app, "ben") == {
                "m:1": None
            }
            await app("HSET", "m:1", "seen", 1)
            await enforcer.restart()
        enforcer.clock.advance(WEEK + 1)
        app, ben = await connections(enforcer, "app ben")
        await until(
            lambda: (
                enforcer.store.catalog.is_whole and not enforcer.store.status()["reattribution"]["records"]
            )
        )
        assert await ben("HGET", "m:1", "text") == b"picnic"
        # Cy's erasure came before the source, so it counts as Keep.
        assert await exported(app, "cy") == {} and await app("HGET", "m:2", "text") == b"loan"


async def test_a_mistyped_source_can_be_reverted_and_former_co_owners_refusals_hold(tmp_path):
    async with with_a_message(tmp_path, TO) as (enforcer, app):
        ben, mailer = await connections(enforcer, "ben mailer")
        await ben("GDPR.CONSENT", "ben", "OBJECT", "marketing")
        await enforcer.apply(bundle_of(resources(m=messages(TO | {"field": "text"}))))
        await app("HSET", "m:1", "seen", 1)
        assert [await each("HGET", "m:1", "text") for each in (mailer, ben)] == [
            "NOPERM objection",
            NOT_OWNER,
        ]
        for policy in (messages(TO), messages()):
            await enforcer.apply(bundle_of(resources(m=policy)))
            assert await ben("HGET", "m:1", "text") == b"picnic"


async def test_a_move_may_not_shed_or_add_a_co_owner_joint_or_a_secret_field(tmp_path):
    sender = {"owner": {"from": "json", "path": "/from"}}
    policies = {
        "m": messages(TO),
        "plain": messages(),
        "kept": messages(KEPT_TO),
        "secret": messages(TO, secretFields=["seed"]),
        "inbox": {"keys": ["inbox:{owner}"], "owner": {"from": "key"}, "items": sender | {"joint": True}},
        "apart": {"keys": ["apart:{owner}"], "owner": {"from": "key"}, "items": sender},
    }
    async with running(tmp_path, "rocksdb", resources(**policies)) as enforcer:
        app = await enforcer.connect("app")
        for key in ("m:1", "plain:1"):
            await app("HSET", key, "from", "ann", "to", "ben")
        await app("RPUSH", "inbox:ben", '{"from":"ann"}')
        moves = [("m:1", "plain:2"), ("m:1", "kept:2"), ("plain:1", "m:2"), ("inbox:ben", "apart:ben")]
        assert [await app("RENAME", *move) for move in moves] == [NOT_OWNER] * 4
        assert await app("RENAME", "m:1", "secret:1") == b"OK"
        assert await app("COPY", "secret:1", "m:1") == "NOPERM rule"


async def test_a_published_message_obeys_each_person_whom_it_names(tmp_path):
    chat = {"owner": {"from": "value", "path": "/from"}, "coOwners": [{"from": "value", "path": "/to"}]}
    async with running(tmp_path, "rocksdb", resources(chat=chat)) as enforcer:
        app, mailer = await connections(enforcer, "app mailer")
        await app("GDPR.CONSENT", "ben", "OBJECT", "marketing")
        await mailer("SUBSCRIBE", "chat:1")
        bodies = [json.dumps({"from": "ann", "to": name}).encode() for name in ("cy", "ben", "ann")]
        assert [await app("PUBLISH", "chat:1", body) for body in bodies] == [1, 0, 1]
        assert [(await mailer.reply())[2] for _ in range(2)] == [bodies[0], bodies[2]]


def inbox(is_joint):
    items = {"owner": {"from": "name", "pattern": "{owner}:*"}, "joint": is_joint}
    return resources(inbox={"keys": ["inbox:{owner}"], "owner": {"from": "key"}, "items": items})


async def test_the_key_s_owner_reads_exports_and_removes_joint_items_but_writes_none(tmp_path):
    async with running(tmp_path, "rocksdb", inbox(True)) as enforcer:
        app, ann, ben = await connections(enforcer, "app ann ben")
        await app("RPUSH", "inbox:ben", "ann:picnic", "cy:loan", "cy:more")
        assert (
            await ann("LRANGE", "inbox:ben", 0, -1)
            == await ben("RPUSH", "inbox:ben", "ann:forged")
            == NOT_OWNER
        )
        assert await ben("LSET", "inbox:ben", 0, "ann:forged") == NOT_OWNER
        await ann("GDPR.CONSENT", "ann", "RESTRICT")
        assert await ben("LRANGE", "inbox:ben", 0, -1) == [b"cy:loan", b"cy:more"]
        assert await ben("LPOP", "inbox:ben") == b"cy:loan"
        assert (await ask(ben, "GDPR.EXPORT", "ben"))["records"][0]["value"] == ["ann:picnic", "cy:more"]


async def test_joint_that_a_manifest_adds_waits_for_the_grace(tmp_path):
    async with running(tmp_path, "rocksdb", inbox(False)) as enforcer:
        app, ben = await connections(enforcer, "app ben")
        await app("RPUSH", "inbox:ben", "ann:old")
        await enforcer.apply(bundle_of(inbox(True)))
        await app("RPUSH", "inbox:ben", "ann:new")
        assert await ben("LRANGE", "inbox:ben", 0, -1) == [b"ann:new"]
        (record,) = (await ask(app, "GDPR.EXPORT", "ben"))["records"]
        assert (record["value"], record["leftOut"]) == (["ann:new"], 1)
        enforcer.clock.advance(WEEK + 1)
        assert await ben("LRANGE", "inbox:ben", 0, -1) == [b"ann:old", b"ann:new"]


async def test_stored_data_gets_its_owners_from_a_new_value_source_and_an_erasure_outlasts_a_restore(
    tmp_path,
):
    before = {"s": {"owner": {"from": "writer"}}, "z": {}}
    after = {"s": {"owner": {"from": "value", "path": "/uid"}}, "z": {"items": {"owner": {"from": "score"}}}}
    async with running(tmp_path, "rocksdb", resources(**before)) as enforcer:
        app = await enforcer.connect("app")
        await app("MSET", "s:a", "uid|i:7;", "s:b", "uid|i:8;")
        await app("ZADD", "z:names", 7, "mira", 8, "tom")
        app = await back_up(enforcer, tmp_path)
        await enforcer.apply(bundle_of(resources(**after)))
        receipt = await ask(app, "GDPR.ERASE", "7")
        assert (receipt["erased"], receipt["erasedItems"], receipt["caveats"]) == (1, 1, [])
        app = await restore(enforcer, tmp_path)
        assert await app("MGET", "s:a", "s:b") == [None, b"uid|i:8;"]
        assert await app("ZRANGE", "z:names", 0, -1) == [b"tom"]
        assert await app("ZUNIONSTORE", "z:sum", 2, "z:names", "z:names") == NOT_OWNER
        assert "cannot be looked for" in await app("SET", "s:c", "[" * 5000)


async def test_a_stored_record_gets_all_its_co_owners_even_past_the_limit_for_writes(tmp_path):
    plain = {"owner": {"from": "value", "path": "/from"}}
    async with running(tmp_path, "rocksdb", resources(m=plain)) as enforcer:
        app, mailer = await connections(enforcer, "app mailer")
        await app("SET", "m:1", json.dumps({"from": "ann", "to": [f"u{number}" for number in range(300)]}))
        await enforcer.apply(
            bundle_of(resources(m=plain | {"coOwners": [{"from": "value", "path": "/to/*"}]}))
        )
        await app("GDPR.CONSENT", "u299", "OBJECT", "marketing")
        assert await mailer("GET", "m:1") == "NOPERM objection"
        assert (await ask(app, "GDPR.ERASE", "u5"))["erased"] == 1
