"""Handles requests to read and change an owner's consent, from a request's words to the ledger."""

import contextlib
from collections.abc import Sequence
from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.notices.occasions import Cause
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.rights.identification import Identification
from gdpruler.monitor.rights.notifying import Informant
from gdpruler.monitor.rights.person import pseudonym_of
from gdpruler.policy import rules
from gdpruler.policy.consent import Change, Consent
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
from gdpruler.storage.store import Store

_VERBS_WITH_PURPOSES = ("GRANT", "WITHDRAW", "OBJECT", "UNOBJECT")
_VERBS_WITH_PROCESSORS = ("SHARE", "UNSHARE")
_GRANTING_VERBS = ("GRANT", "SHARE")
_MOST_WARNINGS = 20


def parse_change(verb: str, items: Sequence[str] = ()) -> Change:
    verb = verb.upper()
    if verb in _VERBS_WITH_PURPOSES and items:
        return Change(verb, check_all(check_purpose, items))
    if verb in _VERBS_WITH_PROCESSORS and items:
        return Change(verb, check_all(check_name, items))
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
    """Warn of each name that the manifests do not know. A misspelt refusal is recorded, but stops nothing."""
    if change.verb in _VERBS_WITH_PROCESSORS:
        noun = "processor"
        known = {processor.metadata.name for processor in bundle.processors}
        unknown = sorted(change.items - known)
    else:
        noun = "purpose"
        known = _known_purposes(bundle)
        unknown = sorted(purpose for purpose in change.items if not common({purpose}, known))
    return [
        f"the store knows no {noun} {name}{suggestion(name, sorted(known))}"
        for name in unknown[:_MOST_WARNINGS]
    ]


def _known_purposes(bundle: Bundle) -> set[str]:
    known: set[str] = set()
    for policy in bundle.policies:
        known.update(policy.spec.purposes)
    for processor in bundle.processors:
        known.update(processor.spec.purposes)
    for controller in bundle.controllers:
        known.update(controller.spec.purposes)
    return known


def describe_consent(owner: bytes, consent: Consent, now: int) -> dict[str, Any]:
    """Return the owner's consent in the form of the replies."""
    until = consent.blocked_until if now < consent.blocked_until else NEVER
    return {"owner": as_text(owner), **consent.describe(), "blockedUntil": format_time(until)}


