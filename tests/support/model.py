"""The decision rules of docs/reference/decisions.md, with no caches, rule language or product code.

Times are seconds. Deadlines are updated eagerly on every change, where the product derives them.
"""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import permutations
from math import inf

NOBODY = ("entity", "")
REASONS = [
    *("role", "purpose_not_registered", "no_policy", "not_owner", "erased", "held", "restricted"),
    *("objection", "not_shared", "consent_missing", "purpose_not_allowed", "rule"),
]


def first(reasons):
    return min(filter(None, reasons), key=REASONS.index, default=None)


def under(narrow, broad):
    return narrow == broad or narrow.startswith(broad + ".")


def covered(purpose, purposes):
    return any(under(purpose, other) for other in purposes)


def overlaps(purpose, purposes):
    return any(under(purpose, other) or under(other, purpose) for other in purposes)


def seconds(spec, name="retention"):
    return int(spec[name][:-1]) if spec and name in spec else inf


@dataclass
class Choices:
    manifest: dict = field(default_factory=dict)
    present: bool = False
    granted: set = field(default_factory=set)
    withdrawn: set = field(default_factory=set)
    unlisted: set = field(default_factory=set)
    shared: set = field(default_factory=set)
    unshared: set = field(default_factory=set)
    unlisted_share: set = field(default_factory=set)
    objected: set = field(default_factory=set)
    manifest_objections: set = field(default_factory=set)
    restricted: bool = False
    manifest_restricted: bool = False
    staff_restricted: bool = False  # by staff, or by an alias that has been parted
    lapsed: set = field(default_factory=set)  # what the manifest listed at an erasure
    retain: float | None = None
    blocked_until: float = 0
    granted_at: dict = field(default_factory=dict)
    listed_at: dict = field(default_factory=dict)

    @property
    def retention(self):
        return seconds(self.manifest) if self.retain is None else self.retain

    @property
    def is_restricted(self):
        return self.restricted or self.manifest_restricted or self.staff_restricted

    @property
    def said_yes(self):
        return self.granted | set(self.manifest.get("purposes", ()) if self.present else ()) - self.lapsed

    def said_yes_since(self, instant):
        granted = {purpose for purpose in self.granted if self.granted_at[purpose] > instant}
        listed = {purpose for purpose, at in self.listed_at.items() if at > instant and self.present}
        return granted | listed - self.lapsed

    def refuse_too(self, other):
        self.objected = self.objected | other.objected | other.manifest_objections
        self.withdrawn = self.withdrawn | other.withdrawn | other.unlisted
        self.unshared = self.unshared | other.unshared | other.unlisted_share
        self.staff_restricted |= other.is_restricted
        self.blocked_until = max(self.blocked_until, other.blocked_until)

    def declare(self, spec, now):
        self.present = spec is not None
        if spec is None:
            return
        old, self.manifest = self.manifest, spec
        purposes, share = set(spec.get("purposes", ())), set(spec.get("share", ()))
        removed = set(old.get("purposes", ())) - purposes
        self.lapsed = self.lapsed & purposes
        self.listed_at = {purpose: self.listed_at.get(purpose, now) for purpose in purposes}
        self.granted = {purpose for purpose in self.granted if not covered(purpose, removed)}
        self.unlisted = (self.unlisted | removed) - purposes
        removed = set(old.get("share", ())) - share
        self.shared -= removed
        self.unlisted_share = (self.unlisted_share | removed) - share
        objections = set(spec.get("objections", ()))
        added = objections - set(old.get("objections", ()))
        self.manifest_objections = self.manifest_objections & objections | added
        if spec.get("restricted", False) != old.get("restricted", False):
            self.manifest_restricted = spec.get("restricted", False)
        if seconds(spec) != seconds(old) and self.retain is not None and seconds(spec) < self.retain:
            self.retain = None

    def change(self, verb, item, by_staff=False, now=0):
        if verb == "GRANT":
            self.granted.add(item)
            self.granted_at[item] = now
            self.withdrawn.discard(item)
            self.unlisted.discard(item)
        elif verb == "WITHDRAW":
            self.granted = {purpose for purpose in self.granted if not under(purpose, item)}
            self.withdrawn.add(item)
        elif verb == "OBJECT":
            self.objected.add(item)
        elif verb == "UNOBJECT":
            self.objected.discard(item)
            self.manifest_objections.discard(item)
        elif verb == "SHARE":
            self.shared.add(item)
            self.unshared.discard(item)
            self.unlisted_share.discard(item)
        elif verb == "UNSHARE":
            self.shared.discard(item)
            self.unshared.add(item)
        elif verb == "RETAIN":
            self.retain = int(item[:-1])
        elif by_staff:
            self.staff_restricted = verb == "RESTRICT"
        else:
            self.restricted = verb == "RESTRICT"
            self.staff_restricted &= verb == "RESTRICT"
            self.manifest_restricted &= verb == "RESTRICT"


