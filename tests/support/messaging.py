"""A store for tests of messages and streams."""

OPEN = {"purposes": ["service", "marketing"], "share": ["worker", "mailer"], "writers": ["worker"]}
NOBODYS = OPEN | {"owner": {"from": "none"}}
RESOURCES = {
    ("DataPolicy", "own"): OPEN | {"keys": ["user:{owner}:*"], "owner": {"from": "key"}},
    ("DataPolicy", "json"): OPEN | {"keys": ["orders"], "owner": {"from": "json", "path": "/user"}},
    ("DataPolicy", "open"): NOBODYS | {"keys": ["open:*"]},
    ("DataPolicy", "clicks"): NOBODYS
    | {
        "keys": ["clicks*"],
        "writers": ["worker", "mailer"],
        "items": {"owner": {"from": "field", "field": "user"}},
    },
    ("DataPolicy", "places"): NOBODYS | {"keys": ["places"], "items": {"owner": {"from": "name"}}},
    ("DataController", "app"): {"purposes": ["service"], "actForOwners": True},
    ("DataProcessor", "worker"): {"purposes": ["service"]},
    ("DataProcessor", "mailer"): {"purposes": ["marketing"]},
    ("DataOwner", "ann"): {},
    ("DataOwner", "ben"): {},
    ("Regulator", "dpa"): {},
}


async def connections(enforcer, *names):
    return [await enforcer.connect(name) for name in names]


async def arrived(link):
    """Return what has been pushed to a connection. The reply to a PING comes after all of it."""
    found = [await link("PING")]
    while found[-1] not in (b"PONG", [b"pong", b""]):
        found.append(await link.reply())
    return [[word.decode() if isinstance(word, bytes) else word for word in push] for push in found[:-1]]


async def last_words(link):
    return [push[-1] for push in await arrived(link)]
