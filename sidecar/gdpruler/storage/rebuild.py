"""Builds the index from the engine, under the ledger, while commands are served."""

from __future__ import annotations

import asyncio
import struct
from collections.abc import AsyncIterator, Callable, Iterable
from collections.abc import Collection as Slots

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.values import decode
from gdpruler.errors import IntegrityError, Unavailable
from gdpruler.policy.consent import Consent
from gdpruler.policy.facts import Principal
from gdpruler.policy.terms import terms_of
from gdpruler.storage.clock import Clock
from gdpruler.storage.commits import Committer
from gdpruler.storage.engines.interface import BulkReader, Engine, answer
from gdpruler.storage.index.entries import Entry, Group, Subject, pack_times
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import Corrections, LedgerState
from gdpruler.storage.records.addresses import ADDRESS_BYTES, is_ours, part_address, slot_of
from gdpruler.storage.records.metadata import unpack_metadata, unpack_shape, value_of
from gdpruler.storage.records.sealing import Sealer, has_clear_value, version_of
from gdpruler.storage.staging import SMALL_VALUE_BYTES


class Indexer:
    def __init__(
        self,
        engine: Engine,
        index: Index,
        commits: Committer,
        sealer: Sealer,
        clock: Clock,
        ledger: LedgerState,
    ) -> None:
        self.corrections = Corrections()
        self.attempt = 0  # rises when slots are lost, which outdates whatever is being read
        self.revived = 0  # records that the ledger had removed, and that were deleted again
        self.waiters: list[Callable[[None], None]] = []  # told when the index is whole, or cannot become so
        self._engine = engine
        self._reader = BulkReader(engine)
        self._index = index
        self._commits = commits
        self._sealer = sealer
        self._clock = clock
        self._ledger = ledger
        self._unwanted: list[bytes] = []  # keys of the engine that are yet to be deleted
        self._collections: set[bytes] = set()  # the addresses that may have parts
        # By pseudonym, an owner's consent before a restriction, with its instant and its version.
        self._unrestricted: dict[bytes, tuple[Consent, int, int]] = {}
        self._groups: dict[tuple[object, ...], Group] = {}

    def begin(self, slots: Iterable[int]) -> None:
        """From now on, a key of these slots that the index lacks is looked for in the engine."""
        self._index.unindexed.slots.update(slots)
        if not len(self._index):
            self._index.scans_done = self._index.scans_wanted

    def abandon(self, slots: Slots[int]) -> None:
        unindexed = self._index.unindexed
        self.attempt += 1
        for addresses in (unindexed.known, unindexed.replaced, self._collections):
            addresses -= {address for address in addresses if slot_of(address) in slots}
        self._end(slots)

    def restricted(self, pseudonym: bytes, before: Consent) -> None:
        """A restriction stops retention, and must not bring back what had expired and is not indexed yet."""
        if self._index.unindexed.slots:
            self._unrestricted.setdefault(pseudonym, (before, self._clock.trusted, self._clock.version))

    async def index(self, slots: Slots[int], batches: AsyncIterator[list[bytes]]) -> None:
        """`batches` has the engine's keys in those slots. If this raises, the slots must be forgotten."""
        index, unindexed, attempt = self._index, self._index.unindexed, self.attempt
        with_parts: set[bytes] = set()
        async for batch in batches:
            self._catch_up(attempt)
            addresses = []
            for key in filter(is_ours, batch):
                if len(key) == ADDRESS_BYTES:
                    addresses.append(key)
                    continue
                address, part = key[:ADDRESS_BYTES], int.from_bytes(key[ADDRESS_BYTES:])
                if address not in unindexed.replaced:
                    index.parts.setdefault(address, set()).add(part)
                    with_parts.add(address)
                elif part not in index.parts.get(address, ()):
                    self._unwanted.append(key)
            self.delete_unwanted()
            async for found in self._reader.read(addresses):
                self._catch_up(attempt)
                for address, blob in found:
                    if address not in unindexed.known:
                        self.admit(address, blob)
                self.delete_unwanted()
        self._catch_up(attempt)
        for orphan in with_parts - self._collections - unindexed.replaced:
            self._unwanted += [part_address(orphan, part) for part in index.parts.pop(orphan, ())]
        self.delete_unwanted()
        await self._commits.drained()
        self._catch_up(attempt)
        if any(group.clear or group.shape.generation != self._sealer.generation for group in index.groups):
            index.scans_wanted += 1
        self._end(slots)

    def admit(self, address: bytes, blob: bytes) -> None:
        """Enters a record as the ledger now has it. `delete_unwanted` must follow before anything else."""
        index = self._index
        try:
            content = self._sealer.open(address, blob)
        except IntegrityError:
            index.damaged[address] = self._likely_owner(blob)
            self._collections.add(address)
            return
        db, name, owner, packed, written, pinned, expires_at = unpack_metadata(content)
        if name in index.names[db]:
            return
        version, subject, shape = version_of(blob), index.subject(owner), None
        if version > self._clock.version:
            self._clock.version = version
        is_removed = False
        if (reference := address + subject.pseudonym) in self.corrections:
            is_removed = self.corrections.is_deleted(reference, version)
            shape = unpack_shape(packed)
            pins, pinned = self.corrections.repinned(reference, version, shape.stamp.pins, pinned)
            shape = shape._replace(stamp=shape.stamp._replace(pins=pins))
        if version <= self._ledger.retentions.last_change:
            shape = index.with_later_retentions(shape or unpack_shape(packed), name, version)
        policy, in_key = index.policies.match(name)
        clear, large = has_clear_value(blob), len(blob) > SMALL_VALUE_BYTES + 1024
        key = (db, policy, shape or packed, clear, large)
        group = self._groups.get(key)
        if group is None or group.stale:
            group = self._groups[key] = index.group(db, policy, shape or unpack_shape(packed), clear, large)
        entry = Entry(name, subject, group, version, pack_times(written, pinned, expires_at))
        is_removed = is_removed or (version <= subject.erased and entry.is_erased)
        if is_removed or (subject.pseudonym in self._unrestricted and self._had_expired(entry, packed)):
            self.revived += is_removed
            self._unwanted.append(address)
            index.unindexed.known.add(address)
            return
        if in_key != owner:
            entry.subject = self._owner_in_force(entry, in_key, content)
        index.add(entry)
        index.schedule(entry, self._clock.trusted)
        if group.shape.kind:
            self._collections.add(address)
            index.review_items(entry)

    def delete_unwanted(self) -> None:
        if self._unwanted:
            unwanted, self._unwanted = self._unwanted, []
            self._commits.write({}, unwanted)

    async def resolve_in_doubt(self, events: Callable[[], Iterable[Event]]) -> None:
        """Of each write in doubt, takes the version before or after it. Any other is an integrity fault."""
        index, commits, attempt = self._index, list(self._commits.in_doubt), self.attempt
        names: dict[bytes, tuple[int, bytes]] = {}
        versions: dict[bytes, set[int]] = {}
        for commit in commits:
            for db, name, address, before in commit.replaces:
                names[address], after = (db, name), commit.puts.get(address)
                versions.setdefault(address, set()).update((before, version_of(after) if after else 0))
        written = {key for commit in commits for key in (*commit.puts, *commit.deletes)}
        keys = [key for key in written if key[:ADDRESS_BYTES] in names]
        found = dict(zip(keys, await answer(self._engine.read, keys), strict=True))
        self._catch_up(attempt)
        corrections, self.corrections = self.corrections, Corrections(events() if names else (), names)
        for key, blob in found.items():
            if len(key) > ADDRESS_BYTES:
                held = index.parts.setdefault(key[:ADDRESS_BYTES], set())
                (held.add if blob else held.discard)(int.from_bytes(key[ADDRESS_BYTES:]))
        for address, (db, name) in names.items():
            blob = found[address]
            if (version_of(blob) if blob else 0) in versions[address]:
                if (entry := index.names[db].get(name)) and index.address(entry) == address:
                    index.remove(entry)
                if blob:
                    self.admit(address, blob)
            elif blob and name not in index.names[db]:
                index.damaged[address] = self._likely_owner(blob)
        for address in list(self._unwanted):
            self._unwanted += [part_address(address, part) for part in index.parts.pop(address, ())]
        self.corrections = corrections
        del self._commits.in_doubt[: len(commits)]
        self.delete_unwanted()

    def wake(self) -> None:
        waiters, self.waiters = self.waiters, []
        for waiter in waiters:
            asyncio.get_running_loop().call_soon(waiter, None)

    def wake_if_whole(self) -> None:
        if self._index.is_whole:
            self.wake()

    def _end(self, slots: Slots[int]) -> None:
        unindexed = self._index.unindexed
        unindexed.slots.difference_update(slots)
        if not unindexed.slots:
            for held in (
                unindexed.known,
                unindexed.replaced,
                self._collections,
                self._unrestricted,
                self._groups,
            ):
                held.clear()
            self.wake_if_whole()

    def _owner_in_force(self, entry: Entry, in_key: bytes | None, content: bytes) -> Subject:
        reattribution = self._index.reattribution
        subject = reattribution.by_key(entry, in_key)
        if entry not in reattribution.unread:
            return subject
        value = decode(entry.group.shape.kind, value_of(content))
        return (
            subject
            if isinstance(value, Collection) and value.has_parts()
            else reattribution.by_value(entry, value)
        )

    def _had_expired(self, entry: Entry, packed: bytes) -> bool:
        consent, instant, version = self._unrestricted[entry.subject.pseudonym]
        shape = self._index.with_later_retentions(unpack_shape(packed), entry.name, entry.version, version)
        return not entry.is_live(terms_of(entry.group.policy, consent, shape.stamp), instant)

    def _catch_up(self, attempt: int) -> None:
        """After each wait. What is unwanted can be told only from an index that has every write so far."""
        if attempt != self.attempt:
            raise Unavailable("the records changed hands while they were indexed")
        self._commits.close()

    def _likely_owner(self, blob: bytes) -> Principal | None:
        try:
            return unpack_metadata(self._sealer.salvage(blob))[2]
        except (IntegrityError, ValueError, struct.error):
            return None
