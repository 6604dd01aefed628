"""RocksDB, embedded.

- A write is made on the event loop, and is in the operating system's hands before it is acknowledged. So it
  survives a crash of the process. It is synced to the disk within `SYNC_SECONDS`.
- Whatever may wait for the disk runs in a thread: reads in one that is theirs alone, the rest one at a time.
- After an I/O error RocksDB refuses writes until it is opened again, which is tried in the background.
- On a volume that is nearly full, it compacts after deletions, since only that gives their room back.

rocksdict raises plain `Exception`, so that is what is caught.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from rocksdict import BottommostLevelCompaction, CompactOptions, DBCompressionType, Options, Rdict, WriteBatch

from gdpruler.errors import StartError, Unavailable
from gdpruler.storage.engines.interface import Callback
from gdpruler.storage.engines.rocksdb_volume import (
    FILES_PER_COMPACTION,
    LARGEST_FILE_BYTES,
    LARGEST_MEMTABLE_BYTES,
    DataVolume,
)

logger = logging.getLogger(__name__)

SYNC_SECONDS = 1.0
_TEND_SECONDS = 0.5
_SCAN_BATCH_KEYS = 1000
_FILES_IN_FIRST_LEVEL = 4
_LARGEST_WAL_STEP_BYTES = 1 << 20
_MANIFEST_STEP_BYTES = 64 << 10
_INFO_LOG_BYTES = 1 << 20
# What a key takes in the write-ahead log, besides its value.
_KEY_BYTES = 64
# Between compactions for room, it rests for so many times as long as the last one took.
_REST_PER_COMPACTION = 10


def rocks_options(
    file_bytes: int = LARGEST_FILE_BYTES, memtable_bytes: int = LARGEST_MEMTABLE_BYTES
) -> Options:
    options = Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_compression_type(DBCompressionType.none())  # ciphertext does not compress
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(min(_INFO_LOG_BYTES, file_bytes))
    options.set_write_buffer_size(memtable_bytes)
    options.set_target_file_size_base(file_bytes)
    options.set_max_bytes_for_level_base(_FILES_IN_FIRST_LEVEL * file_bytes)
    options.set_max_compaction_bytes(FILES_PER_COMPACTION * file_bytes)
    # With one column family, this only limits how much of the volume the log takes in advance.
    options.set_max_total_wal_size(min(_LARGEST_WAL_STEP_BYTES, memtable_bytes))
    options.set_manifest_preallocation_size(_MANIFEST_STEP_BYTES)
    return options


class _ReaderThread:
    """Reads keys in the order asked. An executor's futures and locks would cost more than most reads."""

    def __init__(self, db: Any, on_error: Callable[[Exception], Unavailable]) -> None:
        self._db = db
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._requests: SimpleQueue[tuple[list[bytes], Callback] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="rocksdb-reader", daemon=True)
        self._thread.start()

    def read(self, keys: list[bytes], callback: Callback) -> None:
        self._requests.put((keys, callback))

    async def stop(self) -> None:
        """Wait for the reads that were asked for, and end the thread."""
        self._requests.put(None)
        await asyncio.to_thread(self._thread.join)
        self._db = None  # RocksDB keeps its lock for as long as anything refers to it

    def _serve(self) -> None:
        while request := self._requests.get():
            keys, callback = request
            try:
                blobs = self._db.get(keys)
            except Exception as error:
                self._loop.call_soon_threadsafe(self._fail, callback, error)
            else:
                self._loop.call_soon_threadsafe(callback, blobs)

    def _fail(self, callback: Callback, error: Exception) -> None:
        callback(self._on_error(error))


