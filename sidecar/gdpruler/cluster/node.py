"""One enforcer's part in the cluster. It follows its engine, which alone decides who owns what."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from gdpruler.bugs import log_bug
from gdpruler.cluster.engine import ClusterEngine, Sight
from gdpruler.cluster.fanout.locks import Tours
from gdpruler.cluster.fanout.log_search import Logs
from gdpruler.cluster.fanout.removed_logs import Archive
from gdpruler.cluster.replication.ledger_state import SharedStanding
from gdpruler.cluster.replication.replicator import Sharing
from gdpruler.cluster.resharding import admin as orders
from gdpruler.cluster.resharding.failover import Handover
from gdpruler.cluster.resharding.migration import Moves
from gdpruler.cluster.rpc.peers import Peers
from gdpruler.cluster.settings import ClusterSettings, Membership
from gdpruler.cluster.slots.local import Shard
from gdpruler.cluster.slots.table import SlottedTable
from gdpruler.cluster.state import Changes
from gdpruler.cluster.topology import Member, Topology, format_ranges
from gdpruler.errors import GdprulerError, StartError, Unavailable
from gdpruler.storage.ledger.file import Event
from gdpruler.storage.ledger.state import DELETE, ERASE, PIN, RETENTION, references
from gdpruler.storage.rebuild import settle
from gdpruler.storage.records.addresses import ADDRESS_BYTES, slot_of

if TYPE_CHECKING:
    from gdpruler.cluster.monitor import ClusterMonitor
    from gdpruler.monitor.core import Core


LOOK_SECONDS = 0.2
_PARTING_SECONDS = 4


class Node:
    monitor: ClusterMonitor
    membership: Membership

    def __init__(self, core: Core, settings: ClusterSettings, folder: Path) -> None:
        self.core = core
        self.settings = settings
        self.engine = cast(ClusterEngine, core.store.engine)
        self.table = cast(SlottedTable, core.table)
        self.standing = cast(SharedStanding, core.store.standing)
        self.sight = Sight("", Topology(), {}, {})
        self.topology = self.sight.topology
        self.is_up = False
        self.history = 0  # rises when the engine may have lost writes
        self.last_recovery: str | None = None
        # What each enforcer has said of itself: where clients reach it, and its newest key generation.
        self.cards: dict[str, dict[str, Any]] = {}
        self.changes = Changes()
        self.peers = Peers(core.store.sealer.keyring, settings.peer_offset, lambda: self.topology.me.id)
        self.sharing = Sharing(self)
        self.shard = Shard(self)
        self.tours = Tours(self)
        self.moves = Moves(self)
        self.handover = Handover(self)
        self.archive = Archive(self)
        self.logs = Logs(self)
        self.peers.services["order"] = lambda guest, order: self.obey(order)
        self._folder = folder
        self._address = ("", 0)
        self._tasks: list[asyncio.Task[None]] = []
        core.outages["cluster"] = "it has not joined the cluster yet"

    async def start(self, bind: str, port: int) -> None:
        if not self.settings.host and bind in ("0.0.0.0", "::"):
            raise StartError("clients must be told an address: name one with --announce")
        self._address = (self.settings.host or bind, port)
        self.membership = Membership.load(self._folder)
        await self.refresh()
        await self.peers.listen(bind, self.topology.me.port)
        self._tasks = [
            asyncio.create_task(_repeat(self.refresh, lambda: asyncio.sleep(LOOK_SECONDS))),
            asyncio.create_task(_repeat(self.shard.catch_up, self.changes.wait)),
        ]

    async def part(self) -> None:
        """Before a stop: the engine would stay a primary with nobody to serve it."""
        if self._tasks and not self.trouble:
            with contextlib.suppress(GdprulerError, TimeoutError):
                async with asyncio.timeout(_PARTING_SECONDS):
                    await self.handover.run()

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        self.sharing.stop()
        self.peers.close()

    async def obey(self, order: dict[str, Any]) -> dict[str, Any]:
        return await orders.obey(self, order)

    @property
    def trouble(self) -> str | None:
        """Unlike the outages, this is true to the instant: the process may have stood still."""
        if not self.core.outages and time.monotonic() >= self.sharing.lease_ends:
            self.review()
        return next(iter(self.core.outages.values()), None)

    @property
    def leads(self) -> bool:
        """What must be done once for the store is done by the owner of the first slot."""
        return self.shard.serves(0) and not self.core.outages

    @property
    def lacks_keys(self) -> bool:
        cards = (card for name, card in self.cards.items() if name in self.topology.members)
        return any(card["generation"] > self.core.store.sealer.generation for card in cards)

    def card(self) -> dict[str, Any]:
        return {"address": self._address, "generation": self.core.store.sealer.generation}

    def address_of(self, member: Member) -> tuple[str, int] | None:
        card = self.card() if member.id == self.topology.me.id else self.cards.get(member.id)
        return None if card is None else (card["address"][0], card["address"][1])

    def status(self) -> dict[str, Any]:
        me = self.topology.me
        return {
            "id": me.id,
            "role": "replica" if me.follows else "primary",
            "slots": format_ranges(me.ranges),
            "indexed": self.shard.is_settled,
            "shards": len(self.topology.primaries),
            "members": len(self.topology.members),
            "missing": self.sharing.missing,
            "lastRecovery": self.last_recovery,
        }

    def remember_joined(self, has_joined: bool) -> None:
        self.membership.has_joined = has_joined
        with contextlib.suppress(OSError):  # it then joins again at its next start
            self.membership.save(self._folder)

    def review(self) -> None:
        outages, missing = self.core.outages, "".join(f"; {cause}" for cause in self.sharing.missing)
        if not self.membership.has_joined:
            outages["cluster"] = f"it has not joined the cluster yet{missing}"
        elif not self.is_up:
            outages["cluster"] = "the cluster is down"
        elif time.monotonic() >= self.sharing.lease_ends:
            outages["cluster"] = f"its ledger may be behind{missing}"
        elif self.shard.is_forgetting:
            outages["cluster"] = "its slots are changing"
        else:
            outages.pop("cluster", None)
        self.changes.notify()

    def adopt(self, event: Event) -> None:
        """Another enforcer's event."""
        core, kind, standing = self.core, event["kind"], self.standing
        core.clock.witness(event["version"])
        core.adopt(event)
        if kind in (DELETE, PIN):  # on slots of ours only if it was cut off before a failover
            self.shard.distrust({slot_of(listed[:ADDRESS_BYTES]) for listed in references(event)})
        if kind in (DELETE, ERASE):
            standing.last_removal = core.clock.stamp()[0]  # the last purge may have had a later version
        if kind == ERASE and (subject := self.table.by_pseudonym.get(event["owner"])):
            core.unfiled.add(subject)
        if "serial" in event:
            self.monitor.heard_of_manifest(event["serial"], kind == RETENTION)

    async def refresh(self) -> None:
        if not self.engine.available:
            raise Unavailable("the engine is not available")
        sight = await self.engine.look()
        old, self.sight = self.sight, sight
        self.is_up = sight.cluster["cluster_state"] == "ok"
        cause = _break_in_history(old.info, sight.info)
        if self.topology.me.ranges and (cause or sight.topology.me.follows):
            self.history += 1
        if cause == "failover" and self.handover.is_taking_over:
            cause = "handover"
        if cause or sight.topology != self.topology:
            self.topology = sight.topology
            self.sharing.follow(self.topology)
            self.shard.follow(cause)
        if self.is_up and "engine" in self.core.outages:
            settle(self.core.store, self.core.ledger.events())
        if self.engine.available and not self.core.store.doubts:
            self.core.outages.pop("engine", None)
        self.review()


def _break_in_history(old: dict[str, str], new: dict[str, str]) -> str | None:
    """Why the engine may lack writes that it acknowledged, by its own account. That is no tampering."""
    if not old:
        return None
    if new["master_replid2"].strip("0") and new["master_replid2"] != old["master_replid2"]:
        return "failover" if new["run_id"] == old["run_id"] else "engine-restart"
    return None if new["run_id"] == old["run_id"] else "engine-restart"


async def _repeat(work: Callable[[], Awaitable[None]], pause: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await work()
        except Unavailable:
            pass
        except Exception as error:
            log_bug(error)
            await asyncio.sleep(1)
        await pause()
