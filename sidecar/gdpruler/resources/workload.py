"""The parts of a store's spec that matter only on Kubernetes. `gdpruler up` ignores them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictInt, StrictStr, field_validator, model_validator

from gdpruler.resources.certificates import Certificates
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.fields import Duration, Model, Name, Text, matching

# Handed to Kubernetes as it is, and checked there.
Native = dict[str, Any]
StringMap = dict[str, StrictStr]
Host = Annotated[Text, matching(r"(\*\.)?[A-Za-z0-9.:_-]{1,253}", "must be a DNS name or an IP address")]

SHORTEST_CERTIFICATE_MS = 10_000


class Container(Model):
    image: Text | None = Field(
        default=None, description="The image. By default, the one that the chart names."
    )
    resources: Native | None = Field(
        default=None,
        description="Requests and limits, as on a container. They replace the defaults, which limit a new "
        "store's memory to 2Gi for the enforcer and 1Gi for Redis.",
    )


class Pod(Model):
    enforcer: Container = Field(default=Container(), description="The enforcer's container.")
    redis: Container = Field(default=Container(), description="Redis's container.")
    image_pull_secrets: tuple[Name, ...] = Field(default=(), description="Secrets for pulling the images.")
    labels: StringMap | None = Field(default=None, description="Further labels for the pods.")
    annotations: StringMap | None = Field(default=None, description="Annotations for the pods.")
    service_account_annotations: StringMap | None = Field(
        default=None,
        description="Annotations for the pods' ServiceAccount, such as those of a cloud's workload identity. "
        "A change replaces the pods.",
    )
    node_selector: StringMap | None = Field(
        default=None, description="Added to the platform's node selector."
    )
    tolerations: tuple[Native, ...] = Field(default=(), description="Tolerations, as on a pod.")
    affinity: Native | None = Field(default=None, description="Affinity, as on a pod.")
    topology_spread_constraints: tuple[Native, ...] | None = Field(
        default=None, description="Spread constraints, as on a pod. They replace the default."
    )
    priority_class_name: Name | None = Field(default=None, description="The pods' priority class.")
    security_context: Native | None = Field(default=None, description="Replaces the pods' security context.")


class ServiceSpec(Model):
    type: Literal["ClusterIP", "NodePort", "LoadBalancer"] = Field(
        default="ClusterIP", description="The type of the store's Service."
    )
    annotations: StringMap | None = Field(default=None, description="Annotations for the Service.")


class NetworkPolicy(Model):
    enabled: StrictBool = Field(default=True, description="Whether the store gets a NetworkPolicy.")
    allow_from: tuple[Native, ...] | None = Field(
        default=None,
        description="Peers, as in a NetworkPolicy, that may reach the client ports. Omitted, all may.",
    )


class Tls(Model):
    enabled: StrictBool = Field(default=True, description="Whether the client ports use TLS.")
    extra_names: tuple[Host, ...] = Field(default=(), description="Further names and addresses to certify.")
    certificate_lifetime: Duration = Field(
        default="30d", description="Enforcers' certificates are renewed after a third of this."
    )
    client_authorities: Certificates | None = Field(
        default=None,
        description="PEM certificates that may issue, or be, client certificates, besides the store's CA.",
    )

    @field_validator("certificate_lifetime")
    @classmethod
    def _usable(cls, text: str) -> str:
        if not SHORTEST_CERTIFICATE_MS <= parse_duration(text) <= parse_duration("825d"):
            raise ValueError("must be from 10s to 825d")
        return text


class SecretKey(Model):
    name: Name = Field(description="A Secret in the same namespace.")
    key: Text = Field(description="One of the Secret's keys.")


class External(Model):
    host: Host = Field(description="The name or address of a Redis that you run.")
    port: StrictInt = Field(default=6379, ge=1, le=65535, description="Its port.")
    tls: StrictBool = Field(default=True, description="Whether to reach it over TLS.")
    username: Text | None = Field(default=None, description="Its ACL user, if not the default one.")
    password_secret_ref: SecretKey | None = Field(default=None, description="Where its password is.")
    ca_secret_ref: SecretKey | None = Field(
        default=None, description="Where the PEM roots for its certificate are. Omitted, the system's apply."
    )

    @field_validator("host")
    @classmethod
    def _not_serverless(cls, host: str) -> str:
        if ".serverless." in host.lower() and ".cache.amazonaws.com" in host.lower():
            raise ValueError(
                "ElastiCache Serverless is not supported: without CLIENT ID, LIST and KILL nothing keeps two "
                "enforcers apart. Use a node-based cluster with cluster mode off"
            )
        return host

    @model_validator(mode="after")
    def _roots_need_tls(self) -> Self:
        if self.ca_secret_ref and not self.tls:
            raise ValueError("caSecretRef goes only with tls: true")
        return self
