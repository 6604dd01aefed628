"""Takes in batches of choices that were made elsewhere, each with its own time.

A row is decided and entered as a single change is. It is passed over if the store has it already, or has a
choice that outdates it. So a batch may be sent again, and batches may come in any order.
"""

from __future__ import annotations

from collections import Counter
from typing import Any, Final

from gdpruler.errors import CommandError, Denied
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.notices.occasions import Cause
from gdpruler.monitor.rights.consent import (
    ChangeRequest,
    ConsentHandler,
    known_names,
    parse_change,
    warnings_about,
)
from gdpruler.monitor.rights.consent_batches import DatedRow, unpack_rows
from gdpruler.monitor.rights.person import needs_format, pseudonym_of
from gdpruler.policy.choices import ERASURE, Choice, choices_in
from gdpruler.policy.consent import NARROWING_VERBS, Change
from gdpruler.policy.facts import CONTROLLER, OFFICER
from gdpruler.policy.names import check_owner, check_reference
from gdpruler.policy.spelling import folded
from gdpruler.policy.times import format_time
from gdpruler.storage.catalog import Turn
from gdpruler.storage.ledger.state import IF_FORMATTED
from gdpruler.storage.store import Store

# What becomes of a row.
ENTERED: Final = "entered"
UNCHANGED: Final = "unchanged"
OUTDATED: Final = "outdated"
ERASED: Final = "erased"
# A batch ends at so many faults, and a quick check looks up so many ids in it.
_MOST_REMARKS: Final = 20


class _BatchOutcome:
    def __init__(self) -> None:
        self.changes: dict[tuple[str, str], Change] = {}  # by the verb and the item as rows spell them
        self._permitted_to: dict[tuple[str, str], Caller] = {}  # likewise
        self._counts: Counter[str] = Counter()
        self._faults: list[tuple[int, str]] = []
        self._warnings: list[tuple[int, str]] = []

    @property
    def has_failed(self) -> bool:
        return len(self._faults) >= _MOST_REMARKS

    def is_kind_permitted(self, row: DatedRow, caller: Caller) -> bool:
        """Return whether an earlier row has shown that the caller may make such a change for anyone.

        A new policy gives the session a new caller, for whom that is decided again.
        """
        return caller.owner is None and self._permitted_to.get((row.verb, row.item)) is caller

    def remember(self, row: DatedRow, request: ChangeRequest) -> None:
        """Note a request whose kind was permitted."""
        self.changes[row.verb, row.item] = request.change
        self._permitted_to[row.verb, row.item] = request.caller

    def count(self, outcome: str) -> None:
        self._counts[outcome] += 1

    def fault(self, number: int, error: Exception) -> None:
        self._faults.append((number, str(error)))

    def warn(self, number: int, warnings: list[str]) -> None:
        self._warnings += [(number, warning) for warning in warnings]

    def reply(self) -> dict[str, Any]:
        return {"counts": self._counts, "faults": self._faults, "warnings": self._warnings}


