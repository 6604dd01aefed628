"""Moves slots to another node, and hands a primary's part to its replica.

The source stops serving a few slots, and Redis copies their keys. Only when the target's replicas have
them too does the target claim the slots, which makes the source's engine delete its own. So a record and
its parts change hands together, and up to that claim the source has everything.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from gdpruler.cluster.engine import Command
from gdpruler.cluster.peers import Guest
from gdpruler.cluster.topology import Member, format_ranges, ranges_of
from gdpruler.errors import CommandError, Unavailable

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
        node.peers.services |= {
            "expect": self._expect,
            "replicate": self._replicate,
            "claim": self._claim,
            "promote": self._promote,
        }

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
        await self._delete_copies(slots)
        await self.mark(slots, "STABLE")

    async def mark(self, slots: Iterable[int], *state: str) -> None:
        commands: list[Command] = [["CLUSTER", "SETSLOT", slot, *state] for slot in slots]
        await self._node.engine.aside(*commands)
        await self._node.refresh()

    async def hand_over(self) -> None:
        node, me = self._node, self._node.topology.me
        replicas = node.topology.replicas_of(me)
        if not me.ranges or not replicas:
            return
        async with node.tours.kept_out():
            refusal = None
            for replica in replicas:
                try:
                    await node.peers.call(replica, "promote", now=False)
                except Unavailable as error:
                    refusal = error
                else:
                    await self._step_down(replica)
                    return
            assert refusal is not None
            raise refusal

    async def _step_down(self, replica: Member) -> None:
        node = self._node
        node.shard.is_paused = True
        try:
            await node.core.engine_answered()
            await node.peers.call(replica, "promote", now=True)
            if not await node.changes.until(lambda: not node.topology.me.ranges, AGREE_SECONDS):
                raise Unavailable(f"{replica.label} did not take over")
        finally:
            node.shard.is_paused = False

    async def _promote(self, guest: Guest, now: bool) -> None:
        node = self._node
        node.core.require_serving()
        if node.sight.info.get("master_link_status") != "up" or node.lacks_keys:
            raise Unavailable("it has not caught up with its primary")
        if now:
            await node.engine.aside(("CLUSTER", "FAILOVER"))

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
            await visit.call("expect", slots=slots, fresh=fresh, **about)
            node.shard.give_up(slots, target.id)
            try:
                await node.core.engine_answered()
                try:
                    # The mark outlives this process, and keeps the slots closed until the outcome is known.
                    await self.mark(slots, "MIGRATING", target.id)
                    await self._copy(slots, target)
                    await visit.call("replicate", slot=slots[0])
                except Unavailable:
                    with contextlib.suppress(Unavailable):
                        await self.mark(fresh, "STABLE")
                    raise
                await visit.call("claim", slots=slots)
                await self._let_go(slots)
            finally:
                node.shard.leaving = {}
                node.shard.follow()

    async def _copy(self, slots: list[int], target: Member) -> None:
        engine = self._node.engine
        for keys in engine.keys_in(slots):
            for start in range(0, len(keys), COPIED_AT_ONCE):
                await engine.copy(keys[start : start + COPIED_AT_ONCE], target.ip, target.port)

    async def _let_go(self, slots: list[int]) -> None:
        node = self._node

        def has_heard() -> bool:
            return all(node.topology.owners[slot] is not node.topology.me for slot in slots)

        await node.refresh()
        if not await node.changes.until(has_heard, AGREE_SECONDS):
            raise Unavailable("the engine has not heard that its slots have moved")
        await self.mark([slot for slot in slots if slot in node.topology.migrating], "STABLE")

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
        await self.mark(slots, "IMPORTING", source)
        await self._delete_copies(fresh)

    async def _delete_copies(self, slots: Sequence[int]) -> None:
        node = self._node
        if any(slot not in node.topology.importing for slot in slots):
            raise CommandError("only a slot that is being imported holds copies")
        keys = [key for held in node.engine.keys_in(slots) for key in held] if slots else []
        await node.engine.aside(*(command for key in keys for command in (("ASKING",), ("DEL", key))))

    async def _replicate(self, guest: Guest, slot: int) -> None:
        node = self._node
        online = sum("state=online" in line for line in node.sight.info.values())
        if online and await node.engine.replicated(slot, online, REPLICA_MILLISECONDS) < online:
            raise Unavailable("its replicas do not keep up")

    async def _claim(self, guest: Guest, slots: list[int]) -> None:
        node = self._node
        await self.mark(slots, "NODE", node.topology.me.id)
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
