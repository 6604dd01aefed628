"""A piece of work that runs when enqueued, never twice at once, and again after a failure."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

from gdpruler_operator.kube.api import ApiError

logger = logging.getLogger(__name__)

# Lets the events of one `kubectl apply` gather.
DEBOUNCE_SECONDS = 0.03
LONGEST_RETRY_SECONDS = 10


class ControlLoop:
    def __init__(self, name: str, step: Callable[[], Awaitable[float | None]]) -> None:
        """`step` returns the seconds after which to run it again, or None to wait until enqueued."""
        self._name = name
        self._step = step
        self._queued = asyncio.Event()
        self._task = asyncio.create_task(self._run(), name=name)

    def enqueue(self) -> None:
        self._queued.set()

    def cancel(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        retry, pause = 0.25, 0.0
        while True:
            await asyncio.sleep(DEBOUNCE_SECONDS + pause)
            self._queued.clear()
            started = time.thread_time()
            try:
                delay = await self._step()
                retry = 0.25
            except Exception as error:
                logger.warning("%s: %s", self._name, error, exc_info=not isinstance(error, ApiError))
                delay = retry = min(2 * retry, LONGEST_RETRY_SECONDS)
            # A large store under a stream of changes must leave time for the others.
            pause = min(time.thread_time() - started, 0.25)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(delay):
                    await self._queued.wait()
