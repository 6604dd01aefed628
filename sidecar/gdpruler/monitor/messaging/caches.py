"""Client-side caching: which connection may hold which key, and telling it when that is out of date."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from gdpruler import limits
from gdpruler.commands.spec import READ
from gdpruler.errors import GdprulerError
from gdpruler.monitor.authorizer import READ_OWN_ITEMS, Authorizer
from gdpruler.monitor.messaging.subscriptions import Listener
from gdpruler.storage.clock import Clock
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record


@dataclass(eq=False)
class Tracker:
    """A connection with CLIENT TRACKING on."""

    listener: Listener
    invalidate: Callable[[list[bytes] | None], None]  # None stands for all keys
    prefixes: set[bytes] | None = None  # with BCAST
    skips_own_writes: bool = False
    remembers: bool = True  # what the command under way reads
    names: set[bytes] = field(default_factory=set)


class ClientCaches:
    def __init__(self, authorizer: Authorizer, clock: Clock) -> None:
        self.trackers: dict[Tracker, None] = {}
        self._authorizer = authorizer
        self._clock = clock
        self._broadcasting: dict[Tracker, None] = {}
        # By name, in any database as in Redis: who has asked for it, and whether they were given a value.
        self._readers: dict[bytes, dict[Tracker, bool]] = {}

    def add(self, tracker: Tracker) -> None:
        self.trackers[tracker] = None
        if tracker.prefixes is not None:
            self._broadcasting[tracker] = None

    def remove(self, tracker: Tracker) -> None:
        del self.trackers[tracker]
        self._broadcasting.pop(tracker, None)
        for name in list(tracker.names):
            self._forget(tracker, name)

    def remember(self, tracker: Tracker, name: bytes, has_value: bool) -> None:
        readers = self._readers.setdefault(name, {})
        readers[tracker] = has_value or readers.get(tracker, False)
        tracker.names.add(name)
        if len(self._readers) > limits.TRACKED_KEYS:
            self._drop(next(iter(self._readers)))

    def changed(self, record: Record | Entry, writer: Tracker | None = None) -> None:
        name = record.name
        self._tell_readers(record, writer)
        for tracker in self._broadcasting:
            is_own = tracker is writer and tracker.skips_own_writes
            if (
                not is_own
                and any(map(name.startswith, tracker.prefixes or ()))
                and self._may_read(tracker, record)
            ):
                tracker.invalidate([name])

    def rights_changed(self, entries: list[Entry]) -> None:
        """With BCAST nobody knows what a client holds, so it is told to drop everything."""
        for tracker in self._broadcasting:
            tracker.invalidate(None)
        for entry in entries:
            self._tell_readers(entry)

    def empty(self) -> None:
        self._readers.clear()
        for tracker in self.trackers:
            tracker.names.clear()
            tracker.invalidate(None)

    def _tell_readers(self, record: Record | Entry, writer: Tracker | None = None) -> None:
        """Who has its value hears of a change. Anyone else does only if they may read it."""
        name = record.name
        for tracker, has_value in list(self._readers.get(name, {}).items()):
            if has_value or self._may_read(tracker, record):
                self._forget(tracker, name)
                if not (tracker is writer and tracker.skips_own_writes):
                    tracker.invalidate([name])

    def _drop(self, name: bytes) -> None:
        for tracker in list(self._readers[name]):
            self._forget(tracker, name)
            tracker.invalidate([name])

    def _forget(self, tracker: Tracker, name: bytes) -> None:
        tracker.names.remove(name)
        del self._readers[name][tracker]
        if not self._readers[name]:
            del self._readers[name]

    def _may_read(self, tracker: Tracker, record: Record | Entry) -> bool:
        try:
            caller = tracker.listener.caller()
        except GdprulerError:
            return False
        lists_own = caller.owner is not None and isinstance(record, Record) and record.lists_owners
        rights = READ_OWN_ITEMS if lists_own and tracker.prefixes is None else READ
        return self._authorizer.decide(caller, rights, record, self._clock.now()).allowed
