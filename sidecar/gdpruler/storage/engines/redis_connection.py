"""One pipelined connection to Redis, flushed once a loop turn, that can also be waited on."""

import asyncio
import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import hiredis

from gdpruler.errors import Unavailable
from gdpruler.storage.engines.interface import Callback
from gdpruler.storage.engines.redis_url import TIMEOUT_SECONDS

_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_BUFFER_BYTES = 1 << 18


class Pipe:
    """Any error ends it: a later request may have relied on the one that failed."""

    def __init__(self, link: socket.socket, on_failure: Callable[[str], None]) -> None:
        self.failure: Unavailable | None = None
        link.setblocking(False)
        self._link = link
        self._on_failure = on_failure
        self._loop = asyncio.get_running_loop()
        self._reader: Any = hiredis.Reader()
        self._buffer = bytearray(_BUFFER_BYTES)
        self._requests: list[bytes] = []
        self._unsent = bytearray()
        self._waiting: deque[tuple[Callback, Any]] = deque()
        self._barriers: deque[tuple[int, Callback, Any]] = deque()
        self._answered = 0
        self._moved = True
        self._moved_at = time.monotonic()
        self._loop.add_reader(link.fileno(), self._receive)

    def send(self, request: bytes, callback: Callback, context: Any) -> None:
        if self.failure:
            callback(context, self.failure)
            return
        if not self._requests:
            self._loop.call_soon(self._flush)
        self._requests.append(request)
        self._waiting.append((callback, context))

    def after(self, callback: Callback, context: Any) -> None:
        if self._waiting:
            self._barriers.append((self._answered + len(self._waiting), callback, context))
        else:
            callback(context, None)

    def wait(self, requests: list[bytes]) -> list[Any]:
        """Holds up the loop until the replies are in. Earlier requests get their callbacks on the way."""
        replies: list[Any] = []
        for request in requests:
            self.send(request, list.append, replies)
        self._flush()
        while len(replies) < len(requests):
            poller = select.poll()
            poller.register(self._link, select.POLLIN | (select.POLLOUT if self._unsent else 0))
            if not poller.poll(TIMEOUT_SECONDS * 1000):
                self.fail("it does not answer")
            if self._unsent:
                self._flush()
            self._receive()
        if self.failure:
            raise self.failure
        return replies

    def check_progress(self) -> None:
        self._receive()  # the loop itself may be what stood still
        now = time.monotonic()
        if self._moved or not self._waiting:
            self._moved, self._moved_at = False, now
        elif now - self._moved_at > TIMEOUT_SECONDS:
            self.fail("it does not answer")

    def fail(self, cause: str) -> None:
        if self.failure:
            return
        self.failure = Unavailable(f"the engine failed ({cause}); a write may or may not have been made")
        self._loop.remove_reader(self._link.fileno())
        self._loop.remove_writer(self._link.fileno())
        self._link.close()
        self._requests.clear()
        self._unsent.clear()
        self._on_failure(cause)
        while self._waiting:
            callback, context = self._waiting.popleft()
            self._answered += 1
            callback(context, self.failure)
            self._lift_barriers(self.failure)

    def _flush(self) -> None:
        if not self._requests and not self._unsent:
            return
        was_behind = bool(self._unsent)
        data: bytes | bytearray = b"".join(self._requests)
        self._requests.clear()
        if was_behind:
            self._unsent += data
            data = self._unsent
        try:
            sent = self._link.send(data)
        except _WOULD_BLOCK:
            sent = 0
        except OSError:
            self.fail("the connection broke")
            return
        if was_behind:
            self._moved |= sent > 0
            del self._unsent[:sent]
            if not self._unsent:
                self._loop.remove_writer(self._link.fileno())
        elif sent < len(data):
            self._unsent += memoryview(data)[sent:]
            self._loop.add_writer(self._link.fileno(), self._flush)

    def _receive(self) -> None:
        if self.failure:
            return
        waiting, barriers, next_reply = self._waiting, self._barriers, self._reader.gets
        try:
            size = self._link.recv_into(self._buffer)
            if not size:
                raise ConnectionError
            self._moved = True
            self._reader.feed(self._buffer, 0, size)
            while waiting and (reply := next_reply()) is not False:
                if type(reply) is hiredis.ReplyError:
                    if not str(reply).startswith("WRONGTYPE"):
                        self.fail(str(reply).partition(" ")[0])
                        return
                    reply = b""  # not ours, which the integrity check will say
                callback, context = waiting.popleft()
                self._answered += 1
                callback(context, reply)
                if barriers:
                    self._lift_barriers(None)
        except _WOULD_BLOCK:
            pass
        except (OSError, hiredis.ProtocolError):
            self.fail("the connection broke")

    def _lift_barriers(self, failure: Unavailable | None) -> None:
        barriers = self._barriers
        while barriers and barriers[0][0] <= self._answered:
            _, callback, context = barriers.popleft()
            callback(context, failure)
