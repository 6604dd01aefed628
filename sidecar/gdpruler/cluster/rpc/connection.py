"""A connection between two enforcers. Only one that has the store's keys can open, read or answer it.

Each side sends `MAGIC` and a nonce, derives the two directions' keys from both nonces, and proves that it has
them by sealing an empty message. After that, each message is its length and its sealed msgpack. An empty
message is a heartbeat. Both ends send them, so that a long operation can be told from a dead peer.
"""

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
# Counted in heartbeats, not in time, so that a stall of our own is not blamed on the other side.
MAX_MISSED_HEARTBEATS = 6
_NONCE_BYTES = 32
_PROOF_BYTES = 16
_LENGTH_BYTES = 4
_PIECE_BYTES = 1 << 20
_MAX_MESSAGE_BYTES = 1 << 30
# Types that msgpack would flatten. A type's position is its extension code, and part of the format.
_EXTENSION_TYPES: tuple[Any, ...] = (frozenset, Status, Time)


class RpcDisconnected(ConnectionError):
    pass


class RpcConnection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, channel: Channel) -> None:
        self.is_open = True
        self._reader = reader
        self._writer = writer
        self._channel = channel
        self._missed_heartbeats = 0
        self._cause = "it closed the connection"
        self._inbox: asyncio.Queue[bytes | None] = asyncio.Queue()  # None comes last
        self._tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._heartbeat())]

    @classmethod
    async def handshake(
        cls, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, keyring: Keyring, *, calling: bool
    ) -> RpcConnection:
        """Return a connection over the streams, or close them if the other side cannot prove itself."""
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
        """Send a message. On a closed connection it is dropped, and the next `receive` raises."""
        self._send(_pack(message))

    async def receive(self) -> Any:
        content = await self._inbox.get()
        if content is None:
            self._inbox.put_nowait(None)  # for the next caller
            raise RpcDisconnected(self._cause)
        return _unpack(content)

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._writer.transport.abort()
            self._inbox.put_nowait(None)
            for task in self._tasks:
                task.cancel()

    def _send(self, content: bytes) -> None:
        if self.is_open and not self._writer.is_closing():
            sealed = self._channel.seal(content)
            self._writer.write(len(sealed).to_bytes(_LENGTH_BYTES) + sealed)

    async def _listen(self) -> None:
        try:
            while True:
                content = self._channel.open(await self._read_sealed())
                if content:
                    self._inbox.put_nowait(content)
        except (OSError, EOFError, GdprulerError):
            self.close()

    async def _read_sealed(self) -> bytes:
        """Read one message. A long one delays the heartbeats behind it, so each piece counts as one."""
        size = int.from_bytes(await self._reader.readexactly(_LENGTH_BYTES))
        if size > _MAX_MESSAGE_BYTES:
            raise RpcDisconnected
        pieces = []
        for start in range(0, size, _PIECE_BYTES):
            pieces.append(await self._reader.readexactly(min(_PIECE_BYTES, size - start)))
            self._missed_heartbeats = 0
        return b"".join(pieces)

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
    """Agree on keys. Both nonces go into them, so nothing from another connection can be replayed."""
    own_nonce = os.urandom(_NONCE_BYTES)
    writer.write(MAGIC + own_nonce)
    if await reader.readexactly(len(MAGIC)) != MAGIC:
        raise RpcDisconnected("it speaks another protocol, or another version of it")
    other_nonce = await reader.readexactly(_NONCE_BYTES)
    nonces = own_nonce + other_nonce if calling else other_nonce + own_nonce
    call_key = derive(keyring.key("peers"), b"call/" + nonces)
    answer_key = derive(keyring.key("peers"), b"answer/" + nonces)
    channel = Channel(call_key, answer_key) if calling else Channel(answer_key, call_key)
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
    """Return what is sent for a value whose exact type msgpack does not know."""
    plain = _as_plain_type(value)
    if type(value) in _EXTENSION_TYPES:
        return msgpack.ExtType(_EXTENSION_TYPES.index(type(value)), _pack(plain))
    return plain


def _as_plain_type(value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, dict):
        return dict(value)
    if isinstance(value, int):
        return int(value)
    return list(value)


def _restore(code: int, packed: bytes) -> Any:
    extension_type = _EXTENSION_TYPES[code]
    plain = _unpack(packed)
    return Time(*plain) if extension_type is Time else extension_type(plain)
