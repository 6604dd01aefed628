import json

import pytest

from gdpruler.transfer import enforcer_at
from gdpruler.transfer.migration import announce
from tests.support.dropin import manifest, running_store
from tests.support.front import command

pytestmark = pytest.mark.slow

BY_NAME = {"owner": {"from": "name"}}
POLICIES = {
    "users": {"keys": ["user:{owner}:*"], "owner": {"from": "key"}},
    "accounts": {"keys": ["account:{owner}"], "owner": {"from": "key", "format": "int"}},
    "followers": {"keys": ["followers:{owner}"], "owner": {"from": "key"}, "items": BY_NAME},
    "boards": {"keys": ["board:*"], "owner": {"from": "none"}, "items": BY_NAME},
    "sessions": {"keys": ["sess:*"], "owner": {"from": "json", "path": "/user"}},
    "jobs": {"keys": ["job:*"], "owner": {"from": "hashField", "field": "user"}},
    "rooms": {"keys": ["room:*"], "owner": {"from": "hashField", "field": "host"}, "items": BY_NAME},
    "clicks": {
        "keys": ["clicks"],
        "owner": {"from": "none"},
        "items": {"owner": {"from": "field", "field": "u"}},
    },
    "queues": {
        "keys": ["queue:*"],
        "owner": {"from": "none"},
        "items": {"owner": {"from": "json", "path": "/0"}},
    },
}
MANIFESTS = [
    manifest("CompliantStore", "store"),
    manifest("DataController", "app", purposes=["service"]),
    *(manifest("DataPolicy", name, purposes=["service"], **spec) for name, spec in POLICIES.items()),
]


@pytest.fixture
def store(tmp_path):
    with running_store(tmp_path / "store", "rocksdb", MANIFESTS) as store:
        store.client("app").execute_command("GDPR.ERASE", "ann")
        yield store


def imported(source, store, *more):
    state = store.folder / "state.json"
    result = command("import", "--from", source.url, "--url", store.url("app"), "--state", state, *more)
    assert result.exit_code == 0, (result.output, result.exception)
    return result.stdout


def test_an_erased_person_s_entries_and_streams_stay_out(source, store):
    old, app = source.client(), store.client("app")
    for key in ("clicks", "user:ann:feed"):
        for name in ("ann", "ben", "ann"):
            old.xadd(key, {"u": name})
        old.xgroup_create(key, "g", 0)
        old.xreadgroup("g", "c", {key: ">"})
    summary = json.loads(imported(source, store, "--json"))
    assert [summary[name] for name in ("copied", "skipped", "skippedItems", "refused")] == [1, 1, 2, {}]
    assert [fields for _, fields in app.xrange("clicks")] == [{b"u": b"ben"}]
    assert (app.xpending("clicks", "g")["pending"], app.keys()) == (1, [b"clicks"])


def test_erased_people_stay_out_and_all_others_arrive_in_order(source, store):
    old, app = source.client(), store.client("app")
    jobs = [json.dumps([("ann", "ben", "cy")[at % 3], at]).encode() for at in range(2400)]
    old.rpush("queue:mail", *jobs)
    old.expire("queue:mail", 1000)
    old.zadd("board:week", {"ann": 3, "ben": 2, "cy": 1})
    old.zadd("board:day", {"ann": 1})
    for name in ("ann", "ben"):
        old.set(f"user:{name}:name", name, ex=1000)
        old.set(f"sess:{name}", json.dumps({"user": name}))
        old.hset(f"job:{name}", mapping={"note": "x", "user": name})
        old.hset(f"room:{name}", mapping={"cy": 1, "ann": 1, "host": name})
        old.sadd(f"followers:{name}", "ann", "cy")
    summary = json.loads(imported(source, store, "--json"))
    assert [summary[name] for name in ("copied", "skipped", "skippedItems", "refused")] == [7, 5, 804, {}]
    assert app.lrange("queue:mail", 0, -1) == [job for job in jobs if b"ann" not in job]
    assert 900 < app.ttl("queue:mail") <= 1000 and app.ttl("followers:ben") == -1
    assert app.zrange("board:week", 0, -1, withscores=True) == [(b"cy", 1), (b"ben", 2)]
    assert app.smembers("followers:ben") == {b"cy"}
    assert app.hgetall("room:ben") == {b"cy": b"1", b"host": b"ben"}
    assert app.dbsize() == 7 and not app.keys("*ann*")


