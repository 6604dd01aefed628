"""Commits: what changed in a turn of the loop is sealed once, and goes to the engine together.

They are numbered, and acknowledged in order. An engine may refuse one and take the next, so a commit that
builds on another is sent only once that one is acknowledged.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import cast

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.parts import pack
from gdpruler.errors import Unavailable
from gdpruler.storage.clock import VERSION_LEAD, Clock
from gdpruler.storage.engines.interface import Engine, answer
from gdpruler.storage.index.entries import Entry, Group, pack_times
from gdpruler.storage.index.primary import Index
from gdpruler.storage.records.addresses import part_addresses
from gdpruler.storage.records.metadata import Shape, pack_metadata
from gdpruler.storage.records.sealing import Sealer
from gdpruler.storage.working_set import Record, WorkingSet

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
    waiters: list[Waiter] = field(default_factory=list)


class _Unsealed:
    """What a commit is about to seal. Records come first, in the order of their versions."""

    def __init__(self) -> None:
        self.addresses: list[bytes] = []
        self.contents: list[bytes] = []
        self.part_addresses: list[bytes] = []
        self.parts: list[bytes] = []
        self.clear: dict[bytes, bytes] = {}  # sealed already, since their values are not encrypted
        self.new: set[Record] = set()  # collections that have no part from before


class Committer:
    def __init__(
        self, engine: Engine, index: Index, working_set: WorkingSet, sealer: Sealer, clock: Clock
    ) -> None:
        self.open = Commit(1)
        self.acknowledged = self.failures = 0
        self.last_removal = 0  # a reply that finds a key missing waits for this commit
        self.in_doubt: list[Commit] = []  # sent, with no answer: the engine may or may not have them
        self._engine = engine
        self._index = index
        self._working_set = working_set
        self._sealer = sealer
        self._clock = clock
        self._sent: deque[Commit] = deque()
        self._unsent: deque[Commit] = deque()
        self._groups: dict[tuple[object, ...], Group] = {}

    @property
    def newest(self) -> int:
        return self.open.number - (not self.open.records)

    def add(self, record: Record) -> None:
        """The record is about to be changed."""
        commit = self.open
        if not commit.records:
            asyncio.get_running_loop().call_soon(self._end_turn)
        commit.records[record] = None
        record.commit = commit.number
        if not record.weight:
            self._working_set.add(record)

    def seal(self) -> None:
        """Brings the index up to date. No transaction may be under way."""
        if self.open.records:
            self._seal_records(self.open)
            self._close()

    def remove(self, entries: Iterable[Entry], addresses: Iterable[bytes]) -> asyncio.Future[None]:
        """The entries are current: nothing has run since `seal`."""
        for entry, address in zip(entries, addresses, strict=True):
            if record := self._working_set.records[entry.db].get(entry.name):
                self._working_set.drop(record)
            self._delete(self.open, entry.db, entry.name, address, entry)
        return self.write({}, [])

    def remove_damaged(self, addresses: Iterable[bytes]) -> asyncio.Future[None]:
        self.seal()
        for address in addresses:
            self._delete(self.open, 0, b"", address, None)
        return self.write({}, [])

    def write(self, puts: dict[bytes, bytes], deletes: list[bytes]) -> asyncio.Future[None]:
        """For keys of the engine that the index does not have. It follows all earlier commits."""
        self.seal()
        self.open.puts |= puts
        self.open.deletes += deletes
        self.open.follows = self.open.number - 1
        acknowledged = answer(self.open.waiters.append)
        self._close()
        return acknowledged

    def when_acknowledged(self, number: int, waiter: Waiter) -> None:
        """A failure is told before `acknowledged` moves past it. After one, no later commit stands."""
        if number <= self.acknowledged:
            waiter(None)
        elif number == self.open.number:
            self.open.waiters.append(waiter)
        else:
            (*self._sent, *self._unsent)[number - self.acknowledged - 1].waiters.append(waiter)

    def drained(self) -> asyncio.Future[None]:
        """Done when the engine has everything so far."""
        return answer(self.when_acknowledged, self.newest)

    def fail(self, failure: Unavailable) -> None:
        """The working set may now be ahead of the engine, so all of it is read again."""
        failed = [*self._sent, *self._unsent, self.open]
        self.in_doubt += failed[:-1]
        self.failures += 1
        self._sent.clear()
        self._unsent.clear()
        self.open = Commit(self.open.number + 1)
        self._working_set.clear()
        self._working_set.keeps_parts = False
        for commit in failed:
            for waiter in commit.waiters:
                waiter(failure)
        self.acknowledged = self._working_set.acknowledged = failed[-1].number

    def _end_turn(self) -> None:
        """A commit that has to wait stays open, and so takes more commands for the same work."""
        if self.open.follows <= self.acknowledged and not self._unsent:
            self.seal()

    def _close(self) -> None:
        self._unsent.append(self.open)
        self.open = Commit(self.open.number + 1)
        self._send()

    def _send(self) -> None:
        while self._unsent and self._unsent[0].follows <= self.acknowledged:
            commit = self._unsent.popleft()
            self._sent.append(commit)
            self._engine.write(commit.puts, commit.deletes, partial(self._answered, commit))
        self._working_set.keeps_parts = bool(self._unsent)

    def _answered(self, commit: Commit, result: object) -> None:
        if not self._sent or self._sent[0] is not commit:
            return  # it failed with an earlier one
        if isinstance(result, Unavailable):
            self.fail(result)
            return
        self._sent.popleft()
        self.acknowledged = self._working_set.acknowledged = commit.number
        for waiter in commit.waiters:
            waiter(None)
        self._send()
        self._end_turn()
        self._working_set.evict_soon()

    def _seal_records(self, commit: Commit) -> None:
        """Most writes change only a value, and their records can use their last metadata again."""
        working_set, clock, number = self._working_set, self._clock, commit.number
        records, commit.records = commit.records, {}
        now = clock.now()
        first = clock.next_version(now)
        next_version = count(first).__next__
        is_time = first + len(records) - now < VERSION_LEAD  # or a version cannot stand for the instant
        is_settled = is_time and not self._index.unindexed.slots
        generation, unsealed = self._sealer.generation, _Unsealed()
        for record in records:
            value, entry = record.value, record.entry
            if record.commit != number:  # its change was undone
                if not record.exists or record.is_damaged:
                    working_set.drop(record)
                continue
            if value is None:
                entry = self._index.names[record.db].get(record.name)
                self._delete(commit, record.db, record.name, record.address, entry)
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
                commit.replaces.append((record.db, record.name, record.address, entry.version))
                entry.version = record.written = version
                unsealed.addresses.append(record.address)
                unsealed.contents.append(record.metadata + body)
            else:
                self._place(commit, record, body, version, now, is_time, unsealed)
            if len(body) != record.stored_bytes or value is not body:
                working_set.weigh(record, len(body))
        addresses = unsealed.addresses + unsealed.part_addresses
        versions = range(first, first + len(addresses))
        clock.witness(versions.stop)
        blobs = self._sealer.seal_all(addresses, versions, unsealed.contents + unsealed.parts)
        commit.puts = dict(zip(addresses, blobs, strict=True)) | unsealed.clear

    def _place(
        self,
        commit: Commit,
        record: Record,
        body: bytes,
        version: int,
        now: int,
        is_time: bool,
        unsealed: _Unsealed,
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

        group = self._group(record, generation, len(body) > SMALL_VALUE_BYTES)
        written, pinned, expires_at = (
            record.written or (0 if is_time else now),
            record.pinned,
            record.expires_at,
        )
        metadata = pack_metadata(db, name, subject.id, group.packed, written, pinned, expires_at)
        unsealed.addresses.append(address)
        unsealed.contents.append(b"" if group.clear else metadata + body)
        if group.clear:
            unsealed.clear[address] = self._sealer.seal_with_clear_value(address, version, metadata, body)

        times = pack_times(written, pinned, expires_at)
        if entry is not None and entry.subject.id != subject.id:
            index.remove(entry)
            entry = None
        if entry is None:
            entry = Entry(name, subject, group, version, times)
            index.add(entry)
            index.schedule(entry, now)
        else:
            entry.version, entry.times = version, times
            if times or group is not entry.group:
                index.move(entry, group)
                index.schedule(entry, now)
        record.written, record.entry = written or version, entry
        record.metadata = None if written or group.clear or group.large else metadata

    def _group(self, record: Record, generation: int, large: bool) -> Group:
        terms = record.terms
        key = (self._working_set.epoch, terms, record.db, record.kind, generation, large)
        if key not in self._groups:
            if len(self._groups) > _REMEMBERED_GROUPS:
                self._groups.clear()
            shape = Shape(record.kind, generation, terms.stamp)
            self._groups[key] = self._index.group(record.db, terms.policy, shape, not terms.encryption, large)
        return self._groups[key]

    def _take_parts(self, commit: Commit, record: Record, unsealed: _Unsealed) -> bytes:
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
        return pack(value.header())

    def _drop_parts(self, commit: Commit, address: bytes) -> None:
        commit.deletes += part_addresses(address, self._index.parts.pop(address, ()))
        if self._index.unindexed.slots:
            self._index.unindexed.known.add(address)
            self._index.unindexed.replaced.add(address)

    def _delete(self, commit: Commit, db: int, name: bytes, address: bytes, entry: Entry | None) -> None:
        commit.replaces.append((db, name, address, entry.version if entry else 0))
        commit.deletes.append(address)
        self._drop_parts(commit, address)
        self._index.damaged.pop(address, None)
        self.last_removal = commit.number
        if entry is not None:
            self._index.remove(entry)
