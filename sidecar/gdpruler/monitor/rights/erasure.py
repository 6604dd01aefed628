"""Handles requests for erasure (Art. 17), from a session or from an ErasureRequest, and signs receipts.

A receipt is returned only once the ledger and the log are durable, so that no crash can undo what it says.
An ErasureRequest stays among the manifests after it is done. The ledger therefore keeps its receipt, or it
would erase again whatever the person has stored since.

A session may not be there to ask again. So one event in the ledger begins its erasure, and another ends it
once the log has the receipt. An erasure that has begun and not ended, and is not running, is finished here.
"""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from gdpruler.audit.entries import (
    NOTICE_CAUSE,
    REQUEST_ID,
    SIGNED_RECEIPT,
    Context,
    Search,
    referring_to,
    system_context,
)
from gdpruler.audit.receipts import owner_hash, sign_receipt
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter, new_event_id
from gdpruler.monitor.notices.occasions import Cause
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.monitor.rights.identification import Identification, shown_aliases
from gdpruler.monitor.rights.lookup import IdLookup
from gdpruler.monitor.rights.notifying import PENDING, Informant
from gdpruler.monitor.rights.receipts import INTERRUPTED, Claims, ErasureTally, Order, statement
from gdpruler.monitor.rights.repeats import SEARCH_TERMS, Repeats, Wishes
from gdpruler.monitor.rights.search import PersonSearch, SearchHandler
from gdpruler.monitor.rights.whole_store import WholeStore
from gdpruler.policy import rules
from gdpruler.policy.names import check_owner, check_reference
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import ErasureRequest
from gdpruler.storage.clock import SECOND
from gdpruler.storage.ledger import state as events
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.store import Store

# With shards, the entry of an erasure that has begun is copied here within this time, if there is one.
_LATEST_ENTRY_US = 60 * SECOND


class ErasureOptions(NamedTuple):
    block: str | None  # for how long new data is refused. None stands for the store's own duration
    is_exact: bool
    search: PersonSearch | None
    reference: str | None


