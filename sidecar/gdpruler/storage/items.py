"""Reads a collection's items as entries, so that each is decided and ages as a record does.

An item's entry is made from its tag whenever it is needed, and is in no index. The index of items keeps only
where each owner's items lie and when each item is due. This module is the door to that index for commands:
it says whether a collection is fit to be used, and enters each commit's changes.

- An item that names nobody belongs to its record's owner, and shares the record's fate.
- A tag may be out of date, since a changed DataPolicy can name another owner. Until the sweeper has retagged
  the collection, each item's owner is derived again from the item itself.
- A hash field's lifetime is its entry's TTL. Unlike a key's, it deletes nothing that is restricted, or that a
  hold has spared.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Final

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.tagged import (
    AGE,
    AGE_BYTES,
    AGELESS,
    HAS_LIFETIME,
    LIFETIME_BYTES,
    TAG,
    TAG_BYTES,
    ItemChange,
    Row,
    Tagged,
    has_lifetime,
    lifetime_in_tag,
)
from gdpruler.datatypes.undo import Step, UndoLog
from gdpruler.errors import CommandError
from gdpruler.policy.attribution import Aspect
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.facts import Principal
from gdpruler.policy.retention import NEVER, birth_of, shorter
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.terms import Stamp
from gdpruler.storage.clock import Clock
from gdpruler.storage.index.entries import Entry, Group, Reattributed, Subject, pack_times
from gdpruler.storage.index.items import IndexedCollection
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.ownership import owner_in_item, stops_lifetimes
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import Addresses
from gdpruler.storage.records.metadata import Shape
from gdpruler.storage.working_set import WorkingSet

# The version of an item that was stored with no age, which every erasure covers.
OLDEST: Final = 1
# The version of an item that names nobody. No erasure covers it by itself.
WITH_RECORD: Final = NEVER

# In a tag's retention, this bit says that the owner's id is followed by what `pack_age` gave.
_HAS_MAX_AGE: Final = 1 << 63
_MAX_AGE_BYTES: Final = 16
_RETENTION_BITS: Final = HAS_LIFETIME - 1
_MOST_KNOWN_TAGS: Final = 16_384
_MOST_READERS: Final = 10_000
_pack_tag_numbers: Final = TAG.pack
_unpack_tag_numbers: Final = TAG.unpack_from
_unpack_age: Final = AGE.unpack_from


def pack_tag(
    version: int, written: int, retention: int, owner: bytes | None, age: int = 0, expires_at: int = 0
) -> bytes:
    """Return an item's tag. `age` is from `pack_age`, and `expires_at` is the end of a field's lifetime."""
    tail = b"" if owner is None else owner
    if age:
        retention |= _HAS_MAX_AGE
        tail += age.to_bytes(_MAX_AGE_BYTES)
    if expires_at:
        retention |= HAS_LIFETIME
        tail += expires_at.to_bytes(LIFETIME_BYTES)
    return _pack_tag_numbers(version, 0 if written == version else written, retention, len(tail)) + tail


def _has_max_age(tag: bytes) -> bool:
    return tag[AGE_BYTES] & 0x80 != 0


def owner_in_tag(tag: bytes) -> bytes:
    """Return the id in a tag, which is empty for an item that names nobody."""
    end = _end_of_age(tag)
    return tag[TAG_BYTES : end - _MAX_AGE_BYTES if _has_max_age(tag) else end]


def age_in_tag(tag: bytes) -> int:
    if not _has_max_age(tag):
        return 0
    end = _end_of_age(tag)
    return int.from_bytes(tag[end - _MAX_AGE_BYTES : end])


def _end_of_age(tag: bytes) -> int:
    return len(tag) - LIFETIME_BYTES if has_lifetime(tag) else len(tag)


def repack_tag(tag: bytes, retention: int, owner: bytes | None = None) -> bytes:
    """Return a tag with the same age, another retention, and the same owner unless one is given."""
    version, written = _unpack_age(tag)
    owner = owner or owner_in_tag(tag)
    return pack_tag(version, written or version, retention, owner, age_in_tag(tag), lifetime_in_tag(tag))


def birth_in_tag(tag: bytes) -> int:
    version, written = _unpack_age(tag)
    return birth_of(age_in_tag(tag), written or version)


def with_age(tag: bytes, age: int) -> bytes:
    """Return the tag with another result of `pack_age`."""
    return _with_times(tag, age, lifetime_in_tag(tag))


def with_lifetime(tag: bytes, expires_at: int) -> bytes:
    """Return the tag with another end of its field's lifetime, or with 0 none."""
    return _with_times(tag, age_in_tag(tag), expires_at)


