"""The segments of a log folder as their signed headers describe them. It needs only the public key.

The folder is untrusted. A header is believed because it is signed, and a segment's length because the next
header signs it. Which segments must exist is said by a checkpoint, not by the files that are there.
"""

import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from gdpruler.audit import archived, checkpoints
from gdpruler.audit.archived import ArchivedCopy
from gdpruler.audit.checkpoints import Checkpoint
from gdpruler.audit.frames import Frame, SegmentFault, Torn, read_frames, segment_name
from gdpruler.audit.headers import Extent, Header, open_header, read_header, unreadable
from gdpruler.audit.notes import NoteVerifier
from gdpruler.audit.tree import MerkleTree, consistency_proof, root_of
from gdpruler.buckets import Bucket, Missing
from gdpruler.errors import CommandError, IntegrityError, Unavailable

SEGMENT_NAME = re.compile(r"[0-9]{10}\.seg")
# The writer ends a segment at half of this, so a larger file is not worth the memory to read it.
MOST_SEGMENT_BYTES = 128 << 20
MOST_CHECKPOINT_BYTES = 1 << 20

# Gives the archive that is now in force, if there is one.
Archive = Callable[[], Bucket | None]


def no_archive() -> None:
    return None


class Retired(CommandError):
    """The answer lies in segments that the log retention has removed."""


def segments_in(folder: Path) -> list[int]:
    return sorted(int(path.stem) for path in folder.glob("*.seg") if SEGMENT_NAME.fullmatch(path.name))


def has_log(folder: Path) -> bool:
    """Return whether the folder has a checkpoint or a segment."""
    return (folder / checkpoints.FILE).exists() or bool(segments_in(folder))


def read_checkpoint(folder: Path, verifier: NoteVerifier) -> Checkpoint:
    try:
        with open(folder / checkpoints.FILE, "rb") as file:
            return checkpoints.open_checkpoint(file.read(MOST_CHECKPOINT_BYTES), verifier)
    except OSError as error:
        cause = "it is missing" if isinstance(error, FileNotFoundError) else error.strerror
        raise IntegrityError(f"{checkpoints.FILE}: {cause}") from None


