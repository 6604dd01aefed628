"""What the key Secret holds under `Owner` custody, and why a store without its root gets no keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.custody.controller_key import load_public_key, public_pem
from gdpruler.resources.store import KeysSpec
from gdpruler_operator.kube.kinds import Stalled

SEALED_ROOT, CONTROLLER = "sealed-root.json", "controller.pub"


@dataclass(frozen=True)
class OwnersRoot:
    """From `gdpruler unseal`. Only `stored()` may leave the operator's memory."""

    root: bytes = field(repr=False)
    sealed: str
    controller: Ed25519PublicKey

    def stored(self) -> dict[str, bytes]:
        return {SEALED_ROOT: self.sealed.encode(), CONTROLLER: public_pem(self.controller).encode()}


def controller_of(content: Mapping[str, bytes] | None, keys: KeysSpec) -> Ed25519PublicKey:
    """The Secret's key counts before the spec's. Forging both gains nothing: the root stays sealed."""
    if content is None and keys.custody != "Owner":
        raise Stalled("CustodyChanged", "the store has Cluster custody")
    if content is not None and SEALED_ROOT not in content:
        raise Stalled(
            "CustodyChanged",
            "the store's keys were made under Cluster custody, so etcd has seen them: make a new store",
        )
    pem = (keys.controller_key or "") if content is None else content.get(CONTROLLER, b"").decode("latin-1")
    try:
        return load_public_key(pem)
    except Refused as error:
        raise Stalled("Invalid" if content is None else "KeysDamaged", str(error)) from None


def why_sealed(content: Mapping[str, bytes] | None, keys: KeysSpec) -> Stalled:
    controller = controller_of(content, keys)
    if keys.custody != "Owner":
        return Stalled(
            "CustodyChanged", "the store's keys were made under Owner custody, which cannot change"
        )
    if controller != controller_of(None, keys):
        return Stalled("CustodyChanged", "keys.controllerKey is not the key that the store was made with")
    return Stalled("Sealed", "the operator does not have the root key: run `gdpruler unseal`")
