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
    """Requests on the whole store. With shards, each goes to the enforcers that have the records."""

    async def execute(self, session: Session, arguments: list[bytes]) -> Reply:
        """Run one data command. A blocking one does not wait."""

    async def metadata(self, session: Session, key: bytes) -> dict[str, Any] | None: ...

    async def explain(
        self, session: Session, key: bytes, entity: str, purposes: list[str], item: list[bytes] | None = None
    ) -> dict[str, Any]: ...

    async def single(self, session: Session, query: Query) -> Reply:
        """Run a get, put or delete."""

    def pages(self, session: Session, query: Query) -> AsyncIterator[Page]:
        """Run a getm, and yield pairs of key and value, or of key and metadata."""

    async def count(self, session: Session, query: Query) -> int:
        """Run a putm or deletem, and return its count. A client that hangs up does not stop it."""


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
            return await self._runner.for_client(
                lambda executor: executor.run(session.caller, session.db, command, arguments)
            )
        except WouldBlock as blocked:
            return blocked.on_timeout

    async def metadata(self, session: Session, key: bytes) -> dict[str, Any] | None:
        return await self._runner.atomically(
            lambda executor: self.inspector.metadata(executor.transaction, session, key)
        )

    async def explain(
        self, session: Session, key: bytes, entity: str, purposes: list[str], item: list[bytes] | None = None
    ) -> dict[str, Any]:
        return await self._runner.atomically(
            lambda executor: self.inspector.explain(
                executor.transaction, session, key, entity, purposes, item
            )
        )

    async def single(self, session: Session, query: Query) -> Reply:
        return await self._runner.for_client(lambda executor: self.run_single(executor, session, query))

    def run_single(self, executor: Executor, session: Session, query: Query) -> Reply:
        """Run a get, put or delete inside a transaction that is under way."""
        session = session.for_query(query)
        transaction = executor.transaction
        # A plain filter on purposes declares them, and is no condition on the record.
        conditions = [each for each in query.filters if not (each.field == "purposes" and each.is_plain)]
        if conditions and not self.inspector.meets(transaction, session, query, conditions):
            return 0 if query.operation == "delete" else None
        command = SINGLE[query.operation]
        arguments = [command.name.encode(), query.key or b""]
        pinning = None
        if query.operation == "put":
            arguments.append(query.value)
            pinning = Pinning(query, transaction.now)
        return executor.run(session.caller, session.db, command, arguments, query.operation, pinning)

    def pages(self, session: Session, query: Query) -> AsyncIterator[Page]:
        session = session.for_query(query)
        if query.metadata:
            return self.bulk.read_metadata(session, query)
        return self.bulk.read(session, query)

    async def count(self, session: Session, query: Query) -> int:
        session = session.for_query(query)
        if query.operation == "putm":
            return await asyncio.shield(self.bulk.pin(session, query))
        return await asyncio.shield(self.bulk.delete(session, query))
