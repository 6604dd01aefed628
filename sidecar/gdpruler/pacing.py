"""Runs long Python code without taking the interpreter from the clients for long."""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable
from typing import TypeVar

Result = TypeVar("Result")
# The work calls this often. It may sleep, and it raises if the work is to end.
Pause = Callable[[], None]

_BURST_SECONDS = 0.002
# A request takes several turns of the loop, so a sleep of no time would delay it by several bursts.
_LEAST_SLEEP_SECONDS = 0.001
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
    """Do the work in a thread. If this is cancelled, the work has ended by the time that it raises."""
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


async def giving_way(results: Iterable[Result]) -> AsyncIterator[Result]:
    """Yield what the iterable works out on the event loop, and let others run every few milliseconds."""
    turn_ends = time.monotonic() + _BURST_SECONDS
    for result in results:
        yield result
        if time.monotonic() > turn_ends:
            await asyncio.sleep(_LEAST_SLEEP_SECONDS)
            turn_ends = time.monotonic() + _BURST_SECONDS
