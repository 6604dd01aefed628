"""One enforcer at a time, and one connection of it, with CLIENT and without."""

import asyncio
import contextlib
import threading

import pytest

from gdpruler.errors import StartError, Unavailable
from gdpruler.storage.engines import redis as engine_module
from gdpruler.storage.engines import redis_claim
from gdpruler.storage.engines.interface import answer
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.engines.redis_wire import LEASE_KEY
from tests.support.inprocess import ask, running, until
from tests.support.provider import RESOURCES, WITHOUT_CLIENT, CountingLoad, ProviderProxy
from tests.support.servers import RedisServer, Up, free_port

KINDS = ["plain", "without CLIENT", "sharded"]


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(engine_module, "TIMEOUT_SECONDS", 1)


@contextlib.contextmanager
def provider(folder, kind):
    with (
        RedisServer(folder, *(WITHOUT_CLIENT if kind == "without CLIENT" else ())) as server,
        ProviderProxy(server, is_sharded=kind == "sharded") as proxy,
    ):
        yield server, proxy


@contextlib.asynccontextmanager
async def opened(url):
    engine = RedisEngine(url)
    try:
        await engine.open()
        yield engine
    finally:
        await engine.close()


class Delay:
    """Keeps back the first command that a test picks, and all after it on that connection."""

    def __init__(self, proxy, is_picked):
        self.command = None
        self._is_picked = is_picked
        self._is_over = threading.Event()
        proxy.intercept = self._intercept

    def _intercept(self, command):
        if self.command is None and self._is_picked(command):
            self.command = command
            self._thread = threading.current_thread()
            self._is_over.wait(60)

    async def end(self):
        """Let the command go, and wait until its connection has ended."""
        self._is_over.set()
        await until(lambda: not self._thread.is_alive())


def user_url(server, name, *rules):
    server.client().execute_command("ACL", "SETUSER", name, "on", ">secret", "~*", "+@all", *rules)
    return f"redis://{name}:secret@127.0.0.1:{server.port}"


@pytest.mark.slow
async def test_without_client_it_carries_a_load_across_broken_connections(tmp_path):
    with provider(tmp_path, "without CLIENT") as (_, proxy):
        async with running(tmp_path, proxy.url, RESOURCES) as store, CountingLoad(store) as load:
            for _ in range(2):
                delay = Delay(proxy, lambda command: command[0] == b"EVAL" and len(command) > 12)
                await load.goes_on()
                await delay.end()
            assert load.refusals
            assert (await ask(await store.connect("app"), "GDPR.STATUS"))["restored"] is None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
async def test_a_write_that_got_tryagain_does_not_land_later(tmp_path, kind):
    with provider(tmp_path, kind) as (_, proxy):
        async with running(tmp_path, proxy.url, RESOURCES) as store:
            app = await store.connect("app")
            await app("SET", "al:a", "old")
            delay = Delay(proxy, lambda command: any(len(word) > 5000 for word in command))
            assert await app("SET", "al:a", "x" * 5000) == "TRYAGAIN"
            await delay.end()
            await store.restart()
            assert await (await store.connect("app"))("GET", "al:a") == b"old"


@pytest.mark.parametrize("kind", KINDS)
async def test_a_second_enforcer_is_refused_until_the_first_has_stopped(tmp_path, kind):
    with provider(tmp_path, kind) as (server, proxy):
        async with opened(proxy.url) as first:
            with pytest.raises(StartError, match="another enforcer is using this Redis"):
                async with opened(proxy.url):
                    pass
            await answer(first.write, {b"key": b"first"}, [])
        assert not server.client().exists(LEASE_KEY)
        async with opened(proxy.url) as second:
            assert await answer(second.read, [b"key"]) == [b"first"]


