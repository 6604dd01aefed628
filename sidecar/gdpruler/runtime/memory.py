"""Keeps the collector's pauses short, and gives freed memory back to the system."""

import asyncio
import ctypes
import gc

from gdpruler.storage.store import Store

_FROZEN_AT_ONCE = 5000
_REUSED_BYTES = 8 << 20


async def tend_memory(store: Store) -> None:
    # Once glibc has freed a block this large, it reuses the pages of smaller ones, such as long replies.
    bytes(_REUSED_BYTES)
    trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda keep: None)
    gc.set_threshold(20_000, 10, 10)
    working_set, frozen_at, trimmed_at = store.working_set, 0, 0
    while True:
        await asyncio.sleep(0.1)
        # Collecting garbage among millions of entries would stall every client, so they are set aside.
        size = len(store.index) + len(working_set)
        if size - frozen_at > _FROZEN_AT_ONCE:
            gc.collect()
            gc.freeze()
            frozen_at = size
        frozen_at = min(frozen_at, size)
        # What large values leave free is of no use to small ones, which Python keeps apart.
        if working_set.evicted - trimmed_at > max(working_set.limit // 4, _REUSED_BYTES):
            trimmed_at = working_set.evicted
            trim(0)
