"""Chooses the next step towards the desired cluster, from what every node reports. It does no I/O."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gdpruler.cluster.topology import ALL_SLOTS, Member, Topology, format_ranges, ranges_of, slots_in
from gdpruler.storage.records.addresses import SLOTS

SLOTS_PER_STEP = 1024
# With fewer shards, the loss of one primary leaves Redis no majority to elect another.
SELF_HEALING_SHARDS = 3


@dataclass(frozen=True)
class DesiredCluster:
    staying: Sequence[str]  # those that are not needed as primaries become replicas
    leaving: Sequence[str] = ()
    shards: int = 1
    zones: Mapping[str, str] = field(default_factory=dict)  # a replica is kept out of its primary's


class NodeReport(NamedTuple):
    view: Topology
    ip: str
    problem: str | None = None
    offset: int = 0
    has_joined: bool = True
    has_left: bool = False
    copies_from: str = ""  # the address that a replica replicates from
    is_electable: bool = True

    @property
    def me(self) -> Member:
        return self.view.me


class PlanStep(NamedTuple):
    message: str
    commands: Sequence[tuple[str, dict[str, Any]]] = ()


def plan(
    desired: DesiredCluster, reports: Mapping[str, NodeReport], unreachable: Mapping[str, str]
) -> PlanStep | None:
    """None when nothing is left to do."""
    planner = _Planner(desired, reports)
    if step := planner.meet() or planner.reconnect() or planner.take_over(bool(unreachable)):
        return step
    if unreachable:
        return PlanStep("; ".join(f"waiting for {name}: {cause}" for name, cause in unreachable.items()))
    return (
        planner.forget()
        or planner.assign()
        or planner.agree()
        or planner.close_moves()
        or planner.free_primaries()
        or planner.attach()
        or planner.await_health()
        or planner.balance()
        or planner.remove()
    )


def _command(do: str, slots: Any = (), **fields: Any) -> dict[str, Any]:
    return {"do": do, "slots": [list(span) for span in ranges_of(slots)], **fields}


class _Planner:
    def __init__(self, desired: DesiredCluster, reports: Mapping[str, NodeReport]) -> None:
        self.desired = desired
        # One that is to go, and is alone with no slots, has gone or never came, unless it still has its log.
        self.nodes = {
            name: report
            for name, report in reports.items()
            if name in desired.staying
            or report.me.ranges
            or len(report.view.members) > 1
            or (report.has_joined and not report.has_left)
        }
        self.addresses = {(report.ip, report.me.port) for report in reports.values()}
        self.names = {report.me.id: name for name, report in self.nodes.items()}
        self.staying = [name for name in desired.staying if name in self.nodes]
        self.owners = [name for name, report in self.nodes.items() if report.me.ranges]
        candidates = [name for name in self.staying if not self.me(name).follows]
        self.primaries = sorted(candidates, key=lambda name: not self.me(name).ranges)[: desired.shards]

    def me(self, name: str) -> Member:
        return self.nodes[name].me

    def followers(self, name: str) -> list[str]:
        return [other for other in self.nodes if self.me(other).follows == self.me(name).id]

    def meet(self) -> PlanStep | None:
        """Also after a restart with a new address, which Redis learns from being met there."""
        if returned := [name for name in self.staying if self.nodes[name].has_left]:
            return PlanStep(f"restarting {returned[0]}, which had left", [(returned[0], _command("restart"))])
        commands = []
        for name, report in self.nodes.items():
            unmet = [
                [other.ip, other.me.port, other.me.bus]
                for other in self.nodes.values()
                if other is not report and report.view.members.get(other.me.id, Member("")).ip != other.ip
            ]
            if unmet:
                commands.append((name, _command("meet", engines=unmet)))
        return PlanStep("introducing the nodes to each other", commands) if commands else None

    def reconnect(self) -> PlanStep | None:
        """A replica that hears of its primary's new address only by gossip goes on calling the old one."""
        commands = [
            (name, _command("follow", node=primary))
            for name, report in self.nodes.items()
            if (primary := report.me.follows) in self.names
            and report.copies_from not in ("", self.nodes[self.names[primary]].ip)
        ]
        return PlanStep("pointing replicas at their primaries' new addresses", commands) if commands else None

    def take_over(self, is_any_unreachable: bool) -> PlanStep | None:
        """Only for a primary that neither we nor any engine that we hear from can reach."""
        for name, report in sorted(self.nodes.items(), key=lambda item: -item[1].offset):
            lost = report.me.follows
            if not lost or lost in self.names:
                continue
            if len(report.view.primaries) >= SELF_HEALING_SHARDS and any(
                other.is_electable for other in self.nodes.values() if other.me.follows == lost
            ):
                continue
            seen = [other.view.members[lost] for other in self.nodes.values() if lost in other.view.members]
            is_gone = all(member.flags & {"fail", "fail?", "noaddr"} and member.ranges for member in seen)
            # A replica that has no data yet would replace a primary that may still come back with it.
            if is_gone and report.has_joined and (report.offset > 1 or not is_any_unreachable):
                return PlanStep(f"promoting {name}, whose primary is gone", [(name, _command("take-over"))])
        return None

    def forget(self) -> PlanStep | None:
        commands = []
        for name, report in self.nodes.items():
            unlisted = [member for member in report.view.members.values() if member.id not in self.names]
            for other in unlisted:
                if other.is_connected and (other.ip, other.port) not in self.addresses:
                    return PlanStep(f"{other.label} is running, but is named neither to stay nor to leave")
                if other.ranges:
                    return PlanStep(
                        f"{other.label} is gone: waiting for a replica to take over, or for its volume"
                    )
            if forgotten := [other.id for other in unlisted if other.id != report.me.follows]:
                commands.append((name, _command("forget", nodes=forgotten)))
        return PlanStep("forgetting nodes that are gone", commands) if commands else None

    def assign(self) -> PlanStep | None:
        """A plain node that became a cluster has claimed the slots of its keys, and gets the rest."""
        views = [report.view for report in self.nodes.values()]
        if any(view.is_covered for view in views) or not self.primaries:
            return None
        free = sorted(ALL_SLOTS.difference(*(slots_in(m.ranges) for view in views for m in view.primaries)))
        takers = self.owners[:1] or self.primaries
        shares = [
            free[len(free) * n // len(takers) : len(free) * (n + 1) // len(takers)]
            for n in range(len(takers))
        ]
        commands = [(name, _command("assign", share)) for name, share in zip(takers, shares, strict=True)]
        return PlanStep("assigning slots", commands) if free else None

    def agree(self) -> PlanStep | None:
        """A slot that moves while epochs are still being settled could be claimed back."""
        own = {self.me(name).id: (self.me(name).ranges, self.me(name).epoch) for name in self.owners}
        seen = [{m.id: (m.ranges, m.epoch) for m in report.view.primaries} for report in self.nodes.values()]
        if any(view != own for view in seen) or len({epoch for _, epoch in own.values()}) < len(own):
            return PlanStep("waiting for the nodes to agree on the slots")
        return None

    def close_moves(self) -> PlanStep | None:
        for name, report in self.nodes.items():
            for target in set(report.view.migrating.values()):
                slots = [slot for slot, other in report.view.migrating.items() if other == target]
                owned = [slot for slot in slots if report.view.owners[slot] is report.me]
                if owned and target in self.names and not self.me(self.names[target]).follows:
                    return PlanStep("finishing a move", [(name, _command("move", owned, node=target))])
                return PlanStep("closing a move", [(name, _command("close", slots))])
        for name, report in self.nodes.items():
            if importing := report.view.importing:
                return PlanStep("undoing a move that was cut short", [(name, _command("discard", importing))])
        return None

    def free_primaries(self) -> PlanStep | None:
        if len(self.primaries) >= self.desired.shards and all(name in self.owners for name in self.primaries):
            return None
        for name in self.owners:
            followers = self.followers(name)
            if name in self.desired.leaving and followers and set(followers) <= set(self.staying):
                return PlanStep(f"handing {name} over to its replica", [(name, _command("hand-over"))])
        replicas = [name for name in self.staying if self.me(name).follows]
        if len(self.primaries) >= self.desired.shards or not replicas:
            return None
        spare = max(
            replicas, key=lambda name: sum(self.me(n).follows == self.me(name).follows for n in replicas)
        )
        return PlanStep(f"making {spare} a primary", [(spare, _command("detach"))])

    def attach(self) -> PlanStep | None:
        """Before slots move, so that no record is ever without a replica."""
        spare = [name for name in self.staying if name not in self.primaries and name not in self.owners]
        following = {
            primary: [n for n in self.followers(primary) if n in spare] for primary in self.primaries
        }
        draining = {n for owner in self.owners if owner not in self.primaries for n in self.followers(owner)}
        loose = [n for n in spare if n not in draining and not any(n in some for some in following.values())]
        if not following:
            return None
        fullest = max(following.values(), key=len)
        if not loose and len(fullest) > min(map(len, following.values())) + 1:
            loose = [fullest.pop()]
        pairs = []
        for name in loose:
            primary = min(following, key=lambda k: (len(following[k]), self._share_zone(k, name)))
            following[primary].append(name)
            pairs.append((name, primary))
        self._spread(pairs)
        follow = [(name, _command("follow", node=self.me(primary).id)) for name, primary in pairs]
        return PlanStep("attaching replicas", follow) if follow else None

    def _share_zone(self, one: str, other: str) -> bool:
        zones = self.desired.zones
        return bool(zones.get(one)) and zones.get(one) == zones.get(other)

    def _spread(self, pairs: list[tuple[str, str]]) -> None:
        """Swaps primaries where the last replica to choose was left only the one in its own zone."""
        for at in range(len(pairs)):
            for other in range(len(pairs)):
                (a, first), (b, second) = pairs[at], pairs[other]
                if self._share_zone(a, first) and not (
                    self._share_zone(a, second) or self._share_zone(b, first)
                ):
                    pairs[at], pairs[other] = (a, second), (b, first)

    def await_health(self) -> PlanStep | None:
        for name, report in self.nodes.items():
            if report.problem and (name in self.staying or name in self.owners):
                return PlanStep(f"waiting for {name}: {report.problem}")
        return None

    def balance(self) -> PlanStep | None:
        ranked = sorted(self.primaries, key=lambda name: -self.me(name).size)
        share, extra = divmod(SLOTS, max(len(ranked), 1))
        due = {name: share + (rank < extra) for rank, name in enumerate(ranked)}
        surplus = {name: self.me(name).size - due.get(name, 0) for name in self.nodes}
        source = next((name for name in self.nodes if surplus[name] > 0), None)
        target = next((name for name in self.nodes if surplus[name] < 0), None)
        if source is None or target is None:
            return None
        slots = list(slots_in(self.me(source).ranges))[
            -min(surplus[source], -surplus[target], SLOTS_PER_STEP) :
        ]
        left = sum(count for count in surplus.values() if count > 0)
        message = (
            f"moving slots {format_ranges(ranges_of(slots))} from {source} to {target}, of {left} to move"
        )
        return PlanStep(message, [(source, _command("move", slots, node=self.me(target).id))])

    def remove(self) -> PlanStep | None:
        leavers = [name for name in self.desired.leaving if name in self.nodes]
        for name in leavers:
            if not self.followers(name) and self.staying:
                heir = self.staying[self.desired.leaving.index(name) % len(self.staying)]
                command = _command("leave", node=self.me(heir).id)
                return PlanStep(f"removing {name}, whose log goes to {heir}", [(name, command)])
        roles = {report.me.id: report.me.follows for report in self.nodes.values()}
        views = [{m.id: m.follows for m in report.view.members.values()} for report in self.nodes.values()]
        if leavers or len(self.owners) != self.desired.shards or any(view != roles for view in views):
            return PlanStep("waiting for the nodes to agree on their roles")
        return None
