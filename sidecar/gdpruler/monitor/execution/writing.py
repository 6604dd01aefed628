"""Gives a changed record its owner, pins and retention, and decides whatever that newly involves."""

from __future__ import annotations

from typing import Any, NamedTuple

from gdpruler import limits
from gdpruler.datatypes.keyspace import Kind
from gdpruler.errors import CommandError
from gdpruler.monitor.drafts import Draft
from gdpruler.monitor.execution.attribution import named_owner
from gdpruler.monitor.requests import PERMISSIONS_OF, WRITE, Request
from gdpruler.policy import rules
from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.narrowing import narrows, shortens, widening_reason
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.query import Query
from gdpruler.policy.retention import NEVER, is_shorter, shortest
from gdpruler.policy.terms import Stamp, Terms
from gdpruler.policy.times import format_time
from gdpruler.storage.records.metadata import Shape

NOT_OWNER = Decision(False, "not_owner")
_NOT_ALLOWED = Decision(False, "purpose_not_allowed")
_WIDER = "moving data may not give it a wider policy"


class Pinning(NamedTuple):
    """What the predicates of a `put` or `putm` set."""

    pins: Pins = NO_PINS
    expiry: int | None = None  # an instant; 0 takes the pin away
    owner: bytes | None = None

    @classmethod
    def of(cls, query: Query, now: int) -> Pinning:
        expiry = None if query.expiry is None else query.expiry.instant(now) % NEVER
        return cls(query.pins, expiry, query.owner)

    @property
    def details(self) -> dict[str, Any]:
        expiry = {} if self.expiry is None else {"expires": format_time(self.expiry or NEVER)}
        return {**self.pins.as_dict(), **expiry}

    def permissions(self, terms: Terms, written: int, pinned: int, *, is_new: bool = False) -> list[str]:
        is_narrower = narrows(terms, self.pins, is_new=is_new) and (
            self.expiry is None or shortens(terms, written, pinned, self.expiry)
        )
        return [rules.UPDATE_METADATA] if is_narrower else [rules.UPDATE_METADATA, rules.WIDEN_METADATA]

    def applied_to(self, stamp: Stamp) -> Stamp:
        return _within_limit(stamp._replace(pins=stamp.pins.changed_by(self.pins)))


def _within_limit(stamp: Stamp) -> Stamp:
    if len(Shape(Kind.STRING, 0, stamp).pack()) > limits.PINS_BYTES:
        raise CommandError(f"a record's pinned metadata has at most {limits.PINS_BYTES} bytes")
    return stamp


def complete(
    request: Request,
    old: Draft,
    new: Draft,
    rights: int,
    *,
    whole: bool,
    sources: list[Draft],
    pinning: Pinning | None,
) -> None:
    """`new` has its value. The rights on `old` have been decided, if it exists."""
    core = request.core
    existed = old.exists and not old.is_damaged
    sources = [source for source in sources if source.address != new.address] if rights & WRITE else []
    owner = _owner(request, old, new, sources)
    changes_hands = existed and owner != old.subject.id
    pins = old.terms.stamp.pins if existed else NO_PINS
    if changes_hands and isinstance(old.subject.id, bytes):
        if not whole or sources:
            raise request.deny(old, NOT_OWNER, "a write of part of a value cannot change its owner")
        request.require(old, [rules.DELETE], operation="delete")
        pins, new.pinned = NO_PINS, 0
    if owner != new.subject.id:
        new.subject = core.table.subject(owner)

    consent = new.subject.consent
    if rights & WRITE:  # taking elements away extends no retention
        new.written = 0
        new.terms = core.terms(new.policy, consent, Stamp.fresh(new.policy, consent, pins))
    if not existed or changes_hands:
        request.require(new, PERMISSIONS_OF[rights])
    for source in sources:
        _inherit(request, source, new, merges=existed and not whole)
    for source in sources:
        _require_no_wider(request, source, new)
    if pinning is not None:
        _pin(request, new, pinning, is_new=not existed or changes_hands)


def _owner(request: Request, old: Draft, new: Draft, sources: list[Draft]) -> Principal:
    named = named_owner(new)
    if named is not None:
        return named
    if old.exists and not old.is_damaged:
        return old.subject.id
    policies, writer = request.core.table.policies, request.caller.owner
    in_key = policies.match(new.name)[1]
    if new.policy is None and writer and policies.match(new.name.replace(writer, b"x", 1))[1] == b"x":
        raise request.deny(new, NOT_OWNER, "this owner's id cannot be read back from the key")
    return in_key or (sources[0].subject.id if sources else request.caller.principal)


def _inherit(request: Request, source: Draft, new: Draft, *, merges: bool) -> None:
    if source.subject.id != new.subject.id:
        raise request.deny(source, NOT_OWNER, "moving data may not give it another owner")
    if reason := widening_reason(source.policy, new.policy):
        raise request.deny(source, Decision(False, reason), _WIDER)
    stamp = new.terms.stamp
    pins, pinned = stamp.pins.narrowest(source.terms.stamp.pins), shortest(new.pinned, source.pinned)
    if merges:
        if (pins, pinned) != (stamp.pins, new.pinned):
            raise request.deny(source, _NOT_ALLOWED, _WIDER)
        return
    written = source.written or request.now
    by_policy, by_owner = source.terms.retentions(written)
    if is_shorter(stamp.policy_retention, by_policy):  # the target's retention counts from the move
        by_policy = shortest(by_policy, stamp.policy_retention + (request.now - written) // 1000)
    pins = pins._replace(origin=source.terms.stamp.pins.origin)
    stamp = Stamp(pins, by_policy, shortest(stamp.owner_retention, by_owner))
    if request.core.terms(new.policy, new.subject.consent, stamp).origin != source.terms.origin:
        stamp = stamp._replace(pins=pins._replace(origin=source.terms.origin))
    new.terms = request.core.terms(new.policy, new.subject.consent, _within_limit(stamp))
    new.written, new.pinned = shortest(new.written, source.written), pinned


def _require_no_wider(request: Request, source: Draft, new: Draft) -> None:
    """A pin overrides the owner's choice, so it can be the wider side where a source has none."""
    terms = new.terms
    effective = Pins(terms.purposes, None, terms.share, None, terms.monitor, terms.encryption)
    written = source.written or request.now
    if not (
        narrows(source.terms, effective, is_new=True)
        and shortens(source.terms, written, source.pinned, new.pinned)
        and (terms.origin == source.terms.origin or not (new.policy and new.policy.rules))
    ):
        raise request.deny(source, _NOT_ALLOWED, _WIDER)


def _pin(request: Request, new: Draft, pinning: Pinning, *, is_new: bool) -> None:
    if pinning.owner not in (None, new.subject.id):
        raise request.deny(new, NOT_OWNER, "objOwn names another owner than the record has")
    details = pinning.details
    if details:
        permissions = pinning.permissions(new.terms, request.now, new.pinned, is_new=is_new)
        stamp = pinning.applied_to(new.terms.stamp)
        request.require_for_metadata(new, permissions, details)
        new.terms = request.core.terms(new.policy, new.subject.consent, stamp)
        new.pinned = new.pinned if pinning.expiry is None else pinning.expiry
