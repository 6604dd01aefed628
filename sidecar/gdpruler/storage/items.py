"""Reads a collection's items as entries, so that each is decided and ages as a record does."""

from __future__ import annotations

from typing import Any

from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.streams import unpack_entry
from gdpruler.datatypes.tagged import AGE, TAG, Row, Tagged
from gdpruler.errors import CommandError
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.retention import NEVER, shortest
from gdpruler.policy.sources import NOBODY, IdSource
from gdpruler.policy.terms import Stamp
from gdpruler.storage.clock import Clock
from gdpruler.storage.index.entries import Entry, Group, Reattributed, Subject, pack_times
from gdpruler.storage.index.items import IndexedCollection
from gdpruler.storage.index.primary import Index
from gdpruler.storage.record import Record
from gdpruler.storage.records.metadata import Shape
from gdpruler.storage.working_set import WorkingSet

# The version of an item that was stored with no age, which every erasure covers.
OLDEST = 1
# An item that names nobody shares its record's fate, so no erasure covers it by itself.
WITH_RECORD = NEVER
_REMEMBERED = 16_384
# By what follows the age in a tag.
Known = dict[bytes, tuple[Subject, Group]]


def pack_tag(version: int, written: int, retention: int, owner: bytes | None) -> bytes:
    owner = owner or b""
    return TAG.pack(version, 0 if written == version else written, retention, len(owner)) + owner


def named_by(source: IdSource | None, kind: Kind, name: bytes, value: Any) -> bytes | None:
    """The owner that an item names."""
    if source is None:
        return None
    if kind is Kind.STREAM:
        return source.in_entry(unpack_entry(name)[1])
    return source.in_item(name, value if kind is Kind.HASH else name)


