"""A provider's proxy in front of a real Redis, and a load that counts what it was told."""

import asyncio
import contextlib
import re
import socket
import socketserver
import threading
from binascii import crc_hqx

import hiredis

from tests.support.inprocess import until

RESOURCES = {
    ("DataController", "app"): {"purposes": ["orders"]},
    ("DataPolicy", "all"): {"keys": ["{owner}:*"], "owner": {"from": "key"}, "purposes": ["orders"]},
}
# As Memorystore does, for which the command is unknown.
WITHOUT_CLIENT = ("--rename-command", "CLIENT", "")
_CROSSSLOT = b"-CROSSSLOT Keys in request don't hash to the same slot\r\n"
_IDENTITY = re.compile(rb"\b(run_id|master_replid2?):[0-9a-f]{40}")


def slots_of(command):
    """Redis Enterprise finds a hash tag with a greedy expression, so a key's last braces count."""
    name, *words = command
    keys = []
    if name in (b"GET", b"MGET", b"DEL"):
        keys = words
    elif name == b"MSET":
        keys = words[::2]
    elif name == b"EVAL":
        keys = words[2 : 2 + int(words[1])]
    tags = [found[1] if (found := re.fullmatch(rb".*\{(.*)\}.*", key, re.S)) else key for key in keys]
    return {crc_hqx(tag, 0) % 16384 for tag in tags}


class ProviderProxy(socketserver.ThreadingTCPServer):
    """Passes commands on to `server`.

    With `is_sharded` it refuses a MULTI or a script across slots, and its INFO never shows a failover. With
    `tokens` it takes only those passwords, and ends a connection whose password is no longer among them.
    """

    daemon_threads = True

    def __init__(self, server, *, is_sharded=False, tokens=None):
        super().__init__(("127.0.0.1", 0), _ProxiedConnection)
        self.engine_port = server.port
        self.is_sharded = is_sharded
        self.tokens = tokens
        self.url = f"redis://127.0.0.1:{self.server_address[1]}"
        self.intercept = lambda command: None  # called before a command is passed on; it may block or raise

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _ProxiedConnection(socketserver.BaseRequestHandler):
    def handle(self):
        self.token = None
        self.transaction_slots = None
        requests = hiredis.Reader()
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address = ("127.0.0.1", self.server.engine_port)
        with contextlib.suppress(OSError), socket.create_connection(address) as self.engine:
            while data := self.request.recv(1 << 16):
                requests.feed(data)
                while command := requests.gets():
                    self.request.sendall(self.check_token(command) or self.check_slots(command))

    def check_token(self, command):
        tokens = self.server.tokens
        if tokens is None:
            return None
        if command[0] == b"AUTH":
            if command[-1].decode() not in tokens:
                return b"-WRONGPASS invalid username-password pair\r\n"
            self.token = command[-1].decode()
            return b"+OK\r\n"
        if self.token not in tokens:
            raise ConnectionAbortedError
        return None

    def check_slots(self, command):
        if not self.server.is_sharded:
            return self.pass_on(command)
        if command[:2] == [b"CLIENT", b"KILL"]:
            return b":1\r\n"  # what a proxy has already sent on to a shard may still land
        slots = slots_of(command)
        if command[0] == b"MULTI":
            self.transaction_slots = set()
        elif command[0] == b"EXEC":
            slots = self.transaction_slots
            self.transaction_slots = None
            if len(slots) > 1:
                self.pass_on([b"DISCARD"])
                return b"-EXECABORT Transaction discarded because of previous errors.\r\n"
        elif self.transaction_slots is not None:
            self.transaction_slots |= slots
            if len(self.transaction_slots) > 1:
                return _CROSSSLOT
        elif command[0] == b"EVAL" and len(slots) > 1:
            return _CROSSSLOT
        reply = self.pass_on(command)
        if command[0] == b"INFO":
            return _IDENTITY.sub(lambda found: found[1] + b":" + b"%040d" % len(found[1]), reply)
        return reply

    def pass_on(self, command):
        self.server.intercept(command)
        self.engine.sendall(hiredis.pack_command(tuple(command)))
        reader = hiredis.Reader()
        reply = b""
        while reader.gets() is False:
            data = self.engine.recv(1 << 16)
            if not data:
                raise ConnectionResetError
            reader.feed(data)
            reply += data
        return reply


class CountingLoad:
    """Clients that each repeat a transaction with writes and a deletion in several slots.

    Each reply must be the next count. So a write that is lost, or is made although it got TRYAGAIN, fails.
    """

    def __init__(self, store, clients=4):
        self.store = store
        self.counts = [0] * clients
        self.refusals = 0
        self._is_ending = False

    async def __aenter__(self):
        links = [await self.store.connect("app") for _ in self.counts]
        self._tasks = [asyncio.create_task(self._count(number, link)) for number, link in enumerate(links)]
        await self.goes_on()
        return self

    async def __aexit__(self, failure, *_):
        self._is_ending = True
        await asyncio.gather(*self._tasks)
        if failure is None:
            await self.store.restart()
            await self.store.store.catalog.indexed()
            await self.check()

    async def goes_on(self):
        """Wait until every client has made some more writes."""
        goals = [count + 20 for count in self.counts]

        def is_reached():
            for task in self._tasks:
                if task.done():
                    task.result()
            return all(count >= goal for count, goal in zip(self.counts, goals, strict=True))

        await until(is_reached)

    async def check(self):
        link = await self.store.connect("app")
        for number, count in enumerate(self.counts):
            assert await link("GET", f"u{number}:count") == b"%d" % count
            assert await link("LRANGE", f"u{number}:all", 0, -1) == [b"%d" % each for each in range(count)]
            assert await link("KEYS", f"u{number}:last:*") == [b"u%d:last:%d" % (number, count)]

    async def _count(self, number, link):
        while not self._is_ending:
            count = self.counts[number]
            commands = [
                ("MULTI",),
                ("INCR", f"u{number}:count"),
                ("RPUSH", f"u{number}:all", count),
                ("DEL", f"u{number}:last:{count}"),
                ("SET", f"u{number}:last:{count + 1}", "x"),
                ("EXEC",),
            ]
            link.writer.write(b"".join(map(hiredis.pack_command, commands)))
            replies = [await link.reply() for _ in commands]
            if "TRYAGAIN" in replies:
                self.refusals += 1
                await asyncio.sleep(0.02)
            else:
                assert replies[-1] == [count + 1, count + 1, min(count, 1), b"OK"]
                self.counts[number] += 1
                await asyncio.sleep(0.002)
