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
        self._config = config
        self._api = api
        self._identity = identity
        self._cache = ObjectCache(self._changed)
        self._informer = Informer(api, self._cache, config.watched, config.resync_seconds)
        self._events = EventRecorder(api, socket.gethostname())
        self._stores: dict[StoreId, StoreReconciler] = {}
        self._started = False

    async def run(self) -> None:
        config, informer, find = self._config, self._informer, self._stores.get
        # No store starts before everything is known: half of a policy may lack its objections.
        await informer.list_everything()
        self._started = True
        for store in self._cache.stores():
            self._stores[store] = self._reconciler(store)

        verifier = Verifier(config.allow_simulated, CertificateSources.from_environment(os.environ))
        domain, is_current = config.cluster_domain, informer.is_current
        broker = KeyBroker(
            self._identity, verifier, self._api, self._cache, self._events, domain, is_current, find
        )
        links = web.Application()
        links.router.add_get("/v1/link", broker.handle)
        provider = provider_for(config.tee, os.environ) if config.tee else None
        links.router.add_get("/v1/unseal/{namespace}/{name}", Unsealing(provider, find).handle)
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

        work = (informer.watch(stop), informer.resync(), self._events.post(), self._collect_garbage())
        done, _ = await asyncio.wait(map(asyncio.create_task, work), return_when=asyncio.FIRST_COMPLETED)
        await asyncio.gather(*done)

    def _reconciler(self, store: StoreId) -> StoreReconciler:
        key = self._identity.public_key().public_bytes_raw().hex()
        return StoreReconciler(store, self._config, key, self._api, self._cache, self._events)

    def _changed(self, store: StoreId, kind: ResourceKind, spec_changed: bool) -> None:
        if self._started:
            if store not in self._stores:
                self._stores[store] = self._reconciler(store)
            self._stores[store].changed(kind, spec_changed)

    async def _collect_garbage(self) -> None:
        while True:
            await asyncio.sleep(self._config.resync_seconds)
            for store_id, store in list(self._stores.items()):
                if store.state.admission.store is None:
                    metrics.CONDITION.remove_by_labels(metrics.labels_of(store_id))
            for store_id in self._stores.keys() - set(self._cache.stores()):
                metrics.STALLED.remove_by_labels(metrics.labels_of(store_id))
                self._stores.pop(store_id).cancel()

    async def _health(self, _: web.Request) -> web.Response:
        if stale := self._cache.stale_watches():
            return web.Response(status=503, text=f"no events arrive for {', '.join(stale)}\n")
        return web.Response(text="ok\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        metrics.CURRENT.set(self._informer.is_current())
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
