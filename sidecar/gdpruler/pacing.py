"""Runs long Python code in a thread, without taking the interpreter from the clients for long."""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
# The work calls this often. It may sleep, and it raises if the work is to end.
Pause = Callable[[], None]

_BURST_SECONDS = 0.002
# How many times as long as it has worked the thread then rests.
_REST_WHEN_BUSY = 9
_REST_WHEN_IDLE = 0.25
# The enforcer is busy if its event loop has used this share of a core of late.
_BUSY_SHARE = 0.25
_SAMPLE_SECONDS = 0.1


class _Abandoned(Exception):
    """Nobody waits for the work any more."""


def no_pause() -> None:
    """Is the `Pause` for work that has the process to itself."""


class _Pacer:
    def __init__(self) -> None:
        self.is_busy = False
        self.abandoned = threading.Event()
        self._began = time.monotonic()

    def pause(self) -> None:
        worked = time.monotonic() - self._began
        if worked < _BURST_SECONDS:
            return
        rest = min(worked, 10 * _BURST_SECONDS) * (_REST_WHEN_BUSY if self.is_busy else _REST_WHEN_IDLE)
        if self.abandoned.wait(rest):
            raise _Abandoned
        self._began = time.monotonic()


async def paced(work: Callable[[Pause], Result]) -> Result:
    """Return the work's result. If this is cancelled, the work has ended by the time that it raises."""
    pacer = _Pacer()
    running = asyncio.get_running_loop().run_in_executor(None, work, pacer.pause)
    try:
        while not running.done():
            used_before = time.thread_time()
            await asyncio.wait([running], timeout=_SAMPLE_SECONDS)
            pacer.is_busy = time.thread_time() - used_before > _BUSY_SHARE * _SAMPLE_SECONDS
    except asyncio.CancelledError:
        pacer.abandoned.set()
        await asyncio.gather(running, return_exceptions=True)
        raise
    return running.result()
