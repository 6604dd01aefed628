"""Encodes entries as the plaintext of a batch, in the layout that `batches` describes.

This runs for every entry of the log. Each column is made by a few calls of built-in functions, and only a
context that is new to the segment runs any Python code of its own.
"""

import struct
from operator import itemgetter, sub
from typing import NamedTuple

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
    stored_fields,
)
from gdpruler.audit.checkpoints import LedgerHead
from gdpruler.audit.entries import OWNER_BYTES, Context
from gdpruler.audit.pending import PendingEntries

# Past this many contexts, the next batch starts the table again.
MOST_CONTEXTS = 4096
_SAMPLE_STEP = 16


class EncodedBatch(NamedTuple):
    plaintext: bytes
    oldest_us: int
    newest_us: int


class BatchEncoder:
    """Encodes the batches of one segment, in order."""

    def __init__(self) -> None:
        # The number of each context that the segment has so far, as it is stored.
        self._numbers: dict[Context, bytes] = {}
        self._compressors: dict[int, zstandard.ZstdCompressor] = {}

    def estimate_new_contexts(self, contexts: list[Context]) -> int:
        """Guess from a sample how many of the contexts the segment does not have yet."""
        sample = set(contexts[::_SAMPLE_STEP])
        return len(sample.difference(self._numbers)) * _SAMPLE_STEP

    def encode(
        self, entries: PendingEntries, keys: bytes, ledger: LedgerHead | None, compression_level: int
    ) -> EncodedBatch:
        """Encode one or more entries. `keys` has their key pseudonyms, and `ledger` a head that has moved."""
        count = len(entries)
        owners = b"".join(entries.owners)
        if len(owners) != OWNER_BYTES * count:
            raise ValueError(f"an owner's pseudonym has {OWNER_BYTES} bytes")

        # The times are in order, or nearly, which makes sorting them faster than `min` and `max`.
        in_order = sorted(entries.times)
        oldest_us = in_order[0]
        newest_us = in_order[-1]

        if len(self._numbers) > MOST_CONTEXTS:
            self._numbers.clear()
        known_contexts = len(self._numbers)
        numbers, new_contexts = self._number(entries.contexts)
        rest = b"".join([numbers, _time_steps(entries.times, oldest_us), owners, _definitions(new_contexts)])

        flags = HAS_LEDGER if ledger else 0
        if compression_level and count > 1:
            compressed = self._compress(keys, compression_level)
            if len(compressed) < len(keys):
                keys = compressed
                flags |= KEYS_COMPRESSED
        if compression_level and (count > 1 or new_contexts):
            compressed = self._compress(rest, compression_level)
            if len(compressed) < len(rest):
                rest = compressed
                flags |= REST_COMPRESSED

        span_ms = min((newest_us - oldest_us) // 1000 + 1, LONGEST_SPAN_MS)
        summary = BatchSummary(count, known_contexts, len(new_contexts), flags, oldest_us, span_ms, len(keys))
        head = LEDGER.pack(ledger.entries, ledger.digest) if ledger else b""
        return EncodedBatch(b"".join([SUMMARY.pack(*summary), head, keys, rest]), oldest_us, newest_us)

    def _number(self, contexts: list[Context]) -> tuple[bytes, list[Context]]:
        """Return the column of the contexts' numbers, and the contexts that have only now been given one."""
        try:
            return self._look_up(contexts), []
        except KeyError:
            new = [context for context in dict.fromkeys(contexts) if context not in self._numbers]
        for context in new:
            self._numbers[context] = len(self._numbers).to_bytes(NUMBER_BYTES, "little")
        return self._look_up(contexts), new

    def _look_up(self, contexts: list[Context]) -> bytes:
        if len(contexts) == 1:
            return self._numbers[contexts[0]]
        return b"".join(itemgetter(*contexts)(self._numbers))

    def _compress(self, column: bytes, level: int) -> bytes:
        if level not in self._compressors:
            self._compressors[level] = zstandard.ZstdCompressor(level=level)
        return self._compressors[level].compress(column)


def _time_steps(times: list[int], oldest_us: int) -> bytes:
    previous = [oldest_us, *times]
    steps = struct.Struct(f"<{len(times)}q").pack(*map(sub, times, previous))
    return b"".join([steps[byte::STEP_BYTES] for byte in range(STEP_BYTES)])


def _definitions(contexts: list[Context]) -> bytes:
    if not contexts:
        return b""
    stored = [stored_fields(context) for context in contexts]
    packed: bytes = msgpack.packb(stored, unicode_errors="surrogatepass")
    return packed
