"""Finds a key's record, and keeps the working set's copy in step with the index.

The index knows whether a key is live, whose it is and under which terms. A record in the working set has
a copy of that, which an erasure, a change of consent or the passing of time may outdate. The one exception
is a record in the open commit: the index does not have its change yet, so the record itself counts.
"""

from __future__ import annotations

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.policy.facts import Principal
from gdpruler.policy.terms import Terms, terms_of
from gdpruler.storage.commits import Committer
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.primary import Index
from gdpruler.storage.misses import ItemsNotReady
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import Addresses
from gdpruler.storage.working_set import WorkingSet


class Finder:
    def __init__(
        self, index: Index, working_set: WorkingSet, commits: Committer, addresses: Addresses
    ) -> None:
        self._index = index
        self._working_set = working_set
        self._commits = commits
        self._addresses = addresses

    def find(self, db: int, name: bytes, now: int) -> Record | None:
        """Return the key's record if it is live. It is then in the working set, but may lack its value.

        If its `valid_until` is 0, no decision may rest on it before `read_owner`.
        """
        record = self._working_set.records[db].get(name)
        if record is not None and record.commit == self._commits.open.number:
            return self._validated(record, now)

        entry = self._index.find(db, name)
        if record is not None and (entry is None or not record.exists or record.is_damaged):
            self._working_set.drop(record)
            record = None
        if entry is None:
            return None
        terms = entry.terms
        if not entry.is_live(terms, now):
            if record is not None:
                self._commits.note_hidden(record)
                record.valid_until = 0
                if not self._index.expires_item_by_item(entry, now):  # or the sweeper needs it
                    self._working_set.drop(record)
            return None

        if record is None:
            record = self._new_record(entry, terms)
        _copy_metadata(entry, terms, record)
        unread = self._index.reattribution.unread
        if unread and entry in unread:
            record.valid_until = 0
            return record
        return self._validated(record, now)

    def find_expiring(self, db: int, name: bytes, now: int) -> Record | None:
        """Return the record of a key that expires item by item. Only the sweeper may use it."""
        entry = self._index.find(db, name)
        if entry is None or not self._index.expires_item_by_item(entry, now):
            return None
        record = self._working_set.records[db].get(name)
        if record is not None and record.commit == self._commits.open.number:
            return record
        if record is None:
            record = self._new_record(entry, entry.terms)
        _copy_metadata(entry, entry.terms, record)
        record.valid_until = 0
        return record

    def require_swept(self, db: int, name: bytes, certain: int) -> None:
        """Make a command wait if the key that `find` has not given may yet stay for some of its items."""
        record = self._working_set.records[db].get(name)
        if record is not None and record.commit == self._commits.open.number:
            if record.exists:
                raise NotLoaded([(db, name, None)])  # until the index has it
            return
        entry = self._index.names[db].get(name)
        if entry is not None and self._index.expires_item_by_item(entry, certain):
            raise ItemsNotReady(entry)

    def _new_record(self, entry: Entry, terms: Terms) -> Record:
        record = Record(entry.db, entry.name, self._addresses.of(entry.db, entry.name), entry.subject, terms)
        record.exists = True
        record.kind = entry.group.shape.kind
        self._working_set.add(record)
        return record

    def _validated(self, record: Record, now: int) -> Record | None:
        """Note until when the record needs no second look, and return it if it is live."""
        record.valid_until = record.deadline(now)
        record.epoch = self._working_set.epoch
        if record.exists and now < record.valid_until:
            return record
        record.valid_until = 0
        if record.itemized and record.kind is not Kind.STRING:
            return None  # the sweeper will see to its items
        # It has ended since it joined the open commit, which now deletes it.
        record.exists = False
        record.value = None
        return None

    def read_owner(self, record: Record, now: int) -> Record | None:
        """Look for a record's owner in its value, after a manifest has changed where the owner is named."""
        if record.value is None:
            raise NotLoaded([(record.db, record.name, None)])
        entry = self._index.names[record.db][record.name]
        self._index.give(entry, self._index.reattribution.by_value(entry, record.value, now))
        self._index.schedule(entry, now)
        return self.find(record.db, record.name, now)

    def keep_stored_owner(self, record: Record, now: int) -> Record | None:
        """Give up on `read_owner` for a record whose value cannot be read."""
        self._index.reattribution.mark_read(self._index.names[record.db][record.name])
        return self.find(record.db, record.name, now)

    def missing_record(self, db: int, name: bytes, writer: Principal) -> Record:
        """Return a record for a key that `find` does not give. It does not exist yet, or it is damaged."""
        policy, owner = self._index.policies.first_owner(name, writer)
        subject = self._index.owners.subject(owner)
        terms = terms_of(policy, subject.consent)
        has_items = policy is not None and policy.items is not None

        record = self._working_set.records[db].get(name)
        if record is not None and record.exists:  # it has expired, and the sweeper has given up on it
            self._working_set.drop(record)
        elif record is not None:  # the open commit deletes it
            record.subject = subject
            record.terms = terms
            record.pinned = 0
            record.expires_at = 0
            record.age = 0
            record.itemized = has_items
            return record

        record = Record(db, name, self._addresses.of(db, name), subject, terms)
        record.itemized = has_items
        # The key may be missing only because of a removal that is still pending. A reply must wait for that.
        record.commit = self._commits.last_removal
        if record.address in self._index.damaged:
            record.exists = True
            record.is_damaged = True
        elif self.is_unindexed(db, name, record.address):
            raise NotLoaded([(db, name, None)])
        return record

    def is_unindexed(self, db: int, name: bytes, address: bytes) -> bool:
        """Return whether the engine may have a key that the index lacks, since that is being rebuilt."""
        unindexed = self._index.unindexed
        if not unindexed.slots:
            return False
        return unindexed.covers(name, address) and name not in self._index.names[db]


def _copy_metadata(entry: Entry, terms: Terms, record: Record) -> None:
    if terms is not record.terms or entry.times or record.entry is not entry:
        record.metadata = None
    record.subject = entry.current_subject()
    record.terms = terms
    record.written = entry.written
    policy = terms.policy
    record.itemized = entry.group.shape.has_items or (policy is not None and policy.items is not None)
    if entry.times or record.pinned:
        record.age = entry.age
        record.pinned = entry.pinned
        record.expires_at = entry.expires_at
