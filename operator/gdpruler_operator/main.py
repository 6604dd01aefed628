"""The `gdpruler-operator` command."""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import TypeVar

from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from gdpruler import __version__
from gdpruler.attestation.providers import provider_for
from gdpruler.attestation.sources import CertificateSources
from gdpruler.attestation.verifier import Verifier
from gdpruler.errors import GdprulerError
from gdpruler.runtime.release import version_numbers
from gdpruler_operator import metrics
from gdpruler_operator.config import HEALTH_PORT, LINK_PORT, Config
from gdpruler_operator.kube.api import ApiClient, ApiError, in_pod
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.events import EventRecorder
from gdpruler_operator.kube.informer import Informer
from gdpruler_operator.kube.kinds import ResourceKind, StoreId
from gdpruler_operator.kube.lease import Election
from gdpruler_operator.link.broker import KeyBroker
from gdpruler_operator.link.certificates import CertificateCache
from gdpruler_operator.link.identity import load_identity
from gdpruler_operator.link.relay import relaying
from gdpruler_operator.link.unsealing import Unsealing
from gdpruler_operator.reconciler import StoreReconciler

logger = logging.getLogger(__name__)

RETRY_SECONDS = 1
GARBAGE_SECONDS = 30
# For each of the last two writes, and for the whole stop. The chart allows a stop 20 seconds.
FAREWELL_SECONDS = 5
EXIT_SECONDS = 15

_HELP = """\
Run the operator, which turns manifests into stores on Kubernetes.

In a pod, the chart configures the operator through environment variables.
The exit status is 0 after SIGINT or SIGTERM, and 1 after a failure.

Examples:
  gdpruler-operator --context my-test-cluster --allow-simulated
"""

Result = TypeVar("Result")


class Operator:
    def __init__(self, config: Config, api: ApiClient, identity: Ed25519PrivateKey) -> None:
        self._config = config
        self._api = api
        self._identity = identity
        self._cache = ObjectCache(self._changed)
        self._informer = Informer(api, self._cache, config.watched, config.resync_seconds)
        self._events = EventRecorder(api, socket.gethostname())
        self._stores: dict[StoreId, StoreReconciler] = {}
        # A container that restarts is the only one of its pod, and need not wait for its own Lease.
        replica = socket.gethostname() + ("" if config.is_in_pod else f"-{os.getpid()}")
        self._election = Election(api, config.namespace, config.name, replica, config.address)
        self._runners: list[web.AppRunner] = []
        self._started = False

    async def prepare(self) -> None:
        """No store starts before everything is known: half of a policy may lack its objections."""
        await self._informer.list_everything()

    async def run(self) -> None:
        """Work until cancelled, or until another replica takes over.

        Every replica watches, so that a standby can act the moment that it is elected.
        """
        informer = self._informer
        self._api.may_write = self._election.is_leading
        health = web.Application()
        health.router.add_get("/healthz", self._health)
        health.router.add_get("/readyz", self._health)
        health.router.add_get("/metrics", self._metrics)
        self._runners.append(await _listen(health, self._config.bind, HEALTH_PORT))
        work = (self._election.run(), self._lead(), informer.watch(), informer.resync(), self._events.post())
        tasks = [asyncio.create_task(each) for each in work]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        finally:
            await self._stop(tasks)

    async def _stop(self, tasks: list[asyncio.Task[None]]) -> None:
        """Save the witnesses and give up the Lease, as far as the API server answers in time."""
        self._started = False
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FAREWELL_SECONDS):
                await asyncio.gather(*(store.close() for store in self._stores.values()))
        # Only now, since those last writes need the Lease to be renewed.
        for task in tasks:
            task.cancel()
        for runner in self._runners:
            await runner.cleanup()
        with contextlib.suppress(ApiError, TimeoutError):
            async with asyncio.timeout(FAREWELL_SECONDS):
                await self._election.resign()

    async def _lead(self) -> None:
        config, election, find = self._config, self._election, self._stores.get
        async with relaying(config.bind, LINK_PORT, lambda: (election.leader_address, LINK_PORT)):
            await election.elected.wait()
        sources = CertificateSources.from_environment(os.environ)
        self._saving_certificates = await _patiently(CertificateCache(self._api, config, sources).load)
        self._started = True
        for store in self._cache.stores():
            self._stores[store] = self._reconciler(store)

        verifier, domain = Verifier(config.allow_simulated, sources), config.cluster_domain
        broker = KeyBroker(
            self._identity,
            verifier,
            self._api,
            self._cache,
            self._events,
            domain,
            self._informer.is_current,
            find,
        )
        links = web.Application()
        links.router.add_get("/v1/link", broker.handle)
        provider = provider_for(config.tee, os.environ) if config.tee else None
        links.router.add_get("/v1/unseal/{namespace}/{name}", Unsealing(provider, find).handle)
        self._runners.append(await _listen(links, config.bind, LINK_PORT))
        await self._collect_garbage()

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
            await asyncio.sleep(GARBAGE_SECONDS)
            for store_id, store in list(self._stores.items()):
                if store.state.admission.store is None:
                    metrics.CONDITION.remove_by_labels(metrics.labels_of(store_id))
            for store_id in self._stores.keys() - set(self._cache.stores()):
                metrics.STALLED.remove_by_labels(metrics.labels_of(store_id))
                self._stores.pop(store_id).cancel()

    async def _health(self, _: web.Request) -> web.Response:
        if stale := self._informer.dead_watches():
            return web.Response(status=503, text=f"no events arrive for {', '.join(stale)}\n")
        return web.Response(text="ok\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        metrics.CURRENT.set(self._informer.is_current() and self._election.is_leading())
        metrics.LEADING.set(self._election.is_leading())
        return web.Response(body=generate_latest(), headers={"Content-Type": CONTENT_TYPE_LATEST})


async def _listen(app: web.Application, host: str | None, port: int) -> web.AppRunner:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    await web.TCPSite(runner, host, port).start()
    return runner


async def _patiently(step: Callable[[], Awaitable[Result]]) -> Result:
    """Repeat a step of the start until the API server allows it.

    The server may be away, and on a first install the CRDs and roles may be a moment behind.
    """
    while True:
        try:
            return await step()
        except ApiError as error:
            logger.warning("cannot start yet: %s", error)
            await asyncio.sleep(RETRY_SECONDS)


async def _operate(config: Config, kubeconfig: str | None, context: str | None) -> None:
    api = await ApiClient.connect(kubeconfig, context)
    try:
        identity = await _patiently(lambda: load_identity(api, config))
        operator = Operator(config, api, identity)
        await _patiently(operator.prepare)
        await operator.run()
    finally:
        await api.close()


async def _run(config: Config, kubeconfig: str | None, context: str | None) -> None:
    """Operate until a signal comes, or another replica takes over."""
    signalled = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, signalled.set)
    operating = asyncio.create_task(_operate(config, kubeconfig, context))
    tasks = (operating, asyncio.create_task(signalled.wait()))
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)

    # A task or a thread that does not end must not keep a process alive that no longer works.
    last_resort = threading.Timer(EXIT_SECONDS, os._exit, [1])
    last_resort.daemon = True
    last_resort.start()
    operating.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await operating


def argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gdpruler-operator", description=_HELP, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--version", action="version", version=f"gdpruler-operator {__version__}", help="Print the version."
    )
    parser.add_argument(
        "--chart-version",
        default=__version__,
        metavar="VERSION",
        help="The version of the chart, which sets this option. The operator does not start if the chart's "
        "major or minor version is newer than its own.",
    )
    outside = parser.add_argument_group("Outside a pod, for development")
    outside.add_argument(
        "--kubeconfig",
        metavar="FILE",
        help="The kubeconfig file to use. Default: the variable KUBECONFIG, or else `~/.kube/config`.",
    )
    outside.add_argument(
        "--context", metavar="NAME", help="The kubeconfig context to use. Default: the current one."
    )
    outside.add_argument(
        "--namespace",
        default="gdpruler",
        metavar="NAME",
        help="The namespace for the operator's own Lease and identity Secret. Default: `%(default)s`.",
    )
    outside.add_argument(
        "--image",
        default="gdpruler:dev",
        metavar="IMAGE",
        help="The image for the enforcers. Default: `%(default)s`.",
    )
    outside.add_argument(
        "--address",
        default="127.0.0.1",
        metavar="ADDRESS",
        help="The address on which the operator listens, and at which pods reach it. Default: `%(default)s`.",
    )
    outside.add_argument(
        "--allow-simulated", action="store_true", help="Accept simulated evidence, which proves nothing."
    )
    return parser


def _config(arguments: argparse.Namespace) -> Config:
    if in_pod() and not (arguments.kubeconfig or arguments.context):
        return Config.from_environment(os.environ)
    simulated = {"GDPRULER_ALLOW_SIMULATED": "true", "GDPRULER_TEE": "simulated"}
    defaults = {"GDPRULER_NAME": "gdpruler-operator", **(simulated if arguments.allow_simulated else {})}
    defaults |= {"GDPRULER_NAMESPACE": arguments.namespace, "GDPRULER_IMAGE": arguments.image}
    return replace(Config.from_environment(defaults | os.environ), address=arguments.address, is_in_pod=False)


def _require_not_behind(chart_version: str) -> None:
    """An operator leaves out each resource that it cannot read, and that may be one with a legal hold."""
    if version_numbers(chart_version)[:2] > version_numbers(__version__)[:2]:
        sys.exit(
            f"gdpruler-operator: this is release {__version__}, and the chart {chart_version}: set image.tag"
        )


def _exit_code(arguments: argparse.Namespace) -> int:
    """Run the operator, and say why it has ended unless a signal was the cause."""
    try:
        asyncio.run(_run(_config(arguments), arguments.kubeconfig, arguments.context))
    except (GdprulerError, ApiError) as error:
        print(f"gdpruler-operator: {error}", file=sys.stderr, flush=True)
        return 1
    except Exception:
        logger.exception("the operator has failed")
        return 1
    return 0


def main() -> None:
    arguments = argument_parser().parse_args()
    _require_not_behind(arguments.chart_version)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    # It would log the name of every DataOwner that changes.
    logging.getLogger("kopf.objects").setLevel(logging.WARNING)
    # It would warn that signals are ignored, which is true only of kopf's own thread.
    logging.getLogger("kopf._core.reactor.running").setLevel(logging.ERROR)
    # The interpreter's own shutdown stops kopf's thread wherever it is, and may then wait for its locks.
    os._exit(_exit_code(arguments))
