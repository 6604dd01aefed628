"""The engine's keys: a hash tag for the client key's own cluster slot, then a keyed hash of the name."""

import struct
from binascii import crc_hqx
from functools import cache
from hashlib import blake2b
from typing import Final

from gdpruler import limits
from gdpruler.keyring import Keyring
from gdpruler.policy.facts import Principal

SLOTS: Final = 16384
TAG_BYTES: Final = 4
ADDRESS_BYTES: Final = TAG_BYTES + 16
PART_ADDRESS_BYTES: Final = ADDRESS_BYTES + 8
PSEUDONYM_BYTES: Final = 12
_pack_part_id: Final = struct.Struct(">Q").pack
_BRACE: Final = 0x7B  # "{": looking for a number in bytes is quicker than looking for bytes


def slot_of(key: bytes) -> int:
    """Return a key's slot in a Redis Cluster."""
    if _BRACE in key:
        start = key.find(b"{") + 1
        end = key.find(b"}", start)
        if end > start:
            key = key[start:end]
    return crc_hqx(key, 0) % SLOTS


@cache
def slot_tags() -> list[bytes]:
    """Return a hash tag for each slot: the least two bytes that hash to it, in braces."""
    tags = [b""] * SLOTS
    for number in range(0xFFFF, -1, -1):
        pair = number.to_bytes(2)
        if b"}" not in pair:
            tags[crc_hqx(pair, 0) % SLOTS] = b"{%b}" % pair
    return tags


@cache
def _known_tags() -> frozenset[bytes]:
    return frozenset(slot_tags())


def is_ours(key: bytes) -> bool:
    """Return whether a key of the engine has the form of a record's or a part's address."""
    return len(key) in (ADDRESS_BYTES, PART_ADDRESS_BYTES) and key[:TAG_BYTES] in _known_tags()


def part_address(address: bytes, part_id: int) -> bytes:
    return address + _pack_part_id(part_id)


class Addresses:
    def __init__(self, keyring: Keyring) -> None:
        names = keyring.key("names")
        self._tags = slot_tags()
        self._names = [blake2b(bytes([db]), key=names, digest_size=16) for db in range(limits.DATABASES)]
        self.pseudonym_key = keyring.key("pseudonyms")
        self._owners = blake2b(key=self.pseudonym_key, digest_size=PSEUDONYM_BYTES, person=b"owner")

    def inherit_pseudonyms(self, key: bytes) -> None:
        """Make pseudonyms as the store does that has moved into this one."""
        self.pseudonym_key = key
        self._owners = blake2b(key=key, digest_size=PSEUDONYM_BYTES, person=b"owner")

    def of(self, db: int, name: bytes) -> bytes:
        """Return the engine's key for a client's key."""
        hasher = self._names[db].copy()
        hasher.update(name)
        return self._tags[slot_of(name)] + hasher.digest()

    def item_digest(self, address: bytes, name: bytes, value: bytes) -> bytes:
        """Return how the ledger knows one item of the collection at an address."""
        hasher = self._owners.copy()
        hasher.update(b"i" + address + len(name).to_bytes(8) + name + value)
        return hasher.digest()

    def pseudonym(self, owner: Principal) -> bytes:
        """Return how the ledger and the audit log know an owner, or an entity that owns records."""
        hasher = self._owners.copy()
        hasher.update(b"o" + owner if isinstance(owner, bytes) else b"e" + owner.encode())
        return hasher.digest()
