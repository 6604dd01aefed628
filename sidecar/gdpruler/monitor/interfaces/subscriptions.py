"""How a connection hears of what others do: channels, its cache, WATCH and blocking commands."""

from __future__ import annotations

from gdpruler.monitor.callers import Caller
from gdpruler.monitor.messaging.caches import Tracker
from gdpruler.monitor.messaging.notifier import Notifier
from gdpruler.monitor.messaging.subscriptions import Listener, Scope
from gdpruler.monitor.messaging.watchers import BlockedClient, Place, Watch


class SubscriptionInterface:
    """Registers connections. Whether one may hear of something is decided each time that it happens."""

    def __init__(self, notifier: Notifier) -> None:
        self._notifier = notifier
        self._subscriptions = notifier.broker.subscriptions
        self._watchers = notifier.watchers

    # Channels and caches.

    def permit_subscriber(self, caller: Caller, operation: str) -> None:
        """Raise `Denied` if the caller could never be sent anything."""
        self._notifier.broker.permit_subscriber(caller, operation)

    def add_listener(self, listener: Listener) -> None:
        """Have a connection that subscribes or tracks closed when its credential ends."""
        self._notifier.add_listener(listener)

    def drop_listener(self, listener: Listener) -> None:
        self._notifier.drop_listener(listener)

    def subscribe(self, scope: Scope, name: bytes, listener: Listener) -> None:
        self._subscriptions.add(scope, name, listener)

    def unsubscribe(self, scope: Scope, name: bytes, listener: Listener) -> None:
        self._subscriptions.remove(scope, name, listener)

    def count(self, scope: Scope) -> int:
        """Return how many channels or patterns have a subscriber."""
        return self._subscriptions.count(scope)

    def track(self, tracker: Tracker) -> None:
        self._notifier.track(tracker)

    def untrack(self, tracker: Tracker) -> None:
        self._notifier.untrack(tracker)

    def tracker_count(self) -> int:
        return len(self._notifier.caches.trackers)

    def event_flags(self) -> str:
        """Return the setting of `notify-keyspace-events`."""
        return self._notifier.events.setting

    def set_event_flags(self, caller: Caller, flags: str) -> None:
        self._notifier.set_flags(caller, flags)

    # WATCH and blocking commands. The keys must have been decided on already.

    def watch(self, watch: Watch, place: Place, exists: bool) -> None:
        self._watchers.watch(watch, place, exists)

    def unwatch(self, watch: Watch) -> None:
        self._watchers.unwatch(watch)

    def block(self, place: Place, client: BlockedClient) -> None:
        self._watchers.block(place, client)

    def unblock(self, place: Place, client: BlockedClient) -> None:
        self._watchers.unblock(place, client)

    def resume_blocked(self, _: None) -> None:
        """Go on serving blocked clients, after the load for which one has answered `Wakeup.LOADING`."""
        self._watchers.resume(None)

    def retry_blocked(self, places: list[Place]) -> None:
        """Let the clients that are blocked on these keys try again, though no key has changed."""
        self._watchers.retry(lambda db, name: (db, name) in places)

    def wake(self, keys: set[bytes]) -> None:
        """Treat these keys as written, in every database."""
        self._watchers.wake(lambda name: name in keys)
