"""Requests on records for a caller that can wait: commands, metadata, and queries of the policy language."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from typing import Any, Protocol

from gdpruler.commands.table import COMMANDS, lookup
from gdpruler.datatypes.keyspace import WouldBlock
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.execution.bulk import Bulk, Page
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.inspecting import Inspector
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.writing import Pinning
from gdpruler.policy.query import Query

SINGLE = {"get": COMMANDS[b"get"], "put": COMMANDS[b"set"], "delete": COMMANDS[b"del"]}


class Requests(Protocol):
    """With shards, each goes to the enforcers that have the records."""

    async def execute(self, session: Session, arguments: list[bytes]) -> Reply:
        """One data command. A blocking one does not wait."""

    async def metadata(self, session: Session, key: bytes) -> dict[str, Any] | None: ...

    async def explain(
        self, session: Session, key: bytes, entity: str, purposes: list[str], item: list[bytes] | None = None
    ) -> dict[str, Any]: ...

    async def single(self, session: Session, query: Query) -> Reply:
        """get, put or delete."""

    def pages(self, session: Session, query: Query) -> AsyncIterator[Page]:
        """getm: pairs of key and value, or of key and metadata."""

    async def count(self, session: Session, query: Query) -> int:
        """putm or deletem. A client that hangs up does not stop it."""


class LocalRequests:
    def __init__(self, runner: Runner, inspector: Inspector, bulk: Bulk) -> None:
        self.inspector = inspector
        self.bulk = bulk
        self._runner = runner

    async def execute(self, session: Session, arguments: list[bytes]) -> Reply:
        command = lookup(arguments)
        if command.handler is None:
            raise CommandError(f"{command.name} needs a connection")
        try:
            return await self._runner.atomically(
                lambda e: e.run(session.caller, session.db, command, arguments)
            )
        except WouldBlock as blocked:
            return blocked.on_timeout

    async def metadata(self, session: Session, key: bytes) -> dict[str, Any] | None:
        return await self._runner.atomically(lambda e: self.inspector.metadata(e.transaction, session, key))

    async def explain(
        self, session: Session, key: bytes, entity: str, purposes: list[str], item: list[bytes] | None = None
    ) -> dict[str, Any]:
        return await self._runner.atomically(
            lambda e: self.inspector.explain(e.transaction, session, key, entity, purposes, item)
        )

    async def single(self, session: Session, query: Query) -> Reply:
        return await self._runner.atomically(lambda executor: self.run_single(executor, session, query))

    def run_single(self, executor: Executor, session: Session, query: Query) -> Reply:
        """Within a transaction."""
        session, key, transaction = session.for_query(query), query.key or b"", executor.transaction
        conditions = [f for f in query.filters if not (f.field == "purposes" and f.is_plain)]
        if conditions and not self.inspector.holds(transaction, session, query, conditions):
            return 0 if query.operation == "delete" else None
        is_put = query.operation == "put"
        arguments = [b"set", key, query.value] if is_put else [query.operation.encode(), key]
        pinning = Pinning.of(query, transaction.now) if is_put else None
        return executor.run(
            session.caller, session.db, SINGLE[query.operation], arguments, query.operation, pinning
        )

    def pages(self, session: Session, query: Query) -> AsyncIterator[Page]:
        return (self.bulk.read_metadata if query.metadata else self.bulk.read)(
            session.for_query(query), query
        )

    async def count(self, session: Session, query: Query) -> int:
        operation = self.bulk.pin if query.operation == "putm" else self.bulk.delete
        return await asyncio.shield(operation(session.for_query(query), query))
