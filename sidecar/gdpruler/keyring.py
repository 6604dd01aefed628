"""A store's keys: fixed ones derived from the root, and random generations wrapped by it."""

from __future__ import annotations

import base64
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap, aes_key_wrap

from gdpruler.errors import CommandError, StartError

FORMAT = 1
KEY_BYTES = 32
LAST_GENERATION = 0xFFFF

Use = Literal["wrap", "id", "names", "pseudonyms", "ledger", "log", "signing", "marker", "peers"]


def derive(secret: bytes, context: bytes) -> bytes:
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=b"gdpruler/1/" + context).derive(secret)


@dataclass(frozen=True)
class Keyring:
    store: str
    root: bytes = field(repr=False)
    generations: Mapping[int, bytes] = field(repr=False)

    @classmethod
    def create(cls, store: str, root: bytes | None = None) -> Keyring:
        return cls(store, root or os.urandom(KEY_BYTES), {1: os.urandom(KEY_BYTES)})

    @property
    def current(self) -> int:
        """The generation that new records are sealed under."""
        return max(self.generations)

    @property
    def id(self) -> str:
        """Tells one store's keys from another's. Not a secret."""
        return self.key("id")[:16].hex()

    def key(self, use: Use) -> bytes:
        """A key that outlives generations."""
        return derive(self.root, f"{use}/{self.store}".encode())

    def signing_key(self) -> Ed25519PrivateKey:
        """Signs checkpoints and receipts."""
        return Ed25519PrivateKey.from_private_bytes(self.key("signing"))

    def contradicts(self, other: Keyring) -> bool:
        """Whether the two have different keys for one generation, as after rotating from an old backup."""
        return any(other.generations.get(number, key) != key for number, key in self.generations.items())

    def rotated(self) -> Keyring:
        if self.current == LAST_GENERATION:
            raise CommandError(f"a store has at most {LAST_GENERATION} key generations")
        return replace(self, generations={**self.generations, self.current + 1: os.urandom(KEY_BYTES)})

    def without(self, generation: int) -> Keyring:
        if generation not in self.generations:
            raise CommandError(f"there is no key generation {generation}")
        if generation == self.current:
            raise CommandError(f"key generation {generation} is the current one: rotate first")
        return replace(self, generations={n: key for n, key in self.generations.items() if n != generation})

    def wrap(self) -> bytes:
        """Everything but the root, in a form that only the root opens."""
        wrapping = self.key("wrap")
        wrapped = {
            str(number): base64.b64encode(aes_key_wrap(wrapping, key)).decode()
            for number, key in self.generations.items()
        }
        return json.dumps({"format": FORMAT, "store": self.store, "generations": wrapped}, indent=1).encode()

    @classmethod
    def unwrap(cls, root: bytes, wrapped: bytes) -> Keyring:
        try:
            document = json.loads(wrapped)
            if document["format"] != FORMAT:
                raise StartError(f"the keyring has format {document['format']}; this release reads {FORMAT}")
            empty = cls(document["store"], root, {})
            generations = {
                int(number): aes_key_unwrap(empty.key("wrap"), base64.b64decode(key))
                for number, key in document["generations"].items()
            }
        except InvalidUnwrap:
            raise StartError("the root key does not open the keyring: it is another store's key") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise StartError("the keyring is damaged") from None
        if not generations:
            raise StartError("the keyring holds no key generation")
        return replace(empty, generations=generations)
