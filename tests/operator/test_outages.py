"""A real operator process, with kopf, against an API server that fails."""

import asyncio
import contextlib
import json
import secrets
import signal
import sys

import aiohttp
import pytest

from gdpruler_operator.config import HEALTH_PORT
from gdpruler_operator.kube import kinds
from tests.operator.http_api import HttpApiServer, failure

pytestmark = pytest.mark.slow


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.1)


class OperatorProcess:
    def __init__(self, process, address):
        self.process = process
        self._address = address

    async def page(self, path):
        url = f"http://{self._address}:{HEALTH_PORT}{path}"
        async with aiohttp.ClientSession(raise_for_status=True) as session, session.get(url) as response:
            return await response.text()

    async def is_current(self):
        return "\ngdpruler_operator_current 1.0" in await self.page("/metrics")

    async def exit_code(self):
        return await asyncio.wait_for(self.process.wait(), 20)


@contextlib.asynccontextmanager
async def operator_on(api, folder):
    # Its ports are fixed, so each process gets a loopback address of its own.
    address = f"127.24.{secrets.randbelow(250)}.{1 + secrets.randbelow(250)}"
    async with api.serving() as url:
        config = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": url}}],
            "users": [{"name": "test", "user": {"token": "test"}}],
        }
        (folder / "kubeconfig").write_text(json.dumps(config))
        options = ["--kubeconfig", folder / "kubeconfig", "--address", address, "--allow-simulated"]
        program = "from gdpruler_operator.main import main; main()"
        process = await asyncio.create_subprocess_exec(sys.executable, "-c", program, *options)
        try:
            yield OperatorProcess(process, address)
        finally:
            if process.returncode is None:
                process.kill()
            await process.wait()


def holder(api):
    return api.find(kinds.LEASE, "gdpruler-operator")["spec"]["holderIdentity"]


def reason_of(api, kind, name):
    return api.find(kind, name).get("status", {}).get("conditions", [{}])[0].get("reason")


@pytest.fixture
def api():
    """Has two processors with one token. The second is in Conflict for as long as the first is known."""
    server = HttpApiServer()
    server.apply_store()
    for name in ("first", "second"):
        server.apply(kinds.PROCESSOR, name, store="shop", credential={"tokenSha256": "ab" * 32})
    return server


async def has_started(api):
    await until(lambda: reason_of(api, kinds.PROCESSOR, "second") == "Conflict")
    await until(lambda: all(map(api.is_watched, (*kinds.CUSTOM, *kinds.CHILDREN))))


async def has_listed_and_watches_again(api):
    await until(lambda: reason_of(api, kinds.PROCESSOR, "second") == "AwaitingEnforcers")
    await until(lambda: api.is_watched(kinds.OWNER))
    api.apply(kinds.OWNER, "later", store="shop")
    await until(lambda: reason_of(api, kinds.OWNER, "later"))


async def test_it_outlasts_a_minute_of_503_and_finds_what_was_deleted_meanwhile(api, tmp_path):
    async with operator_on(api, tmp_path) as operator:
        await has_started(api)
        leader = holder(api)
        api.go_down()
        del api.objects[kinds.PROCESSOR, "first"]
        await asyncio.sleep(60)
        assert await operator.page("/healthz") == "ok\n"
        assert not await operator.is_current()

        api.come_back()
        await has_listed_and_watches_again(api)
        assert await operator.is_current()
        assert holder(api) == leader
        operator.process.terminate()
        assert await operator.exit_code() == 0
        assert holder(api) == ""


async def test_it_lists_again_after_an_error_in_a_watch_and_exits_while_the_server_is_away(api, tmp_path):
    async with operator_on(api, tmp_path) as operator:
        await has_started(api)
        leader = holder(api)
        for _ in range(2):
            api.send(kinds.PROCESSOR, {"type": "ERROR", "object": failure(500)})
            await until(lambda: not api.is_watched(kinds.PROCESSOR))
            await has_started(api)
        assert api.open_watches == len((*kinds.CUSTOM, *kinds.CHILDREN))
        del api.objects[kinds.PROCESSOR, "first"]
        api.send(kinds.PROCESSOR, {"type": "ERROR", "object": failure(500)})
        await has_listed_and_watches_again(api)
        assert await operator.page("/healthz") == "ok\n"
        assert holder(api) == leader

        api.go_down()
        operator.process.send_signal(signal.SIGINT)
        assert await operator.exit_code() == 0


async def test_a_signal_ends_a_start_that_waits_for_the_server(api, tmp_path):
    api.go_down()
    async with operator_on(api, tmp_path) as operator:
        await until(lambda: api.refused >= 2)
        operator.process.terminate()
        assert await operator.exit_code() == 0


async def test_it_exits_once_another_replica_has_taken_over(api, tmp_path):
    async with operator_on(api, tmp_path) as operator:
        await has_started(api)
        api.apply(kinds.LEASE, "gdpruler-operator", holderIdentity="another")
        assert await operator.exit_code() == 1
        assert holder(api) == "another"
