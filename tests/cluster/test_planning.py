"""The steps that loopback cannot show: new addresses, zones, and lost volumes."""

import random

import pytest

from gdpruler.cluster.fanout.counts import SAMPLE, merge_counts, sample_of
from gdpruler.cluster.resharding.planning import DesiredCluster, NodeReport, plan
from gdpruler.cluster.topology import Topology

THIRDS = {"a": "0-5460", "b": "5461-10921", "c": "10922-16383"}


def reports(roles, present=None, failed=()):
    """`roles` gives each node its slots, nothing, or the node that it follows."""

    def view(viewer):
        lines = []
        for epoch, (name, role) in enumerate(roles.items()):
            flags = ["myself"] * (name == viewer) + ["slave" if role in roles else "master"]
            flags += ["fail?"] * (name in failed)
            link = "disconnected" if name in failed else "connected"
            follows, slots = (role, "") if role in roles else ("-", role)
            lines.append(
                f"{name} ip-{name}:6379@16379 {','.join(flags)} {follows} 0 0 {epoch} {link} {slots}"
            )
        return Topology.parse("\n".join(lines))

    return {name: NodeReport(view(name), f"ip-{name}", offset=100) for name in present or roles}


def test_a_cluster_that_matches_is_left_alone():
    assert (
        plan(DesiredCluster("abcdef", shards=3), reports(THIRDS | {"d": "a", "e": "b", "f": "c"}), {}) is None
    )


def test_nodes_are_met_at_their_new_addresses():
    moved = {name: report._replace(ip=f"new-{name}") for name, report in reports(THIRDS).items()}
    commands = dict(plan(DesiredCluster("abc", shards=3), moved, {}).commands)
    assert commands["a"]["engines"] == [["new-b", 6379, 16379], ["new-c", 6379, 16379]]


def test_a_replica_that_calls_an_old_address_is_attached_again():
    found = reports({"a": "0-16383", "b": "a"})
    found["b"] = found["b"]._replace(copies_from="old-a")
    ((name, command),) = plan(DesiredCluster("ab"), found, {}).commands
    assert (name, command["do"], command["node"]) == ("b", "follow", "a")


@pytest.mark.parametrize("spare_zones", ["123", "132", "213", "231", "312", "321"])
def test_replicas_avoid_their_primarys_zone(spare_zones):
    zones = dict(zip("abcdef", "123" + spare_zones, strict=True))
    step = plan(
        DesiredCluster("abcdef", shards=3, zones=zones), reports(THIRDS | dict.fromkeys("def", "")), {}
    )
    assert sorted(command["node"] for _, command in step.commands) == ["a", "b", "c"]
    assert all(zones[name] != zones[command["node"]] for name, command in step.commands)


def test_the_slots_of_a_lost_volume_are_not_given_away():
    step = plan(DesiredCluster("ab", shards=2), reports(THIRDS, present="ab", failed="c"), {})
    assert not step.commands and "slots 10922-16383" in step.message


def test_only_a_node_that_is_down_is_forgotten():
    roles = {"a": "0-16383", "b": "a"}
    assert not plan(DesiredCluster("a"), reports(roles, present="a"), {}).commands
    ((_, command),) = plan(DesiredCluster("a"), reports(roles, present="a", failed="b"), {}).commands
    assert (command["do"], command["nodes"]) == ("forget", ["b"])


def test_a_replica_is_promoted_only_when_its_engine_has_lost_the_primary_too():
    roles, unreachable = {"a": "0-16383", "b": "a"}, {"a": "no link"}
    assert not plan(DesiredCluster("ab"), reports(roles, present="b"), unreachable).commands
    ((name, command),) = plan(
        DesiredCluster("ab"), reports(roles, present="b", failed="a"), unreachable
    ).commands
    assert (name, command["do"]) == ("b", "take-over")


def test_an_empty_replica_never_replaces_a_primary_that_may_come_back():
    found, desired = reports(THIRDS | {"d": "a"}, present="bcd", failed="a"), DesiredCluster("abcd", shards=3)
    assert not plan(desired, found, {"a": "no link"}).commands  # Redis elects it
    found["d"] = found["d"]._replace(is_electable=False)
    assert plan(desired, found, {"a": "no link"}).commands[0][1]["do"] == "take-over"
    found["d"] = found["d"]._replace(offset=0)
    assert not plan(desired, found, {"a": "no link"}).commands


def test_a_leaver_that_is_alone_is_not_gone_until_its_log_is_kept():
    found = reports({"a": "0-16383"}) | reports({"b": ""})
    assert plan(DesiredCluster("a", leaving="b"), found, {}).commands[0][1]["do"] == "meet"
    found["b"] = found["b"]._replace(has_left=True)
    assert plan(DesiredCluster("a", leaving="b"), found, {}) is None


def test_a_primary_that_leaves_hands_over_and_moves_no_slot():
    ((name, command),) = plan(
        DesiredCluster("a", leaving="b"), reports({"a": "b", "b": "0-16383"}), {}
    ).commands
    assert (name, command["do"]) == ("b", "hand-over")


def test_a_node_with_only_a_tls_port_is_found_by_its_bus():
    (member,) = Topology.parse(
        "a ::1:0@16379,host myself,master - 0 0 1 connected 5 [7->-b]"
    ).members.values()
    assert (member.ip, member.port, member.ranges) == ("::1", 6379, ((5, 5),))


@pytest.mark.parametrize(("owners", "error"), [(SAMPLE - 1, 0), (100_000, 0.04)])
def test_owners_on_several_shards_count_once(owners, error):
    rng = random.Random(1)
    everyone = [rng.randbytes(12) for _ in range(owners)]
    nothing = dict.fromkeys(("records", "unattributed", "damaged", "expired", "allowed"), 0)
    nothing |= dict.fromkeys(("denied", "wouldDeny", "generations", "byPolicy"), ()) | {"log": {"faults": []}}
    shards = [everyone[: owners // 2], everyone[owners // 4 :]]
    total = merge_counts([nothing | {"sample": sample_of(shard, excluded=())} for shard in shards])
    assert total["owners"] == pytest.approx(owners, rel=error, abs=0)
    assert total["ownersEstimated"] == bool(error)
