"""The load generator: closed-loop clients on one thread, which do little but send, receive and check."""

import math
import select
import socket
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, Self

import hiredis

from gdpruler.errors import GdprulerError

# Yields requests, is sent each one's reply, and raises WrongReply if that is not the right one.
Script = Generator[bytes, Any, None]

PATIENCE_SECONDS = 120
_BUFFER_BYTES = 1 << 18
_PIPELINE = 500
_pack: Any = hiredis.pack_command  # its published type takes only one argument


class BenchError(GdprulerError):
    pass


class NotServing(BenchError):
    pass


class WrongReply(BenchError):
    def __init__(self, request: str, reply: object) -> None:
        super().__init__(f"a wrong reply to {request}: {repr(reply)[:200]}")


def command(*arguments: bytes | str | int) -> bytes:
    return bytes(_pack(arguments))


def wait_until(holds: Callable[[], object], what: str, seconds: float = PATIENCE_SECONDS) -> None:
    """A server that does not listen or serve yet is asked again."""
    began = time.monotonic()
    while (waited := time.monotonic() - began) < seconds:
        with suppress(ConnectionRefusedError, NotServing):
            if holds():
                return
        time.sleep(0.01 + waited / 100)  # asking often would slow down what is waited for
    raise BenchError(f"waited {seconds:g} s in vain for {what}")


class BenchConnection:
    def __init__(self, port: int, credentials: Sequence[str] = ()) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port))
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
        return self.timed(command(*arguments))[0]

    def timed(self, request: bytes) -> tuple[Any, float]:
        began = time.perf_counter()
        self.socket.sendall(request)
        return self.reply(), time.perf_counter() - began

    def pipeline(self, requests: Iterable[bytes]) -> Generator[Any, None, None]:
        """The replies. One batch is always on its way while the one before is read."""
        remaining = iter(requests)
        owed = 0
        while (batch := list(islice(remaining, _PIPELINE))) or owed:
            self.socket.sendall(b"".join(batch))
            for _ in range(owed):
                yield self.reply()
            owed = len(batch)

    def expect(self, requests: Iterable[bytes], wanted: object) -> None:
        for reply in self.pipeline(requests):
            if reply != wanted:
                raise WrongReply("a request that loads the store", reply)

    def fill(self, head: str, item: str, numbers: range) -> None:
        """Sends the words of `item` for each number, many to a request that starts with `head`."""
        for start in range(0, len(numbers), _PIPELINE):
            self.call(*head.split(), *" ".join(map(item.format, numbers[start : start + _PIPELINE])).split())

    def has_data(self, seconds: float = 0) -> bool:
        return bool(select.select([self.socket], [], [], seconds)[0])

    def reply(self) -> Any:
        while (reply := self.reader.gets()) is False:
            if not self.has_data(PATIENCE_SECONDS):
                raise BenchError(f"no reply for {PATIENCE_SECONDS} s")
            self.reader.feed(self._buffer, 0, self.socket.recv_into(self._buffer) or _closed())
        if isinstance(reply, hiredis.ReplyError):
            is_passing = str(reply).startswith(("TRYAGAIN", "LOADING", "CLUSTERDOWN", "MOVED"))
            raise (NotServing if is_passing else BenchError)(f"the server refused a request: {reply}")
        return reply


def percentile(ordered: Sequence[float], share: float) -> float:
    return ordered[math.ceil(share * len(ordered)) - 1]


def drive(links: Sequence[BenchConnection], scripts: Sequence[Script], seconds: float) -> dict[str, float]:
    """Runs each script on its link, until it ends or the time is up. Every request sent is answered."""
    clock = time.perf_counter
    buffer = bytearray(_BUFFER_BYTES)
    latencies = list[float]()
    clients = {}
    sent_at = {}
    with select.epoll() as poller:
        cpu = time.process_time()
        began = clock()
        deadline = began + seconds
        for link, script in zip(links, scripts, strict=True):
            if (request := next(script, None)) is not None:
                wire = link.socket
                reader = link.reader
                clients[wire.fileno()] = (wire.recv_into, reader.feed, reader.gets, script.send, wire.sendall)
                poller.register(wire, select.EPOLLIN)
                sent_at[wire.fileno()] = clock()
                wire.sendall(request)
        while clients:
            if not (events := poller.poll(PATIENCE_SECONDS, len(clients))):
                raise BenchError(f"no reply for {PATIENCE_SECONDS} s")
            for number, _ in events:
                receive, feed, parse, answer, send = clients[number]
                feed(buffer, 0, receive(buffer) or _closed())
                if (reply := parse()) is False:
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
    seconds = clock() - began
    cpu = time.process_time() - cpu
    latencies = sorted(latencies)
    times = {f"p{share}Ms": 1000 * percentile(latencies, share / 100) for share in (50, 99)}
    # With `clientBusy` near 1, the generator is the limit and the server could do more.
    return times | {
        "requests": (n := len(latencies)),
        "requestsPerSecond": n / seconds,
        "clientBusy": cpu / seconds,
    }


def _closed() -> int:
    raise BenchError("the server closed the connection")
