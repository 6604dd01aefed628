"""Unmodified Redis as the engine: alone, behind Sentinel or a proxy, or as one node of a Redis Cluster.

- All records travel on one connection, so Redis applies the writes in order, and a read sees those before it.
- Any error on that connection ends it, since later writes may build on the one that was refused.
- Each such connection first claims the data, which keeps out a second enforcer and its own predecessors.
- Another enforcer may break a claim that has been silent for `ABANDONED_SECONDS`. So this one serves only
  for `LEASE_SECONDS`, which is shorter, after it last showed that it is alive.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

from gdpruler.errors import GdprulerError, StartError, Unavailable
from gdpruler.polling import Deadline
from gdpruler.redis_info import parse_info
from gdpruler.storage.engines.interface import Callback, answer
from gdpruler.storage.engines.redis_admin import ADMIN_SECONDS, AdminConnections
from gdpruler.storage.engines.redis_claim import InUse, LeaseNotOver, RedisClaim
from gdpruler.storage.engines.redis_connection import TIMEOUT_SECONDS, RedisCommand, RedisConnection
from gdpruler.storage.engines.redis_one_slot import in_slot, move_into_slot, needs_one_slot, out_of_slot
from gdpruler.storage.engines.redis_purge import Purger
from gdpruler.storage.engines.redis_sentinel import SentinelWatch
from gdpruler.storage.engines.redis_url import RedisUrl
from gdpruler.storage.engines.redis_wire import OWN_TAG, EncodedCommands, in_order_of

logger = logging.getLogger(__name__)

WATCH_SECONDS = 0.25
START_SECONDS = 10
LEASE_SECONDS = 10
# Of `maxmemory`. The rest is for writes that are on their way.
USABLE_SHARE = 0.9
# Redis may take this long to notice that our predecessor is dead.
_PREDECESSOR_SECONDS = 1
_RELEASE_SECONDS = 1
_PASSWORD_SECONDS = 1
_KEY_OVERHEAD_BYTES = 100
_TURNS_BETWEEN_WARNINGS = 40
_STATE_COMMANDS: list[RedisCommand] = [("INFO", "memory"), ("INFO", "replication")]
_OPENING_COMMANDS: list[RedisCommand] = [("INFO", "server"), ("INFO", "cluster"), *_STATE_COMMANDS]
_MOVED = "the sentinels name another primary"
_READ_ONLY = "this Redis is a read-only replica: name its primary"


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
        location = RedisUrl.parse(url)
        self.target = location.target
        self.is_clustered = clustered
        self._written_bytes = 0  # an estimate of all that was ever sent
        self._process_id = ""  # Redis's `run_id`
        self._history_id = ""  # and its `master_replid`
        self._admin = AdminConnections(self.target)
        self._purger = Purger(self.target, clustered=clustered)
        self._claim = RedisClaim(self.target.db)
        self._setbacks = 0  # of the claim, as far as they are counted in `restarts`
        self._is_in_one_slot = False
        self._sentinels: SentinelWatch | None = None
        if location.sentinels:
            self._sentinels = SentinelWatch(location.sentinels, location.master_name, self._leave_primary)
        self._lost = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        await self._connect_patiently()
        self._tasks = [
            asyncio.create_task(self._keep_connected()),
            asyncio.create_task(self._keep_signed_in()),
        ]
        info = await self.info("memory")
        if info.get("maxmemory", "0") != "0" and info.get("maxmemory_policy", "").startswith("allkeys"):
            raise StartError("this Redis evicts keys, which loses writes: set maxmemory-policy noeviction")

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._sentinels:
            self._sentinels.close()
        self._admin.close()
        if self.available:
            self.available = False
            with contextlib.closing(self._connection), contextlib.suppress(GdprulerError, TimeoutError):
                async with asyncio.timeout(_RELEASE_SECONDS):
                    await self._claim.release(self._connection)

    # Records.

    def write(self, puts: dict[bytes, bytes], deletes: Sequence[bytes], callback: Callback) -> None:
        is_full = self.used_bytes >= self.budget
        if self.budget != math.inf:
            self._count_as_new(puts)
        if self._claim.is_checked:
            self._write_checked(puts, deletes, is_full, callback)
            return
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
        commands.add_read([in_slot(key) for key in keys] if self._is_in_one_slot else keys)
        self._connection.send_encoded(commands, callback, False)

    async def scan(self) -> AsyncIterator[list[bytes]]:
        connection = self._connection  # a cursor means nothing to a Redis that has restarted
        cursor = b"0"
        while True:
            (reply,) = await connection.call([("SCAN", cursor, "COUNT", 1000)])
            cursor, batch = reply
            if self._is_in_one_slot:
                yield out_of_slot(batch)
            else:
                yield [key for key in batch if not key.startswith(OWN_TAG)]
            if cursor == b"0":
                return

    def _write_checked(
        self, puts: dict[bytes, bytes], deletes: Sequence[bytes], is_full: bool, callback: Callback
    ) -> None:
        if self._connection.failure:  # the claim may be the next connection's already
            callback(self._connection.failure)
            return
        if self._is_in_one_slot:
            puts = {in_slot(key): blob for key, blob in puts.items()}
            deletes = [in_slot(key) for key in deletes]
        self._claim.send_write(self._connection, puts, deletes, is_full, callback)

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
        predecessor_deadline: Deadline | None = None
        start_deadline = Deadline(START_SECONDS)
        has_said_why = False
        while True:
            try:
                await self._connect()
                return
            except InUse:
                predecessor_deadline = predecessor_deadline or Deadline(_PREDECESSOR_SECONDS)
                if predecessor_deadline.has_passed:
                    raise
            except LeaseNotOver as error:
                # A live enforcer's lease also stands still between two renewals.
                if predecessor_deadline and predecessor_deadline.has_passed and not has_said_why:
                    logger.info("%s", error)
                    has_said_why = True
                start_deadline = Deadline(START_SECONDS)
            except Unavailable as error:
                is_loading = "LOADING" in str(error)  # which takes as long as its data needs
                if not is_loading and start_deadline.has_passed:
                    raise StartError(str(error)) from None
            await asyncio.sleep(0.1)

    async def _connect(self) -> None:
        await self._find_primary()
        connection = await RedisConnection.open(self.target)
        try:
            info = parse_info(b"".join([await connection.require(*command) for command in _OPENING_COMMANDS]))
            if "sentinel" in (info.get("redis_mode"), info.get("server_mode")):
                raise StartError(
                    f"{self.target!r} is a sentinel: use redis+sentinel://, or external.sentinel"
                )
            if self._is_read_only(info):
                raise Unavailable(_READ_ONLY)
            claimed_at = time.monotonic()
            await self._take_data(connection, info)
            if await self._find_primary():
                raise Unavailable(_MOVED)
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        connection.watch(self._failed)
        self._admin.start_over(self.target)
        self._note_identity(info)
        self._observe(info, 0)
        self._lost.clear()
        self.available = True
        self.on_lease(claimed_at + LEASE_SECONDS)

    async def _find_primary(self) -> bool:
        """Turn to the primary that the sentinels name, and return whether that is a change."""
        if self._sentinels is None:
            return False
        primary = self.target.at(*await self._sentinels.primary())
        if primary == self.target:
            return False
        logger.info("the sentinels name %r as the primary", primary)
        self.target = primary
        self._purger.follow(primary)
        return True

    def _leave_primary(self) -> None:
        if self.available:
            self._connection.close(_MOVED)

    async def _take_data(self, connection: RedisConnection, info: dict[str, str]) -> None:
        """Claim the data for this connection, and find out where its keys are."""
        if info.get("cluster_enabled") == "1":
            await self._claim.take_node(connection)
            return
        if not self._is_in_one_slot:
            self._is_in_one_slot = await needs_one_slot(connection)
        await self._claim.take(connection, info.get("run_id", ""), is_proxied=self._is_in_one_slot)
        if self._is_in_one_slot:
            await move_into_slot(connection, self._claim)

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

    async def _keep_signed_in(self) -> None:
        """Sign in again whenever the password changes, since a provider ends a session with its token."""
        last_trouble = ""
        while True:
            await asyncio.sleep(_PASSWORD_SECONDS)
            trouble = ""
            try:
                await self._use_newest_password()
            except GdprulerError as error:
                trouble = str(error)
            if trouble and trouble != last_trouble:
                logger.warning("the last password stays in use: %s", trouble)
            last_trouble = trouble

    async def _use_newest_password(self) -> None:
        newest = self.target.login.newest()
        if not self.available or newest == self._connection.signed_in_with:
            return
        # It is tried on another connection first, where a refusal is no outage.
        trial = await RedisConnection.open(self.target)
        trial.close()
        if trial.signed_in_with != newest:
            raise Unavailable("Redis refuses the one in the password file")
        self._connection.sign_in_again(newest)
        self._admin.start_over(self.target)
        logger.info("signed in to Redis with the new password")

    def _ask_state(self, callback: Callback = lambda replies: None) -> None:
        """Ask for Redis's memory and role. The answer renews the lease."""
        asked_at = time.monotonic()
        written_before = self._written_bytes

        def arrived(replies: Any) -> None:
            if not isinstance(replies, Unavailable):
                self.on_lease(asked_at + LEASE_SECONDS)
                self._observe(parse_info(b"".join(replies)), self._written_bytes - written_before)
            callback(replies)

        if self.available:
            self._claim.renew(self._connection)
        self._connection.send(_STATE_COMMANDS, arrived)

    def _note_identity(self, info: dict[str, str]) -> None:
        """Count a restart if a new connection leads to another Redis, or to one that has lost writes."""
        identity = (info.get("run_id", ""), info.get("master_replid", ""))
        if identity != (self._process_id, self._history_id) or self._setbacks != self._claim.setbacks:
            self.restarts += 1
        self._setbacks = self._claim.setbacks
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
    location = RedisUrl.parse(url)
    if location.sentinels:
        return False
    try:
        connection = await RedisConnection.open(location.target)
        with contextlib.closing(connection):
            info = parse_info(await connection.require("INFO", "cluster"))
    except Unavailable:
        return False
    return info.get("cluster_enabled") == "1"
