"""What every part of the operator shares."""

from __future__ import annotations

from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler_operator.config import Config
from gdpruler_operator.kube.api import ApiClient
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.events import EventRecorder
from gdpruler_operator.kube.informer import Informer


@dataclass(frozen=True)
class Context:
    config: Config
    api: ApiClient
    cache: ObjectCache
    informer: Informer
    events: EventRecorder
    identity: Ed25519PrivateKey

    @property
    def operator_key(self) -> str:
        return self.identity.public_key().public_bytes_raw().hex()
