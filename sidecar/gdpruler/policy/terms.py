"""A record's effective policy, from its DataPolicy, its owner's consent and its pins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from gdpruler.policy.consent import NONE, Consent
from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.purposes import broadest, common, covers, covers_all
from gdpruler.policy.retention import NEVER, cap_for, lifetime, shortest


class Stamp(NamedTuple):
    """What a record carries of its policy: the pins, and the retentions in force at its last write.

    The index lowers `policy_retention` when a DataPolicy is shortened.
    """

    pins: Pins = NO_PINS
    policy_retention: int = 0
    owner_retention: int = 0
    held_by: str = ""  # the DataPolicy, if it had a hold
    spared: Hold | None = None  # why it is still there after its owner's erasure

    @classmethod
    def fresh(cls, policy: Policy | None, consent: Consent, pins: Pins = NO_PINS) -> Stamp:
        if policy is None:
            return cls(pins, 0, consent.retention)
        consent = (policy.owner.format and consent.formatted) or consent
        return cls(pins, policy.retention, consent.retention, policy.name if policy.hold else "")


@dataclass(frozen=True, eq=False, slots=True)
class Terms:
    policy: Policy | None
    consent: Consent
    stamp: Stamp
    purposes: frozenset[str]
    objections: frozenset[str]
    share: frozenset[str]
    origin: str | None
    monitor: bool
    encryption: bool
    hold: Hold | None
    # The owner's retention deletes nothing. Deleting a DataPolicy does not end that.
    is_held: bool
    # No retention ends sooner after the last write than this, so a read can skip `deadline`.
    least_lifetime: int
    # A write leaves the record's owner and terms as they are.
    outlast_writes: bool

    @classmethod
    def of(cls, policy: Policy | None, consent: Consent, stamp: Stamp) -> Terms:
        if policy and policy.owner.format:
            consent = consent.formatted or consent
        pins, owner = stamp.pins, consent.declared
        hold = stamp.spared or (policy.hold if policy else None)
        is_held = hold is not None or stamp.held_by not in ("", policy and policy.name)
        by_owner = (stamp.owner_retention, consent.retention, *(retention for _, retention in consent.caps))
        least = shortest(_by_policy(stamp), *(() if is_held else by_owner))
        return cls(
            policy=policy,
            consent=consent,
            stamp=stamp,
            purposes=purposes_within(policy.purposes if policy else None, policy, consent, pins),
            objections=consent.objections | (pins.objections or NONE),
            share=share_within(policy.share if policy else None, consent, pins),
            origin=pins.origin or owner.origin or (policy.origin if policy else None),
            monitor=_switch(bool(policy and policy.monitor), pins.monitor, owner.monitor),
            encryption=_switch(
                bool(policy and (policy.encryption or policy.item_owner)), pins.encryption, owner.encryption
            ),
            hold=hold,
            is_held=is_held,
            least_lifetime=lifetime(least),
            outlast_writes=stamp == Stamp.fresh(policy, consent, pins)
            and not (policy and policy.owner.is_in_value),
        )

    @property
    def has_id_format(self) -> bool:
        return self.policy is not None and bool(self.policy.owner.format)

    @property
    def consent_required(self) -> frozenset[str]:
        return self.policy.consent_required if self.policy else NONE

    def allows(self, purpose: str) -> bool:
        """Whether the record is held for all of this purpose, objections aside."""
        wanted, consent = {purpose}, self.consent
        return (
            covers(self.purposes, purpose)
            and not common(wanted, consent.withdrawn)
            and covers_all(consent.consented, common(wanted, self.consent_required | consent.unlisted))
        )

    def retentions(self, written: int) -> tuple[int, int]:
        """The DataPolicy's retention and the owner's, for a record last written at that instant."""
        return _by_policy(self.stamp), 0 if self.is_held else self.owner_retention(written)

    def owner_retention(self, written: int) -> int:
        consent = self.consent
        return shortest(self.stamp.owner_retention, consent.retention, cap_for(consent.caps, written))

    def at(self, written: int, now: int) -> Terms:
        """Past its owner's retention, held data serves only the hold's purposes."""
        if self.hold is None or now < written + lifetime(self.owner_retention(written)):
            return self
        return terms_of(self.policy, self.consent, self.stamp._replace(spared=self.hold))

    def deadline(self, written: int, pinned: int, ttl: int) -> int:
        """The instant from which the record is gone. `pinned` and `ttl` are instants, or 0."""
        if self.consent.restricted:
            return min(ttl or NEVER, NEVER)
        if not pinned and not self.consent.caps:
            return min(written + self.least_lifetime, ttl or NEVER, NEVER)
        by_policy, by_owner = self.retentions(written)
        return min(written + lifetime(by_policy), pinned or written + lifetime(by_owner), ttl or NEVER, NEVER)

    def sources(self) -> dict[str, str]:
        """Where each field's value came from."""
        pins, consent, policy = self.stamp.pins, self.consent, self.policy

        def source(pinned: object, owners: object, otherwise: str) -> str:
            return "pin" if pinned is not None else "owner" if owners is not None else otherwise

        inherited = "policy" if policy else "default"
        objectors = [name for name, has in (("pin", pins.objections), ("owner", consent.objections)) if has]
        return {
            "purposes": source(pins.purposes, consent.purposes, inherited),
            "share": source(pins.share, consent.share, inherited),
            "objections": "+".join(objectors) or "default",
            "origin": source(pins.origin, consent.declared.origin, inherited),
            "monitor": "policy"
            if policy and policy.monitor
            else source(pins.monitor, consent.declared.monitor, "default"),
            "encryption": "policy"
            if policy and policy.encryption
            else source(pins.encryption, consent.declared.encryption, "default"),
        }


@lru_cache(maxsize=10_000)
def terms_of(policy: Policy | None, consent: Consent, stamp: Stamp | None = None) -> Terms:
    """Equal terms are mostly one object, which decisions are cached by. With no stamp, a new record's."""
    if stamp is None:
        return terms_of(policy, consent, Stamp.fresh(policy, consent))
    return Terms.of(policy, consent, stamp)


def purposes_within(
    most: frozenset[str] | None, policy: Policy | None, consent: Consent, pins: Pins
) -> frozenset[str]:
    chosen = pins.purposes if pins.purposes is not None else consent.purposes
    if chosen is None:
        chosen = most or NONE
    elif most is not None:
        chosen = common(chosen, most)
    needs_consent = consent.unlisted | (policy.consent_required if policy else NONE)
    free = {purpose for purpose in chosen if not covers(needs_consent, purpose)}
    held = free | common(chosen, consent.consented)
    return broadest({purpose for purpose in held if not covers(consent.withdrawn, purpose)})


def share_within(most: frozenset[str] | None, consent: Consent, pins: Pins) -> frozenset[str]:
    chosen = pins.share if pins.share is not None else consent.share
    if chosen is None:
        chosen = most or NONE
    elif most is not None:
        chosen &= most
    return chosen - consent.unshared - consent.unlisted_share


def _by_policy(stamp: Stamp) -> int:
    return shortest(stamp.policy_retention, stamp.spared.retention if stamp.spared else 0)


def _switch(forced: bool, pinned: bool | None, owners: bool | None) -> bool:
    return forced or (pinned if pinned is not None else owners is not False)
