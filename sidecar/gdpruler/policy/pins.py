"""What predicates pinned on one record."""

from __future__ import annotations

from typing import Any, NamedTuple

from gdpruler.policy import purposes

SETS = ("purposes", "objections", "share")


class Pins(NamedTuple):
    """The metadata that is set on one record. A field that is not pinned is None.

    A pinned expiry is kept apart, since few records share one.
    """

    purposes: frozenset[str] | None = None
    objections: frozenset[str] | None = None
    share: frozenset[str] | None = None
    origin: str | None = None
    monitor: bool | None = None
    encryption: bool | None = None

    def changed_by(self, change: Pins) -> Pins:
        return Pins._make(old if new is None else new for old, new in zip(self, change, strict=True))

    def narrowest(self, other: Pins) -> Pins:
        """Return pins that allow nothing that either side forbids, as far as both pin a field."""
        merged = other.changed_by(self)
        if self.purposes is not None and other.purposes is not None:
            merged = merged._replace(purposes=purposes.common(self.purposes, other.purposes))
        if self.share is not None and other.share is not None:
            merged = merged._replace(share=self.share & other.share)
        if other.objections:
            merged = merged._replace(objections=(self.objections or frozenset()) | other.objections)
        return merged._replace(
            monitor=_stricter(self.monitor, other.monitor),
            encryption=_stricter(self.encryption, other.encryption),
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the form that is stored and logged."""
        fields = {name: value for name, value in self._asdict().items() if value is not None}
        return {name: sorted(value) if name in SETS else value for name, value in fields.items()}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Pins:
        values: dict[str, Any] = {name: frozenset(v) if name in SETS else v for name, v in fields.items()}
        return cls(**values)


def _stricter(left: bool | None, right: bool | None) -> bool | None:
    if left == right:
        return left
    return True if left or right else None


NO_PINS = Pins()