class ChoiceImport:
    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        aliases: Aliases,
        consents: ConsentHandler,
    ) -> None:
        self._store = store
        self._state = store.ledger
        self._health = health
        self._configuration = configuration
        self._aliases = aliases
        self._consents = consents

    async def check(self, session: Session, packed_rows: bytes, *, is_thorough: bool) -> dict[str, Any]:
        """Return what `enter` would do, with warnings, and change nothing.

        Looking for ids that are similar to a row's asks every shard. Unless it `is_thorough`, that is done
        only for the first few ids that have no data here and are not in their plainest spelling.
        """
        batch = _BatchOutcome()
        turn = Turn()
        look_ups = 0
        for number, row in enumerate(self._unpack(packed_rows)):
            request = self._plan(session, batch, number, row)
            if batch.has_failed:
                break
            owner = request.owner if request else None
            if owner and (is_thorough or (look_ups < _MOST_REMARKS and self._looks_mistyped(owner))):
                look_ups += 1
                doubt = await self._consents.doubt_about(session, owner)
                batch.warn(number, [doubt] if doubt else [])
            if turn.is_over():
                await turn.give_way()
        return batch.reply()

    async def enter(self, session: Session, packed_rows: bytes) -> dict[str, Any]:
        """Enter the rows. Return how many had each outcome, and the faults by the rows' numbers."""
        batch = _BatchOutcome()
        turn = Turn()
        entered: list[Cause] = []
        try:
            for number, row in enumerate(self._unpack(packed_rows)):
                request = self._plan(session, batch, number, row)
                if request:
                    entered.append(self._consents.enter(request))
                if batch.has_failed:
                    break
                if turn.is_over():
                    await turn.give_way()
        finally:
            batch.warn(0, await self._consents.conclude(entered))
        return batch.reply()

    def _unpack(self, packed_rows: bytes) -> list[DatedRow]:
        self._health.require_upgraded("an import of consent", DOCUMENTS_FORMAT)
        return unpack_rows(packed_rows)

    def _plan(
        self, session: Session, batch: _BatchOutcome, number: int, row: DatedRow
    ) -> ChangeRequest | None:
        """Note what becomes of the row, and return the permitted request if it is to be entered."""
        self._health.require_serving()
        try:
            change = batch.changes.get((row.verb, row.item))
            request = self._request(session, change or self._parse(session, row), row)
            if not batch.is_kind_permitted(row, request.caller):
                self._consents.permit_kind(request)
                batch.remember(row, request)
            if change is None:
                collects = request.caller.requester.collects
                batch.warn(number, warnings_about(request.change, self._configuration.bundle, collects))
            outcome, at = self._compare(request, row)
            if outcome != ENTERED:
                batch.count(outcome)
                return None
            if at != request.at:
                request = request._replace(at=at)
            if session.identity.acts_for_owners and request.owner and self._consents.needs_owner(request):
                acting = session.fork()
                acting.act_for(session.owner or request.owner)
                request = request._replace(caller=acting.caller)
            self._consents.permit_effect(request)
        except (CommandError, Denied) as error:
            batch.fault(number, error)
            return None
        batch.count(ENTERED)
        return request

    def _parse(self, session: Session, row: DatedRow) -> Change:
        item = _as_manifests_spell(row.item, known_names(row.verb.upper(), self._configuration.bundle))
        change = parse_change(row.verb, [item] if item else [])
        if change.verb == "UNBLOCK":
            raise CommandError("the end of a block is no choice of the owner's, and cannot be imported")
        return change._replace(by_collector=bool(session.caller.requester.collects))

    def _request(self, session: Session, change: Change, row: DatedRow) -> ChangeRequest:
        if not 0 < row.at <= self._store.clock.now():
            shown = format_time(max(row.at, 0))
            raise CommandError(f"its time, {shown}, is not between 1970 and now. Is the time zone right?")
        reference = check_reference(row.reference) if row.reference else None
        caller = session.caller
        if not row.owner:
            return ChangeRequest(
                caller, None, [self._known_owner(session, row.pseudonym)], change, reference, row.at
            )
        owner = check_owner(row.owner.encode())
        own = self._aliases.owners(owner)
        if row.pseudonym:
            # An export gives both for a choice that was made under another spelling of the id.
            formatted = own[0] + IF_FORMATTED
            own = [formatted] if formatted in own and row.pseudonym == formatted.hex() else own
        return ChangeRequest(caller, owner, own, change, reference, row.at)

    def _known_owner(self, session: Session, pseudonym: str) -> bytes:
        if session.owner is not None or session.role not in (CONTROLLER, OFFICER):
            raise CommandError("only a controller or a privacy officer may name a person by their pseudonym")
        try:
            ledger_owner = bytes.fromhex(pseudonym)
        except ValueError:
            ledger_owner = b""
        if not self._state.knows(ledger_owner):
            raise CommandError(
                "this store does not know that pseudonym. For another store, export again with --ids"
            )
        return ledger_owner

    def _compare(self, request: ChangeRequest, row: DatedRow) -> tuple[str, int]:
        """Return the row's outcome by what the store has, and the time that it is to be entered with."""
        by_owner = [self._state.own_choices(each) for each in request.own]
        known = [choice for choices in by_owner for choice in choices]
        if needs_format(request.own[-1]) and pseudonym_of(request.own[-1]) not in request.own:
            known += self._state.own_choices(pseudonym_of(request.own[-1]))  # those of the canonical form
        at = row.at
        if known:
            (choice,) = choices_in(request.change, at)
            if all(any(choice[:3] == each[:3] for each in choices) for choices in by_owner):
                return UNCHANGED, at
            latest = _after_rivals_of_its_day(choice, row.until, known)
            later = [each for each in known if latest.is_outdated_by(each)]
            if later:
                is_erased = any(each.verb == ERASURE for each in later) and not request.change.by_collector
                return ERASED if is_erased else OUTDATED, at
            is_repeated = all(any(map(choice.is_repeated_by, each)) for each in by_owner)
            if is_repeated and not self._makes_firm(request):
                return UNCHANGED, at
            at = latest.at
        return ERASED if self._consents.is_blocked(request) else ENTERED, at

    def _makes_firm(self, request: ChangeRequest) -> bool:
        """Return whether the request repeats an objection that a collector could so far lift."""
        change = request.change
        if change.verb != "OBJECT" or change.by_collector:
            return False
        return any(change.items & self._state.own_consent(each).collected for each in request.own)

    def _looks_mistyped(self, owner: bytes) -> bool:
        catalog = self._store.catalog
        if folded(owner) == owner and next(catalog.ids_spelt_like(owner), None) is None:
            return False
        return catalog.owner_id(self._store.addresses.pseudonym(owner)) is None


def _after_rivals_of_its_day(choice: Choice, until: int, known: list[Choice]) -> Choice:
    """Return a refusal with the time of any opposite choice that it may have come after, so that it wins."""
    if choice.verb not in NARROWING_VERBS:
        return choice
    rivals = [each.at for each in known if choice.at < each.at <= until and choice.is_contradicted_by(each)]
    return choice._replace(at=max(rivals, default=choice.at))


def _as_manifests_spell(item: str, known: set[str]) -> str:
    """Return the one known name that differs from the item only in case, or else the item."""
    alike = [name for name in known if name.lower() == item.lower()]
    return alike[0] if len(alike) == 1 else item
