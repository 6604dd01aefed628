"""Verifies a copy of a log with the public key alone. Nothing is decrypted.

Every frame is hashed into the tree. A closed segment must lead to the frontier that the next header signs,
and the tree must have each checkpoint's root. So no byte that a checkpoint covers can change unnoticed.
"""

from dataclasses import dataclass
from pathlib import Path

from gdpruler.audit import checkpoints
from gdpruler.audit.catalog import SEGMENT_NAME, SegmentCatalog, read_checkpoint
from gdpruler.audit.checkpoints import Checkpoint, Comparison, older_than_retention, open_checkpoint
from gdpruler.audit.frames import SegmentFault, Torn
from gdpruler.audit.headers import Header
from gdpruler.audit.notes import NoteVerifier, as_verifier
from gdpruler.audit.tree import MerkleTree
from gdpruler.buckets import Bucket
from gdpruler.errors import IntegrityError


class LogFaults(IntegrityError):
    """The log does not verify, for all of these reasons."""

    def __init__(self, faults: list[str]) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults


@dataclass(frozen=True)
class Verified:
    # The newest of the checkpoints that the log was checked against.
    checkpoint: Checkpoint
    segments: int
    retired_segments: int
    # Written after that checkpoint. They are in order and whole, but nothing signed vouches for them.
    uncovered_batches: int
    torn_bytes: int


def verify_log(
    folder: Path,
    key: str | bytes | NoteVerifier,
    checkpoint: bytes | None = None,
    archive: Bucket | None = None,
) -> Verified:
    """Check the folder against its own checkpoint and against `checkpoint`, or raise `LogFaults`.

    The folder needs no checkpoint of its own if one is given.
    """
    verifier = as_verifier(key)
    by_label = _open_checkpoints(folder, verifier, checkpoint)
    catalog = SegmentCatalog(folder, verifier, list(by_label.values()), lambda: archive)
    archived_segments = len(catalog.headers.keys() - catalog.on_volume)
    if archived_segments and archive is None:
        raise LogFaults([f"{archived_segments} of the segments are in an archive: name it with --archive"])
    return _LogCheck(catalog, by_label).run()


def verify_segment(catalog: SegmentCatalog, segment: int, data: bytes) -> None:
    """Raise unless `data` is the closed segment that the next segment's header vouches for."""
    header = catalog.headers.get(segment)
    extent = catalog.extent(segment)
    if header is None or extent is None:
        raise SegmentFault(segment, 0, "its header, or that of the next segment, is damaged")
    _require_frontier(catalog, header, catalog.tree_of(header, data, extent.batches))


def _open_checkpoints(folder: Path, verifier: NoteVerifier, given: bytes | None) -> dict[str, Checkpoint]:
    """Return the checkpoints to check against, by the words that a fault calls them."""
    by_label: dict[str, Checkpoint] = {}
    try:
        if given is not None:
            by_label["the given checkpoint"] = open_checkpoint(given, verifier, "the given checkpoint")
        if given is None or (folder / checkpoints.FILE).exists():
            by_label["its checkpoint"] = read_checkpoint(folder, verifier)
    except IntegrityError as error:
        raise LogFaults([str(error)]) from None
    return by_label


class _LogCheck:
    """Goes through the segments once, in order, and collects all faults."""

    def __init__(self, catalog: SegmentCatalog, by_label: dict[str, Checkpoint]) -> None:
        self._catalog = catalog
        self._newest = max(by_label.values(), key=lambda checkpoint: checkpoint.size)
        # The checkpoints that end in none of the segments so far.
        self._unreached = dict(by_label)
        self._faults = list(catalog.faults)
        self._size = 0
        self._torn_bytes = 0

    def run(self) -> Verified:
        catalog = self._catalog
        self._check_file_names()
        for header in catalog.headers.values():
            try:
                self._check_segment(header)
            except SegmentFault as fault:
                self._faults.append(str(fault))
        # Any other fault already explains why a checkpoint was not reached.
        if not self._faults:
            for label, checkpoint in self._unreached.items():
                self._explain_unreached(label, checkpoint)
        for recorded in catalog.recorded_faults():
            if recorded not in self._faults:
                self._faults.append(f"{recorded} (recorded by the enforcer)")
        if self._faults:
            raise LogFaults(list(dict.fromkeys(self._faults)))
        return Verified(
            checkpoint=self._newest,
            segments=len(catalog.headers),
            retired_segments=catalog.first - 1,
            uncovered_batches=self._size - self._newest.size,
            torn_bytes=self._torn_bytes,
        )

    def _check_file_names(self) -> None:
        for path in sorted(self._catalog.folder.glob("*.seg")):
            if not SEGMENT_NAME.fullmatch(path.name):
                self._faults.append(f"audit segment {path.name!r}, batch 0: it is not part of the log")

    def _check_segment(self, header: Header) -> None:
        extent = self._catalog.extent(header.segment)
        tree = self._hash_segment(header, extent.batches if extent else None)
        self._size = tree.size
        if extent:
            _require_frontier(self._catalog, header, tree)
        for label, checkpoint in list(self._unreached.items()):
            if header.size <= checkpoint.size <= tree.size:
                del self._unreached[label]
                _require_checkpoint(header, tree, checkpoint, label)

    def _hash_segment(self, header: Header, batches: int | None) -> MerkleTree:
        """Return the tree up to the segment's end. Only the log's last write may be torn, if uncovered."""
        data = self._catalog.read(header.segment)
        tree = header.tree()
        whole_bytes = 0
        try:
            for frame in self._catalog.frames(header.segment, data, batches):
                tree.append(frame.leaf)
                whole_bytes = frame.end
        except Torn:
            if header.segment != self._catalog.last or tree.size < self._newest.size:
                raise
            self._torn_bytes = len(data) - whole_bytes
        return tree

    def _explain_unreached(self, label: str, checkpoint: Checkpoint) -> None:
        if checkpoint.size > self._size:
            last = self._catalog.headers.get(self._catalog.last)
            batch = self._size - last.size if last else self._size
            cause = (
                f"it is missing: the log ends after {self._size} batches, "
                f"and {label} covers {checkpoint.size} (cut or rolled back)"
            )
            self._faults.append(str(SegmentFault(self._catalog.last, batch, cause)))
        elif checkpoint.size:
            self._faults.append(older_than_retention(label))


def _require_frontier(catalog: SegmentCatalog, header: Header, tree: MerkleTree) -> None:
    if tree.frontier() != catalog.headers[header.segment + 1].frontier:
        raise _rewritten(header, tree.size, "the next segment's header")


def _require_checkpoint(header: Header, tree: MerkleTree, checkpoint: Checkpoint, label: str) -> None:
    comparison = checkpoint.compare(header.origin, tree.size, tree.root)
    if comparison is Comparison.OTHER_ORIGIN:
        cause = f"it is of the log {header.origin}, and {label} of {checkpoint.origin}"
        raise SegmentFault(header.segment, 0, cause)
    if comparison is not Comparison.CONSISTENT:
        raise _rewritten(header, checkpoint.size, label)


def _rewritten(header: Header, size: int, label: str) -> SegmentFault:
    """Name the last batch that may differ. The forger has mended the CRC, and a root names no leaf."""
    last = max(size - header.size - 1, 0)
    cause = f"the log up to here differs from {label}: it was rewritten or forked"
    return SegmentFault(header.segment, last, cause)
