"""Puts new manifests and new ledger events into force in the index.

A change begins with `begin_change`. Nothing may wait between that and the operations here, so that no
request sees half of it.
"""

from __future__ import annotations

from collections.abc import Collection

from gdpruler.policy.policies import Policies
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.internals import Internals


class TermChanges:
    def __init__(self, internals: Internals) -> None:
        self._index = internals.index
        self._commits = internals.commits
        self._working_set = internals.working_set
        self._clock = internals.clock

    def begin_change(self) -> None:
        """Store every write so far under the old terms, and have each record in use looked at again."""
        self._commits.close()
        self._working_set.outdate()

    def use_policies(self, policies: Policies, indexes: Collection[str], reattribution_grace_ms: int) -> None:
        index = self._index
        index.set_policies(policies)
        grace = reattribution_grace_ms * 1000
        if grace != index.reattribution.grace:
            index.reattribution.use_grace(grace)
            index.regroup(reattribute=False)
        if index.indexes != frozenset(indexes):
            index.set_indexes(indexes)
        if any(group.clear for group in index.groups):
            index.request_scan()  # the scan encrypts what may no longer be in the clear

    def follow_patterns(self, *, have_owners_changed: bool) -> None:
        """Have every record placed anew, after the ledger has recorded other patterns or retentions."""
        self._index.regroup(reattribute=have_owners_changed)

    def follow_consent(self, subjects: list[Subject]) -> None:
        """Give the subjects the consent and the erasures that the ledger now has."""
        for subject in subjects:
            self._index.owners.update(subject)

    def review_deadlines(self, pseudonym: bytes) -> None:
        """Have the scanner and the sweeper look at the owner's data, some of which may now end sooner."""
        self._index.owners_to_scan.update(self._index.owners.subjects_of(pseudonym))
        self._index.items.review(pseudonym)

    def expired_records(self, subject: Subject) -> list[Entry]:
        """Return the subject's records that may be deleted, by the consent that it has so far."""
        self._commits.close()
        index = self._index
        entries = subject.members() if index.owners.is_indexed else index.walk_all()
        own = [entry for entry in entries if entry.subject is subject]
        for entry in own:
            if entry.group.stale:
                index.refresh(entry)
        now = self._clock.trusted
        expired = [entry for entry in own if index.reattribution.gone_at(entry) <= now]
        # The restriction keeps a key with other people's items, since those may have to stay.
        return [
            entry
            for entry in expired
            if not (index.expires_item_by_item(entry, now) and index.items.may_have_owners(entry))
        ]
