"""The run against the model, with records that have co-owners, and with joint items."""

import json
from dataclasses import dataclass, replace
from math import inf

from tests.support import model_items
from tests.support.model import Model, first
from tests.support.model_items import BY_NAME, EVERYONE, ItemRun
from tests.support.model_run import OWNERS

CO_OWNERS = [{"from": "value", "path": "/to/*"}, {"from": "value", "path": "/cc/*", "onErasure": "Keep"}]
MESSAGES = [f"{owner}:m{number}" for owner in OWNERS for number in (1, 2, 3)]
COLLECTIONS = ["o1:j", "o2:j", "o1:f"]
PATTERNS = {
    "messages": ("{owner}:m*", "key"),
    "inboxes": ("{owner}:j", "key"),
    "followers": model_items.PATTERNS["followers"],
}
FIXED = model_items.FIXED | {
    "messages": {"coOwners": CO_OWNERS, "retention": "900s"},
    "inboxes": {"items": {"owner": BY_NAME, "joint": True}},
}


@dataclass
class CoOwner:
    deletes: bool  # their erasure deletes the record
    has_left: bool = False


def present(record):
    return {id_ for id_, co_owner in record.co_owners.items() if not co_owner.has_left}


class SharedModel(Model):
    def is_restricted(self, ids):
        return any(self.in_force(id_).is_restricted for id_ in ids)

    def is_joint(self, key):
        return self.policy(key).get("items", {}).get("joint", False)

    def deadline(self, record, collection=None):
        if self.is_restricted(present(record)):
            return record.ttl
        return super().deadline(record, collection)

    def denial(self, asker, record, right):
        if record.items is None and record.name and self.is_joint(record.key):
            return self.denial_of_joint_item(asker, record, right)
        if not record.co_owners:
            return super().denial(asker, record, right)
        people = {record.owner} | present(record)
        if asker.owner not in (None, *(people if right == "read" else [record.owner])):
            return self.callers_fault(asker) or "not_owner"
        reasons = [self.denial_for(record.owner, asker, record, right)]
        for id_, co_owner in record.co_owners.items():
            is_blockable = co_owner.deletes and not co_owner.has_left
            reasons.append(self.denial_for(id_, asker, record, right, obeys_block=is_blockable))
        if asker.owner and right == "read" and self.is_restricted(people - {asker.owner}):
            reasons.append("restricted")
        return first(reasons)

    def denial_for(self, person, asker, record, right, obeys_block=True):
        """Decide as if the record were this person's alone, and as if an owner who asks were this person."""
        asker = replace(asker, owner=asker.owner and person)
        return super().denial(asker, replace(record, owner=person), right, obeys_block)

    def denial_of_joint_item(self, asker, item, right):
        is_keys_owner = asker.owner == item.key[:2] != item.owner
        if not is_keys_owner or right in ("create", "write"):
            return super().denial(asker, item, right)
        restriction = "restricted" if right == "read" and self.is_restricted([item.owner]) else None
        return first([self.denial_for(item.owner, asker, item, right), restriction])

    def co_owned(self, ids):
        return [each for each in self.records.values() if each.owner not in ids and present(each) & ids]

    def erase(self, owner, ids, block=0):
        # A record that an earlier erasure has kept still names the person.
        people = [{record.owner, *record.co_owners} for record in self.records.values() if record.co_owners]
        others = set().union(*[each for each in people if each & ids]) - ids
        restricted = {id_ for id_ in others if self.is_restricted([id_])}
        self.leave(self.backup, ids, restricted)
        deleted, kept = self.leave(self.records, ids, restricted)
        records, *rest = super().erase(owner, ids, block, keeps_some=kept > 0)
        return [records + deleted, *rest, kept]

    def leave(self, stored, ids, restricted):
        """Take the person out of other people's records. Gives how many go, and how many are kept."""
        deleted = kept = 0
        for record in [each for each in stored.values() if each.owner not in ids]:
            theirs = [record.co_owners[id_] for id_ in record.co_owners.keys() & ids]
            if any(each.deletes for each in theirs) and not restricted & {record.owner, *record.co_owners}:
                record.ttl = -inf
                deleted += 1
            elif theirs:
                for each in theirs:
                    each.has_left = True
                kept += self.now < self.deadline(record)  # their restriction may have been all that kept it
        return deleted, kept


class SharedRun(ItemRun):
    model_class = SharedModel
    keys = COLLECTIONS
    patterns = PATTERNS
    fixed = FIXED

    def weights(self):
        further = {self.add: 15, self.string: 50, self.list_keys: 3, self.erase: 2.5}
        return super().weights() | further | {self.time_field: 0}  # its keys have no hash

    async def string(self, _):
        operation = self.random.choices([self.get, self.put, self.delete_or_expire], [6, 5, 1])[0]
        await operation(self.random.choice(MESSAGES))

    async def put(self, key):
        old = self.model.records.get(key)
        record = self.model.prospect(self.asker, key)
        to = self.some(EVERYONE, 0.15)
        cc = self.some(EVERYONE, 0.15)
        record.value = json.dumps({"to": to, "cc": cc}).encode()
        for id_ in {*to, *cc} - {record.owner}:
            has_left = bool(old) and id_ in old.co_owners and old.co_owners[id_].has_left
            record.co_owners[id_] = CoOwner(deletes=id_ in to, has_left=has_left)
        reason = (old and self.denial(old, "write")) or self.denial(record, "write" if old else "create")
        if await self.expect(["SET", key, record.value], b"OK", reason):
            self.model.records[key] = record

    def exported(self, ids):
        records, items = super().exported(ids)
        return records + self.model.co_owned(ids), items

    def is_exported_with_its_key(self, item, ids):
        return self.model.is_joint(item.key) or super().is_exported_with_its_key(item, ids)

    def counts_in(self, receipt):
        return [*super().counts_in(receipt), receipt["keptForOthers"]]
