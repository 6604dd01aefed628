"""What the chart tells the operator, through its environment."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass

from gdpruler.errors import StartError

LINK_PORT = 8443
HEALTH_PORT = 8081


@dataclass(frozen=True)
class Config:
    namespace: str  # the operator's own
    name: str  # of its Service and its identity Secret
    image: str
    redis_image: str = "redis:7"
    pull_policy: str = "IfNotPresent"
    pull_secrets: tuple[str, ...] = ()
    watched: str | None = None  # None: every namespace
    allow_simulated: bool = False
    platform_assigns_users: bool = False  # as OpenShift does
    tee: str = ""  # the kind of the operator's own evidence
    cluster_domain: str = "cluster.local"
    resync_seconds: float = 900
    address: str = ""  # of this replica
    is_in_pod: bool = True
    # Passed on to every enforcer: where it finds certificates for its evidence.
    enforcer_environment: tuple[tuple[str, str], ...] = ()

    @property
    def link_url(self) -> str:
        own = f"[{self.address}]" if ":" in self.address else self.address
        return f"http://{f'{self.name}.{self.namespace}.svc' if self.is_in_pod else own}:{LINK_PORT}/v1/link"

    @property
    def bind(self) -> str | None:
        return None if self.is_in_pod else self.address

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> Config:
        try:
            return cls(
                namespace=environment["GDPRULER_NAMESPACE"],
                name=environment["GDPRULER_NAME"],
                image=environment["GDPRULER_IMAGE"],
                redis_image=environment.get("GDPRULER_REDIS_IMAGE", cls.redis_image),
                pull_policy=environment.get("GDPRULER_PULL_POLICY", cls.pull_policy),
                pull_secrets=tuple(environment.get("GDPRULER_PULL_SECRETS", "").split()),
                watched=environment.get("GDPRULER_WATCH_NAMESPACE") or None,
                allow_simulated=environment.get("GDPRULER_ALLOW_SIMULATED") == "true",
                platform_assigns_users=environment.get("GDPRULER_PLATFORM_ASSIGNS_USERS") == "true",
                tee=environment.get("GDPRULER_TEE", ""),
                cluster_domain=environment.get("GDPRULER_CLUSTER_DOMAIN", cls.cluster_domain),
                resync_seconds=float(environment.get("GDPRULER_RESYNC_SECONDS", cls.resync_seconds)),
                address=environment.get("GDPRULER_POD_IP", ""),
                enforcer_environment=tuple(
                    sorted(json.loads(environment.get("GDPRULER_ENFORCER_ENVIRONMENT", "{}")).items())
                ),
            )
        except KeyError as missing:
            raise StartError(
                f"{missing.args[0]} is not set: install the operator with its chart, or see --help"
            ) from None
