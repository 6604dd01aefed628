"""The earlier releases themselves, taken from the repository's history, beside this one."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import redis
import yaml
from redis.exceptions import ClusterDownError, NoPermissionError, ResponseError, TryAgainError

from tests.support.cluster import Cluster
from tests.support.dropin import manifest
from tests.support.evidence import ask, gdpruler
from tests.support.servers import ROOT, Up, eventually

RELEASES = {
    "0.1.0": "ab793fa9029958a535a15f41d19cbea00e8c3fed",
    "0.2.0": "280422939206206e61b6ef3f0604efdf7a165f41",
}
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
def release(request, tmp_path_factory):
    """The environment in which `python -m gdpruler` is the release that the test names."""
    command = ["git", "archive", RELEASES[request.param], "sidecar", "policies"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout lacks the release's commit")
    folder = tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    path = [str(folder / "sidecar"), *filter(None, [os.getenv("PYTHONPATH")])]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(path)}
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # or each start compiles the release again
    where = [sys.executable, "-c", "import gdpruler; print(gdpruler.__file__, gdpruler.__version__)"]
    file, version = subprocess.check_output(where, env=env, text=True).rsplit(maxsplit=1)
    assert file.startswith(str(folder)) and version == request.param
    return env


@pytest.mark.parametrize("release", RELEASES, indirect=True)
def test_what_the_release_stored_follows_the_manifests_and_its_evidence_verifies(tmp_path, backend, release):
    with Up(tmp_path, backend, yaml.safe_dump_all(BEFORE), env=release) as up:
        app = up.client("app")
        app.mset({"cart:ann": "tea", "cy:name": "Cy"})
        app.sadd("ben:followers", "ann", "cy", *FANS)
        ask(app, "GDPR.CONSENT", "ann", "OBJECT", "marketing")
        receipt = ask(app, "GDPR.ERASE", "cy")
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


def fill_three_shards(cluster):
    """Return twelve people, who each have ten records."""
    people = [f"user{number}" for number in range(12)]
    cluster.add(3).reshard(3)
    cluster.client("app").mset_nonatomic({f"{person}:{n}": n for person in people for n in range(10)})
    return people


def upgrade(cluster, pod):
    pod.up.env = None
    pod.up.restart()
    eventually(lambda: [each.ask("GDPR.EXPORT", "nobody", entity="app") for each in cluster.pods], 60)
    # The others find out at their next attempt that they can copy the ledger to it again.
    eventually(lambda: [each.ask("GDPR.ERASE", "nobody", entity="app") for each in cluster.pods], 60)


def check_rights_through_each_pod(cluster, people):
    app = cluster.client("app")
    mailer = cluster.client("mailer")
    for pod in cluster.pods:
        objector = people.pop()
        erased = people.pop()
        keys = [f"{objector}:{n}" for n in range(11)]
        assert app.set(keys[-1], 10) and len({cluster.owner(key) for key in keys}) > 1
        pod.ask("GDPR.CONSENT", objector, "OBJECT", "marketing", entity="app")
        assert mailer.mget_nonatomic(keys) == [None] * 11
        assert len(pod.json("GDPR.EXPORT", objector, entity="app")["records"]) == 11
        assert pod.json("GDPR.ERASE", erased, entity="app")["erased"] == 10
        assert app.mget_nonatomic([f"{erased}:{n}" for n in range(10)]) == [None] * 10


def check_an_alias_and_a_block(cluster, people, aliasing, erasing):
    owner = people.pop()
    alias = people.pop()
    eventually(lambda: aliasing.ask("GDPR.ALIAS", owner, alias, entity="app"))
    assert erasing.json("GDPR.ERASE", owner, "BLOCK", "1h", entity="app")["erased"] == 20
    app = cluster.client("app")
    for number in range(10):
        with pytest.raises(NoPermissionError, match="erased"):
            app.set(f"{alias}:{number}", 1)


@contextmanager
def writing(cluster):
    """Write to every shard meanwhile, and give the values that were acknowledged, by key."""
    acknowledged = {}
    is_over = threading.Event()
    clients = [pod.client("app") for pod in cluster.pods]
    tags = [next(tag for tag in map(str, range(99)) if pod.owns(tag)) for pod in cluster.pods]

    def write():
        number = 0
        while not is_over.wait(0.02):
            number += 1
            for client, tag in zip(clients, tags, strict=True):
                key = f"load:{{{tag}}}{number}"
                try:
                    client.set(key, number)
                except (redis.ConnectionError, TryAgainError, ClusterDownError):
                    continue  # Its enforcer is being replaced.
                acknowledged[key] = b"%d" % number

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            yield acknowledged
        finally:
            is_over.set()
            writer.result()


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_a_rolling_upgrade_under_load_loses_no_write_and_keeps_every_right(tmp_path, release):
    with Cluster(tmp_path, yaml.safe_dump_all(BEFORE), env=release) as cluster:
        people = fill_three_shards(cluster)
        new, old, _ = cluster.pods
        with writing(cluster) as acknowledged:
            eventually(lambda: len(acknowledged) > 30)
            upgrade(cluster, new)
            check_rights_through_each_pod(cluster, people)
            check_an_alias_and_a_block(cluster, people, aliasing=new, erasing=old)
            check_an_alias_and_a_block(cluster, people, aliasing=old, erasing=new)
            for pod in cluster.pods[1:]:
                upgrade(cluster, pod)
            before = len(acknowledged)
            eventually(lambda: len(acknowledged) > before + 30)
        assert {cluster.owner(key) for key in list(acknowledged)[-3:]} == set(cluster.pods)
        assert cluster.client("app").mget_nonatomic(list(acknowledged)) == list(acknowledged.values())


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_what_looks_inside_values_waits_until_no_enforcer_is_of_the_second_release(tmp_path, release):
    messages = [f"message-{number}" for number in range(12)]
    message = json.dumps({"from": "ann", "to": "ben"})
    by_sender = OPEN | {"keys": ["message-*"], "owner": {"from": "json", "path": "/from"}}
    shared = by_sender | {"coOwners": [{"from": "value", "path": "/to"}]}
    before = [*BEFORE, manifest("DataPolicy", "messages", **by_sender)]
    after = [*BEFORE, manifest("DataPolicy", "messages", **shared)]
    with Cluster(tmp_path, yaml.safe_dump_all(before), env=release) as cluster:
        cluster.add(2).reshard(2)
        new, old = cluster.pods
        cluster.client("app").mset_nonatomic(dict.fromkeys(messages, message))
        upgrade(cluster, new)
        new.up.edit("all.yaml", lambda _: yaml.safe_dump_all(after))
        for request in (
            ["GDPR.SEARCH", "ben"],
            ["GDPR.EXPORT", "ben"],
            ["GDPR.ERASE", "ben"],
            ["SET", next(filter(new.owns, messages)), message],
        ):
            with pytest.raises(ResponseError, match="upgraded"):
                new.ask(*request, entity="app")
        assert cluster.client("app").mget_nonatomic(messages) == [message.encode()] * 12

        old.up.stop()
        (old.up.manifests / "all.yaml").write_text(yaml.safe_dump_all(after))
        upgrade(cluster, old)
        assert old.json("GDPR.ERASE", "ben", "SEARCH", entity="app")["erased"] == 12
        assert not any(cluster.client("app").mget_nonatomic(messages))


def take_over(cluster, pod, key):
    """Make a replica the primary, and return a client once it serves the stream at that key."""
    (primary,) = cluster.primaries
    written = primary.on_engine("ROLE")[1]
    eventually(lambda: pod.on_engine("ROLE")[4] >= written)
    pod.take_over()  # an election soon after another can fail
    eventually(lambda: cluster.primaries == [pod] and pod.ask("XLEN", key, entity="app"), 60)
    return pod.client("app")


def claimed(client, key, least_idle_ms, count):
    """Return the numbers of the entries that a read with CLAIM gets."""
    script = """
        local read = redis.call('xreadgroup', 'group', 'g', 'new', 'claim', ARGV[1], 'count', ARGV[2],
            'streams', KEYS[1], '>')
        local ids = {}
        for at, entry in ipairs(read[1][2]) do ids[at] = entry[1] end
        return ids
    """
    return [int(id_.partition(b"-")[0]) for id_ in client.eval(script, 1, key, least_idle_ms, count)]


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_a_group_s_pending_entries_outlast_failovers_between_the_releases(tmp_path, release):
    key = "ann:jobs"
    with Cluster(tmp_path, yaml.safe_dump_all(BEFORE), env=release) as cluster:
        cluster.add(2).reshard(1)
        (old,) = cluster.primaries
        new = cluster.replica_of(old)
        app = old.client("app")
        app.xgroup_create(key, "g", 0, mkstream=True)
        for number in range(1, 7):
            app.xadd(key, {"job": number}, f"{number}-0")
        app.xreadgroup("g", "old", {key: ">"}, count=4)
        upgrade(cluster, new)
        assert claimed(take_over(cluster, new, key), key, 0, 2) == [1, 2]

        # The release leaves the index by age as it is, with as many rows as there are pending entries.
        app = take_over(cluster, old, key)
        pending = {each["name"]: each["pending"] for each in app.xinfo_consumers(key, "g")}
        assert pending == {b"new": 2, b"old": 2}
        assert app.xack(key, "g", "3-0") == 1
        app.xreadgroup("g", "old", {key: ">"}, count=1)
        app.xclaim(key, "g", "old", 0, ["2-0"], idle=3_600_000)

        upgrade(cluster, old)
        eventually(lambda: cluster.owner(key).ask("XLEN", key, entity="app"), 60)
        assert claimed(cluster.owner(key).client("app"), key, 0, 9) == [2, 4, 1, 5, 6]


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_a_store_that_is_half_upgraded_refuses_what_the_first_release_would_not_honour(tmp_path, release):
    with Cluster(tmp_path, yaml.safe_dump_all(BEFORE), env=release) as cluster:
        people = fill_three_shards(cluster)
        first, second, third = cluster.pods
        upgrade(cluster, first)
        check_rights_through_each_pod(cluster, people)

        owner, alias = people[-2:]
        for request in (["GDPR.ALIAS", owner, alias], ["GDPR.ERASE", owner, "BLOCK", "1h"]):
            with pytest.raises(ResponseError, match="upgraded"):
                first.ask(*request, entity="app")
        assert cluster.client("app").get(f"{owner}:1") == b"1"

        upgrade(cluster, second)
        upgrade(cluster, third)
        check_an_alias_and_a_block(cluster, people, aliasing=first, erasing=second)
