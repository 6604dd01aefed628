"""Waiting for a condition on state that others change."""

import asyncio
import time
from collections.abc import Callable

# Some conditions come true with time alone.
_LOOK_AGAIN_SECONDS = 0.1


class Changes:
    def __init__(self) -> None:
        self._waiters: set[asyncio.Future[None]] = set()

    def notify(self) -> None:
        while self._waiters:
            self._waiters.pop().set_result(None)

    async def wait(self, seconds: float = _LOOK_AGAIN_SECONDS) -> None:
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.add(waiter)
        try:
            await asyncio.wait([waiter], timeout=seconds)
        finally:
            self._waiters.discard(waiter)

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() >= deadline:
                return False
            await self.wait()
        return True
