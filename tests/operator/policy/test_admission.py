import copy
import itertools

import pytest

from gdpruler.policy.rules import check_rule
from gdpruler_operator.policy.admission import Admission

A, B = "a" * 64, "b" * 64


class Cluster:
    """The resources as the API server would hold them, with the status that the operator would write."""

    def __init__(self):
        self.bodies, self.secrets = {}, {}
        self._serials = itertools.count(1)
        self.restart()

    def restart(self):
        self.admission = Admission(check_rule)

    def put(self, kind, name, **spec):
        created = f"{len(self.bodies):04}"
        metadata = {"name": name, "namespace": "n", "uid": kind + name, "creationTimestamp": created}
        body = copy.deepcopy(self.bodies.get(kind + name, {"kind": kind, "metadata": metadata}))
        body["metadata"]["generation"] = body["metadata"].get("generation", 0) + 1
        self.bodies[kind + name] = body | {"spec": {"store": "shop", **spec}}

    def decide(self):
        self.admission.read(self.bodies.values())
        self.admission.decide(lambda name, _: self.secrets.get(name), next(self._serials))
        for uid, entry in self.admission.entries.items():
            status = self.bodies[uid]["status"] = {"conditions": []}
            if entry.accepted:
                status["accepted"] = {"generation": entry.accepted.generation, "spec": entry.accepted.spec}
            if entry.problem:
                status["conditions"].append({"reason": entry.problem.reason})
        return self.admission.entries


@pytest.fixture
def cluster():
    return Cluster()


def policy(cluster, name, keys="{owner}:*", **spec):
    cluster.put("DataPolicy", name, keys=[keys], owner={"from": "key"}, **{"purposes": ["orders"], **spec})


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("fault", [{"rules": ["( nonsense"]}, {"retention": "9999y"}, {"share": ["nobody"]}])
def test_an_invalid_edit_widens_nothing(cluster, fault, restarts):
    policy(cluster, "p")
    cluster.decide()
    policy(cluster, "p", purposes=["orders", "marketing"], **fault)
    if restarts:
        cluster.restart()
    entry = cluster.decide()["DataPolicyp"]
    assert entry.problem
    assert entry.in_force.spec.purposes == ("orders",)


def test_of_two_that_conflict_the_one_that_changed_gives_way_though_it_is_older(cluster):
    policy(cluster, "old", "a:{owner}")
    policy(cluster, "young", "b:{owner}")
    cluster.decide()
    policy(cluster, "old", "b:{owner}")
    for _ in range(2):
        entries = cluster.decide()
        assert entries["DataPolicyold"].problem.reason == "Conflict"
        assert entries["DataPolicyold"].in_force.spec.keys == ("a:{owner}",)
        assert entries["DataPolicyyoung"].problem is None
        cluster.restart()


def test_a_secret_rotated_to_anothers_token_does_not_take_its_place(cluster):
    cluster.secrets = {"first": A}
    cluster.put("DataController", "first", credential={"secretRef": {"name": "first"}})
    cluster.put("DataProcessor", "second", credential={"tokenSha256": B})
    cluster.decide()
    cluster.secrets = {"first": B}
    for _ in range(3):
        entries = cluster.decide()
        assert entries["DataControllerfirst"].in_force.spec.credential is None
        assert entries["DataProcessorsecond"].in_force.spec.credential.token_sha256 == B
        cluster.restart()


def test_a_missing_secret_revokes_the_token_and_the_rest_applies(cluster):
    cluster.secrets = {"alice": A}
    cluster.put("DataOwner", "alice", credential={"secretRef": {"name": "alice"}}, objections=["ads"])
    assert cluster.decide()["DataOwneralice"].in_force.spec.credential.token_sha256 == A
    cluster.secrets = {}
    entry = cluster.decide()["DataOwneralice"]
    assert entry.problem.reason == "SecretNotFound"
    assert (entry.in_force.spec.credential, entry.in_force.spec.objections) == (None, ("ads",))


def test_an_invalid_owner_still_objects_and_grants_nothing(cluster):
    cluster.put("DataOwner", "alice", purposes=["marketing"], objections=["ads"], share=["nobody"])
    entry = cluster.decide()["DataOwneralice"]
    assert entry.problem.reason == "ProcessorNotFound"
    assert entry.in_force is None
    assert (entry.objector.spec.objections, entry.objector.spec.purposes) == (("ads",), None)


def test_an_owner_that_loses_a_conflict_still_objects(cluster):
    cluster.put("DataOwner", "first", id="alice")
    cluster.decide()
    cluster.put("DataOwner", "second", id="alice", restricted=True)
    entry = cluster.decide()["DataOwnersecond"]
    assert (entry.problem.reason, entry.objector.id, entry.objector.spec.restricted) == (
        "Conflict",
        "alice",
        True,
    )


def test_only_what_changed_has_to_be_confirmed_again(cluster):
    cluster.put("DataOwner", "alice")
    cluster.put("DataOwner", "bob")
    cluster.decide()
    cluster.put("DataOwner", "bob", restricted=True)
    assert [entry.since for entry in cluster.decide().values()] == [1, 2]
