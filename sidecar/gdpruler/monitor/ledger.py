"""Enters erasures, consent and other events into the ledger, and puts them into force.

An event covers exactly the writes with a lower version. So the open commit is closed before the event gets
its version, and nothing waits between that and the moment at which the index follows it. An event is thus in
force at once, but whoever answers a client for it must first wait for `until_durable`.
"""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable
from functools import lru_cache
from time import monotonic
from typing import Any, Final, Protocol

from gdpruler.audit.entries import Context
from gdpruler.errors import Unavailable
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.consent import Consent, as_stored
from gdpruler.storage.index.entries import Entry, Group, Reattributed, Subject
from gdpruler.storage.index.shared import logged_people
from gdpruler.storage.ledger.corrections import Corrections
from gdpruler.storage.ledger.file import Event, Ledger
from gdpruler.storage.ledger.packed import Table
from gdpruler.storage.ledger.state import ALIAS, ERASE, IF_FORMATTED, MOVE, RETENTION
from gdpruler.storage.ledger.summary import LedgerSummary, Snapshot
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES
from gdpruler.storage.store import Store

_EVENT_ID_BYTES: Final = 12

# Told an owner's pseudonym, their consent until now, and whether the change is an erasure.
OwnerListener = Callable[[bytes, Consent, bool], None]
# Told an event, the pseudonym of an owner whom it may concern, and their consent until then.
EntryListener = Callable[[Event, bytes, Consent], None]


def new_event_id() -> bytes:
    return os.urandom(_EVENT_ID_BYTES)


class Replication(Protocol):
    """How a sharded store copies its ledger between enforcers."""

    def enforcer_id(self) -> str:
        """Return what tells this enforcer from the others, in all its runs."""

    def position(self) -> dict[str, Any]:
        """Return further fields for the next event made here."""

    def apply(self, event: Event) -> None:
        """Add the event to the ledger's state, in whatever order it has come."""

    def tables(self) -> dict[str, Table]:
        """Return what a summary must keep beside the ledger's state."""

    def load(self, tables: dict[str, Table]) -> None:
        """Go on from a summary."""

    async def settle(self, now: int) -> None:
        """Free what is kept for events that come out of turn. The enforcer must have caught up."""

    def has_newer_manifest(self, owner: bytes, serial: int) -> bool:
        """Return whether another enforcer is ahead of that bundle. No owner stands for the retentions."""

    async def replicate(self) -> None:
        """Return once no enforcer can serve without the events so far."""


