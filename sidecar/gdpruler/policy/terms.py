"""A record's effective policy, from its DataPolicy, its owner's consent and its pins.

Decisions are cached by the identity of the terms, so terms never change, and `terms_of` gives equal ones as
one object. All that a request reads of them is worked out once, when they are made.

Retentions are milliseconds, with 0 for none. Instants and lifetimes are microseconds.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Final, NamedTuple, final

from gdpruler.policy.consent import NONE, Consent
from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.lifetimes import GrantTimes, end_of_grant
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.purposes import broadest, common, covers, covers_all
from gdpruler.policy.retention import NEVER, Caps, cap_for, end_of_age, lifetime, shorter


class Stamp(NamedTuple):
    """What a record carries of its policy: the pins, and the retentions in force at its last write.

    The index lowers `policy_retention` when a DataPolicy is shortened.
    """

    pins: Pins = NO_PINS
    policy_retention: int = 0
    owner_retention: int = 0
    held_by: str = ""  # the DataPolicy's name, if it had a hold
    spared: Hold | None = None  # why the record is still there after its owner's erasure

    @classmethod
    def fresh(cls, policy: Policy | None, consent: Consent, pins: Pins = NO_PINS) -> Stamp:
        """Return the stamp that a write gives."""
        owner_retention = _consent_under(policy, consent).retention
        if policy is None:
            return cls(pins, 0, owner_retention)
        return cls(pins, policy.retention, owner_retention, policy.name if policy.hold else "")


class Listed(NamedTuple):
    """The purposes and the processors that a DataPolicy lists."""

    purposes: frozenset[str]
    share: frozenset[str]


@final
class Terms:
    def __init__(
        self, policy: Policy | None, consent: Consent, stamp: Stamp, listed: Listed | None = None
    ) -> None:
        """Work out the terms. `listed` takes the place of the DataPolicy's own lists, for Audit mode."""
        consent = _consent_under(policy, consent)
        pins = stamp.pins
        declared = consent.declared
        if listed is None and policy is not None:
            listed = Listed(policy.purposes, policy.share)

        self.policy: Final = policy
        self.consent: Final = consent
        self.stamp: Final = stamp
        self.has_id_format: Final = policy is not None and policy.has_id_format
        self.consent_required: Final = policy.consent_required if policy else NONE
        self.purposes: Final = _purposes(listed, self.consent_required, consent, pins)
        # The grants that count only for the DataPolicy's consentLifetime. `as_of` takes the expired ones out.
        self.ageing_grants: Final = _ageing_grants(policy, consent)
        self.objections: Final = consent.objections | (pins.objections or NONE)
        self.share: Final = _share(listed, consent, pins)
        self.origin: Final = pins.origin or declared.origin or (policy.origin if policy else None)

        must_monitor = policy is not None and policy.monitor
        has_max_age = policy is not None and policy.declared_max_age != 0
        # Data about several people is not for one of them to leave readable. The stored form that has an age
        # is always encrypted.
        must_encrypt = (
            consent.is_shared
            or has_max_age
            or (policy is not None and (policy.encryption or policy.item_owner is not None))
        )
        self.monitor: Final = must_monitor or _is_on(pins.monitor, declared.monitor)
        self.encryption: Final = must_encrypt or _is_on(pins.encryption, declared.encryption)

        self.hold: Final = stamp.spared or (policy.hold if policy else None)
        # Under a hold, the owner's retention deletes nothing. Deleting the DataPolicy does not end that.
        had_other_hold = bool(stamp.held_by) and (policy is None or stamp.held_by != policy.name)
        self.is_held: Final = self.hold is not None or had_other_hold

        # What an erasure has spared goes when its receipt says.
        may_pause = stamp.spared is None or stamp.spared.yields_to_restriction
        self._is_restricted: Final = consent.stops_retention and may_pause
        self._max_age: Final = 0 if policy is None or self.is_held else policy.max_age
        self._caps: Final[Caps] = consent.caps
        self._by_policy: Final = shorter(
            stamp.policy_retention, stamp.spared.retention if stamp.spared else 0
        )
        self._by_owner: Final = shorter(stamp.owner_retention, consent.retention)
        least = shorter(self._by_policy, self._max_age)
        if not self.is_held:
            least = shorter(least, shorter(self._by_owner, cap_for(consent.caps, 0)))
        self._least_retention: Final = least
        # No retention ends sooner after the last write than this, so a read can skip `deadline`.
        self.least_lifetime: Final = lifetime(least)

        # Whether a write leaves the record's owner and terms as they are.
        may_change_owner = consent.is_shared or (policy is not None and policy.has_people_in_value)
        is_fresh = stamp == Stamp.fresh(policy, consent, pins)
        self.outlast_writes: Final = is_fresh and not may_change_owner and not has_max_age

    @property
    def share_under_hold(self) -> frozenset[str]:
        """The processors that may read for a hold's purposes, whatever the owner says."""
        if self.hold is None or self.policy is None:
            return NONE
        pinned = self.stamp.pins.share
        return self.policy.share if pinned is None else self.policy.share & pinned

    def allows(self, purpose: str) -> bool:
        """Return whether the record may be used for all of this purpose, objections aside."""
        consent = self.consent
        if not covers(self.purposes, purpose) or common({purpose}, consent.withdrawn):
            return False
        needs_consent = common({purpose}, self.consent_required | consent.unlisted)
        return covers_all(consent.consented, needs_consent)

    def retentions(self, written: int) -> tuple[int, int]:
        """Return the DataPolicy's retention and the owner's, for a record last written at that instant."""
        by_owner = 0 if self.is_held else self.owner_retention(written)
        return self._by_policy, by_owner

    def owner_retention(self, written: int) -> int:
        """Return the owner's retention for a record last written at that instant, even under a hold."""
        if not self._caps:
            return self._by_owner
        return shorter(self._by_owner, cap_for(self._caps, written))

    def at(self, written: int, now: int) -> Terms:
        """Return the terms in force at `now`. Past its owner's retention, held data serves only the hold."""
        if self.hold is None or now < written + lifetime(self.owner_retention(written)):
            return self
        return terms_of(self.policy, self.consent, self.stamp._replace(spared=self.hold))

    def ends_of_grants(self, granted: GrantTimes) -> dict[str, int]:
        """Return when each of the `ageing_grants` stops counting."""
        policy = self.policy
        if policy is None:
            return {}
        return {purpose: end_of_grant(purpose, granted, policy) or 0 for purpose in self.ageing_grants}

    def as_of(self, ends_of_grants: dict[str, int], now: int) -> Terms:
        """Return the terms without the grants that have expired by `now`."""
        expired = frozenset([purpose for purpose, end in ends_of_grants.items() if end <= now])
        return _without_grants(self, expired) if expired else self

    def for_another_of_its_people(self) -> Terms:
        """Return this person's terms as they bind someone else whom the data is about."""
        consent = self.consent
        return terms_of(self.policy, consent.shared_with_others(consent.restricted), self.stamp)

    def deadline(self, written: int, pinned: int, ttl: int, age: int = 0) -> int:
        """Return the instant from which the record is gone, or NEVER.

        `pinned` is a pinned expiry, which takes the place of the owner's retention, and `ttl` is the end
        of a Redis TTL. Both are instants, or 0. `age` is from `pack_age`.
        A restriction stops all but the TTL.
        """
        if self._is_restricted:
            end = NEVER
        elif pinned or self._caps or age:
            by_policy, by_owner = self.retentions(written)
            end = min(written + lifetime(by_policy), pinned or written + lifetime(by_owner))
            if not self.is_held:
                end = min(end, end_of_age(age, written, self._max_age))
        elif self._least_retention:
            end = written + self.least_lifetime
        else:
            end = NEVER
        if ttl and ttl < end:
            end = ttl
        return end if end < NEVER else NEVER

    def sources(self) -> dict[str, str]:
        """Return where the value of each field came from."""
        pins = self.stamp.pins
        consent = self.consent
        declared = consent.declared
        policy = self.policy
        inherited = "policy" if policy else "default"
        objectors = []
        if pins.objections:
            objectors.append("pin")
        if consent.objections:
            objectors.append("owner")
        sources = {
            "purposes": _source(pins.purposes, consent.purposes, inherited),
            "share": _source(pins.share, consent.share, inherited),
            "objections": "+".join(objectors) or "default",
            "origin": _source(pins.origin, declared.origin, inherited),
            "monitor": _source(pins.monitor, declared.monitor, "default"),
            "encryption": _source(pins.encryption, declared.encryption, "default"),
        }
        if policy and policy.monitor:
            sources["monitor"] = "policy"
        if policy and policy.encryption:
            sources["encryption"] = "policy"
        return sources


