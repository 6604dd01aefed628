"""After a manifest has changed whose data is whose: looks at every record, and logs how many it concerns."""

from __future__ import annotations

from functools import partial
from itertools import islice

from gdpruler.datatypes.parts import gathered
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.selection import for_reading
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.store import CHUNK, Store


class Reattributor:
    def __init__(
        self, store: Store, health: Health, recorder: Recorder, ledger: LedgerWriter, runner: Runner
    ) -> None:
        self._store = store
        self._health = health
        self._recorder = recorder
        self._ledger = ledger
        self._runner = runner
        self._reported = (-1, -1)

    async def run_once(self) -> None:
        store, index = self._store, self._store.index
        if index.unindexed.slots:
            return
        if index.reattribution.is_under_way:
            try:
                await self._apply()
            except BaseException:
                store.indexer.wake()
                raise
            store.indexer.wake_if_whole()
        progress = index.reattribution.applied, store.indexer.attempt
        if (
            progress != self._reported
            and index.is_whole
            and not index.items.unsettled
            and not self._health.outage
        ):
            self._reported = progress
            self._report()

    async def _apply(self) -> None:
        store, reattribution = self._store, self._store.index.reattribution
        changes = reattribution.changes
        if changes != reattribution.applied:
            async for _ in store.chunks(store.index.walk_all()):  # finding an entry brings it up to date
                pass
        while reattribution.unread:
            self._health.require_serving()
            for some in for_reading(store, list(islice(reattribution.unread, CHUNK))):
                await self._runner.atomically(partial(self._read, some))
        reattribution.applied = changes

    def _read(self, entries: list[Entry], executor: Executor) -> None:
        stored = [entry for entry in entries if entry.version]
        gathered(
            map(executor.transaction.find, [entry.db for entry in stored], [entry.name for entry in stored])
        )
        self._store.index.reattribution.unread.difference_update(entries)  # what is left is not live

    def _report(self) -> None:
        index = self._store.index
        if any((counts := index.reattributed()).values()):
            self._recorder.log.record("reattribution", **counts)
        formers = {s.former.id: s for listed in index.owners.reattributed.values() for s in listed.values()}
        for subject in formers.values():
            self._ledger.keep_refusals(subject)
