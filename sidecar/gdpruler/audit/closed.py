"""Logs that nobody writes any more: those of removed shards, and those that a restore has brought."""

from __future__ import annotations

import asyncio
import shutil
from collections.abc import AsyncIterator
from pathlib import Path

from gdpruler.audit.catalog import Archive, no_archive
from gdpruler.audit.entries import LogEntry, Search
from gdpruler.audit.headers import Extent
from gdpruler.audit.reader import LogReader
from gdpruler.audit.recovery import RecoveryScan
from gdpruler.audit.summaries.keeper import LogSummaries
from gdpruler.audit.summaries.runs import RunFolder
from gdpruler.audit.written import WrittenLog
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring

# Beside the live log's folder. It has a folder for each closed log.
FOLDER = "removed"


class ClosedLog:
    """Searches one closed log. Making it scans the folder, which blocks. The folder may be read-only."""

    def __init__(
        self, folder: Path, keyring: Keyring, archive: Archive = no_archive, summaries: Path | None = None
    ) -> None:
        self._scan = RecoveryScan(folder, keyring, archive=archive)
        if self._scan.is_new:
            raise IntegrityError(f"there is no audit log in {folder}")
        self.catalog = self._scan.catalog
        self._reader = LogReader(self._scan.catalog, keyring)
        self.faults = self._scan.catalog.recorded_faults() + self._scan.faults
        self.summaries = None
        if summaries is not None:
            self.summaries = LogSummaries(
                RunFolder(summaries, self.catalog, keyring), self.catalog, self._reader, self.faults.append
            )

    @property
    def intact_tail(self) -> Extent | None:
        """How far the last segment reaches, unless the log has damage that could hide later entries."""
        return None if self._scan.faults else self._scan.tail

    def written(self) -> WrittenLog:
        scan = self._scan
        return WrittenLog(
            self.catalog, self._reader, scan.tail, True, scan.stopped_cleanly, tuple(scan.faults)
        )

    async def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        for fault in self._scan.faults:
            if search.on_fault is None:
                raise IntegrityError(fault)
            search.on_fault(IntegrityError(fault))
        if self._scan.tail:
            source = self.summaries if search.condensed and self.summaries else self._reader
            async for page in source.search(search, self._scan.tail):
                yield page


class ClosedLogs:
    """Finds the closed logs that one enforcer keeps, and opens each when it is first searched."""

    def __init__(
        self, live_folder: Path, keyring: Keyring, archive: Archive, summaries: Path | None = None
    ) -> None:
        self.folder = live_folder.parent / FOLDER
        # Held by whoever changes a closed log's folder, or needs its files as of one instant.
        self.unchanging = asyncio.Lock()
        self._own: dict[str, Path] = {}
        self._live_folder = live_folder
        self._keyring = keyring
        self._archive = archive
        self._summaries = None if summaries is None else summaries / FOLDER
        self._opened: dict[str, ClosedLog] = {}

    @property
    def has_archive(self) -> bool:
        return self._archive() is not None

    @property
    def are_leaving(self) -> bool:
        """Whether the enforcer has left its store, so that the logs are for another one to look after."""
        return bool(self._own)

    def add_own(self, name: str) -> None:
        """Count this enforcer's own log among the closed ones, now that the enforcer has left its store."""
        self._own[name] = self._live_folder

    def folders(self) -> dict[str, Path]:
        """Return each closed log's folder by the log's name, in the same order every time."""
        return {path.name: path for path in sorted(self.folder.glob("[!.]*"))} | self._own

    async def open(self, name: str) -> ClosedLog:
        if name not in self._opened:
            folder = self.folders().get(name)
            if folder is None:
                raise IntegrityError(f"the closed log {name} is gone")
            summaries = None if self._summaries is None or name in self._own else self._summaries / name
            log = await asyncio.to_thread(ClosedLog, folder, self._keyring, self._archive, summaries)
            if log.summaries:
                await log.summaries.load()
            # Searches must share one with the upkeep, or they would miss the segments that it moves.
            self._opened.setdefault(name, log)
        return self._opened[name]

    def remove_stray_summaries(self) -> None:
        """Remove the summaries of logs that are gone. It blocks."""
        if self._summaries is not None:
            for path in self._summaries.glob("*"):
                if path.name not in self.folders():
                    shutil.rmtree(path, ignore_errors=True)

    def forget(self, name: str) -> None:
        """Have the log opened anew when it is next searched, since its folder has been replaced."""
        self._opened.pop(name, None)
