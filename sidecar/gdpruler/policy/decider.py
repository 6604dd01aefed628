"""The decision: the profile's rules and the DataPolicy's, asked about one caller and one record."""

from dataclasses import replace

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
from gdpruler.policy.terms import Terms, purposes_within, share_within

CACHED_DECISIONS = 20_000


class Decider:
    def __init__(self, profile_name: str) -> None:
        rules = sorted(profile(profile_name), key=lambda rule: ORDER[rule.reason])
        self._rules = {p: [rule for rule in rules if rule.permission == p] for p in PERMISSIONS}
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
        # A profile asks of the two principals only whether they are equal; a test holds it to that.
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
        policy = facts.terms.policy
        # A processor sees the metadata only of what it may read, whoever wrote the rule for reading.
        as_reader = permission == READ_METADATA and facts.requester.role == PROCESSOR
        asked = (permission, READ) if as_reader or permission == READ_OWN_ITEMS else (permission,)
        rules = self._rules[permission]
        if as_reader:
            rules = sorted([*rules, *self._rules[READ]], key=lambda rule: ORDER[rule.reason])
        texts = policy.rules if policy else ()
        further = [rule for text in texts for rule in compile_policy_rule(text) if rule.permission in asked]
        reusable = facts.now >= facts.terms.consent.blocked_until and not any(r.volatile for r in further)

        broken, waived = _first_broken(rules, facts), None
        if broken and policy and policy.audit_only:
            broken, waived = _first_broken(rules, _without_policy_limits(facts)), broken
        broken = broken or _first_broken(further, facts)
        if broken:
            return Decision(False, broken.reason, broken.text, reusable)
        if waived:
            return Decision(True, waived.reason, waived.text, reusable)
        return Decision(reusable=reusable)


def _first_broken(rules: list[Rule], facts: Facts) -> Rule | None:
    return next((rule for rule in rules if not rule.holds(facts)), None)


def _without_policy_limits(facts: Facts) -> Facts:
    """The facts as if the DataPolicy listed this caller and these purposes. Owners' choices stay."""
    terms, requester = facts.terms, facts.requester
    pins = terms.stamp.pins
    return facts._replace(
        terms=replace(
            terms,
            purposes=purposes_within(requester.declared, terms.policy, terms.consent, pins),
            share=share_within(frozenset([requester.entity]), terms.consent, pins),
        )
    )
