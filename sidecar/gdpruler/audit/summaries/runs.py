"""A *run* is the summary of some closed segments that follow each other. All here blocks.

A run names the header that follows its last segment, and counts only for a log that has that header. The
header signs the tree of all batches before it, as every later checkpoint does. So a run cannot be passed off
for another log's, for a fork's, or for other segments of this one.
"""

from __future__ import annotations

import heapq
import shutil
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.entries import NO_OWNER, REQUESTS, LogEntry, Search
from gdpruler.audit.summaries import condensing
from gdpruler.audit.summaries.condensing import LOSS, POSITION_BYTES, REQUEST, SegmentCondenser
from gdpruler.audit.summaries.tables import Rows, SortedTable, merge
from gdpruler.audit.verification import verify_segment
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring
from gdpruler.pacing import Pause

# It rises whenever a release would make other rows of the same entries.
ROWS_FORMAT = 1
PATTERN = "log-*.sum"
_MOST_MERGED_AT_ONCE = 32
_PAGE_ENTRIES = 256


class SummaryRun:
    def __init__(self, table: SortedTable) -> None:
        self.table = table
        self.segments = range(*table.about["segments"])
        self.oldest_us: int = table.about["oldest"]
        self.newest_us: int = table.about["newest"]

    def is_of(self, catalog: SegmentCatalog) -> bool:
        about = self.table.about
        successor = catalog.headers.get(self.segments.stop)
        return about["format"] == ROWS_FORMAT and successor is not None and about["before"] == successor.salt

    def search(self, search: Search, catalog: SegmentCatalog) -> Iterator[list[LogEntry]]:
        """Yield pages of the entries that a condensed search finds here. A page may be empty."""
        if not search.covers_times(self.oldest_us, self.newest_us):
            return
        # The run may have outlived its first segments.
        first_kept = catalog.headers.get(catalog.first) if catalog.first > self.segments.start else None
        position = first_kept.position if first_kept else 0
        retired_us = first_kept.previous.newest if first_kept and first_kept.previous else 0
        if search.owner is not None:
            pages = self._of_owners(search, position, retired_us)
        else:
            pages = self._of_everyone(search, position)
        for page in pages:
            yield [
                each
                for each in page
                if search.accepts(each.context) and search.covers(each.time, each.position)
            ]

    def _of_owners(self, search: Search, first_position: int, retired_us: int) -> Iterator[list[LogEntry]]:
        reads = []
        notable = []
        recipients = self.table.about["recipients"]
        for owner in search.owners:
            for rows in self._between(owner, owner + b"\xff"):
                for key, row in rows.items():
                    if not condensing.is_of_reads(key):
                        notable.append(condensing.whole_entry(key, row))
                    elif search.operations is None and row[-1] > retired_us:
                        reads.append(condensing.condensed_entry(key, row, recipients, first_position))
                yield []
        reads.sort(key=_time_of)
        notable = sorted((each for each in notable if each.position >= first_position), key=_position_of)
        entries = list(heapq.merge(reads, notable, key=_time_of))
        if search.newest_first:
            entries.reverse()
        for start in range(0, len(entries), _PAGE_ENTRIES):
            yield entries[start : start + _PAGE_ENTRIES]

    def _of_everyone(self, search: Search, first_position: int) -> Iterator[list[LogEntry]]:
        wants_requests = search.operations is not None and search.operations <= REQUESTS
        prefix = NO_OWNER + (REQUEST if wants_requests else LOSS)
        low = prefix + first_position.to_bytes(POSITION_BYTES)
        high = prefix + b"\xff"
        if search.after is not None and search.newest_first:
            high = prefix + search.after.to_bytes(POSITION_BYTES)
        for rows in self._between(low, high, backwards=search.newest_first):
            in_time = [(key, row) for key, row in rows.items() if search.covers_times(row[0], row[0])]
            page = [condensing.whole_entry(key, row) for key, row in in_time]
            yield page[::-1] if search.newest_first else page

    def _between(self, low: bytes, high: bytes, *, backwards: bool = False) -> Iterator[Rows]:
        numbers = self.table.page_numbers(low, high)
        for number in reversed(numbers) if backwards else numbers:
            yield {key: row for key, row in self.table.page(number).items() if low <= key < high}


def _time_of(entry: LogEntry) -> int:
    return entry.time


def _position_of(entry: LogEntry) -> int:
    return entry.position


