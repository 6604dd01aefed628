"""A store's DataPolicies, and the choice of one for a key."""

from collections.abc import Iterable

from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.keymap import KeyMap
from gdpruler.policy.retention import Layout
from gdpruler.policy.rules import check_rule
from gdpruler.resources.formats import canonical
from gdpruler.resources.models import DataPolicy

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
        self._keys = KeyMap(rows)

    def match(self, key: bytes) -> tuple[Policy | None, bytes | None]:
        """The policy for a key, and the owner if the policy takes it from the key."""
        policy, owner = found = self._keys.match(key)
        if owner and policy and policy.owner.format:
            return policy, canonical(owner, policy.owner.format)
        return found
