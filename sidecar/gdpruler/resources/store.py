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
    size: Quantity = Field(
        default="1Gi",
        description="The size of each pod's data volume. You can raise it later if the storage class allows "
        "that, but you cannot lower it.",
    )
    storage_class_name: Name | None = Field(
        default=None,
        description="The storage class of the data volumes. If omitted, the cluster's default applies. It "
        "cannot change.",
    )
    fsync: Literal["Always", "EverySecond"] = Field(
        default="Always",
        description="When the store's own Redis syncs its file to disk. `EverySecond` is faster than "
        "`Always`, but a crash may then lose the last 2 seconds of writes.",
    )


class Audit(Model):
    size: Quantity = Field(
        default="1Gi",
        description="The size of each pod's audit volume, which holds the audit log and the ledger.",
    )
    storage_class_name: Name | None = Field(
        default=None,
        description="The storage class of the audit volumes. If omitted, the cluster's default applies. It "
        "cannot change.",
    )
    durability: Literal["Batched", "Strict"] = Field(
        default="Batched",
        description="When log entries reach the disk. With `Batched`, a crash may lose the last 200 ms of "
        "entries. With `Strict`, each reply waits until its entry is on disk.",
    )
    segment_size: Quantity = Field(
        default="16Mi",
        description="The size at which the log closes its current file, or segment, and starts a new one.",
    )
    retention: Duration = Field(
        default="0",
        description="How long segments of the log are kept, on the volume and in the archive. 0 keeps them "
        "for ever.",
    )
    compression_level: StrictInt = Field(
        default=1,
        ge=0,
        le=9,
        description="The Zstandard level with which new entries are compressed. 0 turns compression off.",
    )
    archive: Archive | None = Field(
        default=None,
        description="Where closed segments are copied. The enforcer can then remove them from the volume, "
        "so that the volume does not fill.",
    )


class KeysSpec(Model):
    custody: Literal["Cluster", "Owner"] = Field(
        default="Cluster",
        description="Who holds the store's root key. With `Cluster` it is in a Secret. With `Owner` that "
        "Secret opens only with the controller's private key. It cannot change.",
    )
    controller_key: Text | None = Field(
        default=None,
        description="The controller's Ed25519 public key in PEM, as `gdpruler keygen` prints it. Give it "
        "if, and only if, `custody` is `Owner`. It cannot change.",
    )
    generation: StrictInt = Field(
        default=1,
        ge=1,
        le=0xFFFF,
        description="The number of the key that encrypts the records. Raise it to have them encrypted under "
        "a new key. It cannot go down.",
    )
    retire_below: StrictInt = Field(
        default=1,
        ge=1,
        le=0xFFFF,
        description="Key generations below this number are destroyed as soon as no record uses them. "
        "Backups that need such a generation become unreadable.",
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
        default=limits.VALUE_BYTES,
        ge=1,
        le=500 << 20,
        description="The largest string, or element of a collection, that a client may write, in bytes.",
    )
    max_connections: StrictInt = Field(
        default=limits.CONNECTIONS, ge=1, description="The most client connections that one enforcer accepts."
    )
    cache_bytes: StrictInt | None = Field(
        default=None,
        ge=0,
        description="How many bytes of decrypted records each enforcer keeps in memory. It affects speed, "
        "and no result. If omitted, it is 256 MiB, or less under a low memory limit.",
    )
    memory_bytes: StrictInt | None = Field(
        default=None,
        ge=128 << 20,
        description="How many bytes of memory each enforcer may use in all. If omitted, its container's "
        "memory limit applies.",
    )


EventFlags = Annotated[StrictStr, matching(r"[Ag$lshzxetdnKE]*", "must have only the flags Ag$lshzxetdnKE")]


class Erasure(Model):
    purge_within: Duration = Field(
        default="1h",
        description="Erased data is gone for clients at once, but its bytes linger in the engine's files. "
        "This says how soon after the erasure they are purged from those files.",
    )
    purge: Literal["Rewrite", "Provider"] = Field(
        default="Rewrite",
        description="`Rewrite` has the engine and its replicas rewrite their files. `Provider` is for a "
        "managed Redis that refuses this: the files are left to the provider, and the enforcer only waits "
        "until the replicas have the deletions.",
    )
    block_for: Duration = Field(
        default="0",
        description="How long the store refuses new data about a person after their erasure, unless the "
        "request gives its own time. 0 refuses nothing.",
    )
    reattribution_grace: Duration = Field(
        default="7d",
        description="An edit of a DataPolicy can give stored data another owner. For this long, such an "
        "edit destroys no data, so that you can still revert a mistake.",
    )


