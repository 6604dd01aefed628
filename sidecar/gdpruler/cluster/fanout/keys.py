"""The monitor's `Rotation`: key generations across all shards."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Collection
from typing import Any

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.forwarding import pack_session, unpack_session
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.rpc.peers import Peers, RpcContext, results
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.maintenance.keys import Keys
from gdpruler.storage.store import Store

_REPLICA_MILLISECONDS = 5000


class ClusterKeys:
    def __init__(
        self,
        local: Keys,
        store: Store,
        sign_in: SignIn,
        state: ClusterState,
        engine: ClusterEngine,
        peers: Peers,
        slots: LocalSlots,
        locks: ShardLocks,
    ) -> None:
        self._local = local
        self._store = store
        self._sign_in = sign_in
        self._state = state
        self._engine = engine
        self._peers = peers
        self._slots = slots
        self._locks = locks
        self._changing = asyncio.Lock()
        peers.services |= {
            "key-usage": self._usage_here,
            "key-change": self._change_here,
            "key-unused": self._confirm_here,
            "key-purge": self._purge_here,
            "keyring": self._give,
            "keyring-take": self._take,
        }

    async def report(self, session: Session) -> dict[str, Any]:
        status, usage = await self._local.report(session), Counter[int]()
        async with self._locks.every_shard() as fanout:
            for counts in await fanout.each("key-usage"):
                usage.update(counts)
        return status | {"generations": {str(n): count for n, count in sorted(usage.items())}}

    async def change(self, session: Session, retire: int | None) -> dict[str, Any]:
        """One enforcer makes every change, or two could give one number to different keys."""
        await self._local.report(session)
        leader = self._state.topology.primaries[0]
        await self._peers.call(leader, "key-change", session=pack_session(session), retire=retire)
        return await self.report(session)

    async def confirm_unused(self, generations: Collection[int]) -> None:
        async with self._locks.every_shard() as fanout:
            await fanout.each("key-unused", generations=list(generations))
        await self._everyone("key-purge", generations=list(generations))

    async def catch_up(self) -> None:
        """Without an operator, one that missed a rotation takes the keys from one that did not."""
        if self._local.keeper is not None and self._state.lacks_keys:
            newest = max(
                self._state.topology.members.values(),
                key=self._state.key_generation_of,
            )
            await self._take(RpcContext(), await self._peers.call(newest, "keyring"))

    async def _everyone(self, service: str, **arguments: Any) -> list[Any]:
        return await results(
            self._peers.call(m, service, **arguments) for m in self._state.topology.members.values()
        )

    async def _usage_here(self, context: RpcContext) -> dict[int, int]:
        return await self._local.usage()

    async def _change_here(self, context: RpcContext, session: dict[str, Any], retire: int | None) -> None:
        async with self._changing:
            for wrapped in await self._everyone("keyring"):
                if self._unwrap(wrapped).current > self._store.sealer.generation:
                    await self._take(context, wrapped)
            await self._local.change(unpack_session(self._sign_in, session), retire, self)
            await self._everyone("keyring-take", wrapped=self._store.sealer.keyring.wrap())

    async def _confirm_here(self, context: RpcContext, generations: list[int]) -> None:
        usage, me = await self._local.usage(), self._state.topology.me
        self._require_rotated(generations)
        for generation in generations:
            if count := usage.get(generation):
                raise CommandError(f"key generation {generation} still seals {count} records on {me.label}")
        await self._store.commits.drained()
        replicas = len(self._state.topology.replicas_of(me))
        slot = self._slots.served_ranges[0][0]
        if replicas and await self._engine.replicated(slot, replicas, _REPLICA_MILLISECONDS) < replicas:
            raise Unavailable("a replica is behind, and a failover would bring back the old records")

    async def _purge_here(self, context: RpcContext, generations: list[int]) -> None:
        self._require_rotated(generations)
        await self._local.make_durable()

    def _require_rotated(self, generations: list[int]) -> None:
        if max(generations, default=0) >= self._store.sealer.generation:
            raise Unavailable("it does not have the newest key generation yet")

    async def _give(self, context: RpcContext) -> bytes:
        return self._store.sealer.keyring.wrap()

    async def _take(self, context: RpcContext, wrapped: bytes) -> None:
        ours, keyring = self._store.sealer.keyring, self._unwrap(wrapped)
        if keyring == ours:
            return
        shared = keyring.generations.keys() & ours.generations.keys()
        if keyring.current < ours.current or any(
            keyring.generations[n] != ours.generations[n] for n in shared
        ):
            raise CommandError("two enforcers have different keys for one generation")
        self._local.keep(keyring)

    def _unwrap(self, wrapped: bytes) -> Keyring:
        return Keyring.unwrap(self._store.sealer.keyring.root, wrapped)
