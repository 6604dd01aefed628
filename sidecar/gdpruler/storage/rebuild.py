"""Builds the index from the engine's keys, while commands are served.

Commands change records while the scan runs, so what the scan reads may be out of date. These rules keep
it from undoing a write:

- An address that a command has looked up or removed meanwhile is *known*, and the scan skips it.
- If a command has *replaced* a value, parts that the index lacks are the old value's, and are deleted.
- After each wait the open commit is closed: only an index that has every write can tell what is unwanted.
- When slots are lost, `attempt` rises, and whatever was being read at that moment is thrown away.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Iterable

from gdpruler.errors import Unavailable
from gdpruler.storage.admission import RecordAdmitter
from gdpruler.storage.clock import Clock
from gdpruler.storage.commits import Committer
from gdpruler.storage.engines.interface import BulkReader, Engine
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.corrections import Corrections
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.records.addresses import ADDRESS_BYTES, is_ours, slot_of
from gdpruler.storage.records.sealing import Sealer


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
        self.attempt = 0  # rises when slots are lost, which outdates whatever is being read
        self.admitter = RecordAdmitter(index, sealer, clock, ledger)
        self._corrections = Corrections()
        self._waiters: list[Callable[[None], None]] = []
        self._reader = BulkReader(engine)
        self._index = index
        self._commits = commits
        self._sealer = sealer

    def begin(self, slots: Iterable[int]) -> None:
        """Mark the slots as not indexed, so that a key which the index lacks is looked for in the engine."""
        self._index.unindexed.slots.update(slots)
        if len(self._index) == 0:
            # Each record is checked as it is admitted, so no earlier request for a scan concerns it.
            self._index.cancel_scans()

    async def index(self, slots: Collection[int], batches: AsyncIterator[list[bytes]]) -> None:
        """Index the slots, given the engine's keys in them. If this raises, they must be forgotten."""
        attempt = self.attempt
        with_parts: set[bytes] = set()
        async for keys in batches:
            self.resume(attempt)
            addresses = self._sort_keys(keys, with_parts)
            self.delete_unwanted()
            async for records in self._reader.read(addresses):
                self.resume(attempt)
                self._admit_unknown(records)
        self.resume(attempt)
        self._delete_orphaned_parts(with_parts)
        await self._commits.drained()
        self.resume(attempt)
        if self._has_records_to_reseal():
            self._index.request_scan()
        self._end(slots)

    def abandon(self, slots: Collection[int]) -> None:
        """Stop indexing slots that are lost."""
        self.attempt += 1
        unindexed = self._index.unindexed
        unindexed.known.difference_update(in_slots(unindexed.known, slots))
        unindexed.replaced.difference_update(in_slots(unindexed.replaced, slots))
        self.admitter.forget_collections(in_slots(self.admitter.collections, slots))
        self._end(slots)

    def resume(self, attempt: int) -> None:
        """Bring the index up to date after a wait, or raise if slots were lost since `attempt`."""
        if attempt != self.attempt:
            raise Unavailable("the records changed hands while they were indexed")
        self._commits.close()

    def admit(self, address: bytes, blob: bytes) -> None:
        """Enter a record as the ledger now has it. `delete_unwanted` must follow before anything else."""
        self.admitter.admit(address, blob, self._corrections)

    def delete_unwanted(self) -> None:
        """Delete from the engine the records and parts that were refused."""
        unwanted = self.admitter.take_unwanted()
        if unwanted:
            self._commits.write({}, unwanted)

    def use_corrections(self, corrections: Corrections) -> None:
        self._corrections = corrections

    def note_event(self, event: Event) -> None:
        self._corrections.note(event)

    def when_whole(self, waiter: Callable[[None], None]) -> None:
        """Call `waiter` when the index is next whole, or cannot become so. It must look which it is."""
        self._waiters.append(waiter)

    @property
    def has_waiters(self) -> bool:
        return bool(self._waiters)

    def wake(self) -> None:
        """Call all who wait for a whole index, in the loop's next turn."""
        for waiter in self._waiters:
            asyncio.get_running_loop().call_soon(waiter, None)
        self._waiters = []

    def wake_if_whole(self) -> None:
        if self._index.is_whole:
            self.wake()

    def _sort_keys(self, keys: list[bytes], with_parts: set[bytes]) -> list[bytes]:
        """Return the keys that are records. Parts go into the index, and their records into `with_parts`."""
        parts = self._index.parts
        addresses: list[bytes] = []
        for key in keys:
            if not is_ours(key):
                continue
            if len(key) == ADDRESS_BYTES:
                addresses.append(key)
                continue
            address = key[:ADDRESS_BYTES]
            part = int.from_bytes(key[ADDRESS_BYTES:])
            if address not in self._index.unindexed.replaced:
                parts.setdefault(address, set()).add(part)
                with_parts.add(address)
            elif part not in parts.get(address, ()):
                self.admitter.discard(key)
        return addresses

    def _admit_unknown(self, records: list[tuple[bytes, bytes]]) -> None:
        known = self._index.unindexed.known
        for address, blob in records:
            if address not in known:
                self.admit(address, blob)
        self.delete_unwanted()

    def _delete_orphaned_parts(self, with_parts: set[bytes]) -> None:
        for orphan in with_parts - self.admitter.collections - self._index.unindexed.replaced:
            self.admitter.discard_parts(orphan)
        self.delete_unwanted()

    def _has_records_to_reseal(self) -> bool:
        """Return whether a record has a readable value or an older key, which the background scan mends."""
        generation = self._sealer.generation
        return any(group.clear or group.shape.generation != generation for group in self._index.groups)

    def _end(self, slots: Collection[int]) -> None:
        unindexed = self._index.unindexed
        unindexed.slots.difference_update(slots)
        if unindexed.slots:
            return
        unindexed.known.clear()
        unindexed.replaced.clear()
        self.admitter.reset()
        self.wake_if_whole()


def in_slots(addresses: Iterable[bytes], slots: Collection[int]) -> list[bytes]:
    """Return those of the addresses that lie in the slots."""
    return [address for address in addresses if slot_of(address) in slots]
