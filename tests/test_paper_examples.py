"""Section 5.6 of the paper, on both engines and through every way in. `alice_key` is `alice` here."""

import json
import subprocess

import pytest
import redis

from tests.support.front import call
from tests.support.servers import GDPRULER


class Refused(Exception):
    """Its text starts with the reason."""


def from_resp(reply):
    if isinstance(reply, list):
        return [json.loads(entry) for entry in reply]
    if isinstance(reply, dict):
        return {from_resp(key): from_resp(value) for key, value in reply.items()}
    return reply.decode() if isinstance(reply, bytes) else reply


def from_api(text, document):
    if "reason" in document:
        raise Refused(document["reason"])
    result = document["result"]
    return {record["key"]: record["value"] for record in result} if "getm" in text else result


def through_redis_cli(up, entity, text):
    command = ["redis-cli", "--no-auth-warning", "--json", "-u", up.url(entity), "GDPR.QUERY", text]
    output = subprocess.run(command, capture_output=True, text=True, timeout=60).stdout
    if "NOPERM " in output:
        raise Refused(output.partition("NOPERM ")[2])
    return from_resp(json.loads(output))


def through_redis_py(up, entity, text):
    try:
        with up.client(entity) as client:
            return from_resp(client.execute_command("GDPR.QUERY", text))
    except redis.exceptions.NoPermissionError as error:
        raise Refused(str(error)) from None


def through_http(up, entity, text):
    reply = call(up, entity, "POST", "/v1/query", text)
    assert reply.status == (403 if "reason" in reply.json else 200)
    return from_api(text, reply.json)


def through_the_command(up, entity, text):
    command = [*GDPRULER, "query", "--json", "--url", up.url(entity), text]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    document = json.loads(result.stdout)
    assert (result.returncode, "NOPERM" in result.stderr) == (
        (1, True) if "reason" in document else (0, False)
    )
    return from_api(text, document)


@pytest.mark.parametrize(
    ("way", "backend"),
    [
        (through_redis_cli, "rocksdb"),
        (through_redis_py, "redis"),
        (through_http, "rocksdb"),
        pytest.param(through_the_command, "rocksdb", marks=pytest.mark.slow),
    ],
    indirect=["backend"],
)
def test_the_retailer(shop, way):
    def ask(entity, text):
        return way(shop, entity, text)

    assert ask("alice", 'query(put("alice:preferences","data")) ∧ sessionKey(alice)') == "OK"
    pins = "objPur(orders) ∧ objObj(recommendations)"
    purchase = f'query(put("alice:purchase","book")) ∧ sessionKey(alice) ∧\n    {pins}'
    assert ask("alice", purchase) == "OK"
    shop.client("bob").set("bob:preferences", "his")

    # Article 5
    recommend = 'query(get("alice:preferences")) ∧ sessionKey(recommender)\n    ∧ objPurIs(recommendations)'
    assert ask("recommender", recommend) == "data"
    with pytest.raises(Refused, match=r"^objection"):
        ask("analytics", 'query(get("alice:preferences")) ∧ sessionKey(analytics)\n    ∧ objPurIs(analytics)')

    # Article 15
    access = 'query(getm("alice:","data"))∧sessionKey(alice)∧objOwnIs(alice)'
    everything = {"alice:preferences": "data", "alice:purchase": "book"}
    assert ask("alice", access) == everything

    # Article 21
    objections = "objObjections(marketing,analytics,recommendations)"
    assert (
        ask("alice", f'query(putm("alice:")) ∧ sessionKey(alice) ∧ objOwnIs(alice)\n    ∧ {objections}') == 2
    )
    with pytest.raises(Refused, match=r"^objection"):
        ask("recommender", recommend)
    assert ask("alice", access) == everything

    # Article 17
    assert ask("alice", 'query(deletem("alice:")) ∧ sessionKey(alice) ∧ objOwnIs(alice)') == 2
    assert ask("alice", access) == {}
    assert shop.client("recommender").get("bob:preferences") == b"his"

    # Article 30
    trail = ask("dpa", 'query(getLogs("alice:preferences")) ∧ sessionKey(dpa)')
    assert [(entry["entity"], entry["operation"], entry["reason"]) for entry in trail] == [
        ("alice", "put", None),
        ("recommender", "get", None),
        ("analytics", "get", "objection"),
        ("alice", "getm", None),
        ("alice", "putm", None),
        ("recommender", "get", "objection"),
        ("alice", "getm", None),
        ("alice", "deletem", None),
    ]
    assert {(entry["key"], entry["owner"]) for entry in trail} == {("alice:preferences", "alice")}
