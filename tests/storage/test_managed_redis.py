"""A Redis that someone else runs: with replicas, and without some commands. Real servers stand in for it."""

import re
import shutil
import subprocess

import pytest

from gdpruler.errors import StartError, Unavailable
from gdpruler.resources.workload import External
from gdpruler.storage.engines import redis as engine_module
from gdpruler.storage.engines import redis_purge
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.engines.redis import RedisEngine
from tests.support.inprocess import ask, bundle_of, running, until
from tests.support.provider import RESOURCES, CountingLoad
from tests.support.servers import ROOT, RedisServer, eventually

DURABLE = ("--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0")
SEALED = b"\xf0 sealed bytes \xf0"


def has_on_disk(server, content=SEALED):
    return any(content in file.read_bytes() for file in server.folder.rglob("*") if file.is_file())


async def test_a_purge_covers_the_replicas_and_fails_while_one_is_away(tmp_path, monkeypatch):
    with (
        RedisServer(tmp_path / "primary", *DURABLE) as primary,
        RedisServer(tmp_path / "replica", *DURABLE, "--replicaof", "127.0.0.1", primary.port) as replica,
    ):
        eventually(lambda: primary.client().info("replication")["slave0"]["state"] == "online")
        engine = RedisEngine(primary.url)
        await engine.open()
        try:
            await answer(engine.write, {b"key": SEALED}, [])
            await until(lambda: has_on_disk(replica))
            await answer(engine.write, {}, [b"key"])
            await engine.purge()
            await until(lambda: not has_on_disk(primary) and not has_on_disk(replica))
            replica.kill()
            monkeypatch.setattr(redis_purge, "CATCH_UP_SECONDS", 0.3)
            with pytest.raises(Unavailable, match=f"replica 127.0.0.1:{replica.port}"):
                await engine.purge()
        finally:
            await engine.close()


async def test_a_download_of_the_snapshot_is_not_taken_for_a_replica(tmp_path, monkeypatch):
    monkeypatch.setattr(redis_purge, "CATCH_UP_SECONDS", 0.3)
    with RedisServer(tmp_path, "--appendonly", "yes", "--repl-diskless-sync-delay", "60") as server:
        engine = RedisEngine(server.url)
        await engine.open()
        download = subprocess.Popen(["redis-cli", "-p", str(server.port), "--rdb", tmp_path / "copy.rdb"])
        try:
            await answer(engine.write, {b"key": SEALED}, [])
            await until(lambda: has_on_disk(server) and "slave0" in server.client().info("replication"))
            await answer(engine.write, {}, [b"key"])
            await engine.purge()
            await until(lambda: not has_on_disk(server))
        finally:
            download.kill()
            download.wait()
            await engine.close()


async def test_without_bgsave_the_refusal_names_the_setting_with_which_keys_retire(tmp_path):
    with RedisServer(tmp_path, "--rename-command", "BGSAVE", "") as server:
        server.client().save()
        async with running(tmp_path, server.url, RESOURCES, erasure={"purgeWithin": "0"}) as store:
            store.enforcer.keys.keeper = lambda keyring: None
            app = await store.connect("app")
            await app("MSET", "alice:a", 1, "bob:a", 2)
            await app("GDPR.ERASE", "alice")
            await until(lambda: store.monitor.status.of_enforcer()["purgeFailure"])
            assert "erasure.purge" in (await ask(app, "GDPR.STATUS"))["warnings"]["PurgeFailing"]
            await app("GDPR.KEYS", "ROTATE")
            await until(lambda: not store.store.generations()[1])
            assert await app("GDPR.KEYS", "RETIRE", 1) == "TRYAGAIN"

            await store.apply(bundle_of(RESOURCES, erasure={"purge": "Provider", "purgeWithin": "0"}))
            assert list((await ask(app, "GDPR.KEYS", "RETIRE", 1))["generations"]) == ["2"]
            store.clock.advance(60)
            await until(lambda: not store.monitor.status.of_enforcer()["purgePending"])
            assert "left to the provider" in str(await app("GDPR.QUERY", "query(getLogs())"))


async def test_on_a_read_only_replica_it_is_not_ready(tmp_path, monkeypatch):
    monkeypatch.setattr(engine_module, "START_SECONDS", 0)
    with RedisServer(tmp_path) as server, RedisServer(tmp_path / "other") as other:
        async with running(tmp_path, server.url, RESOURCES) as store:
            server.client().replicaof("127.0.0.1", other.port)
            await until(lambda: not store.enforcer.health.is_serving)
            server.client().replicaof("no", "one")
            await until(lambda: store.enforcer.health.is_serving)
        server.client().replicaof("127.0.0.1", other.port)
        with pytest.raises(StartError, match="read-only replica"):
            await store.start()


def test_elasticache_serverless_is_refused_by_name():
    with pytest.raises(ValueError, match="ElastiCache Serverless"):
        External(host="shop-ab12cd.serverless.euw1.cache.amazonaws.com")


@pytest.mark.parametrize("program", ["redis-server", "redis-server-8", "valkey-server"])
@pytest.mark.slow
async def test_the_manuals_acl_is_enough_for_a_load_a_full_redis_and_a_purge(tmp_path, program):
    if not shutil.which(program):
        pytest.skip(f"no {program} on PATH")
    page = (ROOT / "docs" / "how-to" / "external-redis.md").read_text()
    rule = re.search(r"^ACL SETUSER gdpruler .*$", page, re.M)[0].split()
    with (
        RedisServer(tmp_path / "primary", *DURABLE, program=program) as primary,
        RedisServer(
            tmp_path / "replica", "--replicaof", "127.0.0.1", primary.port, program=program
        ) as replica,
    ):
        eventually(lambda: primary.client().info("replication")["slave0"]["state"] == "online")
        clients = [primary.client(), replica.client()]
        for client in clients:
            client.execute_command(*rule)
            eventually(client.save)  # the copy for the replica may not be quite over
        url = f"redis://gdpruler:PASSWORD@127.0.0.1:{primary.port}/1"
        async with running(tmp_path, url, RESOURCES, erasure={"purgeWithin": "0"}) as store:
            async with CountingLoad(store):
                pass
            address = store.store.addresses.of(0, b"u0:count")
            assert has_on_disk(primary, address)
            primary.client().config_set("maxmemory", 1)
            await store.store.engine.measure()
            await ask(await store.connect("app"), "GDPR.ERASE", "u0")
            store.clock.advance(60)
            await until(lambda: not store.monitor.status.of_enforcer()["purgePending"])
            await until(lambda: not has_on_disk(primary, address))
            assert clients[1].info("commandstats")["cmdstat_bgsave"]["calls"]
        assert [client.acl_log() for client in clients] == [[], []]