class StoreSpec(Model):
    engine: Literal["redis", "rocksdb"] = Field(
        default="redis",
        description="The database behind the enforcer. It cannot change. `gdpruler up` ignores this field, "
        "and takes the engine from `--backend`.",
    )
    shards: StrictInt = Field(
        default=1,
        ge=1,
        le=256,
        description="The number of shards among which the operator divides the keys. More than one needs "
        "`engine: redis`, and makes the store a Redis Cluster for good.",
    )
    replicas: StrictInt = Field(
        default=0,
        ge=0,
        le=5,
        description="The number of replicas that the operator runs for each shard. Any replica needs "
        "`engine: redis`, and makes the store a Redis Cluster for good.",
    )
    profile: Literal["gdpr", "ccpa", "vcdpa"] = Field(
        default="gdpr", description="The law whose rules decide each request."
    )
    indexes: tuple[Index, ...] = Field(
        default=("owner", "purpose", "expiry"),
        description="The metadata that the enforcer indexes in memory. Indexes affect speed, and no result.",
    )
    allow_flush: StrictBool = Field(
        default=False, description="Lets a DataController send `FLUSHDB` and `FLUSHALL`."
    )
    allow_full_export: StrictBool = Field(
        default=False,
        description="Lets a DataController copy every record out with `gdpruler export --everything`, "
        "including restricted and held data that it may not read otherwise.",
    )
    notify_keyspace_events: EventFlags = Field(
        default="",
        description="The keyspace events to publish, written like Redis's `notify-keyspace-events`, such as "
        "`Egx`. Unlike a value from `CONFIG SET`, this one outlasts a restart.",
    )
    storage: Storage = Field(
        default=Storage(), description="On Kubernetes, the volumes that hold the records."
    )
    audit: Audit = Field(default=Audit(), description="The audit log, and the volumes that hold it.")
    confidential: Confidential = Field(
        default=Confidential(),
        description="What an enforcer must prove about its hardware before the operator gives it the "
        "store's keys. On Kubernetes, `confidential.tee` is required.",
    )
    keys: KeysSpec = Field(
        default=KeysSpec(),
        description="On Kubernetes, who holds the store's keys, and when they are rotated.",
    )
    oidc: Oidc | None = Field(
        default=None,
        description="The OpenID Connect issuer through which data owners sign in. They then need no "
        "DataOwner.",
    )
    contacts: Contacts | None = Field(
        default=None, description="Whom the record of processing and people's exports name as responsible."
    )
    limits: Limits = Field(default=Limits(), description="Limits on values, connections and memory.")
    max_policy_age: Duration = Field(
        default="0",
        description="If an enforcer has not heard from the operator for this long, it refuses all "
        "DataProcessors, since its policy may be out of date. It keeps serving all other entities. 0 is no "
        "limit.",
    )
    erasure: Erasure = Field(default=Erasure(), description="What happens after an erasure.")
    backup: BackupSchedule | None = Field(
        default=None, description="Where backups are stored, and when they are made."
    )
    restore_from: RestoreFrom | None = Field(
        default=None,
        description="A backup from which a new store takes its data. The store needs the keys of the store "
        "that made the backup. You cannot add this field to a store that exists.",
    )
    external: External | None = Field(
        default=None,
        description="On Kubernetes, a Redis of your own to use as the engine. It needs one shard and no "
        "replicas. You cannot add or remove this field later.",
    )
    tls: Tls = Field(default=Tls(), description="On Kubernetes, TLS on the Redis port and the HTTP port.")
    pod: Pod = Field(default=Pod(), description="On Kubernetes, the pods' images, resources and scheduling.")
    service: ServiceSpec = Field(
        default=ServiceSpec(), description="On Kubernetes, the Service through which clients reach the store."
    )
    network_policy: NetworkPolicy = Field(
        default=NetworkPolicy(), description="On Kubernetes, who may connect to the store's pods."
    )
    deletion_policy: Literal["Retain", "Delete"] = Field(
        default="Retain",
        description="What happens to the volumes and the keys when this resource is deleted on Kubernetes. "
        "`Retain` keeps them. `Delete` destroys them.",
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
