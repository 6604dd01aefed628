"""The slots that this enforcer serves: those that its engine owns, also while they are indexed.

A slot that the engine gains is *pending* until the engine has all earlier writes to it. Then it is *open*:
commands on its keys are served, while its records are indexed in the background. A slot that is lost, or
whose data may have changed behind our back, is closed at once. It is *stale* until its entries have left the
index, and only then may it open again. Otherwise an old entry could be taken for the engine's record.
"""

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
from gdpruler.cluster.topology import ALL_SLOTS, Member, Ranges, format_ranges, ranges_of, slots_in
from gdpruler.errors import CommandError, Unavailable
from gdpruler.monitor.maintenance.recovery import RebuildFindings
from gdpruler.monitor.messaging.watchers import Watchers
from gdpruler.storage.ledger.watermarks import Progress
from gdpruler.storage.records.addresses import SLOTS, slot_of
from gdpruler.storage.store import Store

logger = logging.getLogger(__name__)

# How long a request waits for its slot before it is refused.
SLOT_WAIT_SECONDS = 3.0
_SLOTS_AT_ONCE = 64


class Redirect(CommandError):
    """Redis Cluster's MOVED or ASK."""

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
        # Rises whenever a slot is lost, so that work across slots can tell that it saw all of them.
        self.slot_losses = 0
        self._store = store
        self._rebuilding = store.rebuilding
        self._log = log
        self._watchers = watchers
        self._state = state
        self._engine = engine
        self._findings = RebuildFindings(store, log, progress)
        self._open = bytearray(SLOTS)  # 1 for each open slot
        self._pending: set[int] = set()
        self._stale: set[int] = set()
        self._migrating: set[int] = set()  # closed, and being copied to another node
        self._importers: set[object] = set()  # the connections over which slots are being copied to us
        self._is_paused = False
        self._unreported: set[int] = set()  # opened since the last entry in the audit log
        self._cause = "start"  # of their opening

    # What is served.

    @property
    def is_open(self) -> bool:
        """Whether it serves all that its engine owns."""
        return not (self._pending or self._stale or self._is_paused)

    @property
    def is_indexed(self) -> bool:
        """Whether it serves all that its engine owns, and has all of that in the index."""
        return self.is_open and not self._rebuilding.unindexed_slots

    @property
    def served_ranges(self) -> Ranges:
        return tuple((run.start(), run.end() - 1) for run in re.finditer(b"\x01+", self._open))

    def serves(self, slot: int) -> bool:
        return self._open[slot] == 1 and not self._is_paused and time.monotonic() < self._state.lease_ends

    def check(self, slot: int, *, asking: bool = False) -> None:
        """Raise `Redirect` or `SlotNotReady` unless the slot is served here now."""
        if self.serves(slot) and not self._state.outage:
            return
        if not self._engine.available or not self._state.is_up:
            raise SlotNotReady("The cluster is down", "CLUSTERDOWN")
        topology = self._state.topology
        owner = topology.owners[slot]
        if owner is None:
            raise SlotNotReady("Hash slot not served", "CLUSTERDOWN")
        is_arriving = slot in topology.importing and (asking or self.is_importing)
        if owner is not topology.me and not is_arriving:
            raise self._redirect("MOVED", slot, owner)
        if slot in self._migrating:
            # A move is brief, and redis-py cannot follow an ASK to a node that is new to it.
            raise SlotNotReady(f"slot {slot} is moving")
        target = topology.members.get(topology.migrating.get(slot, ""))
        if target is not None:
            raise self._redirect("ASK", slot, target)
        raise SlotNotReady(self._state.outage or f"slot {slot} is not indexed here yet")

    def check_all(self) -> None:
        """Raise `SlotNotReady` unless all of the engine's slots are served."""
        outage = self._state.outage
        if outage:
            raise SlotNotReady(outage)
        if not self.is_open:
            raise SlotNotReady("it is still indexing its slots")

    def check_listing(self) -> None:
        """Check for a command on all of this node's keys, which would miss those that are on their way."""
        self.check_all()
        if self._migrating or self._state.topology.migrating:
            raise SlotNotReady("some of its slots are moving")

    def _redirect(self, code: str, slot: int, member: Member) -> Redirect | SlotNotReady:
        address = self._state.address_of(member)
        if address is None:
            return SlotNotReady(f"{member.label} is missing", "CLUSTERDOWN")
        host, port = address
        return Redirect(code, slot, member, f"{host}:{port}")

    # Failovers and moves.

    def pause(self) -> None:
        """Make every request wait, while a replica takes over."""
        self._is_paused = True

    def resume(self) -> None:
        self._is_paused = False

    def begin_migration(self, slots: Collection[int]) -> None:
        """Close and forget slots that are about to be copied to another node."""
        self._migrating = set(slots)
        self._close(set(slots))
        self._rebuilding.forget_entries(slots)
        self._pending.difference_update(slots)

    def end_migration(self) -> None:
        """Open again whichever of those slots the engine still owns."""
        self._migrating.clear()
        self.apply_topology()

    @property
    def is_importing(self) -> bool:
        return bool(self._importers)

    def begin_import(self, connection: object) -> None:
        """Make requests for arriving slots wait here, and not be sent back, until `end_import`."""
        self._importers.add(connection)

    def end_import(self, connection: object) -> None:
        self._importers.discard(connection)

    # Following the engine.

    def apply_topology(self, cause: str | None = None) -> None:
        """Close the slots that the engine has lost, and queue those that it has gained.

        A `cause` says why the engine's data has another history than the index. Then all are read again.
        """
        topology = self._state.topology
        owned = set(slots_in(topology.me.ranges)) - topology.migrating.keys() - self._migrating
        if cause:
            self._cause = cause
            self.invalidate(ALL_SLOTS)
        else:
            self.invalidate(set(slots_in(self.served_ranges)) - owned)
        self._pending = {slot for slot in owned if not self._open[slot]}

    def invalidate(self, slots: Collection[int]) -> None:
        """Close the slots. They are read in again if they are still ours."""
        lost = {slot for slot in slots if self._open[slot]}
        if lost:
            self._close(lost)
            self._stale |= lost
            self._pending |= lost
            self._state.set_dropping_slots(True)

    def lose_engine(self) -> None:
        """Close the slots that are not wholly indexed: what was read of them may be in doubt."""
        self.invalidate(set(self._rebuilding.unindexed_slots))

    async def catch_up(self) -> bool:
        """Drop stale slots, open new ones and index them. Return whether that completes a promotion."""
        while True:
            await self._drop_stale()
            if self._state.outage or self._state.lacks_keys:
                return False
            if self._pending:
                await self._open_pending()
            elif self._rebuilding.unindexed_slots:
                await self._index(heapq.nsmallest(_SLOTS_AT_ONCE, self._rebuilding.unindexed_slots))
            else:
                break
        if not self._unreported:
            return False
        was_promoted = self._cause in ("failover", "handover")
        self._report()
        return was_promoted

    async def _drop_stale(self) -> None:
        while self._stale:
            count = min(_SLOTS_AT_ONCE, len(self._stale))
            self._rebuilding.forget_entries([self._stale.pop() for _ in range(count)])
            await asyncio.sleep(0)
        self._state.set_dropping_slots(False)

    async def _open_pending(self) -> None:
        await self._store.until_stored()  # the engine must have what was written to them earlier
        slots = self._pending - self._stale
        self._pending -= slots
        self._rebuilding.begin(slots)
        self._unreported |= slots
        for slot in slots:
            self._open[slot] = 1
        self._state.notify()

    async def _index(self, slots: list[int]) -> None:
        try:
            await self._rebuilding.index(slots, self._engine.scan(slots))
        except Unavailable:
            self.invalidate(slots)
            raise
        self._state.notify()

    def _close(self, slots: set[int]) -> None:
        self.slot_losses += 1
        self._unreported -= slots
        for slot in slots:
            self._open[slot] = 0
        self._rebuilding.abandon_slots(slots)
        asyncio.get_running_loop().call_soon(self._watchers.wake, lambda name: slot_of(name) in slots)

    def _report(self) -> None:
        """Enter into the audit log which slots were opened, and why."""
        cause = self._cause
        ranges = format_ranges(ranges_of(self._unreported))
        self._cause = "slots"
        self._unreported = set()
        self._log.record(
            "slots" if cause == "start" else cause,
            slots=ranges,
            records=self._store.catalog.record_count,
            removedAgain=self._findings.take_revived_count(),
        )
        if cause in ("failover", "engine-restart"):
            logger.warning("serving slots %s after a %s: the newest writes may be lost", ranges, cause)
            self._state.note_recovery(cause)
        self._findings.report_damage()
