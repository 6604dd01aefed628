"""Keeps room on RocksDB's volume. RocksDB needs room even to delete, and to open after a crash.

- New data may not take the *reserve*, which is enough for a flush and a compaction. RocksDB's files are sized
  by the volume, so that this is at most a fifth of it.
- Something else may fill the volume too. So a file of *ballast* is kept, and is deleted when room runs out.
"""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

BALLAST_FILE = "ballast"
LARGEST_FILE_BYTES = 64 << 20
LARGEST_MEMTABLE_BYTES = 16 << 20
# The most that one compaction takes in, and so the most that it adds to the volume while it runs.
FILES_PER_COMPACTION = 12
_SMALLEST_FILE_BYTES = 64 << 10
_FILES_PER_VOLUME = 128
_MEMTABLES_IN_RESERVE = 8
# RocksDB's manifest, its options and the start of a new write-ahead log take less than this.
_OPENING_BYTES = 2 << 20
_ADVICE = "enlarge the volume, or delete data"


class DataVolume:
    def __init__(self, folder: Path) -> None:
        """Look at the folder's volume. One that reports no size is taken to be boundless."""
        folder.mkdir(parents=True, exist_ok=True)
        report = os.statvfs(folder)
        self._total = report.f_blocks * report.f_frsize or math.inf
        share = min(LARGEST_FILE_BYTES, self._total / _FILES_PER_VOLUME)
        self.file_bytes = max(_SMALLEST_FILE_BYTES, int(share))
        self.memtable_bytes = min(LARGEST_MEMTABLE_BYTES, self.file_bytes)
        self._folder = folder
        self._ballast = folder / BALLAST_FILE
        self._free = math.inf
        self._database_bytes = 0

    @property
    def room(self) -> float:
        """The bytes that new data may still take."""
        return self._free - self._reserve

    @property
    def is_nearly_full(self) -> bool:
        return self.room < self._reserve / 2

    @property
    def can_compact(self) -> bool:
        largest_compaction = min(self._database_bytes, FILES_PER_COMPACTION * self.file_bytes)
        return self._free > largest_compaction + self._flush_bytes

    @property
    def warning(self) -> str | None:
        if self.room <= 0:
            return f"the data volume is full, so writes that add data are refused: {_ADVICE}"
        if self.room < max(self._reserve, self._database_bytes / 4):
            return f"the data volume is filling, and will soon refuse writes that add data: {_ADVICE}"
        return None

    @property
    def _reserve(self) -> int:
        for_compaction = self._database_bytes + _MEMTABLES_IN_RESERVE * self.memtable_bytes
        return min(for_compaction, 2 * FILES_PER_COMPACTION * self.file_bytes)

    @property
    def _flush_bytes(self) -> int:
        return min(self._database_bytes, 2 * self.memtable_bytes)

    def measure_free(self) -> None:
        """Ask how much is free. That is quick enough for the event loop."""
        if self._total != math.inf:
            with contextlib.suppress(OSError):
                report = os.statvfs(self._folder)
                self._free = report.f_bavail * report.f_frsize

    def tend(self) -> None:
        """Measure the database too, and give up or lay in the ballast. This may wait for the disk."""
        self._database_bytes = self._measure_database()
        self.measure_free()
        wanted = self._flush_bytes + int(min(_OPENING_BYTES, self._total / 16))
        with contextlib.suppress(OSError):
            if self._free < wanted:
                self._ballast.unlink()
            elif self.room > wanted:
                self._lay_in(wanted)
        self.measure_free()

    def _measure_database(self) -> int:
        size = 0
        with contextlib.suppress(OSError), os.scandir(self._folder) as files:
            for file in files:
                with contextlib.suppress(FileNotFoundError):  # a compaction has just replaced it
                    size += 0 if file.name == BALLAST_FILE else file.stat().st_size
        return size

    def _lay_in(self, size: int) -> None:
        with self._ballast.open("ab") as ballast:
            if ballast.tell() < size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(ballast.fileno(), 0, size)