class RocksEngine:
    _volume: DataVolume  # set by `open`

    def __init__(self, folder: Path) -> None:
        self.available = False
        self.on_change: Callable[[], None] = lambda: None
        self.on_lease: Callable[[float], None] = lambda until: None  # its lock file needs none
        self.used_bytes = 0
        self.budget = math.inf
        self.may_lose_writes = False
        self.restarts = 0
        self.room = math.inf
        self.volume_warning: str | None = None
        self._folder = folder
        self._measure_below = 0.0  # when writes have taken `room` down to this, it is measured again
        self._has_deleted = False  # since the last compaction
        self._compacts_from = 0.0  # on `time.monotonic`
        self._db: Any = None
        self._reader: _ReaderThread | None = None
        self._has_unsynced_writes = False
        self._in_thread = asyncio.Lock()  # the database is not closed under a thread that uses it
        self._keepers: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        try:
            self._volume = DataVolume(self._folder)
            self._open()
        except Exception as error:
            cause = "another enforcer is using it" if "lock" in str(error).lower() else str(error)
            raise StartError(f"cannot open RocksDB in {self._folder}: {cause}") from None
        self._keepers = [asyncio.create_task(self._keep_synced()), asyncio.create_task(self._keep_room())]

    async def close(self) -> None:
        async with self._in_thread:
            for keeper in self._keepers:
                keeper.cancel()
            await self._close()

    def write(self, puts: dict[bytes, bytes], deletes: Sequence[bytes], callback: Callback) -> None:
        if not self.available:
            callback(_failure())
            return
        self._has_unsynced_writes = True
        try:
            self._write(puts, deletes)
        except Exception as error:
            callback(self._failed(error))
        else:
            if self.room < self._measure_below:
                self._volume.measure_free()
                self._follow_volume()
            callback(None)

    def read(self, keys: Sequence[bytes], callback: Callback) -> None:
        if self.available and self._reader is not None:
            self._reader.read(list(keys), callback)
        else:
            callback(_failure())

    async def scan(self) -> AsyncIterator[list[bytes]]:
        start = b""
        while batch := await self._off_loop(partial(self._keys_from, start)):
            yield batch
            start = batch[-1] + b"\0"

    async def measure(self) -> None:
        """Do nothing: its data is on disk, and its buffers have a fixed size."""

    async def purge(self, *, rewrites: bool = True) -> None:
        """Rewrite its files, whatever `rewrites` says, since no provider keeps them."""
        if not self._volume.can_compact:  # it would fail, and RocksDB would then refuse deletions too
            raise Unavailable("the data volume has no room to rewrite them")
        self._has_deleted = False
        everything = CompactOptions()
        everything.set_bottommost_level_compaction(BottommostLevelCompaction.force())
        await self._off_loop(lambda: self._db.flush())
        await self._off_loop(lambda: self._db.compact_range(None, None, everything))

    def _write(self, puts: dict[bytes, bytes], deletes: Sequence[bytes]) -> None:
        if len(puts) == 1 and not deletes:  # it is atomic as it is, and making a batch costs as much again
            for key, value in puts.items():
                self._db.put(key, value)
                self.room -= _KEY_BYTES + len(value)
            return
        batch = WriteBatch(raw_mode=True)
        for key in deletes:
            batch.delete(key)
            self._has_deleted = True
        for key, value in puts.items():
            batch.put(key, value)
        self.room -= batch.size_in_bytes()
        self._db.write(batch)

    def _follow_volume(self) -> None:
        self.room = self._volume.room
        self.volume_warning = self._volume.warning
        # Flushes and compactions take room too, so counting the writes is good only for a short while.
        self._measure_below = self.room - self._volume.memtable_bytes / 4
        if self.room > 0:
            self._measure_below = max(self._measure_below, 0)

    def _keys_from(self, start: bytes) -> list[bytes]:
        """Return a batch of keys. No iterator outlives it, since one would keep the database from closing."""
        keys: list[bytes] = []
        cursor = self._db.iter()
        cursor.seek(start)
        while cursor.valid() and len(keys) < _SCAN_BATCH_KEYS:
            keys.append(cursor.key())
            cursor.next()
        cursor.status()  # raises if an error ended the iteration
        return keys

    def _open(self) -> None:
        volume = self._volume
        volume.tend()
        self._db = Rdict(str(self._folder), rocks_options(volume.file_bytes, volume.memtable_bytes))
        volume.tend()
        self._follow_volume()
        self._reader = _ReaderThread(self._db, self._failed)
        self.available = True

    async def _close(self) -> None:
        self.available = False
        if self._reader is not None:
            await self._reader.stop()
            self._reader = None
        db = self._db
        self._db = None
        with contextlib.suppress(Exception):
            db.flush_wal(True)
        with contextlib.suppress(Exception):
            db.close()

    async def _off_loop(self, work: Callable[[], Any]) -> Any:
        async with self._in_thread:
            try:
                return await asyncio.to_thread(work)
            except Exception as error:
                raise self._failed(error) from None

    async def _keep_synced(self) -> None:
        while True:
            await asyncio.sleep(SYNC_SECONDS)
            if not self.available:
                await self._reopen()
            elif self._has_unsynced_writes:
                self._has_unsynced_writes = False
                with contextlib.suppress(Unavailable):
                    await self._off_loop(lambda: self._db.flush_wal(True))

    async def _keep_room(self) -> None:
        while True:
            await asyncio.sleep(_TEND_SECONDS)
            await asyncio.to_thread(self._volume.tend)
            self._follow_volume()
            is_due = self._has_deleted and time.monotonic() > self._compacts_from
            if self.available and self._volume.is_nearly_full and is_due:
                began = time.monotonic()
                with contextlib.suppress(Unavailable):
                    await self.purge()
                self._compacts_from = time.monotonic() + _REST_PER_COMPACTION * (time.monotonic() - began)

    async def _reopen(self) -> None:
        async with self._in_thread:
            await self._close()
            try:
                self._open()
            except Exception:
                return
        self.on_change()

    def _failed(self, error: Exception) -> Unavailable:
        """Take note of an error, and return what the request fails with."""
        if self.available:
            logger.error("RocksDB failed: %s", error)
            self.available = False
            self.on_change()
        return _failure()


def _failure() -> Unavailable:
    return Unavailable("the engine failed; a write may or may not have been made")
