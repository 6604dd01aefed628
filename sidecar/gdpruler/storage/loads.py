"""What has been loaded for one request, over all its attempts."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.errors import GdprulerError
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.working_set import WorkingSet

# Database, name, and a part's id or None for the record itself.
Wanted = tuple[int, bytes, int | None]
# Makes the next attempt. Like every callback it takes a result, which here is always None.
Retry = Callable[[None], None]


class Loads:
    """Each attempt gets further than the last, since what was loaded stays in memory until `release`."""

    __slots__ = ("_failures", "_is_released", "_parts", "_records", "_working_set", "size", "sweeps")

    def __init__(self, working_set: WorkingSet) -> None:
        self.size = 0  # of the loaded records, without their parts
        self._working_set = working_set
        self._records: list[Record] = []
        self._is_released = False  # a trip may end after the client has gone
        # Few requests need these, so each is made when it is first used.
        self._parts: list[object] | None = None
        self._failures: dict[Wanted, GdprulerError] | None = None
        self.sweeps: dict[Entry, int] | None = None  # the collections that it waited for, with the epoch

    def failure_of(self, miss: NotLoaded) -> GdprulerError | None:
        """Return why what the miss asks for cannot be loaded, or None if it is worth waiting for."""
        if self._failures is None or not miss.wanted:
            return None
        return self._failures.get(miss.wanted[0])

    def has_failed(self, wanted: Wanted) -> bool:
        return self._failures is not None and wanted in self._failures

    def release(self) -> None:
        """Let everything be evicted again. Every request that has waited must end with this."""
        self._is_released = True
        for record in self._records:
            record.retainers -= 1
        self._records.clear()
        if self._parts is not None:
            for part in self._parts:
                self._working_set.release_part(part)
            self._parts = None
        self._working_set.evict_soon()

    # For the loader.

    def retain(self, record: Record) -> None:
        if not self._is_released:
            record.retainers += 1
            self._records.append(record)

    def retain_part(self, part: object) -> None:
        if self._is_released:
            return
        if self._parts is None:
            self._parts = []
        self._parts.append(part)
        self._working_set.retain_part(part)

    def count(self, size: int) -> None:
        self.size += size

    def note_failure(self, wanted: Wanted, failure: GdprulerError) -> None:
        if self._failures is None:
            self._failures = {}
        self._failures[wanted] = failure

    def note_sweep(self, entry: Entry) -> None:
        if self.sweeps is None:
            self.sweeps = {}
        self.sweeps[entry] = self._working_set.epoch
