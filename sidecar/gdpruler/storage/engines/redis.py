"""Unmodified Redis as the engine: alone, or as one node of a Redis Cluster.

- All records travel on one connection, so Redis applies the writes in order, and a read sees those before it.
- Any error on that connection ends it, since later writes may build on the one that was refused.
- The connection's name claims the data, which keeps a second enforcer out. The claim ends with the process.
- Another enforcer may break a claim that has been silent for `ABANDONED_SECONDS`. So this one serves only
  under a lease, which is shorter than that, and which each answer to its regular INFO renews.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

from gdpruler.errors import GdprulerError, StartError, Unavailable
from gdpruler.polling import Deadline
from gdpruler.redis_info import parse_info, parse_pairs
from gdpruler.storage.engines.interface import Callback, answer
from gdpruler.storage.engines.redis_admin import ADMIN_SECONDS, AdminConnections
from gdpruler.storage.engines.redis_connection import TIMEOUT_SECONDS, RedisCommand, RedisConnection
from gdpruler.storage.engines.redis_purge import Purger
from gdpruler.storage.engines.redis_url import Target
from gdpruler.storage.engines.redis_wire import EncodedCommands, in_order_of

logger = logging.getLogger(__name__)

WATCH_SECONDS = 0.25
START_SECONDS = 10
# A live enforcer keeps asking. One that is silent for this long has lost its machine or its network.
ABANDONED_SECONDS = 15
LEASE_SECONDS = 10
# Of `maxmemory`. The rest is for writes that are on their way.
USABLE_SHARE = 0.9
# Redis may take this long to notice that our predecessor is dead.
_PREDECESSOR_SECONDS = 1
_KEY_OVERHEAD_BYTES = 100
_TURNS_BETWEEN_WARNINGS = 40
_STATE_COMMANDS: list[RedisCommand] = [("INFO", "memory"), ("INFO", "replication")]
_READ_ONLY = "this Redis is a read-only replica: name its primary"


class InUse(StartError):
    """Another enforcer has claimed the data."""


class RedisEngine:
    _connection: RedisConnection  # the one that carries records; set by `open`

    def __init__(self, url: str, *, clustered: bool = False) -> None:
        self.available = False
        self.on_change: Callable[[], None] = lambda: None
        self.on_lease: Callable[[float], None] = lambda until: None
        self.used_bytes = 0
        self.budget = math.inf
        self.may_lose_writes = True
        self.restarts = 0
        self.room = math.inf
        self.volume_warning: str | None = None
        self.target = Target.parse(url)
        self.is_clustered = clustered
        self._written_bytes = 0  # an estimate of all that was ever sent
        self._process_id = ""  # Redis's `run_id`
        self._history_id = ""  # and its `master_replid`
        self._admin = AdminConnections(self.target)
        self._purger = Purger(self.target, clustered=clustered)
        self._run = secrets.token_hex(8)
        self._lost = asyncio.Event()
        self._keeper: asyncio.Task[None] | None = None

    async def open(self) -> None:
        await self._connect_patiently()
        self._keeper = asyncio.create_task(self._keep_connected())
        info = await self.info("memory")
        if info.get("maxmemory", "0") != "0" and info.get("maxmemory_policy", "").startswith("allkeys"):
            raise StartError("this Redis evicts keys, which loses writes: set maxmemory-policy noeviction")

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
            self.available = False
            self._connection.close("the enforcer is stopping")
        self._admin.close()

    # Records.

    def write(self, puts: dict[bytes, bytes], deletes: Sequence[bytes], callback: Callback) -> None:
        is_full = self.used_bytes >= self.budget
        if self.budget != math.inf:
            self._count_as_new(puts)
        commands = EncodedCommands()
        if self.is_clustered:
            commands.add_write_by_slot(puts, deletes, is_full)
        else:
            commands.add_write(puts, deletes, is_full)
        self._connection.send_encoded(commands, callback, True)

    def read(self, keys: Sequence[bytes], callback: Callback) -> None:
        if self.is_clustered or not keys:
            self._read_by_slot(keys, callback)
            return
        commands = EncodedCommands()
        commands.add_read(keys)
        self._connection.send_encoded(commands, callback, False)

    async def scan(self) -> AsyncIterator[list[bytes]]:
        connection = self._connection  # a cursor means nothing to a Redis that has restarted
        cursor = b"0"
        while True:
            (reply,) = await connection.call([("SCAN", cursor, "COUNT", 1000)])
            cursor, batch = reply
            yield batch
            if cursor == b"0":
                return

    def _read_by_slot(self, keys: Sequence[bytes], callback: Callback) -> None:
        commands = EncodedCommands()
        groups = commands.add_read_by_slot(keys)

        def arrived(replies: Any) -> None:
            if isinstance(replies, Unavailable):
                callback(replies)
            else:
                callback(in_order_of(keys, groups, replies))

        self._connection.send_encoded(commands, arrived, True)

    def _count_as_new(self, puts: dict[bytes, bytes]) -> None:
        """Add a write to the memory in use. Until the next measurement, none is taken to replace anything."""
        size = sum(map(len, puts.values())) * 5 // 4 + len(puts) * _KEY_OVERHEAD_BYTES
        self._written_bytes += size
        self.used_bytes += size

    # Other commands.

    async def measure(self) -> None:
        await answer(self._ask_state)

    async def purge(self, *, rewrites: bool = True) -> None:
        await self._purger.purge(rewrites=rewrites)

    async def info(self, section: str) -> dict[str, str]:
        (text,) = await self.call_in_order([("INFO", section)])
        return parse_info(text)

    async def call_in_order(self, commands: Sequence[RedisCommand]) -> list[Any]:
        """Send commands on the records' connection, after every write so far. A refusal is an outage."""
        return await self._connection.call(commands)

    async def admin(self, *commands: RedisCommand, seconds: float | None = ADMIN_SECONDS) -> list[Any]:
        """Send commands on a connection of their own. A refusal raises Unavailable, and is no outage."""
        return await self._admin.call(commands, seconds)

    # Staying connected.

    async def _connect_patiently(self) -> None:
        predecessor_deadline = Deadline(_PREDECESSOR_SECONDS)
        start_deadline = Deadline(START_SECONDS)
        while True:
            try:
                await self._connect()
                return
            except InUse:
                if predecessor_deadline.has_passed:
                    raise
            except Unavailable as error:
                is_loading = "LOADING" in str(error)  # which takes as long as its data needs
                if not is_loading and start_deadline.has_passed:
                    raise StartError(str(error)) from None
            await asyncio.sleep(0.1)

    async def _connect(self) -> None:
        began = time.monotonic()
        connection = await RedisConnection.open(self.target)
        try:
            await _claim(connection, f"gdpruler-{self.target.db}-", self._run)
            texts = [await connection.require(*command) for command in [("INFO", "server"), *_STATE_COMMANDS]]
            info = parse_info(b"".join(texts))
            if self._is_read_only(info):
                raise Unavailable(_READ_ONLY)
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        connection.watch(self._failed)
        self._note_identity(info)
        self._observe(info, 0)
        self._lost.clear()
        self.available = True
        self.on_lease(began + LEASE_SECONDS)

    async def _keep_connected(self) -> None:
        while True:
            await self._watch_connection()
            await self._reconnect()

    async def _watch_connection(self) -> None:
        """Ask for Redis's state again and again, until the connection is lost."""
        # Silence is counted in turns, not in time, since our own loop may be what stood still.
        silent_turns = 0
        while self.available:
            silent_turns = 0 if self._connection.has_moved() else silent_turns + 1
            if silent_turns > TIMEOUT_SECONDS / WATCH_SECONDS:
                self._connection.close("it does not answer")
            self._ask_state()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(WATCH_SECONDS):
                    await self._lost.wait()

    async def _reconnect(self) -> None:
        turns = 0
        while not self.available:
            turns += 1
            try:
                await self._connect()
            except GdprulerError as error:
                if turns % _TURNS_BETWEEN_WARNINGS == 0:
                    logger.warning("%s", error)
                await asyncio.sleep(WATCH_SECONDS)
        logger.info("the engine is back")
        self.on_change()

    def _ask_state(self, callback: Callback = lambda replies: None) -> None:
        """Ask for Redis's memory and role. The answer renews the lease."""
        asked_at = time.monotonic()
        written_before = self._written_bytes

        def arrived(replies: Any) -> None:
            if not isinstance(replies, Unavailable):
                self.on_lease(asked_at + LEASE_SECONDS)
                self._observe(parse_info(b"".join(replies)), self._written_bytes - written_before)
            callback(replies)

        self._connection.send(_STATE_COMMANDS, arrived)

    def _note_identity(self, info: dict[str, str]) -> None:
        """Count a restart if a new connection leads to another Redis than the last one did."""
        identity = (info.get("run_id", ""), info.get("master_replid", ""))
        if identity != (self._process_id, self._history_id):
            self.restarts += 1
        self._process_id, self._history_id = identity

    def _observe(self, info: dict[str, str], bytes_written_since: int) -> None:
        # Redis leaves its buffers for replicas and for its file out of `maxmemory`, and so do we.
        used = int(info.get("used_memory", 0)) - int(info.get("mem_not_counted_for_evict", 0))
        self.used_bytes = used + bytes_written_since
        limit = int(info.get("maxmemory", 0))
        self.budget = limit * USABLE_SHARE if limit else math.inf
        self._purger.observe(info)
        if self._is_read_only(info):  # connecting again finds the new primary, if its name has moved
            self._connection.close(_READ_ONLY)
        elif self._has_failed_over(info):
            self._connection.close("it has failed over")
        else:  # it also changes when the first replica connects
            self._history_id = info.get("master_replid", "")

    def _has_failed_over(self, info: dict[str, str]) -> bool:
        """Return whether a proxy has kept the connection open, and now leads to a promoted replica."""
        return not self.is_clustered and info.get("master_replid2") == self._history_id

    def _is_read_only(self, info: dict[str, str]) -> bool:
        return info.get("role") == "slave" and not self.is_clustered

    def _failed(self, cause: str) -> None:
        if self.available:
            logger.error("the engine failed: %s", cause)
            self.available = False
            self._lost.set()
            self.on_change()


