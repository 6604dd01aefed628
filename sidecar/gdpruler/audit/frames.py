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

HEADER, ENTRIES, END = 0, 1, 2
PREFIX = struct.Struct(">IIB")
CRC = struct.Struct(">I")
OVERHEAD = PREFIX.size + CRC.size


def segment_name(segment: int) -> str:
    return f"{segment:010}.seg"


class SegmentFault(IntegrityError):
    """Damage at a known place."""

    def __init__(self, segment: int, batch: int, cause: str) -> None:
        super().__init__(f"audit segment {segment_name(segment)}, batch {batch}: {cause}")


class Torn(SegmentFault):
    """Damage with nothing valid after it. A crash leaves this, but only past the checkpoint."""


class Frame(NamedTuple):
    number: int
    kind: int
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
    if not 0 <= offset <= len(data) - OVERHEAD:
        return None
    length, number, kind = PREFIX.unpack_from(data, offset)
    stop = offset + PREFIX.size + length
    if stop + CRC.size > len(data) or crc32(data[offset:stop]) != CRC.unpack_from(data, stop)[0]:
        return None
    return Frame(number, kind, offset, data[offset : stop + CRC.size])


def read_frames(segment: int, data: bytes) -> Iterator[Frame]:
    """Yields the frames up to the first fault, and raises that."""
    view = memoryview(data)
    offset = number = 0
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
    successor = struct.pack(">I", number + 1)
    at = offset
    while (at := data.find(successor, at + 1)) >= 0:
        if frame_at(memoryview(data), at - 4):
            return SegmentFault(segment, number, "its bytes were changed")
    length = int.from_bytes(data[offset : offset + 4])
    whole = offset + length + OVERHEAD <= len(data)
    return Torn(segment, number, "its bytes were changed" if whole else "it is cut short")
