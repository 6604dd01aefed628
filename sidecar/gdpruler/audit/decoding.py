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
        self._contexts = _ContextTables()

    def decode(self, frame: Frame) -> LogBatch | Closing | None:
        """Authenticate a frame, and return what is in it. The header's frame, which is signed, gives None."""
        if frame.kind == END:
            return Closing.parse(self._key.open(frame))
        if frame.kind != ENTRIES:
            return None
        plaintext = self._key.open(frame)
        summary = BatchSummary._make(SUMMARY.unpack_from(plaintext))
        columns = BatchColumns(plaintext, summary, self._decompressor)
        return LogBatch(plaintext, summary, self._decompressor, self._contexts, self._contexts.add(columns))


class BatchColumns:
    """Gives the columns of one batch."""

    __slots__ = ("_decompressor", "_plaintext", "summary")

    def __init__(
        self, plaintext: bytes, summary: BatchSummary, decompressor: zstandard.ZstdDecompressor
    ) -> None:
        self.summary = summary
        self._plaintext = plaintext
        self._decompressor = decompressor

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

    def _keys_start(self) -> int:
        return SUMMARY.size + LEDGER.size if self.summary.flags & HAS_LEDGER else SUMMARY.size


class _ContextTables:
    """Knows the contexts of one segment, whose table starts again whenever it is full.

    Only the table that was last used stays unpacked. Each request may have a context of its own, and all
    those of a segment would take thirty times its size.
    """

    def __init__(self) -> None:
        # For each table, the batches that define its contexts.
        self._definers: list[list[BatchColumns]] = [[]]
        self._unpacked_table = 0
        self._unpacked: dict[int, tuple[tuple[Any, ...], ...]] = {}  # by the place among the definers

    def add(self, batch: BatchColumns) -> int:
        """Take the segment's next batch, and return the number of its table."""
        if batch.summary.new_contexts:
            if not batch.summary.known_contexts:
                self._definers.append([])
            self._definers[-1].append(batch)
        return len(self._definers) - 1

    def context(self, table: int, number: int) -> Context:
        if table != self._unpacked_table:
            self._unpacked_table = table
            self._unpacked = {}
        definers = self._definers[table]
        place = bisect_right(definers, number, key=lambda batch: batch.summary.known_contexts) - 1
        definer = definers[place]
        if place not in self._unpacked:
            self._unpacked[place] = definer.rest().definitions()
        return context_from(self._unpacked[place][number - definer.summary.known_contexts])


class LogBatch(BatchColumns):
    """Gives the columns of one batch, and the contexts that they name."""

    __slots__ = ("_contexts", "_table")

    def __init__(
        self,
        plaintext: bytes,
        summary: BatchSummary,
        decompressor: zstandard.ZstdDecompressor,
        contexts: _ContextTables,
        table: int,
    ) -> None:
        super().__init__(plaintext, summary, decompressor)
        self._contexts = contexts
        self._table = table

    def context(self, number: int) -> Context:
        return self._contexts.context(self._table, number)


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
