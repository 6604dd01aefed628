"""The controller's Ed25519 key, and the copy of a store's root key that only it opens."""

import base64
import json

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap, aes_key_wrap

from gdpruler.attestation.checks import Refused
from gdpruler.keyring import derive

FORMAT = 1


def public_pem(key: Ed25519PublicKey) -> str:
    return key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    ).decode()


def load_public_key(pem: str) -> Ed25519PublicKey:
    try:
        key = serialization.load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise Refused("controller-key", "an Ed25519 public key in PEM", "something else")
    return key


def seal_root(root: bytes, controller: Ed25519PrivateKey, store: str) -> str:
    """Sealing needs the private key too, or a writer of Secrets could plant a root that they know."""
    wrapped = aes_key_wrap(_wrapping_key(controller, store), root)
    return json.dumps({"format": FORMAT, "root": base64.b64encode(wrapped).decode()})


def open_root(sealed: str, controller: Ed25519PrivateKey, store: str) -> bytes:
    try:
        document = json.loads(sealed)
        if document["format"] != FORMAT:
            raise Refused("sealed-root", f"format {FORMAT}", document["format"])
        return aes_key_unwrap(_wrapping_key(controller, store), base64.b64decode(document["root"]))
    except (InvalidUnwrap, ValueError, KeyError, TypeError):
        raise Refused(
            "sealed-root", f"a root that this key sealed for {store}", "another, or a damaged one"
        ) from None


def _wrapping_key(controller: Ed25519PrivateKey, store: str) -> bytes:
    return derive(controller.private_bytes_raw(), f"sealed-root/{store}".encode())
