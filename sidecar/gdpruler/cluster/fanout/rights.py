"""Export and erasure on every shard. Consent needs nothing more than the shared ledger."""

from __future__ import annotations

import time
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

from gdpruler.cluster.fanout.forwarding import pack_session, unpack_session
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.errors import Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.ledger import LedgerWriter
from gdpruler.monitor.rights.erasure import Eraser
from gdpruler.monitor.rights.export import Exporter
from gdpruler.policy import rules
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.file import Event

# Each attempt that gets as far as the ledger also erases what was written since the one before.
RETRY_SECONDS = 30


class ClusterRights:
    def __init__(
        self,
        eraser: Eraser,
        exporter: Exporter,
        index: Index,
        authorizer: Authorizer,
        ledger: LedgerWriter,
        sign_in: SignIn,
        peers: Peers,
        replicator: LedgerReplicator,
        slots: LocalSlots,
        locks: ShardLocks,
    ) -> None:
        self._eraser = eraser
        self._exporter = exporter
        self._index = index
        self._authorizer = authorizer
        self._ledger = ledger
        self._sign_in = sign_in
        self._replicator = replicator
        self._slots = slots
        self._locks = locks
        self._retry_at: dict[str, float] = {}
        peers.services |= {
            "export": self._export_here,
            "held": self._count_here,
            "erase": self._erase_here,
            "erase-rest": self._erase_rest,
        }

    async def erase(
        self, session: Session | None, owner: bytes, request: str | None, earlier: Event | None
    ) -> dict[str, Any]:
        """Each shard makes its own entry, by its own clock, so the entry is above all that it has written."""
        if request and not self._slots.serves(0):  # the owner of slot 0 runs it
            raise Unavailable("another enforcer runs the request")
        if request and time.monotonic() < self._retry_at.get(request, 0):
            raise Unavailable("the request failed a moment ago")
        await self._eraser.prepare()
        asked = {"session": session and pack_session(session), "owner": owner}
        async with self._locks.every_shard(erasing=True) as fanout:
            self._replicator.require_quorum()
            held = earlier["held"] if earlier else sum(await fanout.each("held", owner=owner))
            if request:
                self._retry_at[request] = time.monotonic() + RETRY_SECONDS
            done = await fanout.each("erase", **asked, request=request, held=held)
            # Another shard's entry may cover what was written here while the erasure ran.
            erased = sum(count for _, count in done) + sum(await fanout.each("erase-rest", **asked))
        caller = session.caller if session else None
        return await self._eraser.conclude(caller, done[0][0], owner, max(erased, held if earlier else 0))

    async def records(self, session: Session, owner: bytes) -> AsyncGenerator[list[dict[str, Any]], None]:
        async with self._locks.every_shard() as fanout:
            for client in fanout.clients:
                async for page in client.stream("export", session=pack_session(session), owner=owner):
                    yield page

    async def _export_here(
        self, context: RpcContext, session: dict[str, Any], owner: bytes
    ) -> AsyncIterator[list[dict[str, Any]]]:
        asker = unpack_session(self._sign_in, session)
        self._authorizer.permit(asker.caller, rules.EXPORT, "export", owner)
        async for page in self._exporter.records(asker, owner):
            yield page

    async def _count_here(self, context: RpcContext, owner: bytes) -> int:
        await self._eraser.prepare()
        return self._index.subject(owner).size

    async def _erase_here(
        self,
        context: RpcContext,
        session: dict[str, Any] | None,
        owner: bytes,
        request: str | None,
        held: int,
    ) -> list[Any]:
        caller = self._permitted(session, owner)
        await self._eraser.prepare()
        event = self._eraser.enter(owner, request, held)
        await self._ledger.file.sync()
        count = await self._eraser.delete_erased(caller, owner)
        await self._ledger.settled()
        return [event, count]

    async def _erase_rest(self, context: RpcContext, session: dict[str, Any] | None, owner: bytes) -> int:
        return await self._eraser.delete_erased(self._permitted(session, owner), owner)

    def _permitted(self, session: dict[str, Any] | None, owner: bytes) -> Caller | None:
        if session is None:
            return None
        caller = unpack_session(self._sign_in, session).caller
        self._authorizer.permit(caller, rules.ERASE, "erase", owner)
        return caller
