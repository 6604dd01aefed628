"""The same question gets the same decision and reason, by every way in."""

import json

import pytest
import redis

from tests.support.front import call, larger_shop, resource
from tests.support.servers import Up

RULES = ["update_metadata :- eq(role(K), owner)", "delete :- !eq(entity(K), shop-api)"]
NOTES = {"keys": ["note:{owner}:*"], "owner": {"from": "key"}, "purposes": ["orders"], "rules": RULES}


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    manifests = larger_shop(resource("DataPolicy", "notes", **NOTES))
    with Up(tmp_path_factory.mktemp("same"), manifests=manifests) as up:
        yield up


def over_resp(client, *request):
    try:
        client.execute_command(*request)
    except redis.ResponseError as error:
        return str(error).removeprefix("NOPERM ").partition(":")[0]
    return None


def in_multi(client, *request):
    (reply,) = client.pipeline().execute_command(*request).execute(raise_on_error=False)
    return str(reply).partition(":")[0] if isinstance(reply, Exception) else None


def over_http(up, entity, *request):
    reply = call(up, entity, *request)
    if reply.status == 403:
        return reply.json["reason"]
    assert reply.status in (200, 204), reply
    return None


def reasons_by_way_in(up, entity, key, command, method, queries):
    client, reasons = up.client(entity), {}
    ways = {
        "http": lambda: over_http(up, entity, method, f"/v1/keys/{key}", "v" if method == "PUT" else None)
    }
    ways["command"] = lambda: over_resp(client, *command)
    ways["multi"] = lambda: in_multi(client, *command)
    ways["script"] = lambda: over_resp(client, "EVAL", "return redis.call(unpack(ARGV))", 0, *command)
    for query in queries:
        ways[query] = lambda query=query: over_resp(client, "GDPR.QUERY", query)
        ways[f"http {query}"] = lambda query=query: over_http(up, entity, "POST", "/v1/query", query)
    for way, ask in ways.items():
        up.client("alice").set(key, "v")
        reasons[way] = ask()
    return reasons


def last_logged_reason(up, key):
    entries = up.client("dpa").execute_command("GDPR.QUERY", f'query(getLogs("{key}"))')
    return json.loads(entries[-1])["reason"]


@pytest.mark.parametrize(
    ("entity", "key", "reading", "writing", "deleting"),
    [
        ("alice", "alice:1", None, None, None),
        ("bob", "alice:2", "not_owner", "not_owner", "not_owner"),
        ("recommender", "alice:3", None, "not_shared", "not_shared"),
        ("analytics", "alice:4", "objection", "objection", "not_shared"),
        ("dpa", "alice:5", "role", "role", "role"),
        ("shop-api", "note:alice:1", None, None, "rule"),
        ("shop-api", "free", "no_policy", "no_policy", "no_policy"),
    ],
)
def test_reading_writing_and_deleting(up, entity, key, reading, writing, deleting):
    # An owner's bulk queries look at their own records alone, so they do not ask about this one.
    deletes = [f'query(delete("{key}"))'] + [f'query(deletem("{key}"))'] * (entity != "bob")
    questions = [
        (reading, ["GET", key], "GET", [f'query(get("{key}"))']),
        (writing, ["SET", key, "v"], "PUT", [f'query(put("{key}", v))']),
        (deleting, ["DEL", key], "DELETE", deletes),
    ]
    for expected, *question in questions:
        reasons = reasons_by_way_in(up, entity, key, *question)
        assert reasons == dict.fromkeys(reasons, expected)

    up.client("alice").set(key, "v")
    explained = json.loads(up.client("dpa").execute_command("GDPR.EXPLAIN", key, entity))
    assert (explained["reason"], explained["write"]["reason"]) == (reading, writing)
    if reading != "role":
        client = up.client(entity)
        seen = [client.keys(key), client.exists(key), client.mget(key)[0], next(client.scan_iter(key), None)]
        seen.append(client.execute_command("GDPR.QUERY", f'query(getm("{key}"))'))
        assert list(map(bool, seen)) == [reading is None] * 5
        assert entity == "bob" or last_logged_reason(up, key) == reading


@pytest.mark.parametrize(
    ("entity", "pin", "expected"),
    [
        ("shop-api", "objShare(recommender)", "role"),
        ("shop-api", "objObj(orders)", "rule"),
        ("alice", "objObj(orders)", None),
    ],
)
def test_a_pin_by_put_and_by_putm(up, entity, pin, expected):
    key = f"note:alice:{entity}{len(pin)}"
    up.client("alice").set(key, "v")
    for query in (f'query(put("{key}", v)) & {pin}', f'query(putm("{key}")) & {pin}'):
        assert over_resp(up.client(entity), "GDPR.QUERY", query) == expected
        assert over_http(up, entity, "POST", "/v1/query", query) == expected
        assert last_logged_reason(up, key) == expected
