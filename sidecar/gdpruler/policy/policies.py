"""A store's DataPolicies, and the choice of one for a key."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from gdpruler.policy.attribution import Sources
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.keymap import KeyMap
from gdpruler.policy.retention import Layout
from gdpruler.policy.rules import check_rule
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.spelling import canonical_id
from gdpruler.resources.formats import canonical, format_of
from gdpruler.resources.models import DataPolicy
from gdpruler.resources.patterns import overlap

__all__ = ["Policies", "Policy"]


class Policies:
    def __init__(self, resources: Iterable[DataPolicy]) -> None:
        self.by_name = {resource.metadata.name: Policy.compile(resource) for resource in resources}
        # A bad rule must refuse the whole policy now, not fail a request later.
        for policy in self.by_name.values():
            for rule in policy.rules:
                check_rule(rule)
        rows = [(p.qualified, policy) for policy in self.by_name.values() for p in policy.patterns]
        # Equal layouts put every key under a policy of the same name and retention.
        self.layout: Layout = {text: [policy.name, policy.retention] for text, policy in rows}
        self.sources: Sources = {
            text: [list(policy.owner), list(source) if (source := policy.item_owner) else None]
            for text, policy in rows
        }
        self.item_terms = {policy.name: (policy.items, policy.hold) for policy in self.by_name.values()}
        self.formats = {each.owner.format for _, policy in rows for each in (policy, policy.for_items)}
        self._keys = KeyMap(rows)

    @cached_property
    def holds(self) -> list[list[Any]]:
        """For the ledger: the patterns under a hold, and those that may take keys away from them."""
        rows = [(pattern, policy.hold) for policy in self.by_name.values() for pattern in policy.patterns]
        held = [pattern for pattern, hold in rows if hold]
        return [
            [pattern.qualified, hold and [hold.policy, list(hold.purposes), hold.reason, hold.retention]]
            for pattern, hold in rows
            if hold or any(pattern.literals > other.literals and overlap(pattern, other) for other in held)
        ]

    def match(self, key: bytes) -> tuple[Policy | None, bytes | None]:
        """The policy for a key, and the owner if the policy takes it from the key."""
        policy, owner = found = self._keys.match(key)
        if owner and policy and policy.owner.format:
            return policy, canonical(owner, policy.owner.format)
        return found

    def first_owner(
        self, key: bytes, writer: bytes | str, moved_from: bytes | str | None = None
    ) -> tuple[Policy | None, bytes | str]:
        """Return a key's policy, and the owner of a new record there whose value names none.

        The owner in the key comes first. Data that is no person's has no owner. Moved data keeps the owner
        that it had, who is `moved_from`. Anything else belongs to its writer.
        """
        policy, in_key = self.match(key)
        if in_key:
            return policy, in_key
        if policy is not None and policy.is_nobodys:
            return policy, NOBODY
        if moved_from is not None:
            return policy, moved_from
        if policy is None:
            return None, writer
        return policy, policy.spelt(writer)

    def loses_owner(self, key: bytes, owner: bytes) -> bool:
        """Return whether a key with no policy would have one, if only the owner's id in it were plainer."""
        _, in_key = self.match(key.replace(owner, b"x", 1))
        return in_key == b"x"

    def other_spelling(self, owner: bytes) -> bytes | None:
        """Return the id's canonical form, if that differs and some DataPolicy stores ids in that form."""
        spelling = canonical_id(owner)
        if spelling != owner and format_of(owner) in self.formats:
            return spelling
        return None
