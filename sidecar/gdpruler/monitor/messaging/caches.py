"""Client-side caching: which connection may have a copy of which key, and telling it when that is outdated.

An invalidation names a key, so it reveals that the key has changed. It therefore goes only to a connection
that was given the value, or that may read the key now.
"""

from __future__ import annotations

from collections.abc import Callable

from gdpruler import limits
from gdpruler.commands.spec import READ
from gdpruler.errors import GdprulerError
from gdpruler.monitor.authorizer import READ_OWN_ITEMS, Authorizer
from gdpruler.monitor.messaging.subscriptions import Listener
from gdpruler.storage.clock import Clock
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record


class Tracker:
    """A connection with CLIENT TRACKING on."""

    def __init__(self, listener: Listener, invalidate: Callable[[list[bytes] | None], None]) -> None:
        """Track one client. `invalidate` is given the names of outdated keys, or None for all keys."""
        self.listener = listener
        self.invalidate = invalidate
        # With BCAST, the prefixes of the keys that it hears of. Otherwise it hears of the keys that it read.
        self.prefixes: set[bytes] | None = None
        self.skips_own_writes = False
        # Whether the keys that the command under way reads are to be remembered.
        self.remembers = True

    def configure(self, prefixes: set[bytes] | None, skips_own_writes: bool) -> None:
        self.prefixes = prefixes
        self.skips_own_writes = skips_own_writes

    def remember_reads(self, is_wanted: bool) -> None:
        self.remembers = is_wanted and self.prefixes is None

    def has_prefix_of(self, name: bytes) -> bool:
        return self.prefixes is not None and any(name.startswith(prefix) for prefix in self.prefixes)

    def ignores_writes_by(self, writer: Tracker | None) -> bool:
        return writer is self and self.skips_own_writes


class ClientCaches:
    def __init__(self, authorizer: Authorizer, clock: Clock) -> None:
        # Each tracker, with the names that are remembered for it.
        self.trackers: dict[Tracker, set[bytes]] = {}
        self._authorizer = authorizer
        self._clock = clock
        self._broadcasting: dict[Tracker, None] = {}
        # By name, in any database as in Redis: who has asked for the key, and whether they got a value.
        self._readers: dict[bytes, dict[Tracker, bool]] = {}

    def add(self, tracker: Tracker) -> None:
        """Begin to serve a tracker. Adding it again keeps what is remembered for it."""
        self.trackers.setdefault(tracker, set())
        if tracker.prefixes is not None:
            self._broadcasting[tracker] = None

    def remove(self, tracker: Tracker) -> None:
        for name in list(self.trackers[tracker]):
            self._forget(tracker, name)
        del self.trackers[tracker]
        self._broadcasting.pop(tracker, None)

    def remember(self, tracker: Tracker, name: bytes, has_value: bool) -> None:
        """Note that a connection has read a key. If too many are remembered, the oldest is invalidated."""
        readers = self._readers.setdefault(name, {})
        readers[tracker] = has_value or readers.get(tracker, False)
        self.trackers[tracker].add(name)
        if len(self._readers) > limits.TRACKED_KEYS:
            self._drop(next(iter(self._readers)))

    def changed(self, record: Record | Entry, writer: Tracker | None = None) -> None:
        self._tell_readers(record, writer)
        for tracker in self._broadcasting:
            if tracker.ignores_writes_by(writer) or not tracker.has_prefix_of(record.name):
                continue
            if self._may_read(tracker, record):
                tracker.invalidate([record.name])

    def rights_changed(self, entries: list[Entry]) -> None:
        """Invalidate records whose readers may have lost the right to them."""
        # With BCAST nobody knows what a client has, so it is told to drop everything.
        for tracker in self._broadcasting:
            tracker.invalidate(None)
        for entry in entries:
            self._tell_readers(entry, None)

    def empty(self) -> None:
        """Tell every connection to drop all its copies."""
        self._readers.clear()
        for tracker, names in self.trackers.items():
            names.clear()
            tracker.invalidate(None)

    def _tell_readers(self, record: Record | Entry, writer: Tracker | None) -> None:
        name = record.name
        readers = self._readers.get(name)
        if readers is None:
            return
        for tracker, has_value in list(readers.items()):
            if has_value or self._may_read(tracker, record):
                self._forget(tracker, name)
                if not tracker.ignores_writes_by(writer):
                    tracker.invalidate([name])

    def _drop(self, name: bytes) -> None:
        for tracker in list(self._readers[name]):
            self._forget(tracker, name)
            tracker.invalidate([name])

    def _forget(self, tracker: Tracker, name: bytes) -> None:
        self.trackers[tracker].remove(name)
        readers = self._readers[name]
        del readers[tracker]
        if not readers:
            del self._readers[name]

    def _may_read(self, tracker: Tracker, record: Record | Entry) -> bool:
        try:
            caller = tracker.listener.caller()
        except GdprulerError:
            return False
        lists_own = caller.owner is not None and isinstance(record, Record) and record.lists_owners
        rights = READ_OWN_ITEMS if lists_own and tracker.prefixes is None else READ
        return self._authorizer.decide(caller, rights, record, self._clock.now()).allowed
