"""The monitor's `NoticeCopies`: keeps the notices at every enforcer that can be reached.

A notice or a confirmation counts once as many enforcers have it as a ledger entry needs. A reader first
fetches from so many that one of them must be among those. Each enforcer also fetches from the others now and
then, so that a new one gets every open notice, and one that was away forgets the ids in confirmed ones.
"""

from __future__ import annotations

from typing import Any

from gdpruler.cluster.replication.replicator import write_quorum
from gdpruler.cluster.rpc.peers import Peers, RpcContext, gather_outcomes
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member
from gdpruler.errors import GdprulerError, Unavailable
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.storage.notice_file import NoticeFile, SealedRow

CATCH_UP_SECONDS = 2
_PAGE_ROWS = 1000


class ClusterNotices:
    def __init__(
        self,
        file: NoticeFile,
        health: Health,
        configuration: Configuration,
        state: ClusterState,
        peers: Peers,
    ) -> None:
        self._file = file
        self._health = health
        self._configuration = configuration
        self._state = state
        self._peers = peers
        # By this file's run and the node: the run of that node's file, and its last change that we have.
        self._fetched: dict[tuple[bytes, str], tuple[bytes, int]] = {}
        peers.offer("notices", self._merge_here)
        peers.offer("notice-changes", self._changes_here)

    async def spread(self, rows: list[SealedRow]) -> None:
        for start in range(0, len(rows), _PAGE_ROWS):
            outcomes = await self._peers.try_each(
                self._others(), "notices", rows=rows[start : start + _PAGE_ROWS]
            )
            self._require(outcomes, write_quorum(self._state.topology))

    async def gather(self) -> None:
        topology = self._state.topology
        outcomes = await gather_outcomes(map(self._fetch, self._others()))
        self._require(outcomes, len(topology.members) - write_quorum(topology) + 1)

    async def catch_up(self) -> None:
        if (self._configuration.notified or self._file.path.exists()) and not self._health.awaits_upgrade:
            await gather_outcomes(map(self._fetch, self._others()))

    def _others(self) -> list[Member]:
        topology = self._state.topology
        return [each for each in topology.members.values() if each is not topology.me and not each.has_failed]

    def _require(self, outcomes: list[Any], needed: int) -> None:
        """Raise unless so many enforcers have succeeded, this one included."""
        failures = [str(each) for each in outcomes if isinstance(each, GdprulerError)]
        if 1 + len(outcomes) - len(failures) < needed:
            causes = "; ".join(failures) or "too many have failed"
            raise Unavailable(f"notices need {needed} enforcers, but {causes}")

    async def _fetch(self, member: Member) -> None:
        key = (self._file.run, member.id)
        while True:
            run, after = self._fetched.get(key, (b"", 0))
            run, rows, last = await self._peers.call(member, "notice-changes", run=run, after=after)
            await self._file.merge(list(map(SealedRow._make, rows)))
            self._fetched[key] = (run, last)
            if len(rows) < _PAGE_ROWS:
                return

    async def _merge_here(self, context: RpcContext, rows: list[list[Any]]) -> None:
        await self._file.merge(list(map(SealedRow._make, rows)))

    async def _changes_here(self, context: RpcContext, run: bytes, after: int) -> list[Any]:
        own_run = self._file.run
        rows, last = await self._file.changes(after if run == own_run else 0, _PAGE_ROWS)
        return [own_run, rows, last]
