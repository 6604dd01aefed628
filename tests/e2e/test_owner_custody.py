"""`keys.custody: Owner`, with the commands of docs/how-to/owner-custody.md.

The tests that are marked `alone` build on each other, and so do the others.
"""

import base64
import contextlib
import hashlib
import json
import re
import subprocess
import sys

import pytest
import yaml
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from gdpruler.attestation.custody.controller_key import open_root
from gdpruler.errors import StartError
from gdpruler.keyring import Keyring
from tests.support import kube
from tests.support.kube import Failed, eventually

STORE = "compliantstore/shop"
RECORDS = {f"alice:note-{number}": f"private-value-{number}" for number in range(50)}


def gdpruler(*arguments):
    return kube.run(sys.executable, "-m", "gdpruler", *arguments)


@contextlib.contextmanager
def forwarded(*target):
    process = subprocess.Popen(["kubectl", "port-forward", *target], stdout=subprocess.PIPE, text=True)
    try:
        yield re.search(r"127\.0\.0\.1:\d+", process.stdout.readline())[0]
    finally:
        process.kill()
        process.communicate()


class Controller:
    """The person with the key and a checkout of the manifests."""

    def __init__(self, shop, folder):
        self.shop, self.key, self.files = shop, folder / "controller.pem", folder / "shop"
        self.files.mkdir()
        shop.manifests[STORE]["spec"] |= yaml.safe_load(gdpruler("keygen", self.key))
        shop.kubectl("delete", "secret", *shop.tokens)
        for manifest in shop.manifests.values():
            if "credential" in manifest["spec"]:
                manifest["spec"]["credential"] = credential(shop.tokens[manifest["metadata"]["name"]])

    def sign(self):
        (self.files / "shop.yaml").write_text(yaml.safe_dump_all(self.shop.manifests.values()))
        gdpruler("sign", "-f", self.files, "--key", self.key, "--namespace", self.shop.name)

    def apply(self):
        self.shop.kubectl("apply", "-f", self.files)

    def unseal(self, *options):
        with forwarded(*kube.OPERATOR, ":8443") as address:
            return gdpruler(
                "unseal", "-f", self.files, "--key", self.key, f"--operator-url=http://{address}", *options
            )


def credential(token):
    return {"tokenSha256": hashlib.sha256(token.encode()).hexdigest()}


@pytest.fixture(scope="module")
def controller(module_shop, tmp_path_factory):
    shop = module_shop("owner")
    controller = Controller(shop, tmp_path_factory.mktemp("controller"))
    controller.sign()
    controller.apply()
    shop.reaches(STORE, "Stalled", "Sealed")
    assert "made a new root key" in controller.unseal("--allow-simulated")
    shop.serving()
    for key, value in RECORDS.items():
        shop.ask("shop-api", "SET", key, value)
    return controller


@pytest.fixture
def shop(controller):
    return controller.shop


def has_every_record(shop):
    return shop.ask("alice", "MGET", *RECORDS) == list(RECORDS.values())


def add_spy(shop):
    shop.tokens["spy"] = "a-token-of-the-spy"
    spec = {"store": "shop", "purposes": ["recommendations"], "credential": credential(shop.tokens["spy"])}
    shop.apply(spy := kube.resource("DataProcessor", "spy", **spec))
    return spy


def is_refused(answer):
    return "invalid username-password" in str(answer)


def test_no_secret_config_map_or_volume_opens_the_data(controller, shop):
    stored = {name: base64.b64decode(text) for name, text in shop.get("secret/shop-keys")["data"].items()}
    key = load_pem_private_key(controller.key.read_bytes(), None)
    root = open_root(stored["sealed-root.json"].decode(), key, f"{shop.name}/shop")
    keyring = Keyring.unwrap(root, stored["keyring.json"])

    objects = shop.get("secrets,configmaps,gdpr,events,pods")["items"]
    objects += json.loads(kube.run("kubectl", "get", "secrets,configmaps", kube.OPERATOR[0], "-o=json"))[
        "items"
    ]
    secrets = [
        base64.b64decode(v) for body in objects if body["kind"] == "Secret" for v in body["data"].values()
    ]
    for candidate in secrets:
        with pytest.raises(StartError):
            Keyring.unwrap(candidate, stored["keyring.json"])

    def dump(container, folder):
        script = f"find {folder} -name lost+found -prune -o -type f -exec cat {{}} + | base64"
        return base64.b64decode(shop.kubectl("exec", "shop-0", "-c", container, "--", "sh", "-c", script))

    volumes = [dump("redis", "/data"), dump("enforcer", "/audit")]
    assert len(volumes[0]) > 100 * len(RECORDS) and volumes[1]
    logs = kube.run("kubectl", "logs", *kube.OPERATOR) + shop.kubectl("logs", "shop-0", "-c", "enforcer")
    everything = b"".join([json.dumps(objects).encode(), logs.encode(), *secrets, *volumes])
    for needle in (root, *keyring.generations.values(), shop.tokens["alice"].encode(), b"private-value-"):
        for form in (needle, needle.hex().encode(), base64.b64encode(needle)[:-4]):
            assert form not in everything


