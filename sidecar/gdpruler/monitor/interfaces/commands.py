"""Commands and queries on records."""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import Any

from gdpruler.datatypes.replies import Reply
from gdpruler.errors import OutcomeUnknown, Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.collecting import collect
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.requests import SINGLE, LocalRequests, Requests
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.policy import rules
from gdpruler.policy.query import Query


class CommandInterface:
    """Runs requests on records, in one of two ways.

    A connection has an `executor` of its own, and runs commands on that directly. The methods that end in
    `_within` run in such an executor's transaction, on this enforcer's records. The coroutines make their own
    transactions, reach every shard, and return once the engine and the log have what the result rests on.
    """

    def __init__(
        self,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        runner: Runner,
        local: LocalRequests,
        store_wide: Requests,
        log_search: LogSearch,
    ) -> None:
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._runner = runner
        self._local = local
        self._store_wide = store_wide
        self._log_search = log_search

    def value_limit(self) -> int:
        """Return the most bytes that a value may have."""
        return self._configuration.value_limit

    def executor(self) -> Executor:
        """Make an executor, with a transaction of its own."""
        return self._runner.executor()

    def query_within(self, executor: Executor, session: Session, query: Query) -> Reply:
        """Run a get, put or delete."""
        return self._local.run_single(executor, session, query)

    def metadata_within(self, executor: Executor, session: Session, key: bytes) -> dict[str, Any] | None:
        return self._local.inspector.metadata(executor.transaction, session, key)

    def explain_within(
        self,
        executor: Executor,
        session: Session,
        key: bytes,
        entity: str,
        purposes: list[str],
        item: list[bytes] | None,
    ) -> dict[str, Any]:
        return self._local.inspector.explain(executor.transaction, session, key, entity, purposes, item)

    async def execute(self, session: Session, arguments: list[bytes]) -> Reply:
        """Run one data command. A blocking one does not wait."""
        return await self._store_wide.execute(session, arguments)

    async def metadata(self, session: Session, key: bytes) -> dict[str, Any] | None:
        return await self._store_wide.metadata(session, key)

    async def explain(
        self, session: Session, key: bytes, entity: str, purposes: list[str], item: list[bytes] | None
    ) -> dict[str, Any]:
        """Say what an entity may do with a key, or with one item of it, and why."""
        return await self._store_wide.explain(session, key, entity, purposes, item)

    async def query(self, session: Session, query: Query) -> Reply:
        """Run any query of the policy language, and return its whole result."""
        if query.operation in SINGLE:
            return await self._store_wide.single(session, query)
        if query.operation in ("putm", "deletem"):
            return await self._store_wide.count(session, query)
        return await collect(query, self.pages(session, query))

    def pages(self, session: Session, query: Query) -> AsyncIterator[list[Any]]:
        """Run a getm or getLogs, for a protocol that streams the result."""
        if query.operation == "getlogs":
            return self._log_search.pages(session.for_query(query), query)
        return self._store_wide.pages(session, query)

    async def readable_keys(self, session: Session, pattern: bytes | None, operation: str) -> list[bytes]:
        """List this enforcer's keys that the session may read, giving other clients their turns meanwhile."""
        return await self._runner.listing.all_readable(session, pattern, operation)

    async def flush(self, session: Session, databases: list[int]) -> None:
        """Delete what the controller may delete here. Records under no DataPolicy are their owners' alone."""
        self._authorizer.permit(session.caller, rules.ADMINISTER, "flush")
        if not self._configuration.spec.allow_flush:
            raise self._recorder.refuse(session.caller, "flush", "role", "the store does not set allowFlush")
        self._local.bulk.require_ready()
        try:
            for db in databases:
                flushing = session.fork()
                flushing.select(db)
                await self._local.bulk.delete(flushing, Query("deletem"), is_flush=True)
        except Unavailable:  # it goes a chunk at a time, so some records may be gone
            raise OutcomeUnknown("the flush was cut short") from None
