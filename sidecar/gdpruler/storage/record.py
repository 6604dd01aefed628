"""One key as commands see it, and the undo steps that take a command's changes to it back."""

from __future__ import annotations

from typing import Final

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.undo import Step
from gdpruler.datatypes.values import Value
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.records.addresses import TAG_BYTES

# Only a few values above this size are loaded at once, which bounds the memory that one request can take.
SMALL_VALUE_BYTES: Final = 1 << 15
_STRING: Final = Kind.STRING


class Record:
    """A key with its metadata and, once that is loaded, its decoded value.

    Commands change a record in place, so between commits it may be ahead of its entry in the index. Only a
    transaction may change one, since that saves the old state and adds the record to the open commit first.
    Apart from that, `finder` keeps it in step with the index, which is no change and is never undone.

    A key that does not exist has a record too. Its owner and terms are those that a write would give it.
    """

    __slots__ = (
        "address",
        "age",
        "commit",
        "db",
        "digest",
        "entry",
        "epoch",
        "exists",
        "expires_at",
        "is_damaged",
        "itemized",
        "kind",
        "metadata",
        "name",
        "passed",
        "pinned",
        "retainers",
        "stored_bytes",
        "subject",
        "terms",
        "used",
        "valid_until",
        "value",
        "weight",
        "written",
    )

    def __init__(self, db: int, name: bytes, address: bytes, subject: Subject, terms: Terms) -> None:
        self.db = db
        self.name = name
        self.address = address  # its key in the engine
        self.digest = address[TAG_BYTES:]  # how the audit log knows it
        self.subject = subject
        self.terms = terms
        self.exists = False
        self.is_damaged = False
        self.itemized = False  # its items have tags, or its DataPolicy wants them to
        self.kind = _STRING
        self.value: Value | None = None  # None until it is loaded
        self.written = 0  # the instant of its last write; 0 while that is in the open commit
        self.pinned = 0  # the instant at which a pin ends it, or 0
        self.expires_at = 0  # the Redis TTL in Unix milliseconds, or 0
        self.age = 0  # from `pack_age`

        # For commits.
        self.commit = 0  # the number of the last commit that changed it
        self.entry: Entry | None = None  # as of that commit
        self.metadata: bytes | None = None  # packed by that commit, if the next one can use it again

        # It need not be compared with the index before this instant, while the working set has this epoch.
        self.valid_until = 0
        self.epoch = 0

        # For the working set.
        self.stored_bytes = 0
        self.weight = 0  # 0 while it is not in the working set
        self.used = 0  # the instant of its last use
        self.passed = 0  # what `used` was when eviction last passed it over
        self.retainers = 0  # the waiting requests for which it must stay in memory

    @property
    def lists_owners(self) -> bool:
        """Whether it is a collection that belongs to nobody, in which owners may have items."""
        if self.exists and self.kind is _STRING:
            return False
        policy = self.terms.policy
        return self.subject.id == NOBODY and policy is not None and policy.item_owner is not None

    @property
    def is_in_working_set(self) -> bool:
        return self.weight != 0

    def deadline(self, now: int) -> int:
        """Return the instant at which it expires."""
        return self.terms.deadline(self.written or now, self.pinned, self.expires_at * 1000, self.age)

    def snapshot(self, terms: Terms) -> Record:
        """Return a copy of its metadata under these terms, which later changes leave alone."""
        copy = Record(self.db, self.name, self.address, self.subject, terms)
        copy.exists = True
        copy.kind = self.kind
        copy.written = self.written
        copy.pinned = self.pinned
        copy.expires_at = self.expires_at
        copy.age = self.age
        return copy

    @staticmethod
    def snapshot_of(entry: Entry, address: bytes, terms: Terms) -> Record:
        """Return such a copy for a record that is only in the index."""
        copy = Record(entry.db, entry.name, address, entry.current_subject(), terms)
        copy.exists = True
        copy.kind = entry.group.shape.kind
        copy.written = entry.written
        copy.pinned = entry.pinned
        copy.expires_at = entry.expires_at
        copy.age = entry.age
        return copy

    # A change that may follow `SavedValue`.

    def set_value(self, value: Value | None, written: int) -> None:
        self.value = value
        self.written = written

    # Changes that may follow `SavedMetadata`.

    def make_exist(self) -> None:
        self.exists = True
        self.is_damaged = False
        self.valid_until = 0

    def make_missing(self) -> None:
        self.exists = False
        self.is_damaged = False
        self.value = None
        self.pinned = 0
        self.expires_at = 0
        self.age = 0
        self.valid_until = 0

    def set_kind(self, kind: Kind) -> None:
        self.kind = kind

    def make_itemized(self) -> None:
        self.itemized = True

    def make_plain(self) -> None:
        self.itemized = False

    def set_ttl(self, expires_at: int) -> None:
        self.expires_at = expires_at
        self.valid_until = 0

    def pin_expiry(self, instant: int) -> None:
        self.pinned = instant

    def set_age(self, age: int) -> None:
        self.age = age

    def give_to(self, subject: Subject) -> None:
        self.subject = subject

    def use_terms(self, terms: Terms, written: int) -> None:
        """Put it under other terms, whose retention counts from `written`."""
        self.terms = terms
        self.written = written


class SavedValue(Step):
    """A record's value as it was before a write."""

    __slots__ = ("commit", "record", "value", "written")

    def __init__(self, record: Record) -> None:
        self.record = record
        self.value = record.value
        self.written = record.written
        self.commit = record.commit

    def undo(self) -> None:
        record = self.record
        record.value = self.value
        record.written = self.written
        record.commit = self.commit
        record.valid_until = 0


class SavedMetadata(Step):
    """The rest of a record as it was before a write. Saving it makes the next commit pack it anew."""

    __slots__ = (
        "age",
        "exists",
        "expires_at",
        "is_damaged",
        "itemized",
        "kind",
        "pinned",
        "record",
        "subject",
        "terms",
    )

    def __init__(self, record: Record) -> None:
        self.record = record
        self.exists = record.exists
        self.is_damaged = record.is_damaged
        self.itemized = record.itemized
        self.kind = record.kind
        self.subject = record.subject
        self.terms = record.terms
        self.pinned = record.pinned
        self.expires_at = record.expires_at
        self.age = record.age
        record.metadata = None

    def undo(self) -> None:
        record = self.record
        record.exists = self.exists
        record.is_damaged = self.is_damaged
        record.itemized = self.itemized
        record.kind = self.kind
        record.subject = self.subject
        record.terms = self.terms
        record.pinned = self.pinned
        record.expires_at = self.expires_at
        record.age = self.age
