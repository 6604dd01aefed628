"""The ids that key names give to people, by which ids elsewhere are recognised."""

from collections.abc import Collection

from gdpruler.policy.spelling import canonical_id
from gdpruler.resources.formats import format_of

MOST_PEOPLE = 200_000
_LARGE = 100_000


class People:
    """Holds hashes. When full it keeps those that end in one more zero bit, so a share can still be told."""

    def __init__(self) -> None:
        self._hashes: set[int] = set()
        self._mask = 0
        self._lowest = -1
        self._highest = -1

    def add(self, spelling: bytes) -> None:
        id_ = canonical_id(spelling)
        if format_of(spelling) == "int":
            self._lowest = int(id_) if self._lowest < 0 else min(self._lowest, int(id_))
            self._highest = max(self._highest, int(id_))
        if not hash(id_) & self._mask:
            self._hashes.add(hash(id_))
        if len(self._hashes) > MOST_PEOPLE:
            self._mask = self._mask << 1 | 1
            self._hashes = {each for each in self._hashes if not each & self._mask}

    def __contains__(self, spelling: bytes) -> bool:
        return hash(canonical_id(spelling)) in self._hashes

    def share_of(self, ids: Collection[bytes]) -> float:
        tested = [each for each in (hash(canonical_id(id_)) for id_ in ids) if not each & self._mask]
        return sum(each in self._hashes for each in tested) / len(tested) if tested else 0

    def spread_like(self, numbers: Collection[int]) -> bool:
        """Products 1 to 50 are all among users 1 to 1000, but only at one end of them."""
        low = min(numbers)
        high = max(numbers)
        return low >= _LARGE or (len(numbers) >= 5 and 2 * (high - low) >= self._highest - self._lowest)
