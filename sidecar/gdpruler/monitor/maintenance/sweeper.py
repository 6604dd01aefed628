"""Keeps collections with items fit to be used: tagged, indexed, and rid of what is erased or expired.

A command that meets one that is not waits for this. Each step handles a few items, and changes the index
only after the last thing that may be missing.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections import Counter, deque
from itertools import islice

from gdpruler.audit.entries import Context
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.tagged import REMOVAL_EVENTS, TAG, TAGGED_KINDS, Row, Tagged, plain_rows
from gdpruler.errors import GdprulerError, IntegrityError, Unavailable
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.retention import NEVER
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.index.entries import Entry, Reattributed
from gdpruler.storage.index.items import IndexedCollection
from gdpruler.storage.items import OLDEST, WITH_RECORD, pack_tag
from gdpruler.storage.loader import Loads
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import slot_of
from gdpruler.storage.store import Store

_COLLECTIONS_AT_ONCE, _READ_AT_ONCE, _CHANGED_AT_ONCE = 128, 1024, 128
_TURN_SECONDS, _IDLE_SECONDS = 0.005, 0.1


class ItemSweeper:
    def __init__(
        self,
        store: Store,
        health: Health,
        recorder: Recorder,
        ledger: LedgerWriter,
        runner: Runner,
    ) -> None:
        self.erased: Counter[bytes] = Counter()  # by pseudonym, for the erasures under way to count
        self._store = store
        self._index = store.index.items
        self._health = health
        self._recorder = recorder
        self._ledger = ledger
        self._runner = runner
        self._transaction = runner.executor().transaction
        self._watchers = runner.notifier.watchers
        self._loads: dict[Entry, Loads] = {}
        self._retagging: deque[IndexedCollection] = deque()
        self._respelt: dict[bytes, Reattributed] = {}
        self._epoch = self._now = 0

    def take_erased_count(self, pseudonym: bytes) -> int:
        return self.erased.pop(pseudonym, 0)

    async def pause(self) -> None:
        self._index.has_work.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_IDLE_SECONDS):
                await self._index.has_work.wait()

    async def run_once(self) -> None:
        store, index = self._store, self._index
        try:
            while await self._round():
                pass
        except Exception as error:
            failure = error if isinstance(error, GdprulerError) else Unavailable("items could not be swept")
            for entry in list(index.unsettled):
                self._tell(entry, failure)
            raise
        finally:
            while self._loads:
                self._runner.loader.release(self._loads.popitem()[1])
        if not store.erasures:
            self.erased.clear()
        if self._epoch != store.working_set.epoch:
            self._epoch, names = store.working_set.epoch, store.index.names
            self._watchers.retry(lambda db, name: names[db].get(name) in index.collections)
        for _ in index.compact():
            await asyncio.sleep(0)

    async def _round(self) -> bool:
        store, index, transaction = self._store, self._index, self._transaction
        self._now = store.clock.certain(store.clock.now())
        while index.next_due <= self._now:
            index.take_due(self._now)
            await asyncio.sleep(0)
        if index.next_retag <= self._now and not self._retagging:
            self._retagging.extend(each for each in index.to_retag if each.retag_at <= self._now)
            index.next_retag = min(
                (e.retag_at for e in index.to_retag if e.retag_at > self._now), default=NEVER
            )
        entries = list(islice(reversed(index.unsettled), _COLLECTIONS_AT_ONCE))
        if not entries and not self._retagging:
            return False
        self._health.require_serving()
        store.commits.close()
        transaction.begin()
        loading, ends = [], time.monotonic() + _TURN_SECONDS
        for entry in entries or [self._retagging[0].entry]:
            loading += self._attempt(entry, is_awaited=bool(entries))
            if time.monotonic() > ends:
                break
        awaits = transaction.finish()
        while self._respelt:
            self._ledger.keep_refusals(self._respelt.popitem()[1])
        await asyncio.gather(answer(store.commits.when_acknowledged, awaits), *loading, asyncio.sleep(0))
        return True

    def _attempt(self, entry: Entry, *, is_awaited: bool) -> list[asyncio.Future[None]]:
        """Takes one step, or asks for what that needs."""
        transaction, loader, failure = self._transaction, self._runner.loader, None
        mark = transaction.mark()
        try:
            is_done = self._step(entry, retags=not is_awaited)
        except NotLoaded as miss:
            transaction.roll_back(mark)
            loads = self._loads.setdefault(entry, Loads())
            if (failure := loads.failed.get(miss.wanted[0])) is None:
                return [answer(loader.load, miss, loads)]
            if isinstance(failure, IntegrityError):
                self._index.damaged.add(entry)
            is_done = True
        except BaseException:
            transaction.roll_back(mark)
            transaction.finish()
            raise
        if entry in self._loads:
            loader.release(self._loads.pop(entry))
        if is_done and is_awaited:
            self._tell(entry, failure)
            del self._index.unsettled[entry]
        elif is_done:
            self._retagging.popleft()
        return []

    def _tell(self, entry: Entry, failure: GdprulerError | None) -> None:
        waiters = self._index.unsettled[entry]
        while waiters:
            waiters.pop(0)(failure)

    def _step(self, entry: Entry, *, retags: bool) -> bool:
        """Whether nothing is left to do."""
        if entry.version and self._runner.serves and not self._runner.serves(slot_of(entry.name)):
            raise Unavailable(f"slot {slot_of(entry.name)} is moving")
        record = self._transaction.find(entry.db, entry.name) if entry.version else None
        if record is None or not entry.group.is_itemized:
            return True
        indexed, basis, value = (
            self._index.collections.get(entry),
            self._store.items.basis(record),
            record.value,
        )
        is_indexed = indexed is not None and indexed.basis == basis
        if is_indexed and indexed and indexed.is_whole and not indexed.pending and not retags:
            return True
        if not isinstance(value, Collection):
            raise NotLoaded([(record.db, record.name, None)])
        value.parts.undo = self._transaction.undo
        if not isinstance(value, Tagged) or value.untagged:
            self._tag(record, value if isinstance(value, Tagged) else TAGGED_KINDS[value.kind].around(value))
            return False
        if indexed is None or not is_indexed:
            indexed = self._index.begin(entry, basis, is_whole=False)
        if not indexed.is_whole:
            self._read(record, value, indexed)
        elif indexed.pending:
            self._review(record, value, indexed, set(islice(indexed.pending, _CHANGED_AT_ONCE)))
        else:
            return self._retag(record, value, indexed)
        self._index.damaged.discard(entry)
        return indexed.is_whole and not indexed.pending and not retags

    def _tag(self, record: Record, value: Tagged) -> None:
        """An item that was stored with no age takes its record's last write."""
        self._health.require_upgraded("a collection with items")
        policy = record.terms.policy
        tag = pack_tag(OLDEST, record.written, policy.item_retention if policy else 0, None)
        assert value.untagged is not None
        for row in plain_rows(value.untagged, _CHANGED_AT_ONCE):
            value.add(row.name, row.value, tag)
        self._transaction.change(record)
        record.value = value

    def _read(self, record: Record, value: Tagged, indexed: IndexedCollection) -> None:
        items, index = self._store.items, self._index
        indexed.cursor, rows = value.scan(indexed.cursor, _READ_AT_ONCE)
        for row in rows:
            item = items.entry(record, row, True)
            items.file(indexed, row.locator, item)
            if TAG.unpack_from(row.tag)[2] != item.group.shape.stamp.policy_retention:
                index.retag_by(indexed, 0)  # or lengthening the retention again would extend it
            if isinstance(item.subject, Reattributed) and isinstance(item.subject.former.id, bytes):
                self._respelt[item.subject.former.pseudonym] = item.subject
        indexed.is_whole = not indexed.cursor
        index.take_due(self._now)

    def _review(self, record: Record, value: Tagged, indexed: IndexedCollection, locators: set[int]) -> None:
        kept = self._delete_gone(record, value, value.located(locators))
        for row, item in kept:
            self._index.refile(indexed, row.locator, self._store.index.reattribution.gone_at(item))
        assert indexed.pending is not None
        indexed.pending -= locators

    def _retag(self, record: Record, value: Tagged, indexed: IndexedCollection) -> bool:
        """Writes the owner and the retention in force into the tags. Commands go on meanwhile."""
        items, reattribution = self._store.items, self._store.index.reattribution
        if not indexed.cursor:  # what the pass goes by, however long it takes
            indexed.retag_at = self._now
        cursor, rows = value.scan(indexed.cursor, _CHANGED_AT_ONCE)
        for row in rows:
            item, (version, written, _, _) = items.entry(record, row, True), TAG.unpack_from(row.tag)
            owner, subject = row.tag[TAG.size :], item.subject
            is_reattributed = isinstance(subject, Reattributed) and item.version != WITH_RECORD
            if (
                is_reattributed
                and reattribution.grace_ends(item) <= indexed.retag_at
                and isinstance(subject.id, bytes)
            ):
                owner = subject.id
            tag = pack_tag(version, written or version, item.group.shape.stamp.policy_retention, owner)
            if tag != row.tag:
                value.note(row, item, items.entry(record, value.retag(row, tag), True))
                self._transaction.overwrite(record, value, record.written)
        indexed.cursor = cursor
        if not cursor:
            source = record.terms.policy and record.terms.policy.item_owner
            since = source and reattribution.attribution.since(record.name, source, of_items=True)
            grace_ends = since.time + reattribution.grace if since and indexed.reattributed else 0
            self._index.retagged(indexed, grace_ends if grace_ends > indexed.retag_at else NEVER)
        return not cursor

    def _delete_gone(self, record: Record, value: Tagged, rows: list[Row]) -> list[tuple[Row, Entry]]:
        """Returns the others."""
        store, gone_at = self._store, self._store.index.reattribution.gone_at
        judged = [(row, store.items.entry(record, row, True)) for row in rows]
        gone = [(row, item) for row, item in judged if gone_at(item) <= self._now]
        if gone:
            self._recorder.require_writable()
            value.destroy([row for row, _ in gone])
            self._transaction.overwrite(record, value, record.written)
            self._transaction.announce(record, REMOVAL_EVENTS[record.kind])
            if not value.is_kept():
                self._transaction.delete(record)
                self._transaction.announce(record, "del")
        contexts: dict[bool, Context] = {}
        for row, item in gone:
            value.note(row, item, None)
            if (is_erased := item.is_erased) and self._now < item.deadline():
                stored = item.subject.stored
                self.erased[(stored if item.owned_by(stored).is_erased else item.subject).pseudonym] += 1
            if item.terms.monitor:
                if is_erased not in contexts:
                    operation = "erase" if is_erased else "expire"
                    contexts[is_erased] = self._recorder.removal_context(
                        item.group.policy, record.db, operation
                    )
                self._recorder.add(contexts[is_erased], record.digest, item.subject.pseudonym)
        return [(row, item) for row, item in judged if gone_at(item) > self._now]