async def test_of_several_that_start_at_once_without_client_one_gets_the_data(tmp_path):
    with RedisServer(tmp_path, *WITHOUT_CLIENT) as server:
        engines = [RedisEngine(server.url) for _ in range(5)]
        outcomes = await asyncio.gather(*[engine.open() for engine in engines], return_exceptions=True)
        for engine in engines:
            await engine.close()
        assert sorted(map(str, outcomes)) == ["None", *["another enforcer is using this Redis"] * 4]


async def test_an_enforcer_that_was_cut_off_cannot_write_after_its_successor(tmp_path, monkeypatch):
    monkeypatch.setattr(redis_claim, "ABANDONED_SECONDS", 1.5)
    monkeypatch.setattr(engine_module, "TIMEOUT_SECONDS", 60)
    with provider(tmp_path, "without CLIENT") as (server, proxy):
        async with opened(proxy.url) as first:
            delay = Delay(proxy, lambda command: b"late" in command)
            late = answer(first.write, {b"key": b"late"}, [])
            async with opened(server.url) as second:
                await answer(second.write, {b"key": b"second"}, [])
                await delay.end()
                with pytest.raises(Unavailable, match="LEASELOST"):
                    await late
                assert not first.available
                assert await answer(second.read, [b"key"]) == [b"second"]


@pytest.mark.parametrize(("first", "second"), [("+client", "-client"), ("-client", "+client")])
async def test_users_with_and_without_client_keep_each_other_out(redis_server, first, second):
    async with opened(user_url(redis_server, "first", first)) as engine:
        with pytest.raises(StartError, match="another enforcer is using this Redis"):
            async with opened(user_url(redis_server, "second", second)):
                pass
        await answer(engine.write, {b"key": b"value"}, [])


@pytest.mark.parametrize("lacking", ["setname", "id", "list", "kill"])
async def test_writes_are_checked_if_any_part_of_client_is_refused(redis_server, lacking):
    async with opened(user_url(redis_server, "user", f"-client|{lacking}")) as engine:
        redis_server.client().set(LEASE_KEY, "1 another 1 0 1 process")
        with pytest.raises(Unavailable):
            await answer(engine.write, {b"key": b"value"}, [])
        assert not redis_server.client().exists("key")


@pytest.mark.parametrize("lease", ["2 run 1 0 1 process", "1 run", b"\xff"])
async def test_a_lease_that_cannot_be_read_is_named(redis_server, lease):
    redis_server.client().set(LEASE_KEY, lease)
    with pytest.raises(StartError, match=r"delete the key \{gdpruler\}lease"):
        async with opened(redis_server.url):
            pass


async def test_a_full_redis_that_evicts_keys_with_a_ttl_keeps_the_lease_and_takes_an_erasure(tmp_path):
    with RedisServer(tmp_path, *WITHOUT_CLIENT, "--maxmemory-policy", "volatile-lru") as server:
        async with running(tmp_path, server.url, RESOURCES) as store:
            await (await store.connect("app"))("MSET", "al:a", 1, "bo:a", 2)
            server.client().config_set("maxmemory", 1)
            await store.restart()
            app = await store.connect("app")
            assert (await ask(app, "GDPR.ERASE", "al"))["erased"] == 1
            assert await app("KEYS", "*") == [b"bo:a"]
            assert not store.store.commit_failures


async def test_a_node_of_a_cluster_needs_client(tmp_path):
    clustered = ("--cluster-enabled", "yes", "--cluster-port", free_port())
    with (
        RedisServer(tmp_path, *WITHOUT_CLIENT, *clustered) as server,
        pytest.raises(StartError, match="allow them, or turn cluster mode off"),
    ):
        await RedisEngine(server.url).open()


@pytest.mark.slow
def test_after_a_kill_without_client_the_next_start_waits_for_the_lease(tmp_path):
    with RedisServer(tmp_path, *WITHOUT_CLIENT) as server, Up(tmp_path, server.url) as up:
        up.client("alice").set("alice:a", 1)
        up.kill()
        assert up.start().client("alice").get("alice:a") == b"1"
        assert "waiting up to 15 seconds" in up.output
