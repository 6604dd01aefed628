"""Work on the whole store. While it runs no slot moves, so it meets every record exactly once."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Any

from gdpruler.cluster.rpc.peers import Guest, Visit, results
from gdpruler.cluster.topology import ALL_SLOTS, Ranges, format_ranges, ranges_of
from gdpruler.errors import Unavailable
from gdpruler.storage.records.addresses import SLOTS

if TYPE_CHECKING:
    from gdpruler.cluster.node import Node

SETTLE_SECONDS = 5
MOVE_SECONDS = 30
# A move keeps new work out only this long: that work may hold up another shard that we wait for.
PRIORITY_SECONDS = 1


class Tour:
    def __init__(self, visits: list[Visit]) -> None:
        self.visits = visits

    async def each(self, service: str, /, **arguments: Any) -> list[Any]:
        return await results(visit.call(service, **arguments) for visit in self.visits)


class Tours:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._holds = 0
        self._is_moving = False
        self._movers = asyncio.Lock()
        node.peers.services |= {"hold": self._hold, "served": self._served, "release": self._release}

    @contextlib.asynccontextmanager
    async def of_every_shard(self, *, erasing: bool = False) -> AsyncIterator[Tour]:
        """Raises, at the start or at the end, unless every slot was served throughout."""
        node, deadline = self._node, time.monotonic() + SETTLE_SECONDS
        while True:
            async with contextlib.AsyncExitStack() as stack:
                node.core.require_serving()
                tour = Tour(
                    [await stack.enter_async_context(node.peers.visit(m)) for m in node.topology.primaries]
                )
                for visit in tour.visits:
                    visit.is_holding = True
                await tour.each("hold", erasing=erasing)
                served = sorted(tuple(span) for ranges in await tour.each("served") for span in ranges)
                if [0, *(last + 1 for _, last in served)] == [*(first for first, _ in served), SLOTS]:
                    yield tour
                    await tour.each("release")
                    for visit in tour.visits:
                        visit.is_holding = False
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
    async def kept_out(self) -> AsyncIterator[None]:
        changes, deadline = self._node.changes, time.monotonic() + MOVE_SECONDS
        async with self._movers:
            try:
                while True:
                    self._is_moving = True
                    if await changes.until(lambda: not self._holds, PRIORITY_SECONDS):
                        break
                    self._is_moving = False
                    if time.monotonic() > deadline:
                        raise Unavailable("an operation on the whole store is still running")
                    changes.notify()
                    await asyncio.sleep(0.1)
                yield
            finally:
                self._is_moving = False
                changes.notify()

    async def _hold(self, guest: Guest, erasing: bool) -> None:
        node = self._node
        if not await node.changes.until(lambda: not self._is_moving, MOVE_SECONDS):
            raise Unavailable("its slots are moving")
        if erasing:  # before any shard begins
            node.core.require_log()
            node.core.require_ledger()
        self._holds += 1
        node.core.erasures += erasing  # or the scanner would delete records before they are counted

        def let_go() -> None:
            self._holds -= 1
            node.core.erasures -= erasing
            node.changes.notify()

        guest.holds.callback(let_go)

    async def _served(self, guest: Guest) -> Ranges:
        node = self._node
        await node.changes.until(lambda: node.shard.is_settled and not node.trouble, SETTLE_SECONDS)
        node.shard.check_all()
        guest.turnover = node.shard.turnover
        return node.shard.served_ranges

    async def _release(self, guest: Guest) -> None:
        guest.holds.close()
        if guest.turnover != self._node.shard.turnover:
            raise Unavailable("it lost slots during the operation")
        self._node.shard.check_all()