def _with_times(tag: bytes, age: int, expires_at: int) -> bytes:
    version, written = _unpack_age(tag)
    return pack_tag(version, written or version, retention_in_tag(tag), owner_in_tag(tag), age, expires_at)


def retention_in_tag(tag: bytes) -> int:
    _, _, retention, _ = _unpack_tag_numbers(tag)
    return int(retention & _RETENTION_BITS)


def ages_with_key(item: Entry) -> bool:
    """Return whether an item is a field that has a tag only because its hash has lifetimes."""
    return item.group.shape.stamp.policy_retention == AGELESS


class _KnownTag:
    """What a tag's retention and owner stand for, under one DataPolicy in one database."""

    __slots__ = ("group", "subject")

    def __init__(self, subject: Subject, group: Group) -> None:
        self.subject = subject
        self.group = group


class Items:
    def __init__(
        self, index: Index, working_set: WorkingSet, ledger: LedgerState, addresses: Addresses
    ) -> None:
        self._index = index
        self._ledger = ledger
        self._addresses = addresses
        self._working_set = working_set
        # These are caches, which are valid for one epoch of terms.
        self._epoch = 0
        self._known_tags: dict[tuple[Policy | None, int], dict[bytes, _KnownTag]] = {}
        self._groups: dict[tuple[object, int, int], Group] = {}

    # For commands

    def needs_sweeping(
        self, record: Record, now: int, clock: Clock, waited_for: dict[Entry, int] | None
    ) -> Entry | None:
        """Return the record's entry if a command must wait for the sweeper before it uses the collection.

        That is so until all items are indexed under the terms in force, and while some are erased or due.
        `waited_for` has the collections that the request has already waited for, each with the epoch.
        """
        value = record.value
        if isinstance(value, Tagged) and value.is_new:
            return None
        index = self._index.items
        epoch = self._working_set.epoch
        entry = self._index.names[record.db][record.name]
        indexed = index.collections.get(entry)
        if indexed is None or not indexed.is_whole:
            return entry
        has_waited = waited_for is not None and waited_for.get(entry) == epoch
        if indexed.terms is not record.terms or indexed.epoch != epoch:
            if indexed.basis != self.basis(record):
                # After one wait, only a write has changed it. That may be the request's own, which the
                # sweeper would never get to see.
                return None if has_waited else entry
            indexed.confirm_basis(record.terms, epoch)
        if not indexed.pending and now < index.next_due:
            return None
        # A request waits once. What expires after that is only hidden, or steady expiry could starve it.
        if has_waited:
            return None
        certain = clock.certain(now)
        index.take_due(certain)
        return entry if indexed.pending or index.next_due <= certain else None

    def request_tags(self, record: Record) -> Entry:
        """Have the sweeper tag a stored plain hash when it next looks at it. Return the entry to wait for."""
        entry = self._index.names[record.db][record.name]
        self._index.items.request_tags(entry)
        return entry

    def open(self, record: Record, value: Tagged) -> ItemEntries:
        """Return the items of a collection that needs no sweeping, for one command."""
        indexed = None
        if not value.is_new:
            indexed = self._index.items.collections[self._index.names[record.db][record.name]]
        return ItemEntries(self, self._index, record, value.kind, indexed)

    def entry(self, record: Record, row: Row, rederive: bool, kind: Kind | None = None) -> Entry:
        """Return an item as an entry.

        `rederive` asks the DataPolicy too, which may have come to name another owner than the tag does.
        `kind` is the row's, where the record is yet to become of that kind.
        """
        known_tags = self.known_tags(record)
        version: int
        written: int
        version, written = _unpack_age(row.tag)
        retention = retention_in_tag(row.tag)
        if self._ledger.erased_items and self._was_erased(record, row, version, kind or record.kind):
            long_ago = pack_times(OLDEST, 0, OLDEST)
            return Entry(record.name, record.subject, self._records_group(record, 0), WITH_RECORD, long_ago)
        owner = owner_in_tag(row.tag)
        named = _named_by_policy(record, row, kind or record.kind) if rederive else None
        if owner or (named and named != record.subject.id):
            known = known_tags.get(row.tag[AGE_BYTES:])
            if known is None:
                known = _KnownTag(self._index.subject(owner or NOBODY), self._group(record, retention))
                if owner and not (_has_max_age(row.tag) or has_lifetime(row.tag)):
                    known_tags[row.tag[AGE_BYTES:]] = known
            times = pack_times(written, 0, 0, age_in_tag(row.tag))
            item = Entry(record.name, known.subject, known.group, version, times)
            if named and named != owner:
                item = item.owned_by(self._index.reattribution.subject(item, named))
            if item.subject.id != NOBODY:
                return _under_lifetime(item, row.tag)
        group = self._records_group(record, retention)
        if group.shape.stamp.policy_retention == AGELESS:
            times = pack_times(NEVER, 0, 0)  # from which no retention ever ends
        else:
            times = pack_times(written or version, record.pinned, 0)
        return _under_lifetime(Entry(record.name, record.subject, group, WITH_RECORD, times), row.tag)

    def reference(self, record: Record, row: Row, kind: Kind) -> bytes:
        """Return how the ledger knows an item whose tag may not tell, in a backup, that it was erased."""
        value = row.value if kind is Kind.HASH else b""
        return self._addresses.item_digest(record.address, row.name, value)

    def _was_erased(self, record: Record, row: Row, version: int, kind: Kind) -> bool:
        erased = self._ledger.erased_items.get(record.address)
        return erased is not None and version <= erased.get(self.reference(record, row, kind), 0)

    def is_joint(self, item: Entry, now: int) -> bool:
        """Return whether an item that names someone also belongs to its key's owner, the grace being over."""
        policy = item.group.policy
        return policy is not None and policy.has_joint_items and self._index.reattribution.is_joint(item, now)

    def known_tags(self, record: Record) -> dict[bytes, _KnownTag]:
        """Return what `entry` has made of tags that name an owner, by what follows the age in them.

        It is valid until the transaction ends.
        """
        if self._epoch != self._working_set.epoch:
            self._epoch = self._working_set.epoch
            self._known_tags = {}
            self._groups = {}
        place = (record.terms.policy, record.db)
        known = self._known_tags.get(place)
        if known is None or len(known) > _MOST_KNOWN_TAGS:
            known = {}
            self._known_tags[place] = known
        return known

    # For the index of items

    def basis(self, record: Record) -> object:
        """Return all that the index of a record's items depends on, but for the choices of their owners."""
        terms = record.terms
        policy = terms.policy
        reattribution = self._index.reattribution
        rules = None
        since = None
        if policy is not None:
            rules = (policy.name, policy.items, policy.hold, policy.declared_max_age)
            if policy.item_owner is not None:
                since = reattribution.attribution.since(record.name, Aspect.ITEM_OWNERS, policy.item_owner)
        consent = terms.consent
        limits = (consent.retention, consent.caps, consent.stops_retention, record.pinned, terms.stamp.spared)
        return rules, since, reattribution.grace, limits, record.subject.id == NOBODY

    def file(self, indexed: IndexedCollection, locator: int, item: Entry) -> None:
        """Enter one item into the index, under its owner and its deadline."""
        index = self._index.items
        subject = item.subject
        if item.version == WITH_RECORD:
            index.count_unnamed(indexed, 1)
        else:
            index.add_owner(indexed, locator, subject)
            if isinstance(subject, Reattributed):
                index.add_owner(indexed, locator, subject.former)
                indexed.count_reattributed(1)
                index.retag_by(indexed, self._index.reattribution.grace_ends(item))
        index.add_deadline(indexed, locator, self._index.reattribution.gone_at(item))

    def commit(self, record: Record, value: Tagged) -> None:
        """Tell the index of items what has changed in a record that has just been entered into the index."""
        index = self._index.items
        entry = record.entry
        assert entry is not None
        if value.is_new:
            index.begin(entry, value.basis, is_whole=True)
        changes = value.take_changes()
        indexed = index.collections.get(entry)
        if indexed is None:
            return
        # The write may have given the record other people, whose restrictions decide when its items are due.
        if indexed.terms is not record.terms and indexed.basis != self.basis(record):
            index.request_sweep(entry)
        for change in changes:
            self._apply(indexed, change)

    def _apply(self, indexed: IndexedCollection, change: ItemChange) -> None:
        index = self._index.items
        reattribution = self._index.reattribution
        locator = change.locator
        old = change.old
        new = change.new
        if isinstance(old, Entry):
            index.remove_deadline(indexed, locator, reattribution.gone_at(old))
            if isinstance(new, Entry) and _is_filed_alike(old, new):
                index.add_deadline(indexed, locator, reattribution.gone_at(new))
                return
            if old.version == WITH_RECORD:
                index.count_unnamed(indexed, -1)
            else:
                subject = old.subject
                index.remove_owner(indexed, locator, subject)
                if isinstance(subject, Reattributed):
                    index.remove_owner(indexed, locator, subject.former)
                    indexed.count_reattributed(-1)
        if isinstance(new, Entry):
            self.file(indexed, locator, new)

    def _group(self, record: Record, retention: int) -> Group:
        """Return the group of items that have owners of their own. They are under the policy for items."""
        policy = record.terms.policy
        key = (policy, record.db, retention)
        group = self._groups.get(key)
        if group is None:
            held_by = policy.name if policy is not None and policy.hold else ""
            stamp = Stamp(policy_retention=_in_force(policy, retention), held_by=held_by)
            group = _unlisted_group(record.db, None if policy is None else policy.for_items, stamp)
            self._groups[key] = group
        return group

    def _records_group(self, record: Record, retention: int) -> Group:
        """Return the group of items that name nobody. They have their record's terms, and their own age."""
        terms = record.terms
        key = (terms, record.db, retention)
        group = self._groups.get(key)
        if group is None:
            in_force = _in_force(terms.policy, retention)
            stamp = terms.stamp._replace(policy_retention=in_force, owner_retention=0)
            group = _unlisted_group(record.db, terms.policy, stamp)
            self._groups[key] = group
        return group


