"""Serves the connections of one turn of the loop together: all are read, then served, then written to.

Python runs at about half its speed right after a system call, so the system calls are kept apart from the
commands. Only replies that are free to leave come here. `outbox` decides when they are.
"""

from __future__ import annotations

import asyncio
from typing import Final

from gdpruler.bugs import log_bug

# More bytes than this are written at once, so that the transport can tell in time that a reader is behind.
_BATCHED_BYTES: Final = 16 << 10


class Served:
    """A connection, as its parts see it."""

    def serve(self) -> None:
        """Take one turn now."""
        raise NotImplementedError

    def serve_soon(self) -> None:
        """Take a turn when the loop has next looked for other clients' input."""
        raise NotImplementedError

    def send_pushes(self) -> None:
        """Send the messages and invalidations that have come."""
        raise NotImplementedError

    def abort(self) -> None:
        raise NotImplementedError


class TurnBatch:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._is_scheduled = False
        self._is_serving = False
        self._with_requests: list[Served] = []
        self._with_pushes: list[Served] = []
        # The connection that had the only request of the last batch.
        self._alone: Served | None = None
        # The writes that wait for the end of the batch: each transport, and its bytes at the same index.
        self._transports: list[asyncio.Transport] = []
        self._unwritten: list[bytes] = []

    def add(self, connection: Served) -> None:
        """Give a connection a turn: with this batch, or at once if it is likely to be the only one."""
        if connection is self._alone and not self._with_requests and not self._is_serving:
            connection.serve()
            return
        self._with_requests.append(connection)
        if not self._is_scheduled:
            self._schedule()

    def add_pushed(self, connection: Served) -> None:
        """Have a connection send its pushes, after the transaction that is making them has finished."""
        self._with_pushes.append(connection)
        if not self._is_scheduled and not self._is_serving:
            self._schedule()

    def write(self, transport: asyncio.Transport, data: bytes, may_wait: bool) -> None:
        """Write to a socket, in the order of the calls. With `may_wait`, that can be at the batch's end."""
        if may_wait and self._is_serving and len(data) <= _BATCHED_BYTES:
            self._transports.append(transport)
            self._unwritten.append(data)
            return
        if self._unwritten:
            self.flush()
        if not transport.is_closing():
            transport.write(data)

    def flush(self) -> None:
        """Make the writes that wait. Call it before anything that must not overtake them, or delay them."""
        for transport, data in zip(self._transports, self._unwritten):  # noqa: B905 (strict is slow compiled)
            if not transport.is_closing():
                transport.write(data)
        self._transports.clear()
        self._unwritten.clear()

    def _schedule(self) -> None:
        self._is_scheduled = True
        self._loop.call_soon(self._serve)

    def _serve(self) -> None:
        self._is_scheduled = False
        self._is_serving = True
        if self._with_requests:
            self._give_turns()
        if self._with_pushes:
            self._send_pushes()
        self._is_serving = False
        self.flush()

    def _give_turns(self) -> None:
        connections = self._with_requests
        self._with_requests = []
        self._alone = connections[0] if len(connections) == 1 else None
        for connection in connections:
            try:
                connection.serve()
            except Exception as error:
                log_bug(error)
                connection.abort()

    def _send_pushes(self) -> None:
        for connection in self._with_pushes:
            try:
                connection.send_pushes()
            except Exception as error:
                log_bug(error)
                connection.abort()
        self._with_pushes.clear()