class Items:
    def __init__(self, index: Index, working_set: WorkingSet) -> None:
        self._index = index
        self._working_set = working_set
        self._epoch = 0
        self._known: dict[tuple[Policy | None, int], Known] = {}
        self._groups: dict[tuple[object, ...], Group] = {}

    def indexed(self, record: Record, value: Tagged) -> IndexedCollection | None:
        if value.is_new:
            return None
        return self._index.items.collections[self._index.names[record.db][record.name]]

    def needs_sweeping(
        self, record: Record, now: int, clock: Clock, waited_for: dict[Entry, int] | None
    ) -> Entry | None:
        value, index, epoch = record.value, self._index.items, self._working_set.epoch
        if isinstance(value, Tagged) and value.is_new:
            return None
        entry = self._index.names[record.db][record.name]
        indexed = index.collections.get(entry)
        if indexed is None or not indexed.is_whole:
            return entry
        if indexed.terms is not record.terms or indexed.epoch != epoch:
            if indexed.basis != self.basis(record):
                return entry
            indexed.terms, indexed.epoch = record.terms, epoch
        # It waits once: what expires after that is only hidden, or steady expiry could keep it waiting.
        if (indexed.pending or index.next_due <= now) and not (waited_for and waited_for.get(entry) == epoch):
            certain = clock.certain(now)
            index.take_due(certain)
            if indexed.pending or index.next_due <= certain:
                return entry
        return None

    def known(self, record: Record) -> Known:
        """What `entry` has made of the tags that name an owner. It holds until the transaction ends."""
        if self._epoch != self._working_set.epoch:
            self._epoch, self._known, self._groups = self._working_set.epoch, {}, {}
        place = record.terms.policy, record.db
        known = self._known.get(place)
        if known is None or len(known) > _REMEMBERED:
            known = self._known[place] = {}
        return known

    def entry(self, record: Record, row: Row, rederive: bool, kind: Kind | None = None) -> Entry:
        """`rederive` asks the DataPolicy too, which may have come to name another owner than the tag.

        `kind` is the row's, where the record is yet to become of that kind.
        """
        known, (version, written, retention, _) = self.known(record), TAG.unpack_from(row.tag)
        owner = row.tag[TAG.size :]
        named = self._named(record, row, kind or record.kind) if rederive else None
        if owner or (named and named != record.subject.id):
            found = known.get(rest := row.tag[AGE.size :])
            if found is None:
                found = self._index.subject(owner or NOBODY), self._group(record, retention)
                if owner:
                    known[rest] = found
            item = Entry(record.name, *found, version, written << 64)
            if named and named != owner:
                item.subject = self._index.reattribution.subject(item, named)
            if item.subject.id != NOBODY:
                return item
        times = pack_times(written or version, record.pinned, 0)
        return Entry(record.name, record.subject, self._own_group(record, retention), WITH_RECORD, times)

    def _named(self, record: Record, row: Row, kind: Kind) -> bytes | None:
        """Whom the DataPolicy names for an item that is already stored."""
        source = record.terms.policy.item_owner if record.terms.policy else None
        try:
            return named_by(source, kind, row.name, row.value)
        except CommandError:
            return None

    def basis(self, record: Record) -> object:
        """All that the index of a record's items depends on, but for the choices of the items' owners."""
        policy, consent, reattribution = record.terms.policy, record.terms.consent, self._index.reattribution
        source = policy and policy.item_owner
        since = source and reattribution.attribution.since(record.name, source, of_items=True)
        limits = consent.retention, consent.caps, consent.restricted, record.pinned, record.terms.stamp.spared
        return policy and (policy.name, policy.items, policy.hold), since, reattribution.grace, limits

    def file(self, indexed: IndexedCollection, locator: int, item: Entry) -> None:
        index, subject = self._index.items, item.subject
        if item.version != WITH_RECORD:
            index.add_owner(indexed, locator, subject)
            if isinstance(subject, Reattributed):
                index.add_owner(indexed, locator, subject.former)
                indexed.reattributed += 1
                index.retag_by(indexed, self._index.reattribution.grace_ends(item))
        index.add_deadline(indexed, locator, self._index.reattribution.gone_at(item))

    def commit(self, record: Record, value: Tagged) -> None:
        """Tells the index what has changed in a record that has just been entered there."""
        index, gone_at, entry = self._index.items, self._index.reattribution.gone_at, record.entry
        assert entry is not None
        if value.is_new:
            value.is_new = False
            index.begin(entry, value.basis, is_whole=True)
            if value.basis != self.basis(record):
                index.unsettle(entry)
        changes: list[Any] = value.changes if (indexed := index.collections.get(entry)) else []
        for locator, old, new in changes:
            assert indexed is not None
            if old is not None:
                index.remove_deadline(indexed, locator, gone_at(old))
                if new is not None and (new.subject, new.version == WITH_RECORD) == (
                    old.subject,
                    old.version == WITH_RECORD,
                ):
                    index.add_deadline(indexed, locator, gone_at(new))
                    continue
                if old.version != WITH_RECORD:
                    index.remove_owner(indexed, locator, old.subject)
                    if isinstance(old.subject, Reattributed):
                        index.remove_owner(indexed, locator, old.subject.former)
                        indexed.reattributed -= 1
            if new is not None:
                self.file(indexed, locator, new)
        value.changes.clear()

    def _group(self, record: Record, retention: int) -> Group:
        policy, db, _ = key = record.terms.policy, record.db, retention
        if key not in self._groups:
            held_by = policy.name if policy and policy.hold else ""
            stamp = Stamp(policy_retention=_in_force(policy, retention), held_by=held_by)
            shape = Shape(Kind.STRING, 0, stamp)
            self._groups[key] = Group(db, policy and policy.for_items, shape, False, False, False)
        return self._groups[key]

    def _own_group(self, record: Record, retention: int) -> Group:
        terms, key = record.terms, (record.terms, record.db, retention)
        if key not in self._groups:
            stamp = terms.stamp._replace(
                policy_retention=_in_force(terms.policy, retention), owner_retention=0
            )
            self._groups[key] = Group(
                record.db, terms.policy, Shape(Kind.STRING, 0, stamp), False, False, False
            )
        return self._groups[key]


def _in_force(policy: Policy | None, stamped: int) -> int:
    """A retention that was shortened applies too. One that was lengthened extends nothing."""
    return shortest(stamped, policy.item_retention if policy else 0)
