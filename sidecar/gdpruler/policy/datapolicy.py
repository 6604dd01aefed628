"""One DataPolicy, in the form that decisions read."""

from __future__ import annotations

from dataclasses import dataclass

from gdpruler.policy.purposes import broadest
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import DataPolicy
from gdpruler.resources.patterns import KeyPattern


@dataclass(frozen=True, eq=False, slots=True)
class Policy:
    name: str
    keys: tuple[str, ...]
    prefixes: tuple[bytes, ...]  # the literal start of each pattern
    owner_from: str
    owner_at: str  # the JSON pointer, or the hash field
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
    rules: tuple[str, ...]

    @classmethod
    def compile(cls, resource: DataPolicy) -> Policy:
        spec = resource.spec
        return cls(
            name=resource.metadata.name,
            keys=tuple(spec.keys),
            prefixes=tuple(KeyPattern(text).prefix for text in spec.keys),
            owner_from=spec.owner.from_,
            owner_at=spec.owner.path or spec.owner.field or "",
            purposes=broadest(set(spec.purposes)),
            consent_required=frozenset(spec.consent_required),
            share=frozenset(spec.share),
            writers=frozenset(spec.writers),
            retention=parse_duration(spec.retention or "0"),
            origin=spec.origin,
            legal_basis=spec.legal_basis,
            monitor=bool(spec.monitor),
            encryption=bool(spec.encryption),
            audit_only=spec.mode == "Audit",
            secret_keys=spec.secret_keys,
            rules=tuple(" ".join(text.split()) for text in spec.rules),
        )
