"""What one enforcer has observed of the cluster. Its parts bring it news, and wait on it for news."""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gdpruler.cluster.engine import EngineSnapshot
from gdpruler.cluster.settings import Membership
from gdpruler.cluster.topology import Member, Topology
from gdpruler.monitor.health import ITEMS_FORMAT, NEWEST_FORMAT, Health
from gdpruler.polling import poll_until

# Some conditions come true with time alone.
_RECHECK_SECONDS = 0.1

# What an enforcer tells the others of itself. The first release sends neither `format` nor `storeFormat`.
Announcement = dict[str, Any]


class ClusterState:
    """Others read its fields, and change them only through its methods."""

    membership: Membership  # loaded by `start`

    def __init__(self, health: Health, key_generation: Callable[[], int], folder: Path) -> None:
        self.snapshot = EngineSnapshot("", Topology(), {}, {})
        self.topology = self.snapshot.topology
        self.is_up = False
        self.data_epoch = 0  # rises when the engine may have lost writes
        self.last_recovery: str | None = None
        self.lease_ends = -math.inf  # on `time.monotonic`
        self.missing: list[str] = []  # for each enforcer that cannot be reached, the reason
        self.failover_asked_at = -math.inf
        self.has_left = False
        self._address = ("", 0)  # where clients reach this enforcer
        self._announcements: dict[str, Announcement] = {}  # by node
        self._is_dropping_slots = False
        self._health = health
        self._key_generation = key_generation
        self._folder = folder
        self._waiters: set[asyncio.Future[None]] = set()
        health.fail("cluster", "it has not joined the cluster yet")
        health.set_store_format(1)

    def start(self, host: str, port: int) -> None:
        """Take the address that clients are told, and load what is remembered of the membership."""
        self._address = (host, port)
        self.membership = Membership.load(self._folder)

    # This enforcer.

    @property
    def outage(self) -> str | None:
        return self._health.outage

    @property
    def has_lease(self) -> bool:
        return time.monotonic() < self.lease_ends

    @property
    def is_linked_to_primary(self) -> bool:
        """Whether the engine is a replica that is connected to its primary, and has its data."""
        return self.snapshot.info.get("master_link_status") == "up"

    def observe(self, snapshot: EngineSnapshot, *, may_have_lost_writes: bool) -> None:
        """Take the engine's latest answer. Its topology is in force only after `adopt_topology`."""
        self.snapshot = snapshot
        self.is_up = snapshot.cluster["cluster_state"] == "ok"
        was_primary = bool(self.topology.me.ranges)
        if was_primary and (may_have_lost_writes or snapshot.topology.me.follows):
            self.data_epoch += 1

    def adopt_topology(self, topology: Topology) -> None:
        self.topology = topology

    def renew_lease(self, lease_ends: float, missing: list[str]) -> None:
        self.lease_ends = lease_ends
        self.missing = missing
        self.update_health()

    def set_dropping_slots(self, is_dropping: bool) -> None:
        """Refuse work on the whole store for as long as the index has entries of lost slots."""
        self._is_dropping_slots = is_dropping
        self.update_health()

    def set_joined(self, has_joined: bool) -> None:
        self._remember(replace(self.membership, has_joined=has_joined))

    def note_recovery(self, cause: str) -> None:
        self.last_recovery = cause

    def note_failover_asked(self) -> None:
        self.failover_asked_at = time.monotonic()

    def note_left(self) -> None:
        self.has_left = True

    def _remember(self, membership: Membership) -> None:
        self.membership = membership
        with contextlib.suppress(OSError):  # it then finds out again at its next start
            membership.save(self._folder)

    # The other enforcers.

    def announcement(self) -> Announcement:
        """Return what this enforcer tells the others: its address for clients, newest key and formats."""
        return {
            "address": self._address,
            "generation": self._key_generation(),
            "format": NEWEST_FORMAT,
            "storeFormat": self.membership.store_format,
        }

    def hear(self, node_id: str, announcement: Announcement) -> None:
        self._announcements[node_id] = announcement

    def key_generation_of(self, member: Member) -> int:
        """Return the newest key generation that the member has announced, or 0."""
        generation: int = self._announcements.get(member.id, {}).get("generation", 0)
        return generation

    @property
    def lacks_keys(self) -> bool:
        """Whether another member has a newer key generation, so that its records could not be opened."""
        own = self._key_generation()
        return any(self.key_generation_of(member) > own for member in self.topology.members.values())

    def is_of_first_release(self, member: Member) -> bool:
        if member.id == self.topology.me.id:
            return False
        announcement = self._announcements.get(member.id)
        if announcement is None:
            return self.membership.store_format < ITEMS_FORMAT
        return _format_of(announcement) < ITEMS_FORMAT

    def address_of(self, member: Member) -> tuple[str, int] | None:
        """Return where clients reach the member's enforcer, if it has said so."""
        if member.id == self.topology.me.id:
            return self._address
        announcement = self._announcements.get(member.id)
        if announcement is None:
            return None
        host, port = announcement["address"]
        return host, port

    def _store_format(self) -> int:
        """Return the newest format that every enforcer is known to understand.

        What all have been seen to understand is remembered, so a member that is away delays nothing.
        """
        if not self.membership.has_joined:
            return 1
        others = self.topology.members.keys() - {self.topology.me.id}
        heard = [self._announcements[name] for name in others if name in self._announcements]
        of_all_heard = min([NEWEST_FORMAT, *map(_format_of, heard)])
        if len(heard) == len(others):
            known = of_all_heard
        else:
            remembered = [self.membership.store_format, *(each.get("storeFormat", 1) for each in heard)]
            known = min(of_all_heard, max(remembered))
        if known > self.membership.store_format:
            self._remember(replace(self.membership, store_format=known))
        return known

    # Health, and waiting for news.

    def update_health(self) -> None:
        """Tell the monitor whether it may serve, and wake all who wait for news."""
        health = self._health
        health.set_store_format(self._store_format())
        missing = "".join(f"; {cause}" for cause in self.missing)
        if not self.membership.has_joined:
            health.fail("cluster", f"it has not joined the cluster yet{missing}")
        elif not self.is_up:
            health.fail("cluster", "the cluster is down")
        elif self._is_dropping_slots and self.has_lease:
            health.fail("cluster", "its slots are changing")
        else:
            health.lease("cluster", self.lease_ends, f"its ledger may be behind{missing}")
        self.notify()

    def notify(self) -> None:
        while self._waiters:
            self._waiters.pop().set_result(None)

    async def wait(self, seconds: float = _RECHECK_SECONDS) -> None:
        """Wait for the next `notify`, but no longer than `seconds`."""
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.add(waiter)
        try:
            await asyncio.wait([waiter], timeout=seconds)
        finally:
            self._waiters.discard(waiter)

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait until the condition is true or the time is up, and return whether it is true."""
        return await poll_until(condition, seconds, self.wait)


def _format_of(announcement: Announcement) -> int:
    return int(announcement.get("format", 1))
