"""The ledger's file: sealed, chained events that only grow. docs/reference/formats.md has the format.

Each entry is sealed with its number as the nonce and with the hash of all before it, so none can be dropped,
moved or replaced unnoticed. Each run seals under a key of its own, because a crash can lose an entry and
leave its number to be used again.

Only the end of the file may be incomplete, after a crash. That entry was never acknowledged, and the next
write replaces it. A file that was cut short on purpose is noticed by the heads that others have seen.
"""

from __future__ import annotations

import asyncio
import hashlib
import os
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.errors import StartError, Unavailable
from gdpruler.files import write_atomically
from gdpruler.keyring import Keyring, derive

Event = dict[str, Any]
# The number of entries, and the hash of them all.
Head = tuple[int, bytes]

FILE_NAME = "ledger.bin"
MAGIC = b"gdpruler ledger 1\n"
EMPTY: Head = (0, bytes(32))
_FRAME = struct.Struct(">II16s")  # the sealed length, its complement, and the salt of the run
_ALL_BITS = 0xFFFFFFFF
_NONCE_BYTES = 12


class Cursor(NamedTuple):
    """The place after an entry."""

    head: Head
    offset: int

    @property
    def entry_count(self) -> int:
        count, _ = self.head
        return count


class Ledger:
    def __init__(self, folder: Path, keyring: Keyring) -> None:
        self.path = folder / FILE_NAME
        self.head = EMPTY  # what is on disk
        self.failing = False
        self._key = keyring.key("ledger")
        self._salt = os.urandom(16)
        self._ciphers: dict[bytes, AESGCM] = {}
        self._newest = EMPTY
        self._header = MAGIC + f"{keyring.id}\n".encode()
        self._size = len(self._header)
        self._unwritten: list[bytes] = []
        self._writing = asyncio.Lock()

    def check_keys(self) -> None:
        if self.path.exists():
            with open(self.path, "rb") as file:
                self._check(file.read(len(self._header)))

    @property
    def entry_count(self) -> int:
        """How many entries are on disk."""
        count, _ = self.head
        return count

    def replay(self, *witnessed: tuple[int, bytes | None]) -> Iterator[Event]:
        """Yield every event, once, at the start. The file must reach each head that was seen elsewhere."""
        hashes = {count: digest for count, digest in witnessed if count and digest}
        for event, cursor in self._read():
            self.head = cursor.head
            self._size = cursor.offset
            count, digest = cursor.head
            if hashes.get(count, digest) != digest:
                raise StartError(f"{self.path} is not the ledger that the audit log covers")
            yield event
        needed = max((count for count, _ in witnessed), default=0)
        if self.entry_count < needed:
            raise StartError(
                f"{self.path} has {self.entry_count} entries, but this store has had {needed}. "
                "Serving would undo erasures or consent changes: restore the newest ledger"
            )
        self._newest = self.head
        if not self.path.exists():
            write_atomically(self.path, self._header)

    def events(self) -> Iterator[Event]:
        """Yield every event so far, including those that are still on their way to the disk."""
        head = self.head
        unwritten = list(self._unwritten)
        for event, _ in islice(self._read(), self.entry_count):
            yield event
        for frame in unwritten:
            yield self._open(frame, head)
            head = _next_head(head, frame)

    def page(self, after: Cursor | None, size: int) -> tuple[list[Event], Cursor]:
        """Return about `size` bytes of the events on disk, and the place after them. A thread may call it."""
        events: list[Event] = []
        start = after or Cursor(EMPTY, len(self._header))
        end = start
        try:
            for event, end in islice(self._read(start), self.entry_count - start.entry_count):
                events.append(event)
                if end.offset - start.offset >= size:
                    break
        except OSError as error:
            raise Unavailable(f"the ledger cannot be read: {error.strerror}") from None
        if not events:
            raise Unavailable("the ledger's file has lost entries")
        return events, end

    def append(self, event: Event) -> None:
        """Add the event in memory. It is on disk after the next `sync`."""
        count, previous = self._newest
        sealed = self._cipher(self._salt).encrypt(
            count.to_bytes(_NONCE_BYTES), msgpack.packb(event), previous
        )
        frame = _FRAME.pack(len(sealed), len(sealed) ^ _ALL_BITS, self._salt) + sealed
        self._unwritten.append(frame)
        self._newest = _next_head(self._newest, frame)

    async def sync(self) -> None:
        if self._unwritten:
            await asyncio.shield(self._sync())  # a client that hangs up must not cut a write short

    async def _sync(self) -> None:
        async with self._writing:
            count = len(self._unwritten)
            head = self._newest
            if not count:
                return
            data = b"".join(self._unwritten)
            try:
                await asyncio.to_thread(self._write, data)
            except OSError as error:
                self.failing = True
                raise Unavailable(f"the ledger cannot be written: {error.strerror}") from None
            del self._unwritten[:count]
            self.head = head
            self.failing = False
            self._size += len(data)

    def _write(self, data: bytes) -> None:
        with open(self.path, "r+b") as file:
            file.truncate(self._size)  # what a crash or a full disk left half written
            file.seek(self._size)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def _read(self, after: Cursor | None = None) -> Iterator[tuple[Event, Cursor]]:
        """Yield each complete entry of the file, with the place after it."""
        if not self.path.exists():
            return
        with open(self.path, "rb") as file:
            self._check(file.read(len(self._header)))
            head, offset = after or (EMPTY, len(self._header))
            file.seek(offset)
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                length, complement, _ = _FRAME.unpack(frame)
                if length ^ complement != _ALL_BITS:
                    if not any(frame) and not any(file.read()):
                        return  # a power cut can leave zeros where the last write was to go
                    raise self._damaged(head)
                frame += file.read(length)
                if len(frame) < _FRAME.size + length:
                    return
                event = self._open(frame, head)
                head = _next_head(head, frame)
                yield event, Cursor(head, file.tell())

    def _check(self, header: bytes) -> None:
        if not header.startswith(MAGIC):
            raise StartError(f"{self.path} is not a ledger in a format that this release reads")
        if header != self._header:
            raise StartError(f"{self.path} was sealed under other keys")

    def _open(self, frame: bytes, head: Head) -> Event:
        """Open the entry that follows the head."""
        count, previous = head
        _, _, salt = _FRAME.unpack_from(frame)
        try:
            packed = self._cipher(salt).decrypt(count.to_bytes(_NONCE_BYTES), frame[_FRAME.size :], previous)
        except InvalidTag:
            raise self._damaged(head) from None
        event: Event = msgpack.unpackb(packed)
        return event

    def _damaged(self, head: Head) -> StartError:
        count, _ = head
        return StartError(f"entry {count + 1} of {self.path} is damaged, or sealed under another key")

    def _cipher(self, salt: bytes) -> AESGCM:
        if salt not in self._ciphers:
            self._ciphers[salt] = AESGCM(derive(self._key, b"run/" + salt))
        return self._ciphers[salt]


def _next_head(head: Head, frame: bytes) -> Head:
    count, previous = head
    return count + 1, hashlib.sha256(previous + frame).digest()
