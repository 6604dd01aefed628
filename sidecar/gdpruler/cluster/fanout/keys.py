"""The monitor's `Rotation`: key generations across all shards.

- The first primary makes every change, or two enforcers could give one number to different keys.
- A generation is retired only when no shard, no replica and no engine's file has a record under it.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Collection
from typing import Any

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.fanout.forwarding import pack_session, unpack_session
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import first_slot
from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.maintenance.keys import Keys
from gdpruler.storage.store import Store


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
        peers.offer("key-usage", self._usage_here)
        peers.offer("key-change", self._change_here)
        peers.offer("key-unused", self._confirm_here)
        peers.offer("key-purge", self._purge_here)
        peers.offer("keyring", self._keyring_here)
        peers.offer("keyring-take", self._take_here)

    async def report(self, session: Session) -> dict[str, Any]:
        report = await self._local.report(session)
        usage: Counter[int] = Counter()
        async with self._locks.every_shard() as fanout:
            for counts in await fanout.each("key-usage"):
                usage.update(counts)
        return report | {"generations": {str(number): count for number, count in sorted(usage.items())}}

    async def change(self, session: Session, retire: int | None) -> dict[str, Any]:
        """Add a generation, or retire one, and return the report."""
        await self._local.report(session)  # a caller who may not is refused here
        leader = self._state.topology.primaries[0]
        await self._peers.call(leader, "key-change", session=pack_session(session), retire=retire)
        return await self.report(session)

    async def confirm_unused(self, generations: Collection[int]) -> None:
        """Raise unless no record under those generations is left anywhere."""
        async with self._locks.every_shard() as fanout:
            await fanout.each("key-unused", generations=list(generations))
        await self._call_everyone("key-purge", generations=list(generations))

    async def catch_up(self) -> None:
        """Take a missed rotation's keys from another enforcer, where no operator would bring them."""
        if self._local.keeper is not None and self._state.lacks_keys:
            newest = max(self._state.topology.members.values(), key=self._state.key_generation_of)
            self._take(self._unwrap(await self._peers.call(newest, "keyring")))

    async def _call_everyone(self, service: str, **arguments: Any) -> list[Any]:
        return await self._peers.call_each(self._state.topology.members.values(), service, **arguments)

    async def _usage_here(self, context: RpcContext) -> dict[int, int]:
        return await self._local.usage()

    async def _change_here(self, context: RpcContext, session: dict[str, Any], retire: int | None) -> None:
        async with self._changing:
            # An earlier leader may have made a change that did not reach this one.
            for wrapped in await self._call_everyone("keyring"):
                keyring = self._unwrap(wrapped)
                if keyring.current > self._store.keyring.current:
                    self._take(keyring)
            await self._local.change(unpack_session(self._sign_in, session), retire, self)
            await self._call_everyone("keyring-take", wrapped=self._store.keyring.wrap())

    async def _confirm_here(self, context: RpcContext, generations: list[int]) -> None:
        usage = await self._local.usage()
        me = self._state.topology.me
        self._require_rotated(generations)
        for generation in generations:
            count = usage.get(generation)
            if count:
                raise CommandError(f"key generation {generation} still seals {count} records on {me.label}")
        await self._store.until_stored()
        slot = first_slot(self._slots.served_ranges)
        if not await self._engine.replicas_keep_up(self._state.topology, slot):
            raise Unavailable("a replica is behind, and a failover would bring back the old records")

    async def _purge_here(self, context: RpcContext, generations: list[int]) -> None:
        self._require_rotated(generations)
        await self._local.make_durable()

    async def _keyring_here(self, context: RpcContext) -> bytes:
        return self._store.keyring.wrap()

    async def _take_here(self, context: RpcContext, wrapped: bytes) -> None:
        self._take(self._unwrap(wrapped))

    def _require_rotated(self, generations: list[int]) -> None:
        if max(generations, default=0) >= self._store.keyring.current:
            raise Unavailable("it does not have the newest key generation yet")

    def _take(self, keyring: Keyring) -> None:
        """Use another enforcer's keys from now on, unless they are older or contradict ours."""
        own = self._store.keyring
        if keyring == own:
            return
        shared = keyring.generations.keys() & own.generations.keys()
        contradicts = any(keyring.generations[number] != own.generations[number] for number in shared)
        if contradicts or keyring.current < own.current:
            raise CommandError("two enforcers have different keys for one generation")
        self._local.keep(keyring)

    def _unwrap(self, wrapped: bytes) -> Keyring:
        return Keyring.unwrap(self._store.keyring.root, wrapped)
