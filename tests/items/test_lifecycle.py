"""Items keep their owners while their collection is waited on, sealed anew or moved to another shard."""

import asyncio
import json
from operator import itemgetter

import pytest

from gdpruler.http.pages.words import ExportTally
from gdpruler.storage.engines.interface import answer
from tests.items.test_no_trace import MANIFESTS, TAGS
from tests.support.cluster import Cluster
from tests.support.evidence import ask
from tests.support.inprocess import running
from tests.support.servers import Up, eventually

MEMBERS = [f"u-{number}" for number in range(2000)]
QUEUE = {
    "keys": ["queue"],
    "owner": {"from": "none"},
    "items": {"owner": {"from": "name"}},
    "purposes": ["a"],
}
RESOURCES = {
    ("DataPolicy", "queue"): QUEUE,
    ("DataController", "app"): {"purposes": ["a"]},
    ("DataOwner", "ann"): {},
}


async def test_a_blocked_worker_gets_a_job_once_it_may_have_it(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES) as enforcer:
        app, worker, ann = [await enforcer.connect(name) for name in ("app", "app", "ann")]
        await app("RPUSH", "queue", "ann")
        await ann("GDPR.CONSENT", "ann", "RESTRICT")
        for then, job in (
            (app("RPUSH", "queue", "ben"), b"ben"),
            (ann("GDPR.CONSENT", "ann", "UNRESTRICT"), b"ann"),
        ):
            waiting = asyncio.create_task(worker("BLPOP", "queue", 0))
            assert not (await asyncio.wait([waiting], timeout=0.2))[0]
            await then
            assert await waiting == [b"queue", job]


def fill(client):
    for tag in TAGS:
        client.sadd(f"{tag}set", *MEMBERS)
        client.rpush(f"{tag}list", *MEMBERS)


def check(app, worker, request):
    request("GDPR.CONSENT", "7", "OBJECT", "service")
    assert json.loads(request("GDPR.ERASE", "8"))["erasedItems"] == 2 * len(TAGS)
    left = [member.encode() for member in MEMBERS if member not in ("u-7", "u-8")]
    for tag in TAGS:
        assert (worker.lrange(f"{tag}list", 0, -1), worker.smembers(f"{tag}set")) == (left, set(left))
        assert app.scard(f"{tag}set") == len(left) + 1


@pytest.mark.slow
def test_a_rotation_of_keys(tmp_path):
    with Up(tmp_path, "rocksdb", MANIFESTS) as up:
        fill(app := up.client("app"))
        ask(app, "GDPR.KEYS", "ROTATE")
        eventually(lambda: app.execute_command("GDPR.KEYS", "RETIRE", 1))
        check(app, up.client("worker"), app.execute_command)
        assert up.restart().client("worker").llen(f"{TAGS[0]}list") == len(MEMBERS) - 1


@pytest.mark.slow
def test_resharding(tmp_path):
    with Cluster(tmp_path, MANIFESTS) as cluster:
        cluster.add(1).reshard(1)
        fill(cluster.client("app"))
        cluster.add(2).reshard(3)
        check(cluster.client("app"), cluster.client("worker"), cluster.pods[2].client("app").execute_command)


async def test_an_export_names_a_damaged_collection_and_can_still_be_shown(tmp_path):
    async with running(tmp_path, "rocksdb", RESOURCES, limits={"cacheBytes": 0}) as enforcer:
        app = await enforcer.connect("app")
        await app("RPUSH", "queue", "ann", "ben")
        stored = await enforcer.stored()
        await answer(enforcer.store.engine.write, {key: blob[:-1] for key, blob in stored.items()}, [])
        export = json.loads(await app("GDPR.EXPORT", "ann"))
    ((key, value, error, metadata),) = map(itemgetter("key", "value", "error", "metadata"), export["items"])
    assert (key, value, error, metadata["policy"]) == ("queue", None, "integrity", "queue")
    assert export["caveats"] == ["damaged"] and "integrity check" in ExportTally().notes(export)[0]
