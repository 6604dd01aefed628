"""Moves slots to another node.

The source stops serving a few slots, and Redis copies their keys. Only when the target's replicas have
them too does the target claim the slots, which makes the source's engine delete its own. So a record and
its parts change hands together, and up to that claim the source has everything.

The source makes three calls to the target, all on one connection: `expect`, `replicate` and `claim`.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.resharding.room import IndexRoom
from gdpruler.cluster.rpc.peers import Peers, RpcClient, RpcContext
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.slots.watcher import TopologyWatcher
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member, format_ranges, ranges_of
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.health import Health
from gdpruler.storage.records.addresses import SLOTS, slot_of
from gdpruler.storage.store import Store

# Clients wait for a batch, so it is kept small.
BATCH_SLOTS = 256
BATCH_KEYS = 2000
COPIED_AT_ONCE = 100
# How long the engines get to hear of a change.
AGREE_SECONDS = 10


class SlotMigrator:
    def __init__(
        self,
        store: Store,
        health: Health,
        state: ClusterState,
        engine: ClusterEngine,
        peers: Peers,
        slots: LocalSlots,
        watcher: TopologyWatcher,
        locks: ShardLocks,
    ) -> None:
        self._store = store
        self._health = health
        self._state = state
        self._engine = engine
        self._peers = peers
        self._slots = slots
        self._watcher = watcher
        self._locks = locks
        self._room = IndexRoom(store, peers)
        self._deleting = asyncio.Lock()
        peers.offer("expect", self._expect_here)
        peers.offer("replicate", self._replicate_here)
        peers.offer("claim", self._claim_here)
        peers.offer("keys-in", self._keys_here)

    # At the source.

    async def move(self, slots: Sequence[int], target: Member) -> None:
        """Move the slots to the target, a batch at a time. This also finishes a move that was cut short."""
        key_counts = dict(await self._engine.count_keys(slots))
        for batch in _batches(key_counts.items()):
            # A slot that is already on the move serves nobody until it has arrived, so it is never held back.
            fresh = [slot for slot in batch if slot not in self._state.topology.migrating]
            await self._room.require(target, sum(key_counts[slot] for slot in fresh))
            async with self._locks.exclusive():
                await self._move_batch(batch, target)
            await asyncio.sleep(0.01)  # work on the whole store gets its turn

    async def close(self, slots: Sequence[int]) -> None:
        """End a move at its source, whichever way it went."""
        topology = self._state.topology
        shard = [topology.me, *topology.replicas_of(topology.me)]
        async with self._locks.exclusive():
            for slot in slots:
                new_owner = self._state.topology.other_owner(slot)
                if new_owner is not None:
                    listings = await self._peers.call_each(shard, "keys-in", slots=[slot])
                    await self._propagate_deletes({key for keys in listings for key in keys}, new_owner)
            await self._mark(slots, "STABLE")

    async def _move_batch(self, slots: list[int], target: Member) -> None:
        await self._require_movable(slots)
        topology = self._state.topology
        # The target may have the only copy of some keys of a slot that was already on the move.
        fresh = [slot for slot in slots if slot not in topology.migrating]
        async with self._peers.connect(target) as client:
            client.begin_lock()
            await client.call(
                "expect",
                slots=slots,
                fresh=fresh,
                source=topology.me.id,
                epoch=topology.me.epoch,
                generation=self._store.keyring.current,
            )
            self._slots.begin_migration(slots)
            try:
                await self._store.until_stored()
                keys = await self._copy(client, slots, fresh)
                await client.call("claim", slots=slots)
                client.end_lock()
                await self._finish(slots, keys, target)
            finally:
                self._slots.end_migration()

    async def _require_movable(self, slots: list[int]) -> None:
        await self._state.until(lambda: self._slots.is_open, AGREE_SECONDS)
        await self._store.catalog.indexed()
        await self._watcher.refresh()
        self._slots.check_all()
        topology = self._state.topology
        if not all(topology.is_mine(slot) for slot in slots):
            raise CommandError(f"{topology.me.label} does not own all of {format_ranges(ranges_of(slots))}")

    async def _copy(self, client: RpcClient, slots: list[int], fresh: list[int]) -> list[bytes]:
        """Copy the slots' keys to the target and its replicas, and return the keys."""
        copied: list[bytes] = []
        try:
            # The mark outlives this process, and keeps the slots closed until the outcome is known.
            await self._mark(slots, "MIGRATING", client.member.id)
            for keys in await self._engine.keys_by_slot(slots):
                copied += keys
                for start in range(0, len(keys), COPIED_AT_ONCE):
                    await self._engine.copy(keys[start : start + COPIED_AT_ONCE], client.member)
            await client.call("replicate", slot=slots[0])
        except Unavailable:
            with contextlib.suppress(Unavailable):
                await self._mark(fresh, "STABLE")
            raise
        return copied

    async def _finish(self, slots: list[int], keys: list[bytes], target: Member) -> None:
        def has_heard() -> bool:
            return not any(self._state.topology.is_mine(slot) for slot in slots)

        await self._watcher.refresh()
        if not await self._state.until(has_heard, AGREE_SECONDS):
            raise Unavailable("the engine has not heard that its slots have moved")
        await self._propagate_deletes(keys, target)
        await self._mark([slot for slot in slots if slot in self._state.topology.migrating], "STABLE")

    async def _propagate_deletes(self, keys: Collection[bytes], new_owner: Member) -> None:
        """Delete the keys of lost slots from this node's replicas and its append-only file.

        Redis 7.0 drops such keys without telling either. It takes writes to a lost slot only while that is
        marked as being imported.
        """
        if self._state.topology.me.follows or not keys:
            return
        slots = {slot_of(key) for key in keys}
        async with self._deleting:
            await self._mark(slots, "IMPORTING", new_owner.id)
            await self._engine.replicate_deletes(keys)
            await self._mark(slots, "STABLE")

    async def _keys_here(self, context: RpcContext, slots: list[int]) -> list[bytes]:
        return await self._engine.keys_in(slots)

    # At the target.

    async def discard(self, slots: Sequence[int]) -> None:
        """Delete the copies that an abandoned move left at its target."""
        async with self._deleting:
            if self._slots.is_importing:
                raise Unavailable("slots are still on their way to it")
            await self._delete_copies(slots)
            await self._mark(slots, "STABLE")

    async def mark_stray_slots(self) -> None:
        """Mark copies from a move that a promoted replica has, as Redis marks them at a start."""
        topology = self._state.topology
        foreign = [slot for slot in range(SLOTS) if topology.other_owner(slot)]
        for slot, key_count in await self._engine.count_keys(foreign):
            owner = self._state.topology.owners[slot]
            if key_count and owner:
                await self._mark([slot], "IMPORTING", owner.id)

    async def _expect_here(
        self,
        context: RpcContext,
        slots: list[int],
        fresh: list[int],
        source: str,
        epoch: int,
        generation: int,
    ) -> None:
        """Get ready to import the slots. Earlier copies in the `fresh` ones are deleted."""
        self._health.require_serving()
        if generation > self._store.keyring.current:
            raise Unavailable(f"it lacks key generation {generation}")

        def knows_source() -> bool:
            member = self._state.topology.members.get(source)
            return member is not None and member.epoch >= epoch

        # Otherwise our claim could have a lower epoch than the source's, and lose.
        if not await self._state.until(knows_source, AGREE_SECONDS):
            raise Unavailable("its engine has not heard from the source")
        self._slots.begin_import(context)
        context.locks.callback(self._slots.end_import, context)
        async with self._deleting:
            await self._mark(slots, "IMPORTING", source)
            await self._delete_copies(fresh)

    async def _replicate_here(self, context: RpcContext, slot: int) -> None:
        if not await self._engine.replicas_keep_up(self._state.topology, slot):
            raise Unavailable("its replicas do not keep up")

    async def _claim_here(self, context: RpcContext, slots: list[int]) -> None:
        if not self._are_importing(slots):
            raise Unavailable("its engine has given up the import")
        await self._mark(slots, "NODE", self._state.topology.me.id)
        context.locks.close()
        await self._state.until(lambda: self._slots.is_indexed, AGREE_SECONDS)

    async def _delete_copies(self, slots: Sequence[int]) -> None:
        if not self._are_importing(slots):
            raise CommandError("only a slot that is being imported holds copies")
        await self._engine.delete_imported(await self._engine.keys_in(slots))

    def _are_importing(self, slots: Iterable[int]) -> bool:
        return all(slot in self._state.topology.importing for slot in slots)

    async def _mark(self, slots: Iterable[int], *state: str) -> None:
        """Set the slots' state in the engine, and take note of the result."""
        await self._engine.set_slots(slots, *state)
        await self._watcher.refresh()


def _batches(key_counts: Iterable[tuple[int, int]]) -> Iterator[list[int]]:
    """Group slots, each given with its number of keys. A slot with many keys is a batch by itself."""
    batch: list[int] = []
    batch_keys = 0
    for slot, key_count in key_counts:
        if batch and (len(batch) == BATCH_SLOTS or batch_keys + key_count > BATCH_KEYS):
            yield batch
            batch = []
            batch_keys = 0
        batch.append(slot)
        batch_keys += key_count
    if batch:
        yield batch
