"""One request's work on the working set.

    begin ──► commands ──► finish ──► the reply waits for the commit that `finish` returned
      ▲           │
      └── wait ◄──┘ data is not at hand

The rules:

1. A transaction never awaits. Nothing else runs between `begin` and `finish`, which makes a command, a
   script or a MULTI atomic, and puts all of its changes into the same commit.
2. Every change that a command makes to a record goes through here. It is saved in the undo log, and joins
   the open commit.
3. An attempt that meets missing data leaves no trace. `wait` takes back its changes, its announcements and
   its entries in the audit log, and the request begins again once the data is loaded.
4. No reply comes before what it rests on is stored. A transaction notes the newest commit among the records
   that it wrote *or only read*, since a reader must not see a write that may still be lost. `finish` returns
   that number, and the caller gives the reply only when `Acknowledgements` says that the engine has it. The
   two callers that reply are `Runner.atomically` and, for Redis's protocol, the connection's outbox.
"""

from __future__ import annotations

import secrets
from random import Random

from mypy_extensions import mypyc_attr

from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.tagged import Tagged
from gdpruler.datatypes.undo import UndoLog
from gdpruler.datatypes.values import Value
from gdpruler.errors import GdprulerError
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.allowance import MemoryAllowance
from gdpruler.monitor.execution.announcements import Announcements
from gdpruler.monitor.execution.guard import KeyGuard
from gdpruler.monitor.execution.services import Services
from gdpruler.monitor.health import ITEMS_FORMAT
from gdpruler.monitor.messaging.caches import Tracker
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.loads import Loads, Retry, Wanted
from gdpruler.storage.misses import IndexIncomplete, ItemsNotReady
from gdpruler.storage.record import SMALL_VALUE_BYTES, Record, SavedMetadata, SavedValue


@mypyc_attr(acyclic=True, free_list_len=1)
class Savepoint:
    """A position in a transaction, to which it can be rolled back."""

    __slots__ = ("announcements", "log", "undo")

    def __init__(self, undo: int, announcements: int, log: int) -> None:
        self.undo = undo
        self.announcements = announcements
        self.log = log  # a rollback leaves the audit log alone, but a caller may retract entries from here


