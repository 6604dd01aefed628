"""What became of the commits that failed together.

A client that is told TRYAGAIN sends its command again, so it may be told that only if the command had no
effect. Of a commit that never left the enforcer, that is known at once. A commit that the engine was sent and
did not answer is *undecided* until `outages` has read it back, and the replies that rest on it wait here.
If that cannot be done in time, its outcome is `OutcomeUnknown`, for which a connection is closed.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Final

from gdpruler.bugs import log_bug
from gdpruler.errors import OutcomeUnknown, Unavailable

WAIT_SECONDS: Final = 30


class CommitVerdict:
    def __init__(self, acknowledged: int, last_sent: int, cause: str) -> None:
        """Begin with the numbers of the last commits that the engine has answered and has been sent."""
        self._cause = cause
        self._last_acknowledged = acknowledged
        self._last_stored = acknowledged
        self._last_sent = last_sent
        self._is_decided = last_sent == acknowledged
        self._is_announced = self._is_decided
        self._waiters: list[Callable[[], None]] = []
        if not self._is_decided:
            asyncio.get_running_loop().call_later(WAIT_SECONDS, self.announce)

    @property
    def is_pending(self) -> bool:
        return not self._is_announced

    @property
    def can_be_decided(self) -> bool:
        return not (self._is_decided or self._is_announced)

    def awaits(self, commit: int) -> bool:
        """Return whether the commit's outcome is yet to be announced."""
        return not self._is_announced and self._last_acknowledged < commit <= self._last_sent

    def outcome_of(self, commit: int) -> Unavailable | None:
        """Return None if the engine has the commit, and otherwise the error for a reply that rests on it."""
        if commit <= self._last_stored:
            return None
        if self._is_decided or commit > self._last_sent:
            return Unavailable(f"{self._cause}; the request had no effect")
        return OutcomeUnknown(self._cause)

    def when_announced(self, waiter: Callable[[], None]) -> None:
        self._waiters.append(waiter)

    def decide(self, stored_count: int) -> None:
        """Note that the engine has so many of the undecided commits, oldest first, and none of the rest."""
        if self.can_be_decided:
            self._last_stored += stored_count
            self._is_decided = True

    def announce(self) -> None:
        """Call all who wait. What is not decided by now stays unknown."""
        self._is_announced = True
        waiters = self._waiters
        self._waiters = []
        for waiter in waiters:
            try:
                waiter()
            except Exception as error:  # one waiter's fault must not leave the others waiting
                log_bug(error)
