"""Gives a written record its owner, pins and retention, and decides whatever that newly involves.

The rights on the record as it was have been decided before the handler ran. Four things can be decided
only here, once the new value is known:

- A new record, or one whose value now names another owner, needs the write right under that owner.
- A co-owner whom the value newly names has a say in the write.
- Data that is moved keeps its people, and never gets a wider policy than it had at its source.
- The predicates of a `put` need the right to change metadata.
"""

from __future__ import annotations

from typing import Any, Final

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
from gdpruler.monitor.stakes import stakes_in
from gdpruler.policy.co_owners import CoOwner, CoOwners, NamedPeople, after_write
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import Principal
from gdpruler.policy.narrowing import narrows, shortens, widening_reason
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.query import Query
from gdpruler.policy.retention import NEVER, birth_of, end_of_age, is_shorter, pack_age, shorter
from gdpruler.policy.terms import Stamp, Terms, terms_of
from gdpruler.policy.times import format_time
from gdpruler.storage.catalog import Catalog
from gdpruler.storage.index.shared import Shared
from gdpruler.storage.ownership import co_owners_in_value, owner_in_value
from gdpruler.storage.record import Record
from gdpruler.storage.records.metadata import Shape

_NOT_ALLOWED: Final = Decision(False, "purpose_not_allowed")
_WIDER: Final = "moving data may not give it a wider policy"


class Pinning:
    """What the predicates of a `put` or `putm` set."""

    def __init__(self, query: Query, now: int) -> None:
        self.pins = query.pins
        self.owner = query.owner
        self.expiry: int | None = None  # an instant; 0 takes the pin away
        if query.expiry is not None:
            self.expiry = query.expiry.instant(now) % NEVER

    @property
    def details(self) -> dict[str, Any]:
        """The new values, for the audit log."""
        details = dict(self.pins.as_dict())
        if self.expiry is not None:
            details["expires"] = format_time(self.expiry or NEVER)
        return details

    def rights(self, terms: Terms, written: int, pinned: int, *, is_new: bool = False) -> int:
        """Return the rights that this change needs on a record. Widening needs more than narrowing."""
        ends_no_later = self.expiry is None or shortens(terms, written, pinned, self.expiry)
        if ends_no_later and narrows(terms, self.pins, is_new=is_new):
            return UPDATE_METADATA
        return UPDATE_METADATA | WIDEN_METADATA

    def applied_to(self, stamp: Stamp) -> Stamp:
        return _within_limit(stamp._replace(pins=stamp.pins.changed_by(self.pins)))


class Write:
    """The circumstances of one write."""

    __slots__ = ("caller", "is_whole", "log_mark", "now", "operation")

    def __init__(self, caller: Caller, operation: str, now: int, log_mark: int, is_whole: bool) -> None:
        self.caller = caller
        self.operation = operation
        self.now = now
        self.log_mark = log_mark  # where the command's entries in the audit log begin
        self.is_whole = is_whole  # it replaces the whole value


