"""Keeps the collector's pauses short, gives freed memory back to the system, and watches what is left."""

import asyncio
import ctypes
import gc
import resource
import sys
from contextlib import suppress
from pathlib import Path

from gdpruler.polling import Deadline
from gdpruler.storage.store import Store

_LOOK_EVERY_SECONDS = 0.05
_TRIM_EVERY_SECONDS = 10
_FROZEN_AT_ONCE = 5000
_REUSED_BYTES = 8 << 20
# The mean size of a record's small objects.
_BLOCK_BYTES = 64


async def tend_memory(store: Store) -> None:
    # Once glibc has freed a block this large, it reuses the pages of smaller ones, such as long replies.
    bytes(_REUSED_BYTES)
    gc.set_threshold(20_000, 10, 10)
    tender = _MemoryTender(store)
    while True:
        await asyncio.sleep(_LOOK_EVERY_SECONDS)
        store.upkeep.memory.give_way_to_index()
        tender.freeze_new_records()
        tender.count_unreturned()
        tender.trim()
        store.capacity.watch_process(_private_bytes() if store.capacity.limit_bytes else 0)


class _MemoryTender:
    def __init__(self, store: Store) -> None:
        self._catalog = store.catalog
        self._use = store.upkeep.memory
        self._malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        self._records_at_freeze = 0
        self._evicted_at_count = 0
        self._evicted_at_trim = 0
        self._most_blocks = 0
        self._was_rebuilding = True
        self._trim_due = Deadline(_TRIM_EVERY_SECONDS)

    def freeze_new_records(self) -> None:
        """Hide new records from the collector, since a pass over millions would stall every client."""
        records = self._use.records_in_memory
        if records - self._records_at_freeze > _FROZEN_AT_ONCE:
            gc.collect()
            gc.freeze()
            self._records_at_freeze = records
        self._records_at_freeze = min(self._records_at_freeze, records)

    def count_unreturned(self) -> None:
        """Charge the working set for what Python keeps of evicted small objects, for others of their kind."""
        if self._use.evicted_bytes == self._evicted_at_count:
            return
        self._evicted_at_count = self._use.evicted_bytes
        blocks = sys.getallocatedblocks()
        self._most_blocks = max(self._most_blocks, blocks)
        self._use.count_unreturned((self._most_blocks - blocks) * _BLOCK_BYTES)

    def trim(self) -> None:
        """Give the system what large values, a rebuild or threads have left free, and objects cannot use."""
        has_just_rebuilt = self._was_rebuilding and not self._catalog.is_rebuilding
        self._was_rebuilding = self._catalog.is_rebuilding
        evicted_since = self._use.evicted_bytes - self._evicted_at_trim
        has_evicted_much = evicted_since > max(self._use.cache_limit_bytes // 4, _REUSED_BYTES)
        if has_just_rebuilt or has_evicted_much or self._trim_due.has_passed:
            self._trim_due = Deadline(_TRIM_EVERY_SECONDS)
            self._evicted_at_trim = self._use.evicted_bytes
            if self._malloc_trim is not None:
                self._malloc_trim(0)


def _private_bytes() -> int:
    """Return the process's size without the pages of files, which the kernel can take back, or else 0."""
    with suppress(OSError):
        _, resident, shared, *_ = Path("/proc/self/statm").read_bytes().split()
        return (int(resident) - int(shared)) * resource.getpagesize()
    return 0
