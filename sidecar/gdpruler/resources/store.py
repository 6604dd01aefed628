"""The spec of a CompliantStore."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, StrictInt, StrictStr, model_validator

from gdpruler import limits
from gdpruler.resources.confidential import Confidential
from gdpruler.resources.credentials import public_key_der
from gdpruler.resources.declarations import Contacts
from gdpruler.resources.fields import Duration, Model, Name, Quantity, Text, matching
from gdpruler.resources.issuers import Oidc
from gdpruler.resources.locations import Archive, BackupSchedule, RestoreFrom
from gdpruler.resources.workload import External, NetworkPolicy, Pod, ServiceSpec, Tls

Index = Literal["owner", "purpose", "expiry", "share", "objection", "origin"]


class Storage(Model):
    size: Quantity = Field(default="1Gi", description="The size of each data volume.")
    storage_class_name: Name | None = Field(default=None, description="The class of the data volumes.")
    fsync: Literal["Always", "EverySecond"] = Field(
        default="Always",
        description="When Redis syncs its file. EverySecond is faster, and a crash may lose 2 s.",
    )


class Audit(Model):
    size: Quantity = Field(default="1Gi", description="The size of each audit volume.")
    storage_class_name: Name | None = Field(default=None, description="The class of the audit volumes.")
    durability: Literal["Batched", "Strict"] = Field(
        default="Batched",
        description="Batched may lose 200 ms in a crash. Strict replies once the entry is on disk.",
    )
    segment_size: Quantity = Field(
        default="16Mi", description="The size at which the log starts a new segment."
    )
    retention: Duration = Field(default="0", description="How long log segments are kept. 0 keeps them all.")
    compression_level: StrictInt = Field(
        default=1, ge=0, le=9, description="The Zstandard level of new entries. 0 turns compression off."
    )
    archive: Archive | None = Field(
        default=None, description="Where closed segments are copied, so that they can make room."
    )


class KeysSpec(Model):
    custody: Literal["Cluster", "Owner"] = Field(default="Cluster", description="Who holds the root key.")
    controller_key: Text | None = Field(
        default=None, description="With Owner custody, the controller's Ed25519 public key in PEM."
    )
    generation: StrictInt = Field(default=1, ge=1, le=0xFFFF, description="Raise it to rotate the data key.")
    retire_below: StrictInt = Field(
        default=1,
        ge=1,
        le=0xFFFF,
        description="Older key generations are destroyed once no record uses them.",
    )

    @model_validator(mode="after")
    def _keeps_current(self) -> Self:
        if self.retire_below > self.generation:
            raise ValueError("retireBelow cannot be above generation")
        return self

    @model_validator(mode="after")
    def _owner_has_a_key(self) -> Self:
        if (self.custody == "Owner") != (self.controller_key is not None):
            raise ValueError("custody: Owner and controllerKey go together; `gdpruler keygen` prints both")
        if self.controller_key:
            public_key_der(self.controller_key)
        return self


class Limits(Model):
    max_value_bytes: StrictInt = Field(
        default=limits.VALUE_BYTES, ge=1, le=500 << 20, description="The largest value."
    )
    max_connections: StrictInt = Field(
        default=limits.CONNECTIONS, ge=1, description="The most client connections to one enforcer."
    )
    cache_bytes: StrictInt | None = Field(
        default=None,
        ge=0,
        description="The memory of each enforcer's working set. It changes speed, never a result. "
        "By default 256 MiB, or less under a memory limit.",
    )
    memory_bytes: StrictInt | None = Field(
        default=None,
        ge=128 << 20,
        description="The memory that each enforcer keeps within. By default, its container's limit.",
    )


EventFlags = Annotated[StrictStr, matching(r"[Ag$lshzxetdnKE]*", "must have only the flags Ag$lshzxetdnKE")]


class Erasure(Model):
    purge_within: Duration = Field(
        default="1h", description="How soon erased bytes leave the engine's files."
    )
    purge: Literal["Rewrite", "Provider"] = Field(
        default="Rewrite",
        description="Rewrite has the engine and its replicas rewrite their files. Provider leaves the files "
        "of a managed Redis to its provider, and only waits for the replicas.",
    )
    block_for: Duration = Field(
        default="0", description="How long new data of an erased person is refused, unless a request says."
    )
    reattribution_grace: Duration = Field(
        default="7d",
        description="How long a change of whose data it is destroys nothing, and can be reverted.",
    )


class StoreSpec(Model):
    engine: Literal["redis", "rocksdb"] = Field(
        default="redis", description="The storage engine. `gdpruler up` takes it from --backend."
    )
    shards: StrictInt = Field(default=1, ge=1, le=256, description="Above 1 the engine is Redis Cluster.")
    replicas: StrictInt = Field(default=0, ge=0, le=5, description="Replicas of each shard.")
    profile: Literal["gdpr", "ccpa", "vcdpa"] = Field(
        default="gdpr", description="The rules that decide requests."
    )
    indexes: tuple[Index, ...] = Field(
        default=("owner", "purpose", "expiry"),
        description="Metadata indexes. They change speed, never a result.",
    )
    allow_flush: StrictBool = Field(
        default=False, description="Lets a DataController send FLUSHDB and FLUSHALL."
    )
    allow_full_export: StrictBool = Field(
        default=False,
        description="Lets a DataController copy restricted and held data out, with `export --everything`.",
    )
    notify_keyspace_events: EventFlags = Field(
        default="",
        description="Redis's notify-keyspace-events, such as Egx. Unlike CONFIG SET, it outlasts a restart.",
    )
    storage: Storage = Field(default=Storage(), description="The engine's volume.")
    audit: Audit = Field(default=Audit(), description="The audit log and its volume.")
    confidential: Confidential = Field(
        default=Confidential(), description="What an enforcer must prove to get keys."
    )
    keys: KeysSpec = Field(default=KeysSpec(), description="Custody and rotation of the store's keys.")
    oidc: Oidc | None = Field(default=None, description="The issuer whose tokens sign data owners in.")
    contacts: Contacts | None = Field(default=None, description="For the record of processing and exports.")
    limits: Limits = Field(default=Limits(), description="Limits on clients and on memory.")
    max_policy_age: Duration = Field(
        default="0",
        description="How long an enforcer serves without hearing from the operator. 0 is no limit.",
    )
    erasure: Erasure = Field(default=Erasure(), description="What follows an erasure.")
    backup: BackupSchedule | None = Field(default=None, description="Where backups go, and when.")
    restore_from: RestoreFrom | None = Field(
        default=None, description="The backup that a new store starts from. It needs the old store's keys."
    )
    external: External | None = Field(
        default=None, description="A Redis that you already run, to use as the engine."
    )
    tls: Tls = Field(default=Tls(), description="TLS on the client ports.")
    pod: Pod = Field(default=Pod(), description="Images, resources and scheduling.")
    service: ServiceSpec = Field(default=ServiceSpec(), description="The store's Service.")
    network_policy: NetworkPolicy = Field(default=NetworkPolicy(), description="Who may reach the pods.")
    deletion_policy: Literal["Retain", "Delete"] = Field(
        default="Retain", description="Whether the volumes and keys outlive this resource."
    )

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if self.engine == "rocksdb" and (self.shards > 1 or self.replicas):
            raise ValueError("shards and replicas need engine: redis")
        source = self.restore_from
        plan = self.backup
        if source and plan and source.rehearsal and source.url == plan.to.url:
            raise ValueError("a rehearsal must not back up to the place that it is restored from")
        if self.external and (self.engine != "redis" or self.shards > 1 or self.replicas):
            raise ValueError("external goes only with engine: redis, one shard and no replicas")
        return self
