"""The background scanner: deletes what has expired, and seals anew what is under an old key or owner."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from gdpruler.audit.entries import Context
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.values import Value
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.selection import for_reading
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import expire
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.terms import terms_of
from gdpruler.storage.clock import SECOND
from gdpruler.storage.index.entries import Entry, Reattributed
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

# With no expiry index, every record is looked at this often, or as often as a tenth of the time allows.
BLIND_SCAN = 5 * SECOND
# Few, since nobody waits for the scan and a client's request waits for several of its turns.
SCANNED_AT_ONCE = 100
_DAMAGED = Context("", "system", "reseal", allowed=False, reason="integrity", secret=True)


class Scanner:
    def __init__(self, store: Store, health: Health, recorder: Recorder, runner: Runner) -> None:
        self._store = store
        self._health = health
        self._recorder = recorder
        self._runner = runner
        self._next_blind_scan = 0

    async def run_once(self) -> None:
        index, clock, owners = self._store.index, self._store.clock, self._store.index.owners_to_scan
        if not index.is_whole:
            return
        if owners and not index.owners.is_indexed:
            index.scans_wanted += 1
            owners.clear()
        if index.needs_scan or (index.expiry is None and clock.now() >= self._next_blind_scan):
            wanted, began = index.scans_wanted, clock.now()
            await self._scan(index.walk_all())
            index.scans_done = wanted
            self._next_blind_scan = clock.now() + max(BLIND_SCAN, 10 * (clock.now() - began))
        while owners:
            subject = next(iter(owners))
            consent = subject.consent
            await self._scan(subject.members())
            if subject.consent is consent:
                owners.discard(subject)
        if index.expiry:
            for bucket in list(index.expiry.until(clock.trusted)):
                await self._scan(bucket.members(), refile=True)

    async def _scan(self, entries: Iterable[Entry], *, refile: bool = False) -> None:
        store, index = self._store, self._store.index
        async for chunk in store.chunks(entries, SCANNED_AT_ONCE):
            self._health.require_serving()
            self._recorder.require_writable()
            # Only time that is beyond doubt deletes anything.
            now, generation, gone, outdated = store.clock.trusted, store.sealer.generation, [], []
            for entry in chunk:
                terms, group = entry.terms, entry.group
                if entry.is_erased and store.erasures:
                    continue  # the erasure counts it
                is_reattributed = isinstance(entry.subject, Reattributed)
                if (
                    index.reattribution.gone_at(entry) <= now
                    if is_reattributed
                    else not entry.is_live(terms, now)
                ):
                    gone.append(entry)
                    continue
                if refile and index.expiry:
                    index.expiry.remove(entry)
                index.schedule(entry, now)
                if group.shape.has_items and not refile:
                    index.review_items(entry)
                is_adopted = is_reattributed and index.reattribution.grace_ends(entry) <= now
                if is_adopted or group.shape.generation != generation or (group.clear and terms.encryption):
                    outdated.append(entry)
            batches = for_reading(store, outdated)
            if gone:
                await expire(store, self._recorder, gone)
            for some in batches:
                await self._runner.atomically(partial(self._reseal, some))

    def _reseal(self, entries: list[Entry], executor: Executor) -> None:
        """A new version would lift an erased record above the ledger's entry, so only live ones get one."""
        store, transaction = self._store, executor.transaction
        # By the time that is beyond doubt, or what a wrong clock hides would keep its old key in use.
        transaction.now = now = store.clock.trusted
        live = [entry for entry in store.current(entries) if entry.is_live(entry.terms, now)]
        try:
            rewritten = transaction.each(live, self._rewrite)
        finally:
            store.commits.close()
        for entry, is_whole in zip(live, rewritten, strict=True):
            if not is_whole:
                self._recorder.add(_DAMAGED, store.digest(entry), entry.subject.pseudonym)

    def _rewrite(self, record: Record, value: Value) -> bool:
        """No client can tell, so it is never undone."""
        store, subject = self._store, record.subject
        entry = store.index.names[record.db][record.name]
        if isinstance(value, Collection) and entry.group.shape.generation != store.sealer.generation:
            record.value = value.clone()
        if (
            isinstance(subject, Reattributed)
            and store.index.reattribution.grace_ends(entry) <= store.clock.trusted
        ):
            record.subject = store.index.subject(subject.id)
            record.terms = terms_of(record.terms.policy, record.subject.consent, record.terms.stamp)
        record.metadata, record.valid_until = None, 0
        self._store.commits.add(record)
        return True
