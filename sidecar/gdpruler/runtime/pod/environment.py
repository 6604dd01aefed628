"""What the operator puts in an enforcer's environment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from gdpruler.attestation.providers import Provider, provider_for
from gdpruler.cluster.settings import ClusterSettings
from gdpruler.errors import StartError
from gdpruler.resources.store import StoreSpec
from gdpruler.runtime.pod import layout
from gdpruler.runtime.pod.external import external_url


@dataclass(frozen=True)
class Environment:
    store: str  # namespace/name
    pod: str
    address: str
    operator_url: str
    operator_key: bytes
    provider: Provider
    cluster_host: str
    external_password: str = field(repr=False)

    @classmethod
    def read(cls, variables: Mapping[str, str]) -> Environment:
        try:
            return cls(
                variables["GDPRULER_STORE"],
                variables["GDPRULER_POD"],
                variables["GDPRULER_POD_IP"],
                variables["GDPRULER_OPERATOR"],
                bytes.fromhex(variables["GDPRULER_OPERATOR_KEY"]),
                provider_for(variables["GDPRULER_TEE"], variables),
                variables.get("GDPRULER_CLUSTER_HOST", ""),
                variables.get("GDPRULER_EXTERNAL_PASSWORD", "").rstrip("\r\n"),
            )
        except KeyError as missing:
            raise StartError(
                f"{missing.args[0]} is not set: this command is for the operator's pods; try `gdpruler up`"
            ) from None

    @property
    def bind(self) -> str:
        return "::" if ":" in self.address else "0.0.0.0"

    @property
    def cluster(self) -> ClusterSettings | None:
        """From the environment and not the policy, because it has to agree with how Redis was started."""
        offset = layout.PEER_PORT - layout.ENGINE_PORT
        return ClusterSettings(self.cluster_host, self.address, offset) if self.cluster_host else None

    def backend(self, spec: StoreSpec) -> str:
        external = spec.external
        if external is None:
            return "rocksdb" if spec.engine == "rocksdb" else f"unix://{layout.ENGINE_SOCKET}"
        return external_url(external, Path(layout.EXTERNAL), self.external_password)
