"""Keeps collections with items fit to be used: tagged, indexed, and rid of what is erased or expired.

A command that meets a collection which is not fit waits for the sweeper. The sweeper works in rounds. A round
is one short transaction, which takes one step on each of several collections. A step that lacks a part of its
collection is undone by itself, and is taken again in a later round, so a slow load delays no other
collection. `sweep_steps` has the steps.
"""

from __future__ import annotations

import asyncio

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.errors import GdprulerError, IntegrityError, Unavailable
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.maintenance.item_removal import ItemRemover
from gdpruler.monitor.maintenance.sweep_steps import SweepSteps
from gdpruler.monitor.recorder import Recorder
from gdpruler.polling import Deadline
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.ledger import state as events
from gdpruler.storage.loads import Loads
from gdpruler.storage.records.addresses import slot_of
from gdpruler.storage.store import Store

_COLLECTIONS_PER_ROUND = 128
_ROUND_SECONDS = 0.005
_IDLE_SECONDS = 0.1


class ItemSweeper:
    def __init__(
        self,
        store: Store,
        health: Health,
        recorder: Recorder,
        ledger: LedgerWriter,
        runner: Runner,
    ) -> None:
        self._store = store
        self._queue = store.upkeep.sweeps
        self._health = health
        self._ledger = ledger
        self._runner = runner
        self._transaction = runner.transaction()
        self._remover = ItemRemover(store, recorder, self._transaction)
        self._steps = SweepSteps(store, health, self._transaction, self._remover)
        # For each collection whose step is waiting: what has been loaded for it so far.
        self._loads: dict[Entry, Loads] = {}
        self._loading: list[asyncio.Future[None]] = []
        self._terms_epoch = 0

    def take_erased_count(self, pseudonym: bytes) -> int:
        """Return how many of the owner's items have been deleted for an erasure that is under way."""
        return self._remover.take_erased_count(pseudonym)

    async def pause(self) -> None:
        await self._queue.until_requested(_IDLE_SECONDS)

    async def run_once(self) -> None:
        try:
            await self._sweep()
        except GdprulerError as error:
            self._queue.fail_waiters(error)
            raise
        except Exception:
            self._queue.fail_waiters(Unavailable("items could not be swept"))
            raise
        finally:
            self._steps.start_over()
            for entry in list(self._loads):
                self._release(entry)
        if not self._store.is_erasing:
            self._remover.forget_erased_counts()
        self._retry_blocked_clients()
        await self._queue.compact()

    async def _sweep(self) -> None:
        clock = self._store.clock
        while True:
            now = clock.certain(clock.now())
            if not await self._queue.gather_work(now):
                return
            await self._round(now)

    async def _round(self, now: int) -> None:
        self._health.require_serving()
        awaited = self._queue.begin_round(_COLLECTIONS_PER_ROUND)
        self._loading = []
        self._transaction.begin()
        try:
            if awaited:
                self._step_awaited(awaited, now)
            else:
                self._attempt(self._queue.next_to_retag(), now, retags=True)
        finally:
            commit = self._transaction.finish()
        for subject in self._steps.take_reattributed():
            self._ledger.keep_refusals(subject)
        for address, references in self._remover.take_erased_in_disguise().items():
            self._ledger.enter(events.DELETE, records=b"", collection=address, items=references)
        stored = answer(self._store.acknowledgements.when_acknowledged, commit)
        await asyncio.gather(stored, *self._loading, asyncio.sleep(0))

    def _step_awaited(self, entries: list[Entry], now: int) -> None:
        round_end = Deadline(_ROUND_SECONDS)
        for entry in entries:
            self._attempt(entry, now, retags=False)
            if round_end.has_passed:
                return

    def _attempt(self, entry: Entry, now: int, *, retags: bool) -> None:
        """Take one step on the collection, or ask for what that step needs."""
        self._require_slot(entry)
        savepoint = self._transaction.mark()
        try:
            is_done = self._steps.take(entry, now, retags=retags)
        except NotLoaded as miss:
            self._transaction.roll_back(savepoint)
            self._load_or_give_up(entry, miss, retags=retags)
            return
        except BaseException:
            self._transaction.roll_back(savepoint)
            raise
        self._release(entry)
        if is_done:
            self._finish(entry, None, retags=retags)

    def _require_slot(self, entry: Entry) -> None:
        if entry.version and not self._runner.serves_slot(slot_of(entry.name)):
            raise Unavailable(f"slot {slot_of(entry.name)} is moving")

    def _load_or_give_up(self, entry: Entry, miss: NotLoaded, *, retags: bool) -> None:
        if entry not in self._loads:
            self._loads[entry] = self._store.access.new_loads()
        loads = self._loads[entry]
        failure = loads.failure_of(miss)
        if failure is None:
            self._loading.append(answer(self._store.access.load, miss, loads))
            return
        if isinstance(failure, IntegrityError):
            self._store.upkeep.filing.mark_damaged(entry)
        self._release(entry)
        self._finish(entry, failure, retags=retags)

    def _release(self, entry: Entry) -> None:
        loads = self._loads.pop(entry, None)
        if loads is not None:
            loads.release()

    def _finish(self, entry: Entry, failure: GdprulerError | None, *, retags: bool) -> None:
        if retags:
            self._queue.finish_retagging()
        else:
            self._queue.finish(entry, failure)

    def _retry_blocked_clients(self) -> None:
        """Let clients that wait on a collection with items try again, if the terms have changed.

        Such a client may have gained the right to an item that is already there.
        """
        if self._terms_epoch != self._store.terms_epoch:
            self._terms_epoch = self._store.terms_epoch
            self._runner.notifier.watchers.retry(self._queue.has_indexed_items)
