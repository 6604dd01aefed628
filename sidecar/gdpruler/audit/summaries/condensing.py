"""Turns a segment's entries into a summary's rows, and those back into entries.

A row's key is a pseudonym, a letter for its kind, and what tells it from others of that kind:

- `READS`, under an owner: all that one recipient read of one key, as a count with the first and last time.
- `NOTABLE`, under an owner: one whole entry, for a request of theirs, a notice, or a pin on logging.
- `REQUEST`, under no owner: one whole entry for anyone's request.
- `LOSS`, under no owner: one whole entry that says that the log lacks something.

Each row depends only on its own segment, so the rows of many segments can be merged in any grouping.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any

import msgpack

from gdpruler.audit.batches import context_from, stored_fields
from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.decoding import LogBatch, SegmentDecoder
from gdpruler.audit.entries import (
    CONDENSED_READS,
    GAP,
    KEY_BYTES,
    NO_OWNER,
    NOTICE_OPERATIONS,
    OWNER_BYTES,
    PINNING,
    REQUESTS,
    RESTORE,
    RETIRE_SEGMENTS,
    TAMPERING,
    Context,
    LogEntry,
)
from gdpruler.audit.pseudonyms import KeyPseudonyms
from gdpruler.audit.summaries.tables import Rows, in_order
from gdpruler.keyring import Keyring
from gdpruler.pacing import Pause

READS = b"r"
NOTABLE = b"n"
REQUEST = b"q"
LOSS = b"l"
POSITION_BYTES = 8
_RECIPIENT_BYTES = 8
_KIND_AT = OWNER_BYTES
_LOSSES = frozenset({GAP, TAMPERING, RETIRE_SEGMENTS, RESTORE})
_KEPT_WHOLE = REQUESTS | NOTICE_OPERATIONS
# So many rows are gathered in memory.
MOST_ROWS = 16_384

# By a hash of them: the entity, role, purposes, policy, database and secrecy that reads have in common.
Recipients = dict[bytes, Any]


def combine(one: list[int], other: list[int]) -> list[int]:
    """Add up two rows of reads. No other kind has the same key twice."""
    return [one[0] + other[0], min(one[1], other[1]), max(one[2], other[2])]


class SegmentCondenser:
    def __init__(self, catalog: SegmentCatalog, keyring: Keyring, segment: int) -> None:
        self.recipients: Recipients = {}
        self._catalog = catalog
        self._header = catalog.headers[segment]
        self._decoder = SegmentDecoder(keyring.key("log"), self._header)
        self._no_key = KeyPseudonyms(keyring).no_key
        self._rows: Rows = {}
        # By a context's number: the hash of the recipient, the context if it may be notable, or None.
        self._meanings: dict[int, bytes | Context | None] = {}
        self._has_unmonitored_record = False

    def parts(self, batches: int, pause: Pause) -> Iterator[Rows]:
        """Yield the rows in parts, each in order. It raises as a search does if the segment is damaged."""
        segment = self._header.segment
        position = self._header.position
        for frame in self._catalog.frames(segment, self._catalog.read(segment), batches):
            batch = self._decoder.decode(frame)
            if isinstance(batch, LogBatch):
                self._add_batch(batch, position, pause)
                position += batch.summary.entries
            if len(self._rows) >= MOST_ROWS:
                yield in_order(self._rows)
                self._rows = {}
            pause()
        yield in_order(self._rows)

    def _add_batch(self, batch: LogBatch, position: int, pause: Pause) -> None:
        if not batch.summary.known_contexts:
            self._meanings = {}  # the segment's table of contexts starts again
        rest = batch.rest()
        numbers = rest.context_numbers()
        used = set(numbers)
        for number in used.difference(self._meanings):
            self._meanings[number] = self._meaning_of(batch.context(number))
            pause()
        if not any(map(self._meanings.__getitem__, used)):
            return
        keys = batch.keys()
        owners = rest.owners()
        for row, (number, time) in enumerate(zip(numbers, rest.times(), strict=True)):
            meaning = self._meanings[number]
            if meaning is None:
                continue
            key = keys[row * KEY_BYTES : (row + 1) * KEY_BYTES]
            owner = owners[row * OWNER_BYTES : (row + 1) * OWNER_BYTES]
            if type(meaning) is bytes:
                self._count_read(owner + READS + key + meaning, time)
            else:
                assert isinstance(meaning, Context)
                self._keep(LogEntry(position + row, time, meaning, key, owner))
                pause()

    def _meaning_of(self, context: Context) -> bytes | Context | None:
        if not context.allowed:
            return None
        if context.reads and context.role != "owner":
            fields = [
                context.entity,
                context.role,
                context.purposes,
                context.policy,
                context.db,
                context.secret,
            ]
            recipient = hashlib.blake2b(msgpack.packb(fields), digest_size=_RECIPIENT_BYTES).digest()
            self.recipients[recipient] = fields
            return recipient
        is_loss = context.role == "system" and context.operation in _LOSSES
        pins_logging = context.operation in PINNING and "monitor" in (context.details or ())
        return context if is_loss or pins_logging or context.operation in _KEPT_WHOLE else None

    def _count_read(self, row_key: bytes, time: int) -> None:
        row = self._rows.get(row_key)
        if row is None:
            self._rows[row_key] = [1, time, time]
            return
        row[0] += 1
        if time > row[2]:
            row[2] = time
        elif time < row[1]:
            row[1] = time

    def _keep(self, entry: LogEntry) -> None:
        context = entry.context
        key = b"" if entry.key == self._no_key else entry.key
        prefixes = []
        if context.operation in _LOSSES:
            prefixes = [NO_OWNER + LOSS]
        elif context.operation in PINNING:
            prefixes = [entry.owner + NOTABLE]
            # The first is enough to say since when any record may be unmonitored.
            if not self._has_unmonitored_record and (context.details or {})["monitor"] is False:
                self._has_unmonitored_record = True
                prefixes.append(NO_OWNER + LOSS)
        elif not key:  # and not one of the entries for each record that the request touched
            prefixes = [entry.owner + NOTABLE, NO_OWNER + REQUEST]
        for prefix in prefixes:
            row = [entry.time, key, entry.owner, stored_fields(context)]
            self._rows[prefix + entry.position.to_bytes(POSITION_BYTES)] = row


def is_of_reads(row_key: bytes) -> bool:
    return row_key[_KIND_AT : _KIND_AT + 1] == READS


def whole_entry(row_key: bytes, row: list[Any]) -> LogEntry:
    time, key, owner, (entity, role, operation, purposes, *rest) = row
    context = context_from((entity, role, operation, tuple(purposes), *rest))
    position = int.from_bytes(row_key[-POSITION_BYTES:])
    return LogEntry(position, time, context, key, b"" if owner == NO_OWNER else owner)


def condensed_entry(row_key: bytes, row: list[int], recipients: Recipients, position: int) -> LogEntry:
    """Return one entry, at the time of the first read, that stands for all of the row's."""
    count, first, last = row
    entity, role, purposes, policy, db, secret = recipients[row_key[-_RECIPIENT_BYTES:]]
    details = {CONDENSED_READS: [count, last]}
    context = Context(
        entity, role, "", tuple(purposes), policy=policy, db=db, reads=True, secret=secret, details=details
    )
    return LogEntry(
        position, first, context, row_key[_KIND_AT + 1 : -_RECIPIENT_BYTES], row_key[:OWNER_BYTES]
    )
