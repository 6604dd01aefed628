"""The spec of a CompliantStore."""

from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, StrictBool, StrictInt, StrictStr, field_validator, model_validator

from gdpruler import limits
from gdpruler.resources.confidential import Confidential
from gdpruler.resources.fields import Duration, Model, Name, Quantity, Text

Index = Literal["owner", "purpose", "expiry", "share", "objection", "origin"]
Algorithm = Literal["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]


def require_secure_url(url: str) -> str:
    parts = urlsplit(url)
    local = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
    if not (local or (parts.scheme == "https" and parts.hostname)):
        raise ValueError("must be an https URL (plain http is for loopback only)")
    return url


class Storage(Model):
    size: Quantity = Field("1Gi", description="The size of each data volume.")
    storage_class_name: Name | None = Field(None, description="The class of the data volumes.")


class Audit(Model):
    size: Quantity = Field("1Gi", description="The size of each audit volume.")
    storage_class_name: Name | None = Field(None, description="The class of the audit volumes.")
    durability: Literal["Batched", "Strict"] = Field(
        "Batched", description="Batched may lose 200 ms in a crash. Strict replies once the entry is on disk."
    )
    segment_size: Quantity = Field("16Mi", description="The size at which the log starts a new segment.")
    retention: Duration = Field("0", description="How long log segments are kept. 0 keeps them all.")


class Keys(Model):
    custody: Literal["Cluster", "Owner"] = Field("Cluster", description="Who holds the root key.")
    generation: StrictInt = Field(1, ge=1, le=0xFFFF, description="Raise it to rotate the data key.")
    retire_below: StrictInt = Field(
        1, ge=1, le=0xFFFF, description="Older key generations are destroyed once no record uses them."
    )

    @model_validator(mode="after")
    def _keeps_current(self) -> Self:
        if self.retire_below > self.generation:
            raise ValueError("retireBelow cannot be above generation")
        return self


class Oidc(Model):
    issuer: Text = Field(description="The issuer's URL, exactly as its tokens state it.")
    audience: Text = Field(description="The audience that a token must name.")
    jwks_uri: Text | None = Field(
        None, description="The URL of the issuer's keys. By default it is discovered."
    )
    owner_claim: Text = Field("sub", description="The claim that holds the owner's id.")
    algorithms: tuple[Algorithm, ...] = Field(
        ("RS256", "ES256"), min_length=1, description="The signature algorithms to accept."
    )
    ca_bundle: StrictStr | None = Field(None, description="PEM roots for the issuer's TLS certificate.")

    @field_validator("issuer", "jwks_uri")
    @classmethod
    def _secure(cls, url: str | None) -> str | None:
        return url and require_secure_url(url)


class Limits(Model):
    max_value_bytes: StrictInt = Field(
        limits.VALUE_BYTES, ge=1, le=500 << 20, description="The largest value."
    )
    max_connections: StrictInt = Field(
        limits.CONNECTIONS, ge=1, description="The most client connections to one enforcer."
    )


class Erasure(Model):
    purge_within: Duration = Field("1h", description="How soon erased bytes leave the engine's files.")


class StoreSpec(Model):
    engine: Literal["redis", "rocksdb"] = Field(
        "redis", description="The storage engine. `gdpruler up` takes it from --backend."
    )
    shards: StrictInt = Field(1, ge=1, le=256, description="Above 1 the engine is Redis Cluster.")
    replicas: StrictInt = Field(0, ge=0, le=5, description="Replicas of each shard.")
    profile: Literal["gdpr", "ccpa", "vcdpa"] = Field("gdpr", description="The rules that decide requests.")
    indexes: tuple[Index, ...] = Field(
        ("owner", "purpose", "expiry"), description="Metadata indexes. They change speed, never a result."
    )
    allow_flush: StrictBool = Field(False, description="Lets a DataController send FLUSHDB and FLUSHALL.")
    storage: Storage = Field(Storage(), description="The engine's volume.")
    audit: Audit = Field(Audit(), description="The audit log and its volume.")
    confidential: Confidential = Field(Confidential(), description="What an enforcer must prove to get keys.")
    keys: Keys = Field(Keys(), description="Custody and rotation of the store's keys.")
    oidc: Oidc | None = Field(None, description="The issuer whose tokens sign data owners in.")
    limits: Limits = Field(Limits(), description="Limits on clients.")
    max_policy_age: Duration = Field(
        "0", description="How long an enforcer serves without hearing from the operator. 0 is no limit."
    )
    erasure: Erasure = Field(Erasure(), description="What follows an erasure.")

    @model_validator(mode="after")
    def _cluster_needs_redis(self) -> Self:
        if self.engine == "rocksdb" and (self.shards > 1 or self.replicas):
            raise ValueError("shards and replicas need engine: redis")
        return self
