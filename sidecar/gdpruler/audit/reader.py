"""Searches the log, and verifies what it reads.

The rules that it keeps:

1. A search never leaves entries out silently. Each batch is authenticated with its place in its segment, and
   each segment's length is signed by the next one or known to the writer. Damage is raised, or is told to the
   search's `on_fault`. A segment is passed over only on signed or sealed evidence that it has no match.
2. Other clients get a turn every `SLICE_SECONDS`, and files are read in another thread.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from itertools import compress
from typing import NamedTuple

from gdpruler.audit.bloom import PseudonymFilter
from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.decoding import LogBatch, SegmentDecoder
from gdpruler.audit.entries import KEY_BYTES, NO_OWNER, OWNER_BYTES, Context, LogEntry, Search
from gdpruler.audit.frames import END, SegmentFault, frame_at
from gdpruler.audit.headers import Extent, Header, read_header
from gdpruler.audit.pseudonyms import KeyPseudonyms
from gdpruler.audit.sealing import Closing
from gdpruler.errors import IntegrityError, Unavailable
from gdpruler.keyring import Keyring

SLICE_SECONDS = 0.002
PAGE_ENTRIES = 512
# Above this many new contexts, looking at them costs more than passing a batch over saves.
FEW_CONTEXTS = 16
# It lies beyond every time and every position.
_UNBOUNDED = 1 << 63


class ArchiveAway(IntegrityError):
    """Told to `on_fault` for segments that are not damaged, but cannot be fetched just now."""


class _CandidateBatch(NamedTuple):
    batch: LogBatch
    # The position of its first entry.
    position: int
    # Its entries that have the wanted key and owner.
    rows: range | set[int]


class _SearchSlice:
    """Measures how long a search has had the event loop to itself."""

    def __init__(self) -> None:
        self._ends = time.monotonic() + SLICE_SECONDS

    def is_used_up(self) -> bool:
        return time.monotonic() > self._ends

    async def let_others_run(self) -> None:
        await asyncio.sleep(0)
        self._ends = time.monotonic() + SLICE_SECONDS


class LogReader:
    def __init__(self, catalog: SegmentCatalog, keyring: Keyring) -> None:
        self._catalog = catalog
        self._log_key = keyring.key("log")
        self._no_key = KeyPseudonyms(keyring).no_key

    async def search(
        self, search: Search, tail: Extent, segments: range | None = None
    ) -> AsyncIterator[list[LogEntry]]:
        """Yield the matches in these or in all segments up to `tail`, in pages that are never empty."""
        if segments is None:
            segments = range(self._catalog.first, tail.segment + 1)
        is_archive_away = False
        for segment in reversed(segments) if search.newest_first else segments:
            if is_archive_away and segment not in self._catalog.on_volume:
                continue
            # The batches before any damage are authentic, so they are kept when the scan raises.
            candidates: list[_CandidateBatch] = []
            try:
                await self._scan(segment, search, tail, candidates)
            except IntegrityError as error:
                if segment < self._catalog.first:
                    continue  # It was retired since the search began.
                if search.on_fault is None:
                    raise
                search.on_fault(error)
            except Unavailable as error:
                if search.on_fault is None:
                    raise
                search.on_fault(ArchiveAway(f"archived segments were not read: {error}"))
                is_archive_away = True
            if search.newest_first:
                candidates.reverse()
            time_slice = _SearchSlice()
            for candidate in candidates:
                for page in self._pages(candidate, search):
                    if page:
                        yield page
                    if time_slice.is_used_up():
                        await time_slice.let_others_run()

    async def _scan(
        self, segment: int, search: Search, tail: Extent, candidates: list[_CandidateBatch]
    ) -> None:
        """Add the batches of one segment that may have matches to `candidates`."""
        catalog = self._catalog
        is_tail = segment == tail.segment
        extent = tail if is_tail else catalog.extent(segment)
        header = catalog.headers.get(segment)
        successor = self._next_header(segment, tail)
        # If a start found a fault, entries may be missing here that the extent knows nothing of.
        faults = successor.faults if successor else ()
        trusted_extent = None if faults else extent
        if not _may_reach(search, header, trusted_extent, successor):
            return
        if header is None:
            # Reading the header again names the damage, unless the file has been put right meanwhile.
            await asyncio.to_thread(read_header, catalog.folder, segment, catalog.verifier)
            raise SegmentFault(segment, 0, "the segment was missing or damaged when the log was opened")
        decoder = SegmentDecoder(self._log_key, header)
        if trusted_extent and await self._is_filtered_out(trusted_extent, decoder, search):
            return

        data = await asyncio.to_thread(catalog.read, segment, 0, tail.length if is_tail else None)
        selector = _RowSelector(search)
        position = header.position
        time_slice = _SearchSlice()
        for frame in catalog.frames(segment, data, extent.batches if extent else None):
            batch = decoder.decode(frame)
            if isinstance(batch, LogBatch):
                rows = selector.rows(batch, position)
                if rows:
                    candidates.append(_CandidateBatch(batch, position, rows))
                position += batch.summary.entries
            if time_slice.is_used_up():
                await time_slice.let_others_run()
        if faults:
            raise IntegrityError(f"entries may be missing, as a start found: {faults[0]}")

    def _next_header(self, segment: int, tail: Extent) -> Header | None:
        for later in range(segment + 1, tail.segment + 1):
            if later in self._catalog.headers:
                return self._catalog.headers[later]
        return None

    async def _is_filtered_out(self, extent: Extent, decoder: SegmentDecoder, search: Search) -> bool:
        """Return whether the segment's filter shows that it lacks the wanted owner, or all wanted keys."""
        if extent.filter_at is None or (search.keys is None and search.owner is None):
            return False
        data = await asyncio.to_thread(self._catalog.read, extent.segment, extent.filter_at)
        frame = frame_at(memoryview(data), 0)
        if frame is None or frame.kind != END:
            return False  # Without its filter the segment is read in full, which names the damage.
        closing = decoder.decode(frame)
        assert isinstance(closing, Closing)
        pseudonyms = PseudonymFilter(closing.filter)
        if search.keys is not None and not any(map(pseudonyms.may_contain, search.keys)):
            return True
        return bool(search.owners) and not any(map(pseudonyms.may_contain, search.owners))

    def _pages(self, candidate: _CandidateBatch, search: Search) -> Iterator[list[LogEntry]]:
        """Yield the candidate's matching entries. A page may be empty, so that the caller can pause."""
        batch = candidate.batch
        rows = sorted(candidate.rows, reverse=search.newest_first)
        rest = batch.rest()
        numbers = rest.context_numbers()
        keys = batch.keys()
        owners = rest.owners()
        times: list[int] = []
        is_bounded = search.has_time_bound or search.after is not None
        for start in range(0, len(rows), PAGE_ENTRIES):
            page_rows = rows[start : start + PAGE_ENTRIES]
            accepted = _accepted_contexts(batch, set(map(numbers.__getitem__, page_rows)), search)
            if not accepted:
                yield []
                continue
            if not times:
                times = rest.times(max(rows) + 1)
            page = []
            for row in page_rows:
                context = accepted.get(numbers[row])
                position = candidate.position + row
                if context is None or (is_bounded and not search.covers(times[row], position)):
                    continue
                key = keys[row * KEY_BYTES : (row + 1) * KEY_BYTES]
                if key == self._no_key:
                    key = b""
                owner = owners[row * OWNER_BYTES : (row + 1) * OWNER_BYTES]
                if owner == NO_OWNER:
                    owner = b""
                page.append(LogEntry(position, times[row], context, key, owner))
            yield page


