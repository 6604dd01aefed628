"""Handles requests to read and change an owner's consent, from a request's words to the ledger."""

import contextlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, Final, NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.aliases import Aliases, ResolvedId
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import DOCUMENTS_FORMAT, Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.notices.occasions import Cause
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.rights.identification import Identification
from gdpruler.monitor.rights.notifying import Informant
from gdpruler.monitor.rights.person import pseudonym_of
from gdpruler.policy import rules
from gdpruler.policy.choices import BY_MANIFEST, GRANTING_VERBS
from gdpruler.policy.consent import NARROWING_VERBS, NO_CONSENT, NONE, Change, Consent
from gdpruler.policy.explaining import as_text
from gdpruler.policy.facts import REGULATOR
from gdpruler.policy.lifetimes import ends_of_grant
from gdpruler.policy.names import check_all, check_name, check_owner, check_purpose, check_reference
from gdpruler.policy.purposes import common
from gdpruler.policy.retention import NEVER
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.times import format_time
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.faults import suggestion
from gdpruler.storage.ledger import state as events
from gdpruler.storage.store import Store

_VERBS_WITH_PURPOSES: Final = ("GRANT", "WITHDRAW", "OBJECT", "UNOBJECT")
_VERBS_WITH_PROCESSORS: Final = ("SHARE", "UNSHARE")
_MOST_WARNINGS = 20
# Most people have made the same few choices, and nobody changes what this returns.
_for_log: Final = lru_cache(maxsize=1024)(Consent.describe)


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


def warnings_about(change: Change, bundle: Bundle, collects: frozenset[str] = NONE) -> list[str]:
    """Warn of each name that the manifests do not know. A misspelt refusal is recorded, but stops nothing.

    No purpose is suggested to a collector but those that it `collects`.
    """
    known = known_names(change.verb, bundle)
    if change.verb in _VERBS_WITH_PROCESSORS:
        noun = "processor"
        unknown = sorted(change.items - known)
    else:
        noun = "purpose"
        known = _within(known, collects) if collects else known
        unknown = sorted(purpose for purpose in change.items if not common({purpose}, known))
    return [
        f"the store knows no {noun} {name}{suggestion(name, sorted(known))}"
        for name in unknown[:_MOST_WARNINGS]
    ]


def known_names(verb: str, bundle: Bundle) -> set[str]:
    """Return the processors or the purposes that the manifests have, whichever the verb takes."""
    if verb in _VERBS_WITH_PROCESSORS:
        return {processor.metadata.name for processor in bundle.processors}
    known: set[str] = set()
    for policy in bundle.policies:
        known.update(policy.spec.purposes)
    for processor in bundle.processors:
        known.update(processor.spec.purposes)
    for controller in bundle.controllers:
        known.update(controller.spec.purposes)
    return known


def describe_consent(store: Store, person: ResolvedId, consent: Consent) -> dict[str, Any]:
    """Return the owner's consent in the form of the replies."""
    now = store.clock.now()
    until = consent.blocked_until if now < consent.blocked_until else NEVER
    described = {"owner": as_text(person.given), **consent.describe(), "blockedUntil": format_time(until)}
    policies = store.catalog.policies.by_name.values()
    if any(policy.consent_lifetime for policy in policies):
        granted = store.ledger.grant_times(person.canonical_pseudonym, has_format=True)
        ends = {purpose: ends_of_grant(purpose, granted, policies) for purpose in described["granted"]}
        # A grant is shown for as long as any DataPolicy counts it, and is due for renewal at its first end.
        described["granted"] = [purpose for purpose, each in ends.items() if now < max(each)]
        first_ends = {purpose: min(each) for purpose, each in ends.items()}
        described["expires"] = {name: format_time(end) for name, end in first_ends.items() if end < NEVER}
    return described


def _as_collector_sees(described: dict[str, Any], collects: frozenset[str]) -> dict[str, Any]:
    """Return the part of a described consent that is about those purposes."""
    seen = {"owner": described["owner"]}
    for name in ("granted", "withdrawn", "objections"):
        seen[name] = sorted(_within(described[name], collects))
    if "expires" in described:
        # Of two grants that cover one purpose, the later end counts.
        by_end = sorted(described["expires"].items(), key=lambda pair: pair[1])
        seen["expires"] = {each: end for purpose, end in by_end for each in _within([purpose], collects)}
    return seen


def _within(purposes: Iterable[str], collects: frozenset[str]) -> set[str]:
    return {each for purpose in purposes for each in common((purpose,), collects)}