class LedgerWriter:
    def __init__(self, ledger: Ledger, summary: LedgerSummary, store: Store, recorder: Recorder) -> None:
        self.file = ledger
        self.summary = summary
        # How many events the start took from the summary, how many it replayed, and how long both took.
        self.summarised_at_start = 0
        self._replayed_at_start = 0
        self._start_seconds = 0.0
        self.replication: Replication | None = None
        self._on_owner_change: OwnerListener = lambda pseudonym, before, is_erased: None
        self._on_entry: EntryListener = lambda event, pseudonym, before: None
        self._on_new_pseudonyms: Callable[[], None] = lambda: None
        self._store = store
        self._state = store.ledger
        self._terms = store.upkeep.terms
        self._recorder = recorder

    def replicate_with(self, replication: Replication) -> None:
        self.replication = replication

    @property
    def enforcer_id(self) -> str:
        """What tells this enforcer from the others that have its events. Without shards it is empty."""
        return self.replication.enforcer_id() if self.replication else ""

    def on_owner_change(self, listener: OwnerListener) -> None:
        """Tell the listener of every erasure and every change of consent, once it is in force."""
        self._on_owner_change = listener

    def on_entry(self, listener: EntryListener) -> None:
        """Tell the listener of every event that this enforcer makes, once it is in force."""
        self._on_entry = listener

    def on_new_pseudonyms(self, listener: Callable[[], None]) -> None:
        """Tell the listener when a move changes the pseudonyms while the enforcer runs."""
        self._on_new_pseudonyms = listener

    def _inherit_pseudonyms(self) -> bool:
        """Use the key that a move has brought. Return whether that is a change."""
        key = self._state.move.get("key")
        if not key or key == self._store.addresses.pseudonym_key:
            return False
        self._store.addresses.inherit_pseudonyms(key)
        return True

    async def open(self, entries_by_marker: int) -> None:
        """Open the audit log and replay the ledger, which must have all that log and engine saw of it."""
        log = self._recorder.log
        self.file.check_keys()  # before the log, which would take another key for tampering
        await log.start()
        began = monotonic()
        witnessed = (log.covered_ledger, log.witnessed_ledger, (entries_by_marker, None))
        resumed = self.summary.resume(witnessed, is_replicated=self.replication is not None)
        if resumed is not None:
            self._load(*resumed)
        for event in self.file.replay(*witnessed):
            self._apply(event)
            self._store.rebuilding.note_event(event)
        self._inherit_pseudonyms()
        self._store.clock.witness(self._state.newest_version)
        self._replayed_at_start = self.file.entry_count - self.summarised_at_start
        self._start_seconds = monotonic() - began

    def status(self) -> dict[str, Any]:
        return {
            "entries": self.file.entry_count,
            "writable": not self.file.failing,
            "bytes": self._state.size_bytes,
            "replayedAtStart": self._replayed_at_start,
            "startSeconds": round(self._start_seconds, 4),
        }

    def _load(self, snapshot: Snapshot, corrections: Corrections) -> None:
        self.summarised_at_start = snapshot.entry_count
        self._state.load(snapshot.tables)
        if self.replication:
            self.replication.load(snapshot.tables)
        self._store.rebuilding.use_corrections(corrections)

    def snapshot(self) -> Snapshot:
        """Return what all events so far add up to."""
        tables = self._state.tables()
        if self.replication:
            tables |= self.replication.tables()
        return Snapshot(self.file.marks, self.replication is not None, tables)

    def require_writable(self) -> None:
        if self.file.failing:
            raise Unavailable("the ledger cannot be written")

    def enter(self, kind: str, **fields: Any) -> Event:
        """Make an event with a version above every write so far, and put it into force."""
        version, time = self._store.next_version()
        event: Event = {"kind": kind, "id": new_event_id(), "version": version, "time": time}
        if self.replication:
            event |= self.replication.position()
        event |= fields
        for pseudonym, before in self.adopt(event).items():
            self._on_entry(event, pseudonym, before)
        return event

    def adopt(self, event: Event) -> dict[bytes, Consent]:
        """Add an event to the ledger and put it into force, whichever enforcer has made it.

        Return the consent that those whom it may concern had until then, by their pseudonyms.
        """
        self._terms.begin_change()
        consents_before = self._consents_affected_by(event)
        owners_last_changed = self._state.attribution.last_change
        self._apply(event)
        self.file.append(event)
        if self.replication:  # any slot may have to be indexed at any time
            self._store.rebuilding.note_event(event)
        if event["kind"] == MOVE and self._inherit_pseudonyms():
            self._on_new_pseudonyms()
        if event["kind"] == RETENTION:
            have_owners_changed = owners_last_changed != self._state.attribution.last_change
            self._terms.follow_patterns(have_owners_changed=have_owners_changed)
        erased = event["owner"][:PSEUDONYM_BYTES] if event["kind"] == ERASE else None
        for pseudonym, before in consents_before.items():
            self._follow(pseudonym, before, is_erased=pseudonym == erased)
        return consents_before

    def keep_refusals(self, subject: Reattributed) -> None:
        """Carry refusals over to the form that a new `format` gives an id, since it is the same person."""
        if subject.consent.contested:
            return
        owner = subject.pseudonym + IF_FORMATTED
        consent = self._state.own_consent(owner)
        refusals = subject.former.consent.refusals
        if consent.refusing(refusals) is not consent:
            self.enter(ALIAS, owner=owner, person=self._state.linked_person(owner), keeps=as_stored(refusals))

    async def until_durable(self) -> None:
        """Wait until the ledger is on disk, the log covers it, and any other enforcers have it."""
        await self.file.sync()
        await self._recorder.log.flush()
        if self.replication:
            await self.replication.replicate()

    def _apply(self, event: Event) -> None:
        if self.replication:
            self.replication.apply(event)
        else:
            self._state.apply(event)

    def _consents_affected_by(self, event: Event) -> dict[bytes, Consent]:
        """Return each consent in force that the event may change, by its pseudonym."""
        owners = self._state.kin(event.get("owner", b""))
        if "person" in event:  # it links one owner, to a person whose other owners may already be there
            owners = owners | self._state.owners_of(event["person"])
        consents = {}
        for owner in owners:
            pseudonym = owner[:PSEUDONYM_BYTES]
            consents[pseudonym] = self._state.consent(pseudonym)
        return consents

    def _follow(self, pseudonym: bytes, before: Consent, *, is_erased: bool) -> None:
        after = self._state.consent(pseudonym)
        subjects = self._store.catalog.subjects_of(pseudonym)
        if _is_restricted(after) and not _is_restricted(before):
            self._store.rebuilding.note_restriction(pseudonym, before)
            self._delete_expired(subjects)
        self._terms.follow_consent(subjects)
        if is_erased or _ageing(before) != _ageing(after):
            self._terms.review_deadlines(pseudonym)
        if is_erased or before != after:
            self._on_owner_change(pseudonym, before, is_erased)

    def _delete_expired(self, subjects: list[Subject]) -> None:
        """Delete the owners' expired records, before a restriction takes effect.

        A restriction stops retention, and must not bring back what the scanner had yet to delete.
        """
        for subject in subjects:
            expired = self._terms.expired_records(subject)
            if expired:
                expire(self._store, self._recorder, expired)


def _is_restricted(consent: Consent) -> bool:
    """Return whether the owner is restricted, under this or any other spelling of their id."""
    return (consent.formatted or consent).restricted


@lru_cache(maxsize=1024)
def _ageing(consent: Consent) -> list[tuple[int, bool]]:
    """Return all of a consent that bears on when data expires."""
    return [(each.retention, each.restricted) for each in (consent, consent.formatted or consent)]


def expire(store: Store, recorder: Recorder, entries: list[Entry]) -> asyncio.Future[None]:
    """Log and delete records whose time is over. The entries must be up to date."""
    _log_removals(store, recorder, entries, "expire")
    recorder.count_expired(len(entries))
    return store.remove(entries, "expired")


def evict(store: Store, recorder: Recorder, entries: list[Entry]) -> asyncio.Future[None]:
    """Log and delete records that must make room. The entries must be up to date."""
    _log_removals(store, recorder, entries, "evict")
    recorder.count_evicted(len(entries))
    return store.remove(entries, "evicted")


def _log_removals(store: Store, recorder: Recorder, entries: list[Entry], operation: str) -> None:
    contexts: dict[Group, Context] = {}
    for entry in entries:
        if entry.terms.monitor or entry.terms.consent.is_shared:
            group = entry.group
            if group not in contexts:
                contexts[group] = recorder.removal_context(group.policy, group.db, operation)
            for pseudonym in logged_people(entry.subject):
                recorder.add(contexts[group], store.digest(entry), pseudonym)
