"""Enters erasures, consent and other events into the ledger, and puts them into force."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable
from typing import Any, Protocol

from gdpruler.audit.entries import Context
from gdpruler.errors import Unavailable
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.consent import Consent, as_stored
from gdpruler.storage.index.entries import Entry, Group, Reattributed, Subject
from gdpruler.storage.ledger.file import Event, Ledger
from gdpruler.storage.ledger.state import ALIAS, ERASE, IF_FORMATTED, RETENTION
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES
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
        # Told an owner's pseudonym, their consent until now, and whether the change is an erasure.
        self.on_change: Callable[[bytes, Consent, bool], None] = lambda *change: None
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

    def replicate_with(self, replication: Replication) -> None:
        self.replication = replication

    def require_writable(self) -> None:
        if self.file.failing:
            raise Unavailable("the ledger cannot be written")

    def enter(self, kind: str, **fields: Any) -> Event:
        """It is in force at once, and durable after `settled`."""
        self._store.commits.close()  # so that its version is above every write so far
        version, time = self._store.clock.stamp()
        position = self.replication.position() if self.replication else {}
        event = {"kind": kind, "id": os.urandom(12), "version": version, "time": time, **position, **fields}
        self.adopt(event)
        return event

    def adopt(self, event: Event) -> None:
        store, state, owner = self._store, self._store.ledger, event.get("owner", b"")
        store.outdate()
        # An alias event links one owner, to a person whose other owners may already be there.
        affected = {
            each[:PSEUDONYM_BYTES] for each in state.person(owner) | state.owners_of(event.get("person"))
        }
        before, attributed = {each: state.consent(each) for each in affected}, state.attribution.last_change
        (self.replication or state).apply(event)
        self.file.append(event)
        if self.replication:  # any slot may have to be indexed at any time
            store.indexer.corrections.note(event)
        if event["kind"] == RETENTION:
            store.index.regroup(reattribute=attributed != state.attribution.last_change)
        for pseudonym, consent in before.items():
            self._follow(pseudonym, consent, is_erased=event["kind"] == ERASE and owner.startswith(pseudonym))

    def keep_refusals(self, subject: Reattributed) -> None:
        """For an id that a new `format` gives another form: it is the same person, whose refusals stay."""
        state, owner = self._store.ledger, subject.pseudonym + IF_FORMATTED
        consent, refusals = state.own_consent(owner), subject.former.consent.refusals
        if not subject.consent.contested and consent.refusing(refusals) is not consent:
            self.enter(
                ALIAS, owner=owner, person=state.links.get(owner, (b"",))[0], keeps=as_stored(refusals)
            )

    async def settled(self) -> None:  # SHIM
        await self.until_durable()

    async def until_durable(self) -> None:
        """The ledger is on disk, the log covers it, and with shards the other enforcers have it."""
        await self.file.sync()
        await self._recorder.log.flush()
        if self.replication:
            await self.replication.replicate()

    def _follow(self, pseudonym: bytes, before: Consent, *, is_erased: bool) -> None:
        index, after = self._store.index, self._store.ledger.consent(pseudonym)
        subjects = index.owners.subjects_of(pseudonym)
        if (after.formatted or after).restricted and not (before.formatted or before).restricted:
            self._store.indexer.restricted(pseudonym, before)
            for subject in subjects:
                self._drop_expired(subject)
        for subject in subjects:
            index.owners.update(subject)
        if is_erased or _ageing(before) != _ageing(after):
            index.owners_to_scan.update(subjects)
            index.items.review(pseudonym)
        if is_erased or before != after:
            self.on_change(pseudonym, before, is_erased)

    def _drop_expired(self, subject: Subject) -> None:
        """A restriction stops retention, and must not bring back what the scanner had yet to delete."""
        store, index = self._store, self._store.index
        entries = subject.members() if index.owners.is_indexed else index.walk_all()
        own = store.current([entry for entry in entries if entry.subject is subject])
        if expired := [entry for entry in own if index.reattribution.gone_at(entry) <= store.clock.trusted]:
            expire(store, self._recorder, expired)


def _ageing(consent: Consent) -> list[tuple[int, bool]]:
    return [(each.retention, each.restricted) for each in (consent, consent.formatted or consent)]


def expire(
    store: Store, recorder: Recorder, entries: list[Entry], *, evicted: bool = False
) -> asyncio.Future[None]:
    """Deletes records whose time is over, or that must make room. The entries are current."""
    operation, event = ("evict", "evicted") if evicted else ("expire", "expired")
    contexts: dict[Group, Context] = {}
    for entry in entries:
        if entry.terms.monitor:
            if entry.group not in contexts:
                contexts[entry.group] = recorder.removal_context(entry.group.policy, entry.db, operation)
            recorder.add(contexts[entry.group], store.digest(entry), entry.subject.pseudonym)
    if evicted:
        recorder.evicted += len(entries)
    else:
        recorder.expired += len(entries)
    return store.remove(entries, event)
