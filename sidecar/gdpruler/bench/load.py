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
from gdpruler.polling import Deadline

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


class ClosedByServer(BenchError):
    def __init__(self) -> None:
        super().__init__("the server closed the connection")


class WrongReply(BenchError):
    def __init__(self, request: str, reply: object) -> None:
        super().__init__(f"a wrong reply to {request}: {repr(reply)[:200]}")


def command(*arguments: bytes | str | int) -> bytes:
    return bytes(_pack(arguments))


def wait_until(condition: Callable[[], object], what: str, seconds: float = PATIENCE_SECONDS) -> None:
    """Wait until the condition is true. A server that does not listen or serve yet is asked again."""
    deadline = Deadline(seconds)
    while not deadline.has_passed:
        waited = seconds - deadline.seconds_left
        with suppress(ConnectionRefusedError, NotServing):
            if condition():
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
        self.socket.sendall(command(*arguments))
        return self.reply()

    def timed(self, request: bytes) -> tuple[Any, float]:
        """Send a request, and return its reply and the seconds that it took."""
        began = time.perf_counter()
        self.socket.sendall(request)
        reply = self.reply()
        return reply, time.perf_counter() - began

    def pipeline(self, requests: Iterable[bytes]) -> Generator[Any, None, None]:
        """Yield the replies. One batch is always on its way while the one before is read."""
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
        """Send the words of `item` for each number, many to a request that starts with `head`."""
        for start in range(0, len(numbers), _PIPELINE):
            items = " ".join(map(item.format, numbers[start : start + _PIPELINE]))
            self.call(*f"{head} {items}".split())

    def has_data(self, seconds: float = 0) -> bool:
        return bool(select.select([self.socket], [], [], seconds)[0])

    def reply(self) -> Any:
        while (reply := self.reader.gets()) is False:
            if not self.has_data(PATIENCE_SECONDS):
                raise BenchError(f"no reply for {PATIENCE_SECONDS} s")
            size = self.socket.recv_into(self._buffer)
            if not size:
                raise ClosedByServer
            self.reader.feed(self._buffer, 0, size)
        if isinstance(reply, hiredis.ReplyError):
            refusal = f"the server refused a request: {reply}"
            if str(reply).startswith(("TRYAGAIN", "LOADING", "CLUSTERDOWN", "MOVED")):
                raise NotServing(refusal)
            raise BenchError(refusal)
        return reply


def percentile(ordered: Sequence[float], share: float) -> float:
    return ordered[math.ceil(share * len(ordered)) - 1]


class _ScriptedClient:
    """One closed loop. It keeps bound methods, since looking them up would cost for every request."""

    __slots__ = ("answer", "feed", "parse", "receive", "send", "sent_at")

    def __init__(self, link: BenchConnection, script: Script) -> None:
        self.receive = link.socket.recv_into
        self.feed = link.reader.feed
        self.parse = link.reader.gets
        self.answer = script.send
        self.send = link.socket.sendall
        self.sent_at = time.perf_counter()


def drive(links: Sequence[BenchConnection], scripts: Sequence[Script], seconds: float) -> dict[str, float]:
    """Run each script on its link, until it ends or the time is up. Every request sent is answered."""
    cpu_before = time.process_time()
    began = time.perf_counter()
    clients = {}
    with select.epoll() as poller:
        for link, script in zip(links, scripts, strict=True):
            request = next(script, None)
            if request is not None:
                clients[link.socket.fileno()] = _ScriptedClient(link, script)
                poller.register(link.socket, select.EPOLLIN)
                link.socket.sendall(request)
        latencies = _answer_replies(poller, clients, began + seconds)
    elapsed = time.perf_counter() - began
    cpu_seconds = time.process_time() - cpu_before
    latencies.sort()
    return {
        "p50Ms": 1000 * percentile(latencies, 0.5),
        "p99Ms": 1000 * percentile(latencies, 0.99),
        "requests": len(latencies),
        "requestsPerSecond": len(latencies) / elapsed,
        "clientCpuUs": 1e6 * cpu_seconds / len(latencies),
        # Near 1, the generator is the limit and the server could do more.
        "clientBusy": cpu_seconds / elapsed,
    }


def _answer_replies(
    poller: "select.epoll", clients: dict[int, _ScriptedClient], ends_at: float
) -> list[float]:
    """Follow each reply with its script's next request until `ends_at`, and return the latencies.

    This is one loop with no calls of its own, since it shares the cores with the servers that it measures.
    """
    clock = time.perf_counter
    buffer = bytearray(_BUFFER_BYTES)
    latencies = []
    while clients:
        events = poller.poll(PATIENCE_SECONDS, len(clients))
        if not events:
            raise BenchError(f"no reply for {PATIENCE_SECONDS} s")
        for number, _ in events:
            client = clients[number]
            size = client.receive(buffer)
            if not size:
                raise ClosedByServer
            client.feed(buffer, 0, size)
            reply = client.parse()
            if reply is False:
                continue
            now = clock()
            latencies.append(now - client.sent_at)
            client.sent_at = now
            try:
                request = client.answer(reply)
            except StopIteration:
                request = None
            if request is not None and now < ends_at:
                client.send(request)
            else:
                poller.unregister(number)
                del clients[number]
    return latencies