def _cause_of(request: str, pseudonym: bytes) -> str:
    """Return the cause of an ErasureRequest's notices, which is the same for every attempt."""
    return hashlib.sha256(pseudonym + request.encode()).hexdigest()[:24]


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
        repeats: Repeats,
        informant: Informant,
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
        self._repeats = repeats
        self._informant = informant
        self._are_backups_behind = are_backups_behind
        self._running: set[bytes] = set()  # the ids of the events that began them
        self._running_requests = asyncio.Lock()
        self._finishing = asyncio.Lock()
        # By id and reference. A retry waits for the attempt before it.
        self._turns: WeakValueDictionary[tuple[bytes, str], asyncio.Lock] = WeakValueDictionary()

    def permit(self, session: Session, owner: bytes) -> None:
        self._authorizer.permit(session.caller, rules.ERASE, "erase", check_owner(owner))

    async def erase(self, session: Session, owner: bytes, options: ErasureOptions) -> dict[str, Any]:
        if options.search is not None:
            self._searches.permit(session, owner)
        self.permit(session, owner)
        if options.reference is None:
            erasure = self._erase(session.fork(), owner, options)
        else:
            erasure = self._erase_once(session.fork(), owner, options, check_reference(options.reference))
        # A client that hangs up does not stop its erasure.
        return await asyncio.shield(erasure)

    async def _erase_once(
        self, session: Session, owner: bytes, options: ErasureOptions, reference: str
    ) -> dict[str, Any]:
        """Return the first receipt for the reference if that still answers the request, or else erase."""
        self._health.require_serving()
        self._health.require_upgraded("an erasure with a reference", DOCUMENTS_FORMAT)
        async with self._turns.setdefault((owner, reference), asyncio.Lock()):
            await self.finish_interrupted()
            person = self._identification.resolve(session, owner)
            asker = session.caller.context("erase", ALLOWED)
            first = await self._repeats.first_receipt(asker, person, reference, self._wishes(options))
            if first is None:
                return await self._erase(session, owner, options._replace(reference=reference))
            self._recorder.require_writable()
            details = {"receipt": first["id"], **referring_to(reference)}
            self._recorder.note(session.caller, "repeat_erasure", pseudonym=person.pseudonym, details=details)
            await self._ledger.until_durable()
            return first

    def _wishes(self, options: ErasureOptions) -> Wishes:
        block_us = self._block_us(options.block) if options.block else 0
        terms = sorted(set(options.search.given_terms)) if options.search else []
        digest = self._store.addresses.pseudonym(b"terms/" + repr(terms).encode()).hex() if terms else None
        return Wishes(block_us, options.search is not None, digest)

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
        earlier = self._store.ledger.request(name, self._store.addresses.pseudonym(owner))
        if earlier is not None and earlier["kind"] == events.RECEIPT:
            await self._ledger.file.sync()
            self._informant.end_erasure(_cause_of(name, earlier["owner"]), are_notices_pending=True)
            return dict(earlier["receipt"])
        search = PersonSearch() if request.spec.search else None
        options = ErasureOptions(request.spec.block_for, True, search, request.spec.reference)
        return await self._erase(None, owner, options, request=name, earlier=earlier)

    async def _erase(
        self,
        session: Session | None,
        owner: bytes,
        options: ErasureOptions,
        *,
        request: str | None = None,
        earlier: Event | None = None,
    ) -> dict[str, Any]:
        """Erase the person and return the receipt. `earlier` is the entry of an unfinished attempt."""
        search = options.search
        block_us = self._block_us(options.block)
        self._health.require_serving()
        if block_us:
            self._health.require_upgraded("an erasure with a block")
        before = await self._identification.verify(
            session, self._identification.resolve(session, owner), options.is_exact
        )
        if search is not None:  # first, since it takes its terms from the data that is about to go
            await self._searches.run(session, self._identification.resolve(session, owner), search)
        person = self._identification.resolve(session, owner)
        cause = Cause(
            person,
            options.reference,
            _cause_of(request, person.pseudonym) if request else new_event_id().hex(),
        )
        await self._informant.foresee_erasure(cause)

        # The look-up and the search may have taken long, and ids may have been linked meanwhile.
        resolved = self._identification.resolve(session, owner)
        blocked_until = self._store.clock.now() + block_us if block_us else 0
        policies = self._store.catalog.policies
        order = Order(resolved.reach, policies.holds, blocked_until, sorted(policies.deleting))
        with self._begun(session, resolved, before, options, bytes.fromhex(cause.id)) as begun:
            self._informant.expect_erasure(cause, resolved, begun["version"] if begun else 0)
            await self._informant.occasions.save()
            event, tally = await self._whole_store.erase(session, owner, order, request, earlier)
            if earlier:
                tally.include_earlier_attempt(records_found=earlier[events.RECORDS_FOUND])
            remaining = await self._identification.look_up_others(resolved)
            remaining = await self._identification.with_similar_to_aliases(resolved, remaining, before.ids)
            claims = self._claims((begun or event)["id"], resolved, remaining, options)
            asker = session.caller.context("erase", ALLOWED) if session else system_context("erase")
            if options.reference and (terms := self._wishes(options).terms):
                asker = replace(asker, details={**(asker.details or {}), SEARCH_TERMS: terms})
            receipt = await self._conclude(asker, resolved, event, tally, claims)
            if begun:
                self._end(begun)
        return receipt

    @contextlib.contextmanager
    def _begun(
        self,
        session: Session | None,
        resolved: ResolvedId,
        lookup: IdLookup,
        options: ErasureOptions,
        event_id: bytes,
    ) -> Iterator[Event | None]:
        """Begin a session's erasure in the ledger. It counts as running until the block ends."""
        if session is None:
            yield None
            return
        self._recorder.require_writable()
        self._ledger.require_writable()
        asker = session.caller.context("erase", ALLOWED)
        needed = {
            "enforcer": self._ledger.enforcer_id,
            "asker": [asker.entity, asker.role, asker.actor],
            "own": resolved.own,
            "reach": resolved.reach,
            "claims": self._claims(event_id, resolved, lookup, options),
        }
        self._running.add(event_id)
        try:
            yield self._ledger.enter(
                events.RECEIPT, id=event_id, owner=resolved.pseudonym, **{events.BEGUN: needed}
            )
        finally:
            self._running.discard(event_id)

    def _end(self, begun: Event) -> None:
        self._ledger.enter(events.RECEIPT, owner=begun["owner"], **{events.ENDED: begun["id"]})

    async def finish_interrupted(self) -> None:
        """Finish and log the erasures that this enforcer began, and that a crash or a failure cut short."""
        async with self._finishing:
            await self._finish_interrupted()

    async def _finish_interrupted(self) -> None:
        for begun in list(self._store.ledger.unfinished.values()):
            if begun["id"] in self._running or begun[events.BEGUN]["enforcer"] != self._ledger.enforcer_id:
                continue
            self._health.require_serving()
            self._ledger.require_writable()
            if begun["erasure"] is not None:
                if not await self._is_logged(begun):
                    await self._finish(begun)
                self._informant.end_erasure(begun["id"].hex(), are_notices_pending=True)
                self._end(begun)
            elif self._store.clock.now() > begun["time"] + _LATEST_ENTRY_US:
                # It was refused before it erased anything.
                self._informant.end_erasure(begun["id"].hex(), are_notices_pending=False)
                self._end(begun)

    async def _is_logged(self, begun: Event) -> bool:
        search = Search(
            owner=begun["owner"],
            operations=frozenset({"erase"}),
            since=begun["time"],
            on_fault=lambda _: None,
        )
        found = [entry async for page in self._recorder.log.search(search) for entry in page]
        return any((entry.context.details or {}).get("receipt") == begun["id"].hex() for entry in found)

    async def _finish(self, begun: Event) -> None:
        needed = begun[events.BEGUN]
        event = begun["erasure"]
        tally = await self._whole_store.finish_erasure(Order(needed["reach"], event.get("holds", []), 0))
        tally.include_earlier_attempt(records_found=event[events.RECORDS_FOUND])
        claims = Claims(*needed["claims"]).with_caveat(INTERRUPTED)
        entity, role, actor = needed["asker"]
        resolved = ResolvedId(b"", needed["own"], needed["reach"])
        await self._conclude(Context(entity, role, "erase", actor=actor), resolved, event, tally, claims)

    def _claims(
        self, receipt_id: bytes, resolved: ResolvedId, lookup: IdLookup, options: ErasureOptions
    ) -> Claims:
        search = options.search
        return Claims(
            receipt_id.hex(),
            owner_hash(receipt_id.hex(), resolved.given),
            aliases=len(shown_aliases(resolved, lookup.ids)),
            caveats=lookup.caveats() + (search.caveats() if search else []),
            search_counts=search.counts() if search else None,
            reference=options.reference,
        )

    async def _conclude(
        self, asker: Context, resolved: ResolvedId, event: Event, tally: ErasureTally, claims: Claims
    ) -> dict[str, Any]:
        """Sign the receipt, and return it once the ledger and the log have all that it says."""
        if await self._are_backups_behind():
            claims = claims.with_caveat("backups_behind")
        if len(self._aliases.person(resolved.reach)) > len(resolved.reach):
            claims = claims.with_caveat("linked_ids")
        elif INTERRUPTED not in claims.caveats:  # since then, a restriction or a link may have been made anew
            self._end_ties(resolved, tally)
        request = event["request"]
        cause = _cause_of(request, resolved.pseudonym) if request else claims.receipt_id
        told = await self._informant.tell_of_erasure(cause)
        if told is not None:
            claims = claims._replace(recipients=told.recipients, caveats=[*claims.caveats, *told.caveats])
            asker = replace(asker, details={**(asker.details or {}), NOTICE_CAUSE: cause})
        keyring = self._store.keyring
        receipt = sign_receipt(keyring, statement(keyring.store, event, tally, claims))
        if request:
            self._ledger.enter(events.RECEIPT, owner=resolved.pseudonym, request=request, receipt=receipt)
        self._log(asker, resolved, tally, receipt, request)
        await self._ledger.until_durable()
        self._informant.end_erasure(cause, are_notices_pending=PENDING in claims.caveats)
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
                lifting = {"verb": "UNRESTRICT", "items": [], "retention": 0, events.BY_ERASURE: True}
                self._ledger.enter(events.CONSENT, owner=owner, **lifting)

    def _block_us(self, block: str | None) -> int:
        if block is None:
            block = self._configuration.spec.erasure.block_for
        try:
            return parse_duration(block) * 1000
        except ValueError as error:
            raise CommandError(f"BLOCK: {error}") from None

    def _log(
        self,
        asker: Context,
        resolved: ResolvedId,
        tally: ErasureTally,
        receipt: dict[str, Any],
        request: str | None,
    ) -> None:
        """Log the erasure for each of the person's ids. The named id's entry also keeps the receipt."""
        summary = {"erased": tally.erased, "erasedItems": tally.items, "receipt": receipt["id"]}
        summary |= referring_to(receipt.get("reference"))
        if tally.held:
            summary["held"] = sum(row.records + row.items for row in tally.held)
        if request:
            summary["request"] = request
        if len(resolved.pseudonyms) > 1:
            summary[REQUEST_ID] = receipt["id"]
        for pseudonym in resolved.pseudonyms:
            signed = {SIGNED_RECEIPT: receipt} if pseudonym == resolved.pseudonym else {}
            details = {**(asker.details or {}), **summary, **signed}
            self._recorder.add(replace(asker, details=details), pseudonym=pseudonym)
