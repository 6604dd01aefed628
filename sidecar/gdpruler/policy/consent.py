"""An owner's consent: the DataOwner resource, with the changes made through the API on top."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from operator import and_
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from gdpruler.policy.purposes import common, covers
from gdpruler.policy.retention import Caps, capped, is_shorter, shortest
from gdpruler.resources.durations import format_duration

NONE: frozenset[str] = frozenset()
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
    """What one person's ids share."""

    objections: frozenset[str] = NONE
    withdrawn: frozenset[str] = NONE
    unshared: frozenset[str] = NONE
    restricted: bool = False
    blocked_until: int = 0


def as_stored(choices: Declared | Refusals) -> dict[str, Any]:
    return {name: sorted(v) if isinstance(v, frozenset) else v for name, v in choices._asdict().items()}


def from_stored(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: frozenset(v) if isinstance(v, list) else v for name, v in stored.items()}


class Change(NamedTuple):
    verb: str
    items: frozenset[str] = NONE
    retention: int = 0  # for RETAIN, in milliseconds; 0 is no limit


@dataclass(frozen=True, eq=False)
class Consent:
    """Equal consents are one object, so that decisions can be cached by identity."""

    declared: Declared = Declared()  # noqa: RUF009
    granted: frozenset[str] = NONE
    withdrawn: frozenset[str] = NONE
    unlisted: frozenset[str] = NONE
    shared: frozenset[str] = NONE
    unshared: frozenset[str] = NONE
    unlisted_share: frozenset[str] = NONE
    objected: frozenset[str] = NONE
    lifted: frozenset[str] = NONE  # the DataOwner's objections that the owner took back
    restricted_by_owner: bool | None = None
    retained: int | None = None
    caps: Caps = ()
    was_erased: bool = False
    blocked_until: int = 0
    # A manifest has lately put this owner in the place of another person.
    contested: bool = False
    # What holds for data whose ids have a format, if another spelling of this id has made choices too.
    formatted: Consent | None = None

    @property
    def purposes(self) -> frozenset[str] | None:
        return None if self.declared.purposes is None else self.declared.purposes | self.granted

    @property
    def share(self) -> frozenset[str] | None:
        return None if self.declared.share is None else self.declared.share | self.shared

    @property
    def consented(self) -> frozenset[str]:
        """What the owner has said yes to, as opposed to not having said no."""
        return self.granted | ((self.declared.purposes or NONE) if self.declared.present else NONE)

    @property
    def objections(self) -> frozenset[str]:
        return self.objected | (self.declared.objections - self.lifted)

    @property
    def restricted(self) -> bool:
        return self.declared.restricted if self.restricted_by_owner is None else self.restricted_by_owner

    @property
    def retention(self) -> int:
        return self.declared.retention if self.retained is None else self.retained

    @property
    def refusals(self) -> Refusals:
        withdrawn, unshared = self.withdrawn | self.unlisted, self.unshared | self.unlisted_share
        return Refusals(self.objections, withdrawn, unshared, self.restricted, self.blocked_until)

    @property
    def size(self) -> int:
        return sum(map(len, (self.granted, self.withdrawn, self.shared, self.unshared, self.objected)))

    def is_narrowed_by(self, change: Change) -> bool:
        if change.verb == "RETAIN":
            return not is_shorter(self.retention, change.retention)
        return change.verb in NARROWING_VERBS

    def changed(self, change: Change, at: int) -> Consent:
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
            case "OBJECT":
                values = {"objected": self.objected | items}
            case "UNOBJECT":
                lifted = self.lifted | (items & self.declared.objections)
                values = {"objected": self.objected - items, "lifted": lifted}
            case "SHARE":
                values = {
                    "shared": self.shared | items,
                    "unshared": self.unshared - items,
                    "unlisted_share": self.unlisted_share - items,
                }
            case "UNSHARE":
                values = {"shared": self.shared - items, "unshared": self.unshared | items}
            case "RETAIN":
                values = {"retained": change.retention}
            case "RESTRICT":
                values = {"restricted_by_owner": True}
            case "UNRESTRICT":
                values = {"restricted_by_owner": False if self.declared.restricted else None}
            case "UNBLOCK":
                values = {"blocked_until": 0}
            case _:
                raise ValueError(f"unknown consent change {change.verb}")
        return self._next(at, values)

    def redeclared(self, new: Declared, at: int) -> Consent:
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
        }
        if new.restricted != old.restricted and not self.restricted_by_owner:
            values["restricted_by_owner"] = None
        if new.retention != old.retention and is_shorter(new.retention, self.retained or 0):
            values["retained"] = None
        return self._next(at, values)

    def erased(self, at: int, blocked_until: int = 0) -> Consent:
        """Someone who comes back has granted nothing yet, and what they refused still holds."""
        until = max(self.blocked_until, blocked_until)
        return self._next(at, {"granted": NONE, "shared": NONE, "was_erased": True, "blocked_until": until})

    def refusing(self, refusals: Refusals) -> Consent:
        return self._with(
            objected=self.objected | refusals.objections,
            withdrawn=self.withdrawn | refusals.withdrawn,
            unshared=self.unshared | refusals.unshared,
            restricted_by_owner=refusals.restricted or self.restricted_by_owner,
            blocked_until=max(self.blocked_until, refusals.blocked_until),
        )

    def with_other_spelling(self, other: Consent) -> Consent:
        first, second = (self, other) if self.declared != Declared() else (other, self)
        both = first.refusing(second.refusals)._with(
            granted=first.granted | second.granted,
            shared=first.shared | second.shared,
            retained=shortest(first.retention, second.retention),
            caps=first.caps + second.caps,
            was_erased=first.was_erased or second.was_erased,
        )
        return self._with(formatted=both)

    def replacing(self, former: Consent, *, contested: bool) -> Consent:
        """For data that a manifest has just given to this owner: the former's limits hold too."""
        former, declared = former.formatted or former, self.declared
        limits = former.declared
        return self.refusing(former.refusals)._with(
            declared=declared._replace(
                purposes=_narrower(declared.purposes, former.purposes, common),
                share=_narrower(declared.share, former.share, and_),
                monitor=declared.monitor if limits.monitor is False else None,
                encryption=declared.encryption if limits.encryption is False else None,
            ),
            retained=shortest(self.retention, former.retention),
            caps=self.caps + former.caps,
            contested=contested,
            formatted=self.formatted and self.formatted.replacing(former, contested=contested),
        )

    def describe(self) -> dict[str, Any]:
        _, withdrawn, unshared, _, _ = self.refusals
        in_force = self.granted if self.purposes is None else self.purposes
        purposes = sorted(p for p in in_force if not covers(self.withdrawn, p))
        return {
            "purposes": None if self.purposes is None else purposes,
            "granted": sorted(p for p in self.consented if not covers(self.withdrawn, p)),
            "withdrawn": sorted(withdrawn),
            "objections": sorted(self.objections),
            "share": None if self.share is None else sorted(self.share - unshared),
            "shared": sorted(self.shared),
            "unshared": sorted(unshared),
            "retention": format_duration(self.retention) if self.retention else None,
            "restricted": self.restricted,
        }

    def _with(self, **values: Any) -> Consent:
        return _interned(replace(self, **values))

    def _next(self, at: int, values: dict[str, Any]) -> Consent:
        new = replace(self, **values)
        new = replace(new, caps=capped(self.caps, self.retention, new.retention, at))
        return _interned(new)


def _narrower(
    left: frozenset[str] | None, right: frozenset[str] | None, both: Callable[[Any, Any], frozenset[str]]
) -> frozenset[str] | None:
    return right if left is None else left if right is None else both(left, right)


_known: WeakValueDictionary[tuple[Any, ...], Consent] = WeakValueDictionary()


def _interned(consent: Consent) -> Consent:
    return _known.setdefault(tuple(getattr(consent, field.name) for field in fields(consent)), consent)


NO_CONSENT = _interned(Consent())
