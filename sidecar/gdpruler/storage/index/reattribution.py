"""Whose a stored record or item is after a manifest has changed, and from when that may destroy it.

The change may be a typo. So the sealed record keeps its former owner until the grace is over, and what only
the new owner's erasures and retention cover is hidden meanwhile, not deleted.
"""

from __future__ import annotations

from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.tagged import TaggedHash
from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError
from gdpruler.policy.attribution import Attribution, Moment
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.facts import Principal
from gdpruler.policy.retention import NEVER
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.clock import SECOND
from gdpruler.storage.index.entries import Entry, Reattributed, Subject
from gdpruler.storage.index.owners import Owners
from gdpruler.storage.ledger.state import LedgerState

_WEEK = 7 * 86_400 * SECOND


def named_in(value: Value | None, policy: Policy | None) -> bytes | None:
    """The owner that a record's value names."""
    if policy is None or not policy.owner.is_in_value:
        return None
    if policy.owner.kind == "json":
        return policy.owner.in_value(value) if isinstance(value, bytes) else None
    field = policy.owner.field.encode()
    if type(value) is TaggedHash:
        if row := value.get(field):
            return policy.owner.in_value(row.value)
        value = value.untagged
    return policy.owner.in_value(value.get(field) or b"") if type(value) is Hash else None


class Reattribution:
    def __init__(self, owners: Owners, ledger: LedgerState) -> None:
        self.grace = _WEEK
        self.changes = self.applied = 0  # they are equal once every record has been looked at
        self.unread: set[Entry] = set()  # their owners are in their values, which are yet to be looked at
        self._owners = owners
        self._ledger = ledger

    @property
    def attribution(self) -> Attribution:
        return self._ledger.attribution

    @property
    def is_under_way(self) -> bool:
        return self.changes != self.applied or bool(self.unread)

    def mark_read(self, entry: Entry) -> None:
        """Note that the entry's value need not be looked at for its owner any more."""
        if self.unread:
            self.unread.discard(entry)

    def subject(self, entry: Entry, named: Principal | None) -> Subject:
        """`named` is whom its DataPolicy names. Naming nobody changes no owner."""
        stored = entry.subject.stored
        if named is None or named == stored.id or self.since(entry) is None:
            return self._owners.subject(stored.id) if stored is not entry.subject else stored
        return self._owners.in_place_of(stored.id, named)

    def by_key(self, entry: Entry, in_key: bytes | None) -> Subject:
        """As far as the name tells. If the value may tell more, the entry becomes `unread`."""
        policy, is_unattributed = entry.group.policy, isinstance(entry.subject.stored.id, str)
        self.unread.discard(entry)
        # A write during the grace keeps the former owner too.
        is_older = entry.version <= self.attribution.last_change + max(self.grace, _WEEK)
        if policy and policy.owner.is_in_value and is_older:
            self.unread.add(entry)
        is_nobodys = policy is not None and policy.owner.kind == "none" and is_unattributed
        return self.subject(entry, NOBODY if is_nobodys else in_key)

    def by_value(self, entry: Entry, value: Value) -> Subject:
        """For an entry that is `unread`. It raises if a part is not at hand."""
        try:
            named = named_in(value, entry.group.policy)
        except CommandError:
            named = None
        self.unread.discard(entry)
        return self.subject(entry, named)

    def since(self, entry: Entry) -> Moment | None:
        policy = entry.group.policy
        if policy is None:
            return None
        return self.attribution.since(entry.name, policy.owner, of_items=policy is policy.for_items)

    def grace_ends(self, entry: Entry) -> int:
        since = self.since(entry)
        return min(since.time + self.grace, NEVER) if since else NEVER

    def gone_at(self, entry: Entry) -> int:
        """From when it may be deleted."""
        subject = entry.subject
        if not isinstance(subject, Reattributed):
            return 0 if entry.is_erased else entry.deadline()
        as_named, since = entry.owned_by(subject.named), self.since(entry)
        if since and as_named.is_erased and subject.named.erased > since.version:
            return 0
        as_stored = self.gone_at(entry.owned_by(subject.former))
        return min(as_stored, max(self.grace_ends(entry), self.gone_at(as_named)))

    def due(self, entry: Entry) -> int:
        """When a reattributed record is either deleted, or sealed anew under the owner in force."""
        return min(self.gone_at(entry), self.grace_ends(entry))
