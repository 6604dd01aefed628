"""What is in force under Owner custody, and why a store stays sealed."""

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.custody.controller_key import public_pem
from gdpruler.attestation.custody.signed_list import SignedList
from gdpruler.attestation.custody.signed_policy import SignedPolicy
from gdpruler.resources.faults import parse_resource
from gdpruler.resources.store import KeysSpec
from gdpruler_operator.keys.owners_root import OwnersRoot, why_sealed
from gdpruler_operator.kube.kinds import Stalled
from gdpruler_operator.policy.admission import Admission
from gdpruler_operator.policy.signing import SignatureGate
from tests.support.hardware import refused

KEY = Ed25519PrivateKey.generate()
ROOT = OwnersRoot(b"r" * 32, "sealed", KEY.public_key())
OWNER = {"custody": "Owner", "controllerKey": public_pem(KEY.public_key())}


def body(kind, name, generation=1, **spec):
    metadata = {"name": name, "namespace": "default", "uid": name, "generation": generation}
    spec = spec if kind == "CompliantStore" else {"store": "shop", **spec}
    return {"kind": kind, "metadata": {**metadata, "creationTimestamp": "2026"}, "spec": spec}


STORE = body("CompliantStore", "shop", keys=OWNER, confidential={"tee": "simulated"})
ALICE = body("DataOwner", "alice", objections=["marketing"])
LENIENT = body("DataOwner", "alice", 2)
ERASURE = body("ErasureRequest", "ticket", owner="alice")


def signed(serial, *bodies):
    return SignedList.of("default/shop", serial, map(parse_resource, bodies)).sign(KEY)


def gate_of(serial, *bodies):
    data = signed(serial, *bodies)
    policy = SignedPolicy.verify(data, map(parse_resource, bodies), KEY.public_key(), "default/shop")
    return SignatureGate("shop", ROOT, policy, data)


def cluster(*bodies):
    admission = Admission(lambda rule: None)
    admission.read(bodies)
    return admission


def problems(gate, *bodies):
    admission = cluster(*bodies)
    gate.decide(admission, 1)
    return {uid: entry.problem.message for uid, entry in admission.entries.items() if entry.problem}


def test_an_unsigned_erasure_is_reported_on_itself_and_does_not_run():
    gate = gate_of(1, STORE, ALICE)
    assert set(problems(gate, STORE, ALICE, ERASURE)) == {"ticket"}
    assert gate.policy.bundle.erasures == ()


def test_a_signed_change_waits_until_all_of_it_has_arrived():
    gate = gate_of(1, STORE, ALICE)
    gate.signed_list = signed(2, STORE, LENIENT, ERASURE)
    assert "some ErasureRequest missing" in problems(gate, STORE, LENIENT)["shop"]
    assert gate.policy.bundle.owners[0].spec.objections == ("marketing",)
    assert problems(gate, STORE, LENIENT, ERASURE) == {}
    assert gate.policy.bundle.owners[0].spec.objections == ()


def test_deleting_the_list_leaves_the_policy_in_force():
    gate = gate_of(1, STORE, ALICE)
    gate.signed_list = None
    assert "the ConfigMap shop-signed" in problems(gate, STORE)["shop"]
    assert len(gate.policy.bundle.owners) == 1


def test_a_stale_checkout_cannot_unseal_into_an_older_policy():
    stale = gate_of(1, STORE, LENIENT)
    stale.signed_list = signed(2, STORE, ALICE)
    with refused("signed-list", "serial 2"):
        stale.require_not_behind(cluster(STORE, LENIENT))
    stale.require_not_behind(cluster(STORE, ALICE))
    stale.catch_up(gate_of(1, STORE, LENIENT))
    assert stale.policy.listing.serial == 2


def test_a_store_of_the_same_name_is_not_the_one_that_was_unsealed():
    gate, again = gate_of(1, STORE), {**STORE, "metadata": {**STORE["metadata"], "uid": "new"}}
    assert gate.covers(cluster(STORE).store)
    assert not gate.covers(cluster(again).store) and not gate.covers(None)


def test_the_secret_decides_custody_and_the_controller():
    other = {**OWNER, "controllerKey": public_pem(Ed25519PrivateKey.generate().public_key())}
    reasons = [why_sealed(ROOT.stored(), KeysSpec(**keys)).reason for keys in (OWNER, {}, other)]
    assert reasons == ["Sealed", "CustodyChanged", "CustodyChanged"]
    with pytest.raises(Stalled, match="etcd has seen them"):
        why_sealed({"root": ROOT.root}, KeysSpec(**OWNER))
