"""Knows how much an enforcer and its engine can store, and whether they are full.

The index is weighed by a formula and not measured, so that deleting makes room at once, and a store that
fitted before a restart fits after it. The process's real size is only a guard against a wrong formula.

A write to a full store is refused, unless eviction may make room. Then it waits here for the evictor.
Eviction makes no room on a full volume, where a deletion at first takes more.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any, Final

from gdpruler.errors import CommandError
from gdpruler.storage.engines.interface import Engine
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.working_set import WorkingSet

# What each thing in the index takes. The lengths of keys' names and of owners' ids come on top.
KEY_BYTES: Final = 330
OWNER_BYTES: Final = 410
SPELLING_BYTES: Final = 60
SHARED_PERSON_BYTES: Final = 450
ITEM_ROW_BYTES: Final = 120
PARTS_BYTES: Final = 1000
READ_BYTES: Final = 100

# Shares of what may be stored. Eviction keeps a cache between the last two.
WARN_AT: Final = 0.8
EVICT_TO: Final = 0.93
EVICT_AT: Final = 0.96

# Above this share of the memory limit the index may not grow, until the process is below the next one.
_PROCESS_HIGH: Final = 0.92
_PROCESS_LOW: Final = 0.8


class Capacity:
    def __init__(self, engine: Engine, index: Index, ledger: LedgerState, working_set: WorkingSet) -> None:
        # As of the last `check`.
        self.is_full = False
        # Of the whole process, or 0.
        self.limit_bytes = 0
        self._engine = engine
        self._index = index
        self._ledger = ledger
        self._working_set = working_set
        self._refused = 0
        # The index's share of the limit, and a lower bound that applies while the process is too large.
        self._index_budget = math.inf
        self._index_ceiling = math.inf
        self._resident_at_ceiling = 0
        self._is_short = asyncio.Event()
        self._waiters: list[Callable[[None], None]] = []
        # The size of the largest value that a writer waits with.
        self._wanted_bytes = 0
        # Until then, on `time.monotonic`, writes do not wait for room.
        self._evicts_from = 0.0

    def set_limits(self, limit_bytes: int, index_budget_bytes: float) -> None:
        self.limit_bytes = limit_bytes
        self._index_budget = index_budget_bytes
        self.check()

    # How full the store is.

    @property
    def index_bytes(self) -> int:
        return self.record_bytes + self._ledger.size_bytes

    @property
    def index_limit(self) -> float:
        """The bytes that the index may take."""
        return min(self._index_budget, self._index_ceiling)

    @property
    def record_bytes(self) -> int:
        """The part of the index that goes with the records when their slots move."""
        index = self._index
        return (
            index.record_count * KEY_BYTES
            + index.name_bytes
            + len(index.owners.by_id) * OWNER_BYTES
            + index.owners.id_bytes
            + index.owners.spellings.row_count * SPELLING_BYTES
            + index.owners.shared_people * SHARED_PERSON_BYTES
            + len(index.last_read) * READ_BYTES
            + index.items.row_count * ITEM_ROW_BYTES
            + index.items.id_bytes
            + (len(index.parts) + len(index.items.collections)) * PARTS_BYTES
        )

    @property
    def index_share(self) -> float:
        if self._index_budget == math.inf:
            return 0.0
        return self.index_bytes / min(self._index_budget, self._index_ceiling)

    @property
    def engine_share(self) -> float:
        return self._engine.used_bytes / self._engine.budget

    @property
    def share(self) -> float:
        """How full the enforcer or the engine is, whichever is fuller."""
        return max(self.index_share, self.engine_share)

    def check(self) -> None:
        """Bring `is_full` up to date, and wake the evictor if room is short. Every commit calls this."""
        share = self.share
        self.is_full = share >= 1.0 or self._engine.room <= 0
        if share >= EVICT_AT:
            self._is_short.set()

    def watch_process(self, resident_bytes: int) -> None:
        """Near the limit, stop the index from growing beyond what it is now, whatever the formula says."""
        too_large = max(self.limit_bytes * _PROCESS_HIGH, self._resident_at_ceiling * 1.01)
        if resident_bytes < self.limit_bytes * _PROCESS_LOW:
            self._index_ceiling = math.inf
            self._resident_at_ceiling = 0
        elif self.limit_bytes and resident_bytes > too_large:
            self._index_ceiling = float(max(self.index_bytes, 1))
            self._resident_at_ceiling = resident_bytes
            self._working_set.evict(0)
        self.check()

    # For writers.

    def fits(self, size: int) -> bool:
        """Return whether the engine has room for a large value, which could overfill it in one step."""
        return self._fits_memory(size) and size <= self._engine.room

    def _fits_memory(self, size: int) -> bool:
        return self._engine.used_bytes + size <= self._engine.budget

    def request_room(self, size: int) -> bool:
        """Ask eviction for room for a value of this size. Return False if the write must be refused."""
        if not self.can_evict or size > self._engine.budget / 2 or size >= self._engine.room:
            return False
        self._wanted_bytes = max(self._wanted_bytes, size)
        return True

    def when_room(self, callback: Callable[[None], None]) -> None:
        """Call back on a later turn, once eviction has made room or has given up."""
        self._waiters.append(callback)
        self._is_short.set()

    def refusal(self) -> CommandError:
        """Count a refused write, and return its error."""
        self._refused += 1
        lack = self._lack()
        if self.share < 1.0 and self._engine.room != math.inf:
            lack = "There is no room on the data volume: delete data, or enlarge it"
        return CommandError(f"command not allowed when used memory > 'maxmemory'. {lack}", "OOM")

    # For the evictor.

    @property
    def evictable_count(self) -> int:
        return sum(group.size for group in self._index.groups if group.policy and group.policy.evictable)

    @property
    def can_evict(self) -> bool:
        return time.monotonic() >= self._evicts_from and self.evictable_count > 0

    @property
    def should_evict(self) -> bool:
        return (self.share >= EVICT_AT or bool(self._waiters)) and self.can_evict

    @property
    def has_room_for_waiters(self) -> bool:
        return self.share < 1.0 and self._fits_memory(self._wanted_bytes)

    @property
    def has_evicted_enough(self) -> bool:
        return self.share <= EVICT_TO and self._fits_memory(self._wanted_bytes)

    async def until_short(self, idle_seconds: float) -> None:
        """Wait until room is short. If nobody waits and nothing can be evicted, wait that much longer."""
        await self._is_short.wait()
        is_urgent = bool(self._waiters) or self.can_evict
        await asyncio.sleep(0.0 if is_urgent else idle_seconds)
        self._is_short.clear()

    def suspend_eviction(self, seconds: float) -> None:
        """Refuse writes to a full store for a while, instead of letting them wait."""
        self._evicts_from = time.monotonic() + seconds

    def end_eviction(self) -> None:
        self._wanted_bytes = 0

    def wake_writers(self) -> None:
        waiters = self._waiters
        self._waiters = []
        for waiter in waiters:
            asyncio.get_running_loop().call_soon(waiter, None)

    # For people.

    def status(self) -> dict[str, Any]:
        # With no limit, the index's share is written as a whole number.
        index_share: object = 0 if self._index_budget == math.inf else round(self.index_share, 3)
        return {
            "limitBytes": self.limit_bytes,
            "keyBudget": self._key_budget(),
            "indexShare": index_share,
            "engineShare": round(self.engine_share, 3),
            "full": self.share >= 1.0,
            "refused": self._refused,
            "warning": self._warning(),
        }

    def _key_budget(self) -> int | None:
        """Return how many keys would fit if all were like those so far."""
        budget = min(self._index_budget, self._index_ceiling)
        if budget == math.inf:
            return None
        count = self._index.record_count
        bytes_per_key = self.index_bytes / count if count else float(KEY_BYTES)
        return int(budget / bytes_per_key)

    def _warning(self) -> str | None:
        if self.share >= 1.0 and not self.can_evict:
            return self._lack()
        if self.share < WARN_AT:
            return None
        evictable_part = self.evictable_count / max(self._index.record_count, 1)
        if self.share * (1 - evictable_part) < WARN_AT:
            return None
        part = "the enforcer's index" if self.index_share >= WARN_AT else "the engine"
        return f"{part} has used over {WARN_AT:.0%} of its memory: raise its limit, or add shards"

    def _lack(self) -> str:
        part = "the enforcer's index" if self.index_share >= 1 else "the engine"
        return f"There is no room in {part}: delete data, raise its memory limit, or add shards"
