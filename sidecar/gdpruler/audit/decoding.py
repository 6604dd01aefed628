"""Opens the frames of a segment, and decodes their batches. All that reads entries does so through this.

A batch is unpacked only as far as it is asked, since a search passes over most batches. `batches`
describes the layout.
"""

from __future__ import annotations

import sys
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import msgpack
import zstandard

from gdpruler.audit.batches import (
    HAS_LEDGER,
    KEYS_COMPRESSED,
    LEDGER,
    LONGEST_SPAN_MS,
    NUMBER_BYTES,
    REST_COMPRESSED,
    STEP_BYTES,
    SUMMARY,
    BatchSummary,
    context_from,
)
from gdpruler.audit.checkpoints import LedgerHead
from gdpruler.audit.entries import OWNER_BYTES, Context
from gdpruler.audit.frames import END, ENTRIES, Frame
from gdpruler.audit.headers import Header
from gdpruler.audit.sealing import Closing, SegmentKey


class SegmentDecoder:
    """Decodes one segment. It must be given every frame of entries in order, since those define contexts."""

    def __init__(self, log_key: bytes, header: Header) -> None:
        self._key = SegmentKey(log_key, header)
        self._decompressor = zstandard.ZstdDecompressor()
        self._definers: list[LogBatch] = []

    def decode(self, frame: Frame) -> LogBatch | Closing | None:
        """Authenticate a frame, and return what is in it. The header's frame, which is signed, gives None."""
        if frame.kind == END:
            return Closing.parse(self._key.open(frame))
        if frame.kind != ENTRIES:
            return None
        plaintext = self._key.open(frame)
        summary = BatchSummary._make(SUMMARY.unpack_from(plaintext))
        if summary.new_contexts and not summary.known_contexts:
            self._definers = []  # The table starts again. Earlier batches keep the list that they have.
        batch = LogBatch(plaintext, summary, self._definers, self._decompressor)
        if summary.new_contexts:
            self._definers.append(batch)
        return batch


class LogBatch:
    """Gives the columns of one batch. `definers` are the batches that define the contexts which it names."""

    __slots__ = ("_decompressor", "_definers", "_definitions", "_plaintext", "summary")

    def __init__(
        self,
        plaintext: bytes,
        summary: BatchSummary,
        definers: list[LogBatch],
        decompressor: zstandard.ZstdDecompressor,
    ) -> None:
        self.summary = summary
        self._plaintext = plaintext
        self._definers = definers
        self._decompressor = decompressor
        self._definitions: tuple[tuple[Any, ...], ...] | None = None

    @property
    def newest_us(self) -> int:
        """A time that no entry of the batch is later than."""
        if self.summary.span_ms == LONGEST_SPAN_MS:
            return max(self.rest().times())
        return self.summary.oldest_us + self.summary.span_ms * 1000

    @property
    def ledger(self) -> LedgerHead | None:
        """The ledger's head, if it has moved since the batch before."""
        if not self.summary.flags & HAS_LEDGER:
            return None
        return LedgerHead._make(LEDGER.unpack_from(self._plaintext, SUMMARY.size))

    def keys(self) -> bytes:
        """Return the key pseudonyms, joined."""
        start = self._keys_start()
        stored = self._plaintext[start : start + self.summary.keys_bytes]
        return self._decompressor.decompress(stored) if self.summary.flags & KEYS_COMPRESSED else stored

    def rest(self) -> BatchRest:
        """Unpack the other columns. They are not kept, since a search may keep all batches of a segment."""
        stored = self._plaintext[self._keys_start() + self.summary.keys_bytes :]
        if self.summary.flags & REST_COMPRESSED:
            stored = self._decompressor.decompress(stored)
        return BatchRest(stored, self.summary)

    def context(self, number: int) -> Context:
        after = bisect_right(self._definers, number, key=lambda batch: batch.summary.known_contexts)
        return self._definers[after - 1]._defined_context(number)

    def _defined_context(self, number: int) -> Context:
        if self._definitions is None:
            self._definitions = self.rest().definitions()
        return context_from(self._definitions[number - self.summary.known_contexts])

    def _keys_start(self) -> int:
        return SUMMARY.size + LEDGER.size if self.summary.flags & HAS_LEDGER else SUMMARY.size


class BatchRest:
    """Gives the columns of a batch that follow its keys."""

    __slots__ = ("_data", "_definitions_start", "_owners_start", "_steps_start", "_summary")

    def __init__(self, data: bytes, summary: BatchSummary) -> None:
        self._data = data
        self._summary = summary
        self._steps_start = NUMBER_BYTES * summary.entries
        self._owners_start = self._steps_start + STEP_BYTES * summary.entries
        self._definitions_start = self._owners_start + OWNER_BYTES * summary.entries

    def context_numbers(self) -> Sequence[int]:
        return _little_endian("H", self._data[: self._steps_start])

    def times(self, rows: int | None = None) -> list[int]:
        """Return the times of all entries, or of so many first ones."""
        if rows is None:
            rows = self._summary.entries
        steps = bytearray(STEP_BYTES * rows)
        for byte in range(STEP_BYTES):
            start = self._steps_start + byte * self._summary.entries
            steps[byte::STEP_BYTES] = self._data[start : start + rows]
        return list(accumulate(_little_endian("q", steps), initial=self._summary.oldest_us))[1:]

    def owners(self) -> bytes:
        """Return the owners' pseudonyms, joined."""
        return self._data[self._owners_start : self._definitions_start]

    def definitions(self) -> tuple[tuple[Any, ...], ...]:
        """Return the stored fields of the contexts that the batch defines."""
        packed = self._data[self._definitions_start :]
        return tuple(msgpack.unpackb(packed, use_list=False, unicode_errors="surrogatepass"))


def _little_endian(type_code: str, column: bytes | bytearray) -> Sequence[int]:
    numbers = array(type_code, column)
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
