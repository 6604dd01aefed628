"""A segment file is a run of frames, one a batch. Each whole frame is a leaf of the tree.

    length of the body (4) | number in the segment (4) | kind (1) | body | CRC-32 of all before (4)

The number and the CRC prove nothing, since anyone can compute them. They let a verifier with no secret
say which batch is damaged, and tell a write that a crash cut short from a change.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple
from zlib import crc32

from gdpruler.errors import IntegrityError

# The kinds of frame.
HEADER = 0
ENTRIES = 1
END = 2

LENGTH_BYTES = 4
PREFIX = struct.Struct(">IIB")
CRC = struct.Struct(">I")
OVERHEAD = PREFIX.size + CRC.size


def segment_name(segment: int) -> str:
    return f"{segment:010}.seg"


class SegmentFault(IntegrityError):
    """The log is damaged at a known place."""

    def __init__(self, segment: int, batch: int, cause: str) -> None:
        super().__init__(f"audit segment {segment_name(segment)}, batch {batch}: {cause}")


class Torn(SegmentFault):
    """Damage at the end of a segment, with nothing valid after it.

    A crash leaves this, but only past the checkpoint.
    """


class Frame(NamedTuple):
    number: int
    kind: int
    # Where the frame starts in its segment, and all of its bytes.
    offset: int
    leaf: memoryview

    @property
    def body(self) -> memoryview:
        return self.leaf[PREFIX.size : -CRC.size]

    @property
    def end(self) -> int:
        return self.offset + len(self.leaf)


def build_frame(number: int, kind: int, body: bytes) -> bytes:
    covered = PREFIX.pack(len(body), number, kind) + body
    return covered + CRC.pack(crc32(covered))


def frame_at(data: memoryview, offset: int) -> Frame | None:
    """Return the frame that starts there, if it is whole and its CRC is right."""
    if not 0 <= offset <= len(data) - OVERHEAD:
        return None
    length, number, kind = PREFIX.unpack_from(data, offset)
    crc_at = offset + PREFIX.size + length
    if crc_at + CRC.size > len(data):
        return None
    (crc,) = CRC.unpack_from(data, crc_at)
    if crc32(data[offset:crc_at]) != crc:
        return None
    return Frame(number, kind, offset, data[offset : crc_at + CRC.size])


def read_frames(segment: int, data: bytes) -> Iterator[Frame]:
    """Yield the frames up to the first fault, and then raise that fault."""
    view = memoryview(data)
    offset = 0
    number = 0
    while offset < len(data):
        frame = frame_at(view, offset)
        if frame is None:
            raise _damage(segment, number, data, offset)
        if frame.number != number:
            cause = "repeated or reordered" if frame.number < number else "dropped or reordered"
            raise SegmentFault(segment, number, f"batch {frame.number} stands in its place: {cause}")
        if frame.kind > END or (frame.kind == HEADER) != (number == 0):
            raise SegmentFault(segment, number, "it is of the wrong kind")
        yield frame
        offset += len(frame.leaf)
        number += 1
        if frame.kind == END and offset < len(data):
            raise SegmentFault(segment, number, "bytes follow the end of the segment")


def _damage(segment: int, number: int, data: bytes, offset: int) -> SegmentFault:
    """Describe the bad frame at `offset`. It counts as torn unless its successor is still there."""
    if _has_frame_after(data, offset, number + 1):
        return SegmentFault(segment, number, "its bytes were changed")
    length = int.from_bytes(data[offset : offset + LENGTH_BYTES])
    is_whole = offset + length + OVERHEAD <= len(data)
    return Torn(segment, number, "its bytes were changed" if is_whole else "it is cut short")


def _has_frame_after(data: bytes, offset: int, number: int) -> bool:
    """Look for a frame by its number, since the length of the one before it cannot be believed."""
    stored_number = struct.pack(">I", number)
    found = data.find(stored_number, offset + 1)
    while found >= 0:
        if frame_at(memoryview(data), found - LENGTH_BYTES):
            return True
        found = data.find(stored_number, found + 1)
    return False