class ItemEntries:
    """The items of one collection as entries, for one command."""

    def __init__(
        self, items: Items, index: Index, record: Record, kind: Kind, indexed: IndexedCollection | None
    ) -> None:
        """Open the items. A collection that is new in this commit has no `indexed` yet."""
        self._items = items
        self._index = index
        self._record = record
        self._kind = kind
        self._indexed = indexed
        self._rederives = indexed is None or indexed.retag_at < NEVER
        self._known_tags = {} if self._rederives else items.known_tags(record)
        # A command often asks about one row several times in turn.
        self._last_row: Row | None = None
        self._last_item: Entry | None = None

    def stored(self, row: Row) -> Entry:
        """Return the entry of an item that is in the collection."""
        item = self._last_item
        if item is not None and row is self._last_row:
            return item
        known = self._known_tags.get(row.tag[AGE_BYTES:])
        if known is None:
            item = self._items.entry(self._record, row, self._rederives, self._kind)
        else:
            version, written = _unpack_age(row.tag)
            times = pack_times(written, 0, 0) if written else 0
            item = Entry(self._record.name, known.subject, known.group, version, times)
        self._last_row = row
        self._last_item = item
        return item

    def as_tagged(self, row: Row) -> Entry:
        """Return the entry that an item's tag alone gives."""
        return self._items.entry(self._record, row, False)

    def written(self, row: Row, named: bytes | None) -> Entry:
        """Return the entry of an item that is about to be written. `named` is the owner that it names.

        If its tag keeps a former owner, the collection is retagged when the grace ends.
        """
        if owner_in_tag(row.tag) != (named or b""):
            item = self._items.entry(self._record, row, True, self._kind)
        elif self._rederives:
            item = self.as_tagged(row)
        else:
            item = self.stored(row)
        if self._indexed is not None and isinstance(item.subject, Reattributed):
            self._index.items.retag_by(self._indexed, self._index.reattribution.grace_ends(item))
        return item

    def names_nobody(self, value: Tagged) -> bool:
        """Return whether no item of the collection has an owner of its own. It reads none of them."""
        unnamed = 0 if self._indexed is None else self._indexed.unnamed
        for change in value.changes:
            unnamed += _is_unnamed(change.new) - _is_unnamed(change.old)
        return unnamed == len(value)

    def locators_of(self, owners: Iterable[Principal]) -> set[int]:
        """Return where those owners' items lie, as of the last commit."""
        locators: set[int] = set()
        if self._indexed is not None:
            for owner in owners:
                locators |= self._index.items.locators(self._index.owners.pseudonym(owner), self._indexed)
        return locators

    def reading_place(self, reader: object, circumstances: object) -> tuple[object, int]:
        """Return what `set_reading_place` was last told of a reader, or else `circumstances` and 0."""
        start = (circumstances, 0)
        return start if self._indexed is None else self._indexed.cursors.get(reader, start)

    def set_reading_place(self, reader: object, circumstances: object, next_id: int, undo: UndoLog) -> None:
        """Remember how far a stream's reader has looked, and under what circumstances its round began.

        This is only in memory. A reader that is forgotten starts from the beginning.
        """
        if self._indexed is None:
            return
        places = self._indexed.cursors
        undo.add(_PlaceBefore(places, reader))
        if len(places) > _MOST_READERS:
            places.clear()
        places[reader] = (circumstances, next_id)


