"""Export and erasure on every shard. Consent needs nothing more than the shared ledger."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Any

from gdpruler.cluster.fanout.forwarding import pack_session, unpack_session
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.replication.replicator import LedgerReplicator
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.errors import Unavailable
from gdpruler.monitor.auth.callers import Caller
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import Core
from gdpruler.monitor.rights.consent import Rights
from gdpruler.monitor.rights.erasure import conclude, delete_erased
from gdpruler.monitor.rights.export import exported_records
from gdpruler.policy import rules
from gdpruler.policy.names import check_owner
from gdpruler.storage.ledger import state as standing

# Each attempt that gets as far as the ledger also erases what was written since the one before.
RETRY_SECONDS = 30


class ClusterRights(Rights):
    def __init__(
        self, core: Core, peers: Peers, replicator: LedgerReplicator, slots: LocalSlots, locks: ShardLocks
    ) -> None:
        super().__init__(core)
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

    async def erase(self, session: Session, owner: bytes) -> dict[str, Any]:
        self._core.permit(session.caller, rules.ERASE, "erase", check_owner(owner))
        return await asyncio.shield(self._erase(session, owner, None))

    async def erase_on_request(self, owner: bytes, request: str) -> dict[str, Any]:
        core = self._core
        event = core.store.standing.requests.get((request, core.store.addresses.pseudonym(owner)))
        if event is not None and event["kind"] == standing.RECEIPT:
            await core.ledger.sync()
            return dict(event["receipt"])
        if not self._slots.serves(0) or core.outages:  # the owner of slot 0 runs it
            raise Unavailable("another enforcer runs the request")
        if time.monotonic() < self._retry_at.get(request, 0):
            raise Unavailable("the request failed a moment ago")
        self._retry_at.pop(request, None)
        return await self._erase(None, owner, request, event and event["held"])

    async def _erase(
        self, session: Session | None, owner: bytes, request: str | None, first_held: Any = None
    ) -> dict[str, Any]:
        """Each shard makes its own entry, by its own clock, so the entry is above all that it has written."""
        core = self._core
        core.require_log()
        core.require_ledger()
        asked = {"session": session and pack_session(session), "owner": owner}
        async with self._locks.every_shard(erasing=True) as fanout:
            self._replicator.require_quorum()
            held = sum(await fanout.each("held", owner=owner)) if first_held is None else first_held
            if request:
                self._retry_at[request] = time.monotonic() + RETRY_SECONDS
            done = await fanout.each("erase", **asked, request=request, held=held)
            # Another shard's entry may cover what was written here while the erasure ran.
            erased = sum(count for _, count in done) + sum(await fanout.each("erase-rest", **asked))
        caller = session.caller if session else None
        return await conclude(core, caller, done[0][0], owner, max(erased, first_held or 0))

    async def _records(self, session: Session, owner: bytes) -> AsyncIterator[list[dict[str, Any]]]:
        async with self._locks.every_shard() as fanout:
            for client in fanout.clients:
                async for page in client.stream("export", session=pack_session(session), owner=owner):
                    yield page

    async def _export_here(
        self, context: RpcContext, session: dict[str, Any], owner: bytes
    ) -> AsyncIterator[list[dict[str, Any]]]:
        core, asker = self._core, unpack_session(self._core, session)
        core.permit(asker.caller, rules.EXPORT, "export", owner)
        async for page in exported_records(core, asker, owner):
            await core.logged()
            yield page

    async def _count_here(self, context: RpcContext, owner: bytes) -> int:
        return self._core.table.subject(owner).size

    async def _erase_here(
        self,
        context: RpcContext,
        session: dict[str, Any] | None,
        owner: bytes,
        request: str | None,
        held: int,
    ) -> list[Any]:
        core, caller = self._core, self._eraser(session, owner)
        core.require_serving()
        core.require_log()
        core.require_ledger()
        event = core.enter(
            standing.ERASE, owner=core.store.addresses.pseudonym(owner), request=request, held=held
        )
        await core.ledger.sync()
        count = await delete_erased(core, caller, owner)
        await core.settled()
        return [event, count]

    async def _erase_rest(self, context: RpcContext, session: dict[str, Any] | None, owner: bytes) -> int:
        return await delete_erased(self._core, self._eraser(session, owner), owner)

    def _eraser(self, session: dict[str, Any] | None, owner: bytes) -> Caller | None:
        if session is None:
            return None
        caller = unpack_session(self._core, session).caller
        self._core.permit(caller, rules.ERASE, "erase", owner)
        return caller
