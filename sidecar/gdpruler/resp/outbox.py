"""One connection's replies. They leave in order, once the engine and the log have what they rest on."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial

from gdpruler.errors import GdprulerError
from gdpruler.monitor.monitor import Monitor
from gdpruler.resp.encoding import encode


class Outbox:
    def __init__(
        self, monitor: Monitor, transport: asyncio.Transport, on_progress: Callable[[], None]
    ) -> None:
        self.held = 0  # turns whose replies have not left
        self.is_awaited = False  # the connection wants to hear when some have
        self._monitor = monitor
        self._configuration = monitor.configuration
        self._log = monitor.recorder.log
        self._transport = transport
        self._on_progress = on_progress
        # For each turn: the last commit that it waits for, its replies with their commits, and whether it
        # may have made entries in the log.
        self._uncommitted: deque[tuple[int, list[bytes], list[int], bool]] = deque()
        self._unlogged = 0

    def send(self, replies: list[bytes], commits: list[int]) -> None:
        awaited = max(commits)
        self.held += 1
        if awaited and awaited > self._monitor.committed:
            self._uncommitted.append((awaited, replies, commits, self._log.writable))
            self._monitor.when_committed(awaited, self._committed)
        elif self._uncommitted:
            self._uncommitted.append((awaited, replies, commits, self._log.writable))
        else:
            self._pass_on(replies, self._log.writable)

    def _committed(self, failure: GdprulerError | None) -> None:
        waiting, committed = self._uncommitted, self._monitor.committed
        while waiting and (waiting[0][0] <= committed or failure):
            _, replies, commits, may_be_logged = waiting.popleft()
            if failure:
                refusal = encode(failure, 2)
                replies = [
                    refusal if n > committed else reply for reply, n in zip(replies, commits, strict=True)
                ]
            self._pass_on(replies, may_be_logged)

    def _pass_on(self, replies: list[bytes], may_be_logged: bool) -> None:
        if self._unlogged or ((self._configuration.is_strict or self._log.lagging) and may_be_logged):
            self._unlogged += 1
            self._log.when_durable(partial(self._logged, replies))
            return
        self._write(b"".join(replies))

    def _logged(self, replies: list[bytes], failure: GdprulerError | None) -> None:
        self._unlogged -= 1
        self._write(b"".join(replies) if failure is None else encode(failure, 2) * len(replies))

    def _write(self, data: bytes) -> None:
        self.held -= 1
        if not self._transport.is_closing():
            self._transport.write(data)
        if self.is_awaited:
            self.is_awaited = False
            self._on_progress()