class ConsentHandler:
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
        informant: Informant,
    ) -> None:
        self._informant = informant
        self._store = store
        self._state = store.ledger
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._aliases = aliases
        self._identification = identification

    async def read(self, session: Session, owner: bytes) -> dict[str, Any]:
        self._health.require_serving()
        permission = rules.READ_LOG if session.role == REGULATOR else rules.EXPORT
        self._authorizer.permit(session.caller, permission, "consent", check_owner(owner))
        self._recorder.require_writable()
        self._recorder.note(session.caller, "read_consent", pseudonym=self._store.addresses.pseudonym(owner))
        return await self._describe(owner)

    async def _describe(self, owner: bytes) -> dict[str, Any]:
        consent = await self._identification.consent_in_force(owner)
        return describe_consent(owner, consent, self._store.clock.now())

    def permit(self, session: Session, owner: bytes, change: Change) -> None:
        self._health.require_serving()
        if change.verb == "UNBLOCK":
            self._authorizer.permit(session.caller, rules.ERASE, "consent", check_owner(owner))
            self._health.require_upgraded("UNBLOCK")
            return
        self._authorizer.permit(session.caller, rules.UPDATE_METADATA, "consent", check_owner(owner))
        if change.verb == "UNRESTRICT" and session.owner is None and self._may_staff_unrestrict(owner):
            return
        for ledger_owner in self._aliases.owners(owner):
            consent = self._state.own_consent(ledger_owner)
            if not consent.is_narrowed_by(change):
                self._authorizer.permit(session.caller, rules.WIDEN_METADATA, "consent", owner)
            if consent.changed(change, self._store.clock.now()).size > limits.CONSENT_ITEMS:
                raise CommandError(f"one owner's consent names at most {limits.CONSENT_ITEMS} items")
        is_blocked = self._store.clock.now() < self._aliases.consent_in_force(owner).blocked_until
        if is_blocked and change.verb in _GRANTING_VERBS:
            message = "the person was erased, and no new grant is taken until their block ends"
            raise self._recorder.refuse(session.caller, "consent", "erased", message, owner)

    def _may_staff_unrestrict(self, owner: bytes) -> bool:
        """Return whether the person is restricted, and under none of their ids at their own word."""
        reach = self._aliases.resolve(owner, with_aliases=True).reach
        consents = [self._state.own_consent(each) for each in reach]
        if any(consent.is_restricted_at_owners_word for consent in consents):
            return False
        return any(consent.restricted for consent in consents)

    async def change(self, session: Session, owner: bytes, change: Change) -> dict[str, Any]:
        self.permit(session, owner, change)
        warnings = warnings_about(change, self._configuration.bundle)
        doubt = await self._doubt_about(session, owner)
        if doubt:
            warnings.append(doubt)
        # The consent may have changed during the look-up, and a change that narrowed it may now widen it.
        self.permit(session, owner, change)
        cause = self._enter(session, owner, change)
        await self._ledger.until_durable()
        warnings += await self._informant.tell([cause])
        in_force = await self._describe(owner)
        if warnings:
            in_force["warnings"] = warnings
        return in_force

    async def _doubt_about(self, session: Session, owner: bytes) -> str | None:
        """Return why staff seem to have mistyped the id, if they do."""
        # No refusal may wait for a warning, or fail for want of one.
        with contextlib.suppress(GdprulerError):
            return await self._identification.doubt_about(session, owner, waits=False)
        return None

    def _enter(self, session: Session, owner: bytes, change: Change) -> Cause:
        """Enter the change in the ledger and in the log."""
        self._recorder.require_writable()
        self._ledger.require_writable()
        is_staff = session.owner is None
        owners = self._changed_by_staff(owner, change) if is_staff else self._aliases.owners(owner)
        items = sorted(change.items)
        fields: dict[str, Any] = {"verb": change.verb, "items": items, "retention": change.retention}
        if is_staff and change.verb in ("RESTRICT", "UNRESTRICT"):
            fields[events.BY_STAFF] = True
        with self._informant.occasions.caused_by(ResolvedId(owner, owners, owners), None) as cause:
            for each in owners:
                self._ledger.enter(events.CONSENT, owner=each, **fields)
        asked = {"change": change.verb, "items": items} | cause.details()
        details = {each: asked | self._state.consent(each).describe() for each in map(pseudonym_of, owners)}
        self._recorder.note_for_each(session.caller, "consent", details)
        return cause

    def _changed_by_staff(self, owner: bytes, change: Change) -> list[bytes]:
        """Return the ledger owners that a change by staff covers. Refusals pass to aliases by themselves."""
        resolved = self._aliases.resolve(owner, with_aliases=True)
        if change.verb == "UNBLOCK":
            return self._blocked_with(resolved.own)
        if change.verb == "UNRESTRICT":
            return resolved.reach
        if change.verb == "RETAIN":
            return [each for each in resolved.reach if self._state.own_consent(each).is_narrowed_by(change)]
        return resolved.own

    def _blocked_with(self, owners: list[bytes]) -> list[bytes]:
        """Return the owners, their aliases, and all whom the same erasure blocked.

        The erasure ended the links, so only the end of its block tells which ids it covered.
        """
        person = self._aliases.person(owners)
        blocked = set()
        for end in {self._state.own_consent(each).blocked_until for each in person}:
            for other in self._state.blocked_together(end):
                if self._state.own_consent(other).blocked_until == end:
                    blocked.add(other)
        return person + sorted(blocked.difference(person))
