"""Turns changed records into the writes of a commit, and enters them into the index."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import cast

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.tagged import Tagged
from gdpruler.errors import Unavailable
from gdpruler.storage.clock import VERSION_LEAD, Clock
from gdpruler.storage.index.entries import Entry, Group, pack_times
from gdpruler.storage.index.primary import Index
from gdpruler.storage.items import Items
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import part_addresses
from gdpruler.storage.records.metadata import Shape, pack_metadata
from gdpruler.storage.records.sealing import Sealer
from gdpruler.storage.working_set import WorkingSet

# Few larger values are loaded at once, which bounds what one request can make us hold.
SMALL_VALUE_BYTES = 1 << 15
_REMEMBERED_GROUPS = 10_000

Waiter = Callable[[Unavailable | None], None]


@dataclass(slots=True, eq=False)
class Commit:
    number: int
    follows: int = 0  # the newest commit that it builds on
    records: dict[Record, None] = field(default_factory=dict)  # until it is sealed
    puts: dict[bytes, bytes] = field(default_factory=dict)
    deletes: list[bytes] = field(default_factory=list)
    # For each record: database, name, address, and the version before it, or 0.
    replaces: list[tuple[int, bytes, bytes, int]] = field(default_factory=list)
    removes: bool = False  # some record
    size: int = 0  # what it would cost to send again
    waiters: list[Waiter] = field(default_factory=list)


class _Plaintexts:
    """What a commit is about to seal. Records come first, in the order of their versions."""

    def __init__(self) -> None:
        self.addresses: list[bytes] = []
        self.contents: list[bytes] = []
        self.part_addresses: list[bytes] = []
        self.parts: list[bytes] = []
        self.clear: dict[bytes, bytes] = {}  # sealed already, since their values are not encrypted
        self.new: set[Record] = set()  # collections that have no part from before


class Stager:
    def __init__(
        self, index: Index, working_set: WorkingSet, items: Items, sealer: Sealer, clock: Clock
    ) -> None:
        self._index = index
        self._working_set = working_set
        self._items = items
        self._sealer = sealer
        self._clock = clock
        self._groups: dict[tuple[object, ...], Group] = {}

    def seal(self, commit: Commit) -> None:
        """Most writes change only a value, and their records can use their last metadata again."""
        working_set, clock, number = self._working_set, self._clock, commit.number
        records, commit.records = commit.records, {}
        now = clock.now()
        first = clock.next_version(now)
        next_version = count(first).__next__
        is_time = first + len(records) - now < VERSION_LEAD  # or a version cannot stand for the instant
        is_settled = is_time and not self._index.unindexed.slots
        generation, unsealed = self._sealer.generation, _Plaintexts()
        replaces, addresses, contents = commit.replaces, unsealed.addresses, unsealed.contents
        for record in records:
            value, entry = record.value, record.entry
            if record.commit != number:  # its change was undone
                if not record.exists or record.is_damaged:
                    working_set.drop(record)
                continue
            if value is None:
                entry = self._index.names[record.db].get(record.name)
                self.delete(commit, record.db, record.name, record.address, entry)
                working_set.drop(record)
                continue
            body = value if type(value) is bytes else self._take_parts(commit, record, unsealed)
            version = next_version()
            if (
                record.metadata is not None
                and not record.written
                and entry is not None
                and entry.group.shape.generation == generation
                and len(body) <= SMALL_VALUE_BYTES
                and is_settled
            ):
                replaces.append((record.db, record.name, record.address, entry.version))
                entry.version = record.written = version
                addresses.append(record.address)
                contents.append(record.metadata + body)
            else:
                self._place(commit, record, body, version, now, is_time, unsealed)
            if len(body) != record.stored_bytes or value is not body:
                working_set.weigh(record, len(body))
                if record.itemized and isinstance(value, Tagged):
                    self._items.commit(record, value)
        addresses += unsealed.part_addresses
        versions = range(first, first + len(addresses))
        clock.witness(versions.stop)
        blobs = self._sealer.seal_all(addresses, versions, contents + unsealed.parts)
        commit.puts.update(zip(addresses, blobs, strict=True))
        commit.puts.update(unsealed.clear)

    def _place(
        self,
        commit: Commit,
        record: Record,
        body: bytes,
        version: int,
        now: int,
        is_time: bool,
        unsealed: _Plaintexts,
    ) -> None:
        """Enters a written record into the index, whatever about it has changed."""
        index, db, name, address, subject = (
            self._index,
            record.db,
            record.name,
            record.address,
            record.subject,
        )
        entry, generation, value = index.names[db].get(name), self._sealer.generation, record.value
        commit.replaces.append((db, name, address, entry.version if entry else 0))
        if not isinstance(value, Collection):
            if address in index.parts or index.unindexed.slots:
                self._drop_parts(commit, address)
        elif entry and record not in unsealed.new and value.has_parts():  # its older parts may stay
            generation = entry.group.shape.generation
        if index.damaged:
            index.damaged.pop(address, None)

        is_tagged = isinstance(value, Tagged)
        group = self._group(record, generation, len(body) > SMALL_VALUE_BYTES, is_tagged)
        written, pinned, expires_at = (
            record.written or (0 if is_time else now),
            record.pinned,
            record.expires_at,
        )
        metadata = pack_metadata(db, name, subject.stored.id, group.packed, written, pinned, expires_at)
        unsealed.addresses.append(address)
        unsealed.contents.append(b"" if group.clear else metadata + body)
        if group.clear:
            unsealed.clear[address] = self._sealer.seal_with_clear_value(address, version, metadata, body)

        times = pack_times(written, pinned, expires_at)
        if entry is None:
            entry = Entry(name, subject, group, version, times)
            index.add(entry)
            index.schedule(entry, now)
        else:
            entry.version = version
            if times != entry.times:
                index.set_times(entry, times)
            index.reattribution.unread.discard(entry)
            if not is_tagged:
                index.items.drop(entry)
            if times or group is not entry.group or subject is not entry.subject:
                index.give(entry, subject)
                index.move(entry, group)
                index.schedule(entry, now)
        record.written, record.entry = written or version, entry
        record.metadata = None if written or group.clear or group.large else metadata

    def _group(self, record: Record, generation: int, large: bool, is_tagged: bool) -> Group:
        terms = record.terms
        key = (self._working_set.epoch, terms, record.db, record.kind, generation, large, is_tagged)
        if key not in self._groups:
            if len(self._groups) > _REMEMBERED_GROUPS:
                self._groups.clear()
            shape, clear = (
                Shape(record.kind, generation, terms.stamp, is_tagged),
                not (terms.encryption or is_tagged),
            )
            self._groups[key] = self._index.group(record.db, terms.policy, shape, clear, large)
        return self._groups[key]

    def _take_parts(self, commit: Commit, record: Record, unsealed: _Plaintexts) -> bytes:
        """Returns the header. A part may be among the deletes and the puts, and then the put holds."""
        address, value = record.address, cast(Collection, record.value)
        parts = value.parts
        if parts.key is None:
            parts.key = record.db, record.name
            unsealed.new.add(record)
            self._drop_parts(commit, address)
        if parts.dirty or parts.dropped:
            new, dropped = parts.take_changes()
            commit.deletes += part_addresses(address, dropped)
            unsealed.part_addresses += part_addresses(address, new)
            unsealed.parts += new.values()
            held = self._index.parts.setdefault(address, set())
            held.difference_update(dropped)
            held.update(new)
        return value.packed()

    def _drop_parts(self, commit: Commit, address: bytes) -> None:
        commit.deletes += part_addresses(address, self._index.parts.pop(address, ()))
        if self._index.unindexed.slots:
            self._index.unindexed.known.add(address)
            self._index.unindexed.replaced.add(address)

    def delete(self, commit: Commit, db: int, name: bytes, address: bytes, entry: Entry | None) -> None:
        commit.replaces.append((db, name, address, entry.version if entry else 0))
        commit.deletes.append(address)
        commit.removes = True
        self._drop_parts(commit, address)
        self._index.damaged.pop(address, None)
        if entry is not None:
            self._index.remove(entry)
