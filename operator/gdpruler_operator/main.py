"""The `gdpruler-operator` command."""

from __future__ import annotations

import argparse
import asyncio
import logging
import os
import socket
import sys

from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from gdpruler import __version__
from gdpruler.attestation.providers import provider_for
from gdpruler.attestation.sources import CertificateSources
from gdpruler.attestation.verifier import Verifier
from gdpruler.errors import GdprulerError
from gdpruler_operator import metrics
from gdpruler_operator.config import HEALTH_PORT, LINK_PORT, Config
from gdpruler_operator.context import Context
from gdpruler_operator.kube.api import ApiClient, ApiError
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.events import EventRecorder
from gdpruler_operator.kube.informer import Informer
from gdpruler_operator.kube.kinds import ResourceKind, StoreId
from gdpruler_operator.link.broker import KeyBroker
from gdpruler_operator.link.identity import load_identity
from gdpruler_operator.link.unsealing import Unsealing
from gdpruler_operator.reconciler import StoreReconciler

logger = logging.getLogger(__name__)

STARTING_ATTEMPTS = 30


class Operator:
    def __init__(self, config: Config, api: ApiClient, identity: Ed25519PrivateKey) -> None:
        cache = ObjectCache(self._changed)
        events = EventRecorder(api, socket.gethostname())
        self._context = Context(config, api, cache, Informer(config, api, cache), events, identity)
        self._stores: dict[StoreId, StoreReconciler] = {}
        self._started = False

    async def run(self) -> None:
        context = self._context
        # No store starts before everything is known: half of a policy may lack its objections.
        await context.informer.list_everything()
        self._started = True
        for store in context.cache.stores():
            self._stores[store] = StoreReconciler(store, context)

        verifier = Verifier(context.config.allow_simulated, CertificateSources.from_environment(os.environ))
        links = web.Application()
        links.router.add_get("/v1/link", KeyBroker(context, verifier, self._stores.get).handle)
        provider = provider_for(context.config.tee, os.environ) if context.config.tee else None
        links.router.add_get("/v1/unseal/{namespace}/{name}", Unsealing(provider, self._stores.get).handle)
        health = web.Application()
        health.router.add_get("/healthz", self._health)
        health.router.add_get("/readyz", self._health)
        health.router.add_get("/metrics", self._metrics)
        runners = [await _listen(links, LINK_PORT), await _listen(health, HEALTH_PORT)]

        async def stop() -> None:
            self._started = False
            await asyncio.gather(*(store.close() for store in self._stores.values()))
            for runner in runners:
                await runner.cleanup()

        work = (
            context.informer.watch(stop),
            context.informer.resync(),
            context.events.post(),
            self._collect_garbage(),
        )
        done, _ = await asyncio.wait(map(asyncio.create_task, work), return_when=asyncio.FIRST_COMPLETED)
        await asyncio.gather(*done)

    def _changed(self, store: StoreId, kind: ResourceKind, spec_changed: bool) -> None:
        if self._started:
            if store not in self._stores:
                self._stores[store] = StoreReconciler(store, self._context)
            self._stores[store].changed(kind, spec_changed)

    async def _collect_garbage(self) -> None:
        while True:
            await asyncio.sleep(self._context.config.resync_seconds)
            for store_id, store in list(self._stores.items()):
                if store.state.admission.store is None:
                    metrics.CONDITION.remove_by_labels(metrics.labels_of(store_id))
            for store_id in self._stores.keys() - set(self._context.cache.stores()):
                metrics.STALLED.remove_by_labels(metrics.labels_of(store_id))
                self._stores.pop(store_id).cancel()

    async def _health(self, _: web.Request) -> web.Response:
        if dead := self._context.cache.stale_watches():
            return web.Response(status=503, text=f"no events arrive for {', '.join(dead)}\n")
        return web.Response(text="ok\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        metrics.CURRENT.set(self._context.informer.current)
        return web.Response(body=generate_latest(), headers={"Content-Type": CONTENT_TYPE_LATEST})


async def _listen(app: web.Application, port: int) -> web.AppRunner:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    await web.TCPSite(runner, port=port).start()
    return runner


async def _run(config: Config) -> None:
    api = ApiClient()
    try:
        for attempts_left in reversed(range(STARTING_ATTEMPTS)):
            try:
                await Operator(config, api, await load_identity(api, config)).run()
                return
            except ApiError as error:
                # On a first install the CRDs and roles may be a moment behind.
                if not attempts_left:
                    raise
                logger.warning("cannot start yet: %s", error)
                await asyncio.sleep(1)
    finally:
        await api.close()


def main() -> None:
    parser = argparse.ArgumentParser(description="The gdpruler operator. Its Helm chart configures it.")
    parser.add_argument("--version", action="version", version=f"gdpruler-operator {__version__}")
    parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    # It would log the name of every DataOwner that changes.
    logging.getLogger("kopf.objects").setLevel(logging.WARNING)
    try:
        asyncio.run(_run(Config.from_environment(os.environ)))
    except (GdprulerError, ApiError) as error:
        sys.exit(f"gdpruler-operator: {error}")