class ChangeRequest(NamedTuple):
    caller: Caller
    owner: bytes | None  # the id. Only an imported row that has just a pseudonym lacks it.
    own: list[bytes]  # the ledger owners that the id stands for
    change: Change
    reference: str | None = None
    at: int | None = None  # when the choice was made, if that was before the request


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
        self._store = store
        self._state = store.ledger
        self._health = health
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._ledger = ledger
        self._aliases = aliases
        self._identification = identification
        self._informant = informant

    async def read(self, session: Session, owner: bytes) -> dict[str, Any]:
        self._health.require_serving()
        caller = session.caller
        permission = rules.READ_LOG if session.role == REGULATOR else rules.EXPORT
        if caller.requester.collects:
            permission = rules.COLLECT_CONSENT
        self._authorizer.permit(caller, permission, "consent", check_owner(owner))
        self._recorder.require_writable()
        self._recorder.note(caller, "read_consent", pseudonym=self._store.addresses.pseudonym(owner))
        return await self._describe(caller, owner)

    async def _describe(self, caller: Caller, owner: bytes) -> dict[str, Any]:
        consent = await self._identification.consent_in_force(owner)
        described = describe_consent(self._store, self._aliases.resolve(owner, with_aliases=False), consent)
        collects = caller.requester.collects
        return _as_collector_sees(described, collects) if collects else described

    async def change(
        self, session: Session, owner: bytes, change: Change, reference: str | None = None
    ) -> dict[str, Any]:
        reference = None if reference is None else check_reference(reference)
        self.permit(session, owner, change)
        warnings = warnings_about(change, self._configuration.bundle, session.caller.requester.collects)
        doubt = await self.doubt_about(session, owner)
        if doubt:
            warnings.append(doubt)
        # The consent may have changed during the look-up, and a change that narrowed it may now widen it.
        request = self.permit(session, owner, change)._replace(reference=reference)
        warnings += await self.conclude([self.enter(request)])
        in_force = await self._describe(request.caller, owner)
        if reference:
            in_force["reference"] = reference
        if warnings:
            in_force["warnings"] = warnings
        return in_force

    async def doubt_about(self, session: Session, owner: bytes) -> str | None:
        """Return why staff seem to have mistyped the id, if they do. A collector learns of no other id."""
        if session.caller.requester.collects:
            return None
        # No refusal may wait for a warning, or fail for want of one.
        with contextlib.suppress(GdprulerError):
            return await self._identification.doubt_about(session, owner, waits=False)
        return None

    # Who may make a change.

    def permit(self, session: Session, owner: bytes, change: Change) -> ChangeRequest:
        """Return the request for this change, or raise if the session may not make it."""
        self._health.require_serving()
        caller = session.caller
        change = change._replace(by_collector=bool(caller.requester.collects))
        request = ChangeRequest(caller, owner, self._aliases.owners(check_owner(owner)), change)
        self.permit_kind(request)
        self.permit_effect(request)
        return request

    def permit_kind(self, request: ChangeRequest) -> None:
        """Raise unless the caller may make changes of this kind, whatever the person has chosen so far."""
        change = request.change
        if change.verb == "UNBLOCK":
            self._require(request, rules.ERASE)
            self._health.require_upgraded("UNBLOCK")
        elif change.by_collector and change.verb in _VERBS_WITH_PURPOSES:
            message = "a collector changes only the purposes in its collectsConsent"
            self._require(request, rules.COLLECT_CONSENT, message=message)
            self._health.require_upgraded("a collector's change of consent", DOCUMENTS_FORMAT)
        else:
            self._require(request, rules.UPDATE_METADATA)

    def permit_effect(self, request: ChangeRequest) -> None:
        """Raise unless the caller may do what the change does to the consent as it is now."""
        change = request.change
        if change.verb == "UNBLOCK":
            return
        if not change.by_collector and self.needs_owner(request):
            message = "only the owner, or a controller that acts for them, may widen consent"
            self._require(request, rules.WIDEN_METADATA, message=message)
        for ledger_owner in request.own:
            consent = self._state.own_consent(ledger_owner)
            if change.by_collector and change.verb == "UNOBJECT":
                message = "a collector lifts only objections that a collector has recorded"
                self._require(request, rules.LIFT_OBJECTION, consent, message)
            self._require_room(ledger_owner, consent, change)
        if self.is_blocked(request):
            message = "the person was erased, and no new grant is taken until their block ends"
            raise self._recorder.refuse(request.caller, "consent", "erased", message, request.owner)

    def needs_owner(self, request: ChangeRequest) -> bool:
        """Return whether the change widens the consent in a way that is not for staff."""
        change = request.change
        if change.verb in NARROWING_VERBS:
            return False
        if change.verb == "UNRESTRICT" and request.caller.owner is None:
            return not self._may_staff_unrestrict(request.own)
        if change.verb != "RETAIN":  # only a retention narrows one consent and widens another
            return True
        return not all(self._state.own_consent(each).is_narrowed_by(change) for each in request.own)

    def is_blocked(self, request: ChangeRequest) -> bool:
        """Return whether the change is a grant, and an erasure's block refuses it."""
        if request.change.verb not in GRANTING_VERBS:
            return False
        for ledger_owner in request.own:
            consent = self._state.consent(pseudonym_of(ledger_owner))
            if self._store.clock.now() < (consent.formatted or consent).blocked_until:
                return True
        return False

    def _require(
        self, request: ChangeRequest, permission: str, consent: Consent = NO_CONSENT, message: str = ""
    ) -> None:
        caller = request.caller
        owner = request.owner
        decision = self._authorizer.decide_on_consent(
            caller, permission, owner or NOBODY, consent, request.change.items
        )
        if not decision.allowed:
            if decision.reason != "role" or not message:
                message = decision.denial().message
            raise self._recorder.refuse(caller, "consent", decision.reason, message, owner)

    def _require_room(self, ledger_owner: bytes, consent: Consent, change: Change) -> None:
        size = consent.changed(change, 0).size
        if change.verb not in NARROWING_VERBS:  # what is taken back leaves the consent, but keeps its time
            known = self._state.own_choices(ledger_owner)
            named = change.items.union([each.item for each in known if each.source != BY_MANIFEST])
            size = max(size, len(named) // 2)
        if size > limits.CONSENT_ITEMS:
            raise CommandError(f"one owner's consent names at most {limits.CONSENT_ITEMS} items")

    def _may_staff_unrestrict(self, own: list[bytes]) -> bool:
        """Return whether the person is restricted, and under none of their ids at their own word."""
        consents = [self._state.own_consent(each) for each in self._aliases.person(own)]
        if any(consent.is_restricted_at_owners_word for consent in consents):
            return False
        return any(consent.restricted for consent in consents)

    # Making a change. Every one, single or imported, goes through `enter` and then `conclude`.

    def enter(self, request: ChangeRequest) -> Cause:
        """Enter a permitted change in the ledger and in the log. Nothing may wait since it was permitted."""
        self._recorder.require_writable()
        self._ledger.require_writable()
        change = request.change
        is_owners = request.caller.owner is not None
        owners = request.own if is_owners else self._changed_by_staff(request.own, change)
        items = sorted(change.items)
        fields: dict[str, Any] = {"verb": change.verb, "items": items, "retention": change.retention}
        asked: dict[str, Any] = {"change": change.verb, "items": items}
        if not is_owners and change.verb in ("RESTRICT", "UNRESTRICT"):
            fields[events.BY_STAFF] = True
        if change.by_collector:
            fields[events.BY_COLLECTOR] = True
        if request.reference:
            fields[events.CHOICE_REFERENCE] = request.reference
            asked["reference"] = request.reference
        if request.at is not None:
            fields[events.CHOSEN_AT] = request.at
            asked["chosenAt"] = format_time(request.at)
        person = ResolvedId(request.owner or b"", request.own, owners)
        with self._informant.occasions.caused_by(person, request.reference) as cause:
            for each in owners:
                self._ledger.enter(events.CONSENT, owner=each, **fields)
        asked |= cause.details()
        details = {}
        for each in owners:
            pseudonym = pseudonym_of(each)
            details[pseudonym] = asked | _for_log(self._state.consent(pseudonym))
        self._recorder.note_for_each(request.caller, "consent", details)
        return cause

    async def conclude(self, entered: list[Cause]) -> list[str]:
        """Make the changes and their notices durable. Return warnings about notices that are missing."""
        await self._ledger.until_durable()
        return await self._informant.tell(entered)

    def _changed_by_staff(self, own: list[bytes], change: Change) -> list[bytes]:
        """Return the ledger owners that a change by staff covers. Refusals pass to aliases by themselves."""
        if change.verb == "UNBLOCK":
            return self._blocked_with(own)
        if change.verb == "UNRESTRICT":
            return self._aliases.person(own)
        if change.verb == "RETAIN":
            person = self._aliases.person(own)
            return [each for each in person if self._state.own_consent(each).is_narrowed_by(change)]
        return own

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
