"""Logs that nobody writes any more: those of removed shards, and those that a restore has brought."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path

from gdpruler.audit.catalog import Archive, no_archive
from gdpruler.audit.entries import LogEntry, Search
from gdpruler.audit.reader import LogReader
from gdpruler.audit.recovery import RecoveryScan
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring

# Beside the live log's folder. It has a folder for each closed log.
FOLDER = "removed"


class ClosedLog:
    """Searches one closed log. Making it scans the folder, which blocks. The folder may be read-only."""

    def __init__(self, folder: Path, keyring: Keyring, archive: Archive = no_archive) -> None:
        self._scan = RecoveryScan(folder, keyring, archive=archive)
        if self._scan.is_new:
            raise IntegrityError(f"there is no audit log in {folder}")
        self._reader = LogReader(self._scan.catalog, keyring)
        self.faults = self._scan.catalog.recorded_faults() + self._scan.faults

    async def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        for fault in self._scan.faults:
            if search.on_fault is None:
                raise IntegrityError(fault)
            search.on_fault(IntegrityError(fault))
        if self._scan.tail:
            async for page in self._reader.search(search, self._scan.tail):
                yield page


class ClosedLogs:
    """Finds the closed logs that one enforcer keeps, and opens each when it is first searched."""

    def __init__(self, live_folder: Path, keyring: Keyring, archive: Archive) -> None:
        self.folder = live_folder.parent / FOLDER
        self._own: dict[str, Path] = {}
        self._live_folder = live_folder
        self._keyring = keyring
        self._archive = archive
        self._opened: dict[str, ClosedLog] = {}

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
            self._opened[name] = await asyncio.to_thread(ClosedLog, folder, self._keyring, self._archive)
        return self._opened[name]

    def forget(self, name: str) -> None:
        """Have the log opened anew when it is next searched, since its folder has been replaced."""
        self._opened.pop(name, None)
