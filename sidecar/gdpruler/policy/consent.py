"""An owner's consent: the DataOwner resource, with the changes made through the API on top."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from gdpruler.policy.purposes import covers
from gdpruler.policy.retention import Caps, capped, is_shorter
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

    def as_dict(self) -> dict[str, Any]:
        return {name: sorted(v) if isinstance(v, frozenset) else v for name, v in self._asdict().items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Declared:
        values: dict[str, Any] = {n: frozenset(v) if isinstance(v, list) else v for n, v in stored.items()}
        return cls(**values)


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

    def erased(self, at: int) -> Consent:
        """Someone who comes back has granted nothing yet, and what they refused still holds."""
        return self._next(at, {"granted": NONE, "shared": NONE})

    def describe(self) -> dict[str, Any]:
        withdrawn = self.withdrawn | self.unlisted
        unshared = self.unshared | self.unlisted_share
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

    def _next(self, at: int, values: dict[str, Any]) -> Consent:
        new = replace(self, **values)
        new = replace(new, caps=capped(self.caps, self.retention, new.retention, at))
        return _interned(new)


_known: WeakValueDictionary[tuple[Any, ...], Consent] = WeakValueDictionary()


def _interned(consent: Consent) -> Consent:
    return _known.setdefault(tuple(getattr(consent, field.name) for field in fields(consent)), consent)


NO_CONSENT = _interned(Consent())
