"""The first release itself, taken from the repository's history, beside this one."""

import json
import os
import subprocess

import pytest
import yaml
from redis.exceptions import NoPermissionError, ResponseError

from tests.support.cluster import Cluster
from tests.support.dropin import manifest
from tests.support.evidence import ask, gdpruler
from tests.support.servers import ROOT, Up, eventually

RELEASE = "ab793fa9029958a535a15f41d19cbea00e8c3fed"
OPEN = {"owner": {"from": "key"}, "purposes": ["service", "marketing"], "share": ["mailer"]}
BEFORE = [
    manifest("CompliantStore", "store"),
    manifest("DataPolicy", "all", keys=["{owner}:*"], **OPEN),
    manifest("DataController", "app", purposes=["service"]),
    manifest("DataProcessor", "mailer", purposes=["marketing"]),
]
AFTER = [
    *BEFORE,
    manifest("DataPolicy", "carts", keys=["cart:{owner}"], **OPEN),
    manifest("DataPolicy", "fans", keys=["{owner}:followers"], items={"owner": {"from": "name"}}, **OPEN),
]
FANS = [f"fan{number}" for number in range(1000)]

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The environment in which `python -m gdpruler` is that release."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "sidecar", "policies"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout lacks the release's commit")
    folder = tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([str(folder / "sidecar"), *filter(None, [os.getenv("PYTHONPATH")])])
    }


def test_what_the_release_stored_follows_the_manifests_and_its_evidence_verifies(tmp_path, backend, release):
    with Up(tmp_path, backend, yaml.safe_dump_all(BEFORE), env=release) as up:
        app = up.client("app")
        app.mset({"cart:ann": "tea", "cy:name": "Cy"})
        app.sadd("ben:followers", "ann", "cy", *FANS)
        ask(app, "GDPR.CONSENT", "ann", "OBJECT", "marketing")
        receipt = ask(app, "GDPR.ERASE", "cy")
        assert "erasedItems" not in receipt, "this is not the release"
        (tmp_path / "receipt.json").write_text(json.dumps(receipt))

        up.env = None
        app, mailer = up.restart().client("app"), up.client("mailer")
        assert (mailer.get("cart:ann"), mailer.scard("ben:followers"), app.get("cy:name")) == (
            b"tea",
            1002,
            None,
        )
        up.edit("all.yaml", lambda _: yaml.safe_dump_all(AFTER))
        assert mailer.mget("cart:ann") == [None]
        assert mailer.smembers("ben:followers") == {fan.encode() for fan in FANS}
        receipt = ask(app, "GDPR.ERASE", "ann")
        assert (receipt["erased"], receipt["erasedItems"]) == (1, 1)
    key = up.data / "keys" / "audit.pub"
    assert "verifies" in gdpruler("audit", "verify", up.data / "audit", "--key", key).stdout
    assert "verifies" in gdpruler("audit", "verify-receipt", tmp_path / "receipt.json", "--key", key).stdout


def test_a_store_that_is_half_upgraded_keeps_serving(tmp_path, release):
    people = [f"user{number}" for number in range(12)]
    with Cluster(tmp_path, yaml.safe_dump_all(BEFORE), env=release) as cluster:
        cluster.add(3).reshard(3)
        cluster.client("app").mset_nonatomic({f"{person}:{n}": n for person in people for n in range(10)})

        def upgrade(pod):
            pod.up.env = None
            pod.up.restart()
            eventually(lambda: [each.ask("GDPR.EXPORT", "nobody", entity="app") for each in cluster.pods], 60)

        upgrade(cluster.pods[0])
        app, mailer = cluster.client("app"), cluster.client("mailer")
        for pod in cluster.pods:
            objector, erased = people.pop(), people.pop()
            keys = [f"{objector}:{n}" for n in range(11)]
            assert app.set(keys[-1], 10) and len({cluster.owner(key) for key in keys}) > 1
            pod.ask("GDPR.CONSENT", objector, "OBJECT", "marketing", entity="app")
            assert mailer.mget_nonatomic(keys) == [None] * 11
            assert len(pod.json("GDPR.EXPORT", objector, entity="app")["records"]) == 11
            assert pod.json("GDPR.ERASE", erased, entity="app")["erased"] == 10
            assert app.mget_nonatomic([f"{erased}:{n}" for n in range(10)]) == [None] * 10

        # An older enforcer would not honour these.
        first, (owner, alias) = cluster.pods[0], people[:2]
        for request in (["GDPR.ALIAS", owner, alias], ["GDPR.ERASE", owner, "BLOCK", "1h"]):
            with pytest.raises(ResponseError, match="upgraded"):
                first.ask(*request, entity="app")
        assert app.get(f"{owner}:1") == b"1"

        for pod in cluster.pods[1:]:
            upgrade(pod)
        eventually(lambda: first.ask("GDPR.ALIAS", owner, alias, entity="app"))
        assert cluster.pods[1].json("GDPR.ERASE", owner, "BLOCK", "1h", entity="app")["erased"] == 20
        for number in range(10):
            with pytest.raises(NoPermissionError, match="erased"):
                cluster.client("app").set(f"{alias}:{number}", 1)
