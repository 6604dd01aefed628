"""All the resources that one enforcer needs, as one value."""

import hashlib
import json
from collections.abc import Iterable
from typing import Literal, Self

from pydantic import Field

from gdpruler.resources.buckets import BucketCredentials
from gdpruler.resources.credentials import AccountIssuer
from gdpruler.resources.fields import Model
from gdpruler.resources.locations import Location
from gdpruler.resources.models import (
    Backup,
    CompliantStore,
    DataController,
    DataOwner,
    DataPolicy,
    DataProcessor,
    Entity,
    ErasureRequest,
    Member,
    PrivacyOfficer,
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
    officers: tuple[PrivacyOfficer, ...] = ()
    erasures: tuple[ErasureRequest, ...] = ()
    backups: tuple[Backup, ...] = ()
    # Refused DataOwners. Their objections and restriction are added to what holds for their ids.
    objectors: tuple[DataOwner, ...] = ()
    serial: int = 0
    # These four are no part of the policy, nor of its digest.
    bucket_secrets: dict[str, BucketCredentials] = Field(default={}, repr=False)
    client_secrets: dict[str, str] = Field(default={}, repr=False)  # by `Issuer.client_secret_id`
    account_issuer: AccountIssuer | None = None
    # The store has lost its records, and nobody has accepted that. Its older backups may be all that is left.
    has_lost_data: bool = False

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
            officers=tuple(member for member in ordered if isinstance(member, PrivacyOfficer)),
            erasures=tuple(member for member in ordered if isinstance(member, ErasureRequest)),
            backups=tuple(member for member in ordered if isinstance(member, Backup)),
            serial=serial,
        )

    @property
    def entities(self) -> tuple[Entity, ...]:
        return (*self.owners, *self.processors, *self.controllers, *self.regulators, *self.officers)

    @property
    def resources(self) -> tuple[Resource, ...]:
        return (self.store, *self.policies, *self.entities, *self.erasures, *self.backups)

    @property
    def digest(self) -> str:
        """A hash of all kinds, names and specs. Defaults are left out, so a new field changes no digest."""
        resources = {f"{each.kind}/{each.metadata.name}": each for each in self.resources}
        resources |= {f"refused/{each.metadata.name}": each for each in self.objectors}
        # It hashes one JSON object, which is written a member at a time. One long call into the encoder
        # would keep the GIL, and so stall the enforcer's clients during a reload.
        members = []
        for name in sorted(resources):
            spec = resources[name].spec.model_dump(mode="json", exclude_defaults=True)
            members.append(json.dumps(name) + ":" + json.dumps(spec, sort_keys=True, separators=(",", ":")))
        return hashlib.sha256(("{" + ",".join(members) + "}").encode()).hexdigest()


def locations_in(resources: Iterable[Resource]) -> list[Location]:
    """Every place that they name. Where two name one place, the credentials of the later count."""
    found: list[Location | None] = []
    for resource in resources:
        if isinstance(resource, Backup):
            found.append(resource.spec.to)
        elif isinstance(resource, CompliantStore):
            spec = resource.spec
            found += [spec.audit.archive, spec.restore_from, spec.backup.to if spec.backup else None]
    return list(filter(None, found))
