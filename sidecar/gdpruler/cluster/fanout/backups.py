"""The monitor's `BackupCopier`: each shard copies its own records, and each enforcer its own logs."""

from __future__ import annotations

from typing import Any

from gdpruler.backup.repository import LogCopies, Piece, ShardCopy
from gdpruler.cluster.fanout.locks import ShardLocks
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.slots.local import LocalSlots
from gdpruler.cluster.state import ClusterState
from gdpruler.monitor.maintenance.backups import LocalCopier
from gdpruler.monitor.maintenance.ledger_copies import COPYING_PRIMARIES, CopyNow
from gdpruler.resources.locations import Location


class ClusterCopier:
    def __init__(
        self, local: LocalCopier, state: ClusterState, peers: Peers, slots: LocalSlots, locks: ShardLocks
    ) -> None:
        self._local = local
        self._state = state
        self._peers = peers
        self._slots = slots
        self._locks = locks
        peers.offer("backup-records", self._records_here)
        peers.offer("backup-logs", self._logs_here)
        peers.offer("backup-ledger", self._ledger_here)

    @property
    def rank(self) -> int | None:
        """This node's place among the primaries, or None for a replica."""
        topology = self._state.topology
        for rank, primary in enumerate(topology.primaries):
            if primary is topology.me:
                return rank
        return None

    async def copy(self, location: Location, folder: str) -> tuple[list[ShardCopy], LogCopies]:
        place = location.stored()
        async with self._locks.every_shard() as fanout:
            shards = await fanout.each("backup-records", place=place, folder=folder)
        members = self._state.topology.members.values()
        logs: LogCopies = {}
        for copies in await self._peers.call_each(members, "backup-logs", place=place, folder=folder):
            for log, files in copies.items():
                logs[log] = {name: Piece(*piece) for name, piece in files.items()}
        return [ShardCopy.model_validate(shard) for shard in shards], logs

    def offer_ledger_copy(self, copy_now: CopyNow) -> None:
        self._local.offer_ledger_copy(copy_now)

    async def copy_ledger(self) -> bool:
        """One copy is enough. An enforcer that is missing, or of an earlier release, confirms nothing."""
        copying = list(self._state.topology.primaries)[:COPYING_PRIMARIES]
        return any(outcome is True for outcome in await self._peers.try_each(copying, "backup-ledger"))

    async def _ledger_here(self, context: RpcContext) -> bool:
        return await self._local.copy_ledger()

    async def _records_here(self, context: RpcContext, place: dict[str, Any], folder: str) -> dict[str, Any]:
        copy = await self._local.records(Location.model_validate(place), folder, self._slots.served_ranges)
        return copy.model_dump(mode="json")

    async def _logs_here(self, context: RpcContext, place: dict[str, Any], folder: str) -> dict[str, Any]:
        copies = await self._local.logs(Location.model_validate(place), folder)
        return {log: {name: list(piece) for name, piece in files.items()} for log, files in copies.items()}
