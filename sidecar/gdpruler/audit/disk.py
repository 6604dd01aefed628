"""Every write to the audit folder. Each call blocks, and can be repeated after it has failed."""

import errno
import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gdpruler.audit import checkpoints
from gdpruler.audit.catalog import segments_in
from gdpruler.audit.frames import segment_name
from gdpruler.audit.volume import Volume
from gdpruler.files import write_atomically


class OpenFile(NamedTuple):
    name: str
    file: BinaryIO
    size: int


def open_files(folder: Path) -> list[OpenFile]:
    """Open a log's files as they are now. They stay readable when the writer removes or replaces them."""
    paths = sorted(path for path in folder.glob("[!.]*") if path.is_file())
    return [OpenFile(path.name, path.open("rb"), path.stat().st_size) for path in paths]


class _SegmentDescriptor(NamedTuple):
    segment: int
    descriptor: int


class Disk:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.volume = Volume()
        self._open: _SegmentDescriptor | None = None

    def write(self, segment: int, offset: int, data: bytes) -> None:
        """Write frames durably. A segment's file appears only with its header whole.

        A retry writes the same bytes to the same place, so a failure costs no nonce and leaves no hole.
        """
        if offset == 0:
            self._create(segment, data)
        else:
            self._append(segment, offset, data)
        self.measure()

    def measure(self) -> None:
        found = os.statvfs(self.folder)
        # Some network file systems report nothing.
        if found.f_blocks:
            self.volume = Volume(found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize)

    def _create(self, segment: int, data: bytes) -> None:
        """Make the segment's file, and watch it from now on. The one before it may soon leave the volume."""
        self.close()
        path = self.folder / segment_name(segment)
        write_atomically(path, data)
        self._open = _SegmentDescriptor(segment, os.open(path, os.O_WRONLY | os.O_DSYNC))

    def _append(self, segment: int, offset: int, data: bytes) -> None:
        assert self._open is not None and self._open.segment == segment
        remaining = memoryview(data)
        while remaining:
            written = os.pwrite(self._open.descriptor, remaining, offset)
            remaining = remaining[written:]
            offset += written

    def is_in_place(self) -> bool:
        """Return False if the open segment was removed or replaced, so that writes to it would be lost."""
        if self._open is None:
            return True
        try:
            named = os.stat(self.folder / segment_name(self._open.segment))
        except FileNotFoundError:
            return False
        return os.path.samestat(os.fstat(self._open.descriptor), named)

    def repair_tail(self, segment: int, length: int | None) -> None:
        """Cut a torn write off at `length`, and sync what a killed process left only in the page cache."""
        with suppress(FileNotFoundError), open(self.folder / segment_name(segment), "r+b") as file:
            if length is not None:
                file.truncate(length)
            os.fsync(file.fileno())

    def write_checkpoint(self, note: bytes) -> None:
        path = self.folder / checkpoints.FILE
        try:
            write_atomically(path, note)
        except OSError as error:
            # Retiring segments frees a full disk, but needs a checkpoint first. This takes no new block.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not path.exists():
                raise
            with open(path, "r+b", buffering=0) as file:
                file.write(note)
                file.truncate()
                os.fsync(file.fileno())

    def keep_checkpoint(self, segment: int) -> None:
        """Keep a copy of the checkpoint that a fault was found against, as evidence."""
        kept = self.folder / f"{checkpoints.FILE}.before-{segment:010}"
        if not kept.exists():
            with suppress(FileNotFoundError):
                write_atomically(kept, (self.folder / checkpoints.FILE).read_bytes())

    def remove_before(self, first: int) -> None:
        for segment in segments_in(self.folder):
            if segment < first:
                self.remove(segment)

    def remove(self, segment: int) -> None:
        (self.folder / segment_name(segment)).unlink(missing_ok=True)
        self.measure()

    def close(self) -> None:
        if self._open:
            descriptor = self._open.descriptor
            self._open = None
            os.close(descriptor)
