"""An enforcer in the test's own event loop, with a clock that the test moves, reached over real sockets."""

import asyncio
import inspect
import json
import time
from contextlib import asynccontextmanager

import hiredis

from gdpruler.errors import Unavailable
from gdpruler.keyring import Keyring
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.credentials import hash_token
from gdpruler.resources.models import KINDS
from gdpruler.runtime.enforcer import Enforcer, Settings
from gdpruler.storage.clock import Clock
from gdpruler.storage.engines.interface import answer

ENTITY_KINDS = ("DataOwner", "DataProcessor", "DataController", "Regulator", "PrivacyOfficer")


def bundle_of(resources, bucket_secrets=None, **store):
    """From {(kind, name): spec}. An entity's token is `token-of-<name>`."""

    def build(kind, name, spec):
        extra = (
            {"credential": {"tokenSha256": hash_token(f"token-of-{name}")}} if kind in ENTITY_KINDS else {}
        )
        return KINDS[kind].model_validate(
            {"metadata": {"name": name}, "spec": {"store": "test", **extra, **spec}}
        )

    head = KINDS["CompliantStore"].model_validate({"metadata": {"name": "test"}, "spec": store})
    bundle = Bundle.of(head, [build(kind, name, spec) for (kind, name), spec in resources.items()])
    return bundle.model_copy(update={"bucket_secrets": bucket_secrets or {}})


class ManualClock(Clock):
    def __init__(self, start=None):
        super().__init__()
        self.trusted = start or int(time.time()) * 1_000_000
        self.version = self.doubted_for = 0

    def now(self):
        return self.trusted

    @property
    def skew(self):
        return 0

    def adjust(self):
        pass

    def advance(self, seconds):
        self.trusted += round(seconds * 1_000_000)


class Link:
    """One connection. An error comes back as its first words, such as "NOPERM objection"."""

    def __init__(self, reader, writer):
        self.reader, self.writer, self.parser = reader, writer, hiredis.Reader()

    async def __call__(self, *arguments):
        self.writer.write(hiredis.pack_command(arguments))
        return await self.reply()

    async def reply(self):
        while (reply := self.parser.gets()) is False:
            data = await asyncio.wait_for(self.reader.read(1 << 16), 30)
            assert data, "the enforcer closed the connection"
            self.parser.feed(data)
        if isinstance(reply, list):
            return [_brief(item) for item in reply]
        return _brief(reply)


def _brief(reply):
    if not isinstance(reply, hiredis.ReplyError):
        return reply
    code, _, rest = str(reply).partition(" ")
    return f"NOPERM {rest.partition(':')[0]}" if code == "NOPERM" else str(reply) if code == "ERR" else code


class Running:
    def __init__(self, folder, backend, bundle):
        self.settings = Settings(
            backend, folder / "db", folder / "ledger", folder / "audit", port=0, http_port=0
        )
        self.folder = folder
        self.keyring, self.bundle, self.clock = Keyring.create("test"), bundle, ManualClock()
        self.links, self.indexes_lazily = [], False

    @property
    def monitor(self):
        return self.enforcer.monitor

    @property
    def store(self):
        return self.enforcer.store

    @property
    def health(self):
        return self.enforcer.health

    @property
    def internals(self):
        """Storage's index, working set, commits and sealer, which only tests may reach from outside."""
        return self.store._internals

    async def stored(self):
        """All that the engine holds."""
        await self.store.until_stored()
        keys = [key async for batch in self.store.engine.scan() for key in batch]
        return dict(zip(keys, await answer(self.store.engine.read, keys), strict=True))

    async def start(self):
        self.clock = ManualClock(self.clock.trusted)
        self.enforcer = Enforcer(self.settings, self.keyring, self.bundle, self.clock)
        if self.indexes_lazily:
            self._hold_back_scans()
        await self.enforcer.start()

    def _hold_back_scans(self):
        """The index is then rebuilt only once a request waits for all of it."""
        engine, scan = self.store.engine, self.store.engine.scan

        async def when_wanted():
            failures = self.store.commit_failures
            while self.store.catalog.is_rebuilding and not self.store.rebuilding.has_waiters:
                if failures != self.store.commit_failures:
                    raise Unavailable("the engine failed")
                await asyncio.sleep(0.01)
            async for batch in scan():
                yield batch

        engine.scan, self.enforcer.parts.recovery.until_indexed = when_wanted, lambda: asyncio.sleep(0)

    async def stop(self):
        for link in self.links:
            link.writer.close()
        self.links = []
        await self.enforcer.stop()

    async def restart(self):
        await self.stop()
        await self.start()

    async def apply(self, bundle):
        self.bundle = bundle
        await self.enforcer.apply(bundle)

    async def connect(self, login=None):
        link = Link(*await asyncio.open_connection("127.0.0.1", self.enforcer.server.port))
        self.links.append(link)
        if login:
            assert await link("AUTH", login, f"token-of-{login.partition('+')[0]}") == b"OK"
        return link


@asynccontextmanager
async def running(folder, backend, resources, **store):
    enforcer = Running(folder, backend, bundle_of(resources, **store))
    await enforcer.start()
    try:
        yield enforcer
    finally:
        await enforcer.stop()


async def until(condition):
    async with asyncio.timeout(30):
        while not (await held if inspect.isawaitable(held := condition()) else held):
            await asyncio.sleep(0.02)


async def ask(link, *request):
    return json.loads(await link(*request))