class _PlaceBefore(Step):
    __slots__ = ("place", "places", "reader")

    def __init__(self, places: dict[object, tuple[object, int]], reader: object) -> None:
        self.places = places
        self.reader = reader
        self.place = places.get(reader)

    def undo(self) -> None:
        if self.place is None:
            self.places.pop(self.reader, None)
        else:
            self.places[self.reader] = self.place


def _named_by_policy(record: Record, row: Row, kind: Kind) -> bytes | None:
    """Return whom the DataPolicy names for a stored item. One that cannot be read keeps its tag's owner."""
    policy = record.terms.policy
    if policy is None:
        return None
    try:
        return owner_in_item(policy.item_owner, kind, row.name, row.value)
    except CommandError:
        return None


def _under_lifetime(item: Entry, tag: bytes) -> Entry:
    """Return an item's entry with the lifetime in its tag, unless something stops that just now."""
    if not has_lifetime(tag) or stops_lifetimes(item.terms):
        return item
    return Entry(item.name, item.subject, item.group, item.version, item.times | lifetime_in_tag(tag))


def _is_unnamed(item: object) -> bool:
    return isinstance(item, Entry) and item.version == WITH_RECORD


def _is_filed_alike(old: Entry, new: Entry) -> bool:
    """Return whether the index lists two items under the same owners."""
    return new.subject is old.subject and (new.version == WITH_RECORD) == (old.version == WITH_RECORD)


def _unlisted_group(db: int, policy: Policy | None, stamp: Stamp) -> Group:
    return Group(db, policy, Shape(Kind.STRING, 0, stamp), False, False, False)


def _in_force(policy: Policy | None, stamped: int) -> int:
    """Return an item's retention. One that was shortened since applies too, and a longer one does not."""
    if policy is None or policy.items is None:
        return stamped
    return policy.item_retention if stamped == AGELESS else shorter(stamped, policy.item_retention)
