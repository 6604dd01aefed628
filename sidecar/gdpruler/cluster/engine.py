"""What an enforcer asks of its node of a Redis Cluster, beyond records."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any, NamedTuple

from gdpruler.cluster.topology import Member, Topology
from gdpruler.errors import Unavailable
from gdpruler.polling import Deadline
from gdpruler.redis_info import parse_info
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.engines.redis_admin import ADMIN_SECONDS
from gdpruler.storage.engines.redis_connection import RedisCommand
from gdpruler.storage.records.addresses import slot_tags

_EVERY_KEY = 1 << 31
_MIGRATE_TIMEOUT_MS = 2000
_REPLICA_TIMEOUT_MS = 5000
_NEW_EPOCH_SECONDS = 2
_LOOK_EVERY_SECONDS = 0.05
# Lets the next command use a slot that is being imported.
_ASKING: RedisCommand = ("ASKING",)


class EngineSnapshot(NamedTuple):
    text: str  # of CLUSTER NODES
    topology: Topology
    cluster: dict[str, str]  # CLUSTER INFO
    info: dict[str, str]  # INFO on the server and on replication


class ClusterEngine:
    def __init__(self, engine: RedisEngine) -> None:
        self.host = engine.target.host
        self._engine = engine

    @property
    def available(self) -> bool:
        return self._engine.available

    # Questions on the records' connection, so that no answer is older than a reply that came before it.

    async def snapshot(self) -> EngineSnapshot:
        nodes, cluster, info = await self._engine.call_in_order(
            [("CLUSTER", "NODES"), ("CLUSTER", "INFO"), ("INFO", "server", "replication")]
        )
        text = nodes.decode(errors="replace")
        return EngineSnapshot(text, Topology.parse(text), parse_info(cluster), parse_info(info))

    async def keys_by_slot(self, slots: Iterable[int]) -> list[list[bytes]]:
        return await self._engine.call_in_order(
            [("CLUSTER", "GETKEYSINSLOT", slot, _EVERY_KEY) for slot in slots]
        )

    async def keys_in(self, slots: Iterable[int]) -> list[bytes]:
        return [key for keys in await self.keys_by_slot(slots) for key in keys]

    async def scan(self, slots: Iterable[int]) -> AsyncIterator[list[bytes]]:
        """Yield the slots' keys, in the form that indexing takes."""
        yield await self.keys_in(slots)

    # Admin commands.

    async def cluster(self, *arguments: str | int) -> None:
        """Send one CLUSTER command."""
        await self._engine.admin(("CLUSTER", *arguments))

    async def meet(self, addresses: Iterable[Sequence[Any]]) -> None:
        """Introduce the engine to others, each given as its address, port and bus port."""
        await self._admin([("CLUSTER", "MEET", *address) for address in addresses])

    async def forget(self, node_ids: Iterable[str]) -> None:
        await self._admin([("CLUSTER", "FORGET", node_id) for node_id in node_ids])

    async def take_over(self) -> None:
        """Make this replica the primary without a majority, in a later epoch than its primary's.

        TAKEOVER keeps the replica's own epoch if it knows of no later one. That can be its primary's too, if
        the two took it at the same time as they met. The other nodes would then never accept the replica.
        Calling an election begins a new epoch, even if nobody votes.
        """
        deadline = Deadline(_NEW_EPOCH_SECONDS)
        while (now := await self.snapshot()).topology.me.follows:
            # A replica gives its primary's epoch as its own.
            if int(now.cluster["cluster_current_epoch"]) > int(now.cluster["cluster_my_epoch"]):
                await self.cluster("FAILOVER", "TAKEOVER")
                return
            if deadline.has_passed:
                raise Unavailable("its engine cannot call an election so soon after the last one")
            await self.cluster("FAILOVER", "FORCE")
            await asyncio.sleep(_LOOK_EVERY_SECONDS)

    async def count_keys(self, slots: Sequence[int]) -> list[tuple[int, int]]:
        """Return each slot with the number of its keys."""
        counts = await self._admin([("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in slots])
        return list(zip(slots, counts, strict=True))

    async def set_slots(self, slots: Iterable[int], *state: str) -> None:
        await self._admin([("CLUSTER", "SETSLOT", slot, *state) for slot in slots])

    async def copy(self, keys: Sequence[bytes], target: Member) -> None:
        """Copy keys of one slot to another engine, which takes the same credentials as this one."""
        command: RedisCommand = ("MIGRATE", target.ip, target.port, "", 0, _MIGRATE_TIMEOUT_MS)
        command += ("COPY", "REPLACE")
        credentials = self._engine.target.credentials
        if credentials:
            command += ("AUTH2" if len(credentials) == 2 else "AUTH", *credentials)
        await self._engine.admin((*command, "KEYS", *keys))

    async def delete_imported(self, keys: Iterable[bytes]) -> None:
        """Delete keys of slots that are being imported."""
        commands: list[RedisCommand] = []
        for key in keys:
            commands += [_ASKING, ("DEL", key)]
        await self._admin(commands)

    async def replicate_deletes(self, keys: Iterable[bytes]) -> None:
        """Delete keys of slots that are being imported from the replicas and the append-only file too.

        Redis passes a DEL on only if the key exists, so each key is written first.
        """
        commands: list[RedisCommand] = []
        for key in keys:
            commands += [_ASKING, ("SET", key, ""), _ASKING, ("DEL", key)]
        await self._admin(commands)

    async def replicated(self, slot: int, replicas: int, milliseconds: int) -> int:
        """Wait as WAIT does, and return how many replicas have all that the engine has answered.

        `slot` must be one that takes writes.
        """
        # WAIT covers only its own connection's writes, so this connection makes one.
        key = slot_tags()[slot] + b"gdpruler:wait"
        write: list[RedisCommand] = [_ASKING, ("MULTI",), ("SET", key, ""), ("DEL", key), ("EXEC",)]
        seconds = ADMIN_SECONDS + milliseconds / 1000 if milliseconds else None
        replies = await self._engine.admin(*write, ("WAIT", replicas, milliseconds), seconds=seconds)
        return int(replies[-1])

    async def replicas_keep_up(self, topology: Topology, slot: int) -> bool:
        """Return whether all of this node's replicas soon have all that the engine has answered."""
        replicas = len(topology.replicas_of(topology.me))
        return replicas == 0 or await self.replicated(slot, replicas, _REPLICA_TIMEOUT_MS) >= replicas

    async def _admin(self, commands: list[RedisCommand]) -> list[Any]:
        return await self._engine.admin(*commands)
