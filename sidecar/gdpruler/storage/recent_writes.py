"""Keeps the newest acknowledged writes, sealed as they were sent, in case the engine loses them."""

from __future__ import annotations

from collections import deque
from time import monotonic
from typing import Final

from mypy_extensions import mypyc_attr

from gdpruler.storage.commit import Commit

# Well above what `appendfsync everysec` or a failover loses. An engine that goes back further is more likely
# to have been restored on purpose, which must not be undone.
KEPT_SECONDS: Final = 10
# By `Commit.size`, whose cost for each key is about what keeping that key takes.
KEPT_BYTES: Final = 16 << 20


@mypyc_attr(acyclic=True)
class RecentWrite:
    __slots__ = ("deletes", "puts", "size", "tick")

    def __init__(self, commit: Commit, tick: float) -> None:
        self.puts = commit.puts
        self.deletes = commit.deletes
        self.size = commit.size
        self.tick = tick


class RecentWrites:
    """Has every write from some point on, oldest first."""

    def __init__(self) -> None:
        self.is_whole = True  # it has every write of this run
        self._writes: deque[RecentWrite] = deque()
        self._size = 0
        self._tick = monotonic()  # as of the last `forget_old`, so that a write need not read the clock

    def add(self, commit: Commit) -> None:
        self._writes.append(RecentWrite(commit, self._tick))
        self._size += commit.size
        while self._size > KEPT_BYTES:
            self._forget_oldest()

    def forget_old(self) -> None:
        """Drop what the engine has had for long enough. Call this about once a second."""
        self._tick = monotonic()
        # One old write stays, since finding it in the engine shows that nothing earlier is lost.
        while len(self._writes) > 1 and self._writes[1].tick < self._tick - KEPT_SECONDS:
            self._forget_oldest()

    def clear(self) -> None:
        while self._writes:
            self._forget_oldest()

    def all(self) -> list[RecentWrite]:
        return list(self._writes)

    def _forget_oldest(self) -> None:
        self._size -= self._writes.popleft().size
        self.is_whole = False
