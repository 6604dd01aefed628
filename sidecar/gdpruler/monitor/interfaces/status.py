"""How the enforcer and the store are doing, and how they are set up."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.reports import Reports
from gdpruler.monitor.reporting.status import StatusSource
from gdpruler.storage.store import Store

# From a client's nonce to the evidence of the TEE.
Attest = Callable[[bytes], Awaitable[dict[str, Any]]]


class RequestCounts(NamedTuple):
    """Totals since the enforcer's start."""

    decided: int
    expired: int
    evicted: int


class StatusInterface:
    """A method that takes no session checks no rights, and gives no name or value."""

    def __init__(
        self,
        store: Store,
        health: Health,
        configuration: Configuration,
        recorder: Recorder,
        source: StatusSource,
        reports: Reports,
    ) -> None:
        self._store = store
        self._health = health
        self._configuration = configuration
        self._recorder = recorder
        self._source = source
        self._reports = reports
        self._attest: Attest | None = None

    def of_enforcer(self) -> dict[str, Any]:
        """Return this enforcer's status."""
        return self._source.status()

    async def of_store(self, session: Session) -> dict[str, Any]:
        """Return the status for an overseer. With shards, it has the counts of all."""
        return await self._source.store_status(session)

    def require_serving(self) -> None:
        self._health.require_serving()

    def is_starting(self) -> bool:
        return bool(self._health.outage_of("start"))

    def now(self) -> int:
        """Return the store's time, in Unix microseconds."""
        return self._store.clock.now()

    # Counts.

    async def is_empty(self) -> bool:
        """Return whether the whole store has no record."""
        counts = await self._source.counts()
        return not counts["records"]

    def key_counts(self) -> list[int]:
        """Return the number of keys in each database of this enforcer, whoever may read them."""
        return self._store.catalog.key_counts()

    def ttl_counts(self, db: int) -> tuple[int, int]:
        """Return how many keys have a Redis TTL, and the mean of what is left of it, in milliseconds."""
        count, total_ms = self._store.catalog.ttl_totals(db)
        if not count:
            return 0, 0
        return count, max(0, total_ms // count - self.now() // 1000)

    def request_counts(self) -> RequestCounts:
        recorder = self._recorder
        return RequestCounts(recorder.allowed + recorder.denied.total(), recorder.expired, recorder.evicted)

    # Settings.

    def store_name(self) -> str:
        return self._configuration.bundle.store.metadata.name

    def max_connections(self) -> int:
        return self._configuration.spec.limits.max_connections

    def block_after_erasure(self) -> str:
        """Return the duration for which an erasure blocks its person by default."""
        return self._configuration.spec.erasure.block_for

    def protection(self) -> dict[str, Any]:
        """Describe the safeguards in force."""
        return self._reports.protection()

    # Attestation.

    def attest_with(self, attest: Attest | None) -> None:
        self._attest = attest

    def is_attested(self) -> bool:
        """Return whether the enforcer runs in a TEE, and so has evidence."""
        return self._attest is not None

    async def evidence(self, nonce: bytes) -> dict[str, Any]:
        assert self._attest is not None
        return await self._attest(nonce)
