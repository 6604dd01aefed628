"""Archives and retires the closed logs, by the settings of the live one.

The live log's rules hold here too, so a closed log verifies wherever this is cut short:

1. A segment is removed only once it has a listed copy, or a checkpoint on disk says that it is retired. That
   checkpoint has the same size and root as the one before it.
2. The last segment stays on the volume, since no later header vouches for it. It goes with the whole folder,
   and only after the log's copies in the archive, which nothing else lists.
3. A log whose checkpoint or end is damaged does not go, since nobody can tell how new its entries were.
"""

from __future__ import annotations

import asyncio
import logging
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from gdpruler.audit.archiver import Archiver
from gdpruler.audit.catalog import read_checkpoint
from gdpruler.audit.closed import ClosedLog
from gdpruler.audit.disk import Disk
from gdpruler.audit.entries import RETIRE_SEGMENTS
from gdpruler.audit.frames import segment_name
from gdpruler.audit.log import AuditLog
from gdpruler.audit.notes import Signer
from gdpruler.audit.retention import first_segment_to_keep
from gdpruler.errors import GdprulerError
from gdpruler.files import sync_folder
from gdpruler.keyring import Keyring

logger = logging.getLogger(__name__)

UPKEEP_SECONDS = 2
# A folder is hidden under this name before it is deleted, so that no part of a log passes for a log.
_RETIRED = ".retired-"

Result = TypeVar("Result")


class _ClosedFolder:
    """Makes the changes to one closed log. Making it reads the checkpoint, which blocks."""

    def __init__(self, log: ClosedLog, keyring: Keyring, live: AuditLog) -> None:
        self.log = log
        self.catalog = log.catalog
        self.checkpoint = read_checkpoint(log.catalog.folder, log.catalog.verifier)
        self.archiver = Archiver(self, keyring, self.checkpoint.origin, live)
        self._disk = Disk(log.catalog.folder)
        self._signer = Signer(keyring)
        # A crash may have come between a retirement's checkpoint and its removals.
        self._has_retired_files = True

    @property
    def bytes_on_volume(self) -> int:
        extents = map(self.catalog.extent, self.catalog.on_volume)
        return sum(extent.length for extent in extents if extent)

    def on_disk(self, step: Callable[[], Result]) -> asyncio.Future[Result]:
        return asyncio.get_running_loop().run_in_executor(None, step)

    async def remove(self, segment: int) -> None:
        await self.on_disk(partial(self._disk.remove, segment))
        self.catalog.note_removed(segment)

    async def retire(self, before_us: int) -> range:
        """Sign that the segments with no entry from that time on are retired, and return their numbers."""
        first = first_segment_to_keep(self.catalog, before_us, self.checkpoint.last_segment)
        retired = range(self.catalog.first, first)
        if retired:
            checkpoint = replace(self.checkpoint, first_segment=first)
            await self.on_disk(partial(self._disk.write_checkpoint, self._signer.sign(checkpoint.text())))
            self.checkpoint = checkpoint
            self.catalog.retire_before(first)
            self._has_retired_files = True
        return retired

    async def remove_retired(self) -> None:
        if self._has_retired_files:
            await self.on_disk(partial(self._disk.remove_before, self.catalog.first))
            self.catalog.retire_before(self.catalog.first)
            self._has_retired_files = False

    def has_ended_before(self, before_us: int) -> bool:
        """Return whether the whole log is older than that, and the archive has nothing of it any more."""
        catalog = self.catalog
        tail = self.log.intact_tail
        if tail is None or tail.newest >= before_us or catalog.copies:
            return False
        return first_segment_to_keep(catalog, before_us, tail.segment) == tail.segment

    def hide(self) -> range:
        """Take the whole log away, and return the numbers of the segments that it still had."""
        folder = self.catalog.folder
        retired = range(self.catalog.first, self.catalog.last + 1)
        # No search may run between these two steps. One that is under way then finds the segments retired.
        folder.rename(folder.with_name(_RETIRED + folder.name))
        self.catalog.retire_before(retired.stop)
        return retired


class ClosedLogUpkeep:
    """`trusted_now` gives Unix microseconds that are beyond doubt. `warn` is told what fails, or None."""

    def __init__(
        self,
        live: AuditLog,
        keyring: Keyring,
        trusted_now: Callable[[], int],
        warn: Callable[[str | None], None],
    ) -> None:
        self._live = live
        self._logs = live.closed
        self._keyring = keyring
        self._trusted_now = trusted_now
        self._warn = warn
        self._trouble: str | None = None
        self._folders: dict[str, _ClosedFolder] = {}

    async def run_once(self) -> None:
        troubles = []
        for name in self._logs.folders():
            try:
                async with self._logs.unchanging:
                    cause = await self._tend(name)
            except OSError as error:
                cause = f"the volume fails: {error.strerror}"
            except GdprulerError as error:
                cause = str(error)
            if cause:
                troubles.append(f"the closed log {name} cannot be archived or retired: {cause}")
        for hidden in self._logs.folder.glob(f"{_RETIRED}*"):
            await asyncio.to_thread(sync_folder, self._logs.folder)
            await asyncio.to_thread(shutil.rmtree, hidden, ignore_errors=True)
        self._report(next(iter(troubles), None))

    async def _tend(self, name: str) -> str | None:
        """Do what is due for one log, and return why its archiving fails, if it does."""
        retention_ms = self._live.settings.retention_ms
        if self._logs.are_leaving or not (retention_ms or self._logs.has_archive):
            return None
        folder = await self._open(name)
        before_us = self._trusted_now() - retention_ms * 1000
        retired = await folder.retire(before_us) if retention_ms else range(0)
        self._record(name, retired, before_us)
        await folder.remove_retired()
        # The live log needs the room, and most searches are for that one.
        await folder.archiver.run_once(lambda: 0)
        if retired and folder.log.faults:
            self._logs.forget(name)  # its damage may have gone with those segments
        elif retention_ms and folder.has_ended_before(before_us):
            self._record(name, folder.hide(), before_us)
            del self._folders[name]
        return folder.archiver.trouble

    async def _open(self, name: str) -> _ClosedFolder:
        log = await self._logs.open(name)
        if name not in self._folders or self._folders[name].log is not log:
            self._folders[name] = await asyncio.to_thread(_ClosedFolder, log, self._keyring, self._live)
        return self._folders[name]

    def _record(self, name: str, retired: range, before_us: int) -> None:
        if retired:
            first = segment_name(retired[0])
            last = segment_name(retired[-1])
            self._live.record(RETIRE_SEGMENTS, log=name, first=first, last=last, before=before_us)

    def _report(self, trouble: str | None) -> None:
        if trouble and trouble != self._trouble:
            logger.error("%s", trouble)
        self._trouble = trouble
        self._warn(trouble)
