"""The slots that this enforcer serves: those that its engine owns, once their records are in the table."""

from __future__ import annotations

import asyncio
import logging
import re
import time
from collections.abc import Collection
from typing import TYPE_CHECKING

from gdpruler.cluster.slots.indexing import index
from gdpruler.cluster.topology import Member, Ranges, format_ranges, ranges_of, slots_in
from gdpruler.errors import CommandError, Unavailable
from gdpruler.storage.records.addresses import SLOTS, slot_of

if TYPE_CHECKING:
    from gdpruler.cluster.node import Node

logger = logging.getLogger(__name__)

# How long a request waits for its slot before it is refused.
HOLD_SECONDS = 3.0
_SLOTS_AT_ONCE = 64


class Redirect(CommandError):
    def __init__(self, code: str, slot: int, member: Member, address: str) -> None:
        super().__init__(f"{slot} {address}", code)
        self.member = member


class Held(Unavailable):
    """The request is at the right node, which may be able to serve it in a moment."""

    def __init__(self, message: str, code: str = Unavailable.code) -> None:
        super().__init__(message)
        self.code = code


class Shard:
    def __init__(self, node: Node) -> None:
        self.open = bytearray(SLOTS)
        # Rises whenever a slot is lost, so that work across slots can tell that it saw all of them.
        self.turnover = 0
        self.is_paused = False
        self.leaving: set[int] = set()
        self._node = node
        self._indexed: set[int] = set()  # in the table, wholly or in part
        self._stale: set[int] = set()  # still in the table, but no longer to be trusted
        self._awaited: set[int] = set()  # ours, and not open yet
        self._cause = "start"

    @property
    def is_settled(self) -> bool:
        return not (self._awaited or self._stale or self.is_paused)

    @property
    def served_ranges(self) -> Ranges:
        return tuple((run.start(), run.end() - 1) for run in re.finditer(b"\x01+", self.open))

    def serves(self, slot: int) -> bool:
        node = self._node
        return bool(self.open[slot]) and not self.is_paused and time.monotonic() < node.sharing.lease_ends

    def check(self, slot: int, *, asking: bool = False) -> None:
        node, topology = self._node, self._node.topology
        if self.serves(slot) and not node.core.outages:
            return
        if not node.engine.available or not node.is_up:
            raise Held("The cluster is down", "CLUSTERDOWN")
        owner = topology.owners[slot]
        if owner is None:
            raise Held("Hash slot not served", "CLUSTERDOWN")
        is_arriving = slot in topology.importing and (asking or node.moves.is_receiving)
        if owner is not topology.me and not is_arriving:
            raise self._redirect("MOVED", slot, owner)
        if slot in self.leaving:  # it is brief, and redis-py cannot follow an ASK to a node that is new to it
            raise Held(f"slot {slot} is moving")
        if target := topology.members.get(topology.migrating.get(slot, "")):
            raise self._redirect("ASK", slot, target)
        raise Held(node.trouble or f"slot {slot} is not indexed here yet")

    def check_all(self) -> None:
        if trouble := self._node.trouble:
            raise Held(trouble)
        if not self.is_settled:
            raise Held("it is still indexing its slots")

    def check_listing(self) -> None:
        """For a command on all of this node's keys, which would miss those that are on their way."""
        self.check_all()
        if self.leaving or self._node.topology.migrating:
            raise Held("some of its slots are moving")

    def follow(self, cause: str | None = None) -> None:
        """With a cause, the engine's data has another history than the table."""
        topology = self._node.topology
        owned = set(slots_in(topology.me.ranges)) - topology.migrating.keys() - self.leaving
        self._cause = cause or self._cause
        self.distrust(self._indexed if cause else self._indexed - owned)
        self._awaited = {slot for slot in owned if not self.open[slot]}

    def distrust(self, slots: Collection[int]) -> None:
        """They are read in again if they are still ours."""
        if lost := self._indexed.intersection(slots):
            self._close(lost)
            self._stale |= lost
            self._awaited |= lost
            self._node.review()

    def give_up(self, slots: Collection[int]) -> None:
        self.leaving = set(slots)
        self._close(set(slots))
        self._node.table.forget(slots)
        self._awaited.difference_update(slots)

    @property
    def is_forgetting(self) -> bool:
        return bool(self._stale)

    async def catch_up(self) -> None:
        node = self._node
        while self._stale:
            node.table.forget([self._stale.pop() for _ in range(min(_SLOTS_AT_ONCE, len(self._stale)))])
            await asyncio.sleep(0)
        node.review()
        if not self._awaited or node.trouble or node.lacks_keys:
            return
        wanted, turnover, removed = sorted(self._awaited), self.turnover, 0
        for start in range(0, len(wanted), _SLOTS_AT_ONCE):
            slots = wanted[start : start + _SLOTS_AT_ONCE]
            if self.turnover != turnover or not self._awaited.issuperset(slots):
                return
            self._indexed.update(slots)
            try:
                removed += await index(node, slots, lambda: self.turnover == turnover)
            except Unavailable:
                self.distrust(slots)
                return
            self._awaited.difference_update(slots)
            for slot in slots:
                self.open[slot] = 1
            node.changes.notify()
        was_promoted = self._cause in ("failover", "handover")
        self._report(wanted, removed)
        if was_promoted:
            await node.moves.flag_strays()

    def _close(self, slots: set[int]) -> None:
        core = self._node.core
        self.turnover += 1
        self._indexed -= slots
        for slot in slots:
            self.open[slot] = 0
        core.store.doubts[:] = [doubt for doubt in core.store.doubts if slot_of(doubt.address) not in slots]
        for db, key in [place for place in core.observers if slot_of(place[1]) in slots]:
            core.changed(db, key)

    def _report(self, slots: list[int], removed: int) -> None:
        node, table, cause = self._node, self._node.table, self._cause
        self._cause = "slots"
        table.ordered(0)
        if any(g.clear or g.shape.generation != node.core.store.sealer.generation for g in table.groups):
            table.upheavals += 1
        if removed:
            node.monitor.upkeep.progress.purged_version = 0
        ranges = format_ranges(ranges_of(slots))
        node.core.log.record(
            "slots" if cause == "start" else cause, slots=ranges, records=len(table), removedAgain=removed
        )
        if cause in ("failover", "engine-restart"):
            logger.warning("serving slots %s after a %s: the newest writes may be lost", ranges, cause)
            node.last_recovery = cause
        if table.damaged:
            logger.error("%d records fail their integrity check", len(table.damaged))
            node.core.log.record("integrity", damaged=len(table.damaged))

    def _redirect(self, code: str, slot: int, member: Member) -> CommandError | Held:
        address = self._node.address_of(member)
        if address is None:
            return Held(f"{member.label} is missing", "CLUSTERDOWN")
        return Redirect(code, slot, member, f"{address[0]}:{address[1]}")
