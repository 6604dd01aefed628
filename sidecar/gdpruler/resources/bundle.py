"""All the resources that one enforcer needs, as one value."""

import hashlib
import json
from collections.abc import Iterable
from typing import Literal, Self

from gdpruler.resources.fields import Model
from gdpruler.resources.models import (
    CompliantStore,
    DataController,
    DataOwner,
    DataPolicy,
    DataProcessor,
    Entity,
    ErasureRequest,
    Member,
    Regulator,
    Resource,
)


class Bundle(Model):
    """Every secretRef is already resolved to a token's hash, or its credential is None."""

    format: Literal[1] = 1
    store: CompliantStore
    policies: tuple[DataPolicy, ...] = ()
    owners: tuple[DataOwner, ...] = ()
    processors: tuple[DataProcessor, ...] = ()
    controllers: tuple[DataController, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    erasures: tuple[ErasureRequest, ...] = ()
    # Refused DataOwners. Their objections and restriction are added to what holds for their ids.
    objectors: tuple[DataOwner, ...] = ()
    serial: int = 0

    @classmethod
    def of(cls, store: CompliantStore, members: Iterable[Member], serial: int = 0) -> Self:
        ordered = sorted(members, key=lambda member: member.metadata.name)
        return cls(
            store=store,
            policies=tuple(member for member in ordered if isinstance(member, DataPolicy)),
            owners=tuple(member for member in ordered if isinstance(member, DataOwner)),
            processors=tuple(member for member in ordered if isinstance(member, DataProcessor)),
            controllers=tuple(member for member in ordered if isinstance(member, DataController)),
            regulators=tuple(member for member in ordered if isinstance(member, Regulator)),
            erasures=tuple(member for member in ordered if isinstance(member, ErasureRequest)),
            serial=serial,
        )

    @property
    def entities(self) -> tuple[Entity, ...]:
        return (*self.owners, *self.processors, *self.controllers, *self.regulators)

    @property
    def resources(self) -> tuple[Resource, ...]:
        return (self.store, *self.policies, *self.entities, *self.erasures)

    @property
    def digest(self) -> str:
        """Covers kinds, names and specs. Defaults are left out, so that a new field changes no digest."""
        specs = {
            f"{resource.kind}/{resource.metadata.name}": resource.spec.model_dump(
                mode="json", exclude_defaults=True
            )
            for resource in self.resources
        }
        specs |= {
            f"refused/{o.metadata.name}": o.spec.model_dump(mode="json", exclude_defaults=True)
            for o in self.objectors
        }
        return hashlib.sha256(json.dumps(specs, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
