"""Whether requests may be served just now, and if not, why."""

import math
from time import monotonic
from typing import Final, NamedTuple

from gdpruler.errors import Unavailable

# What an enforcer understands of records, ledger and calls. 1 is the first release's.
ITEMS_FORMAT: Final = 2  # adds items, streams, aliases, legal holds, blocks and backups
DOCUMENTS_FORMAT: Final = 3  # adds the sources `value` and `score`, co-owners, joint items and the search
NEWEST_FORMAT: Final = DOCUMENTS_FORMAT


class _Outage(NamedTuple):
    begins: float  # on `time.monotonic`; infinite while there is none
    reason: str


class Health:
    """Each source of outages, such as the engine or a lease, reports under its own name."""

    def __init__(self) -> None:
        self.store_format: int = NEWEST_FORMAT  # the newest that every enforcer of the store understands
        self.warnings: dict[str, str] = {}  # by reason, what someone should mend while the store serves
        self._outages: dict[str, _Outage] = {}
        self._good_until = -math.inf  # the earliest of them, so that one comparison checks all
        self.fail("start", "the enforcer is starting")

    @property
    def is_serving(self) -> bool:
        return monotonic() < self._good_until

    @property
    def outage(self) -> str | None:
        """Why requests are refused, if they are."""
        now = monotonic()
        for outage in self._outages.values():
            if now >= outage.begins:
                return outage.reason
        return None

    def outage_of(self, source: str) -> str | None:
        outage = self._outages.get(source)
        if outage is None or monotonic() < outage.begins:
            return None
        return outage.reason

    def require_serving(self) -> None:
        if not self.is_serving:
            raise Unavailable(self.outage)

    @property
    def awaits_upgrade(self) -> bool:
        """Whether another enforcer of the store may be of an earlier release."""
        return self.store_format < NEWEST_FORMAT

    def require_upgraded(self, what: str, needed_format: int = ITEMS_FORMAT) -> None:
        if self.store_format < needed_format:
            raise Unavailable(f"{what} must wait until every enforcer of the store is upgraded")

    def set_store_format(self, store_format: int) -> None:
        self.store_format = store_format

    def warn(self, reason: str, message: str | None) -> None:
        """Show a warning in status, which makes the store Degraded, or with None take it away."""
        if message is None:
            self.warnings.pop(reason, None)
        else:
            self.warnings[reason] = message

    def fail(self, source: str, reason: str) -> None:
        self.lease(source, -math.inf, reason)

    def recover(self, source: str) -> None:
        self.lease(source, math.inf, "")

    def lease(self, source: str, until: float, reason: str) -> None:
        """Serve until that instant. The lease runs out by itself, even if the process stands still."""
        self._outages[source] = _Outage(until, reason)
        self._good_until = min([outage.begins for outage in self._outages.values()])
