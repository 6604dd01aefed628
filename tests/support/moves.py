"""Manifests and data with every kind of ownership, and what it takes to compare two stores that hold them."""

import json

import redis

from tests.support.dropin import manifest
from tests.support.front import command
from tests.support.stores import manifests

BY_KEY = {"owner": {"from": "key"}}
BY_NAME = {"owner": {"from": "name"}}
HELD = {"retention": "30d", "hold": {"purposes": ["service"], "reason": "tax law"}}
POLICIES = {
    "user": {"keys": ["user:{owner}:*"], **BY_KEY, "retention": "90d"},
    "account": {"keys": ["account:{owner}"], "owner": {"from": "key", "format": "int"}, "maxAge": "9d"},
    "invoice": {"keys": ["invoice:{owner}"], **BY_KEY, **HELD},
    "letter": {
        "keys": ["letter:{owner}"],
        **BY_KEY,
        "consentRequired": ["marketing"],
        "consentLifetime": "30d",
    },
    "note": {"owner": {"from": "writer"}},
    "board": {"items": BY_NAME | {"retention": "20d"}},
    "payers": {"items": BY_NAME, **HELD},
    "clicks": {"items": {"owner": {"from": "field", "field": "u"}}},
    "message": {
        "owner": {"from": "value", "path": "/from"},
        "coOwners": [{"from": "value", "path": "/to", "onErasure": "Keep"}],
    },
    "plain": {},
}
PEOPLE = ["ann", "ben", "cy", "dee", "eve", "fay", "gil", "hal"]
READERS = ["app", "worker", "mailer", "ann", "ben", "cy"]


def declared(*more, allows=True, **policies):
    _, *others = manifests(**POLICIES | policies)
    return [manifest("CompliantStore", "store", allowFullExport=allows), *others, *more]


def ask(store, *request, entity="app", owner=None):
    with store.client(entity) as client:
        if owner:
            client.execute_command("GDPR.AS", owner)
        return client.execute_command(*request)


def choose(store, owner, *change):
    return json.loads(ask(store, "GDPR.CONSENT", owner, *change, owner=owner))


def export(store, url, *options):
    result = command("export", "--to", url, "--url", store.url("app"), "--json", *options)
    assert result.stdout, result.exception
    report = json.loads(result.stdout)
    assert result.exit_code == (0 if report["complete"] else 1)
    return report


def refusal(store, url, *options):
    result = command("export", "--to", url, "--url", store.url("app"), *options)
    assert result.exit_code == 1
    return str(result.exception)


def left(report):
    return {
        (each["reason"], each["policy"]): (each["records"], each["items"]) for each in report["leftBehind"]
    }


def log(store, *operations):
    entries = map(json.loads, ask(store, "GDPR.QUERY", "query(getLogs())"))
    return [entry for entry in entries if entry["operation"] in operations]


def fill(store):
    """Store something of everyone under each DataPolicy. Return a command that reads each key."""
    reads = [("ZRANGE", "board:1", 0, -1), ("SMEMBERS", "payers:1"), ("XRANGE", "clicks:1", "-", "+")]
    app = store.client("app")
    for number, name in enumerate(PEOPLE):
        message = json.dumps({"from": name, "to": PEOPLE[number - 1]})
        values = {
            f"user:{name}:name": name,
            f"invoice:{name}": 1,
            f"letter:{name}": 2,
            f"account:{number}": 3,
        }
        app.mset(values | {f"message:{name}": message})
        ask(store, "SET", f"note:{name}", "mine", owner=name)
        app.zadd("board:1", {name: number})
        app.sadd("payers:1", name)
        app.xadd("clicks:1", {"u": name}, id=f"{number + 1}-0")
        reads += [("GET", key) for key in (*values, f"message:{name}", f"note:{name}")]
    return reads


def outcome(client, request):
    try:
        return client.execute_command(*request)
    except redis.ResponseError as error:
        return str(error).partition(":")[0]


def view(store, reads, ids=()):
    """What everyone can read of the data, and what the store says of it and of its people."""
    seen = {}
    for entity in READERS:
        with store.client(entity) as client:
            seen |= {(entity, *request): outcome(client, request) for request in reads}
    with store.client("app") as app:
        requests = [("GDPR.META", request[1]) for request in reads]
        requests += [("GDPR.CONSENT", name) for name in (*PEOPLE, *ids)]
        requests += [
            ("GDPR.EXPLAIN", key, "worker", "ITEM", name)
            for key in ("board:1", "payers:1")
            for name in PEOPLE
        ]
        for request in requests:
            answer = outcome(app, request)
            answer = json.loads(answer) if isinstance(answer, bytes) else answer
            if request[0] == "GDPR.EXPLAIN" and not answer["exists"]:
                answer = None  # its expiry is that of an item written now
            seen[request] = answer
    return seen
