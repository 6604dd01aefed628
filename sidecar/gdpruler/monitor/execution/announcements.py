"""What a transaction has to tell others: changes to keys that someone watches, and published messages.

Nothing is told while the transaction runs, because it may still be rolled back. When it finishes, the
notices go to `messaging`, which passes events and messages on only once the engine has every write so far.
"""

from __future__ import annotations

from gdpruler.monitor.callers import Caller
from gdpruler.monitor.messaging.caches import Tracker
from gdpruler.monitor.messaging.notices import Notice
from gdpruler.monitor.messaging.notifier import Notifier
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record


class Announcements:
    def __init__(self, notifier: Notifier) -> None:
        self.tracker: Tracker | None = None  # if the transaction's connection has a client-side cache
        self._notifier = notifier
        self._watchers = notifier.watchers
        self._notices: list[Notice] = []

    def use_tracker(self, tracker: Tracker | None) -> None:
        self.tracker = tracker

    def changed(self, record: Record, event: str, is_write: bool) -> None:
        """Queue a keyspace event, after the change. With no event, a client can see no change."""
        if event and self._watchers.interests:
            self._notices.append(self._notifier.changed(record, event, self.tracker, is_write))

    def created(self, record: Record, replaces: Entry | None) -> None:
        """Queue the events for a new key. `replaces` is an expired or erased record that it overwrites."""
        if replaces is not None and self._watchers.interests:
            self._notices.append(self._notifier.replaced(replaces, record.address))
        self.changed(record, "new", False)

    def remember(self, record: Record) -> Record | None:
        """Return a record as it is before a write that may hand it over, if anyone listens."""
        return record.snapshot(record.terms) if self._watchers.interests else None

    def handed_over(self, before: Record, record: Record) -> None:
        """Queue the events for a write that gives a key another owner, which is a delete and a create."""
        self.changed(before, "del", True)
        self.changed(record, "new", False)

    def publish(self, caller: Caller, channel: bytes, message: bytes, is_sharded: bool, now: int) -> int:
        """Authorize and queue a message. Return how many subscribers may have it."""
        receivers, notice = self._notifier.broker.publish(caller, channel, message, is_sharded, now)
        self._notices.append(notice)
        return receivers

    def mark(self) -> int:
        return len(self._notices)

    def roll_back(self, mark: int) -> None:
        del self._notices[mark:]

    def send(self) -> None:
        """Send all that is queued, and serve the blocked clients that it wakes."""
        notices = self._notices
        self._notices = []
        for notice in notices:
            notice.send()
        if self._watchers.ready:
            self._watchers.serve()
