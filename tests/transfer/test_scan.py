import json
import pickle
import zlib

import pytest
import yaml

from tests.support.dropin import manifest
from tests.support.front import command
from tests.support.sample_redis import NAMES, PERSONAL, fill_shop
from tests.support.servers import RedisServer

STORE = manifest("CompliantStore", "store")
INT = {"format": "int"}


@pytest.fixture(scope="module")
def shop_redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("shop")) as server:
        fill_shop(server.client())
        server.client().execute_command("ACL SETUSER reader on >password ~* +@read +select")
        yield server.url.replace("//", "//reader:password@")


def scan(url, *arguments):
    result = command("scan", "--from", url, *arguments)
    assert result.exit_code == 0, result.exception
    return result.stdout


def drafted(text):
    specs = [document["spec"] for document in yaml.safe_load_all(text) if document]
    return {
        key: (spec["owner"], spec.get("items", {}).get("owner")) for spec in specs for key in spec["keys"]
    }


def written(folder, *policies):
    documents = [manifest("DataPolicy", f"p{at}", purposes=["a"], **spec) for at, spec in enumerate(policies)]
    (folder / "given.yaml").write_text(yaml.safe_dump_all([STORE, *documents]))
    return folder / "given.yaml"


def test_ids_are_found_where_they_lie(shop_redis):
    key, writer, nobody = {"from": "key", **INT}, {"from": "writer"}, {"from": "none"}
    member, argument = {"from": "name", **INT}, {"from": "value", "path": "/args/0", **INT}
    text = scan(shop_redis)
    drafts = drafted(text)
    expected = {
        "user:{owner}": (key, None),
        "cart:{owner}": (key, None),
        "followers:{owner}": (key, member),
        "user:{owner}:likes": (key, None),
        "post:*:likes": (nobody, member),
        "invoice:{owner}:*": (key, None),
        "wishlist-{owner}-items": ({"from": "key", "format": "uuid"}, None),
        "{owner}:preferences": ({"from": "key"}, None),
        "order:*": ({"from": "json", "path": "/customer/id", **INT}, None),
        "sess:*": ({"from": "json", "path": "/passport/user", **INT}, None),
        "session:*": ({"from": "value", "path": "/user_id", **INT}, None),
        "blob:*": (writer, None),
        "product:*": (nobody, None),
        "lock:checkout": (nobody, None),
        "leaderboard:weekly": (nobody, {"from": "name", "pattern": "user:{owner}", **INT}),
        "newsletter:subscribers": (nobody, {"from": "name", "format": "email"}),
        "presence": (nobody, member),
        "drafts": (nobody, {"from": "json", "path": "/authorId", **INT}),
        "events": (nobody, {"from": "field", "field": "user", **INT}),
        "queue:default": (nobody, argument),
        "queue:mailers": (nobody, argument),
        "bull:mail:*": ({"from": "hashField", "field": "data", "path": "/userId", **INT}, None),
        "bull:mail:wait": (writer, None),
        "rq:job:*": (writer, None),
        "rq:queue:default": (writer, None),
        "celery": (writer, None),
        "celery-task-meta-*": (writer, None),
        "*": (writer, None),
    }
    assert {pattern: drafts.get(pattern) for pattern in expected} == expected
    for words in ("in no format that the enforcer reads", "of one kind", "CHECK THIS", "secretKeys: true"):
        assert words in text


def test_no_output_has_a_value_or_an_id(shop_redis, tmp_path):
    given = written(tmp_path, {"keys": ["*"], "owner": {"from": "writer"}})
    outputs = [scan(shop_redis, *more) for more in ([], ["--json"], ["-f", given], ["-f", given, "--json"])]
    outputs.append(command("import", "--from", shop_redis, "--dry-run").stdout)
    assert [word for word in PERSONAL for output in outputs if word in output.lower()] == []


