"""Decisions from manifests alone, by the same rules as the monitor's, for `test` and `explain`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gdpruler.errors import CommandError
from gdpruler.policy import rules
from gdpruler.policy.consent import NO_CONSENT, Change
from gdpruler.policy.decider import Decider
from gdpruler.policy.decision import Decision
from gdpruler.policy.entities import Identity, declared_by
from gdpruler.policy.explaining import describe_decision, describe_terms
from gdpruler.policy.facts import Principal, Requester
from gdpruler.policy.names import check_purpose
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.policies import Policies
from gdpruler.policy.terms import Stamp, Terms
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.faults import suggestion

# Stands for someone who has no DataOwner and has made no choice.
ANY_OWNER = b"(any owner)"


@dataclass(frozen=True)
class Question:
    """One entity and one record, which was written just now."""

    entity: str
    key: bytes
    purposes: Sequence[str] = ()
    owner: bytes | None = None  # where the key does not say
    acting_for: bytes | None = None
    pins: Pins = NO_PINS
    changes: Sequence[Change] = ()


class Simulation:
    def __init__(self, bundle: Bundle, now: int) -> None:
        self._now = now
        self._policies = Policies(bundle.policies)
        self._decider = Decider(bundle.store.spec.profile)
        self._identities = {entity.metadata.name: Identity.of(entity) for entity in bundle.entities}
        self._declared = {owner.id.encode(): declared_by(owner) for owner in bundle.owners}

    def _requester(self, question: Question) -> tuple[Identity, Requester, Principal]:
        identity = self._identities.get(question.entity)
        if identity is None:
            hint = suggestion(question.entity, list(self._identities))
            raise CommandError(f"the manifests have no entity named {question.entity}{hint}")
        declared = frozenset(map(check_purpose, question.purposes)) or None
        requester = identity.requester(declared, acting=question.acting_for is not None)
        return identity, requester, question.acting_for or identity.owner or identity.name

    def _record(self, question: Question, caller: Principal) -> tuple[bytes, Terms]:
        policy, in_key = self._policies.match(question.key)
        if in_key and question.owner not in (None, in_key):
            raise CommandError("the key already names another owner")
        owner = in_key or question.owner or (caller if isinstance(caller, bytes) else ANY_OWNER)
        consent = NO_CONSENT
        if owner in self._declared:
            consent = consent.redeclared(self._declared[owner], self._now)
        for change in question.changes:
            consent = consent.changed(change, self._now)
        return owner, Terms.of(policy, consent, Stamp.fresh(policy, consent, question.pins))

    def decide(self, question: Question, permission: str) -> Decision:
        identity, requester, caller = self._requester(question)
        if question.acting_for is not None and not identity.acts_for_owners:
            return Decision(False, "role")
        owner, terms = self._record(question, caller)
        deadline = terms.deadline(self._now, 0, 0)
        return self._decider.decide(permission, requester, caller, owner, terms, self._now, deadline)

    def explain(self, question: Question) -> dict[str, Any]:
        """In the form of GDPR.EXPLAIN."""
        _, requester, caller = self._requester(question)
        owner, terms = self._record(question, caller)
        deadline = terms.deadline(self._now, 0, 0)
        by_policy, by_owner = (self._now + retention * 1000 for retention in terms.retentions(self._now))
        return {
            **describe_decision(self.decide(question, rules.READ)),
            "entity": question.entity,
            "purposes": sorted(requester.declared),
            "exists": False,
            "write": describe_decision(self.decide(question, rules.UPDATE)),
            "metadata": describe_terms(owner, terms, deadline),
            "sources": terms.sources()
            | {"expires": {by_owner: "owner", by_policy: "policy"}.get(deadline, "default")},
        }
