"""Copies closed segments to the archive, and removes them from the volume when it needs the room.

No entry may be lost on the way. So a segment is verified before it is copied, a copy is never written over,
and a segment leaves the volume only when its copy is listed and has just been read back.
"""

from __future__ import annotations

import asyncio
import hashlib
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Protocol

from gdpruler.audit import archived
from gdpruler.audit.archived import ArchivedCopy
from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.checkpoints import Checkpoint
from gdpruler.audit.frames import SegmentFault
from gdpruler.audit.notes import Signer
from gdpruler.audit.verification import verify_segment
from gdpruler.buckets import Bucket, Missing
from gdpruler.bugs import log_bug
from gdpruler.errors import IntegrityError, Unavailable
from gdpruler.keyring import Keyring

logger = logging.getLogger(__name__)

PAUSE_SECONDS = 0.1
RETRY_SECONDS = 2
RETRY_AFTER_BUG_SECONDS = 5
# The newest segments stay on the volume up to this share of its room, since most searches are for them.
KEPT_SHARE = 0.25
_READ_BYTES = 4 << 20


class LogFolder(Protocol):
    """Whoever makes the writes to a log's folder: the live log's writer, or the upkeep of a closed log."""

    catalog: SegmentCatalog
    checkpoint: Checkpoint

    @property
    def bytes_on_volume(self) -> int: ...

    def on_disk(self, step: Callable[[], None]) -> Awaitable[None]: ...

    async def remove(self, segment: int) -> None: ...


class SystemRecorder(Protocol):
    def record(self, operation: str, **details: Any) -> None: ...


class Archiver:
    def __init__(self, writer: LogFolder, keyring: Keyring, origin: str, journal: SystemRecorder) -> None:
        # Why the last attempt failed, if it did.
        self.trouble: str | None = None
        self._writer = writer
        self._catalog = writer.catalog
        self._signer = Signer(keyring)
        self._store = keyring.store
        self._origin = origin
        self._journal = journal
        self._working = asyncio.Lock()
        self._retry_at = 0.0
        # Segments that do not verify. They stay on the volume, as evidence.
        self._damaged: set[int] = set()
        # Retired segments whose copies are deleted, but still in the list.
        self._deleted: set[int] = set()

    async def run_forever(self, room_bytes: Callable[[], int]) -> None:
        while True:
            await asyncio.sleep(PAUSE_SECONDS)
            try:
                await self.run_once(room_bytes)
            except Exception as error:
                log_bug(error)
                await asyncio.sleep(RETRY_AFTER_BUG_SECONDS)

    async def run_once(self, room_bytes: Callable[[], int]) -> None:
        """Copy, make room and delete what is due. `room_bytes` tells how large the log may grow."""
        async with self._working:
            if time.monotonic() < self._retry_at:
                return
            try:
                bucket = self._catalog.archive()
                if bucket:
                    await self._work(bucket, int(room_bytes() * KEPT_SHARE))
            except OSError as error:
                self._note_trouble(f"the volume fails: {error.strerror}")
            except (Unavailable, IntegrityError) as error:
                self._note_trouble(str(error))
            else:
                self.trouble = None

    def _note_trouble(self, cause: str) -> None:
        if cause != self.trouble:
            logger.error("the audit log cannot be archived: %s", cause)
        self.trouble = cause
        self._retry_at = time.monotonic() + RETRY_SECONDS

    async def _work(self, bucket: Bucket, kept_bytes: int) -> None:
        await self._make_room(bucket, kept_bytes)
        for segment in self._segments_to_copy():
            try:
                await self._copy(bucket, segment)
            except SegmentFault as fault:
                is_retired = segment < self._catalog.first
                if not is_retired:
                    self._damaged.add(segment)
                    self._journal.record("tampering", fault=str(fault))
            await self._make_room(bucket, kept_bytes)
        await self._delete_retired(bucket)

    def _segments_to_copy(self) -> list[int]:
        catalog = self._catalog
        closed = range(catalog.first, self._writer.checkpoint.last_segment)
        without_copy = catalog.on_volume - catalog.copies.keys() - self._damaged
        return sorted(segment for segment in without_copy if segment in closed)

    async def _copy(self, bucket: Bucket, segment: int) -> None:
        copy, line = await asyncio.to_thread(self._upload, bucket, segment)
        await self._writer.on_disk(partial(archived.append, self._catalog.folder, line))
        self._catalog.add_copy(copy)

    def _upload(self, bucket: Bucket, segment: int) -> tuple[ArchivedCopy, bytes]:
        """Make sure that the archive has the segment, and return the copy and its line for the list."""
        data = self._catalog.read(segment)
        verify_segment(self._catalog, segment, data)
        copy = ArchivedCopy.of(self._store, self._origin, segment, data)
        try:
            # A crash may have come between the copy and its line.
            _read_back(bucket, copy)
        except Missing:
            bucket.put(copy.name, data)
            _read_back(bucket, copy)
        return copy, archived.line_for(copy, data, self._signer)

    async def _make_room(self, bucket: Bucket, kept_bytes: int) -> None:
        catalog = self._catalog
        for segment in sorted(catalog.on_volume):
            if self._writer.bytes_on_volume <= kept_bytes:
                return
            if segment in catalog.copies and segment >= catalog.first:
                try:
                    # The copy may be months old, or the archive another one by now.
                    await asyncio.to_thread(_read_back, bucket, catalog.copies[segment])
                except Missing:
                    await self._copy(bucket, segment)
                await self._writer.remove(segment)

    async def _delete_retired(self, bucket: Bucket) -> None:
        catalog = self._catalog
        first_kept = catalog.first
        while catalog.copies:
            oldest = next(iter(catalog.copies.values()))
            if oldest.segment >= first_kept:
                break
            await asyncio.to_thread(bucket.delete, oldest.name)
            catalog.forget_copy(oldest.segment)
            self._deleted.add(oldest.segment)
        # The list is rewritten as a whole, so that waits until a good part of it is out of date.
        if len(self._deleted) > len(catalog.copies) // 4:
            first_listed = max(self._deleted) + 1
            await self._writer.on_disk(partial(archived.drop_before, catalog.folder, first_listed))
            self._deleted.clear()


def _read_back(bucket: Bucket, copy: ArchivedCopy) -> None:
    """Raise unless the archive has exactly the bytes that the copy's name stands for."""
    digest = hashlib.sha256()
    for start in range(0, copy.length, _READ_BYTES):
        digest.update(bucket.get(copy.name, start, min(_READ_BYTES, copy.length - start)))
    if digest.hexdigest() != copy.digest:
        raise IntegrityError(f"{copy.name} in {bucket.url} is damaged: delete it, and it is copied again")
