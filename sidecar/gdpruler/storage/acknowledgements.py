"""Which commits the engine has acknowledged, and who is waiting for the others.

A reply, message or event that rests on a commit waits here for that commit's number. Two rules make one
number enough:

1. Commits are acknowledged in order. Whoever waits for a commit has thereby waited for all earlier ones.
2. When a commit fails, every later commit that exists fails with it, and the waiters are told before
   `acknowledged` moves past the failed numbers. So a waiter must register in the turn of the loop in which
   it learns its number. On a later turn, a failed number would look like an acknowledged one.

The engine may have a commit although it failed. Work that can be repeated need not care, and is told of the
failure at once. A client must know, so its reply goes on to wait for the `CommitVerdict`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from gdpruler.bugs import log_bug
from gdpruler.errors import Unavailable
from gdpruler.storage.verdict import CommitVerdict

# It is called once: with None if the engine has the commit, and otherwise with the failure.
Waiter = Callable[[Unavailable | None], None]


class Acknowledgements:
    def __init__(self) -> None:
        self.acknowledged = 0  # no commit up to this number is pending: each was acknowledged, or has failed
        # On the latest failure. A waiter takes it while it is told of that failure.
        self.verdict = CommitVerdict(0, 0, "")
        self._waiters: dict[int, list[Waiter]] = {}

    def when_acknowledged(self, number: int, waiter: Waiter) -> None:
        """Tell `waiter` the outcome of a commit. If that commit is not pending, it is told at once."""
        if number <= self.acknowledged:
            waiter(None)
            return
        waiters = self._waiters.get(number)
        if waiters is None:
            self._waiters[number] = [waiter]
        else:
            waiters.append(waiter)

    def when_known(self, number: int, waiter: Waiter) -> None:
        """Tell `waiter` whether the engine has a commit. After a failure, that waits for the verdict."""
        self.when_acknowledged(number, partial(self._await_verdict, number, waiter))

    def _await_verdict(self, number: int, waiter: Waiter, failure: Unavailable | None) -> None:
        verdict = self.verdict
        if failure is None:
            waiter(None)
        elif verdict.awaits(number):
            verdict.when_announced(lambda: waiter(verdict.outcome_of(number)))
        else:
            waiter(verdict.outcome_of(number))

    def acknowledge(self, number: int) -> None:
        """Announce that the engine has the oldest pending commit."""
        self.acknowledged = number
        self._tell(number, None)

    def fail_up_to(self, number: int, failure: Unavailable, verdict: CommitVerdict) -> None:
        """Announce that all pending commits up to `number` have failed."""
        self.verdict = verdict
        # A waiter may register further waiters while it is told.
        while self._waiters and min(self._waiters) <= number:
            self._tell(min(self._waiters), failure)
        self.acknowledged = max(self.acknowledged, number)

    def _tell(self, number: int, failure: Unavailable | None) -> None:
        waiters = self._waiters.pop(number, None)
        if waiters is None:
            return
        for waiter in waiters:
            try:
                waiter(failure)
            except Exception as error:  # one waiter's fault must not leave the others waiting
                log_bug(error)
