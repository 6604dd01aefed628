"""Copies one enforcer's records and logs into a backup, while it serves."""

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
from gdpruler.storage.engines.interface import BulkReader
from gdpruler.storage.records.addresses import SLOTS, is_ours, slot_of
from gdpruler.storage.store import Store

PIECE_BYTES = 2 << 20
# Of writes that wait for the bucket, beside the largest value. Past this the backup is abandoned.
MOST_WAITING_BYTES = 16 << 20

Ranges = Sequence[tuple[int, int]]


class _Pieces:
    """Keys of the engine with their sealed bytes, or with None where they are deleted."""

    def __init__(self, repository: Repository, folder: str) -> None:
        self.waiting: dict[bytes, bytes | None] = {}
        self.size = 0
        self.written: list[Piece] = []
        self._repository = repository
        self._folder = folder

    def add(self, key: bytes, blob: bytes | None) -> None:
        old = self.waiting.get(key)
        self.size += len(blob or b"") - len(old or b"") + (0 if key in self.waiting else len(key))
        self.waiting[key] = blob

    async def flush(self, least: int = 1) -> None:
        if self.size >= least:
            content, self.waiting, self.size = msgpack.packb(list(self.waiting.items())), {}, 0
            self.written.append(await self._repository.put(f"{self._folder}-{len(self.written):06}", content))


def slot_mask(ranges: Ranges) -> bytearray:
    mask = bytearray(SLOTS)
    for first, last in ranges:
        mask[first : last + 1] = b"\1" * (last + 1 - first)
    return mask


async def copy_records(
    store: Store, repository: Repository, folder: str, ranges: Ranges, value_limit: int
) -> ShardCopy:
    """The records as they are when this returns.

    A scan sees each key at some other instant, which would tear collections and transactions. So every commit
    from the start on is copied too, and a restore lays those over what the scan found.
    """
    await store.indexed()
    commits, ours, reader = store.commits, slot_mask(ranges), BulkReader(store.engine)
    if commits.on_commit:
        raise Unavailable("another backup is under way")
    scanned, changed = (
        _Pieces(repository, f"{folder}/{ranges[0][0]:05}-{n}") for n in ("records", "changes")
    )
    history, overflowed = (commits.failures, store.indexer.attempt), False

    def follow(puts: dict[bytes, bytes], deletes: list[bytes]) -> None:
        nonlocal overflowed
        overflowed |= changed.size > MOST_WAITING_BYTES + value_limit
        for key in () if overflowed else filter(is_ours, (*deletes, *puts)):
            changed.add(key, puts.get(key))

    commits.on_commit = follow
    try:
        await commits.drained()
        async for batch in store.engine.scan():
            async for found in reader.read([key for key in batch if is_ours(key) and ours[slot_of(key)]]):
                for key, blob in found:
                    scanned.add(key, blob)
                await scanned.flush(PIECE_BYTES)
                await changed.flush(PIECE_BYTES)
            if overflowed:
                break
        commits.close()
    finally:
        commits.on_commit = None
    records, generations = len(store.index), [n for n, count in store.generations().items() if count]
    await commits.drained()
    if overflowed:
        raise Unavailable(f"the store is written faster than {repository.bucket.url} takes the changes")
    if history != (commits.failures, store.indexer.attempt):
        raise Unavailable("the engine failed, or slots moved, while the records were copied")
    await scanned.flush()
    await changed.flush()
    pieces = scanned.written + changed.written
    return ShardCopy(slots=list(ranges), pieces=pieces, records=records, generations=generations)


async def copy_logs(log: AuditLog, repository: Repository, folder: str) -> LogCopies:
    """The live log and the closed ones. Segments that have gone to the archive stay there."""

    async def copy(name: str, files: list[OpenFile]) -> dict[str, Piece]:
        with contextlib.ExitStack() as stack:
            for each in files:
                stack.enter_context(each.file)
            return {
                each.name: await repository.put(
                    f"{folder}/log-{name}/{each.name}", await asyncio.to_thread(each.file.read, each.size)
                )
                for each in files
            }

    try:
        # Enforcers that `gdpruler up` runs share an origin, and differ in their checkpoints.
        files, live = await log.files(), hashlib.sha256(log.checkpoint()).hexdigest()[:16]
        copies = {live: await copy(live, files)}
        for name, path in log.closed.folders().items():
            copies[name] = await copy(name, await asyncio.to_thread(open_files, path))
    except OSError as error:
        raise Unavailable(f"the audit log cannot be read: {error.strerror}") from None
    return copies
