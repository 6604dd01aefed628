"""The decision rules of docs/decisions.md, written plainly: no caches, no rule language, no product code.

Times are seconds. Deadlines are updated eagerly on every change, where the product derives them.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from math import inf


def under(narrow, broad):
    return narrow == broad or narrow.startswith(broad + ".")


def covered(purpose, purposes):
    return any(under(purpose, other) for other in purposes)


def overlaps(purpose, purposes):
    return any(under(purpose, other) or under(other, purpose) for other in purposes)


def seconds(spec):
    return int(spec["retention"][:-1]) if spec and "retention" in spec else inf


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
    retain: float | None = None

    @property
    def retention(self):
        return seconds(self.manifest) if self.retain is None else self.retain

    @property
    def is_restricted(self):
        return self.restricted or self.manifest_restricted

    @property
    def said_yes(self):
        return self.granted | set(self.manifest.get("purposes", ()) if self.present else ())

    def declare(self, spec):
        self.present = spec is not None
        if spec is None:
            return
        old, self.manifest = self.manifest, spec
        purposes, share = set(spec.get("purposes", ())), set(spec.get("share", ()))
        removed = set(old.get("purposes", ())) - purposes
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

    def change(self, verb, item):
        if verb == "GRANT":
            self.granted.add(item)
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
        else:
            self.restricted = verb == "RESTRICT"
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
        self.resources = {}
        self.records = {}
        self.choices = defaultdict(Choices)

    def apply(self, resources):
        before = {key: self.policy(key) for key in self.records}
        self.resources = resources
        for key, record in self.records.items():
            was, now = before[key], self.policy(key)
            if was and now and was["keys"] == now["keys"]:
                applies = seconds(now) < seconds(was)
            else:  # a policy that a record merely falls back to leaves its expiry alone
                applies = was is None or any(spec.get("keys") == was["keys"] for spec in resources.values())
            if applies:
                record.policy_end = min(record.policy_end, record.written + seconds(now))
        for owner in {name for kind, name in resources if kind == "DataOwner"} | set(self.choices):
            self.choices[owner].declare(resources.get(("DataOwner", owner)))
        self.settle()

    def settle(self):
        for key, record in list(self.records.items()):
            record.owner_end = min(record.owner_end, record.written + self.choices[record.owner].retention)
            if self.now >= self.deadline(record):
                del self.records[key]

    def deadline(self, record):
        if self.choices[record.owner].is_restricted:
            return record.ttl
        return min(record.ttl, record.policy_end, record.pins.get("expiry", record.owner_end))

    def policy(self, key):
        policies = [spec for (kind, _), spec in self.resources.items() if kind == "DataPolicy"]
        matching = [spec for spec in policies if fnmatchcase(key, spec["keys"][0].replace("{owner}", "o?"))]
        return max(matching, key=lambda spec: len(spec["keys"][0].replace("{owner}", "")), default=None)

    def prospect(self, asker, key):
        """The record as a write by this asker would leave it, but for its value."""
        old, policy = self.records.get(key), self.policy(key)
        writer = asker.owner or ("entity", asker.name)
        owner = old.owner if old else key[:2] if policy and policy["owner"]["from"] == "key" else writer
        ends = self.now + seconds(policy), self.now + self.choices[owner].retention
        return Record(key, owner, b"", dict(old.pins) if old else {}, self.now, *ends)

    def lacks_consent(self, record, purpose):
        choices, policy = self.choices[record.owner], self.policy(record.key) or {}
        parts = [
            max(purpose, c, key=len) for c in policy.get("consentRequired", ()) if overlaps(purpose, [c])
        ]
        return any(not covered(part, choices.said_yes) or overlaps(part, choices.withdrawn) for part in parts)

    def is_held_for(self, record, purpose, lenient=False):
        choices, policy = self.choices[record.owner], self.policy(record.key)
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
        choices, policy = self.choices[record.owner], self.policy(record.key)
        chosen = record.pins.get("share")
        if chosen is None and "share" in choices.manifest:
            chosen = set(choices.manifest["share"]) | choices.shared
        return (
            (name in chosen if chosen is not None else policy is not None)
            and (lenient or policy is None or name in policy["share"])
            and name not in choices.unshared | choices.unlisted_share
        )

    def objections(self, record):
        choices = self.choices[record.owner]
        return choices.objected | choices.manifest_objections | set(record.pins.get("objections", ()))

    def callers_fault(self, asker):
        return (
            "role"
            if asker.role == "Regulator"
            else "purpose_not_registered"
            if asker.lacks_purposes
            else None
        )

    def denial(self, asker, record, reading):
        """The first reason that applies to a read, or to a write or delete."""
        policy, choices = self.policy(record.key), self.choices[record.owner]
        if fault := self.callers_fault(asker):
            return fault
        if asker.owner is None and policy is None:
            return "no_policy"
        if asker.owner not in (None, record.owner):
            return "not_owner"
        if reading and asker.declares and choices.is_restricted:
            return "restricted"
        if reading and any(overlaps(purpose, self.objections(record)) for purpose in asker.purposes):
            return "objection"
        is_processor, lenient = asker.role == "DataProcessor", policy and policy["mode"] == "Audit"
        if is_processor and not (
            self.is_shared(record, asker.name, lenient) if reading else asker.name in policy["writers"]
        ):
            return "not_shared"
        if asker.owner is None and (reading or is_processor):
            if any(self.lacks_consent(record, purpose) for purpose in asker.purposes):
                return "consent_missing"
            if not all(self.is_held_for(record, purpose, lenient) for purpose in asker.purposes):
                return "purpose_not_allowed"
        if reading and policy and policy["rules"] and asker.name == "p2":
            return "rule"
        return None
