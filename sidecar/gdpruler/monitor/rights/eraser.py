"""Erases a person's data on this enforcer (Art. 17).

An erasure keeps these rules:

- The ledger's entry comes first, and hides the records and items at once. Nothing is deleted until it is on
  disk, so a crash halfway through leaves nothing readable, and nothing gone that the ledger does not explain.
- The entry's version must be above that of all the person's data. So the index is whole before it is made.
- A count is returned only once the engine has deleted what was counted. If a commit fails meanwhile, the
  erasure stays in force but gives no receipt, and the background scan deletes the rest.
"""

from __future__ import annotations

import asyncio
from typing import Any

from gdpruler.audit.entries import system_context
from gdpruler.errors import Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter, expire
from gdpruler.monitor.maintenance.sweeper import ItemSweeper
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.monitor.rights.finder import DataFinder
from gdpruler.monitor.rights.person import Person
from gdpruler.monitor.rights.receipts import ErasureTally, Order
from gdpruler.storage.catalog import BRIEF_CHUNK
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.shared import Shared, logged_people
from gdpruler.storage.ledger import state as events
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.store import Store

_BY_REQUEST = system_context("erase")


def _was_unexpired(entry: Entry, now: int) -> bool:
    """Return whether a record had not expired when the erasure came."""
    subject = entry.subject
    # A co-owner's restriction has paused the retention up to their erasure, but never a TTL.
    if isinstance(subject, Shared) and any(party.is_restricted for party in subject.parties):
        return not entry.expires_at or now < entry.expires_at * 1000
    return now < entry.deadline()


