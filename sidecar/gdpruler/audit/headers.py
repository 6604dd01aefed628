"""Batch 0 of a segment: a signed note, in the clear, with the state of the log before that segment.

A start reads these and the last segment, never the whole log, and retiring a segment takes nothing
with it that the later ones need.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from gdpruler.audit.checkpoints import LedgerHead
from gdpruler.audit.frames import (
    HEADER,
    LENGTH_BYTES,
    OVERHEAD,
    SegmentFault,
    build_frame,
    frame_at,
    segment_name,
)
from gdpruler.audit.notes import NoteVerifier, Signer, decode, encode, open_note
from gdpruler.audit.tree import MerkleTree
from gdpruler.errors import IntegrityError

TITLE = "gdpruler audit segment 1"
MOST_BYTES = 1 << 20


@dataclass(frozen=True)
class Extent:
    """Says how far a segment reaches. The names of the fields are part of the stored format."""

    segment: int
    salt: str
    batches: int
    length: int
    entries: int
    # The times of its entries, in Unix microseconds.
    oldest: int
    newest: int
    # Where its closing batch starts, if that has a filter.
    filter_at: int | None


@dataclass(frozen=True)
class Header:
    """Opens a segment. The names of the fields are part of the stored format."""

    origin: str
    segment: int
    # Random, and part of the segment's key: no key is used by two runs, whatever was restored.
    salt: str
    # Unix microseconds.
    opened: int
    # The tree, the entries and the ledger before this segment.
    size: int
    frontier: tuple[bytes, ...]
    position: int
    ledger: LedgerHead
    previous: Extent | None
    # What the start that opened this segment found. Signed here, a restart cannot wash it out.
    faults: tuple[str, ...]

    def tree(self) -> MerkleTree:
        """Return a new tree that stands where this segment begins."""
        return MerkleTree(self.size, self.frontier)

    def frame(self, signer: Signer) -> bytes:
        fields = asdict(self)
        fields["frontier"] = [encode(node) for node in self.frontier]
        fields["ledger"] = [self.ledger.entries, encode(self.ledger.digest)]
        document = json.dumps(fields, separators=(",", ":"))
        return build_frame(0, HEADER, signer.sign(f"{TITLE}\n{document}\n"))


def open_header(segment: int, data: bytes, verifier: NoteVerifier) -> Header:
    """Return the header with which `data` begins, if it is signed and is that segment's."""
    frame = frame_at(memoryview(data), 0)
    if frame is None or frame.number != 0 or frame.kind != HEADER:
        raise SegmentFault(segment, 0, "the header is changed, cut short or out of place")
    try:
        text = open_note(bytes(frame.body), verifier)
    except IntegrityError as error:
        raise SegmentFault(segment, 0, str(error)) from None
    title, _, document = text.partition("\n")
    if title != TITLE:
        raise SegmentFault(segment, 0, "it is not a segment header of a format that this release reads")
    header = _parse_header(document)
    if header.segment != segment:
        raise SegmentFault(segment, 0, f"segment {segment_name(header.segment)} stands in its place")
    return header


def _parse_header(document: str) -> Header:
    fields = json.loads(document)
    ledger_entries, ledger_digest = fields["ledger"]
    fields["ledger"] = LedgerHead(ledger_entries, decode(ledger_digest))
    fields["frontier"] = tuple(map(decode, fields["frontier"]))
    fields["faults"] = tuple(fields["faults"])
    if fields["previous"] is not None:
        fields["previous"] = Extent(**fields["previous"])
    return Header(**fields)


def read_header(folder: Path, segment: int, verifier: NoteVerifier) -> Header:
    try:
        with open(folder / segment_name(segment), "rb") as file:
            data = file.read(LENGTH_BYTES)
            body_bytes = min(int.from_bytes(data), MOST_BYTES)
            data += file.read(body_bytes + OVERHEAD)
    except OSError as error:
        raise unreadable(segment, error) from None
    return open_header(segment, data, verifier)


def unreadable(segment: int, error: OSError) -> SegmentFault:
    if isinstance(error, FileNotFoundError):
        return SegmentFault(segment, 0, "the segment is missing")
    return SegmentFault(segment, 0, f"it cannot be read: {error.strerror}")