def test_the_drafts_are_valid_and_attribute_what_they_claim(shop_redis, tmp_path):
    written(tmp_path)
    scan(shop_redis, "--store", "store", "--purpose", "orders", "-o", tmp_path / "drafts.yaml")
    assert command("check", "-f", tmp_path).exit_code == 0
    coverage = json.loads(scan(shop_redis, "-f", tmp_path, "--json"))["coverage"]
    assert coverage["items"]["share"] == 1 and coverage["keys"]["uncovered"] == 0
    assert {
        miss["pattern"]: miss["keys"] for miss in coverage["missed"] if "blob" not in miss["pattern"]
    } == {
        **dict.fromkeys(["rq:job:*", "celery-task-meta-*"], 60),
        **dict.fromkeys(["bull:mail:wait", "rq:queue:default", "celery"], 1),
        "sess:*": 30,
    }
    again = command("scan", "--from", shop_redis, "-f", tmp_path, "-o", tmp_path / "drafts.yaml")
    assert "would lose its policies" in str(again.exception)


def test_what_manifests_miss_is_named_with_its_cure(redis_server, tmp_path):
    client = redis_server.client()
    for name in ("ann", "ben"):
        client.mset({f"cart:{name}": 1, f"order:{len(name)}{name}": json.dumps({"userId": name})})
        client.sadd(f"followers:{name}", "cy", "di")
    client.mset({"lock:1": 1, "stray": 1})
    client.zadd("board:week", {f"user:{n}" if n % 2 else f"bot:{n}": n for n in range(6000)})
    given = written(
        tmp_path,
        {"keys": ["{owner}:*"], "owner": {"from": "key"}},
        {"keys": ["followers:{owner}"], "owner": {"from": "key"}},
        {"keys": ["order:*"], "owner": {"from": "json", "path": "/user"}},
        {"keys": ["lock:*"], "owner": {"from": "none"}},
        {
            "keys": ["board:*"],
            "owner": {"from": "none"},
            "items": {"owner": {"from": "name", "pattern": "user:{owner}"}},
        },
    )
    coverage = json.loads(scan(redis_server.url, "-f", given, "--json"))["coverage"]
    assert coverage["keys"] == {
        "attributed": 2,
        "unattributed": 4,
        "uncovered": 1,
        "nobody": 2,
        "share": 2 / 7,
    }
    assert 0.4 < coverage["items"]["share"] < 0.6 and coverage["estimatedCollections"] == 1
    missed = {miss["pattern"]: (miss["reason"], miss["suggestion"]) for miss in coverage["missed"]}
    assert missed.pop("board:week")[0] == "no_item_owner"
    assert missed == {
        "cart:*": ("wrong_owner", 'keys: ["cart:{owner}"], owner: {from: key}'),
        "order:*": ("no_owner", "owner: {from: json, path: /userId}"),
        "followers:*": ("no_item_owner", "items: {owner: {from: name}}"),
        "*": ("no_policy", None),
    }
    assert "# keys: 2 of 7 attributed (28.5%)" in scan(redis_server.url, "-f", given)


def test_names_of_fields_are_shown_only_if_they_are_structure(redis_server):
    client, name = redis_server.client(), NAMES[0]
    for number in range(30):
        person = f"person{number}@example.org"
        client.set(f"report:{number}", json.dumps({name: {"userId": number % 3}, "1001": {"userId": 1}}))
        client.hset(f"room:{number}", name, json.dumps({"email": f"{number % 3}{person[-12:]}"}))
        client.set(f"ticket:{number}", json.dumps({"kunde": person}))
        client.set(f"{NAMES[1]}:order:{number}", json.dumps({"user": NAMES[1]}))
    client.set("note:1", "[" * 100_000)
    text = scan(redis_server.url)
    assert [word for word in PERSONAL if word in text] == []
    client.delete(*client.keys(f"{NAMES[1]}:*"))  # their pattern ties with the others
    assert drafted(scan(redis_server.url))["ticket:*"][0] == {
        "from": "json",
        "path": "/kunde",
        "format": "email",
    }
    assert "Check that none is a name: kunde" in text.replace("\n# ", " ")
    assert drafted(scan(redis_server.url, "--word", name))["report:*"][0]["path"] == f"/{name}/userId"