class Stamper:
    def __init__(self, catalog: Catalog, authorizer: Authorizer, recorder: Recorder) -> None:
        self._catalog = catalog
        self._authorizer = authorizer
        self._recorder = recorder

    def stamp(
        self, write: Write, record: Record, rights: int, sources: list[Record], pinning: Pinning | None
    ) -> None:
        """Complete a record that has its new value. `sources` are the records that the value came from."""
        existed = record.exists and not record.is_damaged
        if not record.exists:
            rights |= WRITE
        pins = record.terms.stamp.pins if existed else NO_PINS

        co_owners = record.subject.co_owners if existed else ()
        was_shared = record.terms.consent.is_shared

        owner = self._owner(write, record, existed, sources)
        changes_owner = owner != record.subject.id
        if existed and changes_owner and isinstance(record.subject.id, bytes):
            self._require_handover(write, record, sources)
            pins = NO_PINS
            co_owners = ()
            record.pin_expiry(0)
        if changes_owner:
            record.give_to(self._catalog.subject(owner))
        for source in sources:
            if source.terms.consent.contested and source.subject.id == owner:
                record.give_to(source.subject.sole)  # the former owner's limits go with the data
        policy = record.terms.policy
        may_be_shared = was_shared or (policy is not None and policy.co_owners is not None)
        if may_be_shared:
            self._name_co_owners(write, record, co_owners, sources)
        record.make_exist()

        is_new = changes_owner or not existed
        if rights & WRITE:
            _renew_age(record, write.now, is_new=is_new)
        _renew_terms(record, rights, pins, is_new or may_be_shared)
        if is_new:
            # Giving it a TTL counts as changing it, which matters under a hold.
            asked = rights | CREATED | (OVERWRITE if record.expires_at else 0)
            self._authorizer.require(write.caller, write.operation, asked, record, record.digest, write.now)
        elif may_be_shared:
            self._require_for_new_co_owners(write, record, rights, co_owners)
        for source in sources:
            self._inherit(write, source, record, merges=existed and not write.is_whole)
        for source in sources:
            self._require_no_wider(write, source, record)
        if pinning is not None:
            self._pin(write, record, pinning, is_new=is_new)

    def _deny(self, write: Write, record: Record, decision: Decision, message: str = "") -> Denied:
        return self._authorizer.deny(write.caller, write.operation, decision, record, record.digest, message)

    def _owner(self, write: Write, record: Record, existed: bool, sources: list[Record]) -> Principal:
        """Return whose the record is after this write."""
        named = owner_in_value(record.value, record.terms.policy)
        if named is not None:
            return named
        if existed:
            return record.subject.id
        caller = write.caller
        policies = self._catalog.policies
        moved_from = sources[0].subject.id if sources else None
        policy, owner = policies.first_owner(record.name, caller.principal, moved_from)
        if policy is None and caller.owner and policies.loses_owner(record.name, caller.owner):
            raise self._deny(write, record, NOT_OWNER, "this owner's id cannot be read back from the key")
        return owner

    def _name_co_owners(self, write: Write, record: Record, before: CoOwners, sources: list[Record]) -> None:
        """Give the record the co-owners that its value names. Moved data keeps what is known of its own."""
        policy = record.terms.policy
        if sources and write.is_whole:
            before = ()
        for source in sources:
            before += source.subject.co_owners
        named = co_owners_in_value(record.value, policy, record.subject.id, before)
        if write.caller.requester.importing:
            before += self._erased_but_kept(named, policy)
        record.give_to(self._catalog.with_co_owners(record.subject.sole, after_write(before, named)))

    def _erased_but_kept(self, named: NamedPeople, policy: Policy | None) -> CoOwners:
        """Return the co-owners whom an import must not bring back, though their records are wanted."""
        rule = None if policy is None else policy.co_owners
        left = []
        for id_, marks in named.items():
            if rule is not None and rule.deleting.isdisjoint(marks) and self._catalog.subject(id_).erased:
                left.append(CoOwner(id_, marks, marks, has_left=True))
        return tuple(left)

    def _require_for_new_co_owners(self, write: Write, record: Record, rights: int, before: CoOwners) -> None:
        subject = record.subject
        if not isinstance(subject, Shared):
            return
        # Someone whom another source now names is decided again, since a block depends on the source.
        decided = {subject.id, *[person.id for person in subject.co_owners if person in before]}
        stakes = stakes_in(write.caller, record, subject, only_reads=False)
        new = [stake for stake in stakes if stake.subject.id not in decided]
        self._authorizer.require_stakes(
            write.caller, write.operation, rights | CREATED, record, new, record.digest, write.now
        )

    def _require_handover(self, write: Write, record: Record, sources: list[Record]) -> None:
        """Decide on a write that takes a record from one person to another, which is logged as a delete."""
        if not write.is_whole or sources:
            raise self._deny(write, record, NOT_OWNER, "a write of part of a value cannot change its owner")
        self._authorizer.require(write.caller, "delete", DELETE, record, record.digest, write.now)

    def _inherit(self, write: Write, source: Record, target: Record, *, merges: bool) -> None:
        """Give the target of a move the pins and the age of its source."""
        if source.terms.stamp.spared:
            raise self._deny(write, source, Decision(False, "held"))
        if source.subject.id != target.subject.id:
            raise self._deny(write, source, NOT_OWNER, "moving data may not give it another owner")
        if not _keeps_co_owners(source, target):
            raise self._deny(write, source, NOT_OWNER, "moving data may not change its co-owners")
        reason = widening_reason(source.terms.policy, target.terms.policy)
        if reason:
            raise self._deny(write, source, Decision(False, reason), _WIDER)

        pins = target.terms.stamp.pins.narrowest(source.terms.stamp.pins)
        pinned = shorter(target.pinned, source.pinned)
        if merges:  # the target keeps its own pins, so those must be narrow enough already
            if pins != target.terms.stamp.pins or pinned != target.pinned:
                raise self._deny(write, source, _NOT_ALLOWED, _WIDER)
            return
        stamp = _within_limit(_inherited_stamp(source, target, pins, write.now))
        terms = terms_of(target.terms.policy, target.subject.consent, stamp)
        target.use_terms(terms, shorter(target.written, source.written))
        target.pin_expiry(pinned)
        target.set_age(_inherited_age(source, target, write.now))

    def _require_no_wider(self, write: Write, source: Record, target: Record) -> None:
        """Compare the effective policies. A pin overrides the owner's choice, so it can be the wider side."""
        terms = target.terms
        effective = Pins(terms.purposes, None, terms.share, None, terms.monitor, terms.encryption)
        origin_matters = terms.policy is not None and bool(terms.policy.rules)
        if (
            not narrows(source.terms, effective, is_new=True)
            or not shortens(source.terms, source.written or write.now, source.pinned, target.pinned)
            or (origin_matters and terms.origin != source.terms.origin)
        ):
            raise self._deny(write, source, _NOT_ALLOWED, _WIDER)

    def _pin(self, write: Write, record: Record, pinning: Pinning, *, is_new: bool) -> None:
        if pinning.owner is not None and pinning.owner != record.subject.id:
            raise self._deny(write, record, NOT_OWNER, "objOwn names another owner than the record has")
        details = pinning.details
        if not details:
            return
        terms = record.terms
        stamp = pinning.applied_to(terms.stamp)
        rights = pinning.rights(terms, write.now, record.pinned, is_new=is_new)
        decision = self._authorizer.decide(write.caller, rights, record, write.now)
        if not decision.allowed:
            raise self._deny(write, record, decision)
        self._recorder.require_room()
        self._recorder.note_details(write.log_mark, write.caller, write.operation, record, details)
        record.use_terms(terms_of(terms.policy, terms.consent, stamp), record.written)
        if pinning.expiry is not None:
            record.pin_expiry(pinning.expiry)


