"""Keeps the runs of one log up to date, and answers condensed searches from them.

A summary changes speed, never an answer. Wherever a run is missing or fails its check, its segments are
searched. A segment that is damaged, or that may lack entries, gets no run, so every search reports it.
A run would hide later damage, so its segments on the volume are verified after each start, and once a day.

Runs are merged as they come, so that their number grows only with the logarithm of the log's length.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any

from gdpruler.audit.catalog import SegmentCatalog
from gdpruler.audit.entries import LogEntry, Search
from gdpruler.audit.headers import Extent
from gdpruler.audit.reader import LogReader
from gdpruler.audit.summaries.runs import RunFolder, SummaryRun
from gdpruler.audit.volume import Volume
from gdpruler.bugs import log_bug
from gdpruler.errors import IntegrityError, Unavailable
from gdpruler.pacing import Pause, paced
from gdpruler.polling import Deadline

PAUSE_SECONDS = 1.0
RETRY_SECONDS = 5
SCRUB_SECONDS = 86_400
MERGED_AT_ONCE = 4
# Summaries take at most this part of the volume, and stop growing when only half as much is free.
VOLUME_SHARE = 1 / 4
# A run's counts include its retired segments. So under a retention, one spans at most this part of that.
RETENTION_SHARE = 1 / 10


class LogSummaries:
    def __init__(
        self, folder: RunFolder, catalog: SegmentCatalog, reader: LogReader, on_fault: Callable[[str], None]
    ) -> None:
        self._folder = folder
        self._catalog = catalog
        self._reader = reader
        self._runs: list[
            SummaryRun
        ] = []  # oldest first. It is replaced, not changed, since searches go through it.
        self._on_fault = on_fault
        self._damaged: set[int] = set()
        self._next_scrub = Deadline(0)
        self._unscrubbed: list[int] = []
        self._unsummarised = 0  # the closed segments that are yet to get a run
        self._lacks_room = False
        self._is_working = True

    async def load(self) -> None:
        with contextlib.suppress(OSError):
            self._runs = await asyncio.to_thread(self._folder.load)

    def status(self) -> dict[str, Any]:
        return {
            "bytes": self._size,
            "files": len(self._runs),
            "segmentsBehind": self._unsummarised,
            "isWorking": self._is_working,
            "lacksRoom": self._lacks_room,
        }

    @property
    def _size(self) -> int:
        return sum(run.table.size for run in self._runs)

    # Searching.

    async def search(self, search: Search, tail: Extent) -> AsyncIterator[list[LogEntry]]:
        stretches = self._stretches(tail.segment + 1)
        # One person has few rows in each run, so one trip to a thread reads them all.
        runs = [run for _, run in stretches if run is not None and search.owner is not None]
        ready = await paced(partial(self._read_all, runs, search)) if runs else {}
        for segments, run in reversed(stretches) if search.newest_first else stretches:
            rest = search
            if run in ready:
                for page in ready[run]:
                    yield page
                continue
            if run is not None:
                pages = run.search(search, self._catalog)
                try:
                    while (found := await asyncio.to_thread(next, pages, None)) is not None:
                        if found:
                            yield found
                            rest = replace(search, after=found[-1].position)
                    continue
                except IntegrityError:
                    await self._drop([run])
            async for page in self._reader.search(rest, tail, segments):
                yield page

    def _read_all(
        self, runs: list[SummaryRun], search: Search, pause: Pause
    ) -> dict[SummaryRun | None, list[list[LogEntry]]]:
        """Return the pages of each run that can be read."""
        ready: dict[SummaryRun | None, list[list[LogEntry]]] = {}
        for run in runs:
            pages = []
            with contextlib.suppress(IntegrityError):
                for page in run.search(search, self._catalog):
                    pages.append(page)
                    pause()
                ready[run] = list(filter(None, pages))
        return ready

    def _stretches(self, stop: int) -> list[tuple[range, SummaryRun | None]]:
        """Divide the segments before `stop` into those of each run, and those between."""
        stretches: list[tuple[range, SummaryRun | None]] = []
        start = self._catalog.first
        for run in self._runs:
            if run.segments.stop <= start or run.segments.stop > stop:
                continue
            if run.segments.start > start:
                stretches.append((range(start, run.segments.start), None))
            stretches.append((range(max(start, run.segments.start), run.segments.stop), run))
            start = run.segments.stop
        return [*stretches, (range(start, stop), None)]

    # Upkeep.

    async def run_once(self, open_segment: int, volume: Volume, volume_bytes: int, retention_ms: int) -> bool:
        """Take one step, and return whether there may be another."""
        longest_us = retention_ms * 1000 * RETENTION_SHARE
        await self._drop([run for run in self._runs if volume.is_full or self._is_outdated(run, longest_us)])
        share = min(volume.total, volume_bytes) * VOLUME_SHARE
        spare = volume.free - volume.reserve - share / 2
        due = self._segments_due(open_segment)
        self._unsummarised = len(due)
        self._lacks_room = bool(due) and (spare < 0 or self._size > share)
        if self._unscrubbed or self._next_scrub.has_passed:
            self._is_working = True
            await self._scrub()
            return True
        group = self._runs_to_merge(spare, longest_us)
        is_behind = open_segment < self._catalog.last  # by a checkpoint, which comes within a second
        has_work = bool(group or (due and not self._lacks_room))
        self._is_working = has_work or is_behind
        if group:
            await self._merge(group)
        elif has_work:
            await self._condense(due[0])
        return has_work

    async def _scrub(self) -> None:
        """Verify one summarised segment. If it is damaged, searches read it again, and so report it."""
        if self._next_scrub.has_passed:
            self._next_scrub = Deadline(SCRUB_SECONDS)
            self._unscrubbed = sorted(self._catalog.on_volume)
            return
        segment = self._unscrubbed.pop()
        runs = [run for run in self._runs if segment in run.segments]
        if not runs or segment not in self._catalog.on_volume:
            return
        try:
            await paced(partial(self._folder.verify_source, segment))
        except IntegrityError as fault:
            if segment >= self._catalog.first:  # or it has just been retired
                self._damaged.add(segment)
                await self._drop(runs)
                self._on_fault(str(fault))

    def _is_outdated(self, run: SummaryRun, longest_us: float) -> bool:
        first = self._catalog.first
        # A run that was merged under a longer retention is made again, from what is left of its segments.
        is_too_long = len(run.segments) > 1 and 0 < longest_us < run.newest_us - run.oldest_us
        return run.segments.stop <= first or (is_too_long and run.segments.start < first)

    def _segments_due(self, open_segment: int) -> list[int]:
        between = [segments for segments, run in self._stretches(open_segment) if run is None]
        return [segment for segments in between for segment in segments if self._is_sound(segment)]

    def _is_sound(self, segment: int) -> bool:
        catalog = self._catalog
        if segment in self._damaged or segment not in catalog.headers or catalog.extent(segment) is None:
            return False
        return not catalog.headers[segment + 1].faults

    def _runs_to_merge(self, spare_bytes: float, longest_us: float) -> list[SummaryRun]:
        """Return the first runs in a row of which the oldest has at most half of their segments."""
        for start in range(len(self._runs) - MERGED_AT_ONCE + 1):
            group = self._runs[start : start + MERGED_AT_ONCE]
            lengths = [len(run.segments) for run in group]
            has_no_gap = sum(lengths) == group[-1].segments.stop - group[0].segments.start
            span_us = max(run.newest_us for run in group) - min(run.oldest_us for run in group)
            fits = sum(run.table.size for run in group) < spare_bytes and not 0 < longest_us < span_us
            if has_no_gap and fits and lengths[0] <= sum(lengths[1:]):
                return group
        return []

    async def _condense(self, segment: int) -> None:
        try:
            self._add(await paced(partial(self._folder.condense, segment)))
        except IntegrityError:
            self._damaged.add(segment)

    async def _merge(self, group: list[SummaryRun]) -> None:
        with contextlib.suppress(IntegrityError):  # then all of them are made again
            merged = await paced(partial(self._folder.merge, group))
            self._runs = [run for run in self._runs if run not in group]
            self._add(merged)
        await self._drop(group)

    def _add(self, run: SummaryRun) -> None:
        self._runs = sorted([*self._runs, run], key=lambda each: each.segments.start)

    async def _drop(self, runs: list[SummaryRun]) -> None:
        self._runs = [run for run in self._runs if run not in runs]
        for run in runs:
            with contextlib.suppress(OSError):
                await asyncio.to_thread(run.table.path.unlink)


async def keep_summarising(step: Callable[[], Awaitable[bool]]) -> None:
    """Take steps until this is cancelled. Each returns whether there may be another at once."""
    while True:
        pause = PAUSE_SECONDS
        try:
            while await step():
                pass
        except (OSError, Unavailable):  # the volume or the archive, and status reports either
            pause = RETRY_SECONDS
        except Exception as error:
            log_bug(error)
            pause = RETRY_SECONDS
        await asyncio.sleep(pause)
