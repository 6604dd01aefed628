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
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import msgpack

from gdpruler.bugs import log_bug
from gdpruler.cluster.replication.journal import Vector, includes
from gdpruler.cluster.rpc.peers import Guest
from gdpruler.cluster.topology import Member, Topology
from gdpruler.errors import GdprulerError, Unavailable

if TYPE_CHECKING:
    from gdpruler.cluster.node import Node

EXCHANGE_SECONDS = 1.0
RETRY_SECONDS = 0.3
LEASE_SECONDS = 5.0
GRACE_SECONDS = 3.0
# The granter counts a lease as this much longer, for clocks that run at different rates.
LEASE_MARGIN = 1.05
SPREAD_SECONDS = 20


def copies_needed(topology: Topology) -> int:
    return max(len(topology.primaries), len(topology.members) // 2 + 1)


@dataclass
class Peer:
    has: Vector | None = None  # on its disk
    grants: dict[str, float] = field(default_factory=dict)  # when the leases that it gave run out
    renewed: float = -math.inf
    was_heard: bool = False  # we have once had all that it has
    tried: float = -math.inf  # when the last finished attempt began
    failure: str | None = None
    reached: float = field(default_factory=time.monotonic)
    wake: asyncio.Event = field(default_factory=asyncio.Event)


class Sharing:
    def __init__(self, node: Node) -> None:
        self.peers: dict[str, Peer] = {}
        self.lease_ends = -math.inf
        self._node = node
        self._journal = node.standing.journal
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._grants: dict[str, float] = {}
        # An earlier run may have granted leases until a moment ago.
        self._forgotten_grants_end = time.monotonic() + LEASE_SECONDS * LEASE_MARGIN
        self._has_asked_all = False
        self._grace_ends = -math.inf
        node.peers.services["exchange"] = self._answer

    @property
    def missing(self) -> list[str]:
        return [peer.failure for peer in self.peers.values() if peer.failure]

    def follow(self, topology: Topology) -> None:
        others = topology.members.keys() - {topology.me.id}
        if self.lease_ends == math.inf and topology.me.ranges and others - self.peers.keys():
            # Newcomers need a moment to join before they can grant. Until we are deposed, which takes
            # Redis longer than this, every entry still needs our disk.
            self._grace_ends = time.monotonic() + GRACE_SECONDS
        for gone in self.peers.keys() - others:
            self._tasks.pop(gone).cancel()
            self._grants.pop(gone, None)
            del self.peers[gone]
        for new in others - self.peers.keys():
            self.peers[new] = Peer()
            self._tasks[new] = asyncio.create_task(self._keep_up(new, self.peers[new]))
        self._renew()

    def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    def hurry(self) -> None:
        for peer in self.peers.values():
            peer.wake.set()

    def require_copies(self) -> None:
        """For work that is better not begun than left half done."""
        if len(self.peers) + 1 - len(self.missing) < copies_needed(self._node.topology):
            raise self._too_few(self.missing)

    async def spread(self) -> None:
        """Returns once no enforcer can serve without the entries made so far. They are on our own disk."""
        node, wanted, began = self._node, self._journal.vector, time.monotonic()
        # For each member that has the entries, the leases that it had given by then.
        holders = {node.topology.me.id: self._granted()}
        self.hurry()
        while True:
            topology, now = node.topology, time.monotonic()
            for name, peer in self.peers.items():
                if name not in holders and peer.has is not None and includes(peer.has, wanted):
                    holders[name] = peer.grants
            lacking = {name: peer for name, peer in self.peers.items() if name not in holders}
            failures = {name: p.failure for name, p in lacking.items() if p.failure and p.tried >= began}
            needed = [member for member in topology.primaries if member.id in lacking]
            if failure := next((failures[m.id] for m in needed if m.id in failures), None):
                raise Unavailable(f"{failure}; the change may be in force on some shards, so try again")
            if len(topology.members) - len(failures) < copies_needed(topology):
                raise self._too_few(list(failures.values()))
            leases = [end for grants in holders.values() for n, end in grants.items() if n not in holders]
            has_enough = len(topology.members) - len(lacking) >= copies_needed(topology)
            if not needed and has_enough and now >= max(leases, default=0):
                return
            if now > began + SPREAD_SECONDS:
                raise self._too_few([f"{topology.members[name].label} is behind" for name in lacking])
            await node.changes.wait()

    def _too_few(self, causes: list[str]) -> Unavailable:
        topology = self._node.topology
        needed = f"{copies_needed(topology)} of the {len(topology.members)} enforcers"
        return Unavailable(f"the ledger must reach {needed}, but {'; '.join(causes)}")

    def _granted(self) -> dict[str, float]:
        return dict.fromkeys(self.peers, self._forgotten_grants_end) | self._grants

    def _renew(self) -> None:
        node, topology = self._node, self._node.topology
        renewals = sorted((peer.renewed for peer in self.peers.values()), reverse=True)
        self._has_asked_all |= all(peer.tried > 0 for peer in self.peers.values())
        others = len(topology.members) - copies_needed(topology)
        if not node.membership.has_joined and topology.is_covered and not node.archive.has_left:
            # A new ledger may replace one that was counted as a copy, so it must hear from one more.
            heard = {topology.me.id} | {name for name, peer in self.peers.items() if peer.was_heard}
            needed = min(max(copies_needed(topology), others + 2), len(topology.members))
            if len(heard) >= needed and all(m.id in heard for m in topology.primaries):
                node.remember_joined(True)
        if not (node.membership.has_joined and self._has_asked_all):
            self.lease_ends = -math.inf
        else:
            self.lease_ends = (
                max(renewals[others - 1] + LEASE_SECONDS, self._grace_ends) if others > 0 else math.inf
            )
        node.review()

    async def _keep_up(self, name: str, peer: Peer) -> None:
        while True:
            peer.wake.clear()
            began, member = time.monotonic(), self._node.topology.members[name]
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

    async def _exchange(self, member: Member, peer: Peer) -> bool:
        """One page each way. True if nothing is left for either side."""
        node, me, began = self._node, self._node.topology.me, time.monotonic()
        events, has_more = ([], False) if peer.has is None else self._journal.beyond(peer.has)
        ours = self._journal.vector
        claim = [me.ranges[0][0], me.epoch] if me.ranges else None
        reply = await node.peers.call(
            member, "exchange", sender=me.id, card=node.card(), has=ours, events=events, claim=claim
        )
        self._adopt(reply["events"])
        now = time.monotonic()
        peer.has, peer.grants = reply["has"], {name: now + left for name, left in reply["grants"].items()}
        node.cards[member.id] = reply["card"]
        peer.was_heard |= not reply["more"]
        if reply["granted"]:
            peer.renewed = began
        return not (has_more or reply["more"]) and includes(reply["has"], ours)

    async def _answer(
        self,
        guest: Guest,
        sender: str,
        card: dict[str, Any],
        has: Vector,
        events: list[bytes],
        claim: list[int] | None,
    ) -> dict[str, Any]:
        node, now = self._node, time.monotonic()
        node.cards[sender] = card
        self._adopt(events)
        page, has_more = self._journal.beyond(has)
        # A primary that was deposed may not have heard so from its own engine yet.
        owner = node.topology.owners[claim[0]] if claim else None
        is_deposed = bool(claim and owner and owner.id != sender and owner.epoch > claim[1])
        granted = node.membership.has_joined and not has_more and not is_deposed
        if granted:
            self._grants[sender] = now + LEASE_SECONDS * LEASE_MARGIN
        reply = {
            "card": node.card(),
            "has": self._journal.vector,
            "events": page,
            "more": has_more,
            "granted": granted,
            "grants": {name: end - now for name, end in self._granted().items() if end > now},
        }
        await node.core.ledger.sync()
        return reply

    def _adopt(self, events: list[bytes]) -> None:
        for event in map(msgpack.unpackb, events):
            if self._journal.is_next(event):
                self._node.adopt(event)
