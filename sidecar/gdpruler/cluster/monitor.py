"""The monitor of one node, which answers for the whole store."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

from gdpruler.cluster.core import ClusterCore, ClusterHotPath, ClusterTransaction, ClusterUpkeep
from gdpruler.cluster.fanout.counts import merge_counts, sample_of
from gdpruler.cluster.fanout.forwarding import pack_query, pack_session, unpack_query, unpack_session
from gdpruler.cluster.fanout.keys import ClusterKeys
from gdpruler.cluster.fanout.rights import ClusterRights
from gdpruler.cluster.rpc.peers import RpcContext, gather_settled
from gdpruler.cluster.slots.local import HOLD_SECONDS, Redirect, SlotNotReady
from gdpruler.commands.table import lookup
from gdpruler.datatypes.replies import Reply
from gdpruler.errors import CommandError, Denied, GdprulerError, Unavailable
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.execution import queries
from gdpruler.monitor.maintenance.manifests import declare_again
from gdpruler.monitor.monitor import Monitor
from gdpruler.policy.policies import Policies
from gdpruler.policy.query import Query
from gdpruler.resources.bundle import Bundle
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.records.addresses import slot_of


class ClusterMonitor(Monitor):
    rights: ClusterRights
    keys: ClusterKeys

    def __init__(self, core: ClusterCore, bundle: Bundle, ledger_folder: Path, progress: Progress) -> None:
        super().__init__(core, bundle, ledger_folder, progress)
        self.node = node = core.node
        node.on_manifest_event = self._on_manifest_event
        self.hot = ClusterHotPath(core)
        self.rights = ClusterRights(core, node.peers, node.replicator, node.slots, node.locks)
        self.keys = ClusterKeys(core, node.state, node.engine, node.peers, node.slots, node.locks)
        self.upkeep = ClusterUpkeep(core, ledger_folder, progress)
        self.chores += [self.keys.catch_up, self._declare_again, self.node.failover.replace_lost_enforcer]
        self._cluster_core = core
        # The ledger that we catch up with may say something else than our manifests.
        self._must_declare = True
        self.node.peers.services |= {
            "single": self._single_here,
            "pages": self._pages_here,
            "count": self._count_here,
            "census": self._census_here,
        }

    def transaction(self) -> ClusterTransaction:
        return ClusterTransaction(self._cluster_core, self.listing)

    def status(self) -> dict[str, Any]:
        return super().status() | {"cluster": self.node.status()}

    async def store_status(self, session: Session) -> dict[str, Any]:
        """It does not fail for a missing member, since it is where one looks for that."""
        status, node = self.status_for(session), self.node
        found = await gather_settled(
            node.peers.call(m, "census") for m in node.state.topology.members.values()
        )
        counts = [each for each in found if not isinstance(each, GdprulerError)]
        status["cluster"] |= {
            "missing": [str(each) for each in found if isinstance(each, GdprulerError)],
            "nodes": [each["node"] for each in counts],
        }
        total = merge_counts(counts)
        del total["byPolicy"]
        return status | total | {"log": status["log"] | total["log"]}

    async def census(self) -> dict[str, Any]:
        async with self.node.locks.every_shard() as fanout:
            return merge_counts(await fanout.each("census"))

    async def execute(self, session: Session, arguments: list[bytes]) -> Any:
        keys = lookup(arguments).keys(arguments)
        if not keys:
            return await super().execute(session, arguments)
        return await self._at_owner(session, keys[0], "execute", arguments)

    async def metadata(self, session: Session, key: bytes) -> Any:
        return await self._at_owner(session, key, "metadata", key)

    async def explain(self, session: Session, key: bytes, entity: str, purposes: list[str]) -> Any:
        return await self._at_owner(session, key, "explain", key, entity, purposes)

    async def query(self, session: Session, query: bytes | str | Query) -> Reply:
        parsed = query if isinstance(query, Query) else self.parse(query)
        if parsed.operation not in queries.SINGLE:
            return await super().query(session, parsed)
        reply: Reply = await self._at_owner(session, parsed.key or b"", "query", pack_query(parsed))
        return reply

    def pages(self, session: Session, query: Query) -> AsyncIterator[list[Any]]:
        return super().pages(session, query) if query.operation == "getlogs" else self._pages(session, query)

    async def count(self, session: Session, query: Query) -> int:
        return await asyncio.shield(self._count(session, query))

    def _on_manifest_event(self, serial: int, changes_retention: bool) -> None:
        self._must_declare |= serial < self.bundle.serial
        if changes_retention:  # places every record anew
            table = self.core.table
            policies, table.policies = table.policies, Policies(())
            table.set_policies(policies)

    async def _declare_again(self) -> None:
        """An enforcer that lagged may have entered what our newer manifests have already undone."""
        if self._must_declare and not self.node.state.outage:
            async with self._applying:
                self._must_declare = False
                await declare_again(self.core, self.bundle)

    async def _erase_on_request(self, owner: bytes, request: str) -> dict[str, Any]:
        return await self.rights.erase_on_request(owner, request)

    async def _at_owner(self, session: Session, key: bytes, operation: str, *arguments: Any) -> Any:
        """For callers that cannot follow a redirection."""
        node, slot, deadline = self.node, slot_of(key), time.monotonic() + HOLD_SECONDS
        while True:
            try:
                node.slots.check(slot)
            except SlotNotReady as held:
                cause = str(held)
            except Redirect as redirect:
                asked = {"session": pack_session(session), "operation": operation, "arguments": arguments}
                try:
                    return await node.peers.call(redirect.member, "single", slot=slot, **asked)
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
                self.node.slots.check(slot, asking=True)
            except SlotNotReady:
                if time.monotonic() > deadline:
                    raise
                await self.node.state.wait()
            else:
                return await self._single(unpack_session(self.core, session), operation, *arguments)

    async def _single(self, session: Session, operation: str, *arguments: Any) -> Any:
        if operation == "query":
            return await super().query(session, unpack_query(*arguments))
        local: dict[str, Callable[..., Awaitable[Any]]] = {
            "execute": super().execute,
            "metadata": super().metadata,
            "explain": super().explain,
        }
        return await local[operation](session, *arguments)

    async def _pages(self, session: Session, query: Query) -> AsyncIterator[list[Any]]:
        async with self.node.locks.every_shard() as fanout:
            for client in fanout.clients:
                async for page in client.stream(
                    "pages", session=pack_session(session), query=pack_query(query)
                ):
                    yield list(map(tuple, page))

    async def _pages_here(
        self, context: RpcContext, session: dict[str, Any], query: dict[str, Any]
    ) -> AsyncIterator[list[Any]]:
        async for page in super().pages(unpack_session(self.core, session), unpack_query(query)):
            yield page

    async def _count(self, session: Session, query: Query) -> int:
        """As on one node, it is a denial only if nothing at all was allowed."""
        asked = {"session": pack_session(session), "query": pack_query(query)}
        async with self.node.locks.every_shard() as fanout:
            self.node.replicator.require_quorum()
            ended = await gather_settled(client.call("count", **asked) for client in fanout.clients)
        total: int = sum(count for count in ended if not isinstance(count, GdprulerError))
        errors = [error for error in ended if isinstance(error, GdprulerError)]
        for error in sorted(errors, key=lambda error: isinstance(error, Denied)):
            if not total or not isinstance(error, Denied):
                raise error
        return total

    async def _count_here(self, context: RpcContext, session: dict[str, Any], query: dict[str, Any]) -> int:
        return await super().count(unpack_session(self.core, session), unpack_query(query))

    async def _census_here(self, context: RpcContext) -> dict[str, Any]:
        status = await super().census()
        shown = {name: status[name] for name in ("ready", "reason", "records", "policyDigest", "log")}
        node = {name: status["cluster"][name] for name in ("id", "role", "slots", "lastRecovery")} | shown
        return status | {"sample": sample_of(self.core.table), "node": node}
