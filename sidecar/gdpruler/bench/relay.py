"""A relay that puts a Unix socket a millisecond away, behind a TCP port on loopback.

Requests wait out the whole delay and replies pass at once, which takes half as many timers. asyncio is not
used, since its timers count whole milliseconds and its cost for each request would hold bare Redis back.
"""

import select
import socket
import sys
from collections import deque
from time import monotonic

DELAY_SECONDS = 0.001


def serve(path: str) -> None:
    listener = socket.create_server(("127.0.0.1", 0), backlog=512)
    poller = select.epoll()
    poller.register(listener, select.EPOLLIN)
    ends: dict[int, tuple[socket.socket, socket.socket, bool]] = {}  # source, target, and whether bytes wait
    waiting: deque[tuple[float, socket.socket, bytes]] = deque()
    print(f"ready: redis://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    while True:
        # Unlike epoll, select takes microseconds.
        select.select([poller], [], [], max(0, waiting[0][0] - monotonic()) if waiting else None)
        due = deque[tuple[float, socket.socket, bytes]]()
        for number, _ in poller.poll(0, 128):
            if number not in ends:
                client = listener.accept()[0]
                server = socket.socket(socket.AF_UNIX)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                server.connect(path)
                for source, target in ((client, server), (server, client)):
                    ends[source.fileno()] = source, target, source is client
                    poller.register(source, select.EPOLLIN)
                continue
            source, target, waits = ends[number]
            try:
                data = source.recv(1 << 16)
            except OSError:
                data = b""
            if not data:  # a socket is closed once nothing refers to it
                poller.unregister(number)
                del ends[number]
            queue = waiting if waits else due
            queue.append((monotonic() + DELAY_SECONDS, target, data))
        while waiting and waiting[0][0] <= monotonic():
            due.append(waiting.popleft())
        for _, target, data in due:
            try:
                if data:
                    target.sendall(data)
                else:
                    target.shutdown(socket.SHUT_WR)
            except OSError:
                continue


if __name__ == "__main__":
    serve(sys.argv[1])
