"""The run against the model, with collections whose items have owners, and with aliases, holds and blocks."""

import json
from math import inf

from tests.support.model import NOBODY, first
from tests.support.model_run import OWNERS, Run

BY_NAME, IN_JSON = {"from": "name", "pattern": "u:{owner}"}, {"from": "json", "path": "/u"}
HELD = {"hold": {"purposes": ["a"], "reason": "tax law"}, "retention": "900000s"}
# What no change of the manifests touches.
FIXED = {
    "strings": {},
    "invoices": HELD | {"retention": "700s"},
    "followers": {"items": {"owner": BY_NAME}},
    "boards": {"items": {"owner": BY_NAME, "retention": "300s"}},
    "queues": {"items": {"owner": IN_JSON, "retention": "500s"}},
    "payments": HELD | {"items": {"owner": BY_NAME, "retention": "400s"}},
}
PATTERNS = {
    "strings": ("{owner}:s*", "key"),
    "invoices": ("{owner}:i*", "key"),
    "followers": ("{owner}:f", "key"),
    "boards": ("z-*", "none"),
    "queues": ("l-*", "none"),
    "payments": ("h-*", "none"),
}
EVERYONE = [*OWNERS, "o4", "o5", "o6"]
STRINGS = [f"{owner}:{rest}" for owner in EVERYONE for rest in ("s", "i1", "i2")]
COMMANDS = {
    "f": {"add": "SADD", "look": "SISMEMBER", "remove": "SREM", "count": "SCARD", "all": "SMEMBERS"},
    "z": {"add": "ZADD", "look": "ZSCORE", "remove": "ZREM", "count": "ZCARD", "all": "ZRANGE"},
    "h": {"add": "HSET", "look": "HGET", "remove": "HDEL", "count": "HLEN", "all": "HKEYS"},
    "l": {"add": "RPUSH", "count": "LLEN", "all": "LRANGE"},
}


def kind_of(key):
    return key[0] if "-" in key else "f"


