"""Plants an address in random places, types, formats and wrappers, and checks what an erasure says."""

import hashlib
import json
import random
from urllib.parse import quote

from tests.support.serialising import serialised

ADDRESS = "mira.nguyễn@example.org"
DECOYS = ["amira.nguyễn@example.org", "mira.nguyễn@example.organic", "tom@example.org"]
HELD = {"hold": {"purposes": ["service"], "reason": "tax law"}, "retention": "1y"}
IN_KEY = {"owner": {"from": "key"}}
BY_USER = {"from": "value", "path": "/user"}
SHARED = {"owner": {"from": "value", "path": "/author"}}
POLICIES = {
    "own": IN_KEY | {"keys": ["own:{owner}:*"], "identifiers": ["email"]},
    "held": IN_KEY | {"keys": ["held:{owner}:*"], **HELD},
    "session": {"owner": BY_USER},
    "queue": {"items": {"owner": BY_USER}},
    "deleted": SHARED | {"coOwners": [BY_USER]},
    "kept": SHARED | {"coOwners": [BY_USER | {"onErasure": "Keep"}]},
    "loose": {},
}
_ONLY_STRINGS = ("session", "deleted", "kept")


class Planting:
    """Mira is person 7. Her record has the address, which is how the search learns of it."""

    def __init__(self, seed, keys=120):
        self.random = random.Random(seed)
        self.writes = [["HSET", "own:7:profile", "email", ADDRESS]]
        self.gone, self.stray, self.held, self.kept = {"own:7:profile"}, set(), set(), set()
        for number in range(keys):
            self._plant(number)

    def _spelling(self, address):
        digest = self.random.choice([hashlib.md5, hashlib.sha1, hashlib.sha256])(address.encode()).hexdigest()
        spellings = [address, address.upper(), f"to: <{address}>", f"/u?e={quote(address)}", digest.upper()]
        return self.random.choice(spellings)

    def _document(self, user, text):
        choice = self.random.choice
        place = choice([text, [1, {"note": text}], {text: 1}])
        if self.random.random() < 0.3:
            place = {"inner": json.dumps({"deeper": place})}
        return serialised(self.random, {"author": "9", "user": user, "data": place})

    def _plant(self, number):
        choice = self.random.choice
        policy, user, is_hers = choice(list(POLICIES)), choice(["7", "8"]), self.random.random() < 0.7
        if policy == "loose":
            user = "8"  # her id after the name `user` would be a finding of its own
        text = self._spelling(ADDRESS if is_hers else choice(DECOYS))
        key = f"{policy}:{user}:{number}" if policy in ("own", "held") else f"{policy}:{number}"
        if policy != "queue" and self.random.random() < 0.15:
            key, text = f"{key}:{text}", "nothing"
        value = self._document(user, text)
        if policy in ("own", "held", "loose") and self.random.random() < 0.3:
            value = text
        self._write(key, value, policy)
        if user == "7":
            {"held": self.held, "kept": self.kept}.get(policy, self.gone).add(key)
        elif is_hers:
            self.stray.add(key)

    def _write(self, key, value, policy):
        if policy in _ONLY_STRINGS:
            self.writes.append(["SET", key, value])
            return
        # Some collections are large enough to lie in parts.
        others = [
            f"filler {number}" for number in range(self.random.choice([0, 3, 3, 700]) * (policy != "queue"))
        ]
        members = [*others, value]
        self.random.shuffle(members)
        writes = [
            ["RPUSH", key, *members],
            ["SADD", key, *members],
            ["ZADD", key, *[word for member in members for word in (1.5, member)]],
            ["HSET", key, *[word for at, member in enumerate(members) for word in (f"f{at}", member)]],
        ]
        if policy != "queue":
            writes += [["SET", key, value], ["XADD", key, "*", "f", value], ["HSET", key, value, "x"]]
        self.writes.append(self.random.choice(writes))

    def check(self, found, receipt, remaining):
        """`found` is the search before the erasure, and `remaining` the keys that are there after it."""
        assert self.stray and self.held and self.kept, "the seed must plant one of each"
        assert {finding["key"] for finding in found["findings"]} == self.stray
        assert receipt["search"] == {"searched": len(self.writes), "unreadable": 0, "found": len(self.stray)}
        assert receipt["caveats"] == ["mentions_remain"]
        assert (receipt["held"][0]["records"], receipt["keptForOthers"]) == (len(self.held), len(self.kept))
        assert remaining == {write[1] for write in self.writes} - self.gone
