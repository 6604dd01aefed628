"""An API server in memory, the whole operator on it, and enforcers that only speak the link."""

import asyncio
import contextlib
import copy
import itertools
import json
import math

import aiohttp
import kopf
from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from gdpruler.attestation.handshake import EnforcerHandshake
from gdpruler.attestation.providers import provider_for
from gdpruler.runtime.pod import layout
from gdpruler.runtime.pod.link import Link, receive_frame
from gdpruler.runtime.pod.tls import TlsIdentity
from gdpruler_operator import main
from gdpruler_operator.config import LINK_PORT, Config
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiError
from gdpruler_operator.link.broker import POD_NAME, POD_UID
from tests.support.servers import free_port

SHOP = kinds.StoreId("n", "shop")
CONFIG = Config(
    "gdpruler",
    "operator",
    "image",
    allow_simulated=True,
    tee="simulated",
    cluster_domain="k8s",
    resync_seconds=0.1,
)
IDENTITY = Ed25519PrivateKey.generate()


class ApiServer:
    """Stands in for the API client. It has no watches, so the operator learns from its lists."""

    def __init__(self):
        self.objects, self.events, self.version = {}, [], 0
        self.port, self.server, self.reachable_since = free_port(), "https://api", math.inf
        self._uids = itertools.count()

    def find(self, kind, name):
        return copy.deepcopy(self.objects.get((kind, name)))

    def put(self, kind, body):
        body, old = json.loads(json.dumps(body)), self.find(kind, body["metadata"]["name"])
        self.version += 1
        metadata = body["metadata"]
        metadata.setdefault("uid", f"uid-{next(self._uids)}")
        metadata |= {
            "namespace": "n",
            "resourceVersion": str(self.version),
            "creationTimestamp": "2026-01-01",
        }
        metadata["generation"] = (
            old["metadata"]["generation"] + (old.get("spec") != body.get("spec")) if old else 1
        )
        self.objects[kind, metadata["name"]] = {**body, "apiVersion": kind.api_version, "kind": kind.name}
        return self.find(kind, metadata["name"])

    def apply(self, kind, name, **spec):
        return self.put(kind, {**(self.find(kind, name) or {"metadata": {"name": name}}), "spec": spec})

    def apply_store(self, **spec):
        return self.apply(kinds.STORE, "shop", confidential={"tee": "simulated"}, **spec)

    async def run_pod(self, name="shop-0", revision="new", ready=True):
        """What the StatefulSet's controller and the kubelet would do."""
        live = await until(lambda: self.find(kinds.STATEFUL_SET, "shop"))
        status = {"observedGeneration": live["metadata"]["generation"], "updateRevision": "new"}
        self.put(kinds.STATEFUL_SET, {**live, "status": status})
        status = {"conditions": [{"type": "Ready", "status": str(ready)}]}
        pod = SHOP.child(kinds.POD, name, spec=live["spec"]["template"]["spec"], status=status)
        pod["metadata"]["labels"]["controller-revision-hash"] = revision
        pod["metadata"]["ownerReferences"] = [{"kind": "StatefulSet", "name": "shop"}]
        self.put(kinds.POD, pod)
        await asyncio.sleep(3 * CONFIG.resync_seconds)

    async def reaches(self, kind, name, reason):
        await until(
            lambda: self.find(kind, name).get("status", {}).get("conditions", [{}])[0].get("reason") == reason
        )
        return self.find(kind, name)["status"]

    async def get(self, kind, namespace, name):
        return self.find(kind, name)

    async def list(self, kind, namespace, selector):
        return [self.find(*key) for key in self.objects if key[0] == kind], self.version

    async def create(self, kind, body):
        if kind is kinds.EVENT:
            return self.events.append(body["reason"])
        if kind is kinds.TOKEN_REVIEW:  # a pod's token is its name
            pod = self.find(kinds.POD, body["spec"]["token"])
            extra = pod and {POD_NAME: [pod["metadata"]["name"]], POD_UID: [pod["metadata"]["uid"]]}
            user = {"username": "system:serviceaccount:n:shop-enforcer", "extra": extra}
            return {"status": {"authenticated": bool(pod), "audiences": [layout.AUDIENCE], "user": user}}
        return self.put(kind, body)

    async def replace(self, kind, body):
        metadata = body["metadata"]
        stored = self.find(kind, metadata["name"])["metadata"]["resourceVersion"]
        if metadata.get("resourceVersion", stored) != stored:
            raise ApiError(409, "the object has been modified")
        return self.put(kind, body)

    async def document(self, path):
        return {"issuer": "https://api", "keys": [{"kid": "one"}]}

    async def patch(self, kind, namespace, name, patch):
        body = self.find(kind, name)
        metadata = body["metadata"] | patch.get("metadata", {})
        return await self.replace(kind, body | patch | {"metadata": metadata})

    async def set_status(self, kind, body, status):
        return self.put(kind, self.find(kind, body["metadata"]["name"]) | {"status": status})

    async def delete(self, kind, body):
        self.objects.pop((kind, body["metadata"]["name"]), None)


async def until(condition):
    async with asyncio.timeout(20):
        while not (result := condition()):
            await asyncio.sleep(0.02)
    return result


def patched_api(monkeypatch):
    """The operator then listens on loopback, and kopf watches nothing."""
    server = ApiServer()

    async def listen(app, host, port):
        runner = web.AppRunner(app, shutdown_timeout=0.1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", server.port if port == LINK_PORT else 0).start()
        return runner

    async def watch(registry, **_):
        server.registry = registry
        await asyncio.Event().wait()

    monkeypatch.setattr(main, "_listen", listen)
    monkeypatch.setattr(main, "relaying", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr(kopf, "operator", watch)
    return server


@contextlib.asynccontextmanager
async def operator(api):
    async with asyncio.TaskGroup() as tasks:
        replica = main.Operator(CONFIG, api, IDENTITY)
        await replica.prepare()
        running = tasks.create_task(replica.run())
        await until(lambda: hasattr(api, "registry") and len(replica._runners) == 2)
        yield
        running.cancel()


@contextlib.asynccontextmanager
async def link_of(api, pod):
    statement = {"pod": pod, "tlsKey": TlsIdentity().public_key(Encoding.PEM).decode()}
    handshake = EnforcerHandshake(str(SHOP), IDENTITY.public_key(), statement)
    url = f"http://127.0.0.1:{api.port}/v1/link"
    async with aiohttp.ClientSession() as session, session.ws_connect(url) as socket:
        await socket.send_bytes(handshake.hello())
        evidence = await provider_for("simulated", {}).evidence(
            handshake.answer(await receive_frame(socket, 10))
        )
        proof, channel = handshake.prove(evidence, pod)
        await socket.send_bytes(proof)
        yield Link(socket, channel)


async def next_of(link, kind):
    async with asyncio.timeout(20):
        while (message := await link.receive(10)).kind != kind:
            pass
    return message


def claim(name):
    spec = {"resources": {"requests": {"storage": "1Gi"}}}
    return SHOP.child(kinds.CLAIM, name, spec=spec, status={"phase": "Bound"})
