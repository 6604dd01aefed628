"""The monitor's `Requests`: each goes to the enforcer that has its key, or to all."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from gdpruler.cluster.fanout.forwarding import pack_query, pack_session, unpack_query, unpack_session
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.rpc.peers import Peers, RpcContext, gather_settled
from gdpruler.cluster.slots.local import HOLD_SECONDS, LocalSlots, Redirect, SlotNotReady
from gdpruler.cluster.state import ClusterState
from gdpruler.commands.table import lookup
from gdpruler.errors import CommandError, Denied, GdprulerError, Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.execution.requests import Requests
from gdpruler.policy.query import Query
from gdpruler.storage.records.addresses import slot_of


class ClusterRequests:
    def __init__(
        self,
        local: Requests,
        sign_in: SignIn,
        state: ClusterState,
        peers: Peers,
        replicator: LedgerReplicator,
        slots: LocalSlots,
        locks: ShardLocks,
    ) -> None:
        self._local = local
        self._sign_in = sign_in
        self._state = state
        self._peers = peers
        self._replicator = replicator
        self._slots = slots
        self._locks = locks
        peers.services |= {"single": self._single_here, "pages": self._pages_here, "count": self._count_here}

    async def execute(self, session: Session, arguments: list[bytes]) -> Any:
        keys = lookup(arguments).keys(arguments)
        if not keys:
            return await self._local.execute(session, arguments)
        return await self._at_owner(session, keys[0], "execute", arguments)

    async def metadata(self, session: Session, key: bytes) -> Any:
        return await self._at_owner(session, key, "metadata", key)

    async def explain(
        self, session: Session, key: bytes, entity: str, purposes: list[str], item: list[bytes] | None = None
    ) -> Any:
        return await self._at_owner(session, key, "explain", key, entity, purposes, *([item] if item else []))

    async def single(self, session: Session, query: Query) -> Any:
        return await self._at_owner(session, query.key or b"", "query", pack_query(query))

    async def count(self, session: Session, query: Query) -> int:
        return await asyncio.shield(self._count(session, query))

    async def _at_owner(self, session: Session, key: bytes, operation: str, *arguments: Any) -> Any:
        """For callers that cannot follow a redirection."""
        slot, deadline = slot_of(key), time.monotonic() + HOLD_SECONDS
        while True:
            try:
                self._slots.check(slot)
            except SlotNotReady as held:
                cause = str(held)
            except Redirect as redirect:
                asked = {"session": pack_session(session), "operation": operation, "arguments": arguments}
                try:
                    return await self._peers.call(redirect.member, "single", slot=slot, **asked)
                except CommandError as error:
                    if error.code not in ("MOVED", "ASK"):
                        raise
                    cause = f"slot {slot} is moving"
            else:
                return await self._single(session, operation, *arguments)
            if time.monotonic() > deadline:
                raise Unavailable(cause)
            await asyncio.sleep(0.02)

    async def _single_here(
        self, context: RpcContext, slot: int, session: dict[str, Any], operation: str, arguments: list[Any]
    ) -> Any:
        deadline = time.monotonic() + HOLD_SECONDS
        while True:
            try:
                self._slots.check(slot, asking=True)
            except SlotNotReady:
                if time.monotonic() > deadline:
                    raise
                await self._state.wait()
            else:
                return await self._single(unpack_session(self._sign_in, session), operation, *arguments)

    async def _single(self, session: Session, operation: str, *arguments: Any) -> Any:
        if operation == "query":
            return await self._local.single(session, unpack_query(*arguments))
        local: dict[str, Callable[..., Awaitable[Any]]] = {
            "execute": self._local.execute,
            "metadata": self._local.metadata,
            "explain": self._local.explain,
        }
        return await local[operation](session, *arguments)

    async def pages(self, session: Session, query: Query) -> AsyncIterator[list[Any]]:
        async with self._locks.every_shard() as fanout:
            for client in fanout.clients:
                async for page in client.stream(
                    "pages", session=pack_session(session), query=pack_query(query)
                ):
                    yield list(map(tuple, page))

    async def _pages_here(
        self, context: RpcContext, session: dict[str, Any], query: dict[str, Any]
    ) -> AsyncIterator[list[Any]]:
        async for page in self._local.pages(unpack_session(self._sign_in, session), unpack_query(query)):
            yield page

    async def _count(self, session: Session, query: Query) -> int:
        """As on one node, it is a denial only if nothing at all was allowed."""
        asked = {"session": pack_session(session), "query": pack_query(query)}
        async with self._locks.every_shard() as fanout:
            self._replicator.require_quorum()
            ended = await gather_settled(client.call("count", **asked) for client in fanout.clients)
        total: int = sum(count for count in ended if not isinstance(count, GdprulerError))
        errors = [error for error in ended if isinstance(error, GdprulerError)]
        for error in sorted(errors, key=lambda error: isinstance(error, Denied)):
            if not total or not isinstance(error, Denied):
                raise error
        return total

    async def _count_here(self, context: RpcContext, session: dict[str, Any], query: dict[str, Any]) -> int:
        return await self._local.count(unpack_session(self._sign_in, session), unpack_query(query))
