"""Handles requests to read and change an owner's consent, from a request's words to the ledger."""

import contextlib
from collections.abc import Sequence
from typing import Any

from gdpruler import limits
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.aliases import Aliases
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.rights.identification import Identification, doubt_about
from gdpruler.monitor.rights.person import pseudonym_of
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
from gdpruler.storage.store import Store

_VERBS_WITH_PURPOSES = ("GRANT", "WITHDRAW", "OBJECT", "UNOBJECT")
_VERBS_WITH_PROCESSORS = ("SHARE", "UNSHARE")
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


def describe_consent(store: Store, owner: bytes) -> dict[str, Any]:
    """Return the owner's consent as it is in force, in the form of the replies."""
    consent = store.ledger.consent(store.addresses.pseudonym(owner))
    until = consent.blocked_until if store.clock.now() < consent.blocked_until else NEVER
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

    def read(self, session: Session, owner: bytes) -> dict[str, Any]:
        self._health.require_serving()
        permission = rules.READ_LOG if session.role == REGULATOR else rules.EXPORT
        self._authorizer.permit(session.caller, permission, "consent", check_owner(owner))
        self._recorder.require_writable()
        self._recorder.note(session.caller, "read_consent", pseudonym=self._store.addresses.pseudonym(owner))
        return describe_consent(self._store, owner)

    def permit(self, session: Session, owner: bytes, change: Change) -> None:
        self._health.require_serving()
        if change.verb == "UNBLOCK":
            self._authorizer.permit(session.caller, rules.ERASE, "consent", check_owner(owner))
            self._health.require_upgraded("UNBLOCK")
            return
        self._authorizer.permit(session.caller, rules.UPDATE_METADATA, "consent", check_owner(owner))
        for ledger_owner in self._aliases.owners(owner):
            consent = self._state.own_consent(ledger_owner)
            if not consent.is_narrowed_by(change):
                self._authorizer.permit(session.caller, rules.WIDEN_METADATA, "consent", owner)
            if consent.changed(change, self._store.clock.now()).size > limits.CONSENT_ITEMS:
                raise CommandError(f"one owner's consent names at most {limits.CONSENT_ITEMS} items")

    async def change(self, session: Session, owner: bytes, change: Change) -> dict[str, Any]:
        self.permit(session, owner, change)
        warnings = warnings_about(change, self._configuration.bundle)
        doubt = await self._doubt_about(session, owner)
        if doubt:
            warnings.append(doubt)
        # The consent may have changed during the look-up, and a change that narrowed it may now widen it.
        self.permit(session, owner, change)
        self._enter(session, owner, change)
        await self._ledger.until_durable()
        in_force = describe_consent(self._store, owner)
        if warnings:
            in_force["warnings"] = warnings
        return in_force

    async def _doubt_about(self, session: Session, owner: bytes) -> str | None:
        """Return why staff seem to have mistyped the id, if they do."""
        resolved = self._aliases.resolve(owner, with_aliases=False)
        if session.owner is not None or any(self._state.knows(each) for each in resolved.own):
            return None
        # No refusal may wait for a warning, or fail for want of one.
        with contextlib.suppress(GdprulerError):
            return doubt_about(await self._identification.look_up(resolved, waits=False))
        return None

    def _enter(self, session: Session, owner: bytes, change: Change) -> None:
        """Enter the change in the ledger and in the log."""
        self._recorder.require_writable()
        self._ledger.require_writable()
        owners = self._aliases.owners(owner)
        if change.verb == "UNBLOCK" and session.owner is None:
            owners = self._blocked_with(owners)
        items = sorted(change.items)
        for each in owners:
            self._ledger.enter(
                events.CONSENT, owner=each, verb=change.verb, items=items, retention=change.retention
            )
        for pseudonym in dict.fromkeys(map(pseudonym_of, owners)):
            details = {"change": change.verb, "items": items, **self._state.consent(pseudonym).describe()}
            self._recorder.note(session.caller, "consent", pseudonym=pseudonym, details=details)

    def _blocked_with(self, owners: list[bytes]) -> list[bytes]:
        """Return the owners, their aliases, and all whom the same erasure blocked.

        The erasure ended the links, so only the end of its block tells which ids it covered.
        """
        person = self._aliases.person(owners)
        blocked = set()
        for end in {self._state.own_consent(each).blocked_until for each in person}:
            for other in self._state.blocks.get(end, ()):
                if self._state.own_consent(other).blocked_until == end:
                    blocked.add(other)
        return person + sorted(blocked.difference(person))
