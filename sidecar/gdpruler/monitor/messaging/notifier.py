"""Passes each change of a key, or of the rights to it, on to whoever waits to hear of it."""

from __future__ import annotations

import asyncio

from gdpruler.errors import AuthenticationError, GdprulerError
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.messaging.broker import MessageBroker
from gdpruler.monitor.messaging.caches import ClientCaches, Tracker
from gdpruler.monitor.messaging.events import KeyspaceEvents, parse_flags
from gdpruler.monitor.messaging.notices import Notice
from gdpruler.monitor.messaging.subscriptions import Listener
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.policy.consent import Consent
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store


class ChangeNotice(Notice):
    """Tells of one change to a record."""

    def __init__(
        self, notifier: Notifier, record: Record, event: str, writer: Tracker | None, is_write: bool
    ) -> None:
        self._notifier = notifier
        self._record = record
        self._event = event
        self._writer = writer
        self._is_write = is_write

    def send(self) -> None:
        self._notifier.tell(self._record, self._event, self._writer, self._is_write)


class Notifier:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
    ) -> None:
        self.watchers = Watchers()
        self.broker = MessageBroker(store, health, authorizer)
        self.events = KeyspaceEvents(store, self.broker, authorizer)
        self.caches = ClientCaches(authorizer, store.clock)
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        # The connections that subscribe or track.
        self._listeners: set[Listener] = set()
        self._flags_in_manifest: str | None = None
        # Clients' caches stay valid only while this stays equal.
        self._circumstances: object = None
        # What each person who is being erased had allowed until then, by pseudonym. It decides who may hear
        # that their records are deleted.
        self._before_erasure: dict[bytes, Consent] = {}
        self._follow_manifest()

    # Changes that a transaction makes.

    def changed(self, record: Record, event: str, writer: Tracker | None, is_write: bool) -> Notice:
        """Return the notice of a change. An event that is no write breaks no WATCH, and outdates no cache."""
        if self.events.flags or self.caches.trackers:
            record = record.snapshot(record.terms)
        return ChangeNotice(self, record, event, writer, is_write)

    def replaced(self, entry: Entry, address: bytes) -> Notice:
        """Return the notice for a record that has expired or been erased, and is now written over."""
        event = "del" if entry.is_erased else "expired"
        return ChangeNotice(self, self._snapshot_of(entry, address), event, None, True)

    def tell(self, record: Record, event: str, writer: Tracker | None, is_write: bool) -> None:
        """Pass on a change that stands. `Watchers.serve` must follow."""
        self.watchers.written(record.db, record.name, breaks_watch=is_write)
        if is_write and self.caches.trackers:
            self.caches.changed(record, writer)
        if event and self.events.flags:
            self.events.raise_event(record, event)

    # Changes that no command on the record makes.

    def removed(self, entries: list[Entry], addresses: list[bytes], event: str) -> None:
        """Tell of expired, evicted or erased records. With no event, only caches and WATCH hear of it."""
        if not self.watchers.interests:
            return
        for entry, address in zip(entries, addresses, strict=True):
            self.tell(self._snapshot_of(entry, address), event, None, True)
        if self.watchers.ready:
            # Not at once: the caller may be half way through a change of policy.
            asyncio.get_running_loop().call_soon(self.watchers.serve)

    def repinned(self, entries: list[Entry]) -> None:
        if self.caches.trackers:
            self.caches.rights_changed(entries)

    def owner_changed(self, pseudonym: bytes, before: Consent, is_erased: bool) -> None:
        """Invalidate the copies of a person's data, after a change of their consent or their erasure."""
        if is_erased and self.events.flags:
            self._before_erasure.setdefault(pseudonym, before)
        if not self.caches.trackers:
            return
        catalog = self._store.catalog
        if not catalog.lists_by_owner:
            self.caches.empty()
            return
        entries = [entry for subject in catalog.subjects_of(pseudonym) for entry in subject.members()]
        entries.extend(catalog.item_locations(pseudonym))
        self.caches.rights_changed(entries)

    # Who listens, and to what.

    def add_listener(self, listener: Listener) -> None:
        """See to it that the connection is closed when its credential ends, even if it sends nothing."""
        self._listeners.add(listener)

    def drop_listener(self, listener: Listener) -> None:
        self._listeners.discard(listener)

    def track(self, tracker: Tracker) -> None:
        self.caches.add(tracker)
        self.watchers.add_interest(tracker)

    def untrack(self, tracker: Tracker) -> None:
        self.caches.remove(tracker)
        self.watchers.drop_interest(tracker)

    def set_flags(self, caller: Caller, text: str) -> None:
        """Carry out a CONFIG SET of `notify-keyspace-events`."""
        self._authorizer.permit(caller, rules.ADMINISTER, "config")
        flags = parse_flags(text)
        self._recorder.require_room()
        self._recorder.note(caller, "config", details={"notifyKeyspaceEvents": flags})
        self._use_flags(flags)

    async def run_once(self) -> None:
        """Follow what changes with no request: manifests, credentials, and the enforcer's health."""
        self._follow_manifest()
        self.broker.forget_outdated()
        if not self._store.is_erasing:
            self._before_erasure.clear()
        self._empty_doubtful_caches()
        self._disconnect_signed_out()

    def _empty_doubtful_caches(self) -> None:
        # In an outage, an erasure or a write may happen elsewhere and not be heard of here.
        circumstances: object = (
            self._configuration.directory,
            self._health.is_serving,
            self._store.continuity(),
            self._authorizer.count_expiries(self._store.clock.now()),
        )
        if circumstances != self._circumstances:
            self._circumstances = circumstances
            self.caches.empty()

    def _disconnect_signed_out(self) -> None:
        for listener in list(self._listeners):
            try:
                listener.caller()
            except AuthenticationError:
                listener.disconnect()
            except GdprulerError:
                continue

    def _follow_manifest(self) -> None:
        # Only a change of the manifest overrides a CONFIG SET.
        declared = self._configuration.spec.notify_keyspace_events
        if declared != self._flags_in_manifest:
            self._flags_in_manifest = declared
            self._use_flags(parse_flags(declared))

    def _use_flags(self, flags: str) -> None:
        self.events.use_flags(flags)
        if flags:
            self.watchers.add_interest(self.events)
        else:
            self.watchers.drop_interest(self.events)

    def _snapshot_of(self, entry: Entry, address: bytes) -> Record:
        """Return the record that an entry stands for, with the terms that it had before any erasure."""
        terms = entry.terms
        consent = self._before_erasure.get(entry.subject.pseudonym)
        if consent and not terms.consent.is_shared:
            terms = terms_of(terms.policy, consent, terms.stamp)
        return Record.snapshot_of(entry, address, terms)
