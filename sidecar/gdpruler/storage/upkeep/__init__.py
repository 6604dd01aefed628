"""What background work may ask of storage, as `store.upkeep`.

The monitor's chores decide when work is done, and log it. These operations find the work, and make the
changes that reach the index by another way than a client's commit. None of them may be called inside a
transaction unless it says so, since most close the open commit. It may use all that lies below `store`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from gdpruler.errors import Unavailable
from gdpruler.keyring import Keyring
from gdpruler.policy.terms import Stamp
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals
from gdpruler.storage.records.sealing import SEALS_PER_SUBKEY
from gdpruler.storage.upkeep.memory import MemoryUse
from gdpruler.storage.upkeep.reattributing import OwnerChanges
from gdpruler.storage.upkeep.scanning import Scans
from gdpruler.storage.upkeep.sweeping import SweepFiling, SweepQueue
from gdpruler.storage.upkeep.terms import TermChanges


class Upkeep:
    def __init__(self, internals: Internals) -> None:
        self.scans = Scans(internals)
        self.sweeps = SweepQueue(internals)
        self.filing = SweepFiling(internals)
        self.owner_changes = OwnerChanges(internals)
        self.terms = TermChanges(internals)
        self.memory = MemoryUse(internals)
        self._index = internals.index
        self._commits = internals.commits
        self._sealer = internals.sealer

    def repin(
        self, entries: list[Entry], restamp: Callable[[Stamp], Stamp], expiry: int | None, now: int
    ) -> None:
        """Give the entries new pins. Their ledger event must have been entered just before."""
        self._index.repin(entries, restamp, expiry, now)

    def fit_for_backup(self, key: bytes, blob: bytes) -> bytes:
        """Return a blob with its value encrypted. A backup outlasts erasures, so it may show nothing."""
        return self._sealer.with_value_encrypted(key, blob)

    def request_scan(self) -> None:
        """Have the background scan look at every record."""
        self._index.request_scan()

    def use_keyring(self, keyring: Keyring) -> None:
        """Seal with these keys from now on, and have the scan seal older records anew."""
        self._sealer.use(keyring)
        self._index.request_scan()

    def renew_worn_subkey(self) -> None:
        """Derive a new subkey if the present one has sealed as much as one may."""
        if self._sealer.seals > SEALS_PER_SUBKEY:
            self._sealer.use(self._sealer.keyring)

    @contextlib.contextmanager
    def following_commits(
        self, follower: Callable[[dict[bytes, bytes], list[bytes]], None]
    ) -> Iterator[None]:
        """Tell `follower` the puts and deletes of each commit, up to the last write before the block ends."""
        if self._commits.has_follower:
            raise Unavailable("another backup is under way")
        self._commits.follow(follower)
        try:
            yield
            self._commits.close()
        finally:
            self._commits.follow(None)
