"""One request's work on the working set, from `begin` to `finish`, with nothing else running between.

A request that meets data which is not at hand is undone by `wait`, and begins again once that is loaded.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable
from random import Random
from time import monotonic
from typing import Any

from gdpruler import limits
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.tagged import Tagged
from gdpruler.datatypes.undo import UndoLog, _Call
from gdpruler.datatypes.values import Value
from gdpruler.errors import Aborted, CommandError, GdprulerError, IntegrityError, Unavailable
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.messaging.caches import Tracker
from gdpruler.monitor.messaging.notifier import Notifier
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.items import IndexedCollection
from gdpruler.storage.loader import IndexIncomplete, ItemsNotReady, Loader, Loads
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import slot_of
from gdpruler.storage.staging import SMALL_VALUE_BYTES
from gdpruler.storage.store import Store

_COMPACTED_EVERY = 16 << 20


class TransactionTooLarge(Aborted):
    """A transaction has taken too much memory or time, and none of it is kept."""


def _restore(record: Record, *state: Any) -> None:
    record.value, record.written, record.commit = state
    record.valid_until = 0


def _restore_metadata(record: Record, *state: Any) -> None:
    record.exists, record.is_damaged, record.kind, record.subject, record.terms = state[:5]
    record.pinned, record.expires_at = state[5:]


def _untold(tell: Callable[[], None]) -> None:
    """News lies in the undo log, and so is dropped with what it is about."""


class Transaction:
    def __init__(
        self,
        store: Store,
        loader: Loader,
        health: Health,
        configuration: Configuration,
        recorder: Recorder,
        notifier: Notifier,
        serves: Callable[[int], bool] | None,
    ) -> None:
        """With shards, `serves` tells whether a slot is this enforcer's."""
        self.now = 0
        self.undo = UndoLog()
        self.awaits = 0  # the commit that the engine must have before the reply is given
        self.commands = 0  # that were allowed
        self.depth = 0  # of commands that a script or SORT has called
        self.notifier = notifier
        self.tracker: Tracker | None = None  # if its connection has a cache
        self._store = store
        self._records = store.working_set.records
        self._working_set = store.working_set
        self._commits = store.commits
        self._loader = loader
        self._health = health
        self._configuration = configuration
        self._recorder = recorder
        self._watchers = notifier.watchers
        self._serves = serves
        self._now = store.clock.now
        # These spare most requests the checks that few need.
        self._is_guarded = self._needs_release = self._has_news = False
        self._slot: int | None = None
        self._log_mark = self._held = self._compacted_at = 0
        # These outlast an attempt.
        self._loads: Loads | None = None
        self._seed = 0
        self._random: Random | None = None

    def begin(self) -> None:
        """For one request, or for several in a row if each is finished before the next."""
        self.now = self._now()
        self._log_mark = self._recorder.mark()
        self._is_guarded = (
            self._serves is not None or monotonic() >= self._health.good_until or bool(self._watchers.ready)
        )

    def record(self, caller: Caller, db: int, name: bytes) -> Record:
        """The key's record, which need not exist."""
        if self._is_guarded:
            self._guard(db, name)
        record = self._records[db].get(name)
        if record is None or self.now >= record.valid_until or record.epoch != self._working_set.epoch:
            if len(name) > limits.KEY_BYTES:
                raise CommandError(f"a key has at most {limits.KEY_BYTES} bytes")
            record = self.find(db, name) or self._store.missing_record(db, name, caller.principal)
        record.used = self.now
        if record.commit > self._commits.acknowledged:
            self._depend_on(record.commit)
        return record

    def find(self, db: int, name: bytes) -> Record | None:
        """The record if it is live, under the owner that the manifests in force name."""
        record = self._store.find(db, name, self.now)
        if record is None or record.valid_until:
            return record
        try:
            return self._store.read_owner(record, self.now)
        except NotLoaded as miss:
            if not isinstance(self.failure_of(miss), IntegrityError):
                raise
        self._store.index.reattribution.unread.discard(self._store.index.names[db][name])
        return self._store.find(db, name, self.now)  # what cannot be read stays its stored owner's

    def tagged(self, record: Record) -> tuple[Tagged, IndexedCollection | None]:
        """An itemized collection with nothing erased or expired left in it. A new one has no index yet."""
        value, index, epoch = record.value, self._store.index.items, self._working_set.epoch
        if isinstance(value, Tagged) and value.is_new:
            value.parts.undo = self.undo
            return value, None
        entry = self._store.index.names[record.db][record.name]
        indexed = index.collections.get(entry)
        if indexed is None or not indexed.is_whole:
            raise ItemsNotReady(entry)
        if indexed.terms is not record.terms or indexed.epoch != epoch:
            if indexed.basis != self._store.items.basis(record):
                raise ItemsNotReady(entry)
            indexed.terms, indexed.epoch = record.terms, epoch
        # It waits once: what expires after that is only hidden, or steady expiry could keep it waiting.
        if (indexed.pending or index.next_due <= self.now) and not (
            self._loads and self._loads.settled.get(entry) == epoch
        ):
            certain = self._store.clock.certain(self.now)
            index.take_due(certain)
            if indexed.pending or index.next_due <= certain:
                raise ItemsNotReady(entry)
        if not isinstance(value, Tagged):
            raise NotLoaded([(record.db, record.name, None)])
        value.parts.undo = self.undo
        return value, indexed

    def require_upgraded(self, what: str) -> None:
        self._health.require_upgraded(what)

    def use_index(self) -> None:
        """For a command whose reply depends on every key."""
        self._health.require_serving()
        if not self._store.index.is_whole:
            raise IndexIncomplete
        self.await_everything()

    def exists(self, db: int, name: bytes) -> bool:
        """For a key that was decided on earlier, and has been watched since."""
        return self._store.find(db, name, self.now) is not None

    def await_everything(self) -> None:
        self._depend_on(self._commits.open.number - 1)
        self._depend_on(self._commits.newest)

    def each(self, entries: list[Entry], use: Callable[[Record, Any], Any]) -> list[Any]:
        """What `use` makes of each live record and its value, or None where a check fails."""
        self.use_index()
        results: list[Any] = []
        missing, now, epoch = NotLoaded([]), self.now, self._working_set.epoch
        for entry in entries:
            record = self._records[entry.group.db].get(entry.name)
            if record is None or now >= record.valid_until or record.epoch != epoch:
                record = self._store.find(entry.group.db, entry.name, now)
                assert record is not None
            if record.value is None and self._loads is None:
                missing.wanted.append((record.db, record.name, None))
                continue
            try:
                if record.value is None:
                    raise NotLoaded([(record.db, record.name, None)])
                results.append(use(record, record.value))
            except NotLoaded as miss:
                results.append(None)
                if (failure := self.failure_of(miss)) is None:
                    if isinstance(miss, ItemsNotReady):
                        raise
                    missing.wanted += miss.wanted
                elif not isinstance(failure, IntegrityError):
                    raise failure from None
        if missing.wanted:
            raise missing
        return results

    def change(self, record: Record) -> None:
        """Comes before any change to the record, but for what `overwrite` does."""
        state = (record.exists, record.is_damaged, record.kind, record.subject, record.terms)
        self.undo.append((_restore_metadata, record, *state, record.pinned, record.expires_at))
        record.metadata = None
        self.overwrite(record, record.value, record.written)

    def delete(self, record: Record) -> None:
        self.change(record)
        record.exists = record.is_damaged = False
        record.value = None
        record.valid_until = record.pinned = record.expires_at = 0

    def overwrite(self, record: Record, value: Value | None, written: int) -> None:
        self.undo.append((_restore, record, record.value, record.written, record.commit))
        record.value, record.written = value, written
        self.awaits = self._commits.open.number
        if record.commit != self.awaits:
            self._commits.add(record)

    def announce(self, record: Record, event: str, *, is_write: bool = True) -> None:
        """Comes after the change. With no event, nothing has changed that a client could see."""
        if event and self._watchers.interests:
            self._tell_afterwards(self.notifier.changed(record, event, self.tracker, is_write))

    def announce_new(self, record: Record, replaces: Entry | None) -> None:
        if self._watchers.interests:
            if replaces is not None:
                self._tell_afterwards(self.notifier.replaced(replaces, record.address))
            self.announce(record, "new", is_write=False)

    def publish(self, caller: Caller, channel: bytes, message: bytes, is_sharded: bool) -> int:
        count, send = self.notifier.broker.publish(caller, channel, message, is_sharded, self.now)
        self._tell_afterwards(send)
        if len(message) > SMALL_VALUE_BYTES:
            self.hold(len(message))
        if (newest := self._commits.newest) > self._commits.acknowledged:  # the message waits for it too
            self.awaits = max(self.awaits, newest)
        return count

    def hold(self, size: int) -> None:
        self._held, self._needs_release = self._held + size, True
        if self._held > self._most_held:
            raise self._overdrawn()

    def compact(self, mark: int) -> None:
        """What came after `mark` can now be undone only as a whole, so each record's first state will do."""
        if self._held > self._compacted_at + _COMPACTED_EVERY:
            seen = set[Record]()
            for taken in self.undo.take_since(mark):
                if not isinstance(taken, _Call):
                    self.undo.add(taken)
                    continue
                step = taken.call
                if step[0] is not _restore or step[1] not in seen:
                    self.undo.append(step)
                elif isinstance(step[2], bytes):
                    self._held -= len(step[2])
                if step[0] is _restore:
                    seen.add(step[1])
            self._compacted_at = self._held

    @property
    def random(self) -> Random:
        if self._random is None:
            self._seed = self._seed or secrets.randbits(63) + 1
            self._random, self._needs_release = Random(self._seed), True
        return self._random

    def failure_of(self, miss: NotLoaded) -> GdprulerError | None:
        """Why another attempt would not help."""
        if self._loads is None or not miss.wanted:
            return None
        if self._loads.size > self._most_held:
            return self._overdrawn()
        return self._loads.failed.get(miss.wanted[0])

    def mark(self) -> int:
        """Return the present position in the transaction, which `roll_back` can return to."""
        return self.undo.mark()

    def roll_back(self, mark: int = 0) -> None:
        self.undo.roll_back(mark)

    def wait(self, miss: NotLoaded, callback: Callable[[None], None]) -> None:
        """Leaves no trace of the attempt, and calls back when it is worth another."""
        if self.undo.mark():
            self.roll_back()
        self._recorder.retract(self._log_mark)
        self.awaits = self.commands = self._held = self._compacted_at = 0
        self._slot = self._random = None
        self._loads, self._needs_release = self._loads or Loads(), True
        self._loader.load(miss, self._loads, callback)

    def finish(self) -> int:
        """What has not been rolled back now belongs to the open commit. Returns `awaits`."""
        awaits, self.awaits = self.awaits, 0
        self._recorder.allowed += self.commands
        self.commands = 0
        if self._needs_release:
            self.release()
        if self.undo.mark():
            if self._has_news:
                self._tell()
            self.undo.clear()
        self._log_mark = self._recorder.mark()
        return awaits

    def release(self) -> None:
        if self._loads is not None:
            self._loader.release(self._loads)
        self._loads = self._random = self._slot = None
        self._seed = self._held = self._compacted_at = 0
        self._needs_release = False

    def _tell_afterwards(self, tell: Callable[[], None]) -> None:
        self.undo.append((_untold, tell))
        self._has_news = True

    def _tell(self) -> None:
        self._has_news = False
        for step in self.undo.take_since(0):
            if isinstance(step, _Call) and step.call[0] is _untold:
                step.call[1]()
        if self._watchers.ready:
            self._watchers.serve()
            self._is_guarded |= bool(self._watchers.ready)

    def _guard(self, db: int, name: bytes) -> None:
        self._health.require_serving()
        if self._serves is not None:
            self._require_slot(name, self._serves)
        if self._watchers.ready and (db, name) in self._watchers.ready and not self._watchers.is_serving:
            raise NotLoaded([])

    @property
    def _most_held(self) -> int:
        return limits.REPLY_BYTES + 2 * self._configuration.value_limit

    def _overdrawn(self) -> TransactionTooLarge:
        return TransactionTooLarge(
            f"one command or transaction handles at most {self._most_held} bytes of values"
        )

    def _depend_on(self, number: int) -> None:
        if number > self.awaits:
            self.awaits = number
        if self._commits.open.follows < number < self._commits.open.number:
            self._commits.open.follows = number

    def _require_slot(self, name: bytes, serves: Callable[[int], bool]) -> None:
        """Requests are routed by the keys that they declare. This catches those that a script did not."""
        slot = slot_of(name)
        if not serves(slot):
            if self.depth:
                raise CommandError("Script attempted to access a non local key in a cluster node")
            raise Unavailable(f"slot {slot} is moving")
        if self._slot not in (None, slot):
            raise CommandError("Script attempted to access keys that do not hash to the same slot")
        self._slot, self._needs_release = slot, True