class RunFolder:
    """Reads and makes the runs of one log."""

    def __init__(self, path: Path, catalog: SegmentCatalog, keyring: Keyring) -> None:
        self.path = path
        self._scratch = path / ".parts"
        self._catalog = catalog
        self._keyring = keyring
        self._key = keyring.key("log")

    def open(self, path: Path) -> SummaryRun:
        return SummaryRun(SortedTable(path, self._key))

    def load(self) -> list[SummaryRun]:
        """Return the runs that count, oldest first, and delete all other files."""
        found = []
        for path in self.path.glob(PATTERN):
            try:
                found.append(self.open(path))
            except IntegrityError:
                path.unlink(missing_ok=True)
        runs: list[SummaryRun] = []
        # A crash may have come between a merge and the removal of its sources.
        for run in sorted(found, key=lambda run: (run.segments.start, -run.segments.stop)):
            if run.is_of(self._catalog) and not (runs and run.segments.start < runs[-1].segments.stop):
                runs.append(run)
            else:
                run.table.path.unlink(missing_ok=True)
        for draft in self.path.glob(f".{PATTERN}.new"):
            draft.unlink(missing_ok=True)
        return runs

    def verify_source(self, segment: int, pause: Pause) -> None:
        """Raise unless the segment is what the next one's header vouches for."""
        verify_segment(self._catalog, segment, self._catalog.read(segment))
        pause()

    def condense(self, segment: int, pause: Pause) -> SummaryRun:
        """Make the run of one segment, which must have an extent."""
        extent = self._catalog.extent(segment)
        if extent is None or segment not in self._catalog.headers:
            raise IntegrityError(f"segment {segment} is not there to be summarised")
        condenser = SegmentCondenser(self._catalog, self._keyring, segment)
        about = {
            "format": ROWS_FORMAT,
            "segments": [segment, segment + 1],
            "before": self._catalog.headers[segment + 1].salt,
            "oldest": extent.oldest,
            "newest": extent.newest,
            "recipients": condenser.recipients,
        }
        try:
            parts = [
                self._write_part(f"{number}", [rows], pause)
                for number, rows in enumerate(condenser.parts(extent.batches, pause))
            ]
            return self._write(self._few_of(parts, pause), about, pause)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def merge(self, runs: Sequence[SummaryRun], pause: Pause) -> SummaryRun:
        """Make one run of several that follow each other. They are left as they are."""
        about = runs[-1].table.about | {
            "segments": [runs[0].segments.start, runs[-1].segments.stop],
            "oldest": min(run.oldest_us for run in runs),
            "newest": max(run.newest_us for run in runs),
            "recipients": {key: each for run in runs for key, each in run.table.about["recipients"].items()},
        }
        try:
            return self._write(self._few_of([run.table for run in runs], pause), about, pause)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _few_of(self, tables: list[SortedTable], pause: Pause) -> list[SortedTable]:
        """Merge tables in groups until few are left, since each step of a merge looks at all its tables."""
        while len(tables) > _MOST_MERGED_AT_ONCE:
            groups = [
                tables[at : at + _MOST_MERGED_AT_ONCE] for at in range(0, len(tables), _MOST_MERGED_AT_ONCE)
            ]
            tables = [
                self._write_part(f"{len(groups)}-{number}", merge(group, condensing.combine), pause)
                for number, group in enumerate(groups)
            ]
        return tables

    def _write_part(self, name: str, parts: Iterable[Rows], pause: Pause) -> SortedTable:
        return SortedTable.write(self._scratch / name, self._key, _with_pauses(parts, pause), {})

    def _write(self, tables: list[SortedTable], about: dict[str, Any], pause: Pause) -> SummaryRun:
        first, stop = about["segments"]
        path = self.path / f"log-{first:010}-{stop - 1:010}.sum"
        rows = _with_pauses(merge(tables, condensing.combine), pause)
        return SummaryRun(SortedTable.write(path, self._key, rows, about))


def _with_pauses(parts: Iterable[Rows], pause: Pause) -> Iterator[Rows]:
    for rows in parts:
        yield rows
        pause()


def require_equal(stored: SummaryRun, rebuilt: SummaryRun) -> None:
    """Raise unless the two runs say the same."""
    rows = [chain.from_iterable(page.items() for page in run.table.pages()) for run in (stored, rebuilt)]
    if stored.table.about != rebuilt.table.about or any(one != other for one, other in zip_longest(*rows)):
        raise IntegrityError(f"the summary {stored.table.path.name} is not what the log adds up to")
