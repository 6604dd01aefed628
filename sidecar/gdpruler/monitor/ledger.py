"""Enters erasures, consent and other events into the ledger, and puts them into force."""

from __future__ import annotations

import asyncio
import os
from typing import Any, Protocol

from gdpruler.audit.entries import Context
from gdpruler.errors import Unavailable
from gdpruler.monitor.recorder import Recorder
from gdpruler.storage.index.entries import Entry, Group, Subject
from gdpruler.storage.ledger.file import Event, Ledger
from gdpruler.storage.store import Store


class Replication(Protocol):
    """How a sharded store copies its ledger between enforcers."""

    def position(self) -> dict[str, Any]:
        """Further fields for the next event made here."""

    def apply(self, event: Event) -> None:
        """Adds the event to the ledger's state, in whatever order it has come."""

    def has_newer_manifest(self, owner: bytes, serial: int) -> bool:
        """Whether another enforcer is ahead of that bundle. No owner stands for the retentions."""

    async def replicate(self) -> None:
        """Returns once no enforcer can serve without the events so far."""


class LedgerWriter:
    def __init__(self, ledger: Ledger, store: Store, recorder: Recorder) -> None:
        self.file = ledger
        self.replication: Replication | None = None
        self._store = store
        self._recorder = recorder

    async def open(self, entries_by_marker: int) -> None:
        """Opens the log too, since each must cover what the other has seen."""
        log, store = self._recorder.log, self._store
        self.file.check_keys()  # before the log, which would take another key for tampering
        await log.start()
        for event in self.file.replay(log.covered_ledger, log.witnessed_ledger, (entries_by_marker, None)):
            (self.replication or store.ledger).apply(event)
            store.clock.witness(event["version"])
            store.indexer.corrections.note(event)

    def require_writable(self) -> None:
        if self.file.failing:
            raise Unavailable("the ledger cannot be written")

    def enter(self, kind: str, **fields: Any) -> Event:
        """It is in force at once, and durable after `settled`."""
        self._store.commits.seal()  # so that its version is above every write so far
        version, time = self._store.clock.stamp()
        position = self.replication.position() if self.replication else {}
        event = {"kind": kind, "id": os.urandom(12), "version": version, "time": time, **position, **fields}
        self.adopt(event)
        return event

    def adopt(self, event: Event) -> None:
        store, owner = self._store, event.get("owner", b"")
        store.outdate()
        before = store.ledger.consent(owner)
        (self.replication or store.ledger).apply(event)
        self.file.append(event)
        if self.replication:  # any slot may have to be indexed at any time
            store.indexer.corrections.note(event)
        after, subject = store.ledger.consent(owner), store.index.by_pseudonym.get(owner)
        if after.restricted and not before.restricted:
            store.indexer.restricted(owner, before)
            if subject is not None:
                self._drop_expired(subject)
        if subject is not None:
            subject.consent, subject.erased = after, store.ledger.erased.get(owner, 0)
            if (before.retention, before.restricted) != (after.retention, after.restricted):
                store.index.owners_to_scan.add(subject)

    async def settled(self) -> None:
        """The ledger is on disk, the log covers it, and with shards the other enforcers have it."""
        await self.file.sync()
        await self._recorder.log.flush()
        if self.replication:
            await self.replication.replicate()

    def _drop_expired(self, subject: Subject) -> None:
        """A restriction stops retention, and must not bring back what the scanner had yet to delete."""
        store = self._store
        entries = subject.members() if store.index.indexes_owners else store.index.walk_all()
        own = store.current([entry for entry in entries if entry.subject is subject])
        if expired := [entry for entry in own if not entry.is_live(entry.terms, store.clock.trusted)]:
            expire(store, self._recorder, expired)


def expire(store: Store, recorder: Recorder, entries: list[Entry]) -> asyncio.Future[None]:
    """Deletes records whose time is over. The entries are current."""
    contexts: dict[Group, Context] = {}
    for entry in entries:
        if entry.terms.monitor:
            if entry.group not in contexts:
                contexts[entry.group] = recorder.expiry_context(entry.group.policy, entry.db)
            recorder.add(contexts[entry.group], store.digest(entry), entry.subject.pseudonym)
    recorder.expired += len(entries)
    return store.remove(entries)