async def is_clustered(url: str) -> bool:
    """Return whether that Redis is in cluster mode.

    One that does not answer yet counts as plain. That is checked again once it does.
    """
    try:
        connection = await RedisConnection.open(Target.parse(url))
        with contextlib.closing(connection):
            info = parse_info(await connection.require("INFO", "cluster"))
    except Unavailable:
        return False
    return info.get("cluster_enabled") == "1"


async def _claim(connection: RedisConnection, prefix: str, run: str) -> None:
    """Name the connection, and end every other whose name has the prefix. Raise InUse if one is live."""
    own_name = prefix + run
    try:
        await connection.require("CLIENT", "SETNAME", own_name)
        own_id = str(await connection.require("CLIENT", "ID"))
        listing = await connection.require("CLIENT", "LIST")
    except StartError as error:
        raise StartError(
            f"{error}. The enforcer needs CLIENT SETNAME, ID, LIST and KILL to keep a second one out, so "
            "ElastiCache Serverless, which lacks them, is not supported"
        ) from None
    for line in listing.decode(errors="replace").splitlines():
        client = parse_pairs(line)
        if not client.get("name", "").startswith(prefix) or client["id"] == own_id:
            continue
        if client["name"] != own_name and int(client["idle"]) < ABANDONED_SECONDS:
            raise InUse("another enforcer is using this Redis")
        # Also an earlier connection of our own: what is still in its buffers must not land later.
        await connection.require("CLIENT", "KILL", "ID", client["id"])
