"""Reading and changing an owner's consent, from the words that a request has for it to the ledger."""

from collections.abc import Sequence
from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.policy.consent import Change
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import REGULATOR
from gdpruler.policy.names import check_all, check_name, check_owner, check_purpose
from gdpruler.policy.purposes import common
from gdpruler.policy.retention import NEVER
from gdpruler.policy.times import format_time
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.faults import suggestion
from gdpruler.storage.ledger import state as events
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES
from gdpruler.storage.store import Store

_ITEM_CHECKS = {
    **dict.fromkeys(("GRANT", "WITHDRAW", "OBJECT", "UNOBJECT"), check_purpose),
    **dict.fromkeys(("SHARE", "UNSHARE"), check_name),
}


def parse_change(verb: str, items: Sequence[str] = ()) -> Change:
    verb = verb.upper()
    if verb in _ITEM_CHECKS and items:
        return Change(verb, check_all(_ITEM_CHECKS[verb], items))
    if verb == "RETAIN" and len(items) == 1:
        try:
            return Change(verb, retention=parse_duration(items[0]))
        except ValueError as error:
            raise CommandError(f"RETAIN: {error}") from None
    if verb in ("RESTRICT", "UNRESTRICT", "UNBLOCK") and not items:
        return Change(verb)
    raise CommandError(
        "expected GRANT, WITHDRAW, OBJECT or UNOBJECT with purposes, SHARE or UNSHARE with processors, "
        "RETAIN with a duration, RESTRICT, UNRESTRICT or UNBLOCK"
    )


def warnings_about(change: Change, bundle: Bundle) -> list[str]:
    """A misspelt refusal takes effect, and stops nothing."""
    if change.verb in ("SHARE", "UNSHARE"):
        what, known = "processor", {processor.metadata.name for processor in bundle.processors}
        unknown = change.items - known
    else:
        listed = [each.spec.purposes for each in bundle.policies]
        listed += [each.spec.purposes for each in bundle.processors]
        listed += [each.spec.purposes for each in bundle.controllers]
        what, known = "purpose", {purpose for purposes in listed for purpose in purposes}
        unknown = frozenset(purpose for purpose in change.items if not common({purpose}, known))
    return [
        f"the store knows no {what} {name}{suggestion(name, sorted(known))}" for name in sorted(unknown)[:20]
    ]


class Consents:
    def __init__(
        self,
        store: Store,
        health: Health,
        authorizer: Authorizer,
        recorder: Recorder,
        ledger: LedgerWriter,
        aliases: Aliases,
    ) -> None:
        self._store = store
        self._state = store.ledger
        self._health = health
        self._permit = authorizer.permit
        self._recorder = recorder
        self._ledger = ledger
        self._aliases = aliases

    def describe(self, owner: bytes) -> dict[str, Any]:
        consent = self._state.consent(self._store.addresses.pseudonym(owner))
        until = consent.blocked_until if self._store.clock.now() < consent.blocked_until else NEVER
        return {"owner": as_text(owner), **consent.describe(), "blockedUntil": format_time(until)}

    def read(self, session: Session, owner: bytes) -> dict[str, Any]:
        self._health.require_serving()
        permission = rules.READ_LOG if session.role == REGULATOR else rules.EXPORT
        self._permit(session.caller, permission, "consent", check_owner(owner))
        self._recorder.require_writable()
        self._recorder.note(session.caller, "read_consent", pseudonym=self._store.addresses.pseudonym(owner))
        return self.describe(owner)

    def permit(self, session: Session, owner: bytes, change: Change) -> None:
        self._health.require_serving()
        if change.verb == "UNBLOCK":
            self._permit(session.caller, rules.ERASE, "consent", check_owner(owner))
            self._health.require_upgraded("UNBLOCK")
            return
        self._permit(session.caller, rules.UPDATE_METADATA, "consent", check_owner(owner))
        for consent in map(self._state.own_consent, self._aliases.owners(owner)):
            if not consent.is_narrowed_by(change):
                self._permit(session.caller, rules.WIDEN_METADATA, "consent", owner)
            if consent.changed(change, self._store.clock.now()).size > limits.CONSENT_ITEMS:
                raise CommandError(f"one owner's consent names at most {limits.CONSENT_ITEMS} items")

    async def change(self, session: Session, owner: bytes, change: Change) -> None:
        self.permit(session, owner, change)
        self._recorder.require_writable()
        self._ledger.require_writable()
        state, owners, verb, items = (
            self._state,
            self._aliases.owners(owner),
            change.verb,
            sorted(change.items),
        )
        if verb == "UNBLOCK" and session.owner is None:
            # The erasure ended the links, so the block itself tells which ids it covered.
            owners = self._aliases.person(owners)
            ends = {state.own_consent(each).blocked_until for each in owners}
            blocked = {
                each
                for end in ends
                for each in state.blocks.get(end, ())
                if state.own_consent(each).blocked_until == end
            }
            owners += sorted(blocked - set(owners))
        for each in owners:
            self._ledger.enter(events.CONSENT, owner=each, verb=verb, items=items, retention=change.retention)
        for pseudonym in dict.fromkeys(each[:PSEUDONYM_BYTES] for each in owners):
            details = {"change": verb, "items": items, **state.consent(pseudonym).describe()}
            self._recorder.note(session.caller, "consent", pseudonym=pseudonym, details=details)
        await self._ledger.settled()
