"""Messages between an enforcer and the operator, on one WebSocket, after the handshake.

    operator -> enforcer   refused       why it gets no keys; nothing follows
                           keys          always first, and again when a generation comes or goes
                           admitted      in place of keys that the enforcer has, and the operator lacks
                           certificate   for the TLS key that the evidence bound; again before it expires
                           policy        a bundle, as the payload
                           confirm       a heartbeat: the serial now current, and the log size witnessed
                           order         a step in steering a Redis Cluster
    enforcer -> operator   report        its state and newest checkpoint; answers each confirm
                           receipts      of ErasureRequests, each with its name and owner
                           answer        to an order
                           failed        why it cannot serve

Kinds that a side does not know are passed over, so that the two can be upgraded one at a time.
"""

from __future__ import annotations

import asyncio
import json
from typing import Any, NamedTuple

from aiohttp import ClientWebSocketResponse, WSMsgType, web

from gdpruler.attestation.channel import Channel

FORMAT = 1
CONFIRM_SECONDS = 2

Socket = web.WebSocketResponse | ClientWebSocketResponse


class LinkClosed(ConnectionError):
    pass


class Message(NamedTuple):
    kind: str
    fields: dict[str, Any]
    payload: bytes


async def receive_frame(socket: Socket, seconds: float) -> bytes:
    try:
        frame = await socket.receive(timeout=seconds)
    except TimeoutError:
        raise LinkClosed(f"nothing was heard for {seconds:.0f} s") from None
    if frame.type is not WSMsgType.BINARY:
        raise LinkClosed("the other side closed the link")
    return bytes(frame.data)


class Link:
    def __init__(self, socket: Socket, channel: Channel) -> None:
        self._socket = socket
        self._channel = channel
        # The channel counts its messages, so they must leave in the order in which they were sealed.
        self._sending = asyncio.Lock()

    async def send(self, kind: str, payload: bytes = b"", **fields: Any) -> None:
        header = json.dumps({"format": FORMAT, "kind": kind, "fields": fields}).encode()
        async with self._sending:
            await self._socket.send_bytes(self._channel.seal(header + b"\n" + payload))

    async def receive(self, seconds: float) -> Message:
        line, _, payload = self._channel.open(await receive_frame(self._socket, seconds)).partition(b"\n")
        header = json.loads(line)
        if header["format"] != FORMAT:
            raise LinkClosed(f"the other side speaks format {header['format']}, and this one {FORMAT}")
        return Message(header["kind"], header["fields"], payload)
