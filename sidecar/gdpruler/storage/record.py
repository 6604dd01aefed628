"""One key as commands see it."""

from __future__ import annotations

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.values import Value
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.records.addresses import TAG_BYTES


class Record:
    """One key as commands see it, and change it in place. Between commits it may be ahead of the index."""

    __slots__ = (
        "address",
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
        "stored_bytes",
        "subject",
        "terms",
        "used",
        "valid_until",
        "value",
        "weight",
        "written",
    )  # fmt: skip

    def __init__(self, db: int, name: bytes, address: bytes, subject: Subject, terms: Terms) -> None:
        self.db = db
        self.name = name
        self.address = address
        self.digest = address[TAG_BYTES:]  # how the log knows it
        # For a key that does not exist, those that a write by the caller would give it.
        self.subject = subject
        self.terms = terms
        self.exists = self.is_damaged = False
        self.itemized = False  # its items have tags, or its DataPolicy wants them to
        self.kind = Kind.STRING
        self.value: Value | None = None  # None until it is loaded
        self.written = 0  # 0: with the open commit
        self.pinned = self.expires_at = 0
        # As of its last commit, if the next can use them again.
        self.metadata: bytes | None = None
        self.entry: Entry | None = None
        self.commit = 0  # the number of the last commit that changed it
        # It needs no second look before this instant, while the working set has this epoch.
        self.valid_until = self.epoch = 0
        self.stored_bytes = 0
        self.weight = 0  # 0 while it is not in the working set
        # The instant of its last use, and what that was when eviction last passed it over.
        self.used = self.passed = 0

    @property
    def lists_owners(self) -> bool:
        """It is a collection of nobody's, in which owners may have items."""
        policy, is_collection = self.terms.policy, self.kind is not Kind.STRING or not self.exists
        return is_collection and self.subject.id == NOBODY and bool(policy and policy.item_owner)

    def deadline(self, now: int) -> int:
        return self.terms.deadline(self.written or now, self.pinned, self.expires_at * 1000)
