"""A store's DataPolicies, and the choice of a policy and a first owner for a key."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gdpruler.policy.attribution import JOINT_ITEMS, Sources
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.keymap import KeyMap
from gdpruler.policy.retention import Layout
from gdpruler.policy.rules import check_rule
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.spelling import canonical_id
from gdpruler.resources.formats import format_of, normalized
from gdpruler.resources.models import DataPolicy
from gdpruler.resources.patterns import KeyPattern, overlap

__all__ = ["Policies", "Policy"]


class Policies:
    def __init__(self, resources: Iterable[DataPolicy]) -> None:
        self.by_name = {resource.metadata.name: Policy(resource) for resource in resources}
        # Equal layouts put every key under a policy of the same name and retention.
        self.layout: Layout = {}
        # Equal sources find the same owners.
        self.sources: Sources = {}
        # Likewise for co-owners and joint items. Only the patterns that have either are in it.
        self.sharing: Sources = {}
        # The marks of the sources of co-owners whose erasure deletes a record.
        self.deleting: frozenset[int] = frozenset()
        # What else bears on when stored data ends.
        self.further_limits = {
            name: (policy.items, policy.hold, policy.declared_max_age)
            for name, policy in self.by_name.items()
        }
        self.formats: set[str] = set()
        rows: list[tuple[str, Policy]] = []
        for policy in self.by_name.values():
            # A bad rule must refuse the whole policy now, not fail a request later.
            for rule in policy.rules:
                check_rule(rule)
            self.formats |= policy.formats | policy.for_items.formats
            if policy.co_owners is not None:
                self.deleting |= policy.co_owners.deleting
            for pattern in policy.patterns:
                item_source = policy.item_owner.as_stored() if policy.item_owner else None
                self.layout[pattern.qualified] = [policy.name, policy.retention]
                self.sources[pattern.qualified] = [policy.owner.as_stored(), item_source]
                if policy.co_owners is not None or policy.has_joint_items:
                    self.sharing[pattern.qualified] = _sharing_of(policy)
                rows.append((pattern.qualified, policy))
        self.reads_documents = any(policy.reads_documents for policy in self.by_name.values())
        self._keys: KeyMap[Policy] = KeyMap(rows)
        self._holds: list[list[Any]] | None = None

    def match(self, key: bytes) -> tuple[Policy | None, bytes | None]:
        """Return the policy for a key, and the owner if the policy takes it from the key."""
        policy, owner = self._keys.match(key)
        if owner is not None and policy is not None and policy.owner.format:
            return policy, normalized(owner, policy.owner.format)  # the pattern has checked its shape
        return policy, owner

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
        return in_key is not None and in_key == b"x"

    def other_spelling(self, owner: bytes) -> bytes | None:
        """Return the id's canonical form, if that differs and some DataPolicy stores ids in that form."""
        if not self.formats:
            return None
        spelling = canonical_id(owner)
        if spelling != owner and format_of(owner) in self.formats:
            return spelling
        return None

    @property
    def holds(self) -> list[list[Any]]:
        """The legal holds, as an erasure enters them in the ledger: each a key pattern and its hold.

        A pattern with no hold is listed too if it can take keys away from a pattern that has one.
        """
        if self._holds is None:
            self._holds = self._list_holds()
        return self._holds

    def _list_holds(self) -> list[list[Any]]:
        policies = self.by_name.values()
        under_hold = [pattern for policy in policies if policy.hold for pattern in policy.patterns]
        rows: list[list[Any]] = []
        for policy in policies:
            for pattern in policy.patterns:
                if policy.hold is not None:
                    rows.append([pattern.qualified, policy.hold.as_stored()])
                elif _outranks_any(pattern, under_hold):
                    rows.append([pattern.qualified, None])
        return rows


def _sharing_of(policy: Policy) -> list[list[object] | None]:
    co_owners = None if policy.co_owners is None else policy.co_owners.as_stored()
    return [co_owners, JOINT_ITEMS.as_stored() if policy.has_joint_items else None]


def _outranks_any(pattern: KeyPattern, others: list[KeyPattern]) -> bool:
    return any(pattern.literals > other.literals and overlap(pattern, other) for other in others)
