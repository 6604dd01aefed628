"""Gives a written record its owner, pins and retention, and decides whatever that newly involves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from gdpruler import limits
from gdpruler.commands.spec import DELETE, WRITE
from gdpruler.datatypes.collection import Kind
from gdpruler.errors import CommandError, Denied
from gdpruler.monitor.authorizer import (
    CREATED,
    NOT_OWNER,
    OVERWRITE,
    UPDATE_METADATA,
    WIDEN_METADATA,
    Authorizer,
)
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.narrowing import narrows, shortens, widening_reason
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.query import Query
from gdpruler.policy.retention import NEVER, is_shorter, shortest
from gdpruler.policy.terms import Stamp, Terms, terms_of
from gdpruler.policy.times import format_time
from gdpruler.storage.index.primary import Index
from gdpruler.storage.index.reattribution import named_in
from gdpruler.storage.record import Record
from gdpruler.storage.records.metadata import Shape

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

    def rights(self, terms: Terms, written: int, pinned: int, *, is_new: bool = False) -> int:
        is_narrower = narrows(terms, self.pins, is_new=is_new) and (
            self.expiry is None or shortens(terms, written, pinned, self.expiry)
        )
        return UPDATE_METADATA if is_narrower else UPDATE_METADATA | WIDEN_METADATA

    def applied_to(self, stamp: Stamp) -> Stamp:
        return _within_limit(stamp._replace(pins=stamp.pins.changed_by(self.pins)))


@dataclass(slots=True)
class Write:
    caller: Caller
    operation: str
    now: int
    log_mark: int  # where the command's entries begin
    is_whole: bool  # it replaces the whole value


class Stamper:
    def __init__(self, index: Index, authorizer: Authorizer, recorder: Recorder) -> None:
        self._index = index
        self._authorizer = authorizer
        self._recorder = recorder

    def stamp(
        self, write: Write, record: Record, rights: int, sources: list[Record], pinning: Pinning | None
    ) -> None:
        """The record has its new value. If it existed, the rights on what it was have been decided."""
        require, policy = self._authorizer.require, record.terms.policy
        existed = record.exists and not record.is_damaged
        rights |= 0 if record.exists else WRITE
        owner = self._owner(write, record, existed, sources)
        is_new = not existed or owner != record.subject.id
        pins = record.terms.stamp.pins if existed else NO_PINS
        if existed and is_new and isinstance(record.subject.id, bytes):
            if not write.is_whole or sources:
                raise self._deny(
                    write, record, NOT_OWNER, "a write of part of a value cannot change its owner"
                )
            require(write.caller, "delete", DELETE, record, record.digest, write.now)
            pins, record.pinned = NO_PINS, 0
        if owner != record.subject.id:
            record.subject = self._index.subject(owner)
        for source in sources:
            if source.terms.consent.contested and source.subject.id == owner:
                record.subject = source.subject  # the former owner's limits go with the data
        record.exists, record.is_damaged, record.valid_until = True, False, 0

        consent, stamp = record.subject.consent, record.terms.stamp
        if rights & WRITE:  # taking elements away extends no retention
            record.written = 0
            record.terms = terms_of(
                policy, consent, None if pins is NO_PINS else Stamp.fresh(policy, consent, pins)
            )
        elif is_new:
            record.terms = terms_of(policy, consent, stamp)
        if is_new:
            # Giving it a TTL counts as changing it, which matters under a hold.
            asked = rights | CREATED | (OVERWRITE if record.expires_at else 0)
            require(write.caller, write.operation, asked, record, record.digest, write.now)
        for source in sources:
            self._inherit(write, source, record, merges=existed and not write.is_whole)
        for source in sources:
            self._require_no_wider(write, source, record)
        if pinning is not None:
            self._pin(write, record, pinning, is_new=is_new)

    def _deny(self, write: Write, record: Record, decision: Decision, message: str = "") -> Denied:
        return self._authorizer.deny(write.caller, write.operation, decision, record, record.digest, message)

    def _owner(self, write: Write, record: Record, existed: bool, sources: list[Record]) -> Principal:
        named = named_in(record.value, record.terms.policy)
        if named is not None:
            return named
        if existed:
            return record.subject.id
        policies, writer = self._index.policies, write.caller.owner
        policy, in_key = policies.match(record.name)
        if policy is None and writer and policies.match(record.name.replace(writer, b"x", 1))[1] == b"x":
            raise self._deny(write, record, NOT_OWNER, "this owner's id cannot be read back from the key")
        if in_key or (sources and not (policy and policy.owner.kind == "none")):
            return in_key or sources[0].subject.id
        return policy.first_owner(write.caller.principal) if policy else write.caller.principal

    def _inherit(self, write: Write, source: Record, new: Record, *, merges: bool) -> None:
        policy, consent = new.terms.policy, new.subject.consent
        if source.terms.stamp.spared:
            raise self._deny(write, source, Decision(False, "held"))
        if source.subject.id != new.subject.id:
            raise self._deny(write, source, NOT_OWNER, "moving data may not give it another owner")
        if reason := widening_reason(source.terms.policy, policy):
            raise self._deny(write, source, Decision(False, reason), _WIDER)
        stamp = new.terms.stamp
        pins, pinned = stamp.pins.narrowest(source.terms.stamp.pins), shortest(new.pinned, source.pinned)
        if merges:
            if (pins, pinned) != (stamp.pins, new.pinned):
                raise self._deny(write, source, _NOT_ALLOWED, _WIDER)
            return
        written = source.written or write.now
        by_policy, by_owner = source.terms.retentions(written)
        if is_shorter(stamp.policy_retention, by_policy):  # the target's retention counts from the move
            by_policy = shortest(by_policy, stamp.policy_retention + (write.now - written) // 1000)
        pins = pins._replace(origin=source.terms.stamp.pins.origin)
        stamp = Stamp(pins, by_policy, shortest(stamp.owner_retention, by_owner), stamp.held_by)
        if terms_of(policy, consent, stamp).origin != source.terms.origin:
            stamp = stamp._replace(pins=pins._replace(origin=source.terms.origin))
        new.terms = terms_of(policy, consent, _within_limit(stamp))
        new.written, new.pinned = shortest(new.written, source.written), pinned

    def _require_no_wider(self, write: Write, source: Record, new: Record) -> None:
        """A pin overrides the owner's choice, so it can be the wider side where a source has none."""
        terms = new.terms
        effective = Pins(terms.purposes, None, terms.share, None, terms.monitor, terms.encryption)
        if not (
            narrows(source.terms, effective, is_new=True)
            and shortens(source.terms, source.written or write.now, source.pinned, new.pinned)
            and (terms.origin == source.terms.origin or not (terms.policy and terms.policy.rules))
        ):
            raise self._deny(write, source, _NOT_ALLOWED, _WIDER)

    def _pin(self, write: Write, record: Record, pinning: Pinning, *, is_new: bool) -> None:
        if pinning.owner not in (None, record.subject.id):
            raise self._deny(write, record, NOT_OWNER, "objOwn names another owner than the record has")
        if details := pinning.details:
            terms = record.terms
            stamp = pinning.applied_to(terms.stamp)
            rights = pinning.rights(terms, write.now, record.pinned, is_new=is_new)
            decision = self._authorizer.decide(write.caller, rights, record, write.now)
            if not decision.allowed:
                raise self._deny(write, record, decision)
            self._recorder.require_room()
            self._recorder.note_details(write.log_mark, write.caller, write.operation, record, details)
            record.terms = terms_of(terms.policy, terms.consent, stamp)
            record.pinned = record.pinned if pinning.expiry is None else pinning.expiry


def _within_limit(stamp: Stamp) -> Stamp:
    if len(Shape(Kind.STRING, 0, stamp).pack()) > limits.PINS_BYTES:
        raise CommandError(f"a record's pinned metadata has at most {limits.PINS_BYTES} bytes")
    return stamp
