"""Divides the enforcer's memory between the working set and the index, and tells how it is used."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path
from typing import NamedTuple

from gdpruler import limits
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals

# Where a container sees its own memory limit, under version 2 and version 1 of cgroups.
MEMORY_LIMIT_FILES = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
# Version 1 says "no limit" with a number above this.
_LARGEST_REAL_LIMIT = 1 << 60
# What an enforcer with no data takes.
BASE_BYTES = 104 << 20
LEAST_SPARE_BYTES = 16 << 20
# Unless the manifest gives its size, the working set gives way to a growing index, down to this.
LEAST_CACHE_BYTES = 16 << 20
_STEP_BYTES = 4 << 20


class MemoryShares(NamedTuple):
    cache_bytes: int  # beside an index that is full
    index_bytes: float
    most_cache_bytes: int = 0  # while the index leaves room

    def cache_beside(self, index_bytes: int) -> int:
        """Return how large the working set may be beside an index of that size."""
        if self.most_cache_bytes <= self.cache_bytes:
            return self.cache_bytes
        # At its peak, the working set takes half as much again.
        unused = max(0.0, self.index_bytes - index_bytes)
        return min(self.most_cache_bytes, self.cache_bytes + int(unused / 1.5) // _STEP_BYTES * _STEP_BYTES)


def container_limit() -> int:
    """Return the memory limit of the container that this runs in, or 0 if there is none."""
    for file in MEMORY_LIMIT_FILES:
        with contextlib.suppress(OSError, ValueError):
            limit = int(file.read_text())
            return limit if limit < _LARGEST_REAL_LIMIT else 0
    return 0


def divide(limit: int, cache_bytes: int | None) -> MemoryShares:
    """Divide a memory limit, which is 0 for none. `cache_bytes` is what the manifest asks for."""
    if not limit:
        return MemoryShares(limits.CACHE_BYTES if cache_bytes is None else cache_bytes, math.inf)
    # A tenth is left for connections, replies, backups, summaries and the newest writes.
    spare = max(limit - BASE_BYTES - limit // 10, LEAST_SPARE_BYTES)
    if cache_bytes is None:
        most = min(limits.CACHE_BYTES, spare // 4)
        # A small limit has too little slack for more index.
        cache = most if most < 3 * LEAST_CACHE_BYTES else max(LEAST_CACHE_BYTES, spare // 64)
    else:
        most = min(cache_bytes, spare // 2)
        cache = most
    return MemoryShares(cache, spare - cache * 3 // 2, most)


class MemoryUse:
    def __init__(self, internals: Internals) -> None:
        self._index = internals.index
        self._working_set = internals.working_set
        self._capacity = internals.capacity
        self._shares = divide(0, None)

    def configure(self, memory_bytes: int | None, cache_bytes: int | None) -> None:
        """Keep to the lower of the manifest's and the container's limit."""
        known_limits = [limit for limit in (memory_bytes, container_limit()) if limit]
        limit = min(known_limits, default=0)
        self._shares = divide(limit, cache_bytes)
        self.give_way_to_index()
        self._working_set.count_unreturned(0)
        self._capacity.set_limits(limit, self._shares.index_bytes)

    def give_way_to_index(self) -> None:
        """Fit the working set to what the index leaves. That costs speed, and a full index writes."""
        cache_bytes = self._shares.cache_beside(self._capacity.index_bytes)
        if cache_bytes != self._working_set.limit:
            self._working_set.set_limit(cache_bytes)

    @property
    def records_in_memory(self) -> int:
        """The entries of the index and the records of the working set, together."""
        return self._index.record_count + len(self._working_set)

    @property
    def cache_limit_bytes(self) -> int:
        return self._working_set.limit

    @property
    def evicted_bytes(self) -> int:
        """How much has left the working set to make room, since the start."""
        return self._working_set.evicted

    def count_unreturned(self, size: int) -> None:
        """Charge the working set for memory that evicted records have left with Python's allocator."""
        self._working_set.count_unreturned(size)

    def last_use(self, entry: Entry) -> int:
        """Return when an evictable record was last read or written."""
        in_working_set = self._working_set.last_use(entry.db, entry.name)
        return max(entry.version, in_working_set, self._index.last_read.get(entry, 0))
