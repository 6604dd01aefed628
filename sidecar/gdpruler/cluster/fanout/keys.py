"""Key generations across all shards."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Collection
from typing import Any

from gdpruler.cluster.core import ClusterCore
from gdpruler.cluster.fanout.forwarding import pack_session, unpack_session
from gdpruler.cluster.rpc.peers import Guest, results
from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.maintenance.keys import Keys

_REPLICA_MILLISECONDS = 5000


class ClusterKeys(Keys):
    def __init__(self, core: ClusterCore) -> None:
        super().__init__(core)
        self._node = core.node
        self._changing = asyncio.Lock()
        core.node.peers.services |= {
            "key-usage": self._usage_here,
            "key-change": self._change_here,
            "key-unused": self._confirm_here,
            "key-purge": self._purge_here,
            "keyring": self._give,
            "keyring-take": self._take,
        }

    async def report(self, session: Session) -> dict[str, Any]:
        status, usage = self.status(session), Counter[int]()
        async with self._node.tours.of_every_shard() as tour:
            for counts in await tour.each("key-usage"):
                usage.update(counts)
        return status | {"generations": {str(n): count for n, count in sorted(usage.items())}}

    async def change(self, session: Session, retire: int | None) -> dict[str, Any]:
        """One enforcer makes every change, or two could give one number to different keys."""
        self.status(session)
        leader = self._node.topology.primaries[0]
        await self._node.peers.call(leader, "key-change", session=pack_session(session), retire=retire)
        return await self.report(session)

    async def confirm_unused(self, generations: Collection[int]) -> None:
        async with self._node.tours.of_every_shard() as tour:
            await tour.each("key-unused", generations=list(generations))
        await self._everyone("key-purge", generations=list(generations))

    async def catch_up(self) -> None:
        """Without an operator, one that missed a rotation takes the keys from one that did not."""
        node = self._node
        if self.keeper is not None and node.lacks_keys:
            newest = max(
                node.topology.members.values(), key=lambda m: node.cards.get(m.id, {}).get("generation", 0)
            )
            await self._take(Guest(), await node.peers.call(newest, "keyring"))

    async def _everyone(self, service: str, **arguments: Any) -> list[Any]:
        node = self._node
        return await results(node.peers.call(m, service, **arguments) for m in node.topology.members.values())

    async def _usage_here(self, guest: Guest) -> dict[int, int]:
        return self.usage()

    async def _change_here(self, guest: Guest, session: dict[str, Any], retire: int | None) -> None:
        async with self._changing:
            for wrapped in await self._everyone("keyring"):
                if self._unwrap(wrapped).current > self._core.store.sealer.generation:
                    await self._take(guest, wrapped)
            await super().change(unpack_session(self._core, session), retire)
            await self._everyone("keyring-take", wrapped=self._core.store.sealer.keyring.wrap())

    async def _confirm_here(self, guest: Guest, generations: list[int]) -> None:
        node, usage = self._node, self.usage()
        self._require_rotated(generations)
        for generation in generations:
            if count := usage.get(generation):
                raise CommandError(
                    f"key generation {generation} still seals {count} records on {node.topology.me.label}"
                )
        await self._core.engine_answered()
        replicas = len(node.topology.replicas_of(node.topology.me))
        slot = node.shard.served_ranges[0][0]
        if replicas and await node.engine.replicated(slot, replicas, _REPLICA_MILLISECONDS) < replicas:
            raise Unavailable("a replica is behind, and a failover would bring back the old records")

    async def _purge_here(self, guest: Guest, generations: list[int]) -> None:
        self._require_rotated(generations)
        await self.make_durable()

    def _require_rotated(self, generations: list[int]) -> None:
        if max(generations, default=0) >= self._core.store.sealer.generation:
            raise Unavailable("it does not have the newest key generation yet")

    async def _give(self, guest: Guest) -> bytes:
        return self._core.store.sealer.keyring.wrap()

    async def _take(self, guest: Guest, wrapped: bytes) -> None:
        ours, keyring = self._core.store.sealer.keyring, self._unwrap(wrapped)
        if keyring == ours:
            return
        shared = keyring.generations.keys() & ours.generations.keys()
        if keyring.current < ours.current or any(
            keyring.generations[n] != ours.generations[n] for n in shared
        ):
            raise CommandError("two enforcers have different keys for one generation")
        if self.keeper is None:
            raise CommandError("the operator keeps this enforcer's keys")
        self._require_unused(keyring)
        try:
            self.keeper(keyring)
        except OSError as error:
            raise Unavailable(f"the keyring cannot be written: {error.strerror}") from None
        self.use(keyring)

    def _unwrap(self, wrapped: bytes) -> Keyring:
        return Keyring.unwrap(self._core.store.sealer.keyring.root, wrapped)
