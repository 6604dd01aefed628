"""Chooses the next step towards the desired cluster, from what every node reports. It does no I/O.

No plan is stored, so a change that is cut short at any point is simply planned again. The steps have a fixed
order, and each is taken only when none before it has anything to do. Only the first four, which bring a
broken cluster back, are taken while a node cannot be reached.

A node has a *name*, by which commands are sent to its enforcer, and an *id*, by which the engines know it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gdpruler.cluster.topology import ALL_SLOTS, Member, Topology, format_ranges, ranges_of, slots_in
from gdpruler.storage.records.addresses import SLOTS

SLOTS_PER_STEP = 1024
# With fewer shards, the loss of one primary leaves Redis no majority to elect another.
SELF_HEALING_SHARDS = 3
_UNREACHABLE_FLAGS = frozenset({"fail", "fail?", "noaddr"})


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
    offset: int = 0  # how much of its primary's data a replica has
    has_joined: bool = True
    has_left: bool = False
    copies_from: str = ""  # the address that a replica replicates from
    is_electable: bool = True

    @property
    def me(self) -> Member:
        return self.view.me


class PlanStep(NamedTuple):
    message: str
    # Each node's name with its command. A step that has none only waits.
    commands: Sequence[tuple[str, dict[str, Any]]] = ()


def plan(
    desired: DesiredCluster, reports: Mapping[str, NodeReport], unreachable: Mapping[str, str]
) -> PlanStep | None:
    """Return the next step, or None when nothing is left to do."""
    planner = _Planner(desired, reports, unreachable)
    for next_step in (
        planner.restart_returned,
        planner.meet,
        planner.reconnect,
        planner.take_over,
        planner.await_unreachable,
        planner.forget,
        planner.assign,
        planner.await_agreement,
        planner.close_moves,
        planner.free_primaries,
        planner.attach,
        planner.await_health,
        planner.balance,
        planner.remove,
        planner.await_roles,
    ):
        step = next_step()
        if step is not None:
            return step
    return None


def _command(do: str, slots: Iterable[int] = (), **fields: Any) -> dict[str, Any]:
    return {"do": do, "slots": [list(span) for span in ranges_of(slots)], **fields}


def _is_member(report: NodeReport) -> bool:
    """Return whether a node still has a part in the store: slots, other nodes that it knows, or its log."""
    has_log = report.has_joined and not report.has_left
    return bool(report.me.ranges) or len(report.view.members) > 1 or has_log


class _Planner:
    """Each public method is one kind of step, and returns None if no step of its kind is needed."""

    def __init__(
        self, desired: DesiredCluster, reports: Mapping[str, NodeReport], unreachable: Mapping[str, str]
    ) -> None:
        self._desired = desired
        self._unreachable = unreachable
        # A node that is to go, and is no member, has gone or never came.
        self._nodes = {
            name: report for name, report in reports.items() if name in desired.staying or _is_member(report)
        }
        self._addresses = {(report.ip, report.me.port) for report in reports.values()}
        self._name_by_id = {report.me.id: name for name, report in self._nodes.items()}
        self._staying = [name for name in desired.staying if name in self._nodes]
        self._leaving = [name for name in desired.leaving if name in self._nodes]
        self._owners = [name for name, report in self._nodes.items() if report.me.ranges]
        # The nodes that are to own slots in the end. Those that own some already come first.
        candidates = [name for name in self._staying if not self._member(name).follows]
        candidates.sort(key=lambda name: not self._member(name).ranges)
        self._primaries = candidates[: desired.shards]

    def _member(self, name: str) -> Member:
        return self._nodes[name].me

    def _followers(self, name: str) -> list[str]:
        node_id = self._member(name).id
        return [other for other in self._nodes if self._member(other).follows == node_id]

    # Bringing a broken cluster back.

    def restart_returned(self) -> PlanStep | None:
        """Restart a node that had left the store, and is to stay after all."""
        for name in self._staying:
            if self._nodes[name].has_left:
                return PlanStep(f"restarting {name}, which had left", [(name, _command("restart"))])
        return None

    def meet(self) -> PlanStep | None:
        """Introduce the nodes, also after a restart with a new address, which Redis learns by being met."""
        commands = []
        for name, report in self._nodes.items():
            unmet = []
            for other in self._nodes.values():
                known_ip = report.view.members.get(other.me.id, Member("")).ip
                if other is not report and known_ip != other.ip:
                    unmet.append([other.ip, other.me.port, other.me.bus])
            if unmet:
                commands.append((name, _command("meet", engines=unmet)))
        return PlanStep("introducing the nodes to each other", commands) if commands else None

    def reconnect(self) -> PlanStep | None:
        """Point replicas at their primary's new address. One that only hears of it keeps calling the old."""
        commands = []
        for name, report in self._nodes.items():
            primary_id = report.me.follows
            if primary_id is None or primary_id not in self._name_by_id:
                continue
            primary = self._nodes[self._name_by_id[primary_id]]
            if report.copies_from not in ("", primary.ip):
                commands.append((name, _command("follow", node=primary_id)))
        return PlanStep("pointing replicas at their primaries' new addresses", commands) if commands else None

    def take_over(self) -> PlanStep | None:
        """Promote the replica with the most data, if its primary is gone and Redis will not elect one."""
        for name in sorted(self._nodes, key=lambda name: -self._nodes[name].offset):
            report = self._nodes[name]
            primary_id = report.me.follows
            if not primary_id or primary_id in self._name_by_id:
                continue
            if self._will_elect(report.view, primary_id) or not self._is_gone(primary_id):
                continue
            # A replica that has no data yet would replace a primary that may still come back with it.
            has_data = report.offset > 1
            if report.has_joined and (has_data or not self._unreachable):
                return PlanStep(f"promoting {name}, whose primary is gone", [(name, _command("take-over"))])
        return None

    def _will_elect(self, view: Topology, primary_id: str) -> bool:
        replicas = [report for report in self._nodes.values() if report.me.follows == primary_id]
        return len(view.primaries) >= SELF_HEALING_SHARDS and any(each.is_electable for each in replicas)

    def _is_gone(self, primary_id: str) -> bool:
        """Return whether every engine that knows the primary has lost it, and knows of no successor."""
        for report in self._nodes.values():
            primary = report.view.members.get(primary_id)
            if primary is not None and not (primary.flags & _UNREACHABLE_FLAGS and primary.ranges):
                return False
        return True

    def await_unreachable(self) -> PlanStep | None:
        waits = [f"waiting for {name}: {cause}" for name, cause in self._unreachable.items()]
        return PlanStep("; ".join(waits)) if waits else None

    # Agreeing on members and slots.

    def forget(self) -> PlanStep | None:
        """Make the engines forget nodes that are gone, unless they still own slots."""
        commands = []
        for name, report in self._nodes.items():
            unlisted = [
                member for member in report.view.members.values() if member.id not in self._name_by_id
            ]
            for other in unlisted:
                if other.is_connected and (other.ip, other.port) not in self._addresses:
                    return PlanStep(f"{other.label} is running, but is named neither to stay nor to leave")
                if other.ranges:
                    return PlanStep(
                        f"{other.label} is gone: waiting for a replica to take over, or for its volume"
                    )
            forgotten = [other.id for other in unlisted if other.id != report.me.follows]
            if forgotten:
                commands.append((name, _command("forget", nodes=forgotten)))
        return PlanStep("forgetting nodes that are gone", commands) if commands else None

    def assign(self) -> PlanStep | None:
        """Share out the slots that nobody owns."""
        views = [report.view for report in self._nodes.values()]
        if any(view.is_covered for view in views) or not self._primaries:
            return None
        taken = {slot for view in views for member in view.primaries for slot in slots_in(member.ranges)}
        free = sorted(ALL_SLOTS - taken)
        if not free:
            return None
        # A plain node that became a cluster has claimed the slots of its keys, and gets the rest too.
        takers = self._owners[:1] or self._primaries
        commands = []
        for number, name in enumerate(takers):
            start = len(free) * number // len(takers)
            end = len(free) * (number + 1) // len(takers)
            commands.append((name, _command("assign", free[start:end])))
        return PlanStep("assigning slots", commands)

    def await_agreement(self) -> PlanStep | None:
        """Wait until all see the same slots and distinct epochs, or a moved slot could be claimed back."""
        owners = [self._member(name) for name in self._owners]
        claims = {member.id: (member.ranges, member.epoch) for member in owners}
        has_distinct_epochs = len({member.epoch for member in owners}) == len(claims)
        all_agree = all(
            {member.id: (member.ranges, member.epoch) for member in report.view.primaries} == claims
            for report in self._nodes.values()
        )
        if all_agree and has_distinct_epochs:
            return None
        return PlanStep("waiting for the nodes to agree on the slots")

    def close_moves(self) -> PlanStep | None:
        """Finish or undo a move that was cut short: first at its source, and then at its target."""
        for name, report in self._nodes.items():
            if report.view.migrating:
                return self._close_move_from(name, report.view)
        for name, report in self._nodes.items():
            if report.view.importing:
                command = _command("discard", report.view.importing)
                return PlanStep("undoing a move that was cut short", [(name, command)])
        return None

    def _close_move_from(self, name: str, view: Topology) -> PlanStep:
        target_id = next(iter(view.migrating.values()))
        slots = [slot for slot, other_id in view.migrating.items() if other_id == target_id]
        still_owned = [slot for slot in slots if view.is_mine(slot)]
        target = self._name_by_id.get(target_id)
        if still_owned and target is not None and not self._member(target).follows:
            return PlanStep("finishing a move", [(name, _command("move", still_owned, node=target_id))])
        return PlanStep("closing a move", [(name, _command("close", slots))])

    # Roles.

    def free_primaries(self) -> PlanStep | None:
        """Get enough primaries that stay: by a leaving one's failover, or else by detaching a replica."""
        has_enough = len(self._primaries) >= self._desired.shards
        if has_enough and all(name in self._owners for name in self._primaries):
            return None
        for name in self._owners:
            followers = self._followers(name)
            if name in self._leaving and followers and set(followers) <= set(self._staying):
                return PlanStep(f"handing {name} over to its replica", [(name, _command("hand-over"))])
        replicas = [name for name in self._staying if self._member(name).follows]
        if has_enough or not replicas:
            return None
        followed = [self._member(name).follows for name in replicas]
        spare = max(replicas, key=lambda name: followed.count(self._member(name).follows))
        return PlanStep(f"making {spare} a primary", [(spare, _command("detach"))])

    def attach(self) -> PlanStep | None:
        """Spread the replicas over the primaries before slots move, so that no record is without one."""
        if not self._primaries:
            return None
        spare = [name for name in self._staying if name not in self._primaries and name not in self._owners]
        replicas_of = {
            primary: [name for name in self._followers(primary) if name in spare]
            for primary in self._primaries
        }
        # A primary that is being emptied keeps its replicas until it has no slots.
        attached = {name for each in (*self._primaries, *self._owners) for name in self._followers(each)}
        loose = [name for name in spare if name not in attached]
        fullest = max(replicas_of.values(), key=len)
        emptiest = min(replicas_of.values(), key=len)
        if not loose and len(fullest) > len(emptiest) + 1:
            loose = [fullest.pop()]

        primary_of: dict[str, str] = {}
        for name in loose:
            primary = self._best_primary(name, replicas_of)
            replicas_of[primary].append(name)
            primary_of[name] = primary
        self._swap_out_of_zones(primary_of)
        commands = [
            (name, _command("follow", node=self._member(primary).id)) for name, primary in primary_of.items()
        ]
        return PlanStep("attaching replicas", commands) if commands else None

    def _best_primary(self, replica: str, replicas_of: dict[str, list[str]]) -> str:
        """Return a primary with the fewest replicas, and among those one in another zone."""
        return min(replicas_of, key=lambda name: (len(replicas_of[name]), self._share_zone(name, replica)))

    def _share_zone(self, one: str, other: str) -> bool:
        zones = self._desired.zones
        return bool(zones.get(one)) and zones.get(one) == zones.get(other)

    def _swap_out_of_zones(self, primary_of: dict[str, str]) -> None:
        """Swap primaries where the last replica to choose was left only the one in its own zone."""
        for replica in primary_of:
            for other in primary_of:
                own_primary = primary_of[replica]
                other_primary = primary_of[other]
                if not self._share_zone(replica, own_primary):
                    break
                if not self._share_zone(replica, other_primary) and not self._share_zone(other, own_primary):
                    primary_of[replica] = other_primary
                    primary_of[other] = own_primary

    # Moving slots, and removing nodes.

    def await_health(self) -> PlanStep | None:
        for name, report in self._nodes.items():
            if report.problem and (name in self._staying or name in self._owners):
                return PlanStep(f"waiting for {name}: {report.problem}")
        return None

    def balance(self) -> PlanStep | None:
        """Move some of its highest slots from a node that has too many to one that has too few."""
        surplus = self._surplus_slots()
        source = next((name for name in self._nodes if surplus[name] > 0), None)
        target = next((name for name in self._nodes if surplus[name] < 0), None)
        if source is None or target is None:
            return None
        count = min(surplus[source], -surplus[target], SLOTS_PER_STEP)
        slots = list(slots_in(self._member(source).ranges))[-count:]
        left = sum(extra for extra in surplus.values() if extra > 0)
        ranges = format_ranges(ranges_of(slots))
        message = f"moving slots {ranges} from {source} to {target}, of {left} to move"
        return PlanStep(message, [(source, _command("move", slots, node=self._member(target).id))])

    def _surplus_slots(self) -> dict[str, int]:
        """Return how many slots each node has above its share. The largest nodes keep the remainder."""
        ranked = sorted(self._primaries, key=lambda name: -self._member(name).size)
        share, remainder = divmod(SLOTS, max(len(ranked), 1))
        due = {name: share + 1 if rank < remainder else share for rank, name in enumerate(ranked)}
        return {name: self._member(name).size - due.get(name, 0) for name in self._nodes}

    def remove(self) -> PlanStep | None:
        """Take a leaving node out, once no replica follows it. A node that stays inherits its log."""
        for name in self._leaving:
            if not self._followers(name) and self._staying:
                heir = self._staying[self._desired.leaving.index(name) % len(self._staying)]
                command = _command("leave", node=self._member(heir).id)
                return PlanStep(f"removing {name}, whose log goes to {heir}", [(name, command)])
        return None

    def await_roles(self) -> PlanStep | None:
        roles = {report.me.id: report.me.follows for report in self._nodes.values()}
        all_agree = all(
            {member.id: member.follows for member in report.view.members.values()} == roles
            for report in self._nodes.values()
        )
        if all_agree and not self._leaving and len(self._owners) == self._desired.shards:
            return None
        return PlanStep("waiting for the nodes to agree on their roles")
