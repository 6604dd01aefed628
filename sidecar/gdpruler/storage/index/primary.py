"""The index: every record's metadata and version, by name and in the secondary indexes."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from weakref import WeakValueDictionary

from sortedcontainers import SortedList

from gdpruler import limits
from gdpruler.policy.facts import Principal
from gdpruler.policy.policies import Policies, Policy
from gdpruler.policy.retention import NEVER, is_shorter
from gdpruler.policy.terms import Stamp
from gdpruler.storage.index.entries import Bag, Entry, Group, Subject, pack_times
from gdpruler.storage.index.items import ItemIndex
from gdpruler.storage.index.owners import Owners
from gdpruler.storage.index.reattribution import Reattribution
from gdpruler.storage.index.secondary import ExpiryIndex, InvertedIndex
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.records.addresses import SLOTS, Addresses, slot_of
from gdpruler.storage.records.metadata import Shape

_PAGE = 256


class Unindexed:
    """What the index does not have yet, while it is rebuilt."""

    def __init__(self) -> None:
        self.slots: set[int] = set()
        # Addresses that were looked up or removed meanwhile. What a scan then finds there is out of date.
        self.known: set[bytes] = set()
        # Addresses whose value was replaced meanwhile. Parts that a scan then finds are the old value's.
        self.replaced: set[bytes] = set()

    def covers(self, name: bytes, address: bytes) -> bool:
        return slot_of(name) in self.slots and address not in self.known


class Index:
    def __init__(
        self, addresses: Addresses, ledger: LedgerState, indexes: Collection[str], *, by_slot: bool = False
    ) -> None:
        self.names: list[dict[bytes, Entry]] = [{} for _ in range(limits.DATABASES)]
        self.owners = Owners(addresses, ledger)
        self.subject = self.owners.subject
        self.items = ItemIndex(self.owners.spellings)
        self.reattribution = Reattribution(self.owners, ledger)
        self.groups: set[Group] = set()
        # For each database: how many records have a Redis TTL, and the sum of its instants.
        self.ttls = [[0, 0] for _ in range(limits.DATABASES)]
        self.name_bytes = 0
        self.last_read: dict[Entry, int] = {}  # of evictable records that have left the working set
        self.parts: dict[bytes, set[int]] = {}
        # What did not open at the start, by address, with a guess at its owner.
        self.damaged: dict[bytes, Principal | None] = {}
        self.policies = Policies(())
        self.unindexed = Unindexed()
        # After some changes only a scan of all records makes the secondary indexes right again.
        self.scans_wanted = self.scans_done = 0
        self.owners_to_scan: set[Subject] = set()  # their records may be filed too late for expiry
        # In a sharded store, so that a slot can be let go of without looking at the others.
        self._slots = [Bag(indexed=True) for _ in range(SLOTS)] if by_slot else None
        self._ordered = [SortedList(names) for names in self.names]
        self._addresses = addresses
        self._ledger = ledger
        self._known_groups: WeakValueDictionary[tuple[object, ...], Group] = WeakValueDictionary()
        self.set_indexes(indexes)
        self.scans_done = self.scans_wanted

    def __len__(self) -> int:
        return sum(map(len, self.names))

    @property
    def is_whole(self) -> bool:
        """It has every record, and under the owner that the manifests name."""
        return not (self.unindexed.slots or self.reattribution.is_under_way)

    @property
    def has_stale_groups(self) -> bool:
        return any(group.stale for group in self.groups)

    @property
    def needs_scan(self) -> bool:
        return self.scans_done != self.scans_wanted

    def reattributed(self) -> dict[str, int]:
        """What is in the grace after a change of its owner."""
        items = sum(indexed.reattributed for indexed in self.items.to_retag)
        return {"records": self.owners.reattributed_records, "items": items}

    def address(self, entry: Entry) -> bytes:
        return self._addresses.of(entry.group.db, entry.name)

    def in_slot(self, slot: int) -> list[Entry]:
        assert self._slots is not None
        return self._slots[slot].members()

    def find(self, db: int, name: bytes) -> Entry | None:
        entry = self.names[db].get(name)
        if entry is not None and entry.group.stale:
            self.refresh(entry)
        return entry

    def owner(self, pseudonym: bytes) -> Principal | None:
        """The id, while it finds a record or an item."""
        for subject in self.owners.subjects_of(pseudonym)[:1]:
            return subject.id if subject.pseudonym == pseudonym else subject.stored.id
        return self.items.owner(pseudonym)

    def group(self, db: int, policy: Policy | None, shape: Shape, clear: bool, large: bool) -> Group:
        key = (db, policy and policy.name, shape, clear, large)
        group = self._known_groups.get(key)
        if group is None:
            group = self._known_groups[key] = Group(
                db, policy, shape, clear, large, bool(self.inverted.fields)
            )
        return group

    def add(self, entry: Entry) -> None:
        self.owners.join(entry)
        self._join(entry, entry.group)
        self.names[entry.group.db][entry.name] = entry
        self._ordered[entry.group.db].add(entry.name)
        self.name_bytes += len(entry.name)
        if entry.times:
            self._count_ttl(entry, 1)
        if self._slots:
            self._slots[slot_of(entry.name)].add(entry)

    def remove(self, entry: Entry) -> None:
        db, name = entry.group.db, entry.name
        del self.names[db][name]
        self._ordered[db].remove(name)
        self.name_bytes -= len(name)
        if self.last_read:
            self.last_read.pop(entry, None)
        if entry.times:
            self._count_ttl(entry, -1)
        entry.version, entry.name = 0, b""
        if self._slots:
            self._slots[slot_of(name)].left()
        if self.expiry:
            self.expiry.remove(entry)
        self._leave(entry.group)
        self.owners.leave(entry.subject)
        self.items.drop(entry)
        self.reattribution.unread.discard(entry)

    def set_times(self, entry: Entry, times: int) -> None:
        self._count_ttl(entry, -1)
        entry.times = times
        self._count_ttl(entry, 1)

    def give(self, entry: Entry, subject: Subject) -> None:
        old = entry.subject
        if (subject.id, subject.stored.id) != (old.id, old.stored.id):
            entry.subject = subject
            self.owners.join(entry)
            self.owners.leave(old)

    def move(self, entry: Entry, group: Group) -> None:
        old = entry.group
        if group is not old:
            self._join(entry, group)
            self._leave(old)

    def refresh(self, entry: Entry) -> None:
        old = entry.group
        policy, in_key = self.policies.match(entry.name)
        shape = self.with_later_retentions(old.shape, entry.name, entry.version)
        self.move(entry, self.group(old.db, policy, shape, old.clear, old.large))
        if self.reattribution.is_under_way:
            self.give(entry, self.reattribution.by_key(entry, in_key))
        self.review_items(entry)

    def review_items(self, entry: Entry) -> None:
        """The sweeper finds out whether anything is to be done."""
        if entry.group.is_itemized:
            self.items.request_sweep(entry)

    def with_later_retentions(self, shape: Shape, name: bytes, version: int, until: int = NEVER) -> Shape:
        past = self._ledger.retentions.shortest_since(name, version, until)
        if not is_shorter(past, shape.stamp.policy_retention):
            return shape
        return shape._replace(stamp=shape.stamp._replace(policy_retention=past))

    def schedule(self, entry: Entry, now: int) -> None:
        if self.expiry:
            is_plain = type(entry.subject) is Subject
            self.expiry.file(entry, entry.deadline() if is_plain else self.reattribution.due(entry), now)

    def ordered(self, db: int) -> SortedList[bytes]:
        return self._ordered[db]

    def walk(self, db: int, prefix: bytes = b"", after: bytes | None = None) -> Iterator[Entry]:
        """In order of name. The table may change between any two steps."""
        while True:
            ordered = self.ordered(db)
            start = (
                ordered.bisect_left(prefix)
                if after is None or after < prefix
                else ordered.bisect_right(after)
            )
            page = list(ordered.islice(start, start + _PAGE))
            if not page:
                return
            for after in page:
                if not after.startswith(prefix):
                    return
                if (entry := self.find(db, after)) is not None:
                    yield entry

    def walk_from_random_place(self, db: int) -> Iterator[Entry]:
        """Yield every entry of the database, beginning at a random one and wrapping around."""
        ordered = self._ordered[db]
        start = random.randrange(len(ordered) + 1)
        yield from self.walk(db, after=ordered[start - 1] if start else None)
        yield from islice(self.walk(db), start)

    def request_scan(self) -> None:
        """Have the background scan look at every record."""
        self.scans_wanted += 1

    def cancel_scans(self) -> None:
        """Drop the requests for a scan, when there is no record that they could be about."""
        self.scans_done = self.scans_wanted

    def note_read(self, db: int, name: bytes, instant: int) -> None:
        """Remember the last use of an evictable record that leaves the working set."""
        entry = self.names[db].get(name)
        if entry is not None and instant > entry.version:
            self.last_read[entry] = instant

    def repin(
        self, entries: list[Entry], restamp: Callable[[Stamp], Stamp], expiry: int | None, now: int
    ) -> None:
        """Give the entries the stamps that `restamp` makes of theirs, and the pinned expiry if one is given."""
        targets: dict[Group, Group] = {}
        for old in {entry.group for entry in entries}:
            shape = old.shape._replace(stamp=restamp(old.shape.stamp))
            targets[old] = self.group(old.db, old.policy, shape, old.clear, old.large)
        for entry in entries:
            self.move(entry, targets[entry.group])
            if expiry is not None:
                entry.times = pack_times(entry.written, expiry, entry.expires_at)
                self.schedule(entry, now)
            if entry.group.clear:  # the scan encrypts what may no longer be in the clear
                self.owners_to_scan.add(entry.subject)

    def walk_all(self) -> Iterator[Entry]:
        for db in range(limits.DATABASES):
            yield from self.walk(db)

    def count_with_prefix(self, db: int, prefix: bytes) -> int:
        ordered = self.ordered(db)
        return ordered.bisect_right(prefix + b"\xff" * limits.KEY_BYTES) - ordered.bisect_left(prefix)

    def regroup(self, *, reattribute: bool) -> None:
        """Every record must be placed anew, after a change of patterns, retentions or owners' sources."""
        self.scans_wanted += 1
        if reattribute and len(self):
            self.reattribution.changes += 1
        for group in list(self._known_groups.values()):
            group.stale = True
        self._known_groups.clear()

    def set_indexes(self, indexes: Collection[str]) -> None:
        self.indexes = frozenset(indexes)
        self.owners.is_indexed = "owner" in indexes
        self.inverted = InvertedIndex(indexes)
        self.expiry = ExpiryIndex() if "expiry" in indexes else None
        self.scans_wanted += 1
        for subject in self.owners:
            subject.empty(self.owners.is_indexed)
        for group in {*self.groups, *self._known_groups.values()}:
            group.empty(bool(self.inverted.fields))
        for names in self.names:
            for entry in names.values():
                entry.due = None
                entry.subject.add(entry)
                self._join(entry, entry.group)

    def set_policies(self, policies: Policies) -> None:
        old, self.policies = self.policies, policies
        if (policies.layout, policies.sources, policies.item_terms) != (
            old.layout,
            old.sources,
            old.item_terms,
        ):
            self.regroup(reattribute=policies.sources != old.sources)
        for group in list(self._known_groups.values()):
            group.bind(group.policy and policies.by_name[group.policy.name])
        self.inverted = InvertedIndex(self.indexes)
        for group in self.groups:
            self.inverted.add(group)

    def _count_ttl(self, entry: Entry, step: int) -> None:
        if expires_at := entry.expires_at:
            counts = self.ttls[entry.group.db]
            counts[0] += step
            counts[1] += step * expires_at

    def _join(self, entry: Entry, group: Group) -> None:
        entry.group = group
        if not group.size:
            self.groups.add(group)
            self.inverted.add(group)
        group.add(entry)

    def _leave(self, group: Group) -> None:
        group.left()
        if not group.size:
            self.groups.remove(group)
            self.inverted.remove(group)
