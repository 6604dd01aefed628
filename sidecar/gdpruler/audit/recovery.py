"""Finds out, when a log folder is opened, where the log ends, how it ended, and what is wrong with it.

It only reads, and its time must not grow with the log. So it reads the headers and the last segment, and of
the other segments only their lengths. A search or `audit verify` finds a change that keeps the length.

A crash can tear only the last write, which no checkpoint covers yet. Any other damage is a fault.
"""

from dataclasses import replace
from pathlib import Path

from gdpruler.audit.catalog import Archive, Retired, SegmentCatalog, has_log, no_archive, read_checkpoint
from gdpruler.audit.checkpoints import (
    EMPTY_LEDGER,
    Checkpoint,
    Comparison,
    later_ledger,
    older_than_retention,
    open_checkpoint,
)
from gdpruler.audit.decoding import LogBatch, SegmentDecoder
from gdpruler.audit.frames import Frame, SegmentFault, Torn, segment_name
from gdpruler.audit.headers import Extent, Header
from gdpruler.audit.notes import NoteVerifier, Signer
from gdpruler.audit.sealing import STOPPED, Closing
from gdpruler.audit.tree import MerkleTree
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring


class RecoveryScan:
    """Scans the folder when it is made, which blocks. With no `origin`, the log may have any name."""

    def __init__(
        self,
        folder: Path,
        keyring: Keyring,
        origin: str | None = None,
        witnessed: bytes | None = None,
        archive: Archive = no_archive,
    ) -> None:
        self.is_new = not has_log(folder)
        # The faults that no header records yet.
        self.faults: list[str] = []
        # Where the log ends: its tree, its last segment, and the position of the next entry.
        self.tree = MerkleTree()
        self.tail: Extent | None = None
        self.position = 0
        self.ledger = EMPTY_LEDGER
        self.witnessed_ledger = EMPTY_LEDGER
        self.stopped_cleanly = True
        # The time of the last entry on disk, which is where a crash's gap begins.
        self.last_time_us = 0
        self.torn_bytes = 0
        self._torn: Torn | None = None
        self._origin = origin

        verifier = Signer(keyring).verifier
        checkpoint = self._read_checkpoint(folder, verifier)
        self.catalog = SegmentCatalog(folder, verifier, [checkpoint] if checkpoint else [], archive)
        self.faults += self.catalog.faults
        self._check_lengths()
        if self.catalog.headers:
            self._read_tail(self.catalog.headers[max(self.catalog.headers)], keyring.key("log"))
        if checkpoint:
            self.ledger = later_ledger(self.ledger, checkpoint.ledger)
            self._check_against(checkpoint, "its checkpoint")
        if witnessed:
            self._check_against_witness(witnessed, verifier)
        self._conclude()

    def _read_checkpoint(self, folder: Path, verifier: NoteVerifier) -> Checkpoint | None:
        if self.is_new:
            return None
        try:
            return read_checkpoint(folder, verifier)
        except IntegrityError as error:
            self.faults.append(str(error))
            return None

    def _check_lengths(self) -> None:
        """Find the closed segments that lost or gained bytes. Only those are read, to name the damage."""
        catalog = self.catalog
        for segment in sorted(catalog.on_volume & catalog.headers.keys()):
            extent = catalog.extent(segment)
            if extent and (catalog.folder / segment_name(segment)).stat().st_size != extent.length:
                try:
                    catalog.tree_of(catalog.headers[segment], catalog.read(segment), extent.batches)
                except SegmentFault as fault:
                    self.faults.append(str(fault))

    def _read_tail(self, header: Header, log_key: bytes) -> None:
        tail = _TailSegment(header, log_key)
        data = b""
        try:
            data = self.catalog.read(header.segment)
            for frame in self.catalog.frames(header.segment, data, None):
                tail.add(frame)
        except Torn as torn:
            # This is harmless unless a checkpoint covers it, which the comparison will tell.
            self._torn = torn
            self.torn_bytes = len(data) - tail.length
        except SegmentFault as fault:
            self.faults.append(str(fault))
        self.catalog.keep_tree(header.segment, tail.tree)
        self.tree = tail.tree
        self.tail = tail.extent(len(data) - self.torn_bytes)
        self.position = header.position + self.tail.entries
        self.ledger = tail.ledger
        self.stopped_cleanly = tail.stopped_cleanly
        self.last_time_us = tail.last_time_us()

    def _check_against_witness(self, note: bytes, verifier: NoteVerifier) -> None:
        label = "the witnessed checkpoint"
        try:
            checkpoint = open_checkpoint(note, verifier, label)
            self.witnessed_ledger = checkpoint.ledger
            self._check_against(checkpoint, label)
        except IntegrityError as error:
            self.faults.append(str(error))

    def _check_against(self, checkpoint: Checkpoint, label: str) -> None:
        origin = checkpoint.origin if self._origin is None else self._origin
        try:
            comparison = checkpoint.compare(origin, self.tree.size, self.catalog.root)
        except Retired:
            self.faults.append(older_than_retention(label))
            return
        except SegmentFault as fault:
            self.faults.append(str(fault))
            return
        if comparison is Comparison.OTHER_ORIGIN:
            self.faults.append(f"{label} is of the log {checkpoint.origin}, not of {origin}")
        elif comparison is Comparison.ROLLED_BACK:
            self.faults.append(str(self._torn or self._rollback(checkpoint, label)))
        elif comparison is Comparison.FORKED:
            cause = f"fork: the first {checkpoint.size} batches of the log are not those of {label}"
            self.faults.append(str(SegmentFault(checkpoint.last_segment, 0, cause)))

    def _rollback(self, checkpoint: Checkpoint, label: str) -> SegmentFault:
        cause = f"rollback: the log ends after {self.tree.size} batches, and {label} covers {checkpoint.size}"
        if self.tail:
            return SegmentFault(self.tail.segment, self.tail.batches, cause)
        return SegmentFault(checkpoint.first_segment, 0, cause)

    def _conclude(self) -> None:
        recorded = set(self.catalog.recorded_faults())
        self.faults = [fault for fault in dict.fromkeys(self.faults) if fault not in recorded]
        if self.faults and self.tail:
            # Whatever looks torn is evidence now, and stays.
            self.tail = replace(self.tail, length=self.tail.length + self.torn_bytes)
            self.torn_bytes = 0


