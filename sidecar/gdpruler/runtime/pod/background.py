"""Work that takes long, and must hold up neither the link nor the next policy."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Coroutine

from gdpruler.bugs import log_bug
from gdpruler.errors import GdprulerError
from gdpruler.runtime.enforcer import Enforcer

logger = logging.getLogger(__name__)

RETRY_SECONDS = 2


class Background:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if isinstance(error, GdprulerError | ConnectionError):
            logger.warning("%s", error)
        elif isinstance(error, Exception):
            log_bug(error)


class Retirement:
    """Finds the key generations that may go: not even a crash could bring back a record that they sealed."""

    def __init__(self, *, confirms: bool) -> None:
        """One confirmation covers every shard, and the operator waits for all pods: one `confirms`."""
        self.unused: set[int] = set()
        self._confirms = confirms

    async def run(self, enforcer: Enforcer) -> None:
        while True:
            try:
                await self._look(enforcer, await enforcer.keys.usage())
            except GdprulerError as error:
                logger.info("no further key generation can be retired yet: %s", error)
            await asyncio.sleep(RETRY_SECONDS)

    async def _look(self, enforcer: Enforcer, usage: dict[int, int]) -> None:
        below = min(enforcer.configuration.spec.keys.retire_below, max(usage))
        unused = {generation for generation, count in usage.items() if generation < below and not count}
        self.unused &= unused
        if unused - self.unused and not enforcer.health.outage:
            if self._confirms:
                await enforcer.parts.store_wide.rotation.confirm_unused(unused)
            self.unused = unused
