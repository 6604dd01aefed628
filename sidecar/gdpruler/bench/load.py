"""The load generator: closed-loop clients on one thread, which do little but send, receive and check."""

from __future__ import annotations

import select
import socket
import time
from collections.abc import Generator, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple, Self

import hiredis

from gdpruler.errors import GdprulerError
from gdpruler.storage.engines.redis_url import pack_command

# Yields requests, is sent each one's reply, and raises WrongReply if that is not the right one.
Script = Generator[bytes, Any, None]

PATIENCE_SECONDS = 120
_BUFFER_BYTES = 1 << 18
_PIPELINE = 500


class BenchError(GdprulerError):
    pass


class WrongReply(BenchError):
    def __init__(self, request: str, reply: object) -> None:
        super().__init__(f"a wrong reply to {request}: {repr(reply)[:200]}")


def command(*arguments: bytes | str | int) -> bytes:
    return pack_command(tuple(str(word) if isinstance(word, int) else word for word in arguments))


class Link:
    """One connection."""

    def __init__(self, port: int, credentials: Sequence[str] = ()) -> None:
        try:
            self.socket = socket.create_connection(("127.0.0.1", port))
        except OSError as error:
            raise BenchError(f"cannot connect to port {port}: {error.strerror}") from None
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader: Any = hiredis.Reader()
        self._buffer = bytearray(_BUFFER_BYTES)
        if credentials:
            self.call("AUTH", *credentials)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def call(self, *arguments: bytes | str | int) -> Any:
        self.socket.sendall(command(*arguments))
        return self.reply()

    def timed(self, request: bytes) -> tuple[Any, float]:
        began = time.perf_counter()
        self.socket.sendall(request)
        return self.reply(), time.perf_counter() - began

    def pipeline(self, requests: Iterable[bytes]) -> Generator[Any, None, None]:
        """The replies. One batch is always on its way while the one before is read."""
        remaining, owed = iter(requests), 0
        while (batch := list(islice(remaining, _PIPELINE))) or owed:
            self.socket.sendall(b"".join(batch))
            for _ in range(owed):
                yield self.reply()
            owed = len(batch)

    def expect(self, requests: Iterable[bytes], wanted: object) -> None:
        for reply in self.pipeline(requests):
            if reply != wanted:
                raise WrongReply("a request that loads the store", reply)

    def has_data(self, seconds: float = 0) -> bool:
        return bool(select.select([self.socket], [], [], seconds)[0])

    def reply(self) -> Any:
        while (reply := self.reader.gets()) is False:
            if not self.has_data(PATIENCE_SECONDS):
                raise BenchError(f"no reply for {PATIENCE_SECONDS} s")
            self.reader.feed(self._buffer, 0, self.socket.recv_into(self._buffer) or _closed())
        if isinstance(reply, hiredis.ReplyError):
            raise BenchError(f"the server refused a request: {reply}")
        return reply


class Sample(NamedTuple):
    seconds: float
    latencies: list[float]
    client_cpu: float  # seconds

    @property
    def rate(self) -> float:
        return len(self.latencies) / self.seconds


def drive(links: Sequence[Link], scripts: Sequence[Script], seconds: float = float("inf")) -> Sample:
    """Runs each script on its link, until it ends or the time is up. Every request sent is answered."""
    clock, buffer, latencies = time.perf_counter, bytearray(_BUFFER_BYTES), list[float]()
    clients, sent_at = {}, {}
    with select.epoll() as poller:
        cpu, began = time.process_time(), clock()
        deadline = began + seconds
        for link, script in zip(links, scripts, strict=True):
            if (request := next(script, None)) is not None:
                wire, reader = link.socket, link.reader
                clients[wire.fileno()] = (wire.recv_into, reader.feed, reader.gets, script.send, wire.sendall)
                poller.register(wire, select.EPOLLIN)
                sent_at[wire.fileno()] = clock()
                wire.sendall(request)
        while clients:
            events = poller.poll(PATIENCE_SECONDS, len(clients))
            if not events:
                raise BenchError(f"no reply for {PATIENCE_SECONDS} s")
            for number, _ in events:
                receive, feed, parse, answer, send = clients[number]
                feed(buffer, 0, receive(buffer) or _closed())
                reply = parse()
                if reply is False:
                    continue
                now = clock()
                latencies.append(now - sent_at[number])
                sent_at[number] = now
                try:
                    request = answer(reply)
                    if now < deadline:
                        send(request)
                        continue
                except StopIteration:
                    pass
                poller.unregister(number)
                del clients[number]
    return Sample(clock() - began, latencies, time.process_time() - cpu)


def _closed() -> int:
    raise BenchError("the server closed the connection")