class SegmentCatalog:
    """Reads a folder's headers when it is made. What is wrong with them is put in `faults`, not raised."""

    def __init__(
        self, folder: Path, verifier: NoteVerifier, known: Sequence[Checkpoint], archive: Archive = no_archive
    ) -> None:
        self.folder = folder
        self.archive = archive
        self.verifier = verifier
        self.faults: list[str] = []
        # Both are by the segment's number, in rising order.
        self.headers: dict[int, Header] = {}
        self.copies: dict[int, ArchivedCopy] = {}
        self.on_volume = set(segments_in(folder))
        # The trees of the newest segments, which is where nearly every proof starts.
        self._trees: dict[int, MerkleTree] = {}

        listed = {line.copy.segment: line for line in archived.read_list(folder, verifier)}
        for segment in sorted(listed):
            self.copies[segment] = listed[segment].copy
        present = sorted(self.on_volume | listed.keys())

        # The segments from the first to the last must exist.
        self.first = max((checkpoint.first_segment for checkpoint in known), default=min(present, default=1))
        for segment in present:
            if segment >= self.first:
                self._admit(segment, None if segment in self.on_volume else listed[segment].header_frame)
        # Only signed headers count, or a stray file with a high number would make all below it missing.
        last_known = max((checkpoint.last_segment for checkpoint in known), default=self.first - 1)
        self.last = max([last_known, *self.headers])
        for segment in sorted(set(range(self.first, self.last + 1)).difference(present)):
            self.faults.append(str(unreadable(segment, FileNotFoundError())))

    def _admit(self, segment: int, listed_header: bytes | None) -> None:
        """Take in a segment's header, from the list of archived segments or else from its file."""
        try:
            if listed_header:
                header = open_header(segment, listed_header, self.verifier)
            else:
                header = read_header(self.folder, segment, self.verifier)
        except SegmentFault as fault:
            self.faults.append(str(fault))
            return
        self.headers[segment] = header
        before = self.headers.get(segment - 1)
        if before and (header.previous is None or header.previous.salt != before.salt):
            cause = "it does not follow the segment before it: one of them is from a fork"
            self.faults.append(str(SegmentFault(segment, 0, cause)))

    # Changes. Proofs are made in other threads, so a dictionary is replaced rather than shrunk.

    def add_segment(self, header: Header, tree: MerkleTree) -> None:
        """Take in the segment that the writer has just opened, with the tree that will grow with it."""
        self.headers[header.segment] = header
        self.last = header.segment
        self.on_volume.add(header.segment)
        self.keep_tree(header.segment, tree)

    def keep_tree(self, segment: int, tree: MerkleTree) -> None:
        """Keep the newest segment's tree in memory, along with that of the segment before it."""
        trees = {segment: tree}
        if segment - 1 in self._trees:
            trees[segment - 1] = self._trees[segment - 1]
        self._trees = trees

    def retire_before(self, first: int) -> None:
        self.first = first
        self.on_volume = {segment for segment in self.on_volume if segment >= first}
        self.headers = {segment: header for segment, header in self.headers.items() if segment >= first}

    def note_removed(self, segment: int) -> None:
        """Take note that a segment is now only in the archive."""
        self.on_volume.discard(segment)

    def add_copy(self, copy: ArchivedCopy) -> None:
        self.copies[copy.segment] = copy

    def forget_copy(self, segment: int) -> None:
        del self.copies[segment]

    # What the headers say.

    def recorded_faults(self) -> list[str]:
        """Return the faults that the enforcer has found and signed into the headers."""
        return [fault for header in self.headers.values() for fault in header.faults]

    def extent(self, segment: int) -> Extent | None:
        """Return how far a segment reaches, as the next segment's header says."""
        successor = self.headers.get(segment + 1)
        extent = successor.previous if successor else None
        return extent if extent and extent.segment == segment else None

    # Reading segments. These methods block.

    def read(self, segment: int, start: int = 0, end: int | None = None) -> bytes:
        """Return a segment's bytes, from the volume or else from the archive."""
        try:
            with open(self.folder / segment_name(segment), "rb") as file:
                length = file.seek(0, os.SEEK_END)
                if length > MOST_SEGMENT_BYTES:
                    raise SegmentFault(segment, 0, "the file is larger than any segment")
                if end is None:
                    end = length
                file.seek(start)
                return file.read(max(0, end - start))
        except OSError as error:
            if isinstance(error, FileNotFoundError) and segment in self.copies:
                return self._read_copy(self.copies[segment], start, end)
            raise unreadable(segment, error) from None

    def _read_copy(self, copy: ArchivedCopy, start: int, end: int | None) -> bytes:
        bucket = self.archive()
        if bucket is None:
            name = segment_name(copy.segment)
            raise Unavailable(f"audit segment {name} is in an archive, and none is named")
        if end is None:
            end = copy.length
        try:
            return bucket.get(copy.name, start, max(0, end - start))
        except Missing as error:
            raise SegmentFault(copy.segment, 0, f"the segment is missing: {error}") from None

    def frames(self, segment: int, data: bytes, batches: int | None) -> Iterator[Frame]:
        """Yield exactly `batches` frames of a segment, or raise. With None, yield as many as there are."""
        if open_header(segment, data, self.verifier) != self.headers.get(segment):
            raise SegmentFault(segment, 0, "the segment was replaced by one from a fork")
        seen = 0
        for frame in read_frames(segment, data):
            if seen == batches:
                raise SegmentFault(segment, seen, "it is not part of the log: the segment ended before it")
            seen += 1
            yield frame
        if batches is not None and seen < batches:
            raise Torn(segment, seen, f"it is missing: the segment had {batches} batches, and was cut")

    def tree_of(self, header: Header, data: bytes, batches: int | None) -> MerkleTree:
        """Return the tree up to the end of a segment, whose frames are checked as `frames` does."""
        tree = header.tree()
        for frame in self.frames(header.segment, data, batches):
            tree.append(frame.leaf)
        return tree

    # The tree of the whole log. These methods may read segments, and raise `Retired`.

    def root(self, size: int) -> bytes:
        """Return the root of the first `size` batches."""
        return root_of(partial(self._node, loaded={}), size)

    def consistency_proof(self, old_size: int, size: int) -> list[bytes]:
        return consistency_proof(partial(self._node, loaded={}), old_size, size)

    def _node(self, level: int, index: int, loaded: dict[int, MerkleTree]) -> bytes:
        """Return a subtree's hash. `loaded` has the trees that were read for the same root or proof."""
        # A subtree's hash is completed by its last leaf, so that leaf's segment has it.
        last_leaf = ((index + 1) << level) - 1
        headers = list(self.headers.values())
        found = bisect_right(headers, last_leaf, key=lambda header: header.size) - 1
        if found + 1 < len(headers):
            # A signed frontier is better than a file, which may have been changed and takes time to read.
            later = headers[found + 1]
            is_in_frontier = index % 2 == 0 and later.size >> level == index + 1
            if is_in_frontier:
                return later.tree().node(level, index)
        header = headers[max(found, 0)]
        tree = self._trees.get(header.segment) or loaded.get(header.segment)
        if tree is None:
            tree = self.tree_of(header, self.read(header.segment), None)
            loaded[header.segment] = tree
        try:
            return tree.node(level, index)
        except IndexError:
            if found < 0 and header.segment == self.first:
                raise Retired("that checkpoint is older than the log retention") from None
            raise SegmentFault(header.segment, tree.size - header.size, "it is missing") from None
