"""Says whose a stored record or item is after a manifest has changed, and from when that may destroy it.

The change may be a typo. So the sealed record keeps its former owner until the grace is over, and what only
the new owner's erasures and retention cover is hidden meanwhile, not deleted.
"""

from __future__ import annotations

import asyncio
from typing import Final

from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError
from gdpruler.policy.attribution import JOINT_ITEMS, Aspect, Attribution, Moment
from gdpruler.policy.co_owners import CoOwners, under_new_rule
from gdpruler.policy.facts import Principal
from gdpruler.policy.retention import NEVER
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.clock import SECOND
from gdpruler.storage.index.entries import Entry, Reattributed, Subject
from gdpruler.storage.index.owners import Owners
from gdpruler.storage.index.shared import Shared
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.ownership import co_owners_in_value, owner_in_value, stops_lifetimes

_WEEK: Final = 7 * 86_400 * SECOND


class Reattribution:
    def __init__(self, owners: Owners, ledger: LedgerState) -> None:
        # In microseconds.
        self.grace = _WEEK
        # The two counts are equal once every record has been looked at since the last change.
        self.changes = 0
        self.applied = 0
        # Entries whose owners are in their values, which are yet to be read.
        self.unread: set[Entry] = set()
        # Set whenever a change, or an unread entry, is added.
        self.has_work = asyncio.Event()
        self._owners = owners
        self._ledger = ledger

    @property
    def attribution(self) -> Attribution:
        return self._ledger.attribution

    @property
    def is_under_way(self) -> bool:
        return self.changes != self.applied or bool(self.unread)

    def use_grace(self, grace: int) -> None:
        self.grace = grace

    def note_change(self) -> None:
        """Note that any record may now have another owner."""
        self.changes += 1
        self.has_work.set()

    def note_applied(self, changes: int) -> None:
        """Note that every record has been looked at since there were this many changes."""
        self.applied = changes

    def mark_read(self, entry: Entry) -> None:
        """Note that the entry's value need not be read for its owner any more."""
        if self.unread:
            self.unread.discard(entry)

    def subject(self, entry: Entry, named: Principal | None) -> Subject:
        """Return the entry's owner, given whom its DataPolicy names. Naming nobody changes no owner."""
        stored = entry.subject.stored
        if named is not None and named != stored.id and self.since(entry) is not None:
            return self._owners.in_place_of(stored.id, named)
        if stored is entry.subject:
            return stored
        return self._owners.subject(stored.id)

    def by_key(self, entry: Entry, in_key: bytes | None) -> Subject:
        """Return the subject as far as the name tells. If the value may tell more, the entry is `unread`."""
        self.mark_read(entry)
        policy = entry.group.policy
        named: Principal | None = in_key
        if policy is not None:
            if policy.has_people_in_value and self._may_name_former_owner(entry):
                self.unread.add(entry)
                self.has_work.set()
            belongs_to_writer = isinstance(entry.subject.stored.id, str)
            if policy.is_nobodys and belongs_to_writer:
                named = NOBODY
        return self._owners.with_co_owners(self.subject(entry, named), entry.subject.stored_co_owners)

    def by_value(self, entry: Entry, value: Value, now: int) -> Subject:
        """Return the subject of an `unread` entry. It raises NotLoaded if a part of the value is missing."""
        policy = entry.group.policy
        owner = entry.subject.sole
        # The sweeper comes after this, so a hash may still have fields that have expired.
        now_ms = 0 if stops_lifetimes(entry.terms) else now // 1000
        if policy is not None and policy.has_owner_in_value:
            try:
                owner = self.subject(entry, owner_in_value(value, policy, now_ms))
            except CommandError:
                owner = self.subject(entry, None)
        co_owners = self._co_owners(entry, value, owner.id, now_ms)
        self.mark_read(entry)
        return self._owners.with_co_owners(owner, co_owners)

    def _co_owners(self, entry: Entry, value: Value, owner: Principal, now_ms: int) -> CoOwners:
        """Return the co-owners under the rule in force. A rule that names nobody changes none."""
        stored = entry.subject.stored_co_owners
        if self._co_owners_since(entry) is None:
            return stored
        try:
            named = co_owners_in_value(value, entry.group.policy, owner, stored, now_ms)
        except CommandError:
            return stored
        return under_new_rule(stored, named) if named else stored

    def since(self, entry: Entry) -> Moment | None:
        """Return when the manifests last changed where this record's or item's owner comes from."""
        policy = entry.group.policy
        if policy is None:
            return None
        aspect = Aspect.ITEM_OWNERS if policy is policy.for_items else Aspect.OWNER
        return self.attribution.since(entry.name, aspect, policy.owner)

    def _co_owners_since(self, entry: Entry) -> Moment | None:
        policy = entry.group.policy
        if policy is None or policy.co_owners is None:
            return None
        return self.attribution.since(entry.name, Aspect.CO_OWNERS, policy.co_owners)

    def last_change_of(self, entry: Entry) -> int:
        """Return when the manifests last changed where any of a key's people come from, or 0."""
        moments = [self.since(entry), self._co_owners_since(entry)]
        policy = entry.group.policy
        if policy is not None and policy.item_owner is not None:
            moments.append(self.attribution.since(entry.name, Aspect.ITEM_OWNERS, policy.item_owner))
        first = self.attribution.first_change
        return max([moment.time for moment in moments if moment and moment.version > first], default=0)

    def grace_ends(self, entry: Entry) -> int:
        return self._end_of_grace(self.since(entry))

    def _end_of_grace(self, since: Moment | None) -> int:
        return NEVER if since is None else min(since.time + self.grace, NEVER)

    def is_joint(self, item: Entry, now: int) -> bool:
        """Return whether an item of a policy with `joint` belongs to its key's owner by now."""
        if item.subject.stored.id == NOBODY:  # it was theirs before its DataPolicy named anyone
            return True
        since = self.attribution.since(item.name, Aspect.JOINT_ITEMS, JOINT_ITEMS)
        if since is None:
            return item.version > self.attribution.last_change
        if since.version <= self.attribution.first_change:  # an older item has moved in, and was joint there
            return True
        return item.version > since.version or now >= self._end_of_grace(since)

    def gone_at(self, entry: Entry) -> int:
        """Return the instant from which the record or item may be deleted. It is 0 for an erased one."""
        subject = entry.subject
        if isinstance(subject, Shared):
            return self._shared_gone_at(entry, subject)
        if not isinstance(subject, Reattributed):
            return 0 if entry.is_erased else entry.deadline()
        as_named = entry.owned_by(subject.named)
        since = self.since(entry)
        # An erasure that was asked for after the change needs no grace.
        if since is not None and as_named.is_erased and subject.named.erased > since.version:
            return 0
        gone_as_stored = self.gone_at(entry.owned_by(subject.former))
        gone_as_named = max(self.grace_ends(entry), self.gone_at(as_named))
        return min(gone_as_stored, gone_as_named)

    def _shared_gone_at(self, entry: Entry, subject: Shared) -> int:
        as_owners = entry.owned_by(subject.owner)
        if as_owners.is_erased:
            return self.gone_at(as_owners)
        if entry.is_erased:
            return 0
        if entry.terms.consent.restricted_for_another:
            return entry.deadline()
        return self.gone_at(as_owners)

    def due(self, entry: Entry) -> int:
        """Return when a record is either deleted, or sealed anew under the people in force."""
        return min(self.gone_at(entry), self.settles_at(entry))

    def settles_at(self, entry: Entry) -> int:
        """Return when the next grace ends that keeps a record's stored people, or NEVER if none does."""
        subject = entry.subject
        ends = self.grace_ends(entry) if isinstance(subject.sole, Reattributed) else NEVER
        if isinstance(subject, Shared) and subject.has_changed_co_owners:
            return min(ends, self._end_of_grace(self._co_owners_since(entry)))
        return ends

    def settled(self, entry: Entry, subject: Subject, now: int) -> Subject:
        """Return the record's subject without the former people whose grace is over."""
        owner = subject.sole
        if isinstance(owner, Reattributed) and self.grace_ends(entry) <= now:
            owner = self._owners.subject(owner.id)
        co_owners = subject.co_owners
        if isinstance(subject, Shared) and self._end_of_grace(self._co_owners_since(entry)) <= now:
            co_owners = subject.co_owners_after_grace()
        return self._owners.with_co_owners(owner, co_owners)

    def _may_name_former_owner(self, entry: Entry) -> bool:
        # A write during the grace keeps the former owner too.
        return entry.version <= self.attribution.last_change + max(self.grace, _WEEK)
