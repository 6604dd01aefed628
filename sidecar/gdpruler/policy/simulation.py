"""Decisions from manifests alone, by the same rules as the monitor's, for `test` and `explain`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gdpruler.errors import CommandError
from gdpruler.policy import rules
from gdpruler.policy.consent import NO_CONSENT, Change, Consent
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.decider import Decider
from gdpruler.policy.decision import Decision, first_denial
from gdpruler.policy.entities import Identity, declared_by
from gdpruler.policy.explaining import describe_decision, describe_terms
from gdpruler.policy.facts import Principal, Requester
from gdpruler.policy.names import check_purpose
from gdpruler.policy.pins import NO_PINS, Pins
from gdpruler.policy.policies import Policies
from gdpruler.policy.sources import NOBODY
from gdpruler.policy.terms import Stamp, Terms
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.faults import suggestion

# Stands for someone who has no DataOwner and has made no choice.
ANY_OWNER = b"(any owner)"
PERMISSIONS = {
    "read": [rules.READ],
    "create": [rules.UPDATE],
    "write": [rules.UPDATE, rules.OVERWRITE],
    "delete": [rules.DELETE],
    "metadata": [rules.READ_METADATA],
}


@dataclass(frozen=True)
class Question:
    """One entity and one record, or an item of it, which was written just now."""

    entity: str
    key: bytes
    purposes: Sequence[str] = ()
    owner: bytes | None = None  # where the key does not say
    acting_for: bytes | None = None
    pins: Pins = NO_PINS
    item: Sequence[bytes] = ()  # its name, and perhaps a hash field's value
    # What the owner has done since. That is the item's owner, if the item names one.
    changes: Sequence[Change] = ()
    is_erased: bool = False


class _Data(NamedTuple):
    """A record or an item."""

    owner: Principal
    terms: Terms


class _DeclaredOwner(NamedTuple):
    id: bytes
    aliases: list[bytes]
    consent: Consent

    def ids_under(self, policy: Policy | None) -> set[Principal]:
        return {_spelt(each, policy) for each in (self.id, *self.aliases)}


def _spelt(owner: Principal, policy: Policy | None) -> Principal:
    return policy.spelt(owner) if policy else owner


class Simulation:
    def __init__(self, bundle: Bundle, now: int) -> None:
        self._now = now
        self._policies = Policies(bundle.policies)
        self._decider = Decider(bundle.store.spec.profile)
        self._identities = {entity.metadata.name: Identity.of(entity) for entity in bundle.entities}
        self._owners = []
        for owner in bundle.owners:
            aliases = [alias.encode() for alias in owner.spec.aliases]
            consent = NO_CONSENT.redeclared(declared_by(owner), now)
            self._owners.append(_DeclaredOwner(owner.id.encode(), aliases, consent))

    def decide(self, question: Question, operation: str) -> Decision:
        identity = self._identity(question)
        if question.acting_for is not None and not identity.acts_for_owners:
            return Decision(False, "role")
        requester = self._requester(question)
        caller = question.acting_for or identity.owner or identity.name
        decisions = []
        data = self._data(question)
        for owner, terms in data:
            permissions = PERMISSIONS[operation]
            is_shared_collection = owner == NOBODY and terms.policy and terms.policy.item_owner
            if operation == "read" and isinstance(caller, bytes) and is_shared_collection:
                permissions = [rules.READ_OWN_ITEMS]
            principal = _spelt(caller, terms.policy)
            is_joint_item = owner != data[0].owner and terms.policy and terms.policy.has_joint_items
            if is_joint_item and isinstance(caller, bytes) and operation not in ("create", "write"):
                # The decision on the key says whether the caller is its owner.
                principal = owner
                terms = terms.for_another_of_its_people()
            deadline = terms.deadline(self._now, 0, 0)
            for permission in permissions:
                decisions.append(
                    self._decider.decide(permission, requester, principal, owner, terms, self._now, deadline)
                )
        return first_denial(decisions)

    def explain(self, question: Question) -> dict[str, Any]:
        """Answer the question in the form of GDPR.EXPLAIN."""
        owner, terms = self._data(question)[-1]
        deadline = terms.deadline(self._now, 0, 0)
        return {
            **describe_decision(self.decide(question, "read")),
            "entity": question.entity,
            "purposes": sorted(self._requester(question).declared),
            "exists": question.is_erased,
            "write": describe_decision(self.decide(question, "write" if question.is_erased else "create")),
            "delete": describe_decision(self.decide(question, "delete")),
            "metadata": describe_terms(owner, terms, deadline),
            "sources": terms.sources() | {"expires": self._source_of_deadline(terms, deadline)},
        }

    def _source_of_deadline(self, terms: Terms, deadline: int) -> str:
        by_policy, by_owner = terms.retentions(self._now)
        if deadline == self._now + by_policy * 1000:
            return "policy"
        return "owner" if deadline == self._now + by_owner * 1000 else "default"

    def _identity(self, question: Question) -> Identity:
        if question.entity not in self._identities:
            hint = suggestion(question.entity, list(self._identities))
            raise CommandError(f"the manifests have no entity named {question.entity}{hint}")
        return self._identities[question.entity]

    def _requester(self, question: Question) -> Requester:
        identity = self._identity(question)
        policy, _ = self._policies.match(question.key)
        declared = frozenset(map(check_purpose, question.purposes)) or identity.matching(policy)
        return identity.requester(declared, acting=question.acting_for is not None)

    def _data(self, question: Question) -> list[_Data]:
        """Return the record, and then the item if that names an owner."""
        self._check_given_owner(question)
        writer = question.owner or question.acting_for or self._identity(question).owner or ANY_OWNER
        policy, owner = self._policies.first_owner(question.key, writer)
        item_owner = _item_owner(question, policy)
        is_subject = item_owner is None or item_owner == owner
        record = _Data(owner, self._terms(question, policy, owner, question.pins, is_subject=is_subject))
        if policy is None or item_owner is None:
            return [record]
        terms = self._terms(question, policy.for_items, item_owner, NO_PINS, is_subject=True)
        stamp = terms.stamp._replace(policy_retention=policy.item_retention)
        return [record, _Data(item_owner, Terms(policy.for_items, terms.consent, stamp))]

    def _check_given_owner(self, question: Question) -> None:
        if question.owner is None:
            return
        policy, in_key = self._policies.match(question.key)
        if in_key and _spelt(question.owner, policy) != in_key:
            raise CommandError("the key already names another owner")
        if question.owner and policy and policy.is_nobodys:
            raise CommandError("the key's DataPolicy says that it is no person's")

    def _terms(
        self, question: Question, policy: Policy | None, owner: Principal, pins: Pins, *, is_subject: bool
    ) -> Terms:
        """Return the terms of the owner's data. Only the question's subject has made its changes."""
        consent = self._consent(owner, policy)
        if not is_subject:
            return Terms(policy, consent, Stamp.fresh(policy, consent, pins))
        if owner == NOBODY and (question.changes or question.is_erased):
            raise CommandError("the data is no person's, so nobody consents to it or has it erased")
        for change in question.changes:
            consent = consent.changed(change, self._now)
        stamp = Stamp.fresh(policy, consent, pins)
        if question.is_erased:
            if not (policy and policy.hold):
                raise CommandError("an erasure leaves nothing of this, since its DataPolicy has no hold")
            consent = consent.erased(self._now)
            stamp = stamp._replace(spared=policy.hold)
        return Terms(policy, consent, stamp)

    def _consent(self, owner: Principal, policy: Policy | None) -> Consent:
        """Return the consent of the id's own DataOwner, with the refusals of those that it is linked to."""
        own = NO_CONSENT
        ids = {owner}
        for declared in self._owners:
            if _spelt(declared.id, policy) == owner:
                own = declared.consent
                ids = declared.ids_under(policy)
        consent = own
        for declared in self._owners:
            if declared.consent is not own and not ids.isdisjoint(declared.ids_under(policy)):
                consent = consent.refusing(declared.consent.refusals)
        return consent


def _item_owner(question: Question, policy: Policy | None) -> bytes | None:
    """Return the owner that the question's item names, if it has one."""
    if not question.item:
        return None
    if policy is None or policy.items is None:
        raise CommandError("the key's DataPolicy has no items")
    return policy.item_owner.in_example(question.item) if policy.item_owner else None
