"""An owner's consent: the DataOwner resource, with the changes made through the API on top.

A refusal lasts until the owner takes it back. It outlives an erasure, a deleted DataOwner and a changed
manifest, since none of those is the owner's word. What the owner has granted does not outlive an erasure.

A `Consent` never changes. Each change gives another, and equal ones are one object, so that terms and
decisions can be cached by identity.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, Final, NamedTuple
from weakref import WeakValueDictionary

from gdpruler.policy.purposes import common, covers
from gdpruler.policy.retention import Caps, capped, is_shorter, shorter
from gdpruler.resources.durations import format_duration

NONE: Final[frozenset[str]] = frozenset()
NARROWING_VERBS = frozenset({"WITHDRAW", "OBJECT", "UNSHARE", "RESTRICT"})


class Declared(NamedTuple):
    """A DataOwner as it was last seen. Its limits outlive it; only the consent that it gave does not."""

    present: bool = False
    purposes: frozenset[str] | None = None
    share: frozenset[str] | None = None
    objections: frozenset[str] = NONE
    restricted: bool = False
    retention: int = 0
    origin: str | None = None
    monitor: bool | None = None
    encryption: bool | None = None


class Refusals(NamedTuple):
    """The choices that count for all of one person's ids."""

    objections: frozenset[str] = NONE
    withdrawn: frozenset[str] = NONE
    unshared: frozenset[str] = NONE
    restricted: bool = False
    blocked_until: int = 0


def as_stored(choices: Declared | Refusals) -> dict[str, Any]:
    """Return the form that the ledger records, in which sets are sorted lists."""
    values = choices._asdict()
    return {name: sorted(value) if isinstance(value, frozenset) else value for name, value in values.items()}