@dataclass
class Record:
    key: str
    owner: str  # an entity is ("entity", name)
    value: bytes = b""
    pins: dict = field(default_factory=dict)
    written: float = 0
    policy_end: float = inf
    owner_end: float = inf
    ttl: float = inf
    age_end: float = inf
    lifetime_end: float = inf  # of a hash's field
    is_spared: bool = False
    is_erased: bool = False
    items: list | None = None  # of a collection, in order. Each is a record, whose owner may be None
    name: bytes = b""  # of an item
    co_owners: dict = field(default_factory=dict)


@dataclass
class Asker:
    role: str
    name: str
    registered: list
    purposes: list
    owner: str | None  # itself, or whom it acts for

    @property
    def declares(self):
        return self.role in ("DataController", "DataProcessor")

    @property
    def lacks_purposes(self):
        return self.declares and not (
            self.purposes and all(covered(p, self.registered) for p in self.purposes)
        )


class Model:
    def __init__(self):
        self.now = 0
        self.items_expired_at = 0  # when some last did
        self.keys_outlived = 0  # when a key last stayed for its items
        self.resources = {}
        self.records = {}
        self.backup = {}  # what a restore would bring back. The ledger covers it too
        self.link_ends = {}
        self.choices = defaultdict(Choices)
        self.persons = []  # the sets of ids that are linked
        self.blocks = {}  # the ids that an erasure blocked, by the block's end

    def person(self, owner):
        return next((ids for ids in self.persons if owner in ids), {owner})

    def in_force(self, owner):
        """The owner's choices, with their aliases' refusals."""
        aliases = self.person(owner) - {owner}
        choices = copy(self.choices[owner])
        for alias in aliases:
            choices.refuse_too(self.choices[alias])
        return choices

    def link(self, owner, alias):
        linked = self.person(owner) | {alias}
        self.persons = [ids for ids in self.persons if not ids & linked] + [linked]

    def part(self, owner, leaving):
        ids, before = self.person(owner), {each: copy(self.choices[each]) for each in self.person(owner)}
        for one, other in permutations(ids, 2):
            if one in leaving or other in leaving:
                self.choices[one].refuse_too(before[other])
        self.persons = [each for each in self.persons if each != ids and each] + [ids - leaving]
        self.link_ends = {each: end for each, end in self.link_ends.items() if each not in leaving}

    def unblock(self, ids, *, is_owner):
        """A controller's request lifts the block of all whom the same erasure covered."""
        ends = set() if is_owner else {self.choices[each].blocked_until for each in ids}
        others = {o for end in ends for o in self.blocks.get(end, ()) if self.choices[o].blocked_until == end}
        for each in ids | others:
            self.choices[each].blocked_until = 0

    def holdings(self, ids, stored=None):
        """Their records, and their items in keys that are not theirs."""
        everything = (self.records if stored is None else stored).values()
        records = [record for record in everything if record.owner in ids]
        others = [record for record in everything if record.owner not in ids]
        return records, [item for record in others for item in record.items or () if item.owner in ids]

    def mark_erased(self, stored, ids):
        records, items = self.holdings(ids, stored)
        inside = [item for record in records for item in record.items or () if item.owner in ids]
        for each in (*records, *items, *inside):
            each.is_spared = "hold" in (self.policy(each.key) or {})
            each.ttl = each.ttl if each.is_spared else -inf
            each.is_erased = True
            # What a hold spares goes a retention after its last write.
            each.policy_end = min(each.policy_end, each.written + seconds(self.policy(each.key)))
        return records, items

    def erase(self, owner, ids, block=0, keeps_some=False):
        """Gives the counts of records and items that go, and of those that are held."""
        self.mark_erased(self.backup, ids)
        records, items = self.mark_erased(self.records, ids)
        held = [[each for each in some if self.now < self.deadline(each)] for some in (records, items)]
        for each in ids:
            choices = self.choices[each]
            choices.granted, choices.shared = set(), set()
            choices.lapsed = set(choices.manifest.get("purposes", ()))
            choices.blocked_until = max(choices.blocked_until, block and self.now + block)
        self.blocks[self.now + block] = set(ids)
        if ids == self.person(owner):
            self.end_ties(owner, ids, [*held[0], *held[1]], keeps_some)
        return [len(records) - len(held[0]), len(items) - len(held[1]), *map(len, held)]

    def end_ties(self, owner, ids, held, keeps_some):
        if held:
            if len(ids) > 1:
                self.link_ends[owner] = max(map(self.deadline, held))
            return
        self.part(owner, ids)
        for choices in [self.choices[each] for each in ids if not keeps_some]:
            if not choices.manifest.get("restricted"):
                choices.change("UNRESTRICT", None)

    def apply(self, resources):
        stored = [*self.records.values(), *self.backup.values()]
        before = [self.policy(record.key) for record in stored]
        self.resources = resources
        for was, record in zip(before, stored, strict=True):
            now = self.policy(record.key)
            if was and now and was["keys"] == now["keys"]:
                applies = seconds(now) < seconds(was)
            else:  # a policy that a record merely falls back to leaves its expiry alone
                applies = was is None or any(spec.get("keys") == was["keys"] for spec in resources.values())
            if applies:
                record.policy_end = min(record.policy_end, record.written + seconds(now))
        for owner in {name for kind, name in resources if kind == "DataOwner"} | set(self.choices):
            self.choices[owner].declare(resources.get(("DataOwner", owner)), self.now)
        self.settle()

    def settle(self):
        for record in (*self.records.values(), *self.backup.values()):
            for each in (record, *(record.items or ())):
                retention = self.choices[each.owner or record.owner].retention
                each.owner_end = min(each.owner_end, each.written + retention)
        for key, record in list(self.records.items()):
            if record.items:
                live = [item for item in record.items if self.now < self.deadline(item, record)]
                if len(live) < len(record.items):
                    self.items_expired_at = self.now
                record.items = live
            if record.items and self.now >= self.deadline(record) and not record.is_erased:
                self.expire_item_by_item(record)
            is_stream = key.startswith("x-")
            if self.now >= self.deadline(record) or (record.items == [] and not is_stream):
                del self.records[key]

    def expire_item_by_item(self, record):
        """The key's expiry leaves the items that are restricted or spared, and the key stays for them."""
        self.items_expired_at = self.now
        named = [item for item in record.items if item.owner]
        record.items = [item for item in named if item.is_spared or self.in_force(item.owner).is_restricted]
        for item in record.items:
            item.policy_end = item.policy_end if item.is_spared else -inf
        if record.items:
            self.keys_outlived = self.now
            renewed = self.prospect(Asker("", "", [], [], None), record.key)
            record.ttl, record.written = inf, self.now
            record.policy_end, record.owner_end = renewed.policy_end, renewed.owner_end

    def end_links_due(self):
        for owner in [owner for owner, end in self.link_ends.items() if end <= self.now]:
            self.part(owner, self.person(owner))

    def deadline(self, record, collection=None):
        if self.in_force(record.owner or collection.owner).is_restricted and not record.is_spared:
            return record.ttl
        by_owner = inf if "hold" in (self.policy(record.key) or {}) else record.owner_end
        lifetime_end = inf if record.is_spared else record.lifetime_end
        return min(
            record.ttl, lifetime_end, record.policy_end, record.age_end, record.pins.get("expiry", by_owner)
        )

    def policy(self, key):
        policies = [spec for (kind, _), spec in self.resources.items() if kind == "DataPolicy"]
        matching = [spec for spec in policies if fnmatchcase(key, spec["keys"][0].replace("{owner}", "o?"))]
        return max(matching, key=lambda spec: len(spec["keys"][0].replace("{owner}", "")), default=None)

    def prospect(self, asker, key):
        """The record as a write by this asker would leave it, but for its value."""
        old, policy = self.records.get(key), self.policy(key)
        writer = asker.owner or ("entity", asker.name)
        source = policy["owner"]["from"] if policy else "writer"
        owner = old.owner if old else {"key": key[:2], "none": NOBODY, "writer": writer}[source]
        ends = self.now + seconds(policy), self.now + self.choices[owner].retention
        pins, is_spared = (dict(old.pins), old.is_spared) if old else ({}, False)
        max_age = inf if owner == NOBODY else seconds(policy, "maxAge")
        age_end = old.age_end if old else self.now + max_age
        return Record(key, owner, b"", pins, self.now, *ends, age_end=age_end, is_spared=is_spared)

    def new_item(self, key, owner, name, value):
        ends = self.now + seconds(self.policy(key)["items"]), self.now + self.choices[owner].retention
        age_end = self.now + seconds(self.policy(key), "maxAge") if owner else inf
        return Record(key, owner, value, {}, self.now, *ends, age_end=age_end, name=name)

    def lacks_consent(self, record, purpose):
        choices, policy = self.in_force(record.owner), self.policy(record.key) or {}
        parts = [
            max(purpose, c, key=len) for c in policy.get("consentRequired", ()) if overlaps(purpose, [c])
        ]
        said_yes = choices.said_yes_since(self.now - seconds(policy, "consentLifetime"))
        return any(not covered(part, said_yes) or overlaps(part, choices.withdrawn) for part in parts)

    def is_held_for(self, record, purpose, lenient=False):
        choices, policy = self.in_force(record.owner), self.policy(record.key)
        chosen = record.pins.get("purposes")
        if chosen is None and "purposes" in choices.manifest:
            chosen = set(choices.manifest["purposes"]) | choices.granted
        unlisted = [max(purpose, u, key=len) for u in choices.unlisted if overlaps(purpose, [u])]
        return (
            (covered(purpose, chosen) if chosen is not None else policy is not None)
            and (lenient or policy is None or covered(purpose, policy["purposes"]))
            and not overlaps(purpose, choices.withdrawn)
            and all(covered(part, choices.said_yes) for part in unlisted)
        )

    def is_shared(self, record, name, lenient=False):
        choices, policy = self.in_force(record.owner), self.policy(record.key)
        chosen = record.pins.get("share")
        if chosen is None and "share" in choices.manifest:
            chosen = set(choices.manifest["share"]) | choices.shared
        return (
            (name in chosen if chosen is not None else policy is not None)
            and (lenient or policy is None or name in policy["share"])
            and name not in choices.unshared | choices.unlisted_share
        )

    def objections(self, record):
        choices = self.in_force(record.owner)
        return choices.objected | choices.manifest_objections | set(record.pins.get("objections", ()))

    def callers_fault(self, asker):
        return (
            "role"
            if asker.role == "Regulator"
            else "purpose_not_registered"
            if asker.lacks_purposes
            else None
        )

    def denial(self, asker, record, right, obeys_block=True):
        """The first reason that applies to a "read", "create", "write" or "delete"."""
        policy, choices = self.policy(record.key), self.in_force(record.owner)
        reading, writing = right == "read", right in ("create", "write")
        is_processor, hold = asker.role == "DataProcessor", policy and policy.get("hold")
        # What an owner's choices can stop.
        purposes = [p for p in asker.purposes if not (hold and covered(p, hold["purposes"]))]
        if fault := self.callers_fault(asker):
            return fault
        if asker.owner is None and policy is None:
            return "no_policy"
        if asker.owner not in (None, record.owner):
            return "not_owner"
        if writing and obeys_block and self.now < choices.blocked_until:
            return "erased"
        if hold and reading and (record.is_spared or self.now >= record.owner_end):
            if asker.owner or purposes:
                return "held"
        elif hold and right in ("write", "delete") and (asker.owner or record.is_spared):
            return "held"
        if (is_processor or (reading and asker.declares)) and choices.is_restricted:
            return "restricted"
        if (reading or (is_processor and writing)) and any(
            overlaps(purpose, self.objections(record)) for purpose in purposes
        ):
            return "objection"
        lenient = policy and policy["mode"] == "Audit"
        is_for_hold = hold and not purposes and asker.name in policy["share"]
        may_read = is_for_hold or self.is_shared(record, asker.name, lenient)
        if is_processor and not (may_read if reading else asker.name in policy["writers"]):
            return "not_shared"
        if asker.owner is None and (reading or is_processor):
            if any(self.lacks_consent(record, purpose) for purpose in asker.purposes):
                return "consent_missing"
            if not all(self.is_held_for(record, purpose, lenient) for purpose in purposes):
                return "purpose_not_allowed"
        if reading and policy and policy["rules"] and asker.name == "p2":
            return "rule"
        return None
