"""Finds the live records that pass a bulk query's filters."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence

from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.metadata import terms_shown_to
from gdpruler.policy.filters import EXPIRY, OWNER, Filter
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.shared import Shared
from gdpruler.storage.store import Store


class Selection:
    def __init__(
        self,
        store: Store,
        caller: Caller,
        db: int,
        prefix: bytes,
        filters: Sequence[Filter],
        with_co_owned: bool,
    ) -> None:
        """Take a query. With `with_co_owned`, a filter on the owner also passes what they co-own."""
        self._caller = caller
        self._with_co_owned = with_co_owned
        self._store = store
        self._catalog = store.catalog
        self._clock = store.clock
        self._db = db
        self._prefix = prefix
        self._filters = filters
        self._by_owner = [wanted for wanted in filters if wanted.field == OWNER]
        self._by_expiry = [wanted for wanted in filters if wanted.field == EXPIRY]
        self._by_terms = [wanted for wanted in filters if wanted.field not in (OWNER, EXPIRY)]
        self._accepted_terms: dict[Terms, bool] = {}
        self._began = store.clock.now()  # durations in filters count from here

    async def chunks(self) -> AsyncIterator[list[Entry]]:
        """Yield the records a chunk at a time. A chunk is up to date until its consumer next waits."""
        await self._catalog.indexed()
        candidates = self._catalog.candidates(self._db, self._prefix, self._filters, self._began)
        async for chunk in self._catalog.chunks(candidates):
            yield self.matching(chunk, self._clock.now())

    def matching(self, entries: list[Entry], now: int) -> list[Entry]:
        return [entry for entry in entries if self._matches(entry, now)]

    def _matches(self, entry: Entry, now: int) -> bool:
        if entry.group.db != self._db or not entry.name.startswith(self._prefix):
            return False
        terms = entry.terms
        may_differ = terms.consent.is_shared or bool(terms.ageing_grants)
        if not self._accepts_terms(terms_shown_to(self._store, self._caller, entry) if may_differ else terms):
            return False
        for wanted in self._by_owner:
            if not (wanted.accepts_owner(entry.subject.id, terms) or self._accepts_co_owner(wanted, entry)):
                return False
        for wanted in self._by_expiry:
            if not wanted.accepts_deadline(entry.deadline_under(terms), self._began):
                return False
        return entry.is_live(terms, now)

    def _accepts_co_owner(self, wanted: Filter, entry: Entry) -> bool:
        subject = entry.subject
        if not (self._with_co_owned and wanted.is_plain and isinstance(subject, Shared)):
            return False
        parties = subject.current_parties(entry.version, entry.group.policy)
        return any(wanted.accepts_owner(party.subject.id, entry.terms) for party in parties)

    def _accepts_terms(self, terms: Terms) -> bool:
        accepted = self._accepted_terms.get(terms)
        if accepted is None:
            accepted = all(wanted.accepts_terms(terms) for wanted in self._by_terms)
            self._accepted_terms[terms] = accepted
        return accepted
