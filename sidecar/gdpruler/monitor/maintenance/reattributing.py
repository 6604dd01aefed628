"""Gives every record its owner after a manifest has changed whose data is whose, and logs how many moved."""

from __future__ import annotations

import asyncio
from functools import partial

from gdpruler.datatypes.parts import gathered
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.catalog import BRIEF_CHUNK, CHUNK
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.store import Store

_RETRY_SECONDS = 0.05
# A changed manifest wakes it at once. Slots that have moved do not, and call only for a new report.
_IDLE_SECONDS = 1


class Reattributor:
    def __init__(
        self, store: Store, health: Health, recorder: Recorder, ledger: LedgerWriter, runner: Runner
    ) -> None:
        self._catalog = store.catalog
        self._changes = store.upkeep.owner_changes
        self._health = health
        self._recorder = recorder
        self._ledger = ledger
        self._runner = runner
        self._reported: tuple[int, int] | None = None

    async def pause(self) -> None:
        if self._changes.is_under_way or self._owes_report():
            await asyncio.sleep(_RETRY_SECONDS)
        else:
            await self._changes.until_changed(_IDLE_SECONDS)

    async def run_once(self) -> None:
        if self._catalog.is_rebuilding:
            return
        if self._changes.is_under_way:
            await self._apply()
        if self._owes_report() and self._changes.is_complete and not self._health.outage:
            self._report()

    def _owes_report(self) -> bool:
        return self._reported != self._changes.progress()

    async def _apply(self) -> None:
        with self._changes.applying() as must_visit_all:
            if must_visit_all:
                # Finding an entry gives it the owner that its key names, or marks its value as unread.
                async for _ in self._catalog.all_chunks(BRIEF_CHUNK):
                    pass
            while unread := self._changes.unread(CHUNK):
                self._health.require_serving()
                for batch in self._catalog.batches_for_reading(unread):
                    await self._runner.atomically(partial(self._read_owners, batch))

    def _read_owners(self, entries: list[Entry], executor: Executor) -> None:
        # Finding a record reads its owner from its value. All values that are missing are loaded together.
        stored = [entry for entry in entries if entry.version]
        databases = [entry.db for entry in stored]
        names = [entry.name for entry in stored]
        gathered(map(executor.transaction.find, databases, names))
        # What is still unread is not live.
        self._changes.mark_read(entries)

    def _report(self) -> None:
        self._reported = self._changes.progress()
        counts = self._changes.counts()
        if any(counts.values()):
            self._recorder.log.record("reattribution", **counts)
        for subject in self._changes.one_subject_per_former_owner():
            self._ledger.keep_refusals(subject)
