"""Moves slots to another node.

The source stops serving a few slots, and Redis copies their keys. Only when the target's replicas have
them too does the target claim the slots, which makes the source's engine delete its own. So a record and
its parts change hands together, and up to that claim the source has everything.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.rpc.peers import Peers, RpcContext, results
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.slots.watcher import TopologyWatcher
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member, format_ranges, ranges_of
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.health import Health
from gdpruler.storage.engines.redis_connection import RedisCommand
from gdpruler.storage.records.addresses import slot_of
from gdpruler.storage.store import Store

# Clients wait for a batch, so it is kept small.
BATCH_SLOTS = 256
BATCH_KEYS = 2000
COPIED_AT_ONCE = 100
AGREE_SECONDS = 10
REPLICA_MILLISECONDS = 5000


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
        self._deleting = asyncio.Lock()
        peers.services |= {
            "expect": self._expect,
            "replicate": self._replicate,
            "claim": self._claim,
            "keys-in": self._keys_in,
        }

    async def move(self, slots: Sequence[int], target: Member) -> None:
        """Also finishes a move that was cut short."""
        counts = await self._engine.admin(*(("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in slots))
        for batch in _batches(zip(slots, counts, strict=True)):
            async with self._locks.exclusive():
                await self._move(batch, target)
            await asyncio.sleep(0.01)  # work on the whole store gets its turn

    async def discard(self, slots: Sequence[int]) -> None:
        """Deletes the copies that an abandoned move left at its target."""
        async with self._deleting:
            if self._slots.is_importing:
                raise Unavailable("slots are still on their way to it")
            await self._delete_copies(slots)
            await self.mark(slots, "STABLE")

    async def close(self, slots: Sequence[int]) -> None:
        """Ends a move at its source, whichever way it went."""
        topology = self._state.topology
        async with self._locks.exclusive():
            for slot in slots:
                if (owner := self._state.topology.owners[slot]) and owner is not self._state.topology.me:
                    holders = [topology.me, *topology.replicas_of(topology.me)]
                    found = await results(self._peers.call(each, "keys-in", slots=[slot]) for each in holders)
                    await self._propagate_deletes(set[bytes]().union(*found), owner)
            await self.mark(slots, "STABLE")

    async def mark_stray_slots(self) -> None:
        """A promoted replica may hold copies from a move. They are marked as Redis marks them at a start."""
        foreign = [
            slot
            for slot, owner in enumerate(self._state.topology.owners)
            if owner and owner is not self._state.topology.me
        ]
        counts = await self._engine.admin(*(("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in foreign))
        for slot, count in zip(foreign, counts, strict=True):
            if count and (owner := self._state.topology.owners[slot]):
                await self.mark([slot], "IMPORTING", owner.id)

    async def mark(self, slots: Iterable[int], *state: str) -> None:
        commands: list[RedisCommand] = [("CLUSTER", "SETSLOT", slot, *state) for slot in slots]
        await self._engine.admin(*commands)
        await self._watcher.refresh()

    async def _move(self, slots: list[int], target: Member) -> None:
        await self._state.until(lambda: self._slots.is_open, AGREE_SECONDS)
        await self._store.indexed()
        await self._watcher.refresh()
        self._slots.check_all()
        topology, me = self._state.topology, self._state.topology.me
        if any(topology.owners[slot] is not me for slot in slots):
            raise CommandError(f"{me.label} does not own all of {format_ranges(ranges_of(slots))}")
        fresh = [slot for slot in slots if slot not in topology.migrating]
        async with self._peers.connect(target) as client:
            about = {"source": me.id, "epoch": me.epoch, "generation": self._store.sealer.generation}
            client.holds_lock = True
            await client.call("expect", slots=slots, fresh=fresh, **about)
            self._slots.begin_migration(slots)
            try:
                await self._store.commits.drained()
                try:
                    # The mark outlives this process, and keeps the slots closed until the outcome is known.
                    await self.mark(slots, "MIGRATING", target.id)
                    keys = await self._copy(slots, target)
                    await client.call("replicate", slot=slots[0])
                except Unavailable:
                    with contextlib.suppress(Unavailable):
                        await self.mark(fresh, "STABLE")
                    raise
                await client.call("claim", slots=slots)
                client.holds_lock = False
                await self._finish(slots, keys, target)
            finally:
                self._slots.end_migration()

    async def _copy(self, slots: list[int], target: Member) -> list[bytes]:
        engine, copied = self._engine, []
        for keys in await engine.keys_in(slots):
            copied += keys
            for start in range(0, len(keys), COPIED_AT_ONCE):
                await engine.copy(keys[start : start + COPIED_AT_ONCE], target.ip, target.port)
        return copied

    async def _finish(self, slots: list[int], keys: list[bytes], target: Member) -> None:

        def has_heard() -> bool:
            return all(self._state.topology.owners[slot] is not self._state.topology.me for slot in slots)

        await self._watcher.refresh()
        if not await self._state.until(has_heard, AGREE_SECONDS):
            raise Unavailable("the engine has not heard that its slots have moved")
        await self._propagate_deletes(keys, target)
        await self.mark([slot for slot in slots if slot in self._state.topology.migrating], "STABLE")

    async def _propagate_deletes(self, keys: Collection[bytes], owner: Member) -> None:
        """Redis 7.0 drops a lost slot's keys without telling its replicas or its append-only file.

        Only deleting a key that exists is passed on, and only a slot that is being imported takes writes.
        """
        if self._state.topology.me.follows or not keys:
            return
        async with self._deleting:
            await self.mark({slot_of(key) for key in keys}, "IMPORTING", owner.id)
            writes = (write for key in keys for write in (("SET", key, ""), ("DEL", key)))
            await self._engine.admin(*(command for write in writes for command in (("ASKING",), write)))
            await self.mark({slot_of(key) for key in keys}, "STABLE")

    async def _keys_in(self, context: RpcContext, slots: list[int]) -> list[bytes]:
        return list(chain(*await self._engine.keys_in(slots)))

    async def _expect(
        self,
        context: RpcContext,
        slots: list[int],
        fresh: list[int],
        source: str,
        epoch: int,
        generation: int,
    ) -> None:
        self._health.require_serving()
        if generation > self._store.sealer.generation:
            raise Unavailable(f"it lacks key generation {generation}")

        def knows_source() -> bool:
            """Or its claim could have a lower epoch than the source's, and lose."""
            return self._state.topology.members.get(source, Member("", epoch=-1)).epoch >= epoch

        if not await self._state.until(knows_source, AGREE_SECONDS):
            raise Unavailable("its engine has not heard from the source")
        self._slots.begin_import(context)
        context.locks.callback(self._slots.end_import, context)
        async with self._deleting:
            await self.mark(slots, "IMPORTING", source)
            await self._delete_copies(fresh)

    async def _delete_copies(self, slots: Sequence[int]) -> None:
        if any(slot not in self._state.topology.importing for slot in slots):
            raise CommandError("only a slot that is being imported holds copies")
        keys = list(chain(*await self._engine.keys_in(slots)))
        await self._engine.admin(*(command for key in keys for command in (("ASKING",), ("DEL", key))))

    async def _replicate(self, context: RpcContext, slot: int) -> None:
        replicas = len(self._state.topology.replicas_of(self._state.topology.me))
        if replicas and await self._engine.replicated(slot, replicas, REPLICA_MILLISECONDS) < replicas:
            raise Unavailable("its replicas do not keep up")

    async def _claim(self, context: RpcContext, slots: list[int]) -> None:
        if any(slot not in self._state.topology.importing for slot in slots):
            raise Unavailable("its engine has given up the import")
        await self.mark(slots, "NODE", self._state.topology.me.id)
        context.locks.close()
        await self._state.until(lambda: self._slots.is_indexed, AGREE_SECONDS)


def _batches(counts: Iterable[tuple[int, int]]) -> Iterator[list[int]]:
    batch: list[int] = []
    keys = 0
    for slot, count in counts:
        if batch and (len(batch) == BATCH_SLOTS or keys + count > BATCH_KEYS):
            yield batch
            batch, keys = [], 0
        batch.append(slot)
        keys += count
    if batch:
        yield batch
