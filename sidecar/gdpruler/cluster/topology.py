"""The cluster as one engine sees it, read from CLUSTER NODES."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from gdpruler.storage.records.addresses import SLOTS

# Runs of slots, each as its first and its last.
Ranges = tuple[tuple[int, int], ...]

BUS_OFFSET = 10000
ALL_SLOTS = frozenset(range(SLOTS))
# In a line of CLUSTER NODES, the slots come after this many fields.
_FIXED_FIELDS = 8


def ranges_of(slots: Iterable[int]) -> Ranges:
    ranges: list[tuple[int, int]] = []
    for slot in sorted(slots):
        first = slot
        if ranges:
            previous_first, previous_last = ranges[-1]
            if previous_last == slot - 1:
                first = previous_first
                ranges.pop()
        ranges.append((first, slot))
    return tuple(ranges)


def slots_in(ranges: Iterable[Sequence[int]]) -> Iterator[int]:
    for first, last in ranges:
        yield from range(first, last + 1)


def first_slot(ranges: Ranges) -> int:
    first, _ = ranges[0]
    return first


def format_ranges(ranges: Ranges, separator: str = ",") -> str:
    return separator.join(str(first) if first == last else f"{first}-{last}" for first, last in ranges)


@dataclass(frozen=True)
class Member:
    """One node of the Redis Cluster."""

    id: str
    ip: str = ""
    port: int = 0
    bus: int = 0
    flags: frozenset[str] = frozenset()
    follows: str | None = None  # for a replica, its primary's id
    epoch: int = 0
    is_connected: bool = False
    ranges: Ranges = ()

    @property
    def size(self) -> int:
        """The number of its slots."""
        return sum(last - first + 1 for first, last in self.ranges)

    @property
    def has_failed(self) -> bool:
        return "fail" in self.flags

    @property
    def label(self) -> str:
        """How messages name it."""
        name = f"node {self.id[:8]}" if self.id else "the node"
        node = f"{name} at {self.ip}:{self.port}"
        if self.ranges:
            return f"the shard of slots {format_ranges(self.ranges)} ({node})"
        return node


@dataclass(frozen=True)
class Topology:
    me: Member = field(default_factory=lambda: Member(""))
    members: Mapping[str, Member] = field(default_factory=dict)
    # This node's open moves: from a slot to the node at the other end.
    migrating: Mapping[int, str] = field(default_factory=dict)
    importing: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Topology:
        me = Member("")
        members: dict[str, Member] = {}
        migrating: dict[int, str] = {}
        importing: dict[int, str] = {}
        for line in text.splitlines():
            fields = line.split()
            member = _parse_member(fields)
            if "handshake" in member.flags:
                continue
            members[member.id] = member
            if "myself" in member.flags:
                me = member
            for move in filter(_is_move, fields[_FIXED_FIELDS:]):
                slot, arrow, other = move.strip("[]").split("-")
                moves = migrating if arrow == ">" else importing
                moves[int(slot)] = other
        return cls(me, dict(sorted(members.items())), migrating, importing)

    @cached_property
    def primaries(self) -> list[Member]:
        """The nodes that own slots, one for each shard, in the order of their slots."""
        owners = [member for member in self.members.values() if member.ranges]
        return sorted(owners, key=lambda member: member.ranges)

    @cached_property
    def owners(self) -> list[Member | None]:
        """The owner of each slot."""
        owners: list[Member | None] = [None] * SLOTS
        for member in self.primaries:
            for first, last in member.ranges:
                owners[first : last + 1] = [member] * (last - first + 1)
        return owners

    @property
    def is_covered(self) -> bool:
        """Whether every slot has an owner."""
        return sum(member.size for member in self.primaries) == SLOTS

    def is_mine(self, slot: int) -> bool:
        return self.owners[slot] is self.me

    def other_owner(self, slot: int) -> Member | None:
        """Return the slot's owner, if that is another node than this one."""
        owner = self.owners[slot]
        return None if owner is self.me else owner

    def replicas_of(self, primary: Member) -> list[Member]:
        return [member for member in self.members.values() if member.follows == primary.id]


def _is_move(text: str) -> bool:
    """Return whether the field is `[slot->-node]` or `[slot-<-node]`, and not a range of slots."""
    return text.startswith("[")


def _parse_member(fields: list[str]) -> Member:
    node_id, address, flags, follows, _, _, epoch, link = fields[:_FIXED_FIELDS]
    address, _, _hostname = address.partition(",")
    endpoint, _, bus = address.partition("@")
    ip, _, port = endpoint.rpartition(":")
    return Member(
        id=node_id,
        ip=ip,
        # A client that does not use TLS is told no port for a node that has only a TLS port.
        port=int(port) or max(int(bus) - BUS_OFFSET, 0),
        bus=int(bus),
        flags=frozenset(flags.split(",")),
        follows=None if follows == "-" else follows,
        epoch=int(epoch),
        is_connected=link == "connected",
        ranges=tuple(_parse_range(text) for text in fields[_FIXED_FIELDS:] if not _is_move(text)),
    )


def _parse_range(text: str) -> tuple[int, int]:
    first, _, last = text.partition("-")
    return int(first), int(last or first)
