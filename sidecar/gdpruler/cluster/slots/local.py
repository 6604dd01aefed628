"""The slots that this enforcer serves: those that its engine owns, also while they are indexed."""

from __future__ import annotations

import asyncio
import heapq
import logging
import re
import time
from collections.abc import Collection

from gdpruler.audit.log import AuditLog
from gdpruler.cluster.engine import ClusterEngine
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member, Ranges, format_ranges, ranges_of, slots_in
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.records.addresses import SLOTS, slot_of
from gdpruler.storage.store import Store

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
        store: Store,
        log: AuditLog,
        watchers: Watchers,
        state: ClusterState,
        engine: ClusterEngine,
        progress: Progress,
    ) -> None:
        self._store = store
        self._log = log
        self._watchers = watchers
        self._state = state
        self._engine = engine
        self._progress = progress
        self.open = bytearray(SLOTS)
        # Rises whenever a slot is lost, so that work across slots can tell that it saw all of them.
        self.slot_losses = 0
        self.is_paused = False
        self.migrating: set[int] = set()  # closed, and being copied to another node
        self.importers: set[object] = set()  # the connections over which slots are being copied to us
        self._unindexed = store.index.unindexed.slots  # open, and not wholly in the index yet
        self._stale: set[int] = set()  # still in the index, but no longer to be trusted
        self._pending: set[int] = set()  # ours, and not open yet
        self._unreported: set[int] = set()
        self._cause = "start"

    @property
    def is_open(self) -> bool:
        """Whether it serves all that its engine owns."""
        return not (self._pending or self._stale or self.is_paused)

    @property
    def is_settled(self) -> bool:
        return self.is_open and not self._unindexed

    @property
    def served_ranges(self) -> Ranges:
        return tuple((run.start(), run.end() - 1) for run in re.finditer(b"\x01+", self.open))

    def serves(self, slot: int) -> bool:
        return bool(self.open[slot]) and not self.is_paused and time.monotonic() < self._state.lease_ends

    def check(self, slot: int, *, asking: bool = False) -> None:
        topology = self._state.topology
        if self.serves(slot) and not self._state.outage:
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
        if not self.is_open:
            raise SlotNotReady("it is still indexing its slots")

    def check_listing(self) -> None:
        """For a command on all of this node's keys, which would miss those that are on their way."""
        self.check_all()
        if self.migrating or self._state.topology.migrating:
            raise SlotNotReady("some of its slots are moving")

    def apply_topology(self, cause: str | None = None) -> None:
        """With a cause, the engine's data has another history than the index."""
        topology = self._state.topology
        owned = set(slots_in(topology.me.ranges)) - topology.migrating.keys() - self.migrating
        self._cause = cause or self._cause
        self.invalidate(range(SLOTS) if cause else set(slots_in(self.served_ranges)) - owned)
        self._pending = {slot for slot in owned if not self.open[slot]}

    def invalidate(self, slots: Collection[int]) -> None:
        """They are read in again if they are still ours."""
        if lost := {slot for slot in slots if self.open[slot]}:
            self._close(lost)
            self._stale |= lost
            self._pending |= lost
            self._state.is_dropping_slots = True
            self._state.update_health()

    def begin_migration(self, slots: Collection[int]) -> None:
        self.migrating = set(slots)
        self._close(set(slots))
        self._forget(slots)
        self._pending.difference_update(slots)

    async def catch_up(self) -> bool:
        """Drops stale slots, opens new ones and indexes them. True if that completes a promotion."""
        while True:
            while self._stale:
                self._forget([self._stale.pop() for _ in range(min(_SLOTS_AT_ONCE, len(self._stale)))])
                await asyncio.sleep(0)
            self._state.is_dropping_slots = False
            self._state.update_health()
            if self._state.outage or self._state.lacks_keys:
                return False
            if self._pending:
                await self._open_pending()
            elif self._unindexed:
                await self._index(heapq.nsmallest(_SLOTS_AT_ONCE, self._unindexed))
            else:
                return bool(self._unreported) and self._report()

    def lose_engine(self) -> None:
        """What was read of a slot that is not wholly indexed cannot be told from what is in doubt."""
        self.invalidate(set(self._unindexed))

    async def _open_pending(self) -> None:
        await self._store.commits.drained()  # the engine must have what was written to them earlier
        slots, self._pending = self._pending - self._stale, self._pending & self._stale
        self._store.indexer.begin(slots)
        self._unreported |= slots
        for slot in slots:
            self.open[slot] = 1
        self._state.notify()

    async def _index(self, slots: list[int]) -> None:
        try:
            await self._store.indexer.index(slots, self._engine.scan(slots))
        except Unavailable:
            self.invalidate(slots)
            raise
        self._state.notify()

    def _close(self, slots: set[int]) -> None:
        self.slot_losses += 1
        self._unreported -= slots
        for slot in slots:
            self.open[slot] = 0
        self._store.forget_slots(slots)
        asyncio.get_running_loop().call_soon(self._watchers.wake, lambda name: slot_of(name) in slots)

    def _forget(self, slots: Collection[int]) -> None:
        for slot in slots:
            self._store.forget(self._store.index.in_slot(slot))

    def _report(self) -> bool:
        index, indexer, cause = self._store.index, self._store.indexer, self._cause
        ranges, removed = format_ranges(ranges_of(self._unreported)), indexer.revived
        self._cause, self._unreported, indexer.revived = "slots", set(), 0
        if removed:
            self._progress.purged_version = 0
        self._log.record(
            "slots" if cause == "start" else cause, slots=ranges, records=len(index), removedAgain=removed
        )
        if cause in ("failover", "engine-restart"):
            logger.warning("serving slots %s after a %s: the newest writes may be lost", ranges, cause)
            self._state.last_recovery = cause
        if index.damaged:
            logger.error("%d records fail their integrity check", len(index.damaged))
            self._log.record("integrity", damaged=len(index.damaged))
        return cause in ("failover", "handover")

    def _redirect(self, code: str, slot: int, member: Member) -> CommandError | SlotNotReady:
        address = self._state.address_of(member)
        if address is None:
            return SlotNotReady(f"{member.label} is missing", "CLUSTERDOWN")
        return Redirect(code, slot, member, f"{address[0]}:{address[1]}")
