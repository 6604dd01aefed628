"""Handles the search for a person, by itself or before an export or an erasure."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from gdpruler import limits
from gdpruler.audit.entries import system_context
from gdpruler.errors import CommandError
from gdpruler.monitor.aliases import ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.rights.identification import Identification
from gdpruler.monitor.rights.person import pseudonym_of
from gdpruler.monitor.rights.searcher import SearchOrder, SearchPage
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy import rules
from gdpruler.policy.explaining import as_text
from gdpruler.policy.mentions import is_weak
from gdpruler.policy.names import check_owner
from gdpruler.policy.spelling import canonical_id


class PersonSearch:
    """One search: what is asked for, and what has come of it so far. Whoever asks may watch it meanwhile."""

    def __init__(self, terms: Sequence[bytes] = (), *, reports_keys: bool = False) -> None:
        """Take the further terms. Without `reports_keys` it only counts, as a receipt does."""
        if len(terms) > limits.GIVEN_TERMS:
            raise CommandError(f"a search takes at most {limits.GIVEN_TERMS} terms")
        self.given_terms = [term.strip() for term in terms]
        if not all(0 < len(term) <= limits.TERM_BYTES for term in self.given_terms):
            raise CommandError(f"a term has 1 to {limits.TERM_BYTES} bytes, besides any space around it")
        self.reports_keys = reports_keys
        self.total = 0  # how many keys there are to search, as far as is known yet
        self.searched = 0
        self._unreadable = 0
        self._by_policy: Counter[str | None] = Counter()
        self._findings: list[dict[str, Any]] = []
        self._has_strong_term = False

    def note_terms(self, terms: list[bytes]) -> None:
        self._has_strong_term = not all(is_weak(term.decode(errors="replace")) for term in terms)

    def add(self, page: SearchPage) -> None:
        self.total += page["total"]
        self.searched += page["searched"]
        self._unreadable += page["unreadable"]
        self._by_policy.update(dict(page["byPolicy"]))
        self._findings += page["findings"]

    def counts(self) -> dict[str, int]:
        return {"searched": self.searched, "unreadable": self._unreadable, "found": self._by_policy.total()}

    def caveats(self) -> list[str]:
        applying = {
            "mentions_remain": bool(self._by_policy),
            "not_all_readable": self._unreadable > 0,
            "weak_terms": not self._has_strong_term,
        }
        return [caveat for caveat, applies in applying.items() if applies]

    def describe(self) -> dict[str, Any]:
        by_policy = sorted(self._by_policy.items(), key=lambda row: (-row[1], row[0] or ""))
        return {
            **self.counts(),
            "caveats": self.caveats(),
            "byPolicy": [{"policy": policy, "found": found} for policy, found in by_policy],
            "findings": sorted(self._findings, key=lambda row: (row["policy"] or "", row["db"], row["key"])),
        }


class SearchHandler:
    def __init__(
        self,
        health: Health,
        authorizer: Authorizer,
        recorder: Recorder,
        identification: Identification,
        whole_store: WholeStore,
    ) -> None:
        self._health = health
        self._authorizer = authorizer
        self._recorder = recorder
        self._identification = identification
        self._whole_store = whole_store

    def permit(self, session: Session, owner: bytes) -> None:
        self._authorizer.permit(session.caller, rules.SEARCH, "search", check_owner(owner))

    async def search(self, session: Session, owner: bytes, search: PersonSearch) -> dict[str, Any]:
        self.permit(session, owner)
        await self.run(session, self._identification.resolve(session, owner), search)
        return {"owner": as_text(owner), **search.describe()}

    async def run(self, session: Session | None, resolved: ResolvedId, search: PersonSearch) -> None:
        """Carry out a search that has been permitted. With no session, an ErasureRequest asked for it."""
        self._health.require_serving()
        self._health.require_upgraded("a search", DOCUMENTS_FORMAT)
        self._recorder.require_writable()
        if session is None:
            self._recorder.add(system_context("search"), pseudonym=resolved.pseudonym)
        else:
            self._recorder.note(session.caller, "search", pseudonym=resolved.pseudonym)
        order = await self._order(resolved, search)
        search.note_terms(order.terms)
        await self._whole_store.search(session, resolved.given, order, search.add)
        await self._recorder.logged()

    async def _order(self, resolved: ResolvedId, search: PersonSearch) -> SearchOrder:
        lookup = await self._identification.look_up(resolved)
        ids = [resolved.given.strip(), canonical_id(resolved.given), *filter(None, lookup.ids)]
        identifiers = await self._whole_store.identifiers(resolved.reach)
        terms = [term for term in dict.fromkeys([*ids, *search.given_terms, *identifiers]) if term]
        # The ledger has only pseudonyms, so an alias under which nothing is stored cannot be a term.
        unspelt = [
            pseudonym_of(owner)
            for owner, id_ in zip(resolved.reach, lookup.ids, strict=True)
            if id_ is None and owner not in resolved.own
        ]
        return SearchOrder(resolved.reach, terms, unspelt, search.reports_keys)
