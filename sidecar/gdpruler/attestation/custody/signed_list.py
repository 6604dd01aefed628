"""The controller's signed list of a store's resources. The store's own entry covers its reference values."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from gdpruler.attestation.binding import bind, canonical
from gdpruler.attestation.checks import Refused
from gdpruler.errors import CommandError
from gdpruler.resources.models import Resource

FORMAT = 1
LIST_KEY, SIGNATURE_KEY = "list.json", "signature"
LARGEST_LIST = 1_000_000  # what a ConfigMap holds


def identity(resource: Resource) -> str:
    return f"{resource.kind}/{resource.metadata.name}"


def digest(resource: Resource) -> str:
    """Of the meaning and not the text, so neither formatting nor the API server's defaults change it."""
    return hashlib.sha256(canonical(resource.spec.model_dump(mode="json", exclude_defaults=True))).hexdigest()


def config_map_name(store_name: str) -> str:
    return f"{store_name}-signed"


@dataclass(frozen=True)
class SignedList:
    store: str  # namespace/name
    serial: int
    resources: Mapping[str, str]  # digests, by Kind/name

    @classmethod
    def of(cls, store: str, serial: int, resources: Iterable[Resource]) -> SignedList:
        return cls(store, serial, {identity(resource): digest(resource) for resource in resources})

    def sign(self, controller: Ed25519PrivateKey) -> dict[str, str]:
        """The data of the ConfigMap."""
        document = {"format": FORMAT, "store": self.store, "serial": self.serial}
        text = json.dumps({**document, "resources": dict(sorted(self.resources.items()))}, indent=1) + "\n"
        if len(text) > LARGEST_LIST:
            raise CommandError(f"a list of {len(self.resources)} resources does not fit in a ConfigMap")
        return {LIST_KEY: text, SIGNATURE_KEY: controller.sign(bind("signed-list", text.encode())).hex()}

    def manifest(self, controller: Ed25519PrivateKey) -> dict[str, Any]:
        namespace, _, name = self.store.partition("/")
        metadata = {"name": config_map_name(name), "namespace": namespace}
        return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": self.sign(controller)}

    @classmethod
    def open(cls, data: Any, controller: Ed25519PublicKey, store: str) -> SignedList:
        try:
            text = data[LIST_KEY].encode()
            controller.verify(bytes.fromhex(data[SIGNATURE_KEY]), bind("signed-list", text))
        except (InvalidSignature, KeyError, ValueError, TypeError, AttributeError):
            raise Refused("signed-list", "the controller's signature", "none that verifies") from None
        document = json.loads(text)
        if document["format"] != FORMAT:
            raise Refused("signed-list", f"format {FORMAT}", document["format"])
        if document["store"] != store:
            raise Refused("signed-list", f"a list for {store}", f"one for {document['store']}")
        return cls(store, document["serial"], document["resources"])

    def select(self, present: Iterable[Resource]) -> list[Resource]:
        """All the listed resources, each as it was signed. Others are left out."""
        listed = {name: resource for resource in present if (name := identity(resource)) in self.resources}
        faults = [
            f"{_shown(name)} {'changed' if name in listed else 'missing'}"
            for name, signed in self.resources.items()
            if name not in listed or digest(listed[name]) != signed
        ]
        if faults:
            raise Refused(
                "signed-list", f"the resources of serial {self.serial}", ", ".join(dict.fromkeys(faults))
            )
        return list(listed.values())


def _shown(name: str) -> str:
    """The message reaches status and Events, where no person may be named."""
    kind = name.partition("/")[0]
    return f"some {kind}" if kind in ("DataOwner", "ErasureRequest") else name
