"""Those who can sign in, as the decision sees them."""

from __future__ import annotations

from typing import NamedTuple

from gdpruler.policy.consent import NONE, Declared
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.facts import CONTROLLER, OFFICER, OWNER, PROCESSOR, REGULATOR, Requester
from gdpruler.policy.purposes import broadest, common
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import DataController, DataOwner, DataProcessor, Entity, PrivacyOfficer


class Identity(NamedTuple):
    role: str
    name: str
    owner: bytes | None = None
    registered: frozenset[str] = NONE
    misses_on_deny: bool = False
    acts_for_owners: bool = False
    declares_matching: bool = False
    collects: frozenset[str] = NONE
    person: str = ""  # who signed in, where several people share the entity

    @classmethod
    def of(cls, entity: Entity) -> Identity:
        name = entity.metadata.name
        if isinstance(entity, DataOwner):
            return cls(OWNER, name, entity.id.encode())
        if isinstance(entity, PrivacyOfficer):
            return cls(OFFICER, name)
        if not isinstance(entity, DataController | DataProcessor):
            return cls(REGULATOR, name)
        return cls(
            role=CONTROLLER if isinstance(entity, DataController) else PROCESSOR,
            name=name,
            registered=frozenset(entity.spec.purposes),
            misses_on_deny=entity.spec.on_deny == "Miss",
            acts_for_owners=isinstance(entity, DataController) and entity.spec.act_for_owners,
            declares_matching=entity.spec.declares == "Matching",
            collects=frozenset(entity.spec.collects_consent) if isinstance(entity, DataProcessor) else NONE,
        )

    def requester(
        self, declared: frozenset[str] | None = None, *, acting: bool = False, importing: bool = False
    ) -> Requester:
        """Return it as the rules see it. If it has `declared` nothing, it declares all that is registered."""
        if self.role == OWNER:
            return Requester(OWNER)
        if self.role in (REGULATOR, OFFICER):
            return Requester(self.role, self.name)
        purposes = broadest(self.registered if declared is None else declared)
        return Requester(self.role, self.name, self.registered, purposes, acting, importing, self.collects)

    def matching(self, policy: Policy | None) -> frozenset[str] | None:
        """Return what it declares under that policy if it names no purpose. None is all that it has."""
        if policy is None or not self.declares_matching:
            return None
        return common(self.registered, policy.purposes) or None


def declared_by(owner: DataOwner) -> Declared:
    spec = owner.spec
    return Declared(
        present=True,
        purposes=None if spec.purposes is None else frozenset(spec.purposes),
        share=None if spec.share is None else frozenset(spec.share),
        objections=frozenset(spec.objections),
        restricted=spec.restricted,
        retention=parse_duration(spec.retention or "0"),
        origin=spec.origin,
        monitor=spec.monitor,
        encryption=spec.encryption,
    )
