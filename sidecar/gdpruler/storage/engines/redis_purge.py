"""Takes deleted records out of the files of a Redis, and of its replicas.

A deleted record stays in the append-only file and the snapshot until they are written anew. A purge counts
only if every replica had the deletions first, and only if the rewrite began after them.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Iterable
from typing import NamedTuple

from gdpruler.errors import Unavailable
from gdpruler.polling import Deadline
from gdpruler.redis_info import parse_info, parse_pairs
from gdpruler.storage.engines.redis_admin import ADMIN_SECONDS
from gdpruler.storage.engines.redis_connection import RedisCommand, RedisConnection, RedisRefusal
from gdpruler.storage.engines.redis_url import Target

CATCH_UP_SECONDS = 10
# A replica that has been away for this long is taken to be gone for good.
REPLICA_MEMORY_SECONDS = 3600
_POLL_SECONDS = 0.1
_ADVICE = "if its provider keeps its files, set the store's erasure.purge to Provider"
_BUSY_FIELDS = ("rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled")


class _ReplicaAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Purger:
    def __init__(self, target: Target, *, clustered: bool) -> None:
        self._target = target
        self._is_clustered = clustered  # then each replica has an enforcer, which purges it
        self._last_seen: dict[_ReplicaAddress, float] = {}

    def follow(self, primary: Target) -> None:
        """Purge that primary from now on. The one that it replaces has the records too, as a replica has."""
        before = _ReplicaAddress(self._target.host, self._target.port)
        if before.host:
            self._last_seen[before] = time.monotonic()
        self._last_seen.pop(_ReplicaAddress(primary.host, primary.port), None)
        self._target = primary

    def observe(self, replication: dict[str, str]) -> None:
        """Remember the replicas in a reply to INFO, since one that is away later still has the records."""
        now = time.monotonic()
        for replica in _offsets(replication):
            self._last_seen[replica] = now
        self._last_seen = {
            replica: seen for replica, seen in self._last_seen.items() if now - seen < REPLICA_MEMORY_SECONDS
        }

    async def purge(self, *, rewrites: bool) -> None:
        """Wait until no replica has the records in memory. With `rewrites`, then rewrite everyone's files."""
        primary = self._target
        connection = await RedisConnection.open_while_serving(primary)
        with contextlib.closing(connection):
            replication = await _info(connection, "replication")
            if replication.get("master_link_status", "up") != "up":
                raise Unavailable("this replica has lost its primary, and may have missed the deletions")
            if not self._is_clustered:
                # A provider replaces replicas at will, so there only those that are connected count.
                await self._await_replicas(connection, replication, counts_absent=rewrites)
            if rewrites:
                await _rewrite_files(connection)
        if rewrites and not self._is_clustered:
            for replica in list(self._last_seen):
                await self._purge_replica(replica)
        if self._target is not primary:
            raise Unavailable("Redis failed over during the purge")

    async def _purge_replica(self, replica: _ReplicaAddress) -> None:
        target = self._target.at(replica.host, replica.port)
        try:
            connection = await RedisConnection.open_while_serving(target)
            with contextlib.closing(connection):
                await _rewrite_files(connection)
        except Unavailable as error:
            advice = "" if _ADVICE in str(error) else f"; {_ADVICE}"
            raise Unavailable(f"the replica {replica} is not purged: {error}{advice}") from None

    async def _await_replicas(
        self, connection: RedisConnection, replication: dict[str, str], *, counts_absent: bool
    ) -> None:
        """Wait until the replicas have all that the primary had when it gave `replication`."""
        wanted_offset = int(replication.get("master_repl_offset", 0))
        deadline = Deadline(CATCH_UP_SECONDS)
        while True:
            self.observe(replication)
            offsets = _offsets(replication)
            replicas: Iterable[_ReplicaAddress] = self._last_seen if counts_absent else offsets
            behind = [replica for replica in replicas if offsets.get(replica, -1) < wanted_offset]
            if not behind:
                return
            if deadline.has_passed:
                raise Unavailable(f"the replica {behind[0]} is away or behind")
            await asyncio.sleep(_POLL_SECONDS)
            replication = await _info(connection, "replication")


def _offsets(replication: dict[str, str]) -> dict[_ReplicaAddress, int]:
    """Return how far each connected replica has come, or -1 for one that is still being filled."""
    offsets = {}
    for name, text in replication.items():
        if name.removeprefix("slave").isdecimal():
            fields = parse_pairs(text, ",")
            replica = _ReplicaAddress(fields["ip"], int(fields["port"]))
            if fields["state"] == "online":
                offsets[replica] = int(fields["offset"])
            elif replica.port:  # `redis-cli --rdb` is listed too, with no port, and never comes back
                offsets[replica] = -1
    return offsets


async def _rewrite_files(connection: RedisConnection) -> None:
    # A rewrite that began before the erasure still has the erased bytes, so it does not count.
    persistence = await _until_at_rest(connection)
    if persistence.get("aof_enabled") == "1":
        await _rewrite(connection, "BGREWRITEAOF", "aof_last_bgrewrite_status")
    # A snapshot is rewritten only where there is one: a Redis that never saves must not start to.
    if persistence.get("rdb_saves") != "0" or persistence.get("rdb_last_load_keys_loaded") != "0":
        await _rewrite(connection, "BGSAVE", "rdb_last_bgsave_status")


async def _rewrite(connection: RedisConnection, command: str, status_field: str) -> None:
    await _ask(connection, (command,))
    persistence = await _until_at_rest(connection)
    if persistence[status_field] != "ok":
        raise Unavailable(f"Redis could not finish {command}")


async def _until_at_rest(connection: RedisConnection) -> dict[str, str]:
    """Wait until Redis writes no file in the background, and return its INFO on persistence."""
    while True:
        persistence = await _info(connection, "persistence")
        if all(persistence.get(name, "0") == "0" for name in _BUSY_FIELDS):
            return persistence
        await asyncio.sleep(_POLL_SECONDS)


async def _info(connection: RedisConnection, section: str) -> dict[str, str]:
    return parse_info(await _ask(connection, ("INFO", section)))


async def _ask(connection: RedisConnection, command: RedisCommand) -> bytes:
    try:
        (reply,) = await connection.call([command], ADMIN_SECONDS)
    except RedisRefusal as refusal:
        raise Unavailable(f"Redis refused {refusal.name} ({refusal}); {_ADVICE}") from None
    return bytes(reply)
