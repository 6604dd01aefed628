"""The signed list and the sealed root, and the commands that make them."""

import json
import os
import subprocess
import sys

import pytest
import yaml
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.attestation.custody.controller_key import load_public_key, open_root, public_pem, seal_root
from gdpruler.attestation.custody.signed_list import SignedList
from gdpruler.attestation.custody.signed_policy import SignedPolicy
from gdpruler.resources.faults import parse_resource
from tests.support.hardware import refused

KEY, OTHER_KEY = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
STORE = "default/shop"


def document(kind, name, **spec):
    spec = spec if kind == "CompliantStore" else {"store": "shop", **spec}
    return {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def store(key=KEY, **spec):
    keys = {"custody": "Owner", "controllerKey": public_pem(key.public_key())}
    return parse_resource(document("CompliantStore", "shop", **{"keys": keys, **spec}))


ALICE = parse_resource(document("DataOwner", "alice", objections=["marketing"]))
SPY = parse_resource(document("DataProcessor", "spy", purposes=["marketing"]))


def signed(serial, resources, key=KEY, name=STORE):
    return SignedList.of(name, serial, resources).sign(key)


@pytest.fixture
def policy():
    return SignedPolicy.verify(signed(5, [store(), ALICE]), [store(), ALICE], KEY.public_key(), STORE)


def test_only_the_controllers_key_opens_the_root_and_only_for_its_store():
    root = os.urandom(32)
    sealed = seal_root(root, KEY, STORE)
    assert open_root(sealed, KEY, STORE) == root
    for text, key, name in [(sealed, OTHER_KEY, STORE), (sealed, KEY, "default/bank"), ("{", KEY, STORE)]:
        with refused("sealed-root"):
            open_root(text, key, name)


def test_an_added_resource_counts_only_once_it_is_signed(policy):
    present = [store(), ALICE, SPY]
    assert policy.successor(signed(5, [store(), ALICE]), present).bundle.processors == ()
    assert policy.successor(signed(6, present), present).bundle.processors == (SPY,)


@pytest.mark.parametrize(
    ("present", "cause"),
    [
        ([store()], "some DataOwner missing"),
        ([store(), parse_resource(document("DataOwner", "alice"))], "some DataOwner changed"),
        ([store(confidential={"tee": "simulated"}), ALICE], "CompliantStore/shop changed"),
        ([store(keys={"custody": "Cluster"}), ALICE], "CompliantStore/shop changed"),
        ([store(OTHER_KEY), ALICE], "CompliantStore/shop changed"),
    ],
)
def test_a_dropped_or_changed_resource_is_refused(policy, present, cause):
    with refused("signed-list", cause):
        policy.successor(signed(5, [store(), ALICE]), present)


def test_spelling_out_a_default_is_no_change(policy):
    assert policy.successor(signed(5, [store(), ALICE]), [store(shards=1, keys=store().spec.keys), ALICE])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (signed(4, [store()]), "a serial above 5"),
        (signed(5, [store()]), "a serial above 5"),
        (signed(6, [store()], OTHER_KEY), "signature"),
        (signed(6, [store()], name="other/shop"), "one for other/shop"),
        ({**signed(6, [store()]), "list.json": signed(7, [store()])["list.json"]}, "signature"),
        ({}, "signature"),
        (None, "signature"),
    ],
)
def test_an_older_foreign_or_edited_list_is_refused(policy, data, cause):
    with refused("signed-list", cause):
        policy.successor(data, [store()])


def test_not_even_a_signed_list_downgrades_custody_or_swaps_the_key(policy):
    for check, changed in (("custody", store(keys={})), ("controller-key", store(OTHER_KEY))):
        with refused(check):
            policy.successor(signed(6, [changed]), [changed])


def gdpruler(folder, line, **environment):
    command = [sys.executable, "-m", "gdpruler", *line.split()]
    options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
    return subprocess.run(command, cwd=folder, env={**os.environ, **environment}, **options)


@pytest.fixture
def checkout(tmp_path):
    block = yaml.safe_load(gdpruler(tmp_path, "keygen key.pem").stdout)
    (tmp_path / "policy").mkdir()
    (tmp_path / "policy/store.yaml").write_text(json.dumps(document("CompliantStore", "shop", **block)))
    return tmp_path


def written_list(checkout, name=STORE):
    pem = yaml.safe_load((checkout / "policy/store.yaml").read_text())["spec"]["keys"]["controllerKey"]
    data = yaml.safe_load((checkout / "policy/shop-signed.yaml").read_text())["data"]
    return SignedList.open(data, load_public_key(pem), name)


@pytest.mark.slow
def test_sign_raises_the_serial_with_each_change_and_only_then(checkout):
    for options in ("-n prod", ""):
        assert gdpruler(checkout, f"sign -f policy --key key.pem {options}").returncode == 0
        assert written_list(checkout, "prod/shop").serial == 1
    (checkout / "policy/alice.yaml").write_text(json.dumps(document("DataOwner", "alice")))
    assert (
        "differ"
        in gdpruler(checkout, "unseal -f policy --key key.pem --operator-url http://127.0.0.1:1").stderr
    )
    gdpruler(checkout, "sign -f policy/store.yaml -f policy/alice.yaml --key key.pem")
    listing = written_list(checkout, "prod/shop")
    assert (listing.serial, set(listing.resources)) == (2, {"CompliantStore/shop", "DataOwner/alice"})
    assert "above 2" in gdpruler(checkout, "sign -f policy --key key.pem --serial 2").stderr
    assert gdpruler(checkout, "check -f policy").returncode == 0


def test_sign_refuses_a_token_that_would_lie_in_a_secret(checkout):
    credential = {"secretRef": {"name": "dpa"}}
    (checkout / "policy/dpa.yaml").write_text(json.dumps(document("Regulator", "dpa", credential=credential)))
    run = gdpruler(checkout, "sign -f policy --key key.pem")
    assert run.returncode == 1 and "dpa.yaml:1: Regulator dpa has a secretRef" in run.stderr


@pytest.mark.slow
def test_no_command_overwrites_a_key_or_a_manifest(checkout):
    before = {path: path.read_bytes() for path in (checkout / "key.pem", checkout / "policy/store.yaml")}
    for line, cause in (
        ("keygen key.pem", "cannot create key.pem"),
        ("sign -f policy --key key.pem -o policy/store.yaml", "holds other manifests"),
        ("sign -f policy --key key.pem -o key.pem", "holds other manifests"),
    ):
        run = gdpruler(checkout, line)
        assert run.returncode == 1 and cause in run.stderr, run.stderr
    assert {path: path.read_bytes() for path in before} == before
    assert (checkout / "key.pem").stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_a_key_may_have_a_passphrase_and_must_be_the_stores(checkout):
    gdpruler(checkout, "keygen other.pem", GDPRULER_KEY_PASSPHRASE="right")
    for passphrase, cause in (("", "has a passphrase"), ("wrong", "is wrong"), ("right", "another key")):
        run = gdpruler(checkout, "sign -f policy --key other.pem", GDPRULER_KEY_PASSPHRASE=passphrase)
        assert run.returncode == 1 and cause in run.stderr
