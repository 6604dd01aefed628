"""The working set: the records in use, opened and decoded, up to a limit of memory.

It changes speed, never a result, so it may evict anything but these:

- A record that a pending commit has changed. Its `commit` is what makes a reader's reply wait.
- A part that the engine has not been sent yet, since it could not be loaded again.
- What is retained for a waiting request. Otherwise that request might never have all its data at once.

Eviction runs in a turn of the loop of its own, because a running command refers to records and parts.
"""

from __future__ import annotations

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from typing import Final

from gdpruler import limits
from gdpruler.datatypes.collection import Collection
from gdpruler.storage.acknowledgements import Acknowledgements
from gdpruler.storage.record import Record

# What Python needs for a record, beyond its name and value.
RECORD_OVERHEAD: Final = 640
# A collection with so few parts is evicted whole, since loading it again bit by bit would take more trips.
_FEW_PARTS: Final = 16


class WorkingSet:
    def __init__(
        self, acknowledgements: Acknowledgements, note_read: Callable[[int, bytes, int], None]
    ) -> None:
        """Start empty. `note_read` gets the database, name and last use of each dropped evictable record."""
        self.records: list[dict[bytes, Record]] = [{} for _ in range(limits.DATABASES)]
        self.limit: int = limits.CACHE_BYTES
        self.size = 0
        self.evicted = 0  # bytes, since the start
        self.epoch = 1  # rises when any record's terms may have changed
        self._acknowledgements = acknowledgements
        self._note_read = note_read
        self._unreturned = 0
        self._clock_hand: OrderedDict[Record, None] = OrderedDict()
        self._retained_parts: dict[object, int] = {}  # each with its number of retainers
        self._keeps_parts = False
        self._is_eviction_due = False

    def __len__(self) -> int:
        return len(self._clock_hand)

    def set_limit(self, limit: int) -> None:
        self.limit = limit
        self.count_unreturned(0)

    def outdate(self) -> None:
        """Make each record be compared with the index before its next use."""
        self.epoch += 1

    def last_use(self, db: int, name: bytes) -> int:
        """Return when a key was last used, or 0 if it is not in the working set."""
        record = self.records[db].get(name)
        return 0 if record is None else record.used

    # Adding and weighing.

    def add(self, record: Record) -> None:
        self.records[record.db][record.name] = record
        self._clock_hand[record] = None
        record.weight = RECORD_OVERHEAD + len(record.name)
        self.size += record.weight
        self.evict_soon()

    def weigh(self, record: Record, stored_bytes: int) -> None:
        """Count the record's value anew, after it was loaded or written."""
        value = record.value
        value_bytes = value.weight(stored_bytes) if isinstance(value, Collection) else stored_bytes
        record.stored_bytes = stored_bytes
        self.grow(record, RECORD_OVERHEAD + len(record.name) + value_bytes - record.weight)

    def grow(self, record: Record, size: int) -> None:
        record.weight += size
        self.size += size

    def count_unreturned(self, size: int) -> None:
        """Count the memory that evicted records left with Python's allocator, up to half of the limit."""
        size = min(size, self.limit // 2)
        self.size += size - self._unreturned
        self._unreturned = size
        self.evict_soon()

    # Keeping.

    def retain_part(self, part: object) -> None:
        self._retained_parts[part] = self._retained_parts.get(part, 0) + 1

    def release_part(self, part: object) -> None:
        retainers = self._retained_parts.pop(part)
        if retainers > 1:
            self._retained_parts[part] = retainers - 1

    def keep_parts(self, keeps: bool) -> None:
        """Stop or resume the eviction of single parts."""
        self._keeps_parts = keeps

    # Dropping and evicting.

    def drop(self, record: Record) -> None:
        if not record.weight:
            return
        policy = record.terms.policy
        if policy is not None and policy.evictable:
            self._note_read(record.db, record.name, record.used)
        del self.records[record.db][record.name]
        del self._clock_hand[record]
        self.size -= record.weight
        record.weight = 0
        record.value = None

    def drop_key(self, db: int, name: bytes) -> None:
        record = self.records[db].get(name)
        if record is not None:
            self.drop(record)

    def clear(self) -> None:
        for record in list(self._clock_hand):
            self.drop(record)

    def evict_soon(self) -> None:
        if self.size > self.limit and not self._is_eviction_due:
            self._is_eviction_due = True
            asyncio.get_running_loop().call_soon(self._evict_to_limit)

    def _evict_to_limit(self) -> None:
        self._is_eviction_due = False
        self.evict(self.limit)

    def evict(self, limit: int) -> None:
        """Evict by the CLOCK algorithm until the size is within `limit`, or nothing more may go."""
        hand = self._clock_hand
        self.evicted += max(self.size - limit, 0)
        spared_in_a_row = 0
        while self.size > limit and spared_in_a_row < 2 * len(hand):
            record = next(iter(hand))
            if self._evict_parts(record):
                spared_in_a_row = 0
            elif record.used != record.passed or self._must_stay(record):
                spared_in_a_row += 1
            else:
                self.drop(record)
                spared_in_a_row = 0
                continue
            record.passed = record.used
            hand.move_to_end(record)

    def _must_stay(self, record: Record) -> bool:
        return record.retainers > 0 or record.commit > self._acknowledgements.acknowledged

    def _evict_parts(self, record: Record) -> bool:
        """Evict some parts of a large collection. Return whether that freed anything."""
        value = record.value
        if self._keeps_parts or not isinstance(value, Collection) or value.parts.count_loaded() <= _FEW_PARTS:
            return False
        weight_before = value.parts.weight
        value.parts.evict(self._retained_parts)
        self.grow(record, value.parts.weight - weight_before)
        return value.parts.weight < weight_before
