"""The records of one enforcer: found in the working set or the index, and changed through commits."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.errors import Unavailable
from gdpruler.keyring import Keyring
from gdpruler.policy.facts import Principal
from gdpruler.policy.terms import terms_of
from gdpruler.storage.catalog import CHUNK as CHUNK  # SHIM
from gdpruler.storage.catalog import Catalog
from gdpruler.storage.clock import Clock
from gdpruler.storage.engines.interface import Engine
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.rebuilding import Rebuilding
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import SLOTS, TAG_BYTES, slot_of
from gdpruler.storage.staging import Waiter
from gdpruler.storage.upkeep import Upkeep

ALL_SLOTS = range(SLOTS)


class Store:
    def __init__(
        self,
        engine: Engine,
        keyring: Keyring,
        clock: Clock,
        indexes: Collection[str],
        *,
        by_slot: bool = False,
    ) -> None:
        internals = Internals(engine, keyring, clock, indexes, by_slot=by_slot)
        self.engine = engine
        self.clock = clock
        self.addresses = internals.addresses
        self.ledger = internals.ledger
        self.items = internals.items
        self.capacity = internals.capacity
        self.catalog = Catalog(internals.index, internals.commits, internals.indexer)
        self.upkeep = Upkeep(internals)
        self.rebuilding = Rebuilding(internals)
        self.sealer = internals.sealer  # SHIM
        self.index = internals.index  # SHIM
        self.working_set = internals.working_set  # SHIM
        self.commits = internals.commits  # SHIM
        self.indexer = internals.indexer  # SHIM
        self.indexed = self.catalog.indexed  # SHIM
        self.items_indexed = self.catalog.items_indexed  # SHIM
        self.chunks = self.catalog.chunks  # SHIM
        self.current = self.catalog.current  # SHIM
        self.working_set.on_drop_evictable = self._note_last_read
        self.erasures = 0  # under way; until they end, only they delete what is erased
        # Told of records that are removed by no command on them: copies, addresses and the keyspace event.
        self.on_removal: Callable[[list[Entry], list[bytes], str], None] = lambda *removal: None

    def find(self, db: int, name: bytes, now: int) -> Record | None:
        """The record if it is live, in the working set and up to date, though perhaps without its value."""
        working_set = self.working_set
        record = working_set.records[db].get(name)
        if record is None or record.commit != self.commits.open.number:
            entry = self.index.find(db, name)
            if record is not None and (entry is None or not record.exists or record.is_damaged):
                working_set.drop(record)
                record = None
            if entry is None:
                return None
            terms = entry.terms
            if not entry.is_live(terms, now):
                if record is not None:
                    self.commits.last_removal = max(self.commits.last_removal, record.commit)
                    working_set.drop(record)
                return None
            if record is None:
                record = Record(db, entry.name, self.addresses.of(db, name), entry.subject, terms)
                record.exists, record.kind = True, entry.group.shape.kind
                working_set.add(record)
            if terms is not record.terms or entry.times or record.entry is not entry:
                record.metadata = None
            record.subject, record.terms, record.written = entry.subject, terms, entry.written
            record.itemized = entry.group.shape.has_items or bool(terms.policy and terms.policy.items)
            if entry.times or record.pinned:
                record.pinned, record.expires_at = entry.pinned, entry.expires_at
            if entry in self.index.reattribution.unread:
                record.valid_until = 0  # no decision may rest on it before `read_owner`
                return record
        record.valid_until, record.epoch = record.deadline(now), working_set.epoch
        if record.exists and now < record.valid_until:
            return record
        record.exists, record.value, record.valid_until = False, None, 0  # the open commit deletes it
        return None

    def read_owner(self, record: Record, now: int) -> Record | None:
        """For a record that `find` gave with no validity: its value may name another owner by now."""
        if record.value is None:
            raise NotLoaded([(record.db, record.name, None)])
        entry = self.index.names[record.db][record.name]
        self.index.give(entry, self.index.reattribution.by_value(entry, record.value))
        self.index.schedule(entry, now)
        return self.find(record.db, record.name, now)

    def missing_record(self, db: int, name: bytes, writer: Principal) -> Record:
        """For a key that `find` does not give: a record that does not exist yet, or a damaged one."""
        index = self.index
        policy, in_key = index.policies.match(name)
        subject = index.subject(in_key or (policy.first_owner(writer) if policy else writer))
        terms, itemized = terms_of(policy, subject.consent), bool(policy and policy.items)
        record = self.working_set.records[db].get(name)
        if record is not None:
            record.subject, record.terms, record.pinned, record.expires_at = subject, terms, 0, 0
            record.itemized |= itemized
            return record
        record = Record(db, name, self.addresses.of(db, name), subject, terms)
        record.commit, record.itemized = self.commits.last_removal, itemized
        if record.address in index.damaged:
            record.exists = record.is_damaged = True
        elif self.is_unindexed(db, name, record.address):
            raise NotLoaded([(db, name, None)])
        return record

    def is_unindexed(self, db: int, name: bytes, address: bytes) -> bool:
        index = self.index
        return (
            bool(index.unindexed.slots)
            and index.unindexed.covers(name, address)
            and name not in index.names[db]
        )

    def outdate(self) -> None:
        """Before terms change in the index. Each record in the working set then gets a second look."""
        self.commits.close()
        self.working_set.epoch += 1

    @property
    def keyring(self) -> Keyring:
        """The keys in use. `keyring.current` is the generation that seals new writes."""
        return self.sealer.keyring

    @property
    def terms_epoch(self) -> int:
        """A number that rises whenever the terms of any record may have changed."""
        return self.working_set.epoch

    @property
    def commit_failures(self) -> int:
        """How often commits have failed. If it has not risen, all that was seen meanwhile is stored."""
        return self.commits.failures

    def continuity(self) -> tuple[int, int]:
        """Return a token that stays equal for as long as no commit fails and no slot is lost."""
        return self.commits.failures, self.indexer.attempt

    @property
    def has_pending_writes(self) -> bool:
        """Whether the engine has yet to acknowledge some write."""
        return self.commits.newest > self.commits.acknowledged

    def when_stored(self, waiter: Waiter) -> None:
        """Tell `waiter` when the engine has every write so far, or why it never will."""
        self.commits.when_acknowledged(self.commits.newest, waiter)

    def until_stored(self) -> asyncio.Future[None]:
        """Wait until the engine has every write so far."""
        return self.commits.drained()

    def next_version(self) -> tuple[int, int]:
        """Return a version above that of every write so far, and its instant."""
        self.commits.close()
        return self.clock.stamp()

    def witness_version(self, version: int) -> None:
        """Take note of another enforcer's version, so that only later writes get a higher one."""
        self.commits.close()
        self.clock.witness(version)

    def fail_pending_writes(self, failure: Unavailable) -> None:
        """Fail every write that the engine has not acknowledged, after the link to it has broken."""
        self.commits.fail(failure)

    def remove_damaged(self, pseudonyms: Collection[bytes]) -> tuple[int, asyncio.Future[None]]:
        """Delete the damaged records that are likely those owners'. Return how many, and when it is done."""
        self.commits.close()
        addresses = [
            address
            for address, likely_owner in self.index.damaged.items()
            if likely_owner and self.addresses.pseudonym(likely_owner) in pseudonyms
        ]
        return len(addresses), self.commits.remove_damaged(addresses)

    @contextlib.contextmanager
    def erasing(self) -> Iterator[None]:
        """Mark an erasure as under way. If it fails, the background scan deletes what it has left."""
        self.erasures += 1
        try:
            yield
        except BaseException:
            self.index.scans_wanted += 1
            raise
        finally:
            self.erasures -= 1

    def status(self) -> dict[str, Any]:
        """Return storage's fields of the enforcer's status, as of the last closed commit."""
        return self.catalog.status() | {
            "engineAvailable": self.engine.available,
            "workingSet": {
                "bytes": self.working_set.size,
                "limit": self.working_set.limit,
                "records": len(self.working_set),
            },
            "memory": self.capacity.status(),
            "generations": {str(number): count for number, count in sorted(self.generations().items())},
        }

    def current_status(self) -> dict[str, Any]:
        """Return the same fields with every write so far. It may not be called inside a transaction."""
        self.commits.close()
        return self.status()

    def remove(self, entries: list[Entry], event: str) -> asyncio.Future[None]:
        """The entries are current. Done when the engine has deleted them."""
        copies, addresses = [e.owned_by(e.subject) for e in entries], list(map(self.index.address, entries))
        removed = self.commits.remove(entries, addresses)
        self.on_removal(copies, addresses, event)
        return removed

    def generations(self) -> dict[int, int]:
        """How many of the records in the index each key generation seals."""
        counts = dict.fromkeys(self.sealer.keyring.generations, 0)
        for group in self.index.groups:
            counts[group.shape.generation] = counts.get(group.shape.generation, 0) + group.size
        return counts

    def references(self, entries: list[Entry]) -> bytes:
        """How the ledger knows the records."""
        return b"".join([self.index.address(entry) + entry.subject.stored.pseudonym for entry in entries])

    def digest(self, entry: Entry) -> bytes:
        """How the log knows the record's key."""
        record = self.working_set.records[entry.group.db].get(entry.name)
        return record.digest if record else self.addresses.of(entry.group.db, entry.name)[TAG_BYTES:]

    async def resolve_in_doubt(self, events: Callable[[], Iterable[Event]]) -> None:
        """When the engine is back, before anything is served."""
        if self.commits.in_doubt:
            await self.indexer.resolve_in_doubt(events)
            self.working_set.clear()

    def forget(self, entries: Iterable[Entry]) -> None:
        """The entries are current. The engine's records are left as they are."""
        for entry in entries:
            if record := self.working_set.records[entry.db].get(entry.name):
                self.working_set.drop(record)
            self.index.remove(entry)

    def forget_slots(self, slots: Collection[int]) -> None:
        """All that is held about those slots, but for their entries."""
        self.commits.close()
        for by_address in (self.index.parts, self.index.damaged):
            for address in [address for address in by_address if slot_of(address) in slots]:
                del by_address[address]
        for commit in self.commits.in_doubt:
            commit.replaces = [record for record in commit.replaces if slot_of(record[2]) not in slots]
        self.indexer.abandon(slots)

    def _note_last_read(self, record: Record) -> None:
        entry = self.index.names[record.db].get(record.name)
        if entry is not None and record.used > entry.version:
            self.index.last_read[entry] = record.used
