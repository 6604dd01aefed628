"""A readers-writer lock on each shard's slots.

Work on the whole store holds every shard's in shared mode, and a migration or failover holds one
exclusively. So such work meets every record exactly once.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

from gdpruler.cluster.rpc.peers import Peers, RpcClient, RpcContext, results
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import ALL_SLOTS, Ranges, format_ranges, ranges_of
from gdpruler.errors import Unavailable
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.records.addresses import SLOTS
from gdpruler.storage.store import Store

SETTLE_SECONDS = 5
MOVE_SECONDS = 30
# A move keeps new work out only this long: that work may hold up another shard that we wait for.
PRIORITY_SECONDS = 1


class Fanout:
    """A connection to every primary, each holding that shard's lock."""

    def __init__(self, clients: list[RpcClient]) -> None:
        self.clients = clients

    async def each(self, service: str, /, **arguments: Any) -> list[Any]:
        return await results(client.call(service, **arguments) for client in self.clients)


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
        self._is_moving = False
        self._writers = asyncio.Lock()
        peers.services |= {"hold": self._hold, "served": self._served, "release": self._release}

    @contextlib.asynccontextmanager
    async def every_shard(self, *, erasing: bool = False) -> AsyncIterator[Fanout]:
        """Raises, at the start or at the end, unless every slot was served throughout."""
        deadline = time.monotonic() + SETTLE_SECONDS
        while True:
            async with contextlib.AsyncExitStack() as stack:
                self._health.require_serving()
                fanout = Fanout(
                    [
                        await stack.enter_async_context(self._peers.connect(m))
                        for m in self._state.topology.primaries
                    ]
                )
                for client in fanout.clients:
                    client.holds_lock = True
                await fanout.each("hold", erasing=erasing)
                served = sorted(tuple(span) for ranges in await fanout.each("served") for span in ranges)
                if [0, *(last + 1 for _, last in served)] == [*(first for first, _ in served), SLOTS]:
                    yield fanout
                    await fanout.each("release")
                    for client in fanout.clients:
                        client.holds_lock = False
                    return
            if time.monotonic() > deadline:
                unserved = ranges_of(ALL_SLOTS.difference(*(range(a, b + 1) for a, b in served)))
                raise Unavailable(
                    f"no shard serves slots {format_ranges(unserved)}"
                    if unserved
                    else "two shards claim the same slots"
                )
            await asyncio.sleep(0.1)

    @contextlib.asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        state, deadline = self._state, time.monotonic() + MOVE_SECONDS
        async with self._writers:
            try:
                while True:
                    self._is_moving = True
                    if await state.until(lambda: not self._readers, PRIORITY_SECONDS):
                        break
                    self._is_moving = False
                    if time.monotonic() > deadline:
                        raise Unavailable("an operation on the whole store is still running")
                    state.notify()
                    await asyncio.sleep(0.1)
                yield
            finally:
                self._is_moving = False
                state.notify()

    async def _hold(self, context: RpcContext, erasing: bool) -> None:
        if not await self._state.until(lambda: not self._is_moving, MOVE_SECONDS):
            raise Unavailable("its slots are moving")
        if erasing:  # before any shard begins
            self._recorder.require_writable()
            self._ledger.require_writable()
        self._readers += 1
        self._store.erasures += erasing  # or the scanner would delete records before they are counted

        def release() -> None:
            self._readers -= 1
            self._store.erasures -= erasing
            self._state.notify()

        context.locks.callback(release)

    async def _served(self, context: RpcContext) -> Ranges:
        await self._state.until(lambda: self._slots.is_open and not self._state.outage, SETTLE_SECONDS)
        self._slots.check_all()
        await self._store.indexed()
        self._slots.check_all()
        context.slot_losses = self._slots.slot_losses
        return self._slots.served_ranges

    async def _release(self, context: RpcContext) -> None:
        context.locks.close()
        if context.slot_losses != self._slots.slot_losses:
            raise Unavailable("it lost slots during the operation")
        self._slots.check_all()
