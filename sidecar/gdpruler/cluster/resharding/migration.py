"""Moves slots to another node.

The source stops serving a few slots, and Redis copies their keys. Only when the target's replicas have
them too does the target claim the slots, which makes the source's engine delete its own. So a record and
its parts change hands together, and up to that claim the source has everything.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from gdpruler.cluster.engine import Command
from gdpruler.cluster.rpc.peers import Guest, results
from gdpruler.cluster.topology import Member, format_ranges, ranges_of
from gdpruler.errors import CommandError, Unavailable
from gdpruler.storage.records.addresses import slot_of

if TYPE_CHECKING:
    from gdpruler.cluster.node import Node

# Clients wait for a batch, so it is kept small.
BATCH_SLOTS = 256
BATCH_KEYS = 2000
COPIED_AT_ONCE = 100
AGREE_SECONDS = 10
REPLICA_MILLISECONDS = 5000


class Moves:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._sources: set[Guest] = set()  # those that are copying to us just now
        self._deleting = asyncio.Lock()
        node.peers.services |= {
            "expect": self._expect,
            "replicate": self._replicate,
            "claim": self._claim,
            "keys-in": self._keys_in,
        }

    @property
    def is_receiving(self) -> bool:
        return bool(self._sources)

    async def move(self, slots: Sequence[int], target: Member) -> None:
        """Also finishes a move that was cut short."""
        node = self._node
        counts = await node.engine.aside(*(("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in slots))
        for batch in _batches(zip(slots, counts, strict=True)):
            async with node.tours.kept_out():
                await self._move(batch, target)
            await asyncio.sleep(0.01)  # work on the whole store gets its turn

    async def discard(self, slots: Sequence[int]) -> None:
        """Deletes the copies that an abandoned move left at its target."""
        async with self._deleting:
            if self._sources:
                raise Unavailable("slots are still on their way to it")
            await self._delete_copies(slots)
            await self.mark(slots, "STABLE")

    async def close(self, slots: Sequence[int]) -> None:
        """Ends a move at its source, whichever way it went."""
        node, topology = self._node, self._node.topology
        async with node.tours.kept_out():
            for slot in slots:
                if (owner := node.topology.owners[slot]) and owner is not node.topology.me:
                    holders = [topology.me, *topology.replicas_of(topology.me)]
                    found = await results(node.peers.call(each, "keys-in", slots=[slot]) for each in holders)
                    await self._scrub(set[bytes]().union(*found), owner)
            await self.mark(slots, "STABLE")

    async def flag_strays(self) -> None:
        """A promoted replica may hold copies from a move. They are marked as Redis marks them at a start."""
        node = self._node
        foreign = [
            slot for slot, owner in enumerate(node.topology.owners) if owner and owner is not node.topology.me
        ]
        counts = await node.engine.aside(*(("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in foreign))
        for slot, count in zip(foreign, counts, strict=True):
            if count and (owner := node.topology.owners[slot]):
                await self.mark([slot], "IMPORTING", owner.id)

    async def mark(self, slots: Iterable[int], *state: str) -> None:
        commands: list[Command] = [["CLUSTER", "SETSLOT", slot, *state] for slot in slots]
        await self._node.engine.aside(*commands)
        await self._node.refresh()

    async def _move(self, slots: list[int], target: Member) -> None:
        node = self._node
        await node.changes.until(lambda: node.shard.is_settled, AGREE_SECONDS)
        await node.refresh()
        node.shard.check_all()
        topology, me = node.topology, node.topology.me
        if any(topology.owners[slot] is not me for slot in slots):
            raise CommandError(f"{me.label} does not own all of {format_ranges(ranges_of(slots))}")
        fresh = [slot for slot in slots if slot not in topology.migrating]
        async with node.peers.visit(target) as visit:
            about = {"source": me.id, "epoch": me.epoch, "generation": node.core.store.sealer.generation}
            visit.is_holding = True
            await visit.call("expect", slots=slots, fresh=fresh, **about)
            node.shard.give_up(slots)
            try:
                await node.core.engine_answered()
                try:
                    # The mark outlives this process, and keeps the slots closed until the outcome is known.
                    await self.mark(slots, "MIGRATING", target.id)
                    keys = await self._copy(slots, target)
                    await visit.call("replicate", slot=slots[0])
                except Unavailable:
                    with contextlib.suppress(Unavailable):
                        await self.mark(fresh, "STABLE")
                    raise
                await visit.call("claim", slots=slots)
                visit.is_holding = False
                await self._let_go(slots, keys, target)
            finally:
                node.shard.leaving.clear()
                node.shard.follow()

    async def _copy(self, slots: list[int], target: Member) -> list[bytes]:
        engine, copied = self._node.engine, []
        for keys in engine.keys_in(slots):
            copied += keys
            for start in range(0, len(keys), COPIED_AT_ONCE):
                await engine.copy(keys[start : start + COPIED_AT_ONCE], target.ip, target.port)
        return copied

    async def _let_go(self, slots: list[int], keys: list[bytes], target: Member) -> None:
        node = self._node

        def has_heard() -> bool:
            return all(node.topology.owners[slot] is not node.topology.me for slot in slots)

        await node.refresh()
        if not await node.changes.until(has_heard, AGREE_SECONDS):
            raise Unavailable("the engine has not heard that its slots have moved")
        await self._scrub(keys, target)
        await self.mark([slot for slot in slots if slot in node.topology.migrating], "STABLE")

    async def _scrub(self, keys: Collection[bytes], owner: Member) -> None:
        """Redis 7.0 drops a lost slot's keys without telling its replicas or its append-only file.

        Only deleting a key that exists is passed on, and only a slot that is being imported takes writes.
        """
        if self._node.topology.me.follows or not keys:
            return
        async with self._deleting:
            await self.mark({slot_of(key) for key in keys}, "IMPORTING", owner.id)
            writes = (write for key in keys for write in (("SET", key, ""), ("DEL", key)))
            await self._node.engine.aside(*(command for write in writes for command in (("ASKING",), write)))
            await self.mark({slot_of(key) for key in keys}, "STABLE")

    async def _keys_in(self, guest: Guest, slots: list[int]) -> list[bytes]:
        return [key for keys in self._node.engine.keys_in(slots) for key in keys]

    async def _expect(
        self, guest: Guest, slots: list[int], fresh: list[int], source: str, epoch: int, generation: int
    ) -> None:
        node = self._node
        node.core.require_serving()
        if generation > node.core.store.sealer.generation:
            raise Unavailable(f"it lacks key generation {generation}")

        def knows_source() -> bool:
            """Or its claim could have a lower epoch than the source's, and lose."""
            return node.topology.members.get(source, Member("", epoch=-1)).epoch >= epoch

        if not await node.changes.until(knows_source, AGREE_SECONDS):
            raise Unavailable("its engine has not heard from the source")
        self._sources.add(guest)
        guest.holds.callback(self._sources.discard, guest)
        async with self._deleting:
            await self.mark(slots, "IMPORTING", source)
            await self._delete_copies(fresh)

    async def _delete_copies(self, slots: Sequence[int]) -> None:
        node = self._node
        if any(slot not in node.topology.importing for slot in slots):
            raise CommandError("only a slot that is being imported holds copies")
        keys = [key for held in node.engine.keys_in(slots) for key in held]
        await node.engine.aside(*(command for key in keys for command in (("ASKING",), ("DEL", key))))

    async def _replicate(self, guest: Guest, slot: int) -> None:
        node = self._node
        replicas = len(node.topology.replicas_of(node.topology.me))
        if replicas and await node.engine.replicated(slot, replicas, REPLICA_MILLISECONDS) < replicas:
            raise Unavailable("its replicas do not keep up")

    async def _claim(self, guest: Guest, slots: list[int]) -> None:
        node = self._node
        if any(slot not in node.topology.importing for slot in slots):
            raise Unavailable("its engine has given up the import")
        await self.mark(slots, "NODE", node.topology.me.id)
        guest.holds.close()
        await node.changes.until(lambda: node.shard.is_settled, AGREE_SECONDS)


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
