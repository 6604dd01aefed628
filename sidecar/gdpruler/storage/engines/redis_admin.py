"""Sends admin commands on connections of their own, so that a wait or a refusal disturbs no client."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gdpruler.errors import Unavailable
from gdpruler.storage.engines.redis_connection import RedisCommand, RedisConnection, RedisRefusal
from gdpruler.storage.engines.redis_url import Target

ADMIN_SECONDS = 15
_MAX_IDLE_CONNECTIONS = 8


class AdminConnections:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._idle: list[RedisConnection] = []

    async def call(self, commands: Sequence[RedisCommand], seconds: float | None) -> list[Any]:
        """Return the replies to the commands, which share one connection. A refusal raises Unavailable."""
        connection = await self._take()
        try:
            replies = await connection.call(commands, seconds)
        except RedisRefusal as refusal:
            self._give_back(connection)
            name = f"CLUSTER {refusal.command[1]!s}" if refusal.name == "CLUSTER" else refusal.name
            raise Unavailable(f"the engine refused {name}: {refusal}") from None
        except BaseException:
            connection.close()  # its replies may still be on their way
            raise
        self._give_back(connection)
        return replies

    def start_over(self, target: Target) -> None:
        """Use new connections from now on, since the server or its password may have changed."""
        self._target = target
        self.close()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    async def _take(self) -> RedisConnection:
        self._idle = [connection for connection in self._idle if not connection.failure]
        if self._idle:
            return self._idle.pop()
        return await RedisConnection.open_while_serving(self._target)

    def _give_back(self, connection: RedisConnection) -> None:
        if len(self._idle) < _MAX_IDLE_CONNECTIONS:
            self._idle.append(connection)
        else:
            connection.close()
