"""The kinds of resource. The CRDs are generated from these models."""

from typing import Any, Literal, TypeVar

from pydantic import Field, StrictInt, StrictStr, model_validator

from gdpruler.resources.credentials import Credential, SecretRef
from gdpruler.resources.fields import Model, Name
from gdpruler.resources.specs import (
    ApplicationSpec,
    BackupSpec,
    ControllerSpec,
    ErasureSpec,
    OfficerSpec,
    OwnerSpec,
    PolicySpec,
    ProcessorSpec,
    RegulatorSpec,
)
from gdpruler.resources.store import StoreSpec

__all__ = [
    "API_VERSION",
    "GROUP",
    "KINDS",
    "VERSION",
    "Backup",
    "CompliantStore",
    "Credential",
    "DataController",
    "DataOwner",
    "DataPolicy",
    "DataProcessor",
    "Entity",
    "ErasureRequest",
    "Member",
    "Metadata",
    "PrivacyOfficer",
    "Regulator",
    "Resource",
    "SecretRef",
    "with_credential",
]

GROUP = "gdpruler.io"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"

_UNUSED_METADATA = frozenset(
    {"labels", "annotations", "resourceVersion", "creationTimestamp", "managedFields", "finalizers"}
    | {"deletionTimestamp", "deletionGracePeriodSeconds", "ownerReferences", "selfLink", "generateName"}
)


def _without(document: Any, names: frozenset[str]) -> Any:
    if not isinstance(document, dict):
        return document
    return {name: value for name, value in document.items() if name not in names}


class Metadata(Model):
    name: Name = Field(description="The resource's name. An entity signs in with it.")
    namespace: Name | None = Field(default=None, description="The namespace, on Kubernetes.")
    generation: StrictInt = Field(
        default=0, description="Set by the API server; it rises with each change of spec."
    )
    uid: StrictStr | None = Field(default=None, description="Set by the API server.")

    @model_validator(mode="before")
    @classmethod
    def _drop_unused(cls, document: Any) -> Any:
        return _without(document, _UNUSED_METADATA)


class _Object(Model):
    api_version: Literal["gdpruler.io/v1alpha1"] = Field(
        default="gdpruler.io/v1alpha1", description="The API version."
    )
    metadata: Metadata = Field(description="The standard object metadata.")

    @model_validator(mode="before")
    @classmethod
    def _drop_status(cls, document: Any) -> Any:
        return _without(document, frozenset({"status"}))


class CompliantStore(_Object):
    """A Redis or RocksDB store, with the enforcers that check, encrypt and log each request to it."""

    kind: Literal["CompliantStore"] = Field(default="CompliantStore", description="The kind.")
    spec: StoreSpec = Field(default=StoreSpec(), description="The engine, its volumes and its protection.")


class DataPolicy(_Object):
    """Whose data a set of keys holds, what it may be used for, who may read it, and how long it is kept."""

    kind: Literal["DataPolicy"] = Field(default="DataPolicy", description="The kind.")
    spec: PolicySpec = Field(description="The keys and their policy.")


class DataOwner(_Object):
    """A person whose data is stored, with their consent and objections.

    A person needs no DataOwner to own data, to be exported or to be erased.
    """

    kind: Literal["DataOwner"] = Field(default="DataOwner", description="The kind.")
    spec: OwnerSpec = Field(description="The owner's id and choices.")

    @property
    def id(self) -> str:
        return self.spec.id or self.metadata.name


class DataProcessor(_Object):
    """A service that uses the data that is shared with it, for the purposes that it lists."""

    kind: Literal["DataProcessor"] = Field(default="DataProcessor", description="The kind.")
    spec: ProcessorSpec = Field(description="The processor's credential and purposes.")


class DataController(_Object):
    """An application that collects data.

    It may write under every DataPolicy, and may export and erase any person.
    """

    kind: Literal["DataController"] = Field(default="DataController", description="The kind.")
    spec: ControllerSpec = Field(description="The controller's credential and purposes.")


class Regulator(_Object):
    """An authority that may read the audit log and the records' metadata, and may read no value."""

    kind: Literal["Regulator"] = Field(default="Regulator", description="The kind.")
    spec: RegulatorSpec = Field(description="The regulator's credential.")


class PrivacyOfficer(_Object):
    """Staff who answer people's requests.

    They may export, search for and erase a person. They see values only in an export, which is logged.
    """

    kind: Literal["PrivacyOfficer"] = Field(default="PrivacyOfficer", description="The kind.")
    spec: OfficerSpec = Field(description="The officer's credential.")


class ErasureRequest(_Object):
    """A request to erase one person's data.

    It runs once, and its status then has the signed receipt.
    """

    kind: Literal["ErasureRequest"] = Field(default="ErasureRequest", description="The kind.")
    spec: ErasureSpec = Field(description="Whose records to erase.")


class Backup(_Object):
    """A request to copy the store's records, ledger and audit log to a bucket.

    It runs once. Deleting the resource does not delete the backup.
    """

    kind: Literal["Backup"] = Field(default="Backup", description="The kind.")
    spec: BackupSpec = Field(description="Where the copy goes.")


Entity = DataOwner | DataProcessor | DataController | Regulator | PrivacyOfficer
Member = Entity | DataPolicy | ErasureRequest | Backup
Resource = Member | CompliantStore

KINDS: dict[str, type[Resource]] = {
    "CompliantStore": CompliantStore,
    "DataPolicy": DataPolicy,
    "DataOwner": DataOwner,
    "DataProcessor": DataProcessor,
    "DataController": DataController,
    "Regulator": Regulator,
    "PrivacyOfficer": PrivacyOfficer,
    "ErasureRequest": ErasureRequest,
    "Backup": Backup,
}

AnEntity = TypeVar("AnEntity", bound=Entity)
_CONNECTION_FIELDS = ("connection_secret", "token_generation", "token_overlap")


def with_credential(entity: AnEntity, credential: Credential | None) -> AnEntity:
    """Return the entity with this credential, and without the fields that ask the operator to make one."""
    resolved = {}
    if isinstance(entity.spec, ApplicationSpec):
        resolved = {name: ApplicationSpec.model_fields[name].default for name in _CONNECTION_FIELDS}
    spec = entity.spec.model_copy(update={"credential": credential, **resolved})
    return entity.model_copy(update={"spec": spec})  # type: ignore[return-value]
