"""The index: every record's metadata and version, by name and in the secondary indexes.

A change of the manifests can concern every record, and must not stall the enforcer. So it visits none:

- `regroup` only marks all groups as stale. `find` places an entry of a stale group anew before anyone sees
  it, so no decision rests on an old DataPolicy. Whoever got an entry another way must `refresh` it.
- The secondary indexes are right again only once the background scan has looked at every record. Until then
  `needs_scan` is true, and queries do without them.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import Final

from sortedcontainers import SortedList

from gdpruler import limits
from gdpruler.policy.facts import Principal
from gdpruler.policy.policies import Policies, Policy
from gdpruler.policy.retention import NEVER, is_shorter
from gdpruler.policy.terms import Stamp
from gdpruler.storage.index.entries import Bag, Entry, Group, Reattributed, Subject, pack_times
from gdpruler.storage.index.items import ItemIndex
from gdpruler.storage.index.owners import Owners
from gdpruler.storage.index.reattribution import Reattribution
from gdpruler.storage.index.secondary import ExpiryIndex, InvertedIndex
from gdpruler.storage.index.shared import Shared
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.records.addresses import SLOTS, Addresses, slot_of
from gdpruler.storage.records.metadata import Shape

_NAMES_PER_PAGE: Final = 256
# Empty groups are kept for reuse, until they outnumber the others by this many.
_MOST_SPARE_GROUPS: Final = 1024


class Unindexed:
    """What the index does not have yet, while it is rebuilt."""

    def __init__(self) -> None:
        self.slots: set[int] = set()
        # Addresses that were looked up or removed meanwhile. What a scan then finds there is out of date.
        self.known: set[bytes] = set()
        # Addresses whose value was replaced meanwhile. Parts that a scan then finds are the old value's.
        self.replaced: set[bytes] = set()

    def covers(self, name: bytes, address: bytes) -> bool:
        """Return whether the engine may have a record of this key that the index has not seen."""
        return slot_of(name) in self.slots and address not in self.known


class Index:
    def __init__(
        self, addresses: Addresses, ledger: LedgerState, indexes: Collection[str], *, by_slot: bool = False
    ) -> None:
        self.names: list[dict[bytes, Entry]] = [{} for _ in range(limits.DATABASES)]
        self.record_count = 0
        self.name_bytes = 0
        self.policies = Policies(())
        # The secondary indexes that are turned on, by their names in a store's `spec.indexes`.
        self.indexes = frozenset(indexes)
        self.owners = Owners(addresses, ledger, "owner" in indexes)
        self.inverted = InvertedIndex(indexes)
        self.expiry = ExpiryIndex() if "expiry" in indexes else None
        self.items = ItemIndex(self.owners.spellings)
        self.reattribution = Reattribution(self.owners, ledger)
        # The groups that have members.
        self.groups: set[Group] = set()
        # The last use of evictable records that have left the working set.
        self.last_read: dict[Entry, int] = {}
        # By a collection's address, the ids of its parts in the engine.
        self.parts: dict[bytes, set[int]] = {}
        # By address, what did not open when it was indexed, with a guess at its owner.
        self.damaged: dict[bytes, Principal | None] = {}
        self.unindexed = Unindexed()
        self.scans_wanted = 0
        self.scans_done = 0
        # Their records may be filed too late for expiry, or be in the clear when they no longer may.
        self.owners_to_scan: set[Subject] = set()
        # For each database: how many records have a Redis TTL, and the sum of its instants.
        self._ttl_counts = [0] * limits.DATABASES
        self._ttl_sums_ms = [0] * limits.DATABASES
        # Only in a sharded store, so that a slot can be let go of without looking at the others.
        self._slots: list[Bag] = [Bag(True) for _ in range(SLOTS)] if by_slot else []
        self._ordered: list[SortedList[bytes]] = [SortedList() for _ in range(limits.DATABASES)]
        # The groups that new records join, by what their members agree in. None is stale.
        self._known_groups: dict[tuple[object, ...], Group] = {}
        # Where the members of stale groups have gone, by their new DataPolicy and retention.
        self._successors: dict[tuple[Group, str | None, int], Group] = {}
        self._addresses = addresses
        self._ledger = ledger

    def __len__(self) -> int:
        return self.record_count

    # Questions.

    @property
    def is_whole(self) -> bool:
        """Whether it has every record, under the owner that the manifests name."""
        return not (self.unindexed.slots or self.reattribution.is_under_way)

    @property
    def has_stale_groups(self) -> bool:
        return any(group.stale for group in self.groups)

    @property
    def needs_scan(self) -> bool:
        return self.scans_done != self.scans_wanted

    def reattributed(self) -> dict[str, int]:
        """Count the records and items that are in the grace after a change of their owner."""
        items = sum(indexed.reattributed for indexed in self.items.to_retag)
        return {"records": self.owners.reattributed_records, "items": items}

    def ttl_totals(self, db: int) -> tuple[int, int]:
        """Return how many keys have a Redis TTL, and the sum of their expiry times in Unix milliseconds."""
        return self._ttl_counts[db], self._ttl_sums_ms[db]

    def address(self, entry: Entry) -> bytes:
        return self._addresses.of(entry.group.db, entry.name)

    def subject(self, owner: Principal) -> Subject:
        """Return the owner's subject, whether or not they have records."""
        return self.owners.subject(owner)

    def owner(self, pseudonym: bytes) -> Principal | None:
        """Return the id behind the pseudonym, as long as a record or an item has it."""
        listed = self.owners.by_pseudonym.get(pseudonym)
        if listed is not None:
            return listed.id
        subjects = self.owners.subjects_of(pseudonym)
        if not subjects:
            return self.items.owner(pseudonym)
        subject = subjects[0]
        return subject.id if subject.pseudonym == pseudonym else subject.stored.id

    def in_slot(self, slot: int) -> list[Entry]:
        return self._slots[slot].members()

    def find(self, db: int, name: bytes) -> Entry | None:
        """Return the key's entry under the manifests in force. It may have expired or been erased."""
        entry = self.names[db].get(name)
        if entry is not None and entry.group.stale:
            self.refresh(entry)
        return entry

    def walk(self, db: int, prefix: bytes = b"", after: bytes | None = None) -> Iterator[Entry]:
        """Yield the entries with the prefix in order of name. Records may change between any two steps."""
        while page := self._page(db, prefix, after):
            for name in page:
                if not name.startswith(prefix):
                    return
                entry = self.find(db, name)
                if entry is not None:
                    yield entry
            after = page[-1]

    def walk_from_random_place(self, db: int) -> Iterator[Entry]:
        """Yield every entry of the database, beginning at a random one and wrapping around."""
        ordered = self._ordered[db]
        start = random.randrange(len(ordered) + 1)
        yield from self.walk(db, after=ordered[start - 1] if start else None)
        yield from islice(self.walk(db), start)

    def walk_all(self) -> Iterator[Entry]:
        for db in range(limits.DATABASES):
            yield from self.walk(db)

    def count_with_prefix(self, db: int, prefix: bytes) -> int:
        ordered = self._ordered[db]
        last_possible = prefix + b"\xff" * limits.KEY_BYTES
        return ordered.bisect_right(last_possible) - ordered.bisect_left(prefix)

    def _page(self, db: int, prefix: bytes, after: bytes | None) -> list[bytes]:
        ordered = self._ordered[db]
        if after is None or after < prefix:
            start = ordered.bisect_left(prefix)
        else:
            start = ordered.bisect_right(after)
        return list(ordered.islice(start, start + _NAMES_PER_PAGE))

    # Changes to single records.

    def group(self, db: int, policy: Policy | None, shape: Shape, clear: bool, large: bool) -> Group:
        """Return the group for records like these. It may be cached until the manifests next change."""
        key = (db, policy.name if policy else None, shape, clear, large)
        group = self._known_groups.get(key)
        if group is None:
            if len(self._known_groups) > 2 * len(self.groups) + _MOST_SPARE_GROUPS:
                self._forget_empty_groups()
            group = Group(db, policy, shape, clear, large, bool(self.inverted.fields))
            self._known_groups[key] = group
        return group

    def add(self, entry: Entry) -> None:
        group = entry.group
        name = entry.name
        self.owners.join(entry)
        self._join(entry, group)
        self.names[group.db][name] = entry
        self._ordered[group.db].add(name)
        self.record_count += 1
        self.name_bytes += len(name)
        if entry.times:
            self._count_ttl(entry, 1)
        if self._slots:
            self._slots[slot_of(name)].add(entry)

    def remove(self, entry: Entry) -> None:
        db = entry.group.db
        name = entry.name
        del self.names[db][name]
        self._ordered[db].remove(name)
        self.record_count -= 1
        self.name_bytes -= len(name)
        if self.last_read:
            self.last_read.pop(entry, None)
        if entry.times:
            self._count_ttl(entry, -1)
        # Bags list the entry for a while yet, and must not keep a deleted name in memory.
        entry.version = 0
        entry.name = b""
        if self._slots:
            self._slots[slot_of(name)].left()
        if self.expiry is not None:
            self.expiry.remove(entry)
        self._leave(entry.group)
        self.owners.leave(entry.subject)
        self.items.drop(entry)
        self.reattribution.mark_read(entry)

    def set_times(self, entry: Entry, times: int) -> None:
        self._count_ttl(entry, -1)
        entry.times = times
        self._count_ttl(entry, 1)

    def give(self, entry: Entry, subject: Subject) -> None:
        """Make the record that subject's."""
        old = entry.subject
        if subject is old or subject.identity == old.identity:
            return
        entry.subject = subject
        self.owners.join(entry)
        self.owners.leave(old)

    def move(self, entry: Entry, group: Group) -> None:
        old = entry.group
        if group is not old:
            self._join(entry, group)
            self._leave(old)

    def refresh(self, entry: Entry) -> None:
        """Give an entry of a stale group the group and the owner that the manifests in force give it."""
        policy, in_key = self.policies.match(entry.name)
        retention = self._ledger.retentions.shortest_since(entry.name, entry.version, NEVER)
        self.move(entry, self._successor(entry.group, policy, retention))
        if self.reattribution.is_under_way:
            self.give(entry, self.reattribution.by_key(entry, in_key))
        self.review_items(entry)

    def expires_item_by_item(self, entry: Entry, now: int) -> bool:
        """Return whether a key's time is over, and the sweeper must first look at each of its items.

        Some may have to stay, and the removal of the others is logged for their owners.
        """
        group = entry.group
        if not group.is_itemized or entry.version <= entry.subject.erased or entry in self.items.damaged:
            return False
        has_owners = group.shape.has_items or (
            group.policy is not None and group.policy.item_owner is not None
        )
        return has_owners and group.shape.stamp.spared is None and self.reattribution.gone_at(entry) <= now

    def review_items(self, entry: Entry) -> None:
        """Have the sweeper find out whether anything is to be done about the record's items."""
        if entry.group.is_itemized:
            self.items.request_sweep(entry)

    def with_later_retentions(self, shape: Shape, name: bytes, version: int, until: int = NEVER) -> Shape:
        """Return the shape with the shortest retention that the key has had since this version."""
        return _with_retention(shape, self._ledger.retentions.shortest_since(name, version, until))

    def schedule(self, entry: Entry, now: int) -> None:
        """File the record for expiry, unless it is filed early enough already."""
        expiry = self.expiry
        if expiry is None:
            return
        if isinstance(entry.subject, (Reattributed, Shared)):
            expiry.file(entry, self.reattribution.due(entry), now)
        else:
            expiry.file(entry, entry.deadline_under(entry.terms), now)

    def reschedule(self, entry: Entry, now: int) -> None:
        """File the record for expiry afresh, after its bucket has come up."""
        if self.expiry is not None:
            self.expiry.remove(entry)
        self.schedule(entry, now)

    def note_read(self, db: int, name: bytes, instant: int) -> None:
        """Remember the last use of an evictable record that leaves the working set."""
        entry = self.names[db].get(name)
        if entry is not None and instant > entry.version:
            self.last_read[entry] = instant

    def repin(
        self, entries: list[Entry], restamp: Callable[[Stamp], Stamp], expiry: int | None, now: int
    ) -> None:
        """Give the entries the stamps that `restamp` makes of theirs, and the pinned expiry if any."""
        targets: dict[Group, Group] = {}
        for old in {entry.group for entry in entries}:
            shape = old.shape._replace(stamp=restamp(old.shape.stamp))
            targets[old] = self.group(old.db, old.policy, shape, old.clear, old.large)
        for entry in entries:
            self.move(entry, targets[entry.group])
            if expiry is not None:
                entry.times = pack_times(entry.written, expiry, entry.expires_at, entry.age)
                self.schedule(entry, now)
            if entry.group.clear:  # the scan encrypts what may no longer be in the clear
                self.owners_to_scan.add(entry.subject)

    # Changes to all records.

    def request_scan(self) -> None:
        """Have the background scan look at every record."""
        self.scans_wanted += 1

    def note_scanned(self, scans_wanted: int) -> None:
        """Note the end of a scan that began when `scans_wanted` had this value."""
        self.scans_done = scans_wanted
        self._successors.clear()

    def cancel_scans(self) -> None:
        """Drop the requests for a scan, when there is no record that they could be about."""
        self.scans_done = self.scans_wanted

    def regroup(self, *, reattribute: bool) -> None:
        """Have every record placed anew, after a change of patterns, retentions or owners' sources."""
        self.request_scan()
        if reattribute and self.record_count:
            self.reattribution.note_change()
        for group in self._all_groups():
            group.mark_stale()
        self._known_groups.clear()
        self._successors.clear()

    def set_indexes(self, indexes: Collection[str]) -> None:
        """Turn secondary indexes on or off. Unlike other changes, this visits every record at once."""
        self.indexes = frozenset(indexes)
        self.inverted = InvertedIndex(indexes)
        self.expiry = ExpiryIndex() if "expiry" in indexes else None
        self.request_scan()
        self.owners.empty_subjects("owner" in indexes)
        for group in self.groups:
            group.empty(bool(self.inverted.fields))
        for names in self.names:
            for entry in names.values():
                entry.due = None
                entry.subject.add(entry)
                self._join(entry, entry.group)

    def set_policies(self, policies: Policies) -> None:
        old = self.policies
        self.policies = policies
        has_new_sources = policies.sources != old.sources or policies.sharing != old.sharing
        has_new_limits = policies.layout != old.layout or policies.further_limits != old.further_limits
        if has_new_sources or has_new_limits:
            self.regroup(reattribute=has_new_sources)
        for group in self._all_groups():
            if not group.stale:
                group.bind(policies.by_name[group.policy.name] if group.policy else None)
        self.inverted = InvertedIndex(self.indexes)
        for group in self.groups:
            self.inverted.add(group)

    def _successor(self, stale: Group, policy: Policy | None, retention: int) -> Group:
        key = (stale, policy.name if policy else None, retention)
        group = self._successors.get(key)
        if group is None:
            shape = _with_retention(stale.shape, retention)
            group = self.group(stale.db, policy, shape, stale.clear, stale.large)
            self._successors[key] = group
        return group

    def _count_ttl(self, entry: Entry, step: int) -> None:
        expires_at = entry.expires_at
        if expires_at:
            db = entry.group.db
            self._ttl_counts[db] += step
            self._ttl_sums_ms[db] += step * expires_at

    def _join(self, entry: Entry, group: Group) -> None:
        entry.group = group
        if not group.size:
            self.groups.add(group)
            # The indexes may have been turned on or off while it was empty.
            group.empty(bool(self.inverted.fields))
            self.inverted.add(group)
        group.add(entry)

    def _leave(self, group: Group) -> None:
        group.left()
        if not group.size:
            self.groups.remove(group)
            self.inverted.remove(group)

    def _forget_empty_groups(self) -> None:
        """Forget the groups that have no record.

        A cache may still give one of them a record. It is then among `groups`, and so is kept current.
        """
        self._known_groups = {key: group for key, group in self._known_groups.items() if group.size}
        self._successors.clear()

    def _all_groups(self) -> set[Group]:
        return self.groups | set(self._known_groups.values())


def _with_retention(shape: Shape, retention: int) -> Shape:
    """Return the shape with that retention of its DataPolicy, if it is shorter than the one it has."""
    if not is_shorter(retention, shape.stamp.policy_retention):
        return shape
    return shape._replace(stamp=shape.stamp._replace(policy_retention=retention))
