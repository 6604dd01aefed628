"""Makes room in a full store by deleting the least recently used records of `evictable` DataPolicies."""

from __future__ import annotations

import heapq
from operator import attrgetter
from typing import NamedTuple

from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import evict
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.catalog import CHUNK
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.store import Store

# One pass over the index finds a tenth of the evictable records, so each eviction pays for ten looks.
_CANDIDATES_ONE_IN = 10
# A hundredth of the records goes at a time, since only the engine can tell how much a record has freed.
_EVICTED_ONE_IN = 100
_RETRY_SECONDS = 0.1
# After a pass that found nothing, such as when every evictable record is restricted.
_FRUITLESS_SECONDS = 5


class _EvictionCandidate(NamedTuple):
    last_use: int
    entry: Entry


_BY_LAST_USE = attrgetter("last_use")


class Evictor:
    def __init__(self, store: Store, health: Health, recorder: Recorder) -> None:
        self._store = store
        self._capacity = store.capacity
        self._memory = store.upkeep.memory
        self._health = health
        self._recorder = recorder
        # The least recently used is last.
        self._candidates: list[_EvictionCandidate] = []

    async def pause(self) -> None:
        await self._capacity.until_short(_RETRY_SECONDS)

    async def run_once(self) -> None:
        try:
            if self._capacity.should_evict:
                await self._make_room()
        except BaseException:
            self._capacity.suspend_eviction(_RETRY_SECONDS)  # so that those who wait are refused
            raise
        finally:
            self._capacity.wake_writers()

    async def _make_room(self) -> None:
        await self._store.catalog.indexed()
        while not self._capacity.has_evicted_enough:
            self._health.require_serving()
            self._recorder.require_room()
            if not self._candidates:
                self._candidates = await self._find_least_used()
            if not self._candidates:
                self._capacity.suspend_eviction(_FRUITLESS_SECONDS)
                break
            entries = self._take_candidates()
            if entries:
                await self._evict(entries)
        self._capacity.end_eviction()

    async def _evict(self, entries: list[Entry]) -> None:
        await evict(self._store, self._recorder, entries)
        await self._store.engine.measure()
        self._capacity.check()
        if self._capacity.has_room_for_waiters:
            self._capacity.wake_writers()

    async def _find_least_used(self) -> list[_EvictionCandidate]:
        count = self._capacity.evictable_count // _CANDIDATES_ONE_IN + 1
        found: list[_EvictionCandidate] = []
        async for chunk in self._store.catalog.all_chunks():
            for entry in filter(_may_go, chunk):
                found.append(_EvictionCandidate(self._memory.last_use(entry), entry))
            if len(found) > 2 * count + CHUNK:
                found.sort(key=_BY_LAST_USE)
                del found[count:]
        return heapq.nsmallest(count, found, key=_BY_LAST_USE)[::-1]

    def _take_candidates(self) -> list[Entry]:
        """Take the next few candidates, and return those that are still unused and may still go."""
        catalog = self._store.catalog
        count = max(1, min(CHUNK, catalog.record_count // _EVICTED_ONE_IN))
        taken = self._candidates[-count:]
        del self._candidates[-count:]
        unused = [entry for used, entry in taken if entry.version and self._memory.last_use(entry) == used]
        return [entry for entry in catalog.current(unused) if _may_go(entry)]


def _may_go(entry: Entry) -> bool:
    """Return whether the record may be evicted.

    Restricted data is kept, and so is what an erasure has spared or a changed manifest may give back.
    """
    policy = entry.group.policy
    if policy is None or not policy.evictable or entry.is_erased:
        return False
    terms = entry.terms
    return not (terms.consent.stops_retention or terms.hold or entry.subject.differs_from_stored)
