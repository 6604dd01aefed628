"""The engine's keys: a hash tag for the client key's own cluster slot, then a keyed hash of the name."""

import struct
from binascii import crc_hqx
from collections.abc import Iterable, Iterator
from functools import cache
from hashlib import blake2b
from itertools import repeat

from gdpruler import limits
from gdpruler.keyring import Keyring
from gdpruler.policy.facts import Principal

SLOTS = 16384
TAG_BYTES = 4
ADDRESS_BYTES = TAG_BYTES + 16
PART_ADDRESS_BYTES = ADDRESS_BYTES + 8
PSEUDONYM_BYTES = 12
_PART_ADDRESS = struct.Struct(f">{ADDRESS_BYTES}sQ")
_BRACE = ord("{")


def slot_of(key: bytes) -> int:
    if _BRACE in key:
        start = key.find(b"{") + 1
        end = key.find(b"}", start)
        if end > start:
            key = key[start:end]
    return crc_hqx(key, 0) % SLOTS


@cache
def slot_tags() -> list[bytes]:
    """For each slot, the least two bytes that hash to it, in braces."""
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
    return len(key) in (ADDRESS_BYTES, PART_ADDRESS_BYTES) and key[:TAG_BYTES] in _known_tags()


def part_address(address: bytes, part_id: int) -> bytes:
    return address + part_id.to_bytes(8)


def part_addresses(address: bytes, part_ids: Iterable[int]) -> Iterator[bytes]:
    return map(_PART_ADDRESS.pack, repeat(address), part_ids)


class Addresses:
    def __init__(self, keyring: Keyring) -> None:
        names = keyring.key("names")
        self._tags = slot_tags()
        self._names = [blake2b(bytes([db]), key=names, digest_size=16) for db in range(limits.DATABASES)]
        self._owners = blake2b(key=keyring.key("pseudonyms"), digest_size=PSEUDONYM_BYTES, person=b"owner")

    def of(self, db: int, name: bytes) -> bytes:
        hasher = self._names[db].copy()
        hasher.update(name)
        return self._tags[slot_of(name)] + hasher.digest()

    def pseudonym(self, owner: Principal) -> bytes:
        hasher = self._owners.copy()
        hasher.update(b"o" + owner if isinstance(owner, bytes) else b"e" + owner.encode())
        return hasher.digest()
