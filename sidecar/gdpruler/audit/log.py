"""The audit log as the monitor sees it: add entries, wait for the disk, search, prove."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from gdpruler.audit import tree
from gdpruler.audit.archiver import Archiver
from gdpruler.audit.batches import ITEMS, MOST_ENTRIES, Pseudonyms
from gdpruler.audit.catalog import Archive, no_archive
from gdpruler.audit.checkpoints import EMPTY_LEDGER, LedgerHead
from gdpruler.audit.closed import ClosedLogs
from gdpruler.audit.disk import OpenFile, open_files
from gdpruler.audit.entries import NO_KEY, NO_OWNER, LogEntry, Search, system_context
from gdpruler.audit.frames import SegmentFault, segment_name
from gdpruler.audit.merging import search_all
from gdpruler.audit.reader import LogReader
from gdpruler.audit.recovery import RecoveryScan
from gdpruler.audit.sealing import STOPPED
from gdpruler.audit.settings import LogSettings
from gdpruler.audit.writer import LogWriter
from gdpruler.bugs import log_bug
from gdpruler.errors import CommandError, StartError, Unavailable
from gdpruler.keyring import Keyring

SEGMENT_BYTES = 8 << 20
BATCH_SECONDS = 0.05
LOSS_BOUND_SECONDS = 0.2
STALL_SECONDS = 5.0
CHECKPOINT_SECONDS = 1.0
# Denials are still logged while the disk refuses. Past this many, entries are counted as a gap instead.
MOST_WAITING_ENTRIES = 200_000
# Under a retention, a segment is ended after this share of it, so that a quiet log is retired too.
SEGMENTS_IN_RETENTION = 10
# Only a closed segment can make room, so a small volume needs small ones.
SEGMENTS_IN_VOLUME = 8
ARCHIVE_SECONDS = 0.1

logger = logging.getLogger(__name__)
Callback = Callable[[Unavailable | None], object]


class AuditLog:
    def __init__(
        self,
        folder: Path,
        keyring: Keyring,
        *,
        origin: str,
        now: Callable[[], int],
        ledger_head: Callable[[], LedgerHead],
        settings: LogSettings | None = None,
        segment_bytes: int = SEGMENT_BYTES,
        retention_ms: int = 0,
        witnessed: bytes | None = None,
        trusted_now: Callable[[], int] | None = None,
    ) -> None:
        self.folder = Path(folder)
        self.origin = origin
        # These may be changed at any time.
        self.segment_bytes = segment_bytes
        self.compression_level = 1
        self.retention_ms = retention_ms
        self.volume_bytes = 1 << 62
        self.archive: Archive = no_archive
        self.closed = ClosedLogs(self.folder, keyring, lambda: self.archive())
        # With no room, the volume's reserve may still be writable.
        self.writable = self.has_room = False
        # An entry has waited as long as a crash may lose. Replies should wait for `when_durable`.
        self.lagging = False
        self.faults: list[str] = []
        self.covered_ledger = self.witnessed_ledger = EMPTY_LEDGER
        self.stopped_cleanly = True
        self.losses = 0  # gaps and retirements that this run has logged
        self.pending: list[Any] = []  # added in this turn of the loop, entries can still be taken back
        self.add: Callable[[Iterable[Any]], None] = self.pending.extend
        self.pseudonyms = Pseudonyms(keyring).of
        self._keyring = keyring
        self._now = now
        # Only time that is beyond doubt retires anything: a wrong clock must not wipe the log.
        self._trusted_now = trusted_now or now
        self._ledger_head = ledger_head
        self._witnessed = witnessed
        self._waiters: list[Callback] = []
        self._committing: list[Callback] = []
        self._refusal = "the audit log is not open"
        self._gaps = 0
        self._dropped = self._dropped_since = 0
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._archiving: asyncio.Task[None] | None = None
        self._closing = self._wants_checkpoint = False
        # No entry that is still only in memory is older than this.
        self._exposed_since = 0.0
        self._checkpoint_due = 0.0
        self.state = self
        if settings:
            self.configure(settings)

    def configure(self, settings: LogSettings) -> None:
        self.segment_bytes = settings.segment_bytes
        self.volume_bytes = settings.volume_bytes
        self.retention_ms = settings.retention_ms
        self.compression_level = settings.compression_level

    def use_archive(self, archive: Archive) -> None:
        self.archive = archive

    async def start(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            scan = await asyncio.to_thread(
                RecoveryScan, self.folder, self._keyring, self.origin, self._witnessed, lambda: self.archive()
            )
        except OSError as error:
            raise StartError(f"the audit folder {self.folder} cannot be opened: {error.strerror}") from None
        self.covered_ledger, self.witnessed_ledger = scan.ledger, scan.witnessed_ledger
        self.stopped_cleanly = scan.stopped_cleanly
        self.faults = scan.catalog.recorded_faults()
        self._writer = LogWriter(scan, self._keyring, self.origin, self._now)
        self._reader = LogReader(scan.catalog, self._keyring)
        self._archiver = Archiver(self._writer, self._keyring, self.origin, self.record)
        early = self.pending[:]
        self.pending.clear()
        if scan.tail and not scan.stopped_cleanly:
            self._gaps += 1
            self.record("gap", cause="crash", since=scan.last_time, tornBytes=scan.torn_bytes)
        self._report(scan.faults)
        self.record("start")
        self.add(early)
        await self._attempt()
        self._task = asyncio.create_task(self._run())
        self._archiving = asyncio.create_task(self._archive_forever())
        self._watch()

    async def close(self) -> None:
        if self._task is None or self._closing:
            return
        self._closing = True
        self._wake.set()
        await self._task

    def record(self, operation: str, **details: Any) -> None:
        """Logs something that the enforcer did by itself."""
        self.losses += operation in ("gap", "retire-segments")
        self.add((self._now(), system_context(operation, **details), NO_KEY, NO_OWNER))

    def when_durable(self, callback: Callback) -> None:
        """Calls back, never from within this call, once all that was added so far is on disk or cannot be."""
        if self.writable:
            self._waiters.append(callback)
            self._wake.set()
        else:
            asyncio.get_running_loop().call_soon(callback, Unavailable(self._refusal))

    async def flush(self, *, checkpoint: bool = False) -> None:
        outcome: asyncio.Future[Unavailable | None] = asyncio.get_running_loop().create_future()
        self._wants_checkpoint |= checkpoint
        self.when_durable(lambda error: None if outcome.done() else outcome.set_result(error))
        if error := await outcome:
            raise error

    async def search(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        await self.flush()
        assert self._writer.tail is not None
        async for page in self._reader.search(search, self._writer.tail):
            yield page

    async def search_with_closed(self, search: Search) -> AsyncIterator[list[LogEntry]]:
        closed = [(await self.closed.open(name)).search for name in self.closed.folders()]
        async for page in search_all([self.search, *closed], search) if closed else self.search(search):
            yield page

    async def files(self) -> list[OpenFile]:
        """A copy of these verifies, and has every entry so far. The caller closes them."""
        await self.flush(checkpoint=True)
        return await self._writer.on_disk(partial(open_files, self.folder))

    async def archive_all(self) -> None:
        """Leaves as little on the volume as the archive allows."""
        await self._archiver.run_once(lambda: 0)

    def checkpoint(self) -> bytes:
        return self._writer.note

    def consistency_proof(self, old_size: int, size: int | None = None) -> list[bytes]:
        """Leads to `checkpoint()`. From before the previous segment it reads files, so prefer `prove`."""
        size = self._writer.checkpoint.size if size is None else size
        if not 0 <= old_size <= size:
            raise CommandError(f"the log has {size} batches, so there is no proof from {old_size}")
        catalog, loaded = self._writer.catalog, dict[int, tree.MerkleTree]()
        return tree.consistency_proof(lambda level, index: catalog.node(level, index, loaded), old_size, size)

    async def prove(self, old_size: int) -> tuple[bytes, list[bytes]]:
        """The newest checkpoint and the proof for a witness. A log that is shorter has no proof to give."""
        note, size = self._writer.note, self._writer.checkpoint.size
        return note, [] if old_size > size else await asyncio.to_thread(
            self.consistency_proof, old_size, size
        )

    def status(self) -> dict[str, Any]:
        status = {"origin": self.origin, "writable": self.writable, "faults": list(self.faults)}
        if self._task is None:
            return status
        catalog, segment = self._writer.catalog, self._writer.segment
        volume, used = self._writer.volume, self._writer.bytes_on_volume
        return status | {
            "error": None if self.writable else self._refusal,
            "entries": segment.header.position + segment.entries,
            "batches": segment.tree.size,
            "checkpointed": self._writer.checkpoint.size,
            "segments": len(catalog.headers),
            "retiredSegments": catalog.first - 1,
            "archivedSegments": len(catalog.copies),
            "archiveTrouble": self._archiver.trouble,
            "bytes": used,
            "roomBytes": volume.room(used, self.volume_bytes),
            "full": volume.is_full,
            "warning": volume.warning(used, self.volume_bytes),
            "gaps": self._gaps,
        }

    async def _run(self) -> None:
        try:
            while not self._closing:
                await self._wake.wait()
                self._wake.clear()
                await self._attempt()
            await self._finish()
        except Exception:
            logger.exception("the audit log has stopped")
        finally:
            self._refuse("the audit log is closed")
            if self._archiving:
                self._archiving.cancel()
            self._writer.close()

    async def _archive_forever(self) -> None:
        while True:
            await asyncio.sleep(ARCHIVE_SECONDS)
            try:
                await self._archiver.run_once(self._room)
            except Exception as error:
                log_bug(error)
                await asyncio.sleep(STALL_SECONDS)

    def _room(self) -> int:
        return self._writer.volume.room(self._writer.bytes_on_volume, self.volume_bytes)

    async def _finish(self) -> None:
        self._record_dropped()
        self.record("stop")
        while self.pending:
            await self._attempt()
            if not self.writable:
                return  # The segment stays open, so the next start logs a gap.
        self.writable = self.has_room = False
        self._writer.segment.end(STOPPED)
        await self._writer.drain()
        await self._writer.publish()

    def _watch(self) -> None:
        """The timer that cuts batches, and notices a disk that is slow or does not answer."""
        if self._task is None or self._task.done():
            return
        asyncio.get_running_loop().call_later(BATCH_SECONDS, self._watch)
        self._wake.set()
        in_flight = self._writer.in_flight
        waited = time.monotonic() - self._exposed_since
        if in_flight and not in_flight.done():
            # The next look comes a batch later, which must still be within the bound.
            self.lagging |= waited > LOSS_BOUND_SECONDS - BATCH_SECONDS
            if waited > STALL_SECONDS and self.writable:
                self._refuse("the audit log cannot be written: the disk does not answer")
        self._shed()

    def _shed(self) -> None:
        excess = len(self.pending) // ITEMS - MOST_WAITING_ENTRIES
        if excess > 0 and not self.writable:
            self._count_dropped(excess, self.pending[MOST_WAITING_ENTRIES * ITEMS])
            del self.pending[MOST_WAITING_ENTRIES * ITEMS :]

    def _shed_denials(self) -> None:
        entries = [self.pending[at : at + ITEMS] for at in range(0, len(self.pending), ITEMS)]
        if denials := [entry for entry in entries if not entry[1].allowed]:
            self._count_dropped(len(denials), denials[0][0])
            self.pending[:] = [item for entry in entries if entry[1].allowed for item in entry]

    def _count_dropped(self, count: int, since: int) -> None:
        if not self._dropped:
            self._dropped_since = since
        self._dropped += count

    def _record_dropped(self) -> None:
        if self._dropped:
            self._gaps += 1
            self.record("gap", cause="disk", since=self._dropped_since, lost=self._dropped)
            self._dropped = 0

    async def _attempt(self) -> None:
        try:
            await self._commit()
        except OSError as error:
            self._refuse(f"the audit log cannot be written: {error.strerror}")
            try:
                await self._retire()
            except OSError:
                return

    async def _commit(self) -> None:
        writer, pending = self._writer, self.pending
        self._committing, self._waiters = self._waiters, []
        wants_checkpoint, self._wants_checkpoint = self._wants_checkpoint, False
        if self.writable and not writer.volume.logs_denials:
            self._shed_denials()
        most_bytes = min(self.volume_bytes, writer.volume.total) // SEGMENTS_IN_VOLUME
        taken_at, remaining = time.monotonic(), len(pending)
        self._exposed_since = self._exposed_since or taken_at
        writer.cover(self._ledger_head())
        if not writer.is_drained:
            await writer.drain()
        while items := pending[: min(remaining, MOST_ENTRIES * ITEMS)]:
            writer.seal(items, min(self.segment_bytes, most_bytes), self.compression_level)
            del pending[: len(items)]
            remaining -= len(items)
            if remaining:
                await asyncio.sleep(0)
        if not writer.is_drained:
            await writer.drain()
        self._exposed_since = taken_at
        # A ledger head that no batch has carried is on disk only with the checkpoint.
        if not wants_checkpoint and writer.ledger in (writer.segment.ledger, writer.checkpoint.ledger):
            self._answer(None)
        is_due = taken_at >= self._checkpoint_due
        if is_due or wants_checkpoint or not self.writable or writer.ledger != writer.checkpoint.ledger:
            await self._maintain()
            self._checkpoint_due = taken_at + CHECKPOINT_SECONDS
        self._answer(None)
        self.lagging = bool(pending) and time.monotonic() - taken_at > LOSS_BOUND_SECONDS - BATCH_SECONDS
        if not self.writable:
            self._resume()
        self.has_room = not writer.volume.is_full
        if self.has_room:
            self._record_dropped()

    async def _maintain(self) -> None:
        writer = self._writer
        segment = writer.segment
        age = self._now() - segment.header.opened
        if not await writer.is_in_place():
            fault = str(
                SegmentFault(
                    segment.header.segment, 0, "the segment was removed or replaced while it was open"
                )
            )
            self._report([fault])
            writer.rotate([fault])
        elif segment.entries and 0 < self.retention_ms * 1000 < age * SEGMENTS_IN_RETENTION:
            writer.rotate()
        await writer.drain()
        if not writer.is_published:
            await writer.publish()
        await self._retire()
        await writer.measure()

    async def _retire(self) -> None:
        before = self._trusted_now() - self.retention_ms * 1000
        if self.retention_ms and (retired := await self._writer.retire(before)):
            first, last = segment_name(retired[0]), segment_name(retired[-1])
            self.record("retire-segments", first=first, last=last, before=before)
            self.faults = self._writer.catalog.recorded_faults()

    def _report(self, faults: list[str]) -> None:
        for fault in faults:
            logger.error("%s", fault)
            self.faults.append(fault)
            self.record("tampering", fault=fault)

    def _answer(self, error: Unavailable | None) -> None:
        callbacks, self._committing = self._committing, []
        for callback in callbacks:
            try:
                callback(error)
            except Exception:
                logger.exception("a caller of the audit log failed")

    def _refuse(self, cause: str) -> None:
        if cause != self._refusal and not self._closing:
            logger.error("%s", cause)
        self.writable, self.has_room, self._refusal = False, False, cause
        self._committing += self._waiters
        self._waiters = []
        self._answer(Unavailable(cause))

    def _resume(self) -> None:
        if self._task is not None:
            logger.warning("the audit log is being written again")
        self.writable, self._refusal = True, "the audit log is closed"
