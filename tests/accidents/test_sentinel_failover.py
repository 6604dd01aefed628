"""Real sentinels replace the primary under load."""

import asyncio
import contextlib
import shutil
import signal
import subprocess

import pytest

from gdpruler.errors import StartError, Unavailable
from gdpruler.storage.engines import redis as engine_module
from gdpruler.storage.engines import redis_purge
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.engines.redis_sentinel import NamedPrimary, choose_primary
from tests.support.inprocess import ask, running, until
from tests.support.provider import RESOURCES, CountingLoad
from tests.support.servers import RedisServer, eventually, free_port

REPLICATED = ("--appendonly", "yes", "--repl-diskless-sync-delay", "0")
OLD = NamedPrimary(4, ("old", 1))
NEW = NamedPrimary(5, ("new", 1))


class SentinelServer(RedisServer):
    def __init__(self, folder, primary):
        super().__init__(folder)
        self.file = self.folder / "sentinel.conf"
        self.file.write_text(
            f"port {self.port}\nbind 127.0.0.1\nrequirepass secret\n"
            f"sentinel monitor shop 127.0.0.1 {primary.port} 2\n"
            "sentinel down-after-milliseconds shop 1500\n"
            "sentinel failover-timeout shop 4000\n"
        )

    def start(self):
        command = [shutil.which(self.program), self.file, "--sentinel"]
        self.process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL)
        eventually(self._answers)
        return self


class Group:
    """A primary, its replica and three sentinels."""

    def __init__(self, folder, stack):
        self.primary = stack.enter_context(RedisServer(folder / "primary", *REPLICATED))
        following = ("--replicaof", "127.0.0.1", self.primary.port)
        self.replica = stack.enter_context(RedisServer(folder / "replica", *REPLICATED, *following))
        eventually(lambda: self.primary.client().info("replication")["slave0"]["state"] == "online")
        self.sentinels = [
            stack.enter_context(SentinelServer(folder / f"s{n}", self.primary)) for n in range(3)
        ]
        self.clients = [sentinel.client(password="secret", protocol=2) for sentinel in self.sentinels]
        eventually(
            lambda: all(each.sentinel_master("shop")["num-other-sentinels"] == 2 for each in self.clients)
        )
        eventually(
            lambda: all(
                each.sentinel_slaves("shop")[0]["master-link-status"] == "ok" for each in self.clients
            )
        )
        addresses = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in self.sentinels)
        self.url = f"redis+sentinel://{addresses}/shop?sentinel_password=secret"


@pytest.fixture
def group(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Group(tmp_path, stack)


async def until_moved(store, group, load):
    await until(lambda: store.store.engine.target.port == group.replica.port)
    await load.goes_on()
    app = await store.connect("app")
    assert (await ask(app, "GDPR.STATUS"))["restored"] is None
    return app


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["dies", "hangs"])
async def test_no_write_is_lost_when_the_primary_fails(tmp_path, group, how):
    group.sentinels[0].kill()
    async with running(tmp_path, group.url, RESOURCES) as store, CountingLoad(store) as load:
        group.primary.process.send_signal(how)
        await until_moved(store, group, load)
        group.primary.process.send_signal(signal.SIGCONT)
        await load.goes_on()


@pytest.mark.slow
async def test_what_a_replaced_primary_still_takes_is_written_again_and_purged(tmp_path, group, monkeypatch):
    async with running(tmp_path, group.url, RESOURCES) as store, CountingLoad(store) as load:
        group.clients[1].sentinel_failover("shop")
        app = await until_moved(store, group, load)
        assert "engine-restart" in str(await app("GDPR.QUERY", "query(getLogs())"))

        group.primary.stop()
        with monkeypatch.context() as patch:
            patch.setattr(redis_purge, "CATCH_UP_SECONDS", 0.3)
            with pytest.raises(Unavailable, match=f"replica 127.0.0.1:{group.primary.port} is away"):
                await store.store.engine.purge()
        group.primary.options += ["--replicaof", "127.0.0.1", str(group.replica.port)]
        await asyncio.to_thread(group.primary.start)
        await store.store.engine.purge()

        for sentinel in group.sentinels[:2]:
            sentinel.kill()
        group.replica.client().client_kill_filter(_type="normal", skipme=True)
        await load.goes_on()


async def test_a_start_says_what_each_sentinel_answered(tmp_path, redis_server, monkeypatch):
    monkeypatch.setattr(engine_module, "START_SECONDS", 0)
    with SentinelServer(tmp_path / "sentinel", redis_server) as sentinel:
        for url, cause in [
            (f"127.0.0.1:{sentinel.port}/shop", "NOAUTH"),
            (f"127.0.0.1:{sentinel.port}/shoq?sentinel_password=secret", "No such master"),
            (f"127.0.0.1:{redis_server.port}/shop", "unknown command 'SENTINEL'"),
            (f"127.0.0.1:{free_port()}/shop", "cannot reach"),
        ]:
            engine = RedisEngine(f"redis+sentinel://{url}")
            with pytest.raises(StartError, match=f"no sentinel names the primary .*{cause}"):
                await engine.open()
            await engine.close()
        with pytest.raises(StartError, match="is a sentinel"):
            await RedisEngine(f"redis://:secret@127.0.0.1:{sentinel.port}").open()


@pytest.mark.parametrize(
    ("known", "answers", "chosen"),
    [
        (None, [], None),
        (None, [OLD, NEW, OLD], NEW),
        (OLD, [OLD, OLD, NEW], NEW),
        (NEW, [], NEW),
        (NEW, [OLD], NEW),  # from a sentinel that was cut off
        (NEW, [OLD, OLD, NEW], NEW),
        (NEW, [OLD, OLD], OLD),  # from sentinels that were set up anew
        (OLD, [NEW._replace(epoch=4), OLD], OLD),
    ],
)
def test_the_newest_epoch_counts(known, answers, chosen):
    assert choose_primary(known, answers, 3) == chosen
