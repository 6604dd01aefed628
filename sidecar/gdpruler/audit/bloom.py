"""The Bloom filter of a segment's key and owner pseudonyms.

A search pays for each batch that it opens. A segment of many small batches, as `Strict` makes them, closes
with this filter, so that a search for a key or an owner can pass the segment over.
"""

from __future__ import annotations

import struct
from typing import Final

import zstandard

FILTER_BYTES: Final = 1 << 19
# A pseudonym is random already, so its first two words serve as its places in the filter.
_PLACES: Final = struct.Struct("<II")


class PseudonymFilter:
    def __init__(self, compressed: bytes | None = None) -> None:
        """Make an empty filter, or the one that `compress` gave."""
        if compressed is None:
            self._bits = bytearray(FILTER_BYTES)
        else:
            self._bits = bytearray(zstandard.decompress(compressed))

    def add(self, keys: bytes, owners: list[bytes]) -> None:
        """Add the pseudonyms of a batch, whose keys are joined."""
        # Keys and owners repeat within a batch, and the sets drop the repeats at little cost.
        places: set[int] = set(struct.unpack(f"<{len(keys) // 4}I", keys))
        distinct_owners = b"".join(set(owners))
        owner_words = struct.unpack(f"<{len(distinct_owners) // 4}I", distinct_owners)
        # An owner's pseudonym has three words.
        places.update(owner_words[0::3], owner_words[1::3])
        bits = self._bits
        for place in places:
            bits[(place >> 3) % FILTER_BYTES] |= 1 << (place & 7)

    def may_contain(self, pseudonym: bytes) -> bool:
        first, second = _PLACES.unpack_from(pseudonym)
        return self._is_set(first) and self._is_set(second)

    def compress(self) -> bytes:
        return zstandard.compress(self._bits, 1)

    def _is_set(self, place: int) -> bool:
        return bool(self._bits[(place >> 3) % FILTER_BYTES] & (1 << (place & 7)))
