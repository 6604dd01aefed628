"""The slots that this enforcer serves: those that its engine owns, once their records are in the table."""

from __future__ import annotations

import asyncio
import logging
import re
import time
from collections.abc import Collection

from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.slots.indexing import index
from gdpruler.cluster.slots.table import SlottedTable
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member, Ranges, format_ranges, ranges_of, slots_in
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.core import Core
from gdpruler.storage.ledger.state import Corrections
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.records.addresses import SLOTS, slot_of

logger = logging.getLogger(__name__)

# How long a request waits for its slot before it is refused.
HOLD_SECONDS = 3.0
_SLOTS_AT_ONCE = 64


class Redirect(CommandError):
    def __init__(self, code: str, slot: int, member: Member, address: str) -> None:
        super().__init__(f"{slot} {address}", code)
        self.member = member


class SlotNotReady(Unavailable):
    """The request is at the right node, which may be able to serve it in a moment."""

    def __init__(self, message: str, code: str = Unavailable.code) -> None:
        super().__init__(message)
        self.code = code


class LocalSlots:
    def __init__(
        self,
        core: Core,
        state: ClusterState,
        engine: ClusterEngine,
        table: SlottedTable,
        corrections: Corrections,
        progress: Progress,
    ) -> None:
        self._core = core
        self._state = state
        self._engine = engine
        self._table = table
        self._corrections = corrections
        self._progress = progress
        self.open = bytearray(SLOTS)
        # Rises whenever a slot is lost, so that work across slots can tell that it saw all of them.
        self.slot_losses = 0
        self.is_paused = False
        self.migrating: set[int] = set()  # closed, and being copied to another node
        self.importers: set[object] = set()  # the connections over which slots are being copied to us
        self._indexed: set[int] = set()  # in the table, wholly or in part
        self._stale: set[int] = set()  # still in the table, but no longer to be trusted
        self._pending: set[int] = set()  # ours, and not open yet
        self._cause = "start"

    @property
    def is_settled(self) -> bool:
        return not (self._pending or self._stale or self.is_paused)

    @property
    def served_ranges(self) -> Ranges:
        return tuple((run.start(), run.end() - 1) for run in re.finditer(b"\x01+", self.open))

    def serves(self, slot: int) -> bool:
        return bool(self.open[slot]) and not self.is_paused and time.monotonic() < self._state.lease_ends

    def check(self, slot: int, *, asking: bool = False) -> None:
        topology = self._state.topology
        if self.serves(slot) and not self._core.outages:
            return
        if not self._engine.available or not self._state.is_up:
            raise SlotNotReady("The cluster is down", "CLUSTERDOWN")
        owner = topology.owners[slot]
        if owner is None:
            raise SlotNotReady("Hash slot not served", "CLUSTERDOWN")
        is_arriving = slot in topology.importing and (asking or self.importers)
        if owner is not topology.me and not is_arriving:
            raise self._redirect("MOVED", slot, owner)
        if (
            slot in self.migrating
        ):  # it is brief, and redis-py cannot follow an ASK to a node that is new to it
            raise SlotNotReady(f"slot {slot} is moving")
        if target := topology.members.get(topology.migrating.get(slot, "")):
            raise self._redirect("ASK", slot, target)
        raise SlotNotReady(self._state.outage or f"slot {slot} is not indexed here yet")

    def check_all(self) -> None:
        if outage := self._state.outage:
            raise SlotNotReady(outage)
        if not self.is_settled:
            raise SlotNotReady("it is still indexing its slots")

    def check_listing(self) -> None:
        """For a command on all of this node's keys, which would miss those that are on their way."""
        self.check_all()
        if self.migrating or self._state.topology.migrating:
            raise SlotNotReady("some of its slots are moving")

    def apply_topology(self, cause: str | None = None) -> None:
        """With a cause, the engine's data has another history than the table."""
        topology = self._state.topology
        owned = set(slots_in(topology.me.ranges)) - topology.migrating.keys() - self.migrating
        self._cause = cause or self._cause
        self.invalidate(self._indexed if cause else self._indexed - owned)
        self._pending = {slot for slot in owned if not self.open[slot]}

    def invalidate(self, slots: Collection[int]) -> None:
        """They are read in again if they are still ours."""
        if lost := self._indexed.intersection(slots):
            self._close(lost)
            self._stale |= lost
            self._pending |= lost
            self._state.is_dropping_slots = True
            self._state.update_health()

    def begin_migration(self, slots: Collection[int]) -> None:
        self.migrating = set(slots)
        self._close(set(slots))
        self._table.forget(slots)
        self._pending.difference_update(slots)

    async def catch_up(self) -> bool:
        """Drops stale slots and indexes new ones. True if that completes a promotion."""
        while self._stale:
            self._table.forget([self._stale.pop() for _ in range(min(_SLOTS_AT_ONCE, len(self._stale)))])
            await asyncio.sleep(0)
        self._state.is_dropping_slots = False
        self._state.update_health()
        if not self._pending or self._state.outage or self._state.lacks_keys:
            return False
        wanted, slot_losses, removed = sorted(self._pending), self.slot_losses, 0
        for start in range(0, len(wanted), _SLOTS_AT_ONCE):
            slots = wanted[start : start + _SLOTS_AT_ONCE]
            if self.slot_losses != slot_losses or not self._pending.issuperset(slots):
                return False
            self._indexed.update(slots)
            try:
                removed += await index(
                    self._core.store,
                    self._engine,
                    self._table,
                    self._corrections,
                    slots,
                    lambda: self.slot_losses == slot_losses,
                )
            except Unavailable:
                self.invalidate(slots)
                return False
            self._pending.difference_update(slots)
            for slot in slots:
                self.open[slot] = 1
            self._state.notify()
        was_promoted = self._cause in ("failover", "handover")
        self._report(wanted, removed)
        return was_promoted

    def _close(self, slots: set[int]) -> None:
        core = self._core
        self.slot_losses += 1
        self._indexed -= slots
        for slot in slots:
            self.open[slot] = 0
        core.store.doubts[:] = [doubt for doubt in core.store.doubts if slot_of(doubt.address) not in slots]
        for db, key in [place for place in core.observers if slot_of(place[1]) in slots]:
            core.changed(db, key)

    def _report(self, slots: list[int], removed: int) -> None:
        table, cause = self._table, self._cause
        self._cause = "slots"
        table.ordered(0)
        if any(g.clear or g.shape.generation != self._core.store.sealer.generation for g in table.groups):
            table.upheavals += 1
        if removed:
            self._progress.purged_version = 0
        ranges = format_ranges(ranges_of(slots))
        self._core.log.record(
            "slots" if cause == "start" else cause, slots=ranges, records=len(table), removedAgain=removed
        )
        if cause in ("failover", "engine-restart"):
            logger.warning("serving slots %s after a %s: the newest writes may be lost", ranges, cause)
            self._state.last_recovery = cause
        if table.damaged:
            logger.error("%d records fail their integrity check", len(table.damaged))
            self._core.log.record("integrity", damaged=len(table.damaged))

    def _redirect(self, code: str, slot: int, member: Member) -> CommandError | SlotNotReady:
        address = self._state.address_of(member)
        if address is None:
            return SlotNotReady(f"{member.label} is missing", "CLUSTERDOWN")
        return Redirect(code, slot, member, f"{address[0]}:{address[1]}")
