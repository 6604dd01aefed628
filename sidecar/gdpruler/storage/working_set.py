"""The working set: the records in use, opened and decoded, up to a limit of memory."""

from __future__ import annotations

import asyncio
from collections import OrderedDict
from collections.abc import Callable

from gdpruler import limits
from gdpruler.datatypes.collection import Collection
from gdpruler.storage.record import Record

# What Python needs for a record, beyond its name and value.
RECORD_OVERHEAD = 640
_FEW_PARTS = 16


class WorkingSet:
    def __init__(self) -> None:
        self.records: list[dict[bytes, Record]] = [{} for _ in range(limits.DATABASES)]
        self.limit = limits.CACHE_BYTES
        self.size = self.evicted = self.unreturned = 0
        self.epoch = 1  # rises when any record's terms may have changed
        # What was loaded for each waiting request, by its id. It stays, so that the request gets to its end.
        self.pins: dict[int, set[object]] = {}
        # Records of later commits stay, since replies must wait for those. Parts stay while one is unsent.
        self.acknowledged = 0
        self.keeps_parts = False
        self.on_drop_evictable: Callable[[Record], None] = lambda record: None
        self._clock_hand: OrderedDict[Record, None] = OrderedDict()
        self._is_evicting = False

    def __len__(self) -> int:
        return len(self._clock_hand)

    def add(self, record: Record) -> None:
        self.records[record.db][record.name] = record
        self._clock_hand[record] = None
        record.weight = RECORD_OVERHEAD + len(record.name)
        self.size += record.weight
        if self.size > self.limit:
            self.evict_soon()

    def weigh(self, record: Record, stored_bytes: int) -> None:
        value = record.value
        size = value.weight(stored_bytes) if isinstance(value, Collection) else stored_bytes
        weight = RECORD_OVERHEAD + len(record.name) + size
        self.size += weight - record.weight
        record.weight, record.stored_bytes = weight, stored_bytes

    def grow(self, record: Record, size: int) -> None:
        record.weight += size
        self.size += size

    def count_unreturned(self, size: int) -> None:
        """Memory that evicted records have left with Python's allocator takes up to half of the limit."""
        size = min(size, self.limit // 2)
        self.size += size - self.unreturned
        self.unreturned = size
        self.evict_soon()

    def drop(self, record: Record) -> None:
        if record.weight:
            if record.terms.policy and record.terms.policy.evictable:
                self.on_drop_evictable(record)
            del self.records[record.db][record.name], self._clock_hand[record]
            self.size -= record.weight
            record.weight, record.value = 0, None

    def clear(self) -> None:
        for record in list(self._clock_hand):
            self.drop(record)

    def evict_soon(self) -> None:
        """Never under a running command, which holds records and parts."""
        if self.size > self.limit and not self._is_evicting:
            self._is_evicting = True
            asyncio.get_running_loop().call_soon(self.evict)

    def evict(self, limit: int | None = None) -> None:
        """The CLOCK algorithm. A large collection gives up some of its parts at each pass."""
        hand, pinned, spared = self._clock_hand, set[object]().union(*self.pins.values()), 0
        self._is_evicting, limit = False, self.limit if limit is None else limit
        self.evicted += max(self.size - limit, 0)
        while self.size > limit and spared < 2 * len(hand):
            record = next(iter(hand))
            if record.kind and self._evict_parts(record, pinned):
                spared = 0
            elif record.used != record.passed or record.commit > self.acknowledged or record in pinned:
                spared += 1
            else:
                self.drop(record)
                spared = 0
                continue
            record.passed = record.used
            hand.move_to_end(record)

    def _evict_parts(self, record: Record, pinned: set[object]) -> bool:
        """A small collection goes whole, since it would take another trip to load it again bit by bit."""
        value = record.value
        if not isinstance(value, Collection) or len(value.parts.nodes) <= _FEW_PARTS or self.keeps_parts:
            return False
        before = value.parts.weight
        value.parts.evict(pinned)
        self.grow(record, value.parts.weight - before)
        return value.parts.weight < before
