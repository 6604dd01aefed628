"""How much an enforcer and its engine can hold, and whether they are full.

The index is weighed by a formula and not measured, so that deleting makes room at once, and a store that
fitted before a restart fits after it. The process's real size is only a guard against a wrong formula.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.storage.engines.interface import Engine
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.working_set import WorkingSet

# Where a container sees its own memory limit, under version 2 and version 1 of cgroups.
MEMORY_LIMIT_FILES = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
# An enforcer with no data. Then what each thing in the index takes, a key without its name.
BASE_BYTES = 104 << 20
KEY_BYTES, OWNER_BYTES, ITEM_ROW_BYTES, PARTS_BYTES, CONSENT_BYTES = 330, 420, 130, 1000, 500
READ_BYTES = 100
LEAST_SPARE_BYTES = 16 << 20
# Shares of what may be stored. Eviction keeps a cache between the last two.
WARN_AT, EVICT_TO, EVICT_AT = 0.8, 0.93, 0.96
# Shares of the memory limit.
_PROCESS_HIGH, _PROCESS_LOW = 0.92, 0.8


def container_limit() -> int:
    """0 where there is none."""
    for file in MEMORY_LIMIT_FILES:
        with suppress(OSError, ValueError):
            return limit if (limit := int(file.read_text())) < 1 << 60 else 0
    return 0


def divide(limit: int, cache_bytes: int | None) -> tuple[int, float]:
    """The working set's share of a memory limit, and the index's."""
    if not limit:
        return limits.CACHE_BYTES if cache_bytes is None else cache_bytes, math.inf
    # A tenth is left for connections, replies and backups.
    spare = max(limit - BASE_BYTES - limit // 10, LEAST_SPARE_BYTES)
    cache = min(limits.CACHE_BYTES, spare // 4) if cache_bytes is None else min(cache_bytes, spare // 2)
    return cache, spare - cache * 3 // 2  # at its peak, the working set takes half as much again


class Capacity:
    def __init__(self, engine: Engine, index: Index, ledger: LedgerState, working_set: WorkingSet) -> None:
        self.is_full = False
        self.limit = 0  # of the process
        self.refused = 0
        self.evicts_from = 0.0  # on `time.monotonic`; until then, writes do not wait for room
        self.is_short = asyncio.Event()
        self.waiters: list[Callable[[None], None]] = []
        self.wanted = 0  # the largest value that they wait with
        self._engine = engine
        self._index = index
        self._ledger = ledger
        self._working_set = working_set
        self._budget = self._ceiling = math.inf
        self._ceiling_set_at = 0

    def configure(self, memory_bytes: int | None, cache_bytes: int | None) -> None:
        self.limit = min(filter(None, (memory_bytes, container_limit())), default=0)
        self._working_set.limit, self._budget = divide(self.limit, cache_bytes)
        self._working_set.count_unreturned(0)
        self.check()

    @property
    def index_bytes(self) -> int:
        index = self._index
        return (
            len(index) * KEY_BYTES
            + index.name_bytes
            + len(index.owners.by_id) * OWNER_BYTES
            + len(index.last_read) * READ_BYTES
            + index.items.row_count * ITEM_ROW_BYTES
            + (len(index.parts) + len(index.items.collections)) * PARTS_BYTES
            + len(self._ledger.consents) * CONSENT_BYTES
        )

    @property
    def index_share(self) -> float:
        return 0 if self._budget == math.inf else self.index_bytes / min(self._budget, self._ceiling)

    @property
    def share(self) -> float:
        """Of the enforcer or the engine, whichever is fuller."""
        return max(self.index_share, self._engine.used_bytes / self._engine.budget)

    @property
    def evictable(self) -> int:
        return sum(group.size for group in self._index.groups if group.policy and group.policy.evictable)

    @property
    def can_evict(self) -> bool:
        return time.monotonic() >= self.evicts_from and self.evictable > 0

    def check(self) -> None:
        share = self.share
        self.is_full = share >= 1
        if share >= EVICT_AT:
            self.is_short.set()

    def fits(self, size: int) -> bool:
        """For a large value, which would take the engine past its limit in one step."""
        return self._engine.used_bytes + size <= self._engine.budget

    def request_room(self, size: int) -> bool:
        """Ask eviction for room for a value of this size. Return False if the write must be refused."""
        if not self.can_evict or size > self._engine.budget / 2:
            return False
        self.wanted = max(self.wanted, size)
        return True

    def when_room(self, callback: Callable[[None], None]) -> None:
        """Call back on a later turn, once eviction has made room or has given up."""
        self.waiters.append(callback)
        self.is_short.set()

    def refusal(self) -> CommandError:
        self.refused += 1
        return CommandError(f"command not allowed when used memory > 'maxmemory'. {self._lack()}", "OOM")

    def watch_process(self, resident: int) -> None:
        """Near the limit the index may not grow beyond what it is now, whatever the formula says."""
        if resident < self.limit * _PROCESS_LOW:
            self._ceiling, self._ceiling_set_at = math.inf, 0
        elif self.limit and resident > max(self.limit * _PROCESS_HIGH, self._ceiling_set_at * 1.01):
            self._ceiling, self._ceiling_set_at = max(self.index_bytes, 1), resident
            self._working_set.evict(0)
        self.check()

    def status(self) -> dict[str, Any]:
        engine, budget, weight = self._engine, min(self._budget, self._ceiling), self.index_bytes
        # As many keys as would fit if they were like those so far.
        per_key = weight / len(self._index) if len(self._index) else KEY_BYTES
        warning = None
        if self.is_full and not self.can_evict:
            warning = self._lack()
        elif (
            self.share >= WARN_AT and self.share * (1 - self.evictable / max(len(self._index), 1)) >= WARN_AT
        ):
            part = "the enforcer's index" if self.index_share >= WARN_AT else "the engine"
            warning = f"{part} has used over {WARN_AT:.0%} of its memory: raise its limit, or add shards"
        return {
            "limitBytes": self.limit,
            "keyBudget": None if budget == math.inf else int(budget / per_key),
            "indexShare": round(self.index_share, 3),
            "engineShare": round(engine.used_bytes / engine.budget, 3),
            "full": self.is_full,
            "refused": self.refused,
            "warning": warning,
        }

    def _lack(self) -> str:
        part = "the enforcer's index" if self.index_share >= 1 else "the engine"
        return f"There is no room in {part}: delete data, raise its memory limit, or add shards"
