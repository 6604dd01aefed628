"""Handles requests for erasure (Art. 17), from a session or from an ErasureRequest, and signs receipts.

A receipt is returned only once the ledger and the log are durable, so that no crash can undo what it says.
An ErasureRequest stays among the manifests after it is done. The ledger therefore keeps its receipt, or it
would erase again whatever the person has stored since.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from gdpruler.audit.entries import SIGNED_RECEIPT
from gdpruler.audit.receipts import sign_receipt
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.rights.identification import Identification, shown_aliases
from gdpruler.monitor.rights.lookup import IdLookup
from gdpruler.monitor.rights.receipts import RECORDS_FOUND, ErasureTally, Order, statement
from gdpruler.monitor.rights.search import PersonSearch, SearchHandler
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy import rules
from gdpruler.policy.names import check_owner
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import ErasureRequest
from gdpruler.storage.ledger import state as events
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.store import Store


class ErasureHandler:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        aliases: Aliases,
        identification: Identification,
        whole_store: WholeStore,
        searches: SearchHandler,
        are_backups_behind: Callable[[], Awaitable[bool]],
    ) -> None:
        self.receipts: dict[str, dict[str, Any]] = {}  # by the name of the ErasureRequest
        self._store = store
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._aliases = aliases
        self._identification = identification
        self._whole_store = whole_store
        self._searches = searches
        self._are_backups_behind = are_backups_behind
        self._running_requests = asyncio.Lock()

    def permit(self, session: Session, owner: bytes) -> None:
        self._authorizer.permit(session.caller, rules.ERASE, "erase", check_owner(owner))

    async def erase(
        self, session: Session, owner: bytes, block: str | None, exact: bool, search: PersonSearch | None
    ) -> dict[str, Any]:
        if search is not None:
            self._searches.permit(session, owner)
        self.permit(session, owner)
        # A client that hangs up does not stop its erasure.
        return await asyncio.shield(self._erase(session.fork(), owner, block, search, exact=exact))

    async def run_requests(self, requests: Iterable[ErasureRequest]) -> None:
        async with self._running_requests:
            receipts = {}
            for request in requests:
                with contextlib.suppress(GdprulerError):  # the next call tries again
                    receipts[request.metadata.name] = await self._run_request(request)
            self.receipts = receipts

    async def _run_request(self, request: ErasureRequest) -> dict[str, Any]:
        name = request.metadata.name
        owner = request.spec.owner.encode()
        earlier = self._store.ledger.requests.get((name, self._store.addresses.pseudonym(owner)))
        if earlier is not None and earlier["kind"] == events.RECEIPT:
            await self._ledger.file.sync()
            return dict(earlier["receipt"])
        search = PersonSearch() if request.spec.search else None
        return await self._erase(
            None, owner, request.spec.block_for, search, exact=True, request=name, earlier=earlier
        )

    async def _erase(
        self,
        session: Session | None,
        owner: bytes,
        block: str | None,
        search: PersonSearch | None,
        *,
        exact: bool,
        request: str | None = None,
        earlier: Event | None = None,
    ) -> dict[str, Any]:
        """Erase the person and return the receipt. `earlier` is the entry of an unfinished attempt."""
        block_us = self._block_us(block)
        self._health.require_serving()
        if block_us:
            self._health.require_upgraded("an erasure with a block")
        before = await self._identification.verify(
            session, self._identification.resolve(session, owner), exact
        )
        if search is not None:  # first, since it takes its terms from the data that is about to go
            await self._searches.run(session, self._identification.resolve(session, owner), search)

        # The look-up and the search may have taken long, and ids may have been linked meanwhile.
        resolved = self._identification.resolve(session, owner)
        blocked_until = self._store.clock.now() + block_us if block_us else 0
        policies = self._store.catalog.policies
        order = Order(resolved.reach, policies.holds, blocked_until, sorted(policies.deleting))
        event, tally = await self._whole_store.erase(session, owner, order, request, earlier)
        if earlier:
            tally.include_earlier_attempt(records_found=earlier[RECORDS_FOUND])

        backups_behind = await self._are_backups_behind()
        leaves_aliases = len(self._aliases.person(resolved.reach)) > len(resolved.reach)
        remaining = await self._identification.look_up_others(resolved)
        remaining = await self._identification.with_similar_to_aliases(resolved, remaining, before.ids)
        receipt = self._signed_receipt(
            resolved,
            remaining,
            event,
            tally,
            search,
            leaves_aliases=leaves_aliases,
            backups_behind=backups_behind,
        )
        if not leaves_aliases:
            self._end_ties(resolved, tally)
        if request:
            self._ledger.enter(events.RECEIPT, owner=resolved.pseudonym, request=request, receipt=receipt)
        self._log(session, resolved, tally, receipt, request)
        await self._ledger.until_durable()
        return receipt

    def _end_ties(self, resolved: ResolvedId, tally: ErasureTally) -> None:
        """End the person's links and their restriction, as far as nothing of theirs is left."""
        if tally.held:
            for owner in resolved.own:
                self._aliases.part_later(owner, max(row.until for row in tally.held))
            return
        self._aliases.part(resolved.reach, resolved.reach, by_erasure=True)
        if tally.kept_for_others:
            return
        for owner in resolved.reach:
            consent = self._store.ledger.own_consent(owner)
            if consent.restricted and not consent.declared.restricted:
                self._ledger.enter(events.CONSENT, owner=owner, verb="UNRESTRICT", items=[], retention=0)

    def _block_us(self, block: str | None) -> int:
        if block is None:
            block = self._configuration.spec.erasure.block_for
        try:
            return parse_duration(block) * 1000
        except ValueError as error:
            raise CommandError(f"BLOCK: {error}") from None

    def _signed_receipt(
        self,
        resolved: ResolvedId,
        remaining: IdLookup,
        event: Event,
        tally: ErasureTally,
        search: PersonSearch | None,
        *,
        leaves_aliases: bool,
        backups_behind: bool,
    ) -> dict[str, Any]:
        caveats = remaining.caveats() + (search.caveats() if search else [])
        if leaves_aliases:
            caveats.append("linked_ids")
        if backups_behind:
            caveats.append("backups_behind")
        aliases = len(shown_aliases(resolved, remaining.ids))
        keyring = self._store.keyring
        counts = search.counts() if search else None
        stated = statement(keyring.store, event, resolved.given, tally, aliases, caveats, counts)
        return sign_receipt(keyring, stated)

    def _log(
        self,
        session: Session | None,
        resolved: ResolvedId,
        tally: ErasureTally,
        receipt: dict[str, Any],
        request: str | None,
    ) -> None:
        """Log the erasure for each of the person's ids. The named id's entry also keeps the receipt."""
        summary = {"erased": tally.erased, "erasedItems": tally.items, "receipt": receipt["id"]}
        if tally.held:
            summary["held"] = sum(row.records + row.items for row in tally.held)
        if request:
            summary["request"] = request
        details = dict.fromkeys(resolved.pseudonyms, summary)
        details[resolved.pseudonym] = summary | {SIGNED_RECEIPT: receipt}
        self._recorder.note_for_each(session.caller if session else None, "erase", details)
