"""One connection's replies, on their way out. They arrive here in the order of their requests."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial

from gdpruler.errors import GdprulerError
from gdpruler.monitor.core import Core
from gdpruler.resp.encoding import encode

FLUSH_BYTES = 1 << 16


class Outbox:
    def __init__(self, core: Core, transport: asyncio.Transport, on_progress: Callable[[], None]) -> None:
        self.owed = 0  # requests taken whose replies are not here yet
        self.held = 0  # runs of replies that wait for the log
        self.corked = False  # more replies are about to follow
        self.awaited = False  # the connection wants to hear when they have left
        self.may_be_logged = False  # a request may have made a log entry since the outbox was last empty
        self.nil = encode(None, 2)
        self._core = core
        self._log = core.log
        self._transport = transport
        self._on_progress = on_progress
        self._replies: list[bytes] = []
        self._size = 0

    def send_value(self, value: bytes | None) -> None:
        self.send(self.nil if value is None else b"$%d\r\n%b\r\n" % (len(value), value))

    def send_ok(self) -> None:
        self.send(b"+OK\r\n")

    def send_error(self, error: GdprulerError) -> None:
        self.send(encode(error, 2))

    def committed(self, reply: bytes, failure: GdprulerError | None) -> None:
        self.send(reply if failure is None else encode(failure, 2))

    def send(self, reply: bytes) -> None:
        self.owed -= 1
        if not (self.owed or self.corked or self._replies):
            self._pass_on(reply, 1)
            return
        self._replies.append(reply)
        self._size += len(reply)
        if not (self.owed or self.corked) or self._size > FLUSH_BYTES:
            self.flush()

    def flush(self) -> None:
        replies = self._replies
        if not replies:
            return
        data, count = b"".join(replies), len(replies)
        replies.clear()
        self._size = 0
        self._pass_on(data, count)

    def _pass_on(self, data: bytes, count: int) -> None:
        if self.held or ((self._core.strict or self._log.lagging) and self.may_be_logged):
            self.held += 1
            self._log.when_durable(partial(self._release, data, count))
        else:
            self._write(data)

    def _release(self, data: bytes, count: int, failure: GdprulerError | None) -> None:
        self.held -= 1
        self._write(data if failure is None else encode(failure, 2) * count)

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)
        if self.awaited:
            self._on_progress()
