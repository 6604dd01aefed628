"""How full the audit volume is, and what follows from that. It does no I/O."""

from __future__ import annotations

from typing import NamedTuple

MOST_RESERVE_BYTES = 64 << 20
WARN_SHARE = 0.5


class Volume(NamedTuple):
    """The volume's bytes, as the file system reports them. Without a report, it is boundless."""

    total: int = 1 << 62
    free: int = 1 << 62

    @property
    def reserve(self) -> int:
        """The bytes kept for the ledger, and for the entries of erasures, consent changes and searches."""
        return min(self.total // 8, MOST_RESERVE_BYTES)

    @property
    def is_full(self) -> bool:
        return self.free < self.reserve

    @property
    def logs_denials(self) -> bool:
        """Whether denials are still logged. Anyone can cause one, so they get only half of the reserve."""
        return self.free >= self.reserve // 2

    def room(self, used: int, size: int) -> int:
        """Return how large a log of `used` bytes may grow.

        `size` is what the manifest gives the volume, and counts where the file system does not enforce it.
        """
        return max(1, min(size, used + self.free - self.reserve))

    def warning(self, used: int, size: int) -> str | None:
        if self.is_full:
            return "the audit volume is full, so only erasure, consent and searches work"
        if used > self.room(used, size) * WARN_SHARE:
            return f"the log has taken over {WARN_SHARE:.0%} of the audit volume's room"
        return None