class Eraser:
    """The steps of an erasure. Where one gets no session or caller, an ErasureRequest asked for it."""

    def __init__(
        self,
        store: Store,
        health: Health,
        recorder: Recorder,
        ledger: LedgerWriter,
        finder: DataFinder,
        sweeper: ItemSweeper,
    ) -> None:
        self._store = store
        self._catalog = store.catalog
        self._health = health
        self._recorder = recorder
        self._ledger = ledger
        self._finder = finder
        self._sweeper = sweeper

    async def erase(
        self, session: Session | None, owner: bytes, order: Order, request: str | None, earlier: Event | None
    ) -> tuple[Event, ErasureTally]:
        """Take all the steps, for a store with no shards. Return the ledger's entry and the counts.

        `earlier` is the entry of an attempt that was cut short. It is used again, so that what has been
        written since is spared.
        """
        await self.prepare()
        caller = session.caller if session else None
        found = self.count(order)
        event = earlier or self.enter(order, request, found)
        return event, await self.finish(caller, order)

    async def finish(self, caller: Caller | None, order: Order) -> ErasureTally:
        """Delete what an erasure in the ledger hides, and count that and what stays."""
        tally = await self.delete_erased(caller, order)
        tally.add(await self.spared(order))
        return tally

    async def prepare(self) -> None:
        """Wait until the index is whole, and raise unless an erasure can begin."""
        self._health.require_serving()
        await self._catalog.items_indexed()
        self._health.require_serving()
        self._recorder.require_writable()
        self._ledger.require_writable()
        if self._catalog.policies.holds:
            self._health.require_upgraded("an erasure under a hold")
        if self._catalog.policies.reads_documents:  # an earlier release would miss some of the person's data
            self._health.require_upgraded("an erasure under these DataPolicies", DOCUMENTS_FORMAT)

    def count(self, order: Order) -> int:
        """Return how many records the index has under the order's owners, before the erasure is entered."""
        subjects = self._subjects(Person(order.owners))
        for subject in subjects:
            if subject.erasure_scopes:
                self._expire_spared(subject)
        return sum(subject.size for subject in subjects)

    def _expire_spared(self, subject: Subject) -> None:
        """Delete what an earlier erasure spared for a time that is over, or this one would count it."""
        over = [entry for entry in self._store.upkeep.terms.expired_records(subject) if not entry.is_erased]
        if over:
            expire(self._store, self._recorder, over)

    def restricted_others(self, order: Order) -> list[bytes]:
        """Return the pseudonyms of those who share a record with the person, and are restricted."""
        person = Person(order.owners)
        self._catalog.bring_up_to_date()
        shared = [subject for subject in self._subjects(person) if subject.co_owners]
        return sorted({each for subject in shared for each in person.others_restricted_in(subject)})

    def _subjects(self, person: Person) -> set[Subject]:
        return {subject for each in person.pseudonyms for subject in self._catalog.subjects_of(each)}

    def enter(self, order: Order, request: str | None, found: int) -> Event:
        """Enter the erasure in the ledger for each of its owners, and return the named owner's entry.

        That entry comes last, so an ErasureRequest that the ledger knows has all of its entries.
        """
        fields: dict[str, Any] = {events.IS_FINAL: True}
        if order.holds:
            fields["holds"] = order.holds
        if order.blocked_until:
            fields["blockedUntil"] = order.blocked_until
        if order.deleting:
            fields["deleting"] = list(order.deleting)
            if restricted := {*order.restricted, *self.restricted_others(order)}:
                fields["restricted"] = sorted(restricted)
        named, *aliases = order.owners
        for alias in aliases:
            self._ledger.enter(events.ERASE, owner=alias, **fields)
        fields[events.RECORDS_FOUND] = found
        return self._ledger.enter(events.ERASE, owner=named, request=request, **fields)

    async def delete_erased(self, caller: Caller | None, order: Order) -> ErasureTally:
        """Delete what the ledger hides of a person, and count what had not expired anyway."""
        pseudonyms = Person(order.owners).pseudonyms
        failures = self._store.commit_failures
        with self._store.erasing():
            await self._ledger.file.sync()
            records = await self._delete_records(caller, order, pseudonyms)
            await self._catalog.items_indexed()  # by then the sweeper has deleted the items
            await self._store.until_stored()
            if failures != self._store.commit_failures:
                raise Unavailable(
                    "the engine failed during the erasure, which is in force; ask again for a receipt"
                )
            items = sum(self._sweeper.take_erased_count(pseudonym) for pseudonym in pseudonyms)
        return ErasureTally(records, items, has_damage=self._catalog.has_damage)

    async def spared(self, order: Order) -> ErasureTally:
        """Count what legal holds have kept from the erasure, and what stays because it is others' too."""
        tally = ErasureTally()
        person = Person(order.owners)
        async for chunk in self._finder.shared_records(person):
            now = self._store.clock.now()
            tally.count_kept_for_others(sum(entry.is_live(entry.terms, now) for entry in chunk))
        if not order.holds:
            return tally
        async for chunk in self._finder.records(person):
            for entry in chunk:
                if entry.is_live(entry.terms, self._store.clock.now()):
                    tally.count_if_held(entry, is_item=False)
        async for items in self._finder.items(person, lambda record, item: item):
            for item in items:
                if item is not None:
                    tally.count_if_held(item.entry, is_item=True)
        return tally

    async def _delete_records(self, caller: Caller | None, order: Order, pseudonyms: list[bytes]) -> int:
        """Delete the erased records and the damaged ones that are likely theirs. Return how many count."""
        counted = 0
        removals = []
        for pseudonym in pseudonyms:
            async for chunk in self._catalog.records_of(pseudonym, BRIEF_CHUNK):
                self._health.require_serving()
                entries = list(filter(self._must_go, chunk))
                if entries:
                    counted += self._log_deletions(caller, entries)
                    self._enter_reattributed(entries)
                    removals.append(self._store.remove(entries, "del"))
        damaged, removal = self._store.remove_damaged(order.owners)
        await asyncio.gather(*removals, removal)
        return counted + damaged

    def _must_go(self, entry: Entry) -> bool:
        # What is erased only under the owner that a changed manifest names may have to wait.
        if entry.is_erased:
            return not self._catalog.gone_at(entry)
        # A hold spares nothing that only a restriction had kept past its retention.
        now = self._store.clock.trusted
        is_spared = entry.terms.stamp.spared is not None
        return is_spared and entry.is_ended_by_erasure(now) and self._catalog.gone_at(entry) <= now

    def _log_deletions(self, caller: Caller | None, entries: list[Entry]) -> int:
        """Log the deletion of those entries that have not expired, and return how many they are."""
        now = self._store.clock.now()
        unexpired = [entry for entry in entries if not entry.is_erased or _was_unexpired(entry, now)]
        for entry in unexpired:
            if not (entry.terms.monitor or entry.terms.consent.is_shared):
                continue
            context = _BY_REQUEST
            if caller is not None:
                context = caller.context("erase", ALLOWED, entry.group.policy, entry.db)
            for pseudonym in logged_people(entry.subject):
                self._recorder.add(context, self._store.digest(entry), pseudonym)
        return len(unexpired)

    def _enter_reattributed(self, entries: list[Entry]) -> None:
        """Name in the ledger each record that a changed manifest gave to this person.

        A backup has such a record under its former owner, whom the erasure's own entry may not cover.
        """
        reattributed = [entry for entry in entries if entry.subject.differs_from_stored]
        if reattributed:
            self._ledger.enter(events.DELETE, records=self._store.references(reattributed))
