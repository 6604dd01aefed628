"""Waits for a condition, but no longer than a given time."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable

# The seconds to sleep between two looks, or a function that waits until another look is worthwhile.
Pause = float | Callable[[], Awaitable[None]]


class Deadline:
    """An instant on the monotonic clock, for a loop whose attempts themselves wait or raise."""

    def __init__(self, seconds: float) -> None:
        self._at = time.monotonic() + seconds

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self._at

    @property
    def seconds_left(self) -> float:
        """The time that remains, which is negative once the deadline has passed."""
        return self._at - time.monotonic()


async def poll_until(condition: Callable[[], object], seconds: float, pause: Pause) -> bool:
    """Wait until `condition` is true or the time is up, and return whether it is true.

    The condition is looked at before the first pause, and again after the last.
    """
    deadline = Deadline(seconds)
    while not condition():
        if deadline.has_passed:
            return False
        if callable(pause):
            await pause()
        else:
            await asyncio.sleep(pause)
    return True
