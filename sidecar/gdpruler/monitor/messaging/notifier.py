"""Passes each change of a key, or of the rights to it, on to whoever waits for such news."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial

from gdpruler.errors import AuthenticationError, GdprulerError
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.messaging.broker import MessageBroker
from gdpruler.monitor.messaging.caches import ClientCaches, Tracker
from gdpruler.monitor.messaging.events import KeyspaceEvents, parse_flags
from gdpruler.monitor.messaging.subscriptions import Listener
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.policy.consent import Consent
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store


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
        self.events = KeyspaceEvents(self.broker, authorizer, store.clock)
        self.caches = ClientCaches(authorizer, store.clock)
        self.listeners: set[Listener] = set()  # that subscribe or track
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._declared_flags: str | None = None
        self._circumstances: object = None
        # What each person who is being erased had allowed until then, by pseudonym.
        self._before_erasure: dict[bytes, Consent] = {}
        self._follow_manifest()

    def changed(
        self, record: Record, event: str, writer: Tracker | None, is_write: bool
    ) -> Callable[[], None]:
        """What tells of the change once it stands. An event that is no write breaks no WATCH or cache."""
        if self.events.flags or self.caches.trackers:
            record = self._as_it_is(record, record.address)
        return partial(self._tell, record, event, writer, is_write)

    def replaced(self, entry: Entry, address: bytes) -> Callable[[], None]:
        """For a record that has expired or been erased, and is written over before it is deleted."""
        return self.changed(
            self._as_it_is(entry, address), "del" if entry.is_erased else "expired", None, True
        )

    def removed(self, entries: list[Entry], addresses: list[bytes], event: str) -> None:
        """By no command on them. With no event, only caches and WATCH hear of it."""
        if self.watchers.interests:
            for entry, address in zip(entries, addresses, strict=True):
                self._tell(self._as_it_is(entry, address), event, None, True)
            if self.watchers.ready:  # not at once: the caller may be half way through a change of policy
                asyncio.get_running_loop().call_soon(self.watchers.serve)

    def repinned(self, entries: list[Entry]) -> None:
        if self.caches.trackers:
            self.caches.rights_changed(entries)

    def owner_changed(self, pseudonym: bytes, before: Consent, is_erased: bool) -> None:
        index = self._store.index
        if is_erased and self.events.flags:
            self._before_erasure.setdefault(pseudonym, before)
        if not self.caches.trackers:
            return
        if not index.owners.is_indexed:
            self.caches.empty()
            return
        records = [entry for subject in index.owners.subjects_of(pseudonym) for entry in subject.members()]
        self.caches.rights_changed(records + [indexed.entry for indexed in index.items.locate(pseudonym)])

    def set_flags(self, caller: Caller, text: str) -> None:
        self._authorizer.permit(caller, rules.ADMINISTER, "config")
        flags = parse_flags(text)
        self._recorder.require_room()
        self._recorder.note(caller, "config", details={"notifyKeyspaceEvents": flags})
        self._use_flags(flags)

    def track(self, tracker: Tracker) -> None:
        self.caches.add(tracker)
        self.watchers.interests.add(tracker)

    def untrack(self, tracker: Tracker) -> None:
        self.caches.remove(tracker)
        self.watchers.interests.remove(tracker)

    async def run_once(self) -> None:
        """Follows what changes with no request: manifests, credentials, and the enforcer's health."""
        self._follow_manifest()
        self.broker.forget_outdated()
        if not self._store.erasures:
            self._before_erasure.clear()
        # In an outage, an erasure or a write may happen elsewhere and not be heard of here.
        store = self._store
        circumstances = (
            self._configuration.directory,
            self._health.is_serving,
            store.indexer.attempt,
            store.commits.failures,
        )
        if circumstances != self._circumstances:
            self._circumstances = circumstances
            self.caches.empty()
        for listener in list(self.listeners):
            try:
                listener.caller()
            except AuthenticationError:
                listener.disconnect()
            except GdprulerError:
                continue

    def _tell(self, record: Record, event: str, writer: Tracker | None, is_write: bool) -> None:
        self.watchers.written(record.db, record.name, breaks_watch=is_write)
        if is_write and self.caches.trackers:
            self.caches.changed(record, writer)
        if event and self.events.flags:
            self.events.raise_event(record, event)

    def _as_it_is(self, source: Record | Entry, address: bytes) -> Record:
        """A copy that later changes leave alone."""
        subject, terms = source.subject, source.terms
        if isinstance(source, Entry) and (consent := self._before_erasure.get(subject.pseudonym)):
            terms = terms_of(terms.policy, consent, terms.stamp)
        copy = Record(source.db, source.name, address, subject, terms)
        copy.exists, copy.kind = True, source.kind if isinstance(source, Record) else source.group.shape.kind
        copy.written, copy.pinned, copy.expires_at = source.written, source.pinned, source.expires_at
        return copy

    def _follow_manifest(self) -> None:
        """Only a change of the manifest overrides a CONFIG SET."""
        if (declared := self._configuration.spec.notify_keyspace_events) != self._declared_flags:
            self._declared_flags = declared
            self._use_flags(parse_flags(declared))

    def _use_flags(self, flags: str) -> None:
        self.events.flags = flags
        (self.watchers.interests.add if flags else self.watchers.interests.discard)(self.events)