def test_two_people_in_one_record_or_collection_are_both_drafted(redis_server):
    client = redis_server.client()
    for user in range(1, 41):
        other = user % 40 + 1
        client.set(f"user:{user}", pickle.dumps({"id": user, "email": f"person{user}@example.org"}))
        client.hset(f"message:{9000 + user}", mapping={"fromuid": user, "touid": other, "text": "hello"})
        client.sadd(f"followers:{user}", other)
        client.sadd(f"blocked:{user}", other)
    specs = [document["spec"] for document in yaml.safe_load_all(scan(redis_server.url)) if document]
    by_key = {key: spec for spec in specs for key in spec["keys"]}
    assert by_key["user:{owner}"]["identifiers"] == ["email"]
    message = by_key["message:*"]
    assert {message["owner"]["field"], message["coOwners"][0]["field"]} == {"fromuid", "touid"}
    assert message["coOwners"][0]["onErasure"] == "Keep"
    assert by_key["followers:{owner}"]["items"]["joint"]
    assert not any("items" in spec for key, spec in by_key.items() if key.startswith("blocked"))
    assert specs[-1]["keys"] == ["*"] and {spec["mode"] for spec in specs} == {"Audit"}


def test_numbers_at_one_end_of_the_users_are_only_mentioned(redis_server):
    redis_server.client().mset({f"user:{number}": 1 for number in range(500)})
    redis_server.client().sadd("trending", *range(20))
    text = scan(redis_server.url)
    assert drafted(text)["trending"] == ({"from": "writer"}, None) and "Also possible" in text


def test_drafts_that_would_tie_or_take_covered_keys_are_commented_out(redis_server, tmp_path):
    redis_server.client().mset(dict.fromkeys(["ann:cart", "cart:ann", "user:1:name", "user:ann:name"], 1))
    given = written(tmp_path, {"keys": ["user:{owner}:*"], "owner": {"from": "key", **INT}})
    text = scan(redis_server.url, "-f", given)
    (tmp_path / "drafts.yaml").write_text(text)
    assert "This ties with" in text and "This would take keys from 'user:{owner}:*'" in text
    assert drafted(text).keys() == {"{owner}:cart", "*"} and command("check", "-f", tmp_path).exit_code == 0


def test_an_empty_source_and_mistakes(redis_server):
    assert scan(redis_server.url).startswith("# 0 keys")
    for arguments, cause in [
        (["--store", "My Shop"], "--store takes"),
        (["--purpose", "a b"], "expected a purpose"),
        (["-o", "/nowhere/drafts.yaml"], "cannot write"),
    ]:
        assert cause in str(command("scan", "--from", redis_server.url, *arguments).exception)


def test_drafts_keep_secrets_customers_and_bans_safe_and_a_bomb_stops_nothing(redis_server):
    client = redis_server.client()
    client.set("cache:1", zlib.compress(b"0" * 40_000_000))
    for user in range(1, 41):
        address = f"person{user}@example.org"
        client.mset({f"user:{user}:name": "x", f"user:{user}:reset_token": f"{user:032x}"})
        ticket = {"assignee_id": user % 3 + 1, "customer": {"id": user, "email": address}}
        client.set(f"ticket:{9000 + user}", json.dumps(ticket))
        client.set(f"message:{9000 + user}", json.dumps({"sender_id": user, "recipient_email": address}))
        client.sadd("banned_users", user)
    specs = [document["spec"] for document in yaml.safe_load_all(scan(redis_server.url)) if document]
    by_key = {key: spec for spec in specs for key in spec["keys"]}
    assert by_key["user:{owner}:reset_token"]["secretFields"] == ["*"]
    assert "secretFields" not in by_key["user:{owner}:name"]
    assert (by_key["ticket:*"]["owner"]["path"], by_key["ticket:*"]["identifiers"]) == (
        "/customer/id",
        ["email"],
    )
    assert "identifiers" not in by_key["message:*"] and "items" not in by_key["banned_users"]