class _TailSegment:
    """Adds up the frames of the last segment, which no later header describes."""

    def __init__(self, header: Header, log_key: bytes) -> None:
        self.tree = header.tree()
        self.ledger = header.ledger
        self.stopped_cleanly = False
        self.length = 0
        self._header = header
        self._decoder = SegmentDecoder(log_key, header)
        self._entries = 0
        self._oldest_us = header.opened
        self._newest_us = header.opened
        self._filter_at: int | None = None
        self._last_batch: LogBatch | None = None

    def add(self, frame: Frame) -> None:
        content = self._decoder.decode(frame)
        if isinstance(content, LogBatch):
            self._last_batch = content
            self._entries += content.summary.entries
            self._oldest_us = min(self._oldest_us, content.summary.oldest_us)
            self._newest_us = max(self._newest_us, content.newest_us)
            self.ledger = content.ledger or self.ledger
        elif isinstance(content, Closing):
            self._filter_at = frame.offset if content.filter else None
            self.stopped_cleanly = content.cause == STOPPED
        self.tree.append(frame.leaf)
        self.length = frame.end

    def last_time_us(self) -> int:
        if self._last_batch is None:
            return self._header.opened
        return self._last_batch.rest().times()[-1]

    def extent(self, length: int) -> Extent:
        """Describe the segment, whose `length` may take in damage after its last whole frame."""
        return Extent(
            segment=self._header.segment,
            salt=self._header.salt,
            batches=self.tree.size - self._header.size,
            length=length,
            entries=self._entries,
            oldest=self._oldest_us,
            newest=self._newest_us,
            filter_at=self._filter_at,
        )
