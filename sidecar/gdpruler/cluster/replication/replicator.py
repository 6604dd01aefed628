"""Copies the ledger between enforcers, so that none serves without an entry that was acknowledged.

Of n members, an entry is acknowledged once it is on disk at every primary, and at k in all, where k is
at least a majority. An enforcer serves only under a lease: it has lately caught up with n - k others.
Those two sets always meet. So whoever misses an entry either gets it with its next lease, or has an
older lease, and the writer waits until that has run out.

Every enforcer calls every other in an *exchange*, about once a second. Each side sends a page of the events
that the other lacks. The callee *grants* a lease if the caller then has all that the callee has.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import msgpack

from gdpruler.bugs import log_bug
from gdpruler.cluster.replication.journal import EventPage, VersionVector, includes
from gdpruler.cluster.replication.ledger_state import ReplicatedLedgerState
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.state import Announcement, ClusterState
from gdpruler.cluster.topology import Member, Topology, first_slot
from gdpruler.errors import GdprulerError, Unavailable
from gdpruler.polling import Deadline
from gdpruler.storage.ledger.file import Event, Ledger
from gdpruler.storage.ledger.packed import Table

EXCHANGE_SECONDS = 1.0
RETRY_SECONDS = 0.3
LEASE_SECONDS = 5.0
GRACE_SECONDS = 3.0
# The granter counts a lease as this much longer, for clocks that run at different rates.
LEASE_MARGIN = 1.05
REPLICATE_SECONDS = 20
# After this, an event has been copied or its request has failed.
SETTLE_SECONDS = REPLICATE_SECONDS + 10

# The leases that one enforcer has given: for each other's id, when that one's runs out.
Grants = dict[str, float]


def write_quorum(topology: Topology) -> int:
    return max(len(topology.primaries), len(topology.members) // 2 + 1)


class _PeerProgress:
    """How far the exchanges with one other enforcer have come. Instants are on `time.monotonic`."""

    def __init__(self) -> None:
        self.vector: VersionVector | None = None  # of what is on its disk
        self.grants: Grants = {}
        self.was_heard = False  # we have once had all that it has
        self.failure: str | None = None  # of the last attempt
        self.tried_at = -math.inf  # when the last finished attempt began
        self.renewed_at = -math.inf  # when the last exchange began in which it granted us a lease
        self.reached_at = time.monotonic()
        self._wake = asyncio.Event()

    def has(self, wanted: VersionVector) -> bool:
        return self.vector is not None and includes(self.vector, wanted)

    def begin_attempt(self) -> None:
        self._wake.clear()

    def note_reply(self, reply: dict[str, Any], asked_at: float) -> None:
        now = time.monotonic()
        self.vector = reply["has"]
        self.grants = {node_id: now + seconds_left for node_id, seconds_left in reply["grants"].items()}
        if not reply["more"]:
            self.was_heard = True
        if reply["granted"]:
            self.renewed_at = asked_at

    def end_attempt(self, began: float, failure: str | None) -> None:
        self.tried_at = began
        self.failure = failure
        if failure is None:
            self.reached_at = time.monotonic()

    def wake(self) -> None:
        self._wake.set()

    async def until_next_attempt(self) -> None:
        was_granted = self.renewed_at >= self.tried_at
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(EXCHANGE_SECONDS if was_granted else RETRY_SECONDS):
                await self._wake.wait()


class LedgerReplicator:
    """The monitor's `Replication`."""

    def __init__(
        self,
        state: ClusterState,
        peers: Peers,
        ledger_state: ReplicatedLedgerState,
        ledger: Ledger,
        adopt: Callable[[Event], None],
    ) -> None:
        self._state = state
        self._peers = peers
        self._ledger_state = ledger_state
        self._journal = ledger_state.journal
        self._ledger = ledger
        self._adopt = adopt
        self._progress: dict[str, _PeerProgress] = {}  # by node
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._grants: Grants = {}
        # An earlier run may have granted leases until a moment ago.
        self._forgotten_grants_end = time.monotonic() + LEASE_SECONDS * LEASE_MARGIN
        self._has_asked_all = False
        self._grace_ends = -math.inf
        peers.offer("exchange", self._exchange_here)

    def apply_topology(self, topology: Topology) -> None:
        """Begin to exchange with new members, and stop with those that are gone."""
        others = topology.members.keys() - {topology.me.id}
        newcomers = others - self._progress.keys()
        needed_no_lease = self._state.lease_ends == math.inf
        if newcomers and needed_no_lease and topology.me.ranges:
            # Newcomers need a moment to join before they can grant. Until we are deposed, which takes
            # Redis longer than this, every entry still needs our disk.
            self._grace_ends = time.monotonic() + GRACE_SECONDS
        for node_id in self._progress.keys() - others:
            self._tasks.pop(node_id).cancel()
            self._grants.pop(node_id, None)
            del self._progress[node_id]
        for node_id in newcomers:
            peer = _PeerProgress()
            self._progress[node_id] = peer
            self._tasks[node_id] = asyncio.create_task(self._exchange_forever(node_id, peer))
        self._renew_lease()

    def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    def missing_since(self, node_id: str) -> float | None:
        """Return when that node's enforcer was last reached, if it cannot be reached now."""
        peer = self._progress.get(node_id)
        return peer.reached_at if peer and peer.failure else None

    # Entries.

    def enforcer_id(self) -> str:
        return self._state.membership.log_id

    def position(self) -> dict[str, Any]:
        self._wake_exchanges()
        return self._journal.next_position()

    def apply(self, event: Event) -> None:
        self._ledger_state.apply(event)

    def tables(self) -> dict[str, Table]:
        return self._ledger_state.tables()

    def load(self, tables: dict[str, Table]) -> None:
        self._ledger_state.load(tables)

    async def settle(self, now: int) -> None:
        await self._ledger_state.settle(now - SETTLE_SECONDS * 1_000_000)

    def has_newer_manifest(self, owner: bytes, serial: int) -> bool:
        return self._ledger_state.has_newer_manifest(owner, serial)

    def require_quorum(self) -> None:
        """Raise if an entry could not be acknowledged now, for work that should not be left half done."""
        reachable = 1 + len(self._progress) - len(self._state.missing)
        if reachable < write_quorum(self._state.topology):
            raise self._too_few(self._state.missing)

    async def replicate(self) -> None:
        """Return once no enforcer can serve without the entries so far, which must be on our own disk."""
        wanted = self._journal.vector
        began = time.monotonic()
        deadline = Deadline(REPLICATE_SECONDS)
        # For each member that has the entries, the leases that it had given by then.
        copies = {self._state.topology.me.id: self._own_grants()}
        self._wake_exchanges()
        while True:
            for node_id, peer in self._progress.items():
                if node_id not in copies and peer.has(wanted):
                    copies[node_id] = peer.grants
            lacking = [node_id for node_id in self._progress if node_id not in copies]
            self._require_reachable(lacking, began)
            if self._has_enough_copies(lacking) and _older_leases_have_ended(copies):
                return
            if deadline.has_passed:
                members = self._state.topology.members
                raise self._too_few([f"{members[node_id].label} is behind" for node_id in lacking])
            await self._state.wait()

    def _require_reachable(self, lacking: list[str], since: float) -> None:
        """Raise if a primary, or too many others, lack the entries and have failed since that instant."""
        topology = self._state.topology
        failures: dict[str, str] = {}
        for node_id in lacking:
            peer = self._progress[node_id]
            if peer.failure and peer.tried_at >= since:
                failures[node_id] = peer.failure
        for primary in topology.primaries:
            if primary.id in failures:
                failure = failures[primary.id]
                raise Unavailable(f"{failure}; the change may be in force on some shards, so try again")
        if len(topology.members) - len(failures) < write_quorum(topology):
            raise self._too_few(list(failures.values()))

    def _has_enough_copies(self, lacking: list[str]) -> bool:
        topology = self._state.topology
        if any(primary.id in lacking for primary in topology.primaries):
            return False
        return len(topology.members) - len(lacking) >= write_quorum(topology)

    def _too_few(self, causes: list[str]) -> Unavailable:
        topology = self._state.topology
        needed = f"{write_quorum(topology)} of the {len(topology.members)} enforcers"
        return Unavailable(f"the ledger must reach {needed}, but {'; '.join(causes)}")

    # Leases.

    def _own_grants(self) -> Grants:
        return dict.fromkeys(self._progress, self._forgotten_grants_end) | self._grants

    def _grants_needed(self) -> int:
        """Return how many others must grant a lease, so that one of them or we have each entry."""
        topology = self._state.topology
        return len(topology.members) - write_quorum(topology)

    def _renew_lease(self) -> None:
        peers = self._progress.values()
        if all(peer.tried_at > 0 for peer in peers):
            self._has_asked_all = True
        if not self._state.membership.has_joined and self._may_join():
            self._state.set_joined(True)
        self._state.renew_lease(self._lease_end(), [peer.failure for peer in peers if peer.failure])

    def _may_join(self) -> bool:
        """Return whether a new ledger has heard from enough others to have every acknowledged entry."""
        topology = self._state.topology
        if not topology.is_covered or self._state.has_left:
            return False
        heard = {node_id for node_id, peer in self._progress.items() if peer.was_heard}
        heard.add(topology.me.id)
        # It may replace a ledger that was counted as a copy, so it must hear from one more than for a lease.
        needed = max(write_quorum(topology), self._grants_needed() + 2)
        has_heard_enough = len(heard) >= min(needed, len(topology.members))
        return has_heard_enough and all(primary.id in heard for primary in topology.primaries)

    def _lease_end(self) -> float:
        if not self._state.membership.has_joined or not self._has_asked_all:
            return -math.inf
        needed = self._grants_needed()
        if needed <= 0:
            return math.inf
        newest_first = sorted((peer.renewed_at for peer in self._progress.values()), reverse=True)
        return max(newest_first[needed - 1] + LEASE_SECONDS, self._grace_ends)

    # Exchanges.

    def _wake_exchanges(self) -> None:
        for peer in self._progress.values():
            peer.wake()

    async def _exchange_forever(self, node_id: str, peer: _PeerProgress) -> None:
        while True:
            peer.begin_attempt()
            began = time.monotonic()
            failure = await self._catch_up(self._state.topology.members[node_id], peer)
            peer.end_attempt(began, failure)
            self._renew_lease()
            await peer.until_next_attempt()

    async def _catch_up(self, member: Member, peer: _PeerProgress) -> str | None:
        """Exchange pages until nothing is left for either side. Return why that failed, if it did."""
        try:
            while await self._exchange(member, peer):
                pass
        except GdprulerError as error:
            return str(error)
        except Exception as error:
            return f"{member.label}: {log_bug(error)}"
        return None

    async def _exchange(self, member: Member, peer: _PeerProgress) -> bool:
        """Send one page and take one. Return whether more is left for either side."""
        me = self._state.topology.me
        asked_at = time.monotonic()
        page = EventPage([], has_more=False) if peer.vector is None else self._journal.beyond(peer.vector)
        own_vector = self._journal.vector
        reply = await self._peers.call(
            member,
            "exchange",
            sender=me.id,
            card=self._state.announcement(),
            has=own_vector,
            events=page.events,
            claim=[first_slot(me.ranges), me.epoch] if me.ranges else None,
        )
        self._receive(reply["events"])
        peer.note_reply(reply, asked_at)
        self._state.hear(member.id, reply["card"])
        return page.has_more or reply["more"] or not peer.has(own_vector)

    async def _exchange_here(
        self,
        context: RpcContext,
        sender: str,
        card: Announcement,
        has: VersionVector,
        events: list[bytes],
        claim: list[int] | None,
    ) -> dict[str, Any]:
        """Answer an exchange. A sender that takes itself for a primary claims one slot, with its epoch."""
        now = time.monotonic()
        self._state.hear(sender, card)
        self._receive(events)
        page = self._journal.beyond(has)
        is_granted = (
            self._state.membership.has_joined and not page.has_more and not self._is_deposed(sender, claim)
        )
        if is_granted:
            self._grants[sender] = now + LEASE_SECONDS * LEASE_MARGIN
        reply = {
            "card": self._state.announcement(),
            "has": self._journal.vector,
            "events": page.events,
            "more": page.has_more,
            "granted": is_granted,
            "grants": {node_id: end - now for node_id, end in self._own_grants().items() if end > now},
        }
        await self._ledger.sync()  # the reply says what is on our disk
        return reply

    def _is_deposed(self, sender: str, claim: list[int] | None) -> bool:
        """Return whether the sender has lost its slots. It may not have heard so from its own engine yet."""
        if not claim:
            return False
        slot, epoch = claim
        owner = self._state.topology.owners[slot]
        return owner is not None and owner.id != sender and owner.epoch > epoch

    def _receive(self, events: list[bytes]) -> None:
        for packed in events:
            event = msgpack.unpackb(packed)
            if self._journal.is_next(event):
                self._adopt(event)


def _older_leases_have_ended(copies: dict[str, Grants]) -> bool:
    """Return whether no member that lacks the entries still has a lease from before they were copied."""
    now = time.monotonic()
    for grants in copies.values():
        for node_id, end in grants.items():
            if node_id not in copies and end > now:
                return False
    return True
