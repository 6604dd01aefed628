"""Commits: what changed in a turn of the loop is sealed once, and goes to the engine together.

They are numbered, and acknowledged in order. An engine may refuse one and take the next, so a commit that
builds on another waits until that one is acknowledged, or repeats its writes if those are few.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from gdpruler.errors import Unavailable
from gdpruler.storage.capacity import Capacity
from gdpruler.storage.engines.interface import Engine, answer
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.staging import Commit, Stager, Waiter
from gdpruler.storage.working_set import WorkingSet

_MOST_REPEATED_COMMITS, _MOST_REPEATED_BYTES, _KEY_COST = 3, 48 << 10, 512


class Committer:
    def __init__(self, engine: Engine, stager: Stager, working_set: WorkingSet, capacity: Capacity) -> None:
        self.open = Commit(1)
        self.acknowledged = self.failures = 0
        self.last_removal = 0  # a reply that finds a key missing waits for this commit
        self.in_doubt: list[Commit] = []  # sent, with no answer: the engine may or may not have them
        # Told of every commit's puts and deletes, while a backup is made.
        self.on_commit: Callable[[dict[bytes, bytes], list[bytes]], None] | None = None
        self._capacity = capacity
        self._engine = engine
        self._stager = stager
        self._working_set = working_set
        self._sent: deque[Commit] = deque()
        self._unsent: deque[Commit] = deque()

    @property
    def newest(self) -> int:
        return self.open.number - (not self.open.records)

    def add(self, record: Record) -> None:
        """The record is about to be changed."""
        commit = self.open
        if not commit.records:
            asyncio.get_running_loop().call_soon(self._end_turn)
        commit.records[record] = None
        record.commit = commit.number
        if not record.weight:
            self._working_set.add(record)

    def close(self) -> None:
        """Brings the index up to date. No transaction may be under way."""
        if self.open.records:
            self._stager.seal(self.open)
            self._queue()

    def remove(self, entries: Iterable[Entry], addresses: Iterable[bytes]) -> asyncio.Future[None]:
        """The entries are current: nothing has run since `seal`."""
        for entry, address in zip(entries, addresses, strict=True):
            if record := self._working_set.records[entry.db].get(entry.name):
                self._working_set.drop(record)
            self._stager.delete(self.open, entry.db, entry.name, address, entry)
        return self.write({}, [])

    def remove_damaged(self, addresses: Iterable[bytes]) -> asyncio.Future[None]:
        self.close()
        for address in addresses:
            self._stager.delete(self.open, 0, b"", address, None)
        return self.write({}, [])

    def write(self, puts: dict[bytes, bytes], deletes: list[bytes]) -> asyncio.Future[None]:
        """For keys of the engine that the index does not have. It follows all earlier commits."""
        self.close()
        self.open.puts |= puts
        self.open.deletes += deletes
        self.open.follows = self.open.number - 1
        acknowledged = answer(self.open.waiters.append)
        self._queue()
        return acknowledged

    def when_acknowledged(self, number: int, waiter: Waiter) -> None:
        """A failure is told before `acknowledged` moves past it. After one, no later commit stands."""
        if number <= self.acknowledged:
            waiter(None)
        elif number == self.open.number:
            self.open.waiters.append(waiter)
        else:
            (*self._sent, *self._unsent)[number - self.acknowledged - 1].waiters.append(waiter)

    def drained(self) -> asyncio.Future[None]:
        """Done when the engine has everything so far."""
        return answer(self.when_acknowledged, self.newest)

    def fail(self, failure: Unavailable) -> None:
        """The working set may now be ahead of the engine, so all of it is read again."""
        failed = [*self._sent, *self._unsent, self.open]
        self.in_doubt += failed[:-1]
        self.failures += 1
        self._sent.clear()
        self._unsent.clear()
        self.open = Commit(self.open.number + 1)
        self._working_set.clear()
        self._working_set.keeps_parts = False
        for commit in failed:
            for waiter in commit.waiters:
                waiter(failure)
        self.acknowledged = self._working_set.acknowledged = failed[-1].number

    def _end_turn(self) -> None:
        """A commit that has to wait stays open, and so takes more commands for the same work."""
        if not self._unsent and self._may_send(self.open):
            self.close()

    def _may_send(self, commit: Commit) -> bool:
        return commit.follows <= self.acknowledged or (
            len(self._sent) < _MOST_REPEATED_COMMITS
            and sum(sent.size for sent in self._sent) <= _MOST_REPEATED_BYTES
        )

    def _queue(self) -> None:
        commit, self.open = self.open, Commit(self.open.number + 1)
        commit.size = sum(map(len, commit.puts.values())) + _KEY_COST * (
            len(commit.puts) + len(commit.deletes)
        )
        if commit.removes:
            self.last_removal = commit.number
        if self.on_commit:
            self.on_commit(commit.puts, commit.deletes)
        self._unsent.append(commit)
        self._send()
        self._capacity.check()

    def _send(self) -> None:
        while self._unsent and self._may_send(self._unsent[0]):
            commit = self._unsent.popleft()
            self._sent.append(commit)
            writes = (
                _merged(self._sent) if commit.follows > self.acknowledged else (commit.puts, commit.deletes)
            )
            self._engine.write(*writes, partial(self._answered, commit))
        self._working_set.keeps_parts = bool(self._unsent)

    def _answered(self, commit: Commit, result: object) -> None:
        if not self._sent or self._sent[0] is not commit:
            return  # it failed with an earlier one
        if isinstance(result, Unavailable):
            self.fail(result)
            return
        self._sent.popleft()
        self.acknowledged = self._working_set.acknowledged = commit.number
        for waiter in commit.waiters:
            waiter(None)
        self._send()
        self._end_turn()
        self._working_set.evict_soon()


def _merged(commits: Iterable[Commit]) -> tuple[dict[bytes, bytes], list[bytes]]:
    puts, deletes = dict[bytes, bytes](), list[bytes]()
    for commit in commits:
        for key in commit.deletes:
            puts.pop(key, None)
        puts |= commit.puts
        deletes += commit.deletes
    return puts, deletes