class ItemRun(Run):
    patterns, keys, owners = PATTERNS, ["o1:f", "o4:f", "z-1", "h-1", "l-1", "l-2"], EVERYONE
    fixed = FIXED
    deletion_chance = serial = swept_at = 0
    known_keys = frozenset()

    def spec_for(self, kind, name):
        spec = super().spec_for(kind, name)
        if kind != "DataPolicy":
            return spec
        spec.pop("retention", None)
        if "hold" in self.fixed[name]:
            spec |= {"purposes": sorted({"a", *spec["purposes"]}), "consentRequired": []}
        return spec | self.fixed[name]

    async def sweep(self):
        """Delete the items that have expired, as the enforcer does by itself within 0.1 s."""
        store = self.enforcer.store
        await store.catalog.indexed()
        for entry in store.catalog.walk(0):
            if entry.group.is_itemized and not entry.is_live(entry.terms, store.clock.now()):
                store.upkeep.scans.examine([entry], were_due=False)
        await store.upkeep.sweeps.gather_work(store.clock.now())
        await store.catalog.items_indexed()
        self.swept_at = self.model.now

    async def pick_asker(self):
        """A key whose last item has expired is there until the sweep."""
        keys = set(self.model.records).intersection(self.keys)
        if self.known_keys - keys or self.model.keys_outlived > self.swept_at:
            await self.sweep()
        self.known_keys = keys
        await super().pick_asker()

    async def before_a_restriction(self):
        """A restriction keeps an item that has expired and is not swept yet, where the model drops it."""
        if self.model.items_expired_at > self.swept_at:
            await self.sweep()

    async def change_manifests(self, everything=False):
        await self.before_a_restriction()
        await super().change_manifests(everything)

    async def consent(self, key):
        await self.before_a_restriction()
        await super().consent(key)

    def weights(self):
        weights = {self.add: 30, self.look: 8, self.remove: 4, self.count: 5, self.list_all: 12, self.pop: 4}
        weights |= {self.delete_key: 1, self.string: 20, self.consent: 6, self.alias: 1.5, self.unblock: 2}
        return weights | {self.export: 2, self.erase: 1.5, self.time_field: 8}

    def denial(self, data, *rights):
        """An item that names nobody is decided with its key."""
        return data.owner and first(self.model.denial(self.asker, data, right) for right in rights)

    def open(self, key, *rights):
        """The items that count for this asker, and why the key as a whole is denied."""
        record, fault = self.model.records.get(key), self.model.callers_fault(self.asker)
        if record is None:
            return [], fault
        if record.owner == NOBODY and self.asker.owner and rights == ("read",):
            return [item for item in record.items if item.owner == self.asker.owner], fault
        return record.items, self.denial(record, *rights)

    def new_item(self, key):
        """A later one has a higher score, so a sorted set's order is that of the writes."""
        self.serial += 1
        owner, value = self.random.choice([*EVERYONE, None]), b"%d" % self.serial
        name = json.dumps({"u": owner, "n": self.serial}) if kind_of(key) == "l" else owner and f"u:{owner}"
        return self.model.new_item(key, owner, (name or "other").encode(), value)

    async def expect_read(self, request, reply, missing, reason, view=lambda reply: reply):
        if reason and self.misses and not self.model.callers_fault(self.asker):
            reply, reason = missing, None
        await self.expect(request, reply, reason, view)

    async def add(self, key):
        kind, item, (items, reason) = kind_of(key), self.new_item(key), self.open(key, "read", "write")
        old, record = (
            next((i for i in items if i.name == item.name), None),
            self.model.prospect(self.asker, key),
        )
        if old:
            reason = reason or self.denial(old, "read", "write")
        else:
            reason = reason or self.denial(item, *["read"] * (kind != "l"), "create")
        if not items:
            reason = reason or self.denial(record, "read", "create")
        arguments = {"z": [item.value, item.name], "h": [item.name, item.value]}.get(kind, [item.name])
        reply = len(items) + 1 if kind == "l" else int(not old)
        if await self.expect([COMMANDS[kind]["add"], key, *arguments], reply, reason):
            record.ttl = self.model.records[key].ttl if key in self.model.records else inf
            item.age_end = old.age_end if old else item.age_end
            record.items = [each for each in items if each is not old] + [item]
            self.model.records[key] = record
            self.known_keys |= {key}

    def named(self, key, *rights):
        wanted, (items, reason) = self.new_item(key), self.open(key, *rights)
        item = next((each for each in items if each.name == wanted.name), None)
        return wanted.name, item, reason or self.denial(item or wanted, *rights)

    async def look(self, key):
        if (kind := kind_of(key)) != "l":
            name, item, reason = self.named(key, "read")
            reply, missing = (int(bool(item)), 0) if kind == "f" else (item and item.value, None)
            await self.expect_read([COMMANDS[kind]["look"], key, name], reply, missing, reason)

    async def remove(self, key):
        if (kind := kind_of(key)) != "l":
            name, item, reason = self.named(key, "read", "delete")
            if await self.expect([COMMANDS[kind]["remove"], key, name], int(bool(item)), reason) and item:
                item.ttl = -inf

    async def time_field(self, _):
        key, seconds = "h-1", self.random.choice([30, 200, None])
        rights = ["read", "delete"] if seconds else ["read"]
        wanted, (items, reason) = self.new_item(key), self.open(key, *rights, "write")
        name, item = wanted.name, next((each for each in items if each.name == wanted.name), None)
        reason = reason or self.denial(item or wanted, *rights, "write" if item else "create")
        request = ["HEXPIRE", key, seconds] if seconds else ["HPERSIST", key]
        outcome = -2 if not item else 1 if seconds or item.lifetime_end < inf else -1
        if await self.expect([*request, "FIELDS", 1, name], [outcome], reason) and item:
            item.lifetime_end = self.model.now + seconds if seconds else inf

    async def count(self, key):
        items, reason = self.open(key, "read")
        await self.expect_read([COMMANDS[kind_of(key)]["count"], key], len(items), 0, reason)

    async def list_all(self, key):
        kind, (items, reason) = kind_of(key), self.open(key, "read")
        view, span = (list, [0, -1]) if kind in "zl" else (sorted, [])
        names = view(item.name for item in items if not self.denial(item, "read"))
        await self.expect_read([COMMANDS[kind]["all"], key, *span], names, [], reason, view)

    async def pop(self, key):
        if (kind := kind_of(key)) in "zl":
            items, reason = self.open(key, "read", "delete")
            item = next((each for each in items if not self.denial(each, "read", "delete")), None)
            reply = item and item.name if kind == "l" else [item.name, item.value] if item else []
            if await self.expect(["LPOP" if kind == "l" else "ZPOPMIN", key], reply, reason) and item:
                item.ttl = -inf

    async def delete_key(self, key):
        items, reason = self.open(key, "delete")
        rights = (
            ["delete"] if self.asker.role == "DataController" and not self.asker.owner else ["read", "delete"]
        )
        removed = [item for item in items if not self.denial(item, *rights)]
        if await self.expect(["DEL", key], int(bool(removed)), reason):
            for item in removed:
                item.ttl = -inf

    async def string(self, _):
        key = self.random.choice([each for each in STRINGS if each.startswith(self.asker.owner or "")])
        operation = self.random.choices([self.get, self.put, self.delete_or_expire], [5, 5, 1])[0]
        await operation(key)

    async def put(self, key):
        record = self.model.prospect(self.asker, key)
        record.value = self.random.randbytes(4).hex().encode()
        reason = self.denial(record, "write" if key in self.model.records else "create")
        if await self.expect(["SET", key, record.value], b"OK", reason):
            self.model.records[key] = record

    async def alias(self, _):
        await self.before_a_restriction()
        owner, alias = self.random.sample(EVERYONE, 2)
        reason = None if self.asker.role == "DataController" and not self.asker.owner else "role"
        ids = self.model.person(owner)
        if alias in ids or self.random.random() < 0.3:
            leaving = [alias] * (alias in ids)
            if await self.expect(["GDPR.UNALIAS", owner, *leaving], True, reason, bool):
                self.model.part(owner, set(leaving) or ids)
        elif len(self.model.person(alias)) > 1 and not reason:
            assert "already linked" in await self.link("GDPR.ALIAS", owner, alias)
        elif await self.expect(
            ["GDPR.ALIAS", owner, alias], len(ids), reason, lambda r: len(json.loads(r)["aliases"])
        ):
            self.model.link(owner, alias)

    def reach(self):
        owner = self.asker.owner or self.random.choice(EVERYONE)
        return owner, {owner} if self.asker.owner else self.model.person(owner)

    def exported(self, ids):
        return self.model.holdings(ids)

    def is_exported_with_its_key(self, item, ids):
        return item.owner in (None, *ids)

    async def export(self, _):
        owner, ids = self.reach()
        records, items = self.exported(ids)

        def own(record):
            if record.items is None:
                return record.value.decode()
            return sorted(
                item.name.decode() for item in record.items if self.is_exported_with_its_key(item, ids)
            )

        def view(reply):
            export = json.loads(reply)
            values = {
                r["key"]: r["value"] if r["type"] == "string" else sorted(r["value"])
                for r in export["records"]
            }
            items = [item for item in export["items"] if item["type"] != "stream"]
            return values, sorted((item["key"], item.get("name", item["value"])) for item in items)

        expected = {r.key: own(r) for r in records}, sorted((item.key, item.name.decode()) for item in items)
        await self.expect(["GDPR.EXPORT", owner], expected, self.owner_denial(owner), view)

    def counts_in(self, receipt):
        held = [sum(row[name] for row in receipt["held"]) for name in ("records", "items")]
        return [receipt["erased"], receipt["erasedItems"], *held]

    async def erase(self, _):
        (owner, ids), block = self.reach(), self.random.choice([0, 0, 100])
        reason = self.owner_denial(owner)

        def view(reply):
            return self.counts_in(json.loads(reply))

        counts = None if reason else self.model.erase(owner, ids, block)
        await self.expect(["GDPR.ERASE", owner, *["BLOCK", f"{block}s"] * bool(block)], counts, reason, view)

    async def unblock(self, _):
        owner, ids = self.reach()
        if await self.expect(["GDPR.CONSENT", owner, "UNBLOCK"], True, self.owner_denial(owner), bool):
            self.model.unblock(ids, is_owner=bool(self.asker.owner))
