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
HostAndPort = Annotated[
    Text,
    matching(
        r"([A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(:[1-9][0-9]{0,4})?",
        "must be a DNS name or an IP address, with a port or without, such as sentinel-0:26379 or [fd00::1]",
    ),
]

SHORTEST_CERTIFICATE_MS = 10_000
_HIGHEST_PORT = 65535
_REDIS_PORT = 6379
# The files in which a pod has the Secrets of an external Redis.
CA_FILE = "ca.crt"
PASSWORD_FILE = "password"
SENTINEL_PASSWORD_FILE = "sentinel-password"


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


class Sentinel(Model):
    master_name: Text = Field(description="The name under which the sentinels monitor the primary.")
    addresses: tuple[HostAndPort, ...] = Field(
        min_length=1, max_length=16, description="Each sentinel's `host:port`. The default port is 26379."
    )
    username: Text | None = Field(
        default=None, description="The sentinels' ACL user, if not the default one."
    )
    password_secret_ref: SecretKey | None = Field(default=None, description="Where their password is.")

    @field_validator("addresses")
    @classmethod
    def _ports_exist(cls, addresses: tuple[str, ...]) -> tuple[str, ...]:
        for address in addresses:
            _, colon, port = address.rpartition(":")
            if colon and port.isdecimal() and int(port) > _HIGHEST_PORT:
                raise ValueError(f"{address} has a port above {_HIGHEST_PORT}")
        return addresses


class External(Model):
    host: Host | None = Field(default=None, description="The name or address of a Redis that you run.")
    sentinel: Sentinel | None = Field(
        default=None, description="In place of `host` and `port`: the sentinels that know the primary."
    )
    port: StrictInt = Field(default=_REDIS_PORT, ge=1, le=_HIGHEST_PORT, description="Its port.")
    tls: StrictBool = Field(default=True, description="Whether to reach it over TLS.")
    username: Text | None = Field(default=None, description="Its ACL user, if not the default one.")
    password_secret_ref: SecretKey | None = Field(
        default=None, description="Where its password or token is. A change needs no restart."
    )
    ca_secret_ref: SecretKey | None = Field(
        default=None, description="Where the PEM roots for its certificate are. Omitted, the system's apply."
    )

    @property
    def secret_files(self) -> dict[str, SecretKey]:
        """The Secrets' keys that the enforcer reads, by the names of their files in its pod."""
        references = {
            CA_FILE: self.ca_secret_ref,
            PASSWORD_FILE: self.password_secret_ref,
            SENTINEL_PASSWORD_FILE: self.sentinel.password_secret_ref if self.sentinel else None,
        }
        return {name: reference for name, reference in references.items() if reference}

    @field_validator("host")
    @classmethod
    def _not_serverless(cls, host: str | None) -> str | None:
        if host and ".serverless." in host.lower() and ".cache.amazonaws.com" in host.lower():
            raise ValueError(
                "ElastiCache Serverless is not supported, since it always has cluster mode on. "
                "Use a node-based cluster with cluster mode off"
            )
        return host

    @model_validator(mode="after")
    def _one_address(self) -> Self:
        if (self.host is None) == (self.sentinel is None):
            raise ValueError("give either host or sentinel")
        if self.sentinel and self.port != _REDIS_PORT:
            raise ValueError("port goes only with host: put the sentinels' ports into their addresses")
        return self

    @model_validator(mode="after")
    def _roots_need_tls(self) -> Self:
        if self.ca_secret_ref and not self.tls:
            raise ValueError("caSecretRef goes only with tls: true")
        return self