class Transaction:
    """One object serves all the requests of a connection, one after the other."""

    def __init__(self, services: Services) -> None:
        self.now = 0  # Unix microseconds, fixed from `begin` on
        self.undo = UndoLog()
        self.announcements = Announcements(services.notifier)
        self.allowance = MemoryAllowance(services.configuration)
        self.guard = KeyGuard(services)
        self._store = services.store
        self._access = services.store.access
        self._acknowledgements = services.store.acknowledgements
        self._clock = services.store.clock
        self._health = services.health
        self._recorder = services.recorder

        # Of this attempt.
        self._awaited_commit = 0
        self._allowed_commands = 0
        self._log_mark = 0
        self._random: Random | None = None

        # Of this request, over all its attempts.
        self._loads: Loads | None = None
        self._seed = 0

    # Beginning and ending.

    def begin(self) -> None:
        """Begin one request, or several in a row if each is finished before the next."""
        self.begin_at(self._clock.now())

    def begin_at(self, now: int) -> None:
        self.now = now
        self._log_mark = self._recorder.mark()
        self.guard.review()

    def finish(self) -> int:
        """Keep all that has not been rolled back. Return the commit that the reply must wait for, or 0."""
        awaited_commit = self._awaited_commit
        if self._allowed_commands:
            self._recorder.count_allowed(self._allowed_commands)
        self.undo.clear()
        self.release()
        if self.announcements.mark():
            self.announcements.send()
            self.guard.review()
        self._log_mark = self._recorder.mark()
        return awaited_commit

    def wait(self, miss: NotLoaded, retry: Retry) -> None:
        """Take back the attempt, and call `retry` when it is worth another."""
        self.roll_back()
        self._recorder.retract(self._log_mark)
        self._end_attempt()
        loads = self._loads
        if loads is None:
            loads = self._access.new_loads()
            self._loads = loads
        self._access.load(miss, loads, retry)

    def release(self) -> None:
        """Let go of what was loaded for the request. `finish` does so, and a caller that gives up must."""
        self._end_attempt()
        self._seed = 0
        if self._loads is not None:
            self._loads.release()
            self._loads = None

    def _end_attempt(self) -> None:
        self._awaited_commit = 0
        self._allowed_commands = 0
        self._random = None
        self.allowance.reset()
        self.guard.forget_slot()

    def mark(self) -> Savepoint:
        return Savepoint(self.undo.mark(), self.announcements.mark(), self._recorder.mark())

    def roll_back(self, savepoint: Savepoint | None = None) -> None:
        """Take back the changes and announcements since the savepoint, or all of them."""
        self.undo.roll_back(0 if savepoint is None else savepoint.undo)
        self.announcements.roll_back(0 if savepoint is None else savepoint.announcements)

    def count_allowed_command(self) -> None:
        self._allowed_commands += 1

    def count_queued_reply(self, size: int) -> None:
        """Count the reply to one command of a MULTI, which stays in memory until the last has run."""
        self.allowance.take(size)
        self.allowance.compact(self.undo, 0)

    def use_tracker(self, tracker: Tracker | None) -> None:
        """Set the client-side cache of the transaction's connection."""
        self.announcements.use_tracker(tracker)

    # Reading.

    def record(self, caller: Caller, db: int, name: bytes) -> Record:
        """Return the key's record, which need not exist. This checks no rights."""
        if self.guard.is_needed:
            self.guard.check(db, name)
        record = self._access.record(db, name, caller.principal, self.now, self._loads)
        if record.commit > self._acknowledgements.acknowledged:
            self._depend_on(record.commit)
        return record

    def find(self, db: int, name: bytes) -> Record | None:
        """Return the key's record if it is live. This is for work that gives no client a reply."""
        return self._access.find(db, name, self.now, self._loads)

    def require_swept(self, entry: Entry) -> None:
        """Wait for the sweeper if a key has expired, but may yet stay for some of its items."""
        self._access.require_swept(entry.db, entry.name, self.now)

    def missing_values(self, db: int, names: list[bytes]) -> NotLoaded | None:
        """Return the miss that a command on these values would meet, so that it need not run twice.

        This is only a shortcut for a request's first attempt. It decides nothing and reports no failure.
        """
        if self._loads is not None:
            return None
        wanted: list[Wanted] | None = None
        for name in names:
            if self._access.lacks_small_value(db, name):
                if wanted is None:
                    wanted = []
                wanted.append((db, name, None))
        if wanted is None or not self._health.is_serving:
            return None
        return NotLoaded(wanted)

    def record_of(self, entry: Entry) -> Record:
        """Return the record of a live entry. `use_index` must come first."""
        return self._access.record_of(entry, self.now)

    def exists(self, db: int, name: bytes) -> bool:
        """Return whether the key exists.

        This checks no rights, so use it only for a key that the caller was already authorized to watch. It
        makes no reply wait, so no reply may rest on it.
        """
        return self._access.is_live(db, name, self.now)

    def require_fields_swept(self, db: int, name: bytes) -> None:
        """Wait for the sweeper if the key is a hash in which a field may have expired."""
        self._access.require_fields_swept(db, name, self.now, self._loads)

    def tagged_value(self, record: Record) -> Tagged:
        """Return a collection with items, once nothing erased or expired is left in it."""
        sweeps = None if self._loads is None else self._loads.sweeps
        entry = self._store.items.needs_sweeping(record, self.now, self._clock, sweeps)
        if entry is not None:
            raise ItemsNotReady(entry)
        value = record.value
        if not isinstance(value, Tagged):
            raise NotLoaded([(record.db, record.name, None)])
        value.use_undo_log(self.undo)
        return value

    def use_index(self) -> None:
        """Prepare for a reply that depends on every key."""
        self._health.require_serving()
        if not self._store.catalog.is_whole:
            raise IndexIncomplete
        self.await_everything()

    def await_everything(self) -> None:
        """Make the reply wait for every write so far."""
        self._depend_on(self._access.newest_closed_commit)
        self._depend_on(self._access.newest_commit)

    def _depend_on(self, commit: int) -> None:
        if commit > self._awaited_commit:
            self._awaited_commit = commit
        self._access.build_on(commit)

    def failure_of(self, miss: NotLoaded) -> GdprulerError | None:
        """Return why another attempt would not help, or None if it may."""
        if self._loads is None or not miss.wanted:
            return None
        if not self.allowance.covers(self._loads.size):
            return self.allowance.exceeded()
        return self._loads.failure_of(miss)

    @property
    def random(self) -> Random:
        """Random numbers that are the same at each attempt, or they would favour what is at hand."""
        if self._random is None:
            if not self._seed:
                self._seed = secrets.randbits(63) + 1
            self._random = Random(self._seed)
        return self._random

    # Writing.

    def overwrite(self, record: Record, value: Value | None, written: int) -> None:
        """Give the record a new value. `written` is 0 to restart its retention, or else its last write."""
        self.undo.add(SavedValue(record))
        self._awaited_commit = self._access.join_open_commit(record)
        record.set_value(value, written)

    def change(self, record: Record) -> None:
        """Prepare for any change to the record beyond its value."""
        self.undo.add(SavedMetadata(record))
        self.overwrite(record, record.value, record.written)

    def itemize(self, record: Record) -> None:
        """Prepare for writing a collection with items to a key whose DataPolicy may not ask for any."""
        self.undo.add(SavedMetadata(record))
        record.make_itemized()

    def delete(self, record: Record) -> None:
        self.change(record)
        record.make_missing()

    def announce(self, record: Record, event: str) -> None:
        """Queue the keyspace event of a write, after the change."""
        self.announcements.changed(record, event, True)

    def publish(self, caller: Caller, channel: bytes, message: bytes, is_sharded: bool) -> int:
        """Queue a message, and return how many subscribers may have it."""
        receivers = self.announcements.publish(caller, channel, message, is_sharded, self.now)
        if len(message) > SMALL_VALUE_BYTES:
            self.allowance.take(len(message))
        # The message waits for every write so far, and is dropped if one fails. The reply must tell that.
        newest = self._access.newest_commit
        if newest > self._acknowledgements.acknowledged:
            self._awaited_commit = max(self._awaited_commit, newest)
        return receivers

    def require_upgraded(self, what: str, needed_format: int = ITEMS_FORMAT) -> None:
        self._health.require_upgraded(what, needed_format)
