"""Copies one enforcer's records and logs into a backup, while it serves.

A scan of the engine sees each key at some other instant, which would tear collections and transactions. So
every commit from the start on is copied too, and a restore lays those over what the scan found. The backup
thus has the records as they were when the scan ended.
"""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
from collections.abc import Sequence

import msgpack

from gdpruler.audit.disk import OpenFile, open_files
from gdpruler.audit.log import AuditLog
from gdpruler.backup.repository import LogCopies, Piece, Repository, ShardCopy
from gdpruler.errors import Unavailable
from gdpruler.storage.engines.interface import BulkReader, Engine
from gdpruler.storage.records.addresses import SLOTS, is_ours, slot_of
from gdpruler.storage.store import Store

PIECE_BYTES = 2 << 20
# Of writes that wait for the bucket, beside the largest value. Past this the backup is abandoned.
MOST_WAITING_BYTES = 16 << 20

# Each range of slots is its first and its last.
Ranges = Sequence[tuple[int, int]]


class _PieceWriter:
    """Collects keys of the engine with their sealed bytes, or with None where they are deleted."""

    def __init__(self, repository: Repository, prefix: str) -> None:
        self.waiting_bytes = 0
        self.written: list[Piece] = []
        self._waiting: dict[bytes, bytes | None] = {}
        self._repository = repository
        self._prefix = prefix

    def add(self, key: bytes, blob: bytes | None) -> None:
        if key in self._waiting:
            self.waiting_bytes -= len(self._waiting[key] or b"")
        else:
            self.waiting_bytes += len(key)
        self.waiting_bytes += len(blob or b"")
        self._waiting[key] = blob

    async def flush(self, least_bytes: int = 1) -> None:
        """Write what is waiting as one piece, if it is that much."""
        if self.waiting_bytes < least_bytes:
            return
        content = msgpack.packb(list(self._waiting.items()))
        self._waiting = {}
        self.waiting_bytes = 0
        piece = await self._repository.put(f"{self._prefix}-{len(self.written):06}", content)
        self.written.append(piece)


class _RecordCopy:
    """One pass over the engine, with the commits that are made meanwhile."""

    def __init__(self, store: Store, repository: Repository, prefix: str, value_limit: int) -> None:
        self._fit_for_backup = store.upkeep.fit_for_backup
        self.has_overflowed = False
        self._scanned = _PieceWriter(repository, f"{prefix}-records")
        self._changed = _PieceWriter(repository, f"{prefix}-changes")
        self._most_waiting_bytes = MOST_WAITING_BYTES + value_limit

    def follow(self, puts: dict[bytes, bytes], deletes: list[bytes]) -> None:
        if self._changed.waiting_bytes > self._most_waiting_bytes:
            self.has_overflowed = True
        if self.has_overflowed:
            return
        for key in filter(is_ours, (*deletes, *puts)):
            self._changed.add(key, self._fit_for_backup(key, puts[key]) if key in puts else None)

    async def scan(self, engine: Engine, ranges: Ranges) -> None:
        in_ranges = slot_mask(ranges)
        reader = BulkReader(engine)
        async for batch in engine.scan():
            keys = [key for key in batch if is_ours(key) and in_ranges[slot_of(key)]]
            async for found in reader.read(keys):
                for key, blob in found:
                    self._scanned.add(key, self._fit_for_backup(key, blob))
                await self._scanned.flush(PIECE_BYTES)
                await self._changed.flush(PIECE_BYTES)
            if self.has_overflowed:
                return

    async def finish(self) -> list[Piece]:
        """Write what is left, and return all pieces in the order in which a restore must apply them."""
        await self._scanned.flush()
        await self._changed.flush()
        return self._scanned.written + self._changed.written


def slot_mask(ranges: Ranges) -> bytearray:
    """Return a byte for each slot, which is 1 for those in the ranges."""
    mask = bytearray(SLOTS)
    for first, last in ranges:
        mask[first : last + 1] = b"\1" * (last + 1 - first)
    return mask


async def copy_records(
    store: Store, repository: Repository, folder: str, ranges: Ranges, value_limit: int
) -> ShardCopy:
    """Copy the records of those slots. It raises unless the copy has them all, as of one instant."""
    await store.catalog.indexed()
    first_slot, _ = ranges[0]
    copy = _RecordCopy(store, repository, f"{folder}/{first_slot:05}", value_limit)
    continuity = store.continuity()
    with store.upkeep.following_commits(copy.follow):
        await store.until_stored()
        await copy.scan(store.engine, ranges)
    records = store.catalog.record_count
    generations = [number for number, count in store.generations().items() if count]
    await store.until_stored()
    if copy.has_overflowed:
        raise Unavailable(f"the store is written faster than {repository.bucket.url} takes the changes")
    if continuity != store.continuity():
        raise Unavailable("the engine failed, or slots moved, while the records were copied")
    pieces = await copy.finish()
    return ShardCopy(slots=list(ranges), pieces=pieces, records=records, generations=generations)


async def copy_logs(log: AuditLog, repository: Repository, folder: str) -> LogCopies:
    """Copy the live log and the closed ones. Segments that have gone to the archive stay there."""
    try:
        files = await log.files()
        # Enforcers that `gdpruler up` runs share an origin, and differ in their checkpoints.
        live = hashlib.sha256(log.checkpoint()).hexdigest()[:16]
        copies = {live: await _copy_files(files, repository, f"{folder}/log-{live}")}
        async with log.closed.unchanging:
            for name, path in log.closed.folders().items():
                files = await asyncio.to_thread(open_files, path)
                copies[name] = await _copy_files(files, repository, f"{folder}/log-{name}")
    except OSError as error:
        raise Unavailable(f"the audit log cannot be read: {error.strerror}") from None
    return copies


async def _copy_files(files: list[OpenFile], repository: Repository, folder: str) -> dict[str, Piece]:
    """Copy the files, and close them all whatever happens."""
    pieces: dict[str, Piece] = {}
    with contextlib.ExitStack() as stack:
        for each in files:
            stack.enter_context(each.file)
        for each in files:
            content = await asyncio.to_thread(each.file.read, each.size)
            pieces[each.name] = await repository.put(f"{folder}/{each.name}", content)
    return pieces
