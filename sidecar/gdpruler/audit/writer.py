"""The order in which batches, segments and checkpoints reach the disk. tests/models/audit_log.pml models it.

The rules that it keeps:

1. A checkpoint is signed only for batches that are on disk. Otherwise a crash would look like a rollback.
2. A segment is removed only once a checkpoint on disk says that it is retired. Otherwise a crash would look
   like a removal.
3. A run never appends to another run's segment. The volume may be a copy of one that went further, and the
   same nonces would then be used twice.
4. The writes are steps in a queue, and a step leaves the queue only once it has succeeded. So after an
   OSError, `drain` takes up where it stopped.

One thread makes all writes. It only does I/O, and so leaves the interpreter to the event loop. The writer
takes one caller at a time, apart from `on_disk` and `remove`.
"""

import asyncio
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gdpruler.audit.catalog import MOST_SEGMENT_BYTES
from gdpruler.audit.checkpoints import Checkpoint, LedgerHead, later_ledger
from gdpruler.audit.disk import Disk
from gdpruler.audit.frames import segment_name
from gdpruler.audit.headers import Extent, Header
from gdpruler.audit.notes import Signer
from gdpruler.audit.pending import PendingEntries
from gdpruler.audit.pseudonyms import KeyPseudonyms
from gdpruler.audit.recovery import RecoveryScan
from gdpruler.audit.retention import first_segment_to_keep
from gdpruler.audit.sealing import ROTATED, STOPPED, OpenSegment
from gdpruler.audit.settings import LogSettings
from gdpruler.audit.tree import MerkleTree
from gdpruler.audit.volume import Volume
from gdpruler.keyring import Keyring

MOST_BATCHES_IN_SEGMENT = 8192
# Only a closed segment can make room, so a small volume needs small ones.
SEGMENTS_IN_VOLUME = 8
MOST_RECORDED_FAULTS = 100

Result = TypeVar("Result")


class _WrittenTree(NamedTuple):
    """What a checkpoint may cover: the first `size` leaves of a tree that may have grown since."""

    tree: MerkleTree
    size: int
    last_segment: int


