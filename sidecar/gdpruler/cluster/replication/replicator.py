"""Copies the ledger between enforcers, so that none serves without an entry that was acknowledged.

Of n members, an entry is acknowledged once it is on disk at every primary, and at k in all, where k is
at least a majority. An enforcer serves only under a lease: it has lately caught up with n - k others.
Those two sets always meet. So whoever misses an entry either gets it with its next lease, or holds an
older lease, and the writer waits until that has run out.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import msgpack

from gdpruler.bugs import log_bug
from gdpruler.cluster.replication.journal import VersionVector, includes
from gdpruler.cluster.replication.ledger_state import ReplicatedLedgerState
from gdpruler.cluster.rpc.peers import Peers, RpcContext
from gdpruler.cluster.state import ClusterState
from gdpruler.cluster.topology import Member, Topology
from gdpruler.errors import GdprulerError, Unavailable
from gdpruler.storage.ledger.file import Event, Ledger

EXCHANGE_SECONDS = 1.0
RETRY_SECONDS = 0.3
LEASE_SECONDS = 5.0
GRACE_SECONDS = 3.0
# The granter counts a lease as this much longer, for clocks that run at different rates.
LEASE_MARGIN = 1.05
REPLICATE_SECONDS = 20


def write_quorum(topology: Topology) -> int:
    return max(len(topology.primaries), len(topology.members) // 2 + 1)


@dataclass
class PeerProgress:
    """How far the exchange with one other enforcer has come."""

    has: VersionVector | None = None  # on its disk
    grants: dict[str, float] = field(default_factory=dict)  # when the leases that it gave run out
    renewed: float = -math.inf
    was_heard: bool = False  # we have once had all that it has
    tried: float = -math.inf  # when the last finished attempt began
    failure: str | None = None
    reached: float = field(default_factory=time.monotonic)
    wake: asyncio.Event = field(default_factory=asyncio.Event)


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
        self._journal = ledger_state.journal
        self.apply = ledger_state.apply
        self.has_newer_manifest = ledger_state.has_newer_manifest
        self._ledger = ledger
        self._adopt = adopt
        self.progress: dict[str, PeerProgress] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._grants: dict[str, float] = {}
        # An earlier run may have granted leases until a moment ago.
        self._forgotten_grants_end = time.monotonic() + LEASE_SECONDS * LEASE_MARGIN
        self._has_asked_all = False
        self._grace_ends = -math.inf
        peers.services["exchange"] = self._answer

    def apply_topology(self, topology: Topology) -> None:
        others = topology.members.keys() - {topology.me.id}
        if self._state.lease_ends == math.inf and topology.me.ranges and others - self.progress.keys():
            # Newcomers need a moment to join before they can grant. Until we are deposed, which takes
            # Redis longer than this, every entry still needs our disk.
            self._grace_ends = time.monotonic() + GRACE_SECONDS
        for gone in self.progress.keys() - others:
            self._tasks.pop(gone).cancel()
            self._grants.pop(gone, None)
            del self.progress[gone]
        for new in others - self.progress.keys():
            self.progress[new] = PeerProgress()
            self._tasks[new] = asyncio.create_task(self._exchange_forever(new, self.progress[new]))
        self._renew()

    def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    def position(self) -> dict[str, Any]:
        self.wake()
        return self._journal.next_position()

    def wake(self) -> None:
        for peer in self.progress.values():
            peer.wake.set()

    def require_quorum(self) -> None:
        """For work that is better not begun than left half done."""
        if len(self.progress) + 1 - len(self._state.missing) < write_quorum(self._state.topology):
            raise self._too_few(self._state.missing)

    async def replicate(self) -> None:
        """Returns once no enforcer can serve without the entries made so far. They are on our own disk."""
        wanted, began = self._journal.vector, time.monotonic()
        # For each member that has the entries, the leases that it had given by then.
        holders = {self._state.topology.me.id: self._granted()}
        self.wake()
        while True:
            topology, now = self._state.topology, time.monotonic()
            for name, peer in self.progress.items():
                if name not in holders and peer.has is not None and includes(peer.has, wanted):
                    holders[name] = peer.grants
            lacking = {name: peer for name, peer in self.progress.items() if name not in holders}
            failures = {name: p.failure for name, p in lacking.items() if p.failure and p.tried >= began}
            needed = [member for member in topology.primaries if member.id in lacking]
            if failure := next((failures[m.id] for m in needed if m.id in failures), None):
                raise Unavailable(f"{failure}; the change may be in force on some shards, so try again")
            if len(topology.members) - len(failures) < write_quorum(topology):
                raise self._too_few(list(failures.values()))
            leases = [end for grants in holders.values() for n, end in grants.items() if n not in holders]
            has_enough = len(topology.members) - len(lacking) >= write_quorum(topology)
            if not needed and has_enough and now >= max(leases, default=0):
                return
            if now > began + REPLICATE_SECONDS:
                raise self._too_few([f"{topology.members[name].label} is behind" for name in lacking])
            await self._state.wait()

    def _too_few(self, causes: list[str]) -> Unavailable:
        topology = self._state.topology
        needed = f"{write_quorum(topology)} of the {len(topology.members)} enforcers"
        return Unavailable(f"the ledger must reach {needed}, but {'; '.join(causes)}")

    def _granted(self) -> dict[str, float]:
        return dict.fromkeys(self.progress, self._forgotten_grants_end) | self._grants

    def _renew(self) -> None:
        topology = self._state.topology
        self._state.missing = [peer.failure for peer in self.progress.values() if peer.failure]
        renewals = sorted((peer.renewed for peer in self.progress.values()), reverse=True)
        self._has_asked_all |= all(peer.tried > 0 for peer in self.progress.values())
        others = len(topology.members) - write_quorum(topology)
        if not self._state.membership.has_joined and topology.is_covered and not self._state.has_left:
            # A new ledger may replace one that was counted as a copy, so it must hear from one more.
            heard = {topology.me.id} | {name for name, peer in self.progress.items() if peer.was_heard}
            needed = min(max(write_quorum(topology), others + 2), len(topology.members))
            if len(heard) >= needed and all(m.id in heard for m in topology.primaries):
                self._state.set_joined(True)
        if not (self._state.membership.has_joined and self._has_asked_all):
            self._state.lease_ends = -math.inf
        else:
            self._state.lease_ends = (
                max(renewals[others - 1] + LEASE_SECONDS, self._grace_ends) if others > 0 else math.inf
            )
        self._state.update_health()

    async def _exchange_forever(self, name: str, peer: PeerProgress) -> None:
        while True:
            peer.wake.clear()
            began, member = time.monotonic(), self._state.topology.members[name]
            try:
                while not await self._exchange(member, peer):
                    pass
                peer.failure, peer.reached = None, time.monotonic()
            except GdprulerError as error:
                peer.failure = str(error)
            except Exception as error:
                peer.failure = f"{member.label}: {log_bug(error)}"
            peer.tried = began
            self._renew()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RETRY_SECONDS if peer.renewed < began else EXCHANGE_SECONDS):
                    await peer.wake.wait()

    async def _exchange(self, member: Member, peer: PeerProgress) -> bool:
        """One page each way. True if nothing is left for either side."""
        me, began = self._state.topology.me, time.monotonic()
        events, has_more = ([], False) if peer.has is None else self._journal.beyond(peer.has)
        ours = self._journal.vector
        claim = [me.ranges[0][0], me.epoch] if me.ranges else None
        reply = await self._peers.call(
            member,
            "exchange",
            sender=me.id,
            card=self._state.announcement(),
            has=ours,
            events=events,
            claim=claim,
        )
        self._receive(reply["events"])
        now = time.monotonic()
        peer.has, peer.grants = reply["has"], {name: now + left for name, left in reply["grants"].items()}
        self._state.hear(member.id, reply["card"])
        peer.was_heard |= not reply["more"]
        if reply["granted"]:
            peer.renewed = began
        return not (has_more or reply["more"]) and includes(reply["has"], ours)

    async def _answer(
        self,
        context: RpcContext,
        sender: str,
        card: dict[str, Any],
        has: VersionVector,
        events: list[bytes],
        claim: list[int] | None,
    ) -> dict[str, Any]:
        now = time.monotonic()
        self._state.hear(sender, card)
        self._receive(events)
        page, has_more = self._journal.beyond(has)
        # A primary that was deposed may not have heard so from its own engine yet.
        owner = self._state.topology.owners[claim[0]] if claim else None
        is_deposed = bool(claim and owner and owner.id != sender and owner.epoch > claim[1])
        granted = self._state.membership.has_joined and not has_more and not is_deposed
        if granted:
            self._grants[sender] = now + LEASE_SECONDS * LEASE_MARGIN
        reply = {
            "card": self._state.announcement(),
            "has": self._journal.vector,
            "events": page,
            "more": has_more,
            "granted": granted,
            "grants": {name: end - now for name, end in self._granted().items() if end > now},
        }
        await self._ledger.sync()
        return reply

    def _receive(self, events: list[bytes]) -> None:
        for event in map(msgpack.unpackb, events):
            if self._journal.is_next(event):
                self._adopt(event)
