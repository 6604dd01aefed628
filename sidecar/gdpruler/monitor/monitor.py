"""The monitor's interface: all that the protocols and the operator's link may use."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Protocol

from gdpruler.datatypes.replies import Reply
from gdpruler.monitor.auth.claims import Claims
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.collecting import collect
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.requests import SINGLE, LocalRequests, Requests
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.transaction import TransactionTooLarge
from gdpruler.monitor.health import Health
from gdpruler.monitor.maintenance.backups import Backups
from gdpruler.monitor.maintenance.housekeeping import repeat
from gdpruler.monitor.maintenance.keys import Rotation
from gdpruler.monitor.messaging.caches import Tracker
from gdpruler.monitor.messaging.notifier import Notifier
from gdpruler.monitor.messaging.subscriptions import Scope
from gdpruler.monitor.messaging.watchers import Wakeup
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.blind_spots import logging_off
from gdpruler.monitor.reporting.log_pages import audit_page
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.reports import Reports
from gdpruler.monitor.reporting.status import Census, warnings_in
from gdpruler.monitor.reporting.summaries import HIDDEN_KEY, Summaries
from gdpruler.monitor.rights.consent import parse_change
from gdpruler.monitor.rights.desk import Desk
from gdpruler.monitor.rights.requests import Rights
from gdpruler.policy import rules
from gdpruler.policy.query import Query, parse_query
from gdpruler.storage.staging import Waiter
from gdpruler.storage.store import Store

__all__ = [
    "HIDDEN_KEY",
    "SINGLE",
    "Caller",
    "Claims",
    "Executor",
    "Monitor",
    "Scope",
    "Session",
    "Tracker",
    "TransactionTooLarge",
    "Wakeup",
    "logging_off",
    "parse_change",
    "repeat",
    "warnings_in",
]


class Acknowledgements(Protocol):
    """Of the commits that transactions await, by their numbers."""

    acknowledged: int

    def when_acknowledged(self, number: int, waiter: Waiter) -> None: ...


@dataclass
class Monitor:
    _store: Store
    _authorizer: Authorizer
    health: Health
    configuration: Configuration
    recorder: Recorder
    sign_in: SignIn
    notifier: Notifier
    runner: Runner
    local: LocalRequests
    # With shards, these three reach them all.
    requests: Requests
    census: Census
    rotation: Rotation
    backups: Backups
    rights: Rights
    desk: Desk
    log: LogSearch
    reports: Reports
    summaries: Summaries
    announce_transfer: Callable[[Session, list[bytes]], Awaitable[dict[str, Any]]]
    attester: Callable[[bytes], Awaitable[dict[str, Any]]] | None = None

    def __post_init__(self) -> None:
        self.now = self._store.clock.now
        self.watchers = self.notifier.watchers
        self.commits: Acknowledgements = self._store.commits
        self.reports.is_attested = lambda: self.attester is not None

    def key_counts(self) -> list[int]:
        """For each database of this enforcer, whoever may read them."""
        return list(map(len, self._store.index.names))

    def ttl_counts(self, db: int) -> tuple[int, int]:
        """How many keys have a Redis TTL, and the mean of what is left of it, in milliseconds."""
        count, total = self._store.index.ttls[db]
        return count, max(0, total // count - self.now() // 1000) if count else 0

    def is_secret(self, key: bytes) -> bool:
        policy = self._store.index.policies.match(key)[0]
        return bool(policy and policy.secret_keys)

    def permit_overseer(self, session: Session, operation: str) -> None:
        self._authorizer.permit_overseer(session.caller, operation)

    def parse(self, text: bytes | str, session: Session | None = None) -> Query:
        assert isinstance(text, bytes) or session
        return session.parse_query(text) if session else parse_query(text, self.configuration.value_limit)  # type: ignore[arg-type]

    async def query(self, session: Session, query: Query) -> Reply:
        if query.operation in SINGLE:
            return await self.requests.single(session, query)
        if query.operation in ("putm", "deletem"):
            return await self.requests.count(session, query)
        return await collect(query, self.pages(session, query))

    def pages(self, session: Session, query: Query) -> AsyncIterator[list[Any]]:
        """getm and getLogs, for a protocol that streams."""
        if query.operation == "getlogs":
            return self.log.pages(session.for_query(query), query)
        return self.requests.pages(session, query)

    async def audit_page(self, session: Session, arguments: list[bytes]) -> dict[str, Any]:
        return await audit_page(self.log, session, arguments)

    async def flush(self, session: Session, databases: list[int]) -> None:
        """Deletes what the controller may delete. Records under no DataPolicy are their owners' alone."""
        self._authorizer.permit(session.caller, rules.ADMINISTER, "flush")
        if not self.configuration.spec.allow_flush:
            raise self.recorder.refuse(session.caller, "flush", "role", "the store does not set allowFlush")
        for db in databases:
            flushing = session.fork()
            flushing.db = db
            await self.local.bulk.delete(flushing, Query("deletem"), is_flush=True)
