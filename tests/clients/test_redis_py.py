import asyncio

import pytest
import redis
import redis.asyncio
from redis.exceptions import LockNotOwnedError

from tests.support.dropin import OPEN_MANIFESTS, running_store


@pytest.fixture(scope="module")
def open_store(tmp_path_factory):
    with running_store(tmp_path_factory.mktemp("open"), "rocksdb", OPEN_MANIFESTS) as store:
        yield store


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(request, open_store):
    with redis.Redis.from_url(open_store.url("app"), protocol=request.param, client_name="tests") as client:
        client.flushall()
        yield client


def test_commands_and_scans(client):
    assert client.set("text", "value", ex=100) and client.get("text") == b"value"
    assert client.hset("hash", mapping={f"field{number}": number for number in range(2000)}) == 2000
    assert len(dict(client.hscan_iter("hash"))) == 2000
    assert client.zadd("ranking", {"a": 1.5, "b": 0.25}) == 2
    assert [tuple(pair) for pair in client.zrange("ranking", 0, -1, withscores=True)] == [
        (b"b", 0.25),
        (b"a", 1.5),
    ]
    assert sorted(client.scan_iter(count=1)) == [b"hash", b"ranking", b"text"]


def test_what_clients_and_guis_ask_about_the_server(client):
    client.set("key", "value", ex=100)
    info = client.info()
    assert str(info["redis_version"]).startswith("8.4.") and info["loading"] == 0 and info["db0"]["keys"] == 1
    assert client.client_getname() in ("tests", b"tests")
    assert client.client_id() in {int(entry["id"]) for entry in client.client_list()}
    assert client.config_get("databases") == {"databases": "16"}
    assert client.command()["mset"]["step_count"] == 2


def test_pipelines(client):
    for transaction in (True, False):
        pipeline = client.pipeline(transaction=transaction).set("n", 1).incr("n").lpush("n", "x").get("n")
        done, count, error, value = pipeline.execute(raise_on_error=False)
        assert (done, count, value) == (True, 2, b"2") and "WRONGTYPE" in str(error)


def test_a_watched_key_that_changes_stops_the_transaction(client):
    with client.pipeline() as pipeline, pytest.raises(redis.WatchError):
        pipeline.watch("n")
        client.set("n", 1)
        pipeline.multi()
        pipeline.set("n", 2).execute()
    assert client.get("n") == b"1"


def test_lock(client):
    client.script_flush()
    lock, rival = client.lock("lock", timeout=100), client.lock("lock", timeout=100)
    with lock:
        assert not rival.acquire(blocking=False)
        assert lock.extend(100) and client.ttl("lock") > 100
        assert lock.reacquire() and client.ttl("lock") <= 100
    assert rival.acquire(blocking=False)
    with pytest.raises(LockNotOwnedError):
        lock.do_release(b"another token")
    assert rival.owned()


def test_asyncio(open_store):
    async def main():
        async with redis.asyncio.Redis.from_url(open_store.url("app") + "/3") as client:

            async def add():
                async with client.lock("lock", timeout=100, sleep=0.001):
                    await client.set("sum", int(await client.get("sum") or 0) + 1)

            waiting = asyncio.create_task(client.blpop(["queue"], 30))
            await asyncio.gather(*(add() for _ in range(10)))
            return await client.pipeline().get("sum").rpush("queue", "job").execute(), list(await waiting)

    assert asyncio.run(main()) == ([b"10", 1], [b"queue", b"job"])
