"""Unmodified Redis as the engine."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from gdpruler.errors import GdprulerError, StartError, Unavailable
from gdpruler.storage.engines.interface import Callback, ignore
from gdpruler.storage.engines.redis_connection import Pipe
from gdpruler.storage.engines.redis_url import InUse, Target, ask_aside, connect, pack_command

logger = logging.getLogger(__name__)

WATCH_SECONDS = 0.25
START_SECONDS = 10
_PING = pack_command(("PING",))


class RedisEngine:
    _pipe: Pipe

    def __init__(self, url: str) -> None:
        self.available = False
        self.on_change: Callable[[], None] = lambda: None
        self._target = Target.parse(url)
        self._run = secrets.token_hex(8)
        self._lost = asyncio.Event()
        self._keeper: asyncio.Task[None] | None = None

    async def open(self) -> None:
        started = time.monotonic()
        while not self.available:
            try:
                await self._connect()
            except InUse:
                # Redis may not have noticed yet that our predecessor is dead.
                if time.monotonic() - started > 1:
                    raise
            except Unavailable as error:
                if "LOADING" not in str(error) and time.monotonic() - started > START_SECONDS:
                    raise StartError(str(error)) from None
            await asyncio.sleep(0 if self.available else 0.1)
        self._keeper = asyncio.create_task(self._keep())
        info = self.info("memory")
        if info.get("maxmemory", "0") != "0" and info.get("maxmemory_policy", "").startswith("allkeys"):
            raise StartError("this Redis evicts keys, which loses writes: set maxmemory-policy noeviction")

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
            self.available = False
            self._pipe.fail("the enforcer is stopping")

    def get(self, key: bytes, callback: Callback, context: Any) -> None:
        self._pipe.send(b"*2\r\n$3\r\nGET\r\n$%d\r\n%b\r\n" % (len(key), key), callback, context)

    def put(self, key: bytes, blob: bytes, callback: Callback, context: Any) -> None:
        request = b"*3\r\n$3\r\nSET\r\n$%d\r\n%b\r\n$%d\r\n%b\r\n" % (len(key), key, len(blob), blob)
        self._pipe.send(request, callback, context)

    def write(
        self, puts: Mapping[bytes, bytes], deletes: Sequence[bytes], callback: Callback, context: Any
    ) -> None:
        commands: list[tuple[bytes, ...]] = [(b"DEL", *deletes)] if deletes else []
        if puts:
            commands.append((b"MSET", *chain.from_iterable(puts.items())))
        if len(commands) != 1:
            commands = [(b"MULTI",), *commands, (b"EXEC",)]
        for command in commands[:-1]:
            self._pipe.send(pack_command(command), ignore, None)
        self._pipe.send(pack_command(commands[-1]), callback, context)

    def after(self, callback: Callback, context: Any) -> None:
        self._pipe.after(callback, context)

    def read(self, keys: Sequence[bytes]) -> list[bytes | None]:
        blobs: list[bytes | None] = self.call(b"MGET", *keys) if keys else []
        return blobs

    def scan(self) -> Iterator[list[bytes]]:
        cursor = b""
        while cursor != b"0":
            cursor, batch = self.call(b"SCAN", cursor or b"0", b"COUNT", b"1000")
            yield batch

    async def purge(self) -> None:
        state = await self._at_rest()
        if state["aof_enabled"] == "1":
            await self._rewrite(b"BGREWRITEAOF", "aof_last_bgrewrite_status")
        # A snapshot is rewritten only where there is one: a Redis that never saves must not start to.
        if state.get("rdb_saves") != "0" or state.get("rdb_last_load_keys_loaded") != "0":
            await self._rewrite(b"BGSAVE", "rdb_last_bgsave_status")

    def call(self, *arguments: bytes) -> Any:
        return self._pipe.wait([pack_command(arguments)])[0]

    def info(self, section: str) -> dict[str, str]:
        lines = self.call(b"INFO", section.encode()).decode(errors="replace").splitlines()
        return dict(line.partition(":")[::2] for line in lines)

    async def _rewrite(self, command: bytes, outcome: str) -> None:
        await asyncio.to_thread(ask_aside, self._target, command.decode())
        if (await self._at_rest())[outcome] != "ok":
            raise Unavailable(f"Redis could not finish {command.decode()}")

    async def _at_rest(self) -> dict[str, str]:
        """A rewrite that began before the erasure still holds the erased bytes, so it does not count."""
        busy = ("rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled")
        while True:
            state = self.info("persistence")
            if all(state[name] == "0" for name in busy):
                return state
            await asyncio.sleep(0.1)

    async def _connect(self) -> None:
        link = await asyncio.to_thread(connect, self._target, self._run)
        self._pipe = Pipe(link, self._failed)
        self._lost.clear()
        self.available = True

    async def _keep(self) -> None:
        turn = 0
        while True:
            turn += 1
            if self.available:
                self._pipe.check_progress()
                if turn % 4 == 0:
                    self._pipe.send(_PING, ignore, None)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(WATCH_SECONDS):
                        await self._lost.wait()
                continue
            try:
                await self._connect()
            except GdprulerError as error:
                if turn % 40 == 0:
                    logger.warning("%s", error)
                await asyncio.sleep(WATCH_SECONDS)
            else:
                logger.info("the engine is back")
                self.on_change()

    def _failed(self, cause: str) -> None:
        if self.available:
            logger.error("the engine failed: %s", cause)
            self.available = False
            self._lost.set()
            self.on_change()
