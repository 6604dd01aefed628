"""RocksDB, embedded. A write is in the operating system's hands before it is acknowledged."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rocksdict import BottommostLevelCompaction, CompactOptions, DBCompressionType, Options, Rdict, WriteBatch

from gdpruler.errors import StartError, Unavailable
from gdpruler.storage.engines.interface import Callback

logger = logging.getLogger(__name__)

SYNC_SECONDS = 1.0
_BATCH = 1000


def rocks_options() -> Options:
    options = Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_compression_type(DBCompressionType.none())  # ciphertext does not compress
    options.set_keep_log_file_num(2)
    return options


class RocksEngine:
    """rocksdict raises plain `Exception`, so that is what is caught."""

    def __init__(self, folder: Path) -> None:
        self.available = False
        self.on_change: Callable[[], None] = lambda: None
        self._folder = folder
        self._db: Any = None
        self._unsynced = False
        self._in_thread = asyncio.Lock()
        self._keeper: asyncio.Task[None] | None = None

    async def open(self) -> None:
        try:
            self._open()
        except Exception as error:
            cause = "another enforcer is using it" if "lock" in str(error).lower() else str(error)
            raise StartError(f"cannot open RocksDB in {self._folder}: {cause}") from None
        self._keeper = asyncio.create_task(self._keep())

    async def close(self) -> None:
        async with self._in_thread:
            if self._keeper:
                self._keeper.cancel()
            self._close()

    def get(self, key: bytes, callback: Callback, context: Any) -> None:
        try:
            result = self._db.get(key)
        except Exception as error:
            result = self._failed(error)
        callback(context, result)

    def put(self, key: bytes, blob: bytes, callback: Callback, context: Any) -> None:
        self._unsynced = True
        try:
            result = self._db.put(key, blob)
        except Exception as error:
            result = self._failed(error)
        callback(context, result)

    def write(
        self, puts: Mapping[bytes, bytes], deletes: Sequence[bytes], callback: Callback, context: Any
    ) -> None:
        self._unsynced = True
        batch = WriteBatch(raw_mode=True)
        for key in deletes:
            batch.delete(key)
        for key, blob in puts.items():
            batch.put(key, blob)
        try:
            result = self._db.write(batch)
        except Exception as error:
            result = self._failed(error)
        callback(context, result)

    def after(self, callback: Callback, context: Any) -> None:
        callback(context, None)

    def read(self, keys: Sequence[bytes]) -> list[bytes | None]:
        try:
            return [self._db.get(key) for key in keys]
        except Exception as error:
            raise self._failed(error) from None

    def scan(self) -> Iterator[list[bytes]]:
        cursor = self._db.iter()
        cursor.seek_to_first()
        while cursor.valid():
            batch: list[bytes] = []
            while cursor.valid() and len(batch) < _BATCH:
                batch.append(cursor.key())
                cursor.next()
            yield batch
        try:
            cursor.status()
        except Exception as error:
            raise self._failed(error) from None

    async def purge(self) -> None:
        everything = CompactOptions()
        everything.set_bottommost_level_compaction(BottommostLevelCompaction.force())
        await self._off_loop(lambda: self._db.flush())
        await self._off_loop(lambda: self._db.compact_range(None, None, everything))

    def _open(self) -> None:
        self._db = Rdict(str(self._folder), rocks_options())
        self.available = True

    def _close(self) -> None:
        self.available = False
        db, self._db = self._db, None
        with contextlib.suppress(Exception):
            db.flush_wal(True)
        with contextlib.suppress(Exception):
            db.close()

    async def _off_loop(self, work: Callable[[], object]) -> None:
        async with self._in_thread:
            try:
                await asyncio.to_thread(work)
            except Exception as error:
                raise self._failed(error) from None

    async def _keep(self) -> None:
        while True:
            await asyncio.sleep(SYNC_SECONDS)
            if not self.available:
                await self._reopen()
            elif self._unsynced:
                self._unsynced = False
                with contextlib.suppress(Unavailable):
                    await self._off_loop(lambda: self._db.flush_wal(True))

    async def _reopen(self) -> None:
        """After an I/O error RocksDB refuses writes until it is opened again."""
        async with self._in_thread:
            self._close()
            try:
                self._open()
            except Exception:
                return
        self.on_change()

    def _failed(self, error: Exception) -> Unavailable:
        if self.available:
            logger.error("RocksDB failed: %s", error)
            self.available = False
            self.on_change()
        return Unavailable("the engine failed; a write may or may not have been made")
