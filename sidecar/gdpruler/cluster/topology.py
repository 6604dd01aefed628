"""The cluster as one engine sees it, read from CLUSTER NODES."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from gdpruler.storage.records.addresses import SLOTS

Ranges = tuple[tuple[int, int], ...]

BUS_OFFSET = 10000
ALL_SLOTS = frozenset(range(SLOTS))


def ranges_of(slots: Iterable[int]) -> Ranges:
    ranges: list[tuple[int, int]] = []
    for slot in sorted(slots):
        if ranges and ranges[-1][1] == slot - 1:
            ranges[-1] = (ranges[-1][0], slot)
        else:
            ranges.append((slot, slot))
    return tuple(ranges)


def slots_in(ranges: Iterable[Sequence[int]]) -> Iterator[int]:
    return (slot for first, last in ranges for slot in range(first, last + 1))


def format_ranges(ranges: Ranges, separator: str = ",") -> str:
    return separator.join(str(first) if first == last else f"{first}-{last}" for first, last in ranges)


@dataclass(frozen=True)
class Member:
    id: str
    ip: str = ""
    port: int = 0
    bus: int = 0
    flags: frozenset[str] = frozenset()
    follows: str | None = None
    epoch: int = 0
    is_connected: bool = False
    ranges: Ranges = ()

    @property
    def size(self) -> int:
        return sum(last - first + 1 for first, last in self.ranges)

    @property
    def has_failed(self) -> bool:
        return "fail" in self.flags

    @property
    def label(self) -> str:
        node = f"{f'node {self.id[:8]}' if self.id else 'the node'} at {self.ip}:{self.port}"
        return f"the shard of slots {format_ranges(self.ranges)} ({node})" if self.ranges else node


@dataclass(frozen=True)
class Topology:
    me: Member = field(default_factory=lambda: Member(""))
    members: Mapping[str, Member] = field(default_factory=dict)
    # This node's open moves: from a slot to the node at the other end.
    migrating: Mapping[int, str] = field(default_factory=dict)
    importing: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Topology:
        members, me = {}, Member("")
        migrating: dict[int, str] = {}
        importing: dict[int, str] = {}
        for line in text.splitlines():
            fields = line.split()
            member = _member(fields)
            if "handshake" in member.flags:
                continue
            members[member.id] = member
            me = member if "myself" in member.flags else me
            for mark in (mark.strip("[]") for mark in fields[8:] if mark.startswith("[")):
                slot, arrow, other = mark.split("-")
                (migrating if arrow == ">" else importing)[int(slot)] = other
        return cls(me, dict(sorted(members.items())), migrating, importing)

    @cached_property
    def primaries(self) -> list[Member]:
        """The nodes that own slots, one for each shard."""
        return sorted((member for member in self.members.values() if member.ranges), key=lambda m: m.ranges)

    @cached_property
    def owners(self) -> list[Member | None]:
        owners: list[Member | None] = [None] * SLOTS
        for member in self.primaries:
            for first, last in member.ranges:
                owners[first : last + 1] = [member] * (last - first + 1)
        return owners

    @property
    def is_covered(self) -> bool:
        return sum(member.size for member in self.primaries) == SLOTS

    def replicas_of(self, primary: Member) -> list[Member]:
        return [member for member in self.members.values() if member.follows == primary.id]


def _member(fields: list[str]) -> Member:
    node, address, flags, follows, _, _, epoch, link, *slots = fields
    endpoint, _, bus = address.partition(",")[0].partition("@")
    ip, _, port = endpoint.rpartition(":")
    bounds = (slot.split("-") for slot in slots if not slot.startswith("["))
    return Member(
        node,
        ip,
        # A client that does not use TLS is told no port for a node that has only a TLS port.
        int(port) or max(int(bus) - BUS_OFFSET, 0),
        int(bus),
        frozenset(flags.split(",")),
        None if follows == "-" else follows,
        int(epoch),
        link == "connected",
        tuple((int(bound[0]), int(bound[-1])) for bound in bounds),
    )
