"""Lists everyone's standing choices, a page at a time.

The ledger knows people only by pseudonym. A row has an id only where data or a DataOwner spells it.
"""

from __future__ import annotations

from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.rights.person import needs_format, pseudonym_of
from gdpruler.policy.choices import BY_COLLECTOR, Choice, stands
from gdpruler.policy.lifetimes import ends_of_grant
from gdpruler.policy.retention import NEVER
from gdpruler.policy.times import format_time
from gdpruler.storage.ledger.packed import BUCKETS
from gdpruler.storage.store import Store

_OPERATION = "read_consent"
_PEOPLE_IN_PAGE = 256


class ChoiceExport:
    def __init__(
        self, store: Store, health: Health, authorizer: Authorizer, recorder: Recorder, log: LogSearch
    ) -> None:
        self._store = store
        self._state = store.ledger
        self._health = health
        self._authorizer = authorizer
        self._recorder = recorder
        self._log = log

    async def page(self, session: Session, cursor: int) -> dict[str, Any]:
        """Return some `people` with their choices, and the `next` cursor or None. The first cursor is 0."""
        self._permit(session)
        if not 0 <= cursor < BUCKETS:
            raise CommandError("that is no cursor of an export")
        owners: list[bytes] = []
        while cursor < BUCKETS and len(owners) < _PEOPLE_IN_PAGE:
            owners += self._state.choosers(cursor)
            cursor += 1
        names = self._log.names()
        await names.look_up(set(map(pseudonym_of, owners)), with_keys=False)
        self._permit(session)
        people = []
        for owner in owners:
            choices = self._standing(owner)
            if not choices:
                continue
            pseudonym = pseudonym_of(owner)
            name = names.owner(pseudonym) or ""
            # Neither a stand-in for a missing id nor an escaped form of one leads back to the person.
            is_id = self._store.addresses.pseudonym(name.encode()) == pseudonym
            person = {
                "owner": name if is_id else None,
                "pseudonym": owner.hex(),
                "idPseudonym": pseudonym.hex(),
                "isOtherSpelling": needs_format(owner),
                "hasAliases": len(self._state.person(owner)) > 1,
                "choices": [self._row(choice) for choice in choices],
            }
            people.append(person)
            self._recorder.note(session.caller, _OPERATION, pseudonym=pseudonym)
        await self._recorder.logged()
        return {"people": people, "next": cursor if cursor < BUCKETS else None}

    def pseudonyms(self, session: Session, ids: list[bytes]) -> dict[str, Any]:
        """Return the pseudonym of each id, so that the caller can name rows from their own list of ids."""
        self._permit(session)
        if len(ids) > limits.CHOICE_ROWS:
            raise CommandError(f"one request takes at most {limits.CHOICE_ROWS} ids")
        self._recorder.note(session.caller, _OPERATION, details={"ids": len(ids)})
        return {"pseudonyms": [self._store.addresses.pseudonym(each).hex() for each in ids]}

    def _permit(self, session: Session) -> None:
        self._health.require_serving()
        self._authorizer.permit_overseer(session.caller, _OPERATION)
        self._recorder.require_writable()

    def _standing(self, owner: bytes) -> list[Choice]:
        consent = self._state.own_consent(owner)
        return [
            choice
            for choice in self._state.own_choices(owner)
            # Without its collector, such a row would say that the person has lifted every objection.
            if stands(choice, consent) and (choice.verb, choice.source) != ("UNOBJECT", BY_COLLECTOR)
        ]

    def _row(self, choice: Choice) -> dict[str, Any]:
        end = NEVER
        if choice.verb == "GRANT":
            policies = self._store.catalog.policies.by_name.values()
            end = min(ends_of_grant(choice.item, {choice.item: choice.at}, policies))
        return {
            "change": choice.verb.lower(),
            "purpose": choice.item or None,
            "time": format_time(choice.at),
            "reference": choice.reference or None,
            "expires": format_time(end),
        }