class LogWriter:
    def __init__(self, scan: RecoveryScan, keyring: Keyring, origin: str, now: Callable[[], int]) -> None:
        self.catalog = scan.catalog
        # The newest head of the ledger that the log has been told of.
        self.ledger = scan.ledger
        # How far the last segment on disk reaches.
        self.tail: Extent | None = scan.tail
        self._origin = origin
        self._now = now
        self._log_key = keyring.key("log")
        self._signer = Signer(keyring)
        self._pseudonyms = KeyPseudonyms(keyring)
        self._disk = Disk(self.catalog.folder)
        self._thread = ThreadPoolExecutor(1, "audit")
        self._steps: deque[Callable[[], None]] = deque()
        self._in_flight: Future[Any] | None = None
        self._written = _WrittenTree(scan.tree, scan.tree.size, scan.tail.segment if scan.tail else 0)
        # The newest checkpoint, and the same as a signed note.
        self.checkpoint = self._make_checkpoint(self.catalog.first)
        self.note = self._signer.sign(self.checkpoint.text())

        number = self._unused_segment_number()
        self._queue_repairs(scan, number)
        self.segment = self._open_segment(number, scan.tree, scan.position, scan.tail, scan.faults)

    def _unused_segment_number(self) -> int:
        number = self.catalog.last + 1
        while (self.catalog.folder / segment_name(number)).exists():
            number += 1
        return number

    def _queue_repairs(self, scan: RecoveryScan, new_segment: int) -> None:
        """Queue what must be on disk before this run's first segment."""
        if scan.is_new:
            # With this first, segments without a checkpoint are always a fault.
            self._steps.append(partial(self._disk.write_checkpoint, self.note))
        if scan.faults:
            self._steps.append(partial(self._disk.keep_checkpoint, new_segment))
        if scan.tail:
            length = scan.tail.length if scan.torn_bytes else None
            self._steps.append(partial(self._disk.repair_tail, scan.tail.segment, length))
        # A crash may have come between a retirement's checkpoint and its removals.
        self._steps.append(partial(self._disk.remove_before, self.catalog.first))
        self.catalog.retire_before(self.catalog.first)

    # Batches and segments. These methods only queue their writes, which `drain` makes.

    def cover(self, ledger: LedgerHead) -> None:
        """Have the next batch and checkpoint carry this head of the ledger.

        The covered head never goes back, so a start on a cut ledger does not make that ledger right.
        """
        self.ledger = later_ledger(self.ledger, ledger)

    def seal_batch(self, pending: PendingEntries, most: int, settings: LogSettings) -> int:
        """Move up to `most` of the oldest pending entries into one batch, and return how many it took."""
        if self.segment.entries and self._is_segment_full(settings):
            self.rotate()
        entries = self.segment.next_batch(pending, most)
        keys = self._pseudonyms.column(entries.digests)
        self.segment.add(entries, keys, self.ledger, settings.compression_level)
        pending.remove_oldest(len(entries))
        return len(entries)

    def _is_segment_full(self, settings: LogSettings) -> bool:
        share_of_volume = min(settings.volume_bytes, self.volume.total) // SEGMENTS_IN_VOLUME
        most_bytes = min(settings.segment_bytes, share_of_volume, MOST_SEGMENT_BYTES // 2)
        return self.segment.length >= most_bytes or self.segment.batches >= MOST_BATCHES_IN_SEGMENT

    def rotate(self) -> None:
        """End the open segment, and open the next."""
        self.segment.end(ROTATED)
        self._queue_frames()
        self._open_next_segment([])

    def abandon_segment(self, fault: str) -> None:
        """Write no more to the open segment, and open the next with the fault in its header."""
        self._open_next_segment([fault])

    def _open_next_segment(self, faults: list[str]) -> None:
        old = self.segment
        number = old.header.segment + 1
        self.segment = self._open_segment(number, old.tree, old.next_position, old.extent(), faults)

    def _open_segment(
        self, number: int, tree: MerkleTree, position: int, previous: Extent | None, faults: list[str]
    ) -> OpenSegment:
        header = Header(
            origin=self._origin,
            segment=number,
            salt=os.urandom(24).hex(),
            opened=self._now(),
            size=tree.size,
            frontier=tree.frontier(),
            position=position,
            ledger=self.ledger,
            previous=previous,
            faults=tuple(faults[:MOST_RECORDED_FAULTS]),
        )
        segment = OpenSegment(header, self._log_key, self._signer)
        self.catalog.add_segment(header, segment.tree)
        return segment

    def _queue_frames(self) -> None:
        segment = self.segment
        data = segment.take_new_frames()
        if data:
            offset = segment.length - len(data)
            self._steps.append(partial(self._disk.write, segment.header.segment, offset, data))

    @property
    def is_drained(self) -> bool:
        return not self._steps and not self.segment.has_new_frames

    async def drain(self) -> None:
        """Wait until every sealed frame is on disk."""
        self._queue_frames()
        while self._steps:
            await self._run(self._steps[0])
            self._steps.popleft()
        segment = self.segment
        self.tail = segment.extent()
        self._written = _WrittenTree(segment.tree, segment.tree.size, segment.header.segment)

    async def end_cleanly(self) -> None:
        """Write the frame that marks a clean stop, and a checkpoint that covers it."""
        self.segment.end(STOPPED)
        await self.drain()
        await self.publish()

    # Checkpoints and retention.

    @property
    def is_ledger_on_disk(self) -> bool:
        """Whether a batch or the checkpoint carries the ledger's head. Ask only after `drain`."""
        return self.ledger in (self.segment.ledger, self.checkpoint.ledger)

    @property
    def is_published(self) -> bool:
        """Whether the checkpoint covers all that is on disk, and the ledger's head."""
        return self.checkpoint.size == self._written.size and self.checkpoint.ledger == self.ledger

    async def publish(self, first_segment: int | None = None) -> None:
        """Sign and write a checkpoint. The segments before `first_segment` then count as retired."""
        checkpoint = self._make_checkpoint(first_segment or self.catalog.first)
        note = self._signer.sign(checkpoint.text())
        await self._run(partial(self._disk.write_checkpoint, note))
        self.checkpoint = checkpoint
        self.note = note

    def _make_checkpoint(self, first_segment: int) -> Checkpoint:
        written = self._written
        root = written.tree.root(written.size)
        return Checkpoint(self._origin, written.size, root, self.ledger, first_segment, written.last_segment)

    async def retire(self, before_us: int) -> range:
        """Remove the oldest segments that have no entry from that time on, and return their numbers."""
        first = first_segment_to_keep(self.catalog, before_us, self._written.last_segment)
        retired = range(self.catalog.first, first)
        if retired:
            await self.publish(retired.stop)
            self.catalog.retire_before(retired.stop)
            await self._run(partial(self._disk.remove_before, retired.stop))
        return retired

    # The volume.

    @property
    def volume(self) -> Volume:
        """How full the volume was at the last write or `measure`."""
        return self._disk.volume

    @property
    def bytes_on_volume(self) -> int:
        extents = map(self.catalog.extent, self.catalog.on_volume)
        return sum(extent.length for extent in extents if extent) + self.segment.length

    async def measure(self) -> None:
        await self._run(self._disk.measure)

    async def is_in_place(self) -> bool:
        """Return whether the open segment's file is still the one that its name leads to."""
        return await self._run(self._disk.is_in_place)

    async def remove(self, segment: int) -> None:
        """Remove a segment from the volume. It must have a copy in the archive, and a line in their list."""
        await self.on_disk(partial(self._disk.remove, segment))
        self.catalog.note_removed(segment)

    # The thread.

    @property
    def is_waiting_for_disk(self) -> bool:
        return self._in_flight is not None and not self._in_flight.done()

    def on_disk(self, step: Callable[[], Result]) -> asyncio.Future[Result]:
        """Run a second caller's step in the writer's thread, between two of the writer's own steps."""
        return asyncio.wrap_future(self._thread.submit(step))

    def _run(self, step: Callable[[], Result]) -> asyncio.Future[Result]:
        future = self._thread.submit(step)
        self._in_flight = future
        return asyncio.wrap_future(future)

    def close(self) -> None:
        self._thread.submit(self._disk.close)
        self._thread.shutdown(wait=False)
