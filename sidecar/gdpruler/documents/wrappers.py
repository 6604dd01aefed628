"""Unwraps gzip, zlib, zstd, LZ4 frames and base64, to no more bytes than the budget has left."""

from __future__ import annotations

import binascii
import re
import zlib
from collections.abc import Callable
from typing import Any, Final

import lz4.frame
import zstandard

from gdpruler.documents.budget import Budget
from gdpruler.documents.model import Malformed

_GZIP: Final = b"\x1f\x8b\x08"
_ZSTD: Final = b"\x28\xb5\x2f\xfd"
_LZ4: Final = b"\x04\x22\x4d\x18"
_DEFLATE_METHOD: Final = 8
_GZIP_WINDOW_BITS: Final = 31
_READ_BYTES: Final = 1 << 18
# Setting up a decompressor takes about as long as this many steps.
_STEPS_PER_STREAM: Final = 32

_is_base64: Final = re.compile(rb"[A-Za-z0-9+/_-]{3}[A-Za-z0-9+/_\r\n-]*+={0,2}\r?\n?").fullmatch
_FROM_URL_SAFE: Final = bytes.maketrans(b"-_", b"+/")


def decompressed(data: bytes, budget: Budget) -> bytes:
    """Return what compressed bytes hold. It raises `Malformed` for any others."""
    try:
        if data.startswith(_GZIP):
            return _streams(data, lambda: zlib.decompressobj(_GZIP_WINDOW_BITS), budget)
        if data.startswith(_ZSTD):
            return _zstd(data, budget)
        if data.startswith(_LZ4):
            return _streams(data, lz4.frame.LZ4FrameDecompressor, budget)
        return _streams(data, zlib.decompressobj, budget)
    except (zlib.error, zstandard.ZstdError, RuntimeError):  # the last is LZ4's
        raise Malformed from None


def may_be_compressed(data: bytes) -> bool:
    if len(data) < 8:
        return False
    first = data[0]
    if first & 0x8F == _DEFLATE_METHOD and (first << 8 | data[1]) % 31 == 0:  # zlib's header, of RFC 1950
        return True
    return first in (0x1F, 0x28, 0x04) and data.startswith((_GZIP, _ZSTD, _LZ4))


def _streams(data: bytes, new_decompressor: Callable[[], Any], budget: Budget) -> bytes:
    """Decompress one stream, or several that follow each other."""
    pieces: list[bytes] = []
    while data:
        budget.spend(_STEPS_PER_STREAM)
        budget.spend_on_text(len(data))  # each stream copies all that follows it
        decompressor = new_decompressor()
        piece: bytes = decompressor.decompress(data, budget.bytes_left + 1)
        budget.spend_bytes(len(piece))
        if not decompressor.eof:
            raise Malformed
        pieces.append(piece)
        data = decompressor.unused_data or b""
    return b"".join(pieces)


def _zstd(data: bytes, budget: Budget) -> bytes:
    budget.spend(_STEPS_PER_STREAM)
    pieces: list[bytes] = []
    with zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True) as reader:
        while piece := reader.read(_READ_BYTES):
            budget.spend_bytes(len(piece))
            pieces.append(piece)
    if not pieces:  # the library does not report a frame that is cut short
        raise Malformed
    return b"".join(pieces)


def from_base64(data: bytes) -> bytes | None:
    """Return what the text stands for in either alphabet, or None if it is no base64."""
    if _is_base64(data) is None:
        return None
    try:
        return binascii.a2b_base64(data.translate(_FROM_URL_SAFE) + b"==")  # its padding may be left out
    except binascii.Error:
        return None
