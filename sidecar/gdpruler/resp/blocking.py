"""A client that waits in BLPOP or its like. Each attempt is decided afresh."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.monitor.core import Core


class Blocked:
    def __init__(
        self, core: Core, db: int, blocked: WouldBlock, retry: Callable[[], None], give_up: Callable[[], None]
    ) -> None:
        self._core = core
        self._places = [(db, key) for key in blocked.keys]
        self._retry = retry
        self._loop = asyncio.get_running_loop()
        self._timer = self._loop.call_later(min(blocked.seconds, 1e9), give_up) if blocked.seconds else None
        self._attempt: asyncio.Handle | None = None
        for place in self._places:  # it stays registered between attempts, and so keeps its turn
            core.observe(*place, self._wake)

    def end(self) -> None:
        for place in self._places:
            self._core.stop_observing(*place, self._wake)
        for handle in (self._timer, self._attempt):
            if handle is not None:
                handle.cancel()

    def _wake(self) -> None:
        if self._attempt is None:
            self._attempt = self._loop.call_soon(self._try_again)

    def _try_again(self) -> None:
        self._attempt = None
        self._retry()
