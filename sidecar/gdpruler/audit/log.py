"""The audit log as the monitor sees it: add entries, wait for the disk, search and prove."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import Any

from gdpruler.audit.archiver import Archiver
from gdpruler.audit.catalog import Archive, no_archive
from gdpruler.audit.checkpoints import EMPTY_LEDGER
from gdpruler.audit.closed import ClosedLogs
from gdpruler.audit.disk import OpenFile, open_files
from gdpruler.audit.entries import GAP, LogEntry, Search
from gdpruler.audit.flusher import DurabilityWaiter, Flusher
from gdpruler.audit.journal import SystemJournal
from gdpruler.audit.maintenance import SegmentMaintenance
from gdpruler.audit.merging import search_all
from gdpruler.audit.pending import PendingEntries
from gdpruler.audit.pseudonyms import KeyPseudonyms
from gdpruler.audit.reader import LogReader
from gdpruler.audit.recovery import RecoveryScan
from gdpruler.audit.settings import LogSettings
from gdpruler.audit.state import LogState
from gdpruler.audit.summaries.keeper import LogSummaries, keep_summarising
from gdpruler.audit.summaries.runs import RunFolder
from gdpruler.audit.writer import LogWriter
from gdpruler.audit.written import WrittenLog
from gdpruler.buckets import Bucket
from gdpruler.errors import CommandError, IntegrityError, StartError, Unavailable
from gdpruler.keyring import Keyring


class AuditLog:
    """Keeps one enforcer's log. Entries may be added before `start`, and then follow the entry for it.

    `now` and `trusted_now` give Unix microseconds, the second only such as are beyond doubt. `witnessed` is
    a checkpoint that was kept away from the volume, against which the start looks for a rollback.
    Summaries are kept in the folder `summaries`, if there is one.
    """

    # These exist once the folder has been read.
    _writer: LogWriter
    _reader: LogReader
    _archiver: Archiver
    _flusher: Flusher

    def __init__(
        self,
        folder: Path,
        keyring: Keyring,
        *,
        origin: str,
        settings: LogSettings,
        now: Callable[[], int],
        ledger_head: Callable[[], tuple[int, bytes]],
        witnessed: bytes | None = None,
        trusted_now: Callable[[], int] | None = None,
        summaries: Path | None = None,
    ) -> None:
        self.folder = Path(folder)
        self.origin = origin
        self.settings = settings
        self.state = LogState()
        self.pending = PendingEntries()
        self.closed = ClosedLogs(self.folder, keyring, self._current_archive, summaries)
        # How far the start found the ledger to have come, by the log itself and by the witness.
        self.covered_ledger = EMPTY_LEDGER
        self.witnessed_ledger = EMPTY_LEDGER
        self._keyring = keyring
        self._now = now
        self._trusted_now = trusted_now or now
        self._ledger_head = ledger_head
        self._witnessed = witnessed
        self._summaries_folder = summaries
        self._summaries: LogSummaries | None = None
        self._archive: Archive = no_archive
        self._journal = SystemJournal(self.pending, now)
        self._pseudonyms = KeyPseudonyms(keyring)
        self._task: asyncio.Task[None] | None = None

    def configure(self, settings: LogSettings) -> None:
        """Use these settings from the next batch on."""
        self.settings = settings

    def use_archive(self, archive: Archive) -> None:
        """Say how to find the archive that is in force. It is asked anew each time that one is needed."""
        self._archive = archive

    def _current_archive(self) -> Bucket | None:
        return self._archive()

    # Starting and stopping.

    async def start(self) -> None:
        """Check the folder, and open a new segment. Neither tampering nor a full disk prevents a start."""
        scan = await self._scan_folder()
        self.covered_ledger = scan.ledger
        self.witnessed_ledger = scan.witnessed_ledger
        # This comes before the writer, whose first header records the scan's own faults too.
        self._journal.reset_faults(scan.catalog.recorded_faults())
        self._writer = LogWriter(scan, self._keyring, self.origin, self._now)
        self._reader = LogReader(scan.catalog, self._keyring)
        if self._summaries_folder is not None:
            runs = RunFolder(self._summaries_folder, scan.catalog, self._keyring)
            self._summaries = LogSummaries(runs, scan.catalog, self._reader, self._journal.report_fault)
            await self._summaries.load()
        self._archiver = Archiver(self._writer, self._keyring, self.origin, self._journal)
        self._flusher = Flusher(
            self.pending,
            self.state,
            self._journal,
            self._writer,
            SegmentMaintenance(self._writer, self._journal, self._now, self._trusted_now),
            lambda: self.settings,
            self._ledger_head,
        )
        self._record_start(scan)
        await self._flusher.try_to_flush()
        self._task = asyncio.create_task(self._run())

    async def _scan_folder(self) -> RecoveryScan:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            return await asyncio.to_thread(
                RecoveryScan, self.folder, self._keyring, self.origin, self._witnessed, self._current_archive
            )
        except OSError as error:
            raise StartError(f"the audit folder {self.folder} cannot be opened: {error.strerror}") from None

    def _record_start(self, scan: RecoveryScan) -> None:
        added_early = self.pending.oldest(len(self.pending))
        self.pending.remove_from(0)
        if scan.tail and not scan.stopped_cleanly:
            self.record(GAP, cause="crash", since=scan.last_time_us, tornBytes=scan.torn_bytes)
        for fault in scan.faults:
            self._journal.report_fault(fault)
        self.record("start")
        self.pending.extend(added_early)

    async def _run(self) -> None:
        archiving = asyncio.create_task(self._archiver.run_forever(self._room_bytes))
        summarising = asyncio.create_task(self._summarise())
        try:
            await self._flusher.run()
        finally:
            archiving.cancel()
            summarising.cancel()
            self._writer.close()
            await asyncio.wait([summarising])

    async def _summarise(self) -> None:
        if self._summaries_folder is not None:
            await keep_summarising(self._summarise_once)

    async def _summarise_once(self) -> bool:
        """Take one step for this log, or else for a closed one. Return whether there may be another."""
        assert self._summaries is not None
        limits = (self._writer.volume, self.settings.volume_bytes, self.settings.retention_ms)
        # A segment is closed for good only once a checkpoint covers the header after it.
        if await self._summaries.run_once(self._writer.checkpoint.last_segment, *limits):
            return True
        for name in self.closed.folders():
            with contextlib.suppress(IntegrityError):  # a search reports that
                log = await self.closed.open(name)
                if log.summaries and await log.summaries.run_once(log.catalog.last, *limits):
                    return True
        await asyncio.to_thread(self.closed.remove_stray_summaries)
        return False

    async def close(self) -> None:
        """Write what is pending, and end the segment so that the next start logs no gap."""
        if self._task is None or self._flusher.is_stopping:
            return
        self._flusher.stop()
        await self._task

    # Writing. The entries of requests are added to `pending`.

    def record(self, operation: str, **details: Any) -> None:
        """Log something that the enforcer did by itself."""
        self._journal.record(operation, **details)

    def when_durable(self, waiter: DurabilityWaiter, *, checkpoint: bool = False) -> None:
        """Tell `waiter` once all that was added so far is on disk, or cannot be.

        With `checkpoint`, a signed checkpoint must cover it too. The waiter is never told within this call.
        """
        if self.state.writable:
            self._flusher.add_waiter(waiter, wants_checkpoint=checkpoint)
        else:
            asyncio.get_running_loop().call_soon(waiter, Unavailable(self.state.refusal))

    async def flush(self, *, checkpoint: bool = False) -> None:
        """Wait as `when_durable` does, and raise `Unavailable` if the log cannot be written."""
        outcome: asyncio.Future[Unavailable | None] = asyncio.get_running_loop().create_future()

        def resolve(error: Unavailable | None) -> None:
            if not outcome.done():
                outcome.set_result(error)

        self.when_durable(resolve, checkpoint=checkpoint)
        error = await outcome
        if error:
            raise error

    async def archive_all(self) -> None:
        """Leave as little on the volume as the archive allows."""
        await self._archiver.run_once(lambda: 0)

    # Reading.

    def pseudonyms(self, digests: list[bytes]) -> list[bytes]:
        """Return the pseudonyms under which the log has the keys with these name digests."""
        return self._pseudonyms.of(digests)

    async def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        """Yield the matching entries a page at a time, up to the last one that was added before the call."""
        await self.flush()
        assert self._writer.tail is not None
        source = self._summaries if search.condensed and self._summaries else self._reader
        async for page in source.search(search, self._writer.tail):
            yield page

    async def search_with_closed(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        """Search this log and the closed logs beside it as one."""
        closed = [await self.closed.open(name) for name in self.closed.folders()]
        if closed:
            pages = search_all([self.search] + [log.search for log in closed], search)
        else:
            pages = self.search(search)
        async for page in pages:
            yield page

    def written(self) -> WrittenLog:
        return WrittenLog(self._writer.catalog, self._reader, self._writer.tail)

    async def files(self) -> list[OpenFile]:
        """Open the log's files, for the caller to close. A copy verifies, and has every entry so far."""
        await self.flush(checkpoint=True)
        return await self._writer.on_disk(partial(open_files, self.folder))

    # Proving.

    def checkpoint(self) -> bytes:
        """Return the newest signed checkpoint that is on disk."""
        return self._writer.note

    def consistency_proof(self, old_size: int, size: int | None = None) -> list[bytes]:
        """Prove that the log of `size` batches, by default that of `checkpoint()`, extends an earlier one.

        A proof from before the previous segment reads files, so on the event loop use `prove`.
        """
        if size is None:
            size = self._writer.checkpoint.size
        if not 0 <= old_size <= size:
            raise CommandError(f"the log has {size} batches, so there is no proof from {old_size}")
        return self._writer.catalog.consistency_proof(old_size, size)

    async def prove(self, old_size: int) -> tuple[bytes, list[bytes]]:
        """Return the newest checkpoint and its proof for a witness. A shorter log has no proof to give."""
        note = self._writer.note
        size = self._writer.checkpoint.size
        if old_size > size:
            return note, []
        proof = await asyncio.to_thread(self.consistency_proof, old_size, size)
        return note, proof

    # Status.

    @property
    def faults(self) -> list[str]:
        """The signs of tampering in the segments that are kept."""
        return self._journal.faults

    @property
    def losses(self) -> int:
        """How many gaps and retirements this run has logged."""
        return self._journal.losses

    def status(self) -> dict[str, Any]:
        status = {"origin": self.origin, "writable": self.state.writable, "faults": list(self.faults)}
        if self._task is None:
            return status
        writer = self._writer
        used_bytes = writer.bytes_on_volume
        return status | {
            "error": None if self.state.writable else self.state.refusal,
            "entries": writer.segment.next_position,
            "batches": writer.segment.tree.size,
            "checkpointed": writer.checkpoint.size,
            "segments": len(writer.catalog.headers),
            "retiredSegments": writer.catalog.first - 1,
            "archivedSegments": len(writer.catalog.copies),
            "archiveTrouble": self._archiver.trouble,
            "bytes": used_bytes,
            "roomBytes": self._room_bytes(),
            "full": writer.volume.is_full,
            "warning": writer.volume.warning(used_bytes, self.settings.volume_bytes),
            "gaps": self._journal.gaps,
            "summaries": self._summaries.status() if self._summaries else None,
        }

    def _room_bytes(self) -> int:
        return self._writer.volume.room(self._writer.bytes_on_volume, self.settings.volume_bytes)
