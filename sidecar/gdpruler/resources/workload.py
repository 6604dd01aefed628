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
        default=None,
        description="The container's image. If omitted, the chart names it. The enforcer's image is given "
        "the store's keys, so use only one that you trust.",
    )
    resources: Native | None = Field(
        default=None,
        description="The container's requests and limits. They replace all of the defaults, which limit a "
        "new store's enforcer to 2Gi of memory and its Redis to 1Gi.",
    )


class Pod(Model):
    enforcer: Container = Field(
        default=Container(), description="The image and the resources of the enforcer's container."
    )
    redis: Container = Field(
        default=Container(), description="The image and the resources of Redis's container."
    )
    image_pull_secrets: tuple[Name, ...] = Field(
        default=(),
        description="The names of Secrets for pulling the images. They replace the chart's "
        "`imagePullSecrets`.",
    )
    labels: StringMap | None = Field(default=None, description="Further labels for the pods.")
    annotations: StringMap | None = Field(default=None, description="Further annotations for the pods.")
    service_account_annotations: StringMap | None = Field(
        default=None,
        description="Annotations for the pods' ServiceAccount, such as those for a cloud's workload "
        "identity. Changing them restarts the pods.",
    )
    node_selector: StringMap | None = Field(
        default=None, description="Labels that a node must have, besides those that `confidential` asks for."
    )
    tolerations: tuple[Native, ...] = Field(default=(), description="The pods' tolerations.")
    affinity: Native | None = Field(default=None, description="The pods' affinity.")
    topology_spread_constraints: tuple[Native, ...] | None = Field(
        default=None,
        description="The pods' spread constraints. If omitted, the pods of a sharded store are spread over "
        "nodes and zones where that is possible.",
    )
    priority_class_name: Name | None = Field(default=None, description="The name of the pods' PriorityClass.")
    security_context: Native | None = Field(
        default=None,
        description="The pods' security context. It replaces the whole default, which runs them as user and "
        "group 65532.",
    )


class ServiceSpec(Model):
    type: Literal["ClusterIP", "NodePort", "LoadBalancer"] = Field(
        default="ClusterIP",
        description="The type of the store's Service, which has both the Redis port and the HTTP port.",
    )
    annotations: StringMap | None = Field(default=None, description="Annotations for the Service.")


class NetworkPolicy(Model):
    enabled: StrictBool = Field(
        default=True, description="Whether the operator creates a NetworkPolicy for the store's pods."
    )
    allow_from: tuple[Native, ...] | None = Field(
        default=None,
        description="Who may reach the Redis port and the HTTP port, written like the `from` of a "
        "NetworkPolicy. If omitted, everyone may. With an empty list, nobody may.",
    )


class Tls(Model):
    enabled: StrictBool = Field(
        default=True,
        description="Whether the Redis port and the HTTP port use TLS. Changing it restarts the pods.",
    )
    extra_names: tuple[Host, ...] = Field(
        default=(),
        description="Further DNS names and IP addresses for the enforcers' certificates, such as those of a "
        "load balancer.",
    )
    certificate_lifetime: Duration = Field(
        default="30d",
        description="How long an enforcer's certificate is valid, from 10s to 825d. It is renewed after a "
        "third of this time.",
    )
    client_authorities: Certificates | None = Field(
        default=None,
        description="Further issuers of client certificates to accept besides the store's CA, as "
        "certificates in PEM. You can also list a client's self-signed certificate.",
    )

    @field_validator("certificate_lifetime")
    @classmethod
    def _usable(cls, text: str) -> str:
        if not SHORTEST_CERTIFICATE_MS <= parse_duration(text) <= parse_duration("825d"):
            raise ValueError("must be from 10s to 825d")
        return text


class SecretKey(Model):
    name: Name = Field(description="The name of a Secret in the store's namespace.")
    key: Text = Field(description="The key under which the Secret holds the value.")


class Sentinel(Model):
    master_name: Text = Field(description="The name under which the sentinels monitor the primary.")
    addresses: tuple[HostAndPort, ...] = Field(
        min_length=1, max_length=16, description="Each sentinel's `host:port`. The default port is 26379."
    )
    username: Text | None = Field(
        default=None,
        description="The ACL user with which to sign in to the sentinels. If omitted, it is the default "
        "user.",
    )
    password_secret_ref: SecretKey | None = Field(
        default=None, description="The Secret that holds the sentinels' password."
    )

    @field_validator("addresses")
    @classmethod
    def _ports_exist(cls, addresses: tuple[str, ...]) -> tuple[str, ...]:
        for address in addresses:
            _, colon, port = address.rpartition(":")
            if colon and port.isdecimal() and int(port) > _HIGHEST_PORT:
                raise ValueError(f"{address} has a port above {_HIGHEST_PORT}")
        return addresses


class External(Model):
    host: Host | None = Field(
        default=None,
        description="The DNS name or the IP address of your Redis. Give this or `sentinel`, not both.",
    )
    sentinel: Sentinel | None = Field(
        default=None,
        description="The sentinels to ask for the primary's address, in place of `host` and `port`.",
    )
    port: StrictInt = Field(
        default=_REDIS_PORT, ge=1, le=_HIGHEST_PORT, description="The port of the Redis at `host`."
    )
    tls: StrictBool = Field(default=True, description="Whether the enforcer connects to Redis over TLS.")
    username: Text | None = Field(
        default=None,
        description="The ACL user with which to sign in to Redis. If omitted, it is the default user.",
    )
    password_secret_ref: SecretKey | None = Field(
        default=None,
        description="The Secret that holds the password or the access token for Redis. A new value in the "
        "Secret needs no restart.",
    )
    ca_secret_ref: SecretKey | None = Field(
        default=None,
        description="The Secret that holds the CA certificates, in PEM, with which to verify Redis. If "
        "omitted, the system's CAs apply.",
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
