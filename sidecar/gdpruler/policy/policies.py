"""DataPolicies, compiled, and the choice of one for a key."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gdpruler.policy.purposes import broadest
from gdpruler.policy.retention import Caps
from gdpruler.policy.rules import Rule, compile_policy_rule
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import DataPolicy
from gdpruler.resources.patterns import KeyPattern


@dataclass(frozen=True, eq=False, slots=True)
class Policy:
    name: str
    keys: tuple[str, ...]
    owner_from: str
    owner_at: str  # the JSON pointer, or the hash field
    purposes: frozenset[str]
    consent_required: frozenset[str]
    share: frozenset[str]
    writers: frozenset[str]
    retention: int
    caps: Caps
    origin: str | None
    legal_basis: str | None
    monitor: bool
    encryption: bool
    audit_only: bool
    secret_keys: bool
    rules: tuple[Rule, ...]

    @classmethod
    def compile(cls, resource: DataPolicy, caps: Caps = ()) -> Policy:
        spec = resource.spec
        return cls(
            name=resource.metadata.name,
            keys=tuple(spec.keys),
            owner_from=spec.owner.from_,
            owner_at=spec.owner.path or spec.owner.field or "",
            purposes=broadest(set(spec.purposes)),
            consent_required=frozenset(spec.consent_required),
            share=frozenset(spec.share),
            writers=frozenset(spec.writers),
            retention=parse_duration(spec.retention or "0"),
            caps=caps,
            origin=spec.origin,
            legal_basis=spec.legal_basis,
            monitor=bool(spec.monitor),
            encryption=bool(spec.encryption),
            audit_only=spec.mode == "Audit",
            secret_keys=spec.secret_keys,
            rules=tuple(rule for text in spec.rules for rule in compile_policy_rule(text)),
        )


class Policies:
    def __init__(self, resources: Iterable[DataPolicy], caps: Mapping[str, Caps] | None = None) -> None:
        compiled = [Policy.compile(r, (caps or {}).get(r.metadata.name, ())) for r in resources]
        self.by_name = {policy.name: policy for policy in compiled}
        patterns = sorted(
            ((KeyPattern(text), text, policy) for policy in compiled for text in policy.keys),
            key=lambda row: (-row[0].literals, row[2].name, row[1]),
        )
        # Equal layouts put every key under the policy of the same name.
        self.layout = tuple((text, policy.name) for _, text, policy in patterns)
        # One alternation, best pattern first: the group that matched last names the policy.
        sources: list[bytes] = []
        self._by_group: dict[int | None, tuple[Policy, int]] = {}
        group = 1
        for pattern, _, policy in patterns:
            owner_groups = re.compile(pattern.regex, re.DOTALL).groups
            sources.append(b"(" + pattern.regex + b")")
            self._by_group[group] = (policy, group + 1 if owner_groups else 0)
            group += 1 + owner_groups
        self._match = re.compile(b"|".join(sources) or b"(?!)", re.DOTALL).fullmatch

    def match(self, key: bytes) -> tuple[Policy | None, bytes | None]:
        """The policy for a key, and the owner if the policy takes it from the key."""
        found = self._match(key)
        if found is None:
            return None, None
        policy, owner_group = self._by_group[found.lastindex]
        return policy, found[owner_group] if owner_group and policy.owner_from == "key" else None
