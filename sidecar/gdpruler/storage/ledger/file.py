"""The ledger's file: sealed, chained events that only grow. docs/reference/formats.md has the format.

Each entry is sealed with its number as the nonce and with the hash of all before it, so none can be dropped,
moved or replaced unnoticed. Each run seals under a key of its own, because a crash can lose an entry and
leave its number to be used again.

Only the end of the file may be incomplete, after a crash. That entry was never acknowledged, and the next
write replaces it. A file that was cut short on purpose is noticed by the heads that others have seen.

An entry opens only with the hash before it. So every `MARK_BYTES` a *mark* notes that hash and the place, and
reading can begin at any mark.
"""

from __future__ import annotations

import asyncio
import hashlib
import os
import struct
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterable, Iterator
from itertools import chain, islice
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
MARK_BYTES = 1 << 18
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
        self._header = MAGIC + f"{keyring.id}\n".encode()
        self._size = len(self._header)
        self._newest = Cursor(EMPTY, self._size)  # it counts the entries that are not on disk yet
        self._marks = [self._newest]
        self._unwritten: list[bytes] = []
        self._writing = asyncio.Lock()
        self._before_write: Callable[[], Awaitable[None]] | None = None

    def before_each_write(self, save: Callable[[], Awaitable[None]]) -> None:
        """Have something else reach the disk before the events that it belongs to."""
        self._before_write = save

    def check_keys(self) -> None:
        if self.path.exists():
            with open(self.path, "rb") as file:
                self._check(file.read(len(self._header)))

    @property
    def entry_count(self) -> int:
        """How many entries are on disk."""
        count, _ = self.head
        return count

    @property
    def marks(self) -> list[Cursor]:
        """The marks, and then the place after the last event, which may not be on disk yet."""
        return [*self._marks, self._newest]

    def skip_to(self, marks: list[Cursor], witnessed: Iterable[tuple[int, bytes | None]]) -> bool:
        """Have `replay` begin after the last of these `marks`, if the file leads there. Return if it does.

        The file is checked from two marks before that, or from before the oldest head that others have seen.
        """
        end = marks[-1]
        hashes = {count: digest for count, digest in witnessed if count and digest}
        oldest_seen = min(hashes, default=end.entry_count)
        start = min(marks[-3:][0], _mark_before(marks, oldest_seen - 1))
        reached = start
        try:
            for _, _, reached in islice(self._frames(start), end.entry_count - start.entry_count):
                count, digest = reached.head
                if hashes.get(count, digest) != digest:
                    return False
        except StartError:
            return False
        if reached != end:
            return False
        self._marks = marks[:-1]
        self._note_stored(end)
        return True

    def replay(self, *witnessed: tuple[int, bytes | None]) -> Iterator[Event]:
        """Yield the events, once, at the start. The file must reach each head that was seen elsewhere."""
        hashes = {count: digest for count, digest in witnessed if count and digest}
        for event, cursor in self._read(self._newest):
            self._note_stored(cursor)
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
        if not self.path.exists():
            write_atomically(self.path, self._header)

    def _note_stored(self, end: Cursor) -> None:
        self.head = end.head
        self._size = end.offset
        self._note_newest(end)

    def _note_newest(self, end: Cursor) -> None:
        self._newest = end
        if end.offset >= self._marks[-1].offset + MARK_BYTES:
            self._marks.append(end)

    def events(self, start: int = 0) -> Iterator[Event]:
        """Yield the events after the first `start`, with those that are still on their way to the disk."""
        head = self.head
        unwritten = list(self._unwritten)
        yield from self.stored(start, self.entry_count)
        for frame in unwritten:
            count, _ = head
            if count >= start:
                yield self._open(frame, head)
            head = _next_head(head, frame)

    def stored(self, start: int, stop: int) -> Iterator[Event]:
        """Yield that range of the events on disk. A thread may call it."""
        if start >= stop:
            return
        for frame, head, reached in self._frames(_mark_before(self._marks, start)):
            if reached.entry_count > start:
                yield self._open(frame, head)
            if reached.entry_count == stop:
                return
        raise StartError(f"{self.path} has lost entries")

    def cursor_after(self, entry_count: int) -> Cursor | None:
        """Return the place after so many entries, or None if the file has fewer."""
        mark = _mark_before(self._marks, entry_count)
        cursors = chain([mark], (cursor for _, _, cursor in self._frames(mark)))
        return next((cursor for cursor in cursors if cursor.entry_count == entry_count), None)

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
        count, previous = self._newest.head
        sealed = self._cipher(self._salt).encrypt(
            count.to_bytes(_NONCE_BYTES), msgpack.packb(event), previous
        )
        frame = _FRAME.pack(len(sealed), len(sealed) ^ _ALL_BITS, self._salt) + sealed
        self._unwritten.append(frame)
        self._note_newest(Cursor(_next_head(self._newest.head, frame), self._newest.offset + len(frame)))

    async def sync(self) -> None:
        if self._unwritten:
            # A client that hangs up must not cut a write short.
            await asyncio.shield(self._sync(self._newest.entry_count))

    async def _sync(self, entry_count: int) -> None:
        async with self._writing:
            if self.entry_count >= entry_count:  # the write that it has waited for took its entries along
                return
            count = len(self._unwritten)
            head = self._newest.head
            data = b"".join(self._unwritten)
            if self._before_write:
                await self._before_write()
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
        for frame, head, cursor in self._frames(after):
            yield self._open(frame, head), cursor

    def _frames(self, after: Cursor | None) -> Iterator[tuple[bytes, Head, Cursor]]:
        """Yield each complete entry still sealed, with the head before it and the place after it."""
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
                cursor = Cursor(_next_head(head, frame), file.tell())
                yield frame, head, cursor
                head = cursor.head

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


def _mark_before(marks: list[Cursor], entry_count: int) -> Cursor:
    """Return the last mark that has at most so many entries before it, or else the first."""
    after = bisect_right(marks, entry_count, key=lambda mark: mark.entry_count)
    return marks[max(0, after - 1)]


def _next_head(head: Head, frame: bytes) -> Head:
    count, previous = head
    return count + 1, hashlib.sha256(previous + frame).digest()
