"""A readers-writer lock on each shard's slots.

Work on the whole store takes every shard's lock in shared mode, and a migration or failover takes one
exclusively. So such work meets every record exactly once. It makes three calls to each primary:

- `LOCK_SHARD` takes the lock, which then belongs to the connection.
- `served` asks for its slots. Together they must be all slots, each once.
- `release` gives the lock back, and fails if the shard has lost a slot meanwhile, as in an engine's crash.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any

from gdpruler.cluster.fanout.wire_names import LOCK_SHARD
from gdpruler.cluster.rpc.peers import Peers, RpcClient, RpcContext, gather_results
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import ALL_SLOTS, Ranges, format_ranges, ranges_of, slots_in
from gdpruler.errors import Unavailable
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.polling import Deadline
from gdpruler.storage.records.addresses import SLOTS
from gdpruler.storage.store import Store

# How long work on the whole store waits for every slot to be served.
COVERAGE_SECONDS = 5
# How long such work and a move wait for each other.
MOVE_SECONDS = 30
# A move keeps new work out only this long: that work may be blocking another shard that we wait for.
PRIORITY_SECONDS = 1
_RETRY_SECONDS = 0.1


class Fanout:
    """A connection to every primary, each of which has that shard's lock."""

    def __init__(self, clients: list[RpcClient]) -> None:
        self.clients = clients

    async def each(self, service: str, /, **arguments: Any) -> list[Any]:
        """Call every shard at once, and return their results."""
        return await gather_results(client.call(service, **arguments) for client in self.clients)

    async def lock(self, *, erasing: bool) -> Ranges:
        """Take every shard's lock, and return the slots that they serve, in order."""
        for client in self.clients:
            client.begin_lock()
        await self.each(LOCK_SHARD, erasing=erasing)
        served = await self.each("served")
        return tuple(sorted((first, last) for ranges in served for first, last in ranges))

    async def release(self) -> None:
        await self.each("release")
        for client in self.clients:
            client.end_lock()


class ShardLocks:
    def __init__(
        self,
        store: Store,
        health: Health,
        recorder: Recorder,
        ledger: LedgerWriter,
        state: ClusterState,
        peers: Peers,
        slots: LocalSlots,
    ) -> None:
        self._store = store
        self._health = health
        self._recorder = recorder
        self._ledger = ledger
        self._state = state
        self._peers = peers
        self._slots = slots
        self._readers = 0
        self._is_moving = False  # keeps new readers out
        self._writers = asyncio.Lock()
        peers.offer(LOCK_SHARD, self._lock_here)
        peers.offer("served", self._served_here)
        peers.offer("release", self._release_here)

    @contextlib.asynccontextmanager
    async def every_shard(self, *, erasing: bool = False) -> AsyncIterator[Fanout]:
        """Lock every shard. Raise, at the start or at the end, unless every slot was served throughout."""
        deadline = Deadline(COVERAGE_SECONDS)
        while True:
            async with contextlib.AsyncExitStack() as connections:
                self._health.require_serving()
                clients = []
                for primary in self._state.topology.primaries:
                    clients.append(await connections.enter_async_context(self._peers.connect(primary)))
                fanout = Fanout(clients)
                served = await fanout.lock(erasing=erasing)
                if _has_each_slot_once(served):
                    yield fanout
                    await fanout.release()
                    return
            if deadline.has_passed:
                raise _not_covered(served)
            await asyncio.sleep(_RETRY_SECONDS)

    @contextlib.asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        """Lock this shard against all work on the whole store."""
        deadline = Deadline(MOVE_SECONDS)
        async with self._writers:
            try:
                await self._await_readers(deadline)
                yield
            finally:
                self._admit_readers()

    async def _await_readers(self, deadline: Deadline) -> None:
        while True:
            self._is_moving = True
            if await self._state.until(lambda: self._readers == 0, PRIORITY_SECONDS):
                return
            if deadline.has_passed:
                raise Unavailable("an operation on the whole store is still running")
            self._admit_readers()
            await asyncio.sleep(_RETRY_SECONDS)

    def _admit_readers(self) -> None:
        self._is_moving = False
        self._state.notify()

    async def _lock_here(self, context: RpcContext, erasing: bool) -> None:
        if not await self._state.until(lambda: not self._is_moving, MOVE_SECONDS):
            raise Unavailable("its slots are moving")
        if erasing:
            # If this shard could not record an erasure, no shard must begin it.
            self._recorder.require_writable()
            self._ledger.require_writable()
            # Otherwise the background scan would delete records before they are counted.
            context.locks.enter_context(self._store.erasing())
        self._readers += 1
        context.locks.callback(self._end_reader)

    def _end_reader(self) -> None:
        self._readers -= 1
        self._state.notify()

    async def _served_here(self, context: RpcContext) -> Ranges:
        await self._state.until(lambda: self._slots.is_open and not self._state.outage, COVERAGE_SECONDS)
        self._slots.check_all()
        await self._store.catalog.indexed()
        self._slots.check_all()
        context.note_slot_losses(self._slots.slot_losses)
        return self._slots.served_ranges

    async def _release_here(self, context: RpcContext) -> None:
        context.locks.close()
        if context.slot_losses != self._slots.slot_losses:
            raise Unavailable("it lost slots during the operation")
        self._slots.check_all()


def _has_each_slot_once(sorted_ranges: Ranges) -> bool:
    next_slot = 0
    for first, last in sorted_ranges:
        if first != next_slot:
            return False
        next_slot = last + 1
    return next_slot == SLOTS


def _not_covered(served: Ranges) -> Unavailable:
    unserved = ALL_SLOTS.difference(slots_in(served))
    if unserved:
        return Unavailable(f"no shard serves slots {format_ranges(ranges_of(unserved))}")
    return Unavailable("two shards claim the same slots")
