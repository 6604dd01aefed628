"""The monitor's `Requests`: each goes to the enforcer that has its key, or to all.

This serves callers that cannot follow a redirection: HTTP, the console and the query language.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from gdpruler.cluster.fanout.forwarding import pack_query, pack_session, unpack_query, unpack_session
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.rpc.peers import CallCutShort, Peers, RpcContext, gather_outcomes
from gdpruler.cluster.slots.local import SLOT_WAIT_SECONDS, LocalSlots, Redirect, SlotNotReady
from gdpruler.cluster.state import ClusterState
from gdpruler.commands.table import lookup
from gdpruler.errors import CommandError, Denied, GdprulerError, OutcomeUnknown, Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.execution.requests import Requests
from gdpruler.policy.query import Query
from gdpruler.polling import Deadline
from gdpruler.storage.records.addresses import slot_of

_RETRY_SECONDS = 0.02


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
        peers.offer("single", self._single_here)
        peers.offer("pages", self._pages_here)
        peers.offer("count", self._count_here)

    # Requests on one key.

    async def execute(self, session: Session, arguments: list[bytes]) -> Any:
        command = lookup(arguments)
        keys = command.keys(arguments)
        if not keys:
            return await self._local.execute(session, arguments)
        return await self._run_at_owner(session, keys[0], "execute", [arguments], writes=command.writes)

    async def metadata(self, session: Session, key: bytes) -> Any:
        return await self._run_at_owner(session, key, "metadata", [key])

    async def explain(
        self, session: Session, key: bytes, entity: str, purposes: list[str], item: list[bytes] | None = None
    ) -> Any:
        arguments: list[Any] = [key, entity, purposes]
        if item:  # the first release takes no further argument
            arguments.append(item)
        return await self._run_at_owner(session, key, "explain", arguments)

    async def single(self, session: Session, query: Query) -> Any:
        writes = query.operation != "get"
        return await self._run_at_owner(
            session, query.key or b"", "query", [pack_query(query)], writes=writes
        )

    async def _run_at_owner(
        self, session: Session, key: bytes, operation: str, arguments: list[Any], *, writes: bool = False
    ) -> Any:
        """Run an operation at the enforcer that serves the key. Wait a little if its slot is not ready."""
        slot = slot_of(key)
        deadline = Deadline(SLOT_WAIT_SECONDS)
        while True:
            try:
                self._slots.check(slot)
            except SlotNotReady as not_ready:
                cause = str(not_ready)
            except Redirect as redirect:
                packed_session = pack_session(session)
                try:
                    return await self._peers.call(
                        redirect.member,
                        "single",
                        slot=slot,
                        session=packed_session,
                        operation=operation,
                        arguments=arguments,
                    )
                except Unavailable as error:
                    if writes and (isinstance(error, CallCutShort) or OutcomeUnknown.WORDS in str(error)):
                        raise OutcomeUnknown(f"{redirect.member.label} has failed") from None
                    raise
                except CommandError as error:
                    if error.code not in ("MOVED", "ASK"):
                        raise
                    cause = f"slot {slot} is moving"
            else:
                return await self._run_locally(session, operation, arguments)
            if deadline.has_passed:
                raise Unavailable(cause)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _single_here(
        self, context: RpcContext, slot: int, session: dict[str, Any], operation: str, arguments: list[Any]
    ) -> Any:
        deadline = Deadline(SLOT_WAIT_SECONDS)
        while True:
            try:
                self._slots.check(slot, asking=True)
            except SlotNotReady:
                if deadline.has_passed:
                    raise
                await self._state.wait()
            else:
                return await self._run_locally(unpack_session(self._sign_in, session), operation, arguments)

    async def _run_locally(self, session: Session, operation: str, arguments: list[Any]) -> Any:
        match operation:
            case "execute":
                return await self._local.execute(session, *arguments)
            case "metadata":
                return await self._local.metadata(session, *arguments)
            case "explain":
                return await self._local.explain(session, *arguments)
            case "query":
                (packed_query,) = arguments
                return await self._local.single(session, unpack_query(packed_query))
        raise KeyError(operation)

    # Requests on every shard.

    async def pages(self, session: Session, query: Query) -> AsyncIterator[list[Any]]:
        async with self._locks.every_shard() as fanout:
            for client in fanout.clients:
                pages = client.stream("pages", session=pack_session(session), query=pack_query(query))
                async for page in pages:
                    yield [tuple(row) for row in page]

    async def _pages_here(
        self, context: RpcContext, session: dict[str, Any], query: dict[str, Any]
    ) -> AsyncIterator[list[Any]]:
        async for page in self._local.pages(unpack_session(self._sign_in, session), unpack_query(query)):
            yield page

    async def count(self, session: Session, query: Query) -> int:
        """Run a bulk change on every shard, and return how many records it changed.

        It goes on if the caller goes away, so that the shards stay locked until all have finished.
        """
        return await asyncio.shield(self._count_everywhere(session, query))

    async def _count_everywhere(self, session: Session, query: Query) -> int:
        packed_session = pack_session(session)
        packed_query = pack_query(query)
        async with self._locks.every_shard() as fanout:
            self._replicator.require_quorum()
            outcomes = await gather_outcomes(
                client.call("count", session=packed_session, query=packed_query) for client in fanout.clients
            )
        return _total(outcomes)

    async def _count_here(self, context: RpcContext, session: dict[str, Any], query: dict[str, Any]) -> int:
        return await self._local.count(unpack_session(self._sign_in, session), unpack_query(query))


def _total(outcomes: list[int | GdprulerError]) -> int:
    """Add up the shards' counts. As on one node, it is a denial only if nothing at all was allowed."""
    total = 0
    denials = []
    for outcome in outcomes:
        if isinstance(outcome, Denied):
            denials.append(outcome)
        elif isinstance(outcome, GdprulerError):
            raise outcome
        else:
            total += outcome
    if denials and total == 0:
        raise denials[0]
    return total