def from_stored(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Declared` or of `Refusals` from what `as_stored` gave."""
    return {name: frozenset(value) if isinstance(value, list) else value for name, value in stored.items()}


class Change(NamedTuple):
    verb: str
    items: frozenset[str] = NONE
    retention: int = 0  # for RETAIN, in milliseconds; 0 is no limit
    by_staff: bool = False  # for RESTRICT and UNRESTRICT: it concerns the restriction that staff may lift
    by_collector: bool = False  # a processor that collects consent has made it


@dataclass(frozen=True, eq=False)
class Consent:
    declared: Declared = Declared()  # noqa: RUF009
    granted: frozenset[str] = NONE
    withdrawn: frozenset[str] = NONE
    unlisted: frozenset[str] = NONE  # purposes that the DataOwner once listed, and no longer does
    shared: frozenset[str] = NONE
    unshared: frozenset[str] = NONE
    unlisted_share: frozenset[str] = NONE  # likewise, processors
    objected: frozenset[str] = NONE
    collected: frozenset[str] = NONE  # the objections that only collectors have recorded, and may lift
    lifted: frozenset[str] = NONE  # the DataOwner's objections that the owner took back
    restricted_by_owner: bool | None = None  # None leaves it to the DataOwner
    restricted_by_staff: bool = False  # or by an alias that has been parted. Staff may lift this one.
    lapsed: frozenset[str] = NONE  # what the DataOwner listed at the last erasure, which is no consent now
    retained: int | None = None  # None leaves the retention to the DataOwner
    caps: Caps = ()
    was_erased: bool = False
    blocked_until: int = 0
    # The grants that have outlived the consentLifetime of the data's DataPolicy.
    expired: frozenset[str] = NONE
    # A manifest has lately put this owner in the place of another person.
    contested: bool = False
    # The data is about other people too, and one of them has restricted it.
    is_shared: bool = False
    restricted_for_another: bool = False
    # What counts for data whose ids have a format, if another spelling of this id has made choices too.
    formatted: Consent | None = None

    @property
    def purposes(self) -> frozenset[str] | None:
        return None if self.declared.purposes is None else self.declared.purposes | self.granted

    @property
    def share(self) -> frozenset[str] | None:
        return None if self.declared.share is None else self.declared.share | self.shared

    @property
    def listed(self) -> frozenset[str]:
        """The purposes that the DataOwner grants."""
        if self.declared.present and self.declared.purposes:
            return self.declared.purposes - self.lapsed
        return NONE

    @property
    def consented(self) -> frozenset[str]:
        """What the owner has said yes to, as opposed to not having said no."""
        return (self.granted | self.listed) - self.expired

    @property
    def objections(self) -> frozenset[str]:
        return self.objected | (self.declared.objections - self.lifted)

    @property
    def firm_objections(self) -> frozenset[str]:
        """The objections that no collector may lift."""
        return (self.objected - self.collected) | (self.declared.objections - self.lifted)

    @cached_property
    def restricted(self) -> bool:
        return self.restricted_by_staff or self.is_restricted_at_owners_word

    @property
    def is_restricted_at_owners_word(self) -> bool:
        return self.declared.restricted if self.restricted_by_owner is None else self.restricted_by_owner

    @property
    def stops_retention(self) -> bool:
        """Whether someone's restriction says to keep the data."""
        return self.restricted or self.restricted_for_another

    @property
    def retention(self) -> int:
        return self.declared.retention if self.retained is None else self.retained

    @property
    def refusals(self) -> Refusals:
        withdrawn = self.withdrawn | self.unlisted
        unshared = self.unshared | self.unlisted_share
        return Refusals(self.objections, withdrawn, unshared, self.restricted, self.blocked_until)

    @cached_property
    def size(self) -> int:
        """How many purposes and processors the owner has named."""
        return sum(map(len, (self.granted, self.withdrawn, self.shared, self.unshared, self.objected)))

    def is_narrowed_by(self, change: Change) -> bool:
        if change.verb == "RETAIN":
            return not is_shorter(self.retention, change.retention)
        return change.verb in NARROWING_VERBS

    def changed(self, change: Change, at: int) -> Consent:
        """Return the consent after a change that was made at that instant."""
        if change.verb == "RETAIN":
            return self._next(at, {"retained": change.retention})
        return _changed(self, change)

    def _changed(self, change: Change) -> Consent:
        items = change.items
        values: dict[str, Any]
        match change.verb:
            case "GRANT":
                values = {
                    "granted": self.granted | items,
                    "withdrawn": self.withdrawn - items,
                    "unlisted": self.unlisted - items,
                }
            case "WITHDRAW":
                still_granted = frozenset(p for p in self.granted if not covers(items, p))
                values = {"granted": still_granted, "withdrawn": self.withdrawn | items}
            case "OBJECT" if change.by_collector:
                collected = self.collected | (items - self.objected)
                values = {"objected": self.objected | items, "collected": collected}
            case "OBJECT":
                values = {"objected": self.objected | items, "collected": self.collected - items}
            case "UNOBJECT" if change.by_collector:
                objected = self.objected - (items & self.collected)
                values = {"objected": objected, "collected": self.collected - items}
            case "UNOBJECT":
                lifted = self.lifted | (items & self.declared.objections)
                values = {
                    "objected": self.objected - items,
                    "collected": self.collected - items,
                    "lifted": lifted,
                }
            case "SHARE":
                values = {
                    "shared": self.shared | items,
                    "unshared": self.unshared - items,
                    "unlisted_share": self.unlisted_share - items,
                }
            case "UNSHARE":
                values = {"shared": self.shared - items, "unshared": self.unshared | items}
            case "RESTRICT" | "UNRESTRICT" if change.by_staff:
                values = {"restricted_by_staff": change.verb == "RESTRICT"}
            case "RESTRICT":
                values = {"restricted_by_owner": True}
            case "UNRESTRICT":
                lifted_or_none = False if self.declared.restricted else None
                values = {"restricted_by_owner": lifted_or_none, "restricted_by_staff": False}
            case "UNBLOCK":
                values = {"blocked_until": 0}
            case _:
                raise ValueError(f"unknown consent change {change.verb}")
        return self._with(**values)

    def redeclared(self, new: Declared, at: int) -> Consent:
        """Return the consent after its DataOwner was added, edited or deleted at that instant."""
        old = self.declared
        removed = (old.purposes or NONE) - (new.purposes or NONE)
        removed_share = (old.share or NONE) - (new.share or NONE)
        values: dict[str, Any] = {
            "declared": new,
            "granted": frozenset(p for p in self.granted if not covers(removed, p)),
            "unlisted": (self.unlisted | removed) - (new.purposes or NONE),
            "shared": self.shared - removed_share,
            "unlisted_share": (self.unlisted_share | removed_share) - (new.share or NONE),
            "lifted": self.lifted & new.objections,
            "lapsed": self.lapsed & (new.purposes or NONE),
        }
        if new.restricted != old.restricted and not self.restricted_by_owner:
            values["restricted_by_owner"] = None
        if new.retention != old.retention and is_shorter(new.retention, self.retained or 0):
            values["retained"] = None
        return self._next(at, values)

    def erased(self, at: int, blocked_until: int = 0, *, is_final: bool = True) -> Consent:
        """Return the consent after an erasure: nothing is granted, and what was refused stays so.

        Unless it `is_final`, the erasure is an earlier release's, and leaves what a DataOwner lists.
        """
        until = max(self.blocked_until, blocked_until)
        values: dict[str, Any] = {"granted": NONE, "shared": NONE, "was_erased": True, "blocked_until": until}
        if is_final:
            values["lapsed"] = self.declared.purposes or NONE
        return self._next(at, values)

    def refusing(self, refusals: Refusals, *, by_staff: bool = False) -> Consent:
        """Return the consent with those refusals added. Staff may lift a restriction that is `by_staff`."""
        return self._with(
            objected=self.objected | refusals.objections,
            collected=self.collected - refusals.objections,
            withdrawn=self.withdrawn | refusals.withdrawn,
            unshared=self.unshared | refusals.unshared,
            restricted_by_owner=(refusals.restricted and not by_staff) or self.restricted_by_owner,
            restricted_by_staff=(refusals.restricted and by_staff) or self.restricted_by_staff,
            blocked_until=max(self.blocked_until, refusals.blocked_until),
        )

    def with_other_spelling(self, other: Consent) -> Consent:
        """Return the consent that also knows the choices made under another spelling of its id."""
        if self.declared != Declared():
            return self._with(formatted=self._joined_with(other))
        return self._with(formatted=other._joined_with(self))

    def replacing(self, former: Consent, *, contested: bool) -> Consent:
        """Return the consent for data that a manifest has just taken from `former`, whose limits stay."""
        former = former.formatted or former
        own = self.declared
        declared = own._replace(
            purposes=_common_purposes(own.purposes, former.purposes),
            share=_common_processors(own.share, former.share),
            # A switch is off only if both owners have turned it off.
            monitor=own.monitor if former.declared.monitor is False else None,
            encryption=own.encryption if former.declared.encryption is False else None,
        )
        formatted = None if self.formatted is None else self.formatted.replacing(former, contested=contested)
        return self.refusing(former.refusals)._with(
            declared=declared,
            retained=shorter(self.retention, former.retention),
            caps=self.caps + former.caps,
            contested=contested,
            formatted=formatted,
        )

    def shared_with_others(self, is_restricted: bool) -> Consent:
        """Return the consent for data that is also about others. `is_restricted` says if one of them is."""
        formatted = None if self.formatted is None else self.formatted.shared_with_others(is_restricted)
        return self._with(is_shared=True, restricted_for_another=is_restricted, formatted=formatted)

    def without_grants(self, expired: frozenset[str]) -> Consent:
        """Return the consent for data under whose DataPolicy those grants have expired."""
        return self._with(expired=expired, formatted=None)

    def without_block(self) -> Consent:
        """Return the consent for a write that names the person, but that their erasure is not to stop."""
        if not (self.was_erased or self.blocked_until):
            return self
        return self._with(was_erased=False, blocked_until=0)

    def describe(self) -> dict[str, Any]:
        """Return the consent in the form of the replies."""
        refusals = self.refusals
        return {
            "purposes": None if self.purposes is None else self._not_withdrawn(self.purposes),
            "granted": self._not_withdrawn(self.consented),
            "withdrawn": sorted(refusals.withdrawn),
            "objections": sorted(self.objections),
            "share": None if self.share is None else sorted(self.share - refusals.unshared),
            "shared": sorted(self.shared),
            "unshared": sorted(refusals.unshared),
            "retention": format_duration(self.retention) if self.retention else None,
            "restricted": self.restricted,
        }

    def _not_withdrawn(self, purposes: frozenset[str]) -> list[str]:
        return sorted(purpose for purpose in purposes if not covers(self.withdrawn, purpose))

    def _joined_with(self, other: Consent) -> Consent:
        """Return the choices of both, on top of this one's DataOwner."""
        return self.refusing(other.refusals)._with(
            granted=self.granted | other.granted,
            shared=self.shared | other.shared,
            retained=shorter(self.retention, other.retention),
            caps=self.caps + other.caps,
            was_erased=self.was_erased or other.was_erased,
            lapsed=self.lapsed | other.lapsed,
        )

    def _with(self, **values: Any) -> Consent:
        return _interned(replace(self, **values))

    def _next(self, at: int, values: dict[str, Any]) -> Consent:
        """Return the consent with new values. If its retention gets longer, older data keeps the old one."""
        new = replace(self, **values)
        new = replace(new, caps=capped(self.caps, self.retention, new.retention, at))
        return _interned(new)


# Most people make the same few changes to the same few consents.
_changed: Final = lru_cache(maxsize=4096)(Consent._changed)


def _common_purposes(left: frozenset[str] | None, right: frozenset[str] | None) -> frozenset[str] | None:
    """Return the purposes that both allow. None sets no limit."""
    if left is None:
        return right
    return left if right is None else common(left, right)


def _common_processors(left: frozenset[str] | None, right: frozenset[str] | None) -> frozenset[str] | None:
    """Return the processors that both allow. None sets no limit."""
    if left is None:
        return right
    return left if right is None else left & right


_known: WeakValueDictionary[tuple[Any, ...], Consent] = WeakValueDictionary()


def _interned(consent: Consent) -> Consent:
    values = tuple(getattr(consent, field.name) for field in fields(consent))
    return _known.setdefault(values, consent)


def consent_of(values: dict[str, Any]) -> Consent:
    """Return the one consent that has these values in its fields."""
    return _interned(Consent(**values))


NO_CONSENT = _interned(Consent())
