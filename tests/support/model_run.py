"""Random entities, policies, consent, requests, time and restarts, against the plain model."""

import json
import random
from collections import Counter
from math import inf

from tests.support.inprocess import bundle_of
from tests.support.model import Asker, Model, covered, first

PURPOSES = ["a", "b", "m", "m.e"]
OWNERS = ["o1", "o2", "o3"]
PROCESSORS = ["p1", "p2"]
RETENTIONS = ["100s", "300s", "5000s"]
KEYS = [f"{owner}:{rest}" for owner in OWNERS for rest in ("1", "2", "s:1")] + ["w-1", "w-2", "free"]
PATTERNS = {"broad": ("{owner}:*", "key"), "special": ("{owner}:s:*", "key"), "written": ("w-*", "writer")}
PREDICATES = {"purposes": "objPur", "objections": "objObj", "share": "objShare"}


class Run:
    patterns, keys, owners = PATTERNS, KEYS, OWNERS
    model_class = Model
    deletion_chance = 0.2

    def __init__(self, enforcer, seed, store):
        self.enforcer, self.store = enforcer, store
        self.random, self.model, self.resources = random.Random(seed), self.model_class(), {}
        self.links, self.outcomes = {}, Counter()

    def some(self, items, chance):
        return [item for item in items if self.random.random() < chance]

    def spec_for(self, kind, name):
        some, choice = self.some, self.random.choice
        retention = choice([{}, {"retention": choice(RETENTIONS)}])
        if kind == "DataPolicy":
            return retention | {
                "keys": [self.patterns[name][0]],
                "owner": {"from": self.patterns[name][1]},
                "purposes": some(PURPOSES, 0.8),
                "consentRequired": some(PURPOSES, 0.1),
                "consentLifetime": RETENTIONS[0],
                "share": some(PROCESSORS, 0.8),
                "writers": some(PROCESSORS, 0.5),
                "mode": choice(["Enforce", "Enforce", "Audit"]),
                "rules": some(["read :- !eq(entity(K), p2)"], 0.15),
            }
        if kind == "DataOwner":
            lists = {"purposes": some(PURPOSES, 0.8), "share": some(PROCESSORS, 0.8)}
            spec = {"objections": some(PURPOSES, 0.1), "restricted": self.random.random() < 0.1}
            return retention | spec | {name: lists[name] for name in some(lists, 0.6)}
        if kind == "Regulator":
            return {}
        spec = {"purposes": some(PURPOSES, 0.4) or [choice(PURPOSES)] * (self.random.random() < 0.9)}
        return spec | (
            {"actForOwners": True} if kind == "DataController" else {"onDeny": choice(["Error", "Miss"])}
        )

    async def change_manifests(self, everything=False):
        names = [("DataPolicy", name) for name in self.patterns] + [("DataOwner", name) for name in OWNERS]
        names += [("DataProcessor", name) for name in PROCESSORS] + [
            ("DataController", "c"),
            ("Regulator", "r"),
        ]
        self.resources = dict(self.resources)
        for kind, name in names if everything else self.random.sample(names, 2):
            self.resources[kind, name] = self.spec_for(kind, name)
            if kind in ("DataPolicy", "DataOwner") and self.random.random() < self.deletion_chance:
                del self.resources[kind, name]
        await self.enforcer.apply(bundle_of(self.resources, **self.store))
        self.model.apply(self.resources)

    async def pick_asker(self):
        kind, name = self.random.choice(
            [key for key in self.resources if key[0] != "DataPolicy"] + [("DataController", "c")] * 2
        )
        if name not in self.links:
            self.links[name] = await self.enforcer.connect(name)
        self.link, spec = self.links[name], self.resources[kind, name]
        registered = spec["purposes"] if kind in ("DataController", "DataProcessor") else []
        self.asker = Asker(kind, name, registered, registered, name if kind == "DataOwner" else None)
        self.misses = spec.get("onDeny") == "Miss"
        if name == "c":
            self.asker.owner = self.random.choice([None] * 6 + OWNERS)
            assert await self.link("GDPR.AS", *filter(None, [self.asker.owner])) == b"OK"
        if self.asker.declares:
            assert await self.link("GDPR.PURPOSE") == b"OK"
            if self.random.random() < 0.6:
                purpose = self.random.choice(registered + PURPOSES[-1:])
                is_registered = covered(purpose, registered)
                await self.expect(
                    ["GDPR.PURPOSE", purpose], b"OK", None if is_registered else "purpose_not_registered"
                )
                self.asker.purposes = [purpose] if is_registered else registered

    async def expect(self, request, reply, reason=None, view=lambda reply: reply):
        answer = await self.link(*request)
        self.outcomes[reason] += 1
        seen, expected = answer if isinstance(answer, str) else view(answer), reason and f"NOPERM {reason}"
        assert seen == (expected or reply), (self.asker, request, seen, expected or reply)
        return reason is None

    def readable(self):
        return [r for r in self.model.records.values() if not self.model.denial(self.asker, r, "read")]

    async def get(self, key):
        record, fault = self.model.records.get(key), self.model.callers_fault(self.asker)
        reason = self.model.denial(self.asker, record, "read") if record else fault
        if reason and self.misses and not fault:
            record = reason = None
        request = self.random.choice([["GET", key], ["GET", key], ["GDPR.QUERY", f'query(get("{key}"))']])
        await self.expect(request, record and record.value, reason)

    async def set(self, key):
        if self.asker.owner and key[:2] in OWNERS and not self.model.policy(key):
            key = (
                self.asker.owner + key[2:]
            )  # a later policy would reattribute it, which has tests of its own
        record = self.model.prospect(self.asker, key)
        record.value, options = self.random.randbytes(4).hex().encode(), []
        request = [self.random.choice(["SET", "SET", "MSET"]), key, record.value]
        if request[0] == "SET" and self.random.random() < 0.2:
            record.ttl, options = self.model.now + 200, ["EX", 200]
        elif self.asker.owner and self.random.random() < 0.3:
            pins, text = self.pins()
            record.pins |= pins
            request = ["GDPR.QUERY", f'query(put("{key}", {record.value.decode()})) & {text}']
        reason = self.model.denial(self.asker, record, "write" if key in self.model.records else "create")
        if await self.expect(request + options, b"OK", reason):
            self.model.records[key] = record

    def pins(self):
        field = self.random.choice([*PREDICATES, "expiry"])
        if field == "expiry":
            retention = self.random.choice(RETENTIONS)
            return {field: self.model.now + int(retention[:-1])}, f"objExp({retention})"
        items = self.some(PROCESSORS if field == "share" else PURPOSES, 0.2 if field == "objections" else 0.7)
        return {field: items}, f"{PREDICATES[field]}({','.join(items)})"

    async def delete_or_expire(self, key):
        record, deletes = self.model.records.get(key), self.random.random() < 0.5
        right = "delete" if deletes else "write"
        reason = (
            self.model.denial(self.asker, record, right) if record else self.model.callers_fault(self.asker)
        )
        if (
            await self.expect(["DEL", key] if deletes else ["EXPIRE", key, 9000], int(bool(record)), reason)
            and record
        ):
            record.ttl = -inf if deletes else self.model.now + 9000

    async def list_keys(self, _):
        keys = sorted(record.key.encode() for record in self.readable())
        await self.expect(["KEYS", "*"], keys, self.model.callers_fault(self.asker), sorted)

    def selection(self):
        model, choice = self.model, self.random.choice
        prefix, owner, purpose, processor = (
            choice(["", "", "o", "o1:"]),
            choice(OWNERS),
            choice(PURPOSES),
            choice(PROCESSORS),
        )
        owner = self.asker.owner or owner
        filters = {
            f"objOwnIs({owner})": lambda r: r.owner == owner,
            f"objShareIs({processor})": lambda r: model.is_shared(r, processor),
            f"objObjIs({purpose})": lambda r: covered(purpose, model.objections(r)),
            f"!objObjIs({purpose})": lambda r: not covered(purpose, model.objections(r)),
            "le(objExpIs, 250s)": lambda r: model.deadline(r) <= model.now + 250,
        }
        if self.asker.role == "DataOwner":
            filters[f"objPurIs({purpose})"] = lambda r: (
                model.is_held_for(r, purpose) and not model.lacks_consent(r, purpose)
            )
        chosen = self.some(filters, 0.2)
        records = [
            r
            for r in model.records.values()
            if r.key.startswith(prefix) and self.asker.owner in (None, r.owner)
        ]
        return (
            prefix,
            "".join(f" & {text}" for text in chosen),
            [r for r in records if all(filters[f](r) for f in chosen)],
        )

    async def getm(self, _):
        prefix, filters, records = self.selection()
        pairs = sorted((r.key.encode(), r.value) for r in records if r in self.readable())
        request = ["GDPR.QUERY", f'query(getm("{prefix}", "data")){filters}']
        await self.expect(
            request, [item for pair in pairs for item in pair], self.model.callers_fault(self.asker)
        )

    async def putm(self, _):
        if self.asker.owner or self.asker.role != "DataController":
            (prefix, filters, records), (pins, text) = self.selection(), self.pins()
            request = ["GDPR.QUERY", f'query(putm("{prefix}")){filters} & {text}']
            if await self.expect(request, len(records), None if self.asker.owner else "role"):
                for record in records:
                    record.pins |= pins

    async def deletem(self, _):
        prefix, filters, records = self.selection()
        reasons = [self.model.denial(self.asker, record, "delete") for record in records]
        reason = self.model.callers_fault(self.asker) or (first(reasons) if all(reasons) else None)
        if await self.expect(
            ["GDPR.QUERY", f'query(deletem("{prefix}")){filters}'], reasons.count(None), reason
        ):
            for record, denied in zip(records, reasons, strict=True):
                record.ttl = record.ttl if denied else -inf

    def owner_denial(self, owner):
        if self.asker.role in ("DataProcessor", "Regulator"):
            return "role"
        return None if self.asker.owner in (None, owner) else "not_owner"

    async def consent(self, _):
        owner = self.asker.owner or self.random.choice(self.owners)
        verbs = {"GRANT": PURPOSES, "UNOBJECT": PURPOSES, "SHARE": PROCESSORS, "UNRESTRICT": [None]}
        narrowing = {"WITHDRAW": PURPOSES, "OBJECT": PURPOSES, "UNSHARE": PROCESSORS, "RESTRICT": [None]}
        verb, items = self.random.choice([*verbs.items()] * 4 + [*narrowing.items(), ("RETAIN", RETENTIONS)])
        item, choices = self.random.choice(items), self.model.choices[owner]
        by_staff = not self.asker.owner
        person = [self.model.choices[each] for each in self.model.person(owner)]
        widens = verb in verbs or (verb == "RETAIN" and int(item[:-1]) > choices.retention)
        if verb == "UNRESTRICT" and any(each.is_restricted for each in person):
            widens = any(each.restricted or each.manifest_restricted for each in person)
        is_blocked = verb in ("GRANT", "SHARE") and self.model.now < self.model.in_force(owner).blocked_until
        reason = self.owner_denial(owner) or (
            "role" if widens and by_staff else "erased" if is_blocked else None
        )
        if await self.expect(["GDPR.CONSENT", owner, verb, *filter(None, [item])], True, reason, bool):
            for each in person if by_staff and verb in ("UNRESTRICT", "RETAIN") else [choices]:
                if not (verb == "RETAIN" and by_staff and int(item[:-1]) > each.retention):
                    each.change(verb, item, by_staff, self.model.now)

    async def export_or_erase(self, _):
        owner = self.random.choice(OWNERS)
        own = {
            key: record.value.decode() for key, record in self.model.records.items() if record.owner == owner
        }
        reason = self.owner_denial(owner)
        if self.random.random() < 0.6:
            await self.expect(
                ["GDPR.EXPORT", owner],
                own,
                reason,
                lambda r: {x["key"]: x["value"] for x in json.loads(r)["records"]},
            )
        elif await self.expect(["GDPR.ERASE", owner], len(own), reason, lambda r: json.loads(r)["erased"]):
            self.model.erase(owner, {owner})

    def weights(self):
        weights = {self.get: 30, self.set: 36, self.delete_or_expire: 4, self.list_keys: 5, self.getm: 12}
        return weights | {self.putm: 2, self.deletem: 1, self.consent: 8, self.export_or_erase: 2}

    async def end_links(self):
        """End the links whose held data has gone, as the enforcer does by itself within a second."""
        self.enforcer.clock.adjust()
        await self.enforcer.monitor.rights.end_links_due()
        self.model.end_links_due()

    async def step(self):
        roll = self.random.random()
        # No sum of these lands exactly on a deadline.
        elapsed = 61.0003 if roll < 0.01 else 0.0107
        self.enforcer.clock.advance(elapsed)
        self.model.now += elapsed
        self.model.settle()
        if any(end <= self.model.now for end in self.model.link_ends.values()):
            await self.end_links()
        if roll > 0.997:
            self.enforcer.indexes_lazily = self.random.random() < 0.7
            await self.enforcer.restart()
            self.links = {}
        elif roll > 0.97:
            await self.change_manifests()
        else:
            await self.pick_asker()
            weights = self.weights()
            await self.random.choices(list(weights), list(weights.values()))[0](self.random.choice(self.keys))
