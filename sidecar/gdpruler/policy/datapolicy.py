"""One DataPolicy, in the form that decisions read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gdpruler.policy.purposes import broadest
from gdpruler.policy.sources import NOBODY, IdSource
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.formats import canonical
from gdpruler.resources.models import DataPolicy
from gdpruler.resources.patterns import KeyPattern


class Hold(NamedTuple):
    """Art. 17(3): why a DataPolicy's data outlasts an erasure, what for, and how long."""

    policy: str
    purposes: tuple[str, ...]
    reason: str
    retention: int

    @classmethod
    def from_stored(cls, stored: list[Any]) -> Hold:
        policy, purposes, reason, retention = stored
        return cls(policy, tuple(purposes), reason, retention)


class ItemRule(NamedTuple):
    owner: IdSource | None
    retention: int


@dataclass(frozen=True, eq=False, slots=True)
class Policy:
    name: str
    patterns: tuple[KeyPattern, ...]
    owner: IdSource
    items: ItemRule | None
    hold: Hold | None
    purposes: frozenset[str]
    consent_required: frozenset[str]
    share: frozenset[str]
    writers: frozenset[str]
    retention: int
    origin: str | None
    legal_basis: str | None
    monitor: bool
    encryption: bool
    audit_only: bool
    secret_keys: bool
    evictable: bool
    rules: tuple[str, ...]
    # The same policy as it decides on an item, whose owner has a source of its own.
    for_items: Policy = field(init=False, repr=False)

    @property
    def item_owner(self) -> IdSource | None:
        return self.items.owner if self.items else None

    @property
    def item_retention(self) -> int:
        return self.items.retention if self.items else 0

    @property
    def has_owner_in_value(self) -> bool:
        return self.owner.record_type is not None

    @property
    def is_nobodys(self) -> bool:
        return self.owner.kind == "none"

    def spelt(self, owner: bytes | str) -> bytes | str:
        """The id in its canonical form, if ids have a format here and it fits that."""
        format_ = self.owner.format
        return (format_ and isinstance(owner, bytes) and canonical(owner, format_)) or owner

    def first_owner(self, writer: bytes | str) -> bytes | str:  # SHIM
        """Of a new record that names none."""
        return NOBODY if self.owner.kind == "none" else self.spelt(writer)

    @classmethod
    def compile(cls, resource: DataPolicy) -> Policy:
        name, spec = resource.metadata.name, resource.spec
        retention, items, hold = parse_duration(spec.retention or "0"), spec.items, spec.hold
        item_owner = IdSource.of(items.owner) if items and items.owner else None
        policy = cls(
            name=name,
            patterns=tuple(KeyPattern(text, spec.owner.format) for text in spec.keys),
            owner=IdSource.of(spec.owner),
            items=ItemRule(item_owner, parse_duration(items.retention or "0")) if items else None,
            hold=Hold(name, tuple(sorted(hold.purposes)), hold.reason, retention) if hold else None,
            purposes=broadest(set(spec.purposes)),
            consent_required=frozenset(spec.consent_required),
            share=frozenset(spec.share),
            writers=frozenset(spec.writers),
            retention=retention,
            origin=spec.origin,
            legal_basis=spec.legal_basis,
            monitor=bool(spec.monitor),
            encryption=bool(spec.encryption),
            audit_only=spec.mode == "Audit",
            secret_keys=spec.secret_keys,
            evictable=spec.evictable,
            rules=tuple(" ".join(text.split()) for text in spec.rules),
        )
        for_items = replace(policy, owner=item_owner or IdSource("name"))
        for each in (policy, for_items):
            object.__setattr__(each, "for_items", for_items)
        return policy