def test_an_erased_persons_key_is_not_tried_item_by_item(source, store):
    source.client().sadd("followers:ann", *range(3000))
    source.client().hset("room:1", mapping={**dict.fromkeys(range(100), 1), "host": "ann"})
    text = imported(source, store)
    assert text == "imported 0 keys\nskipped 2 keys and 0 items of people who are erased or blocked\n"
    log = map(json.loads, store.client("app").execute_command("GDPR.QUERY", "query(getLogs())"))
    assert 2 <= sum(entry["reason"] == "erased" for entry in log) <= 6


def test_a_skip_leaves_what_the_person_has_stored_since(source, store):
    app = store.client("app")
    for client, value, seconds in ((source.client(), "old", 1000), (app, "new", None)):
        client.set("user:ann:name", value, ex=seconds)
        client.rpush("user:ann:cart", value)
        client.sadd("followers:ann", value)
    assert "skipped 3 keys" in imported(source, store)
    assert (app.get("user:ann:name"), app.ttl("user:ann:name")) == (b"new", -1)
    assert (app.lrange("user:ann:cart", 0, -1), app.smembers("followers:ann")) == ([b"new"], {b"new"})


def test_a_refused_copy_leaves_what_the_store_has_of_a_restricted_person(source, store):
    app = store.client("app")
    for client, value in ((source.client(), "newer"), (app, "kept")):
        client.rpush("user:ben:cart", value)
        client.hset("user:ben:profile", "name", value)
        client.sadd("followers:ben", *(f"{value}{number}" for number in range(3000)))
        client.xadd("user:ben:feed", {"text": value})
    app.execute_command("GDPR.CONSENT", "ben", "RESTRICT")
    state = store.folder / "state.json"
    result = command("import", "--from", source.url, "--url", store.url("app"), "--state", state, "--json")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["copied"], list(summary["refused"].values())) == (1, 0, [4])
    app.execute_command("GDPR.CONSENT", "ben", "UNRESTRICT")
    assert (app.lrange("user:ben:cart", 0, -1), app.hget("user:ben:profile", "name")) == ([b"kept"], b"kept")
    assert app.smembers("followers:ben") == {b"kept%d" % number for number in range(3000)}
    assert [fields for _, fields in app.xrange("user:ben:feed")] == [{b"text": b"kept"}]


def test_include_erased_still_honours_a_block(source, store):
    app = store.client("app")
    app.execute_command("GDPR.ERASE", "ben", "BLOCK", "1h")
    source.client().mset({"user:ann:name": 1, "user:ben:name": 1})
    source.client().sadd("board:all", "ann", "ben")
    assert "skipped 1 key and 1 item" in imported(source, store, "--include-erased")
    assert app.keys("user:*") == [b"user:ann:name"] and app.smembers("board:all") == {b"ann"}


def test_a_new_connection_is_an_import_too(store):
    with enforcer_at(store.url("app")) as enforcer:
        announce(enforcer, "IMPORT")
        enforcer.first.close()
        (reply,) = enforcer.first.pipeline([("SET", "user:ann:name", 1)])
    assert str(reply).startswith("erased:")


def test_a_dry_run_knows_the_formats_in_force(source, store):
    source.client().mset({"account:7": 1, "account:total": 1})
    assert json.loads(imported(source, store, "--dry-run", "--json"))["uncovered"] == {"account:total": 1}
    reply = json.loads(store.client("app").execute_command("GDPR.TRANSFER", "PLAN"))
    assert reply["patterns"] == sorted(spec["keys"][0] for spec in POLICIES.values())
