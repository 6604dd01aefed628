"""Listens for Redis clients."""

from __future__ import annotations

import asyncio
from ssl import SSLContext
from typing import Any

from gdpruler.cluster.node import ClusterNode
from gdpruler.monitor.monitor import Monitor, Scope, repeat
from gdpruler.polling import poll_until
from gdpruler.resp import pubsub
from gdpruler.resp.client import ServerState
from gdpruler.resp.connection import Connection

# At a stop, connections have so long to answer the requests under way.
GRACE_SECONDS = 5
_BACKLOG = 1024
_FOLLOW_SLOTS_SECONDS = 0.2


class Server:
    def __init__(self, monitor: Monitor, node: ClusterNode | None = None) -> None:
        self.connections: set[Connection] = set()
        self._state = ServerState(monitor, node, asyncio.get_running_loop())
        self._listener: asyncio.Server | None = None
        self._follower: asyncio.Task[None] | None = None

    @property
    def port(self) -> int:
        return self._state.port

    async def bind(self, host: str, port: int, ssl: SSLContext | None) -> None:
        """Take the port, but accept no client yet. To a client, an open port means ready."""
        self._listener = await self._state.loop.create_server(
            self._accept, host, port, ssl=ssl, backlog=_BACKLOG, start_serving=False
        )
        bound = self._listener.sockets[0].getsockname()
        self._state.listen_on(bound[1])

    async def start(self) -> None:
        assert self._listener is not None
        await self._listener.start_serving()
        if self._state.node:
            self._follower = asyncio.create_task(repeat(self._follow_slots, _FOLLOW_SLOTS_SECONDS))

    async def stop(self) -> None:
        if self._listener is not None:
            self._listener.close()
        if self._follower is not None:
            self._follower.cancel()
        for connection in list(self.connections):
            connection.finish()
        await poll_until(lambda: not self.connections, GRACE_SECONDS, 0.01)
        for connection in list(self.connections):
            connection.abort()

    def _accept(self) -> Any:
        return Connection(self._state, self.connections)

    async def _follow_slots(self) -> None:
        if self._state.subscriptions.count(Scope.SHARD):
            for client in self._state.clients:
                pubsub.leave_moved_channels(client)
