"""Seals entries into the frames of one segment. It does no I/O.

No nonce may repeat under one key. Each segment has a key of its own, derived from the random salt in its
header, and within a segment the nonce is the frame's kind and number. That also binds a frame to its place.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.audit.batches import MOST_ENTRIES
from gdpruler.audit.bloom import PseudonymFilter
from gdpruler.audit.checkpoints import LedgerHead
from gdpruler.audit.encoding import BatchEncoder
from gdpruler.audit.entries import Context
from gdpruler.audit.frames import END, ENTRIES, Frame, SegmentFault, build_frame
from gdpruler.audit.headers import Extent, Header
from gdpruler.audit.notes import Signer
from gdpruler.audit.pending import PendingEntries
from gdpruler.keyring import derive

NONCE = struct.Struct(">B3xQ")

# A filter costs time for each entry, and saves time for each batch. So a segment gets one only if it has at
# least this many batches, and if those have had at most `SMALL_BATCH` entries on average.
FILTER_FROM_BATCHES = 512
SMALL_BATCH = 64

# An entry takes ten times as long if it goes into the filter, or has a new context. A batch of such entries
# is cut at this size, so that it too keeps the event loop for only a few milliseconds.
MOST_SLOW_ENTRIES = 512

# Why a segment ended. A crash can fall between two segments, which must not look like a clean stop.
ROTATED = b"r"
STOPPED = b"s"


class Closing(NamedTuple):
    """The plaintext of a segment's last frame."""

    cause: bytes
    # The segment's compressed filter, or nothing.
    filter: bytes

    @classmethod
    def parse(cls, plaintext: bytes) -> Closing:
        return cls(plaintext[:1], plaintext[1:])


class SegmentKey:
    """Seals and opens the frames of one segment, with AES-256-GCM."""

    def __init__(self, log_key: bytes, header: Header) -> None:
        self._segment = header.segment
        self._cipher = AESGCM(derive(log_key, f"audit/{header.segment}/{header.salt}".encode()))

    def seal(self, number: int, kind: int, plaintext: bytes) -> bytes:
        """Return the whole frame."""
        body = self._cipher.encrypt(NONCE.pack(kind, number), plaintext, None)
        return build_frame(number, kind, body)

    def open(self, frame: Frame) -> bytes:
        try:
            return self._cipher.decrypt(NONCE.pack(frame.kind, frame.number), frame.body, None)
        except InvalidTag:
            raise SegmentFault(self._segment, frame.number, "the enforcer did not seal it there") from None


class OpenSegment:
    """The segment that is being written. Its counts include the frames that are not on disk yet."""

    def __init__(self, header: Header, log_key: bytes, signer: Signer) -> None:
        self.header = header
        self.tree = header.tree()
        # The newest head of the ledger that the segment carries.
        self.ledger = header.ledger
        self.batches = 0
        self.length = 0
        self.entries = 0
        self._new_frames: list[bytes] = []
        self._oldest_us = header.opened
        self._newest_us = header.opened
        self._key = SegmentKey(log_key, header)
        self._encoder = BatchEncoder()
        self._filter: PseudonymFilter | None = PseudonymFilter()
        self._filter_at: int | None = None
        self._append(header.frame(signer))

    @property
    def next_position(self) -> int:
        """The position in the whole log that the next entry gets."""
        return self.header.position + self.entries

    @property
    def has_new_frames(self) -> bool:
        return bool(self._new_frames)

    def take_new_frames(self) -> bytes:
        """Return the frames that were sealed since the last call, joined. The caller must write them."""
        data = b"".join(self._new_frames)
        self._new_frames.clear()
        return data

    def next_batch(self, pending: PendingEntries, most: int) -> PendingEntries:
        """Return as many of the oldest pending entries as one batch should have, and at most `most`."""
        count = min(most, MOST_ENTRIES)
        if count > MOST_SLOW_ENTRIES and self._are_slow(pending.contexts[:count]):
            count = MOST_SLOW_ENTRIES
        return pending.oldest(count)

    def _are_slow(self, contexts: list[Context]) -> bool:
        return self._filter is not None or self._encoder.estimate_new_contexts(contexts) > MOST_SLOW_ENTRIES

    def add(self, entries: PendingEntries, keys: bytes, ledger: LedgerHead, compression_level: int) -> None:
        """Seal the entries as one batch. `keys` has their key pseudonyms, joined."""
        moved_ledger = None if ledger == self.ledger else ledger
        batch = self._encoder.encode(entries, keys, moved_ledger, compression_level)
        self._append(self._key.seal(self.batches, ENTRIES, batch.plaintext))
        self.ledger = ledger
        self.entries += len(entries)
        self._oldest_us = min(self._oldest_us, batch.oldest_us)
        self._newest_us = max(self._newest_us, batch.newest_us)
        # The allowance lets a segment keep its filter through a short burst.
        if self.entries > SMALL_BATCH * (self.batches + SMALL_BATCH):
            self._filter = None
        if self._filter is not None:
            self._filter.add(keys, entries.owners)

    def end(self, cause: bytes) -> None:
        """Seal the closing frame. Nothing may be added after it."""
        plaintext = cause
        if self._filter is not None and self.batches >= FILTER_FROM_BATCHES:
            plaintext += self._filter.compress()
            self._filter_at = self.length
        self._append(self._key.seal(self.batches, END, plaintext))

    def extent(self) -> Extent:
        return Extent(
            segment=self.header.segment,
            salt=self.header.salt,
            batches=self.batches,
            length=self.length,
            entries=self.entries,
            oldest=self._oldest_us,
            newest=self._newest_us,
            filter_at=self._filter_at,
        )

    def _append(self, frame: bytes) -> None:
        self.tree.append(frame)
        self._new_frames.append(frame)
        self.batches += 1
        self.length += len(frame)