def _keeps_co_owners(source: Record, target: Record) -> bool:
    """Return whether the target has the source's co-owners, and each erasure that deletes the source."""
    before = _deletes_by_co_owner(source)
    after = _deletes_by_co_owner(target)
    return before.keys() == after.keys() and all(after[id_] for id_, deletes in before.items() if deletes)


def _deletes_by_co_owner(record: Record) -> dict[bytes, bool]:
    policy = record.terms.policy
    deleting = policy.co_owners.deleting if policy is not None and policy.co_owners else frozenset()
    return {person.id: not deleting.isdisjoint(person.named) for person in record.subject.co_owners}


def _renew_age(record: Record, now: int, *, is_new: bool) -> None:
    """Put a record under the `maxAge` in force, which counts from its first write for this owner."""
    policy = record.terms.policy
    born = now if is_new else birth_of(record.age, record.written or now)
    record.set_age(pack_age(born, 0 if policy is None else policy.max_age))


def _inherited_age(source: Record, target: Record, now: int) -> int:
    policy = target.terms.policy
    born = min(birth_of(source.age, source.written or now), birth_of(target.age, now))
    renewed = pack_age(born, 0 if policy is None else policy.max_age)
    ends_later = end_of_age(renewed, born, 0) > end_of_age(source.age, born, 0)
    return source.age if source.age and ends_later else renewed


def _renew_terms(record: Record, rights: int, pins: Pins, has_new_subject: bool) -> None:
    """Stamp the retentions in force on a record. A command that only takes elements away extends none."""
    policy = record.terms.policy
    consent = record.subject.consent
    if rights & WRITE:
        stamp = None if pins is NO_PINS else Stamp.fresh(policy, consent, pins)
        record.use_terms(terms_of(policy, consent, stamp), 0)
    elif has_new_subject:
        record.use_terms(terms_of(policy, consent, record.terms.stamp), record.written)


def _inherited_stamp(source: Record, target: Record, pins: Pins, now: int) -> Stamp:
    """Return the target's stamp with the shorter of each retention, and with the source's origin."""
    own = target.terms.stamp
    written = source.written or now
    by_policy, by_owner = source.terms.retentions(written)
    if is_shorter(own.policy_retention, by_policy):  # the target's retention counts from the move
        age_ms = (now - written) // 1000
        by_policy = shorter(by_policy, own.policy_retention + age_ms)
    pins = pins._replace(origin=source.terms.stamp.pins.origin)
    stamp = Stamp(pins, by_policy, shorter(own.owner_retention, by_owner), own.held_by)
    if terms_of(target.terms.policy, target.subject.consent, stamp).origin != source.terms.origin:
        return stamp._replace(pins=pins._replace(origin=source.terms.origin))
    return stamp


def _within_limit(stamp: Stamp) -> Stamp:
    if len(Shape(Kind.STRING, 0, stamp).pack()) > limits.PINS_BYTES:
        raise CommandError(f"a record's pinned metadata has at most {limits.PINS_BYTES} bytes")
    return stamp
