"""The last policy that the controller signed, and the rules for replacing it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.custody.controller_key import load_public_key
from gdpruler.attestation.custody.signed_list import SignedList
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.models import CompliantStore, Resource


@dataclass(frozen=True)
class SignedPolicy:
    controller: Ed25519PublicKey
    listing: SignedList
    bundle: Bundle

    @classmethod
    def verify(
        cls, data: Any, present: Iterable[Resource], controller: Ed25519PublicKey, store: str
    ) -> SignedPolicy:
        return cls._of(SignedList.open(data, controller, store), present, controller)

    def successor(self, data: Any, present: Iterable[Resource]) -> SignedPolicy:
        """A list takes effect whole or not at all: half of a change may lack its objections."""
        listing = SignedList.open(data, self.controller, self.listing.store)
        self.require_not_after(listing)
        return self._of(listing, present, self.controller)

    def require_not_after(self, listing: SignedList) -> None:
        if listing != self.listing and listing.serial <= self.listing.serial:
            raise Refused("signed-list", f"a serial above {self.listing.serial}", listing.serial)

    @classmethod
    def _of(
        cls, listing: SignedList, present: Iterable[Resource], controller: Ed25519PublicKey
    ) -> SignedPolicy:
        resources = listing.select(present)
        (store,) = (resource for resource in resources if isinstance(resource, CompliantStore))
        require_held_by(store, controller)
        members = (resource for resource in resources if not isinstance(resource, CompliantStore))
        return cls(controller, listing, Bundle.of(store, members))


def require_held_by(store: CompliantStore, controller: Ed25519PublicKey) -> None:
    keys = store.spec.keys
    if keys.custody != "Owner":
        raise Refused("custody", "keys.custody: Owner", keys.custody)
    if load_public_key(keys.controller_key or "") != controller:
        raise Refused("controller-key", "the signing key in keys.controllerKey", "another key")
