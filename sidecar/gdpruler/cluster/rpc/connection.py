"""A connection between two enforcers. Only a holder of the store's keys can open, read or answer one."""

from __future__ import annotations

import asyncio
import os
from typing import Any

import msgpack

from gdpruler.attestation.channel import Channel
from gdpruler.datatypes.replies import Status
from gdpruler.errors import GdprulerError
from gdpruler.keyring import Keyring, derive
from gdpruler.policy.times import Time

MAGIC = b"gdpruler peers 1\n"
HANDSHAKE_SECONDS = 3
HEARTBEAT_SECONDS = 1
# Counted in heartbeats, not in time, so that a stall of our own is not held against the other side.
MAX_MISSED_HEARTBEATS = 6
_NONCE_BYTES = 32
_PROOF_BYTES = 16
_PIECE_BYTES = 1 << 20
_MESSAGE_BYTES = 1 << 30
_CLOSED = object()
# Types that msgpack would flatten, by their extension codes.
_KEPT: tuple[Any, ...] = (frozenset, Status, Time)
_PLAIN: tuple[Any, ...] = (str, dict, int)


class RpcDisconnected(ConnectionError):
    pass


class RpcConnection:
    """Both ends send heartbeats, so a long operation can be told from a dead peer."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, channel: Channel) -> None:
        self.is_open = True
        self._reader = reader
        self._writer = writer
        self._channel = channel
        self._missed_heartbeats = 0
        self._cause = "it closed the connection"
        self._inbox: asyncio.Queue[Any] = asyncio.Queue()
        self._tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._heartbeat())]

    @classmethod
    async def handshake(
        cls, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, keyring: Keyring, *, calling: bool
    ) -> RpcConnection:
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                return cls(reader, writer, await _derive_channel(reader, writer, keyring, calling))
        except BaseException as error:
            writer.close()
            if isinstance(error, GdprulerError):
                raise RpcDisconnected("it holds other keys") from None
            if isinstance(error, EOFError | TimeoutError):
                raise RpcDisconnected("it does not answer") from None
            raise

    def send(self, message: Any) -> None:
        self._send(_pack(message))

    async def receive(self) -> Any:
        message = await self._inbox.get()
        if message is _CLOSED:
            self._inbox.put_nowait(_CLOSED)
            raise RpcDisconnected(self._cause)
        return _unpack(message)

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._writer.transport.abort()
            self._inbox.put_nowait(_CLOSED)
            for task in self._tasks:
                task.cancel()

    def _send(self, content: bytes) -> None:
        if self.is_open and not self._writer.is_closing():
            sealed = self._channel.seal(content)
            self._writer.write(len(sealed).to_bytes(4) + sealed)

    async def _listen(self) -> None:
        try:
            while True:
                size, pieces = int.from_bytes(await self._reader.readexactly(4)), []
                if size > _MESSAGE_BYTES:
                    raise RpcDisconnected
                for start in range(0, size, _PIECE_BYTES):
                    pieces.append(await self._reader.readexactly(min(_PIECE_BYTES, size - start)))
                    self._missed_heartbeats = 0
                if content := self._channel.open(b"".join(pieces)):
                    self._inbox.put_nowait(content)
        except (OSError, EOFError, GdprulerError):
            self.close()

    async def _heartbeat(self) -> None:
        while self._missed_heartbeats < MAX_MISSED_HEARTBEATS:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._missed_heartbeats += 1
            self._send(b"")
        self._cause = "it does not answer"
        self.close()


async def _derive_channel(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, keyring: Keyring, calling: bool
) -> Channel:
    """Both nonces go into the keys, so nothing from another connection can be replayed on this one."""
    mine = os.urandom(_NONCE_BYTES)
    writer.write(MAGIC + mine)
    if await reader.readexactly(len(MAGIC)) != MAGIC:
        raise RpcDisconnected("it speaks another protocol, or another version of it")
    theirs = await reader.readexactly(_NONCE_BYTES)
    nonces = mine + theirs if calling else theirs + mine
    call, answer = (derive(keyring.key("peers"), way + nonces) for way in (b"call/", b"answer/"))
    channel = Channel(call, answer) if calling else Channel(answer, call)
    writer.write(channel.seal(b""))
    channel.open(await reader.readexactly(_PROOF_BYTES))
    return channel


def _pack(message: Any) -> bytes:
    packed: bytes = msgpack.packb(
        message, default=_flatten, strict_types=True, unicode_errors="surrogatepass"
    )
    return packed


def _unpack(packed: bytes) -> Any:
    return msgpack.unpackb(packed, ext_hook=_restore, unicode_errors="surrogatepass", strict_map_key=False)


def _flatten(value: Any) -> Any:
    plain = next((kind for kind in _PLAIN if isinstance(value, kind)), list)(value)
    return msgpack.ExtType(_KEPT.index(type(value)), _pack(plain)) if type(value) in _KEPT else plain


def _restore(code: int, packed: bytes) -> Any:
    plain = _unpack(packed)
    return Time(*plain) if _KEPT[code] is Time else _KEPT[code](plain)