def _may_reach(
    search: Search, header: Header | None, extent: Extent | None, successor: Header | None
) -> bool:
    """Return whether the search's times and positions may take in some of a segment."""
    if extent:
        oldest_us = extent.oldest
        newest_us = extent.newest
    else:
        # Entries may be missing here, from any time up to the next segment.
        oldest_us = -_UNBOUNDED
        newest_us = successor.opened if successor else _UNBOUNDED
    first_position = header.position if header else 0
    last_position = successor.position if successor else _UNBOUNDED
    if not search.covers_times(oldest_us, newest_us):
        return False
    return search.covers_positions(first_position, last_position)


def _accepted_contexts(batch: LogBatch, numbers: set[int], search: Search) -> dict[int, Context]:
    accepted = {}
    for number in numbers:
        context = batch.context(number)
        if search.accepts(context):
            accepted[number] = context
    return accepted


class _RowSelector:
    """Picks the rows that may match from the batches of one segment, which it must be given in order."""

    def __init__(self, search: Search) -> None:
        self._search = search
        # As 64-bit words, a column takes one pass however many keys are wanted.
        self._key_words = frozenset(memoryview(b"".join(search.keys or ())).cast("Q"))
        # False while the search accepts none of the contexts in the segment's table.
        self._may_accept_context = True

    def rows(self, batch: LogBatch, position: int) -> range | set[int]:
        search = self._search
        summary = batch.summary
        if summary.new_contexts:
            self._look_at_new_contexts(batch)
        if not self._may_accept_context:
            return set()
        if search.after is not None and not search.covers_positions(position, position + summary.entries - 1):
            return set()
        if search.has_time_bound and not search.covers_times(summary.oldest_us, batch.newest_us):
            return set()
        rows: range | set[int] = range(summary.entries)
        if search.keys is not None:
            rows = self._rows_with_keys(batch)
        if search.owner is not None and rows:
            column = batch.rest().owners()
            rows = {row for owner in search.owners for row in _rows_with(column, owner) if row in rows}
        return rows

    def _look_at_new_contexts(self, batch: LogBatch) -> None:
        known = batch.summary.known_contexts
        if known and self._may_accept_context:
            return
        numbers = range(known, known + batch.summary.new_contexts)
        if len(numbers) > FEW_CONTEXTS:
            self._may_accept_context = True
        else:
            self._may_accept_context = any(self._search.accepts(batch.context(number)) for number in numbers)

    def _rows_with_keys(self, batch: LogBatch) -> set[int]:
        column = memoryview(batch.keys()).cast("Q")
        if self._key_words.isdisjoint(column):
            return set()
        is_wanted = map(self._key_words.__contains__, column)
        return set(compress(range(len(column)), is_wanted))


def _rows_with(column: bytes, item: bytes) -> Iterator[int]:
    """Yield the rows at which a column of items of one length has this item."""
    offset = column.find(item)
    while offset >= 0:
        if offset % len(item) == 0:
            yield offset // len(item)
        offset = column.find(item, offset + 1)
