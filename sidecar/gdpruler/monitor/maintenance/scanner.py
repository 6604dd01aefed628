"""The background scanner: deletes what has expired, and seals anew what is under an old key or owner.

It also mends the times of records that were written while the clock was wrong.

Readers never depend on it, since they judge each record for themselves. It only makes deletion real.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from gdpruler.audit.entries import Context
from gdpruler.datatypes.values import Value
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.reading import read_each
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.ledger import expire
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.catalog import BRIEF_CHUNK
from gdpruler.storage.clock import SECOND
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# With no expiry index, every record is looked at this often, or as often as a tenth of the time allows.
_BLIND_SCAN_EVERY = 5 * SECOND
_REST_PER_BLIND_SCAN = 10
_DAMAGED = Context("", "system", "reseal", allowed=False, reason="integrity", secret=True)


class Scanner:
    def __init__(self, store: Store, health: Health, recorder: Recorder, runner: Runner) -> None:
        self._store = store
        self._scans = store.upkeep.scans
        self._health = health
        self._recorder = recorder
        self._runner = runner
        self._next_blind_scan = 0

    async def run_once(self) -> None:
        if not self._store.catalog.is_whole:
            return
        self._scans.widen_to_full_scan_if_needed()
        if self._scans.is_full_scan_requested or self._is_blind_scan_due() or self._has_times_to_mend():
            await self._scan_all()
        for entries in self._scans.records_of_changed_owners():
            await self._scan(entries, were_due=False)
        for entries in self._scans.records_due():
            await self._scan(entries, were_due=True)

    def _is_blind_scan_due(self) -> bool:
        return not self._scans.has_expiry_index and self._store.clock.now() >= self._next_blind_scan

    def _has_times_to_mend(self) -> bool:
        # A shard has no records until it has opened its slots, and must not take that for the end.
        return bool(self._store.clock.leaps.corrections) and self._store.catalog.record_count > 0

    async def _scan_all(self) -> None:
        began = self._store.clock.now()
        leaps = self._store.clock.leaps
        corrections = leaps.corrections if self._has_times_to_mend() else []
        scan = self._scans.begin_full_scan()
        await self._scan(scan.entries, were_due=False)
        self._scans.finish_full_scan(scan)
        leaps.finish(corrections)
        ended = self._store.clock.now()
        self._next_blind_scan = ended + max(_BLIND_SCAN_EVERY, _REST_PER_BLIND_SCAN * (ended - began))

    async def _scan(self, entries: Iterable[Entry], *, were_due: bool) -> None:
        catalog = self._store.catalog
        async for chunk in catalog.chunks(entries, BRIEF_CHUNK):
            self._health.require_serving()
            self._recorder.require_writable()
            left = self._without_erasures_under_way(chunk, were_due=were_due)
            findings = self._scans.examine(left, were_due=were_due)
            # The entries are up to date only until the first wait.
            batches = catalog.batches_for_reading(findings.to_reseal)
            if findings.gone:
                await expire(self._store, self._recorder, findings.gone)
            for batch in batches:
                await self._runner.atomically(partial(self._reseal, batch))

    def _without_erasures_under_way(self, entries: list[Entry], *, were_due: bool) -> list[Entry]:
        """Return the entries, without the erased ones while an erasure runs.

        An erasure deletes its own records, because it counts them for the receipt. So it does with held ones
        that it ends at once. Those that came up as due are an earlier erasure's.
        """
        if not self._store.is_erasing:
            return entries
        left = [entry for entry in entries if not entry.is_erased]
        if were_due:
            return left
        now = self._store.clock.trusted
        return [entry for entry in left if not (entry.terms.stamp.spared and entry.is_ended_by_erasure(now))]

    def _reseal(self, entries: list[Entry], executor: Executor) -> None:
        transaction = executor.transaction
        # By the time that is beyond doubt, or what a wrong clock hides would keep its old key in use.
        now = self._store.clock.trusted
        transaction.begin_at(now)
        # A new version would lift an erased record above the ledger's entry, so only live ones get one.
        live = [entry for entry in self._store.catalog.current(entries) if entry.is_live(entry.terms, now)]
        if self._health.store_format < DOCUMENTS_FORMAT:  # another enforcer could not open it
            live = [entry for entry in live if not entry.terms.consent.is_shared]
        try:
            outcomes = read_each(transaction, live, self._reseal_one)
        finally:
            self._scans.finish_resealing()
        for entry, is_resealed in zip(live, outcomes, strict=True):
            if not is_resealed:
                self._recorder.add(_DAMAGED, self._store.digest(entry), entry.subject.pseudonym)

    def _reseal_one(self, record: Record, value: Value) -> bool:
        self._scans.reseal(record, value)
        return True
