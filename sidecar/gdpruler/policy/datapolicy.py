"""One DataPolicy, in the form that decisions read."""

from __future__ import annotations

from typing import Any, Final, NamedTuple, final

from gdpruler.policy.co_owners import CoOwnerRule
from gdpruler.policy.field_names import FieldNames
from gdpruler.policy.purposes import broadest
from gdpruler.policy.sources import IdSource
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.formats import canonical
from gdpruler.resources.models import DataPolicy
from gdpruler.resources.patterns import KeyPattern


class Hold(NamedTuple):
    """A legal hold (Art. 17(3)): why a DataPolicy's data outlasts an erasure, what for, and how long."""

    policy: str
    purposes: tuple[str, ...]
    reason: str
    retention: int
    # A restriction keeps what the hold has spared, as it does after the erasures of earlier releases.
    yields_to_restriction: bool = False

    @classmethod
    def from_stored(cls, stored: list[Any]) -> Hold:
        policy, purposes, reason, retention = stored
        return cls(policy, tuple(purposes), reason, retention)

    def as_stored(self) -> list[Any]:
        return [self.policy, list(self.purposes), self.reason, self.retention]


class ItemRule(NamedTuple):
    """A DataPolicy's `items`."""

    owner: IdSource | None
    retention: int


@final
class Policy:
    """A DataPolicy with its durations and patterns parsed. Retentions are milliseconds, or 0 for none.

    It never changes, and is compared by identity, so terms and decisions can be cached by it.
    """

    def __init__(self, resource: DataPolicy, *, of_items: bool = False) -> None:
        spec = resource.spec
        self.name: Final = resource.metadata.name
        self.patterns: Final = [KeyPattern(text, spec.owner.format) for text in spec.keys]
        self.purposes: Final = broadest(set(spec.purposes))
        self.consent_required: Final = frozenset(spec.consent_required)
        self.consent_lifetime: Final = parse_duration(spec.consent_lifetime or "0")
        self.share: Final = frozenset(spec.share)
        self.writers: Final = frozenset(spec.writers)
        self.retention: Final = parse_duration(spec.retention or "0")
        self.origin: Final = spec.origin
        self.legal_basis: Final[str | None] = spec.legal_basis
        self.monitor: Final = bool(spec.monitor)
        self.encryption: Final = bool(spec.encryption)
        self.audit_only: Final = spec.mode == "Audit"
        self.secret_keys: Final = spec.secret_keys
        self.secret_fields: Final = FieldNames.of_secrets(spec.secret_fields)
        self.identifiers: Final = FieldNames(spec.identifiers)
        self.has_positions: Final = spec.scores == "Position"
        self.evictable: Final = spec.evictable
        self.rules: Final = [" ".join(text.split()) for text in spec.rules]
        self.hold: Final = _hold_of(resource, self.retention)

        items = _item_rule_of(resource)
        self.items: Final = items
        self.item_owner: Final = items.owner if items else None
        self.item_retention: Final = items.retention if items else 0
        self.has_joint_items: Final = spec.items is not None and spec.items.joint

        owner = (self.item_owner or IdSource("name")) if of_items else IdSource.of(spec.owner)
        self.owner: Final = owner
        co_owners = None if of_items else _co_owner_rule_of(resource)
        self.co_owners: Final = co_owners
        self.has_owner_in_value: Final = owner.reads_records
        self.has_people_in_value: Final = owner.reads_records or co_owners is not None
        # A record's owner and co-owners have ids of one kind, so a format of any counts for all.
        self.formats: Final = _formats_of(owner, co_owners)
        self.has_id_format: Final = bool(self.formats)
        self.is_nobodys: Final = owner.kind == "none"
        self.declared_max_age: Final = parse_duration(spec.max_age or "0")
        # A leaderboard's items each have their own age, and the key must not take the young ones with it.
        self.max_age: Final = 0 if self.is_nobodys and self.item_owner is not None else self.declared_max_age
        # The same policy as it decides on an item, whose owner has a source of its own.
        self.for_items: Policy = self if of_items else Policy(resource, of_items=True)

    def __repr__(self) -> str:
        return f"Policy({self.name!r})"

    @property
    def reads_documents(self) -> bool:
        """Whether it finds people in a way that release 0.2.0 does not know."""
        kinds = self.owner.kinds | self.for_items.owner.kinds
        return self.co_owners is not None or self.has_joint_items or not kinds.isdisjoint(("value", "score"))

    def spelt(self, owner: bytes | str) -> bytes | str:
        """Return the id in its canonical form, if ids have a format here and this one fits it."""
        if self.owner.format and isinstance(owner, bytes):
            return canonical(owner, self.owner.format) or owner
        return owner


def _hold_of(resource: DataPolicy, retention: int) -> Hold | None:
    hold = resource.spec.hold
    if hold is None:
        return None
    return Hold(resource.metadata.name, tuple(sorted(hold.purposes)), hold.reason, retention)


def _co_owner_rule_of(resource: DataPolicy) -> CoOwnerRule | None:
    spec = resource.spec
    if not spec.co_owners:
        return None
    return CoOwnerRule(resource.metadata.name, spec.co_owners, is_held=spec.hold is not None)


def _formats_of(owner: IdSource, co_owners: CoOwnerRule | None) -> frozenset[str]:
    formats = owner.formats
    for source in co_owners.sources if co_owners else []:
        formats |= source.formats
    return formats


def _item_rule_of(resource: DataPolicy) -> ItemRule | None:
    items = resource.spec.items
    if items is None:
        return None
    owner = IdSource.of(items.owner) if items.owner else None
    return ItemRule(owner, parse_duration(items.retention or "0"))
