"""Batch 0 of a segment: a signed note, in the clear, with the state of the log before that segment.

A start reads these and the last segment, never the whole log, and retiring a segment takes nothing
with it that the later ones need.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from gdpruler.audit.checkpoints import LedgerHead
from gdpruler.audit.frames import HEADER, OVERHEAD, SegmentFault, build_frame, frame_at, segment_name
from gdpruler.audit.notes import NoteVerifier, Signer, decode, encode, open_note
from gdpruler.audit.tree import MerkleTree
from gdpruler.errors import IntegrityError

TITLE = "gdpruler audit segment 1"
MOST_BYTES = 1 << 20


@dataclass(frozen=True)
class Extent:
    """How far a segment reaches."""

    segment: int
    salt: str
    batches: int
    length: int
    entries: int
    # The times of its entries, in Unix microseconds.
    oldest: int
    newest: int
    # Where its closing batch starts, if that holds a filter.
    filter_at: int | None


@dataclass(frozen=True)
class Header:
    origin: str
    segment: int
    # Random, and part of the segment's key: no key is used by two runs, whatever was restored.
    salt: str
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
        return MerkleTree(self.size, self.frontier)

    def frame(self, signer: Signer) -> bytes:
        fields = asdict(self)
        fields["frontier"] = [encode(node) for node in self.frontier]
        fields["ledger"] = [self.ledger[0], encode(self.ledger[1])]
        return build_frame(0, HEADER, signer.sign(f"{TITLE}\n{json.dumps(fields, separators=(',', ':'))}\n"))


def open_header(segment: int, data: bytes, verifier: NoteVerifier) -> Header:
    frame = frame_at(memoryview(data), 0)
    if frame is None or (frame.number, frame.kind) != (0, HEADER):
        raise SegmentFault(segment, 0, "the header is changed, cut short or out of place")
    try:
        title, _, document = open_note(bytes(frame.body), verifier).partition("\n")
    except IntegrityError as error:
        raise SegmentFault(segment, 0, str(error)) from None
    if title != TITLE:
        raise SegmentFault(segment, 0, "it is not a segment header of a format that this release reads")
    fields = json.loads(document)
    fields["frontier"] = tuple(map(decode, fields["frontier"]))
    fields["ledger"] = (fields["ledger"][0], decode(fields["ledger"][1]))
    fields["previous"] = fields["previous"] and Extent(**fields["previous"])
    fields["faults"] = tuple(fields["faults"])
    header = Header(**fields)
    if header.segment != segment:
        raise SegmentFault(segment, 0, f"segment {segment_name(header.segment)} stands in its place")
    return header


def read_header(folder: Path, segment: int, verifier: NoteVerifier) -> Header:
    try:
        with open(folder / segment_name(segment), "rb") as file:
            start = file.read(4)
            data = start + file.read(min(int.from_bytes(start), MOST_BYTES) + OVERHEAD)
    except OSError as error:
        raise unreadable(segment, error) from None
    return open_header(segment, data, verifier)


def unreadable(segment: int, error: OSError) -> SegmentFault:
    missing = isinstance(error, FileNotFoundError)
    return SegmentFault(
        segment, 0, "the segment is missing" if missing else f"it cannot be read: {error.strerror}"
    )