def test_a_processor_grants_nothing_until_it_is_signed(controller, shop):
    spy = add_spy(shop)
    eventually(lambda: kube.condition(shop.get("dataprocessor/spy"), "Ready")["reason"] == "NotSigned")
    assert is_refused(shop.ask("spy", "PING"))
    shop.ready(STORE)

    shop.manifests["dataprocessor/spy"] = spy
    controller.sign()
    controller.apply()
    shop.ready()
    assert not is_refused(shop.ask("spy", "PING"))


def test_an_older_signed_policy_does_not_come_back(controller, shop):
    older = (controller.files / "shop-signed.yaml").read_text()
    del shop.manifests["dataprocessor/spy"]
    controller.sign()
    controller.apply()
    eventually(lambda: is_refused(shop.ask("spy", "PING")))
    shop.kubectl("apply", "-f", "-", stdin=older)
    eventually(lambda: "a serial above" in kube.condition(shop.get(STORE), "Ready")["message"])
    assert is_refused(shop.ask("spy", "PING"))
    shop.kubectl("delete", "dataprocessor/spy")
    controller.apply()
    shop.ready()


def test_edits_and_deletions_leave_the_signed_policy_in_force(controller, shop):
    template = shop.get("statefulset/shop")["spec"]["template"]
    shop.kubectl("delete", "dataowner/alice")
    shop.edit(STORE, pod={"enforcer": {"image": "redis:7"}})
    eventually(
        lambda: (
            "CompliantStore/shop changed, some DataOwner missing"
            in kube.condition(shop.get(STORE), "Ready")["message"]
        )
    )
    assert "objection" in str(shop.ask("analytics", "GET", "alice:note-0"))
    assert has_every_record(shop)
    assert shop.get("statefulset/shop")["spec"]["template"] == template
    controller.apply()
    shop.ready()


def test_a_client_attests_the_enforcer_and_its_policy(controller, shop, tmp_path):
    with forwarded(f"--namespace={shop.name}", "service/shop", ":8080") as address:
        options = (
            "-f",
            controller.files,
            "--allow-simulated",
            "--json",
            "--trust-file",
            tmp_path / "shop.pem",
        )
        result = json.loads(gdpruler("attest", f"--url=https://{address}", *options))
    assert {"report-data", "tls-key", "store", "policy"} <= set(result["checked"])
    assert (tmp_path / "shop.pem").read_text() == shop.get("configmap/shop-ca")["data"]["ca.crt"]


@pytest.mark.alone
def test_a_restarted_operator_is_sealed_and_the_enforcer_serves_on(shop):
    kube.scale_operator(0)
    add_spy(shop)
    shop.edit("dataowner/alice", objections=[])
    kube.scale_operator(2)
    assert "gdpruler unseal" in shop.reaches(STORE, "Stalled", "Sealed")
    assert shop.get(STORE)["status"]["keys"]["sealed"] is True
    assert has_every_record(shop) and is_refused(shop.ask("spy", "PING"))


@pytest.mark.alone
def test_custody_and_the_controllers_key_cannot_be_changed(controller, shop, tmp_path):
    secret, manifest = shop.get("secret/shop-keys")["data"], shop.manifests[STORE]
    for keys in ({"custody": "Cluster"}, yaml.safe_load(gdpruler("keygen", tmp_path / "other.pem"))["keys"]):
        with pytest.raises(Failed, match="cannot change"):
            shop.edit(STORE, keys=keys)
        shop.kubectl("delete", STORE)
        shop.edit(STORE, keys=keys)
        shop.reaches(STORE, "Stalled", "CustodyChanged")
        assert shop.get("secret/shop-keys")["data"] == secret
        shop.kubectl("delete", STORE)
        shop.apply(manifest)


@pytest.mark.alone
def test_unseal_verifies_the_operator_first(controller, shop, tmp_path):
    with pytest.raises(Failed, match="allowSimulated is off"):
        controller.unseal()
    reference = tmp_path / "operator.yaml"
    reference.write_text(json.dumps({"confidential": {"tee": "simulated", "measurements": ["ab" * 48]}}))
    with pytest.raises(Failed, match="measurement: expected abab"):
        controller.unseal("--allow-simulated", "--reference", reference)
    shop.reaches(STORE, "Stalled", "Sealed")


@pytest.mark.alone
def test_after_all_pods_are_gone_unseal_brings_the_data_back_whole(controller, shop):
    eventually(lambda: not shop.get("pods")["items"])
    assert "unsealed" in controller.unseal("--allow-simulated")
    eventually(lambda: has_every_record(shop), 180)
    # The edits that were made while the operator was down are still in the cluster.
    assert is_refused(shop.ask("spy", "PING"))
    assert "objection" in str(shop.ask("analytics", "GET", "alice:note-0"))
    shop.kubectl("delete", "dataprocessor/spy")
    controller.apply()
    shop.ready()

    kube.scale_operator(0)
    shop.replace_pod()
    kube.scale_operator(2)
    shop.reaches(STORE, "Stalled", "Sealed")
    controller.unseal("--allow-simulated")
    assert has_every_record(shop.serving())