@lru_cache(maxsize=10_000)
def terms_of(policy: Policy | None, consent: Consent, stamp: Stamp | None = None) -> Terms:
    """Return a record's terms, or with no stamp those of a new record. Equal terms are mostly one object."""
    if stamp is None:
        return terms_of(policy, consent, Stamp.fresh(policy, consent))
    return Terms(policy, consent, stamp)


@lru_cache(maxsize=4096)
def _without_grants(terms: Terms, expired: frozenset[str]) -> Terms:
    return terms_of(terms.policy, terms.consent.without_grants(expired), terms.stamp)


def _ageing_grants(policy: Policy | None, consent: Consent) -> frozenset[str]:
    if policy is None or not policy.consent_lifetime:
        return NONE
    return frozenset([each for each in consent.consented if common((each,), policy.consent_required)])


def _consent_under(policy: Policy | None, consent: Consent) -> Consent:
    """Return the consent that counts. Where ids have a format, that includes their other spellings'."""
    if policy is not None and policy.has_id_format:
        return consent.formatted or consent
    return consent


def _purposes(
    listed: Listed | None, consent_required: frozenset[str], consent: Consent, pins: Pins
) -> frozenset[str]:
    """Return the purposes that a pin or else the owner chose, as far as they are listed and consented to."""
    chosen = pins.purposes if pins.purposes is not None else consent.purposes
    if chosen is None:
        chosen = listed.purposes if listed else NONE
    elif listed is not None:
        chosen = common(chosen, listed.purposes)
    needs_consent = consent.unlisted | consent_required
    free = {purpose for purpose in chosen if not covers(needs_consent, purpose)}
    permitted = free | common(chosen, consent.consented)
    return broadest({purpose for purpose in permitted if not covers(consent.withdrawn, purpose)})


def _share(listed: Listed | None, consent: Consent, pins: Pins) -> frozenset[str]:
    """Return the processors that a pin or else the owner chose, as far as they are listed and not refused."""
    chosen = pins.share if pins.share is not None else consent.share
    if chosen is None:
        chosen = listed.share if listed else NONE
    elif listed is not None:
        chosen = chosen & listed.share
    return chosen - consent.unshared - consent.unlisted_share


def _is_on(pinned: bool | None, by_owner: bool | None) -> bool:
    """Return a switch's setting where the DataPolicy leaves it free: the pin, else the owner's, else on."""
    if pinned is not None:
        return pinned
    return by_owner is not False


def _source(pinned: object, by_owner: object, otherwise: str) -> str:
    if pinned is not None:
        return "pin"
    return otherwise if by_owner is None else "owner"
