"""Says whose a stored record or item is after a manifest has changed, and from when that may destroy it.

The change may be a typo. So the sealed record keeps its former owner until the grace is over, and what only
the new owner's erasures and retention cover is hidden meanwhile, not deleted.
"""

from __future__ import annotations

import asyncio
from typing import Final

from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError
from gdpruler.policy.attribution import Attribution, Moment
from gdpruler.policy.facts import Principal
from gdpruler.policy.retention import NEVER
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.clock import SECOND
from gdpruler.storage.index.entries import Entry, Reattributed, Subject
from gdpruler.storage.index.owners import Owners
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.ownership import owner_in_value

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
        """Return the entry's subject, given whom its DataPolicy names. Naming nobody changes no owner."""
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
        if policy is None:
            return self.subject(entry, in_key)
        if policy.has_owner_in_value and self._may_name_former_owner(entry):
            self.unread.add(entry)
            self.has_work.set()
        belongs_to_writer = isinstance(entry.subject.stored.id, str)
        if policy.is_nobodys and belongs_to_writer:
            return self.subject(entry, NOBODY)
        return self.subject(entry, in_key)

    def by_value(self, entry: Entry, value: Value) -> Subject:
        """Return the subject of an `unread` entry. It raises NotLoaded if a part of the value is missing."""
        try:
            named = owner_in_value(value, entry.group.policy)
        except CommandError:
            named = None
        self.mark_read(entry)
        return self.subject(entry, named)

    def since(self, entry: Entry) -> Moment | None:
        """Return when the manifests last changed where this record's or item's owner comes from."""
        policy = entry.group.policy
        if policy is None:
            return None
        return self.attribution.since(entry.name, policy.owner, of_items=policy is policy.for_items)

    def grace_ends(self, entry: Entry) -> int:
        since = self.since(entry)
        if since is None:
            return NEVER
        return min(since.time + self.grace, NEVER)

    def gone_at(self, entry: Entry) -> int:
        """Return the instant from which the record or item may be deleted. It is 0 for an erased one."""
        subject = entry.subject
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

    def due(self, entry: Entry) -> int:
        """Return when a reattributed record is either deleted, or sealed anew under the owner in force."""
        return min(self.gone_at(entry), self.grace_ends(entry))

    def _may_name_former_owner(self, entry: Entry) -> bool:
        # A write during the grace keeps the former owner too.
        return entry.version <= self.attribution.last_change + max(self.grace, _WEEK)
