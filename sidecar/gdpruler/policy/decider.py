"""Decides a request, by asking the profile's rules and the DataPolicy's about one caller and one record.

Decisions are cached by requester, permission and terms, and by whether the caller is the owner. A profile
asks nothing else, and a test holds it to that. One that rests on more, such as the time, is not cached.
"""

from gdpruler.policy.decision import ORDER, Decision
from gdpruler.policy.facts import PROCESSOR, Facts, Principal, Requester
from gdpruler.policy.retention import NEVER
from gdpruler.policy.rules import (
    PERMISSIONS,
    READ,
    READ_METADATA,
    READ_OWN_ITEMS,
    Rule,
    compile_policy_rule,
    profile,
)
from gdpruler.policy.terms import Listed, Terms

CACHED_DECISIONS = 20_000


class Decider:
    def __init__(self, profile_name: str) -> None:
        rules = _in_reporting_order(list(profile(profile_name)))
        self._rules = {each: [rule for rule in rules if rule.permission == each] for each in PERMISSIONS}
        self._cache: dict[tuple[Requester, str, Terms, bool], Decision] = {}

    def decide(
        self,
        permission: str,
        requester: Requester,
        caller: Principal,
        owner: Principal,
        terms: Terms,
        now: int = 0,
        deadline: int = NEVER,
    ) -> Decision:
        key = (requester, permission, terms, caller == owner)
        decision = self._cache.get(key)
        if decision is None:
            decision = self._evaluate(permission, Facts(requester, caller, owner, terms, now, deadline))
            if decision.reusable:
                if len(self._cache) >= CACHED_DECISIONS:
                    self._cache.clear()
                self._cache[key] = decision
        return decision

    def _evaluate(self, permission: str, facts: Facts) -> Decision:
        profile_rules = self._rules[permission]
        asked = [permission]
        if permission == READ_OWN_ITEMS:
            asked.append(READ)
        elif permission == READ_METADATA and facts.requester.role == PROCESSOR:
            # A processor sees the metadata only of what it may read, whoever wrote the rule for reading.
            asked.append(READ)
            profile_rules = _in_reporting_order(profile_rules + self._rules[READ])
        policy_rules = _policy_rules(facts.terms, asked)
        is_blocked = facts.now < facts.terms.consent.blocked_until
        reusable = not is_blocked and not any(rule.volatile for rule in policy_rules)

        policy = facts.terms.policy
        waived = None
        broken = _first_broken(profile_rules, facts)
        if broken and policy and policy.audit_only:
            waived = broken
            broken = _first_broken(profile_rules, _without_policy_limits(facts))
        if not broken:
            broken = _first_broken(policy_rules, facts)
        if broken:
            return Decision(False, broken.reason, broken.text, reusable)
        if waived:
            return Decision(True, waived.reason, waived.text, reusable)
        return Decision(reusable=reusable)


def _in_reporting_order(rules: list[Rule]) -> list[Rule]:
    return sorted(rules, key=lambda rule: ORDER[rule.reason])


def _policy_rules(terms: Terms, permissions: list[str]) -> list[Rule]:
    """Return the DataPolicy's own rules for those permissions."""
    rules = []
    for text in terms.policy.rules if terms.policy else ():
        rules += [rule for rule in compile_policy_rule(text) if rule.permission in permissions]
    return rules


def _first_broken(rules: list[Rule], facts: Facts) -> Rule | None:
    for rule in rules:
        if not rule.holds(facts):
            return rule
    return None


def _without_policy_limits(facts: Facts) -> Facts:
    """Return the facts as if the DataPolicy listed this caller and these purposes. Owners' choices stay."""
    terms = facts.terms
    listed = Listed(facts.requester.declared, frozenset([facts.requester.entity]))
    return facts._replace(terms=Terms(terms.policy, terms.consent, terms.stamp, listed))
