"""An API server on loopback that speaks enough HTTP for a real operator process, and can be made to fail."""

import asyncio
import contextlib
import json

from aiohttp import web

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiError
from tests.support.operator import ApiServer

# kopf starts no watch until it has found this kind.
NAMESPACE = kinds.ResourceKind("Namespace", "namespaces")
KINDS = (*kinds.CUSTOM, *kinds.CHILDREN, kinds.SECRET, kinds.EVENT, kinds.LEASE, NAMESPACE)


def failure(code):
    return {"kind": "Status", "apiVersion": "v1", "status": "Failure", "code": code, "message": "as ordered"}


def discovery():
    """Return the documents from which kopf learns the kinds, by their paths."""
    documents = {"/api": {"versions": ["v1"]}}
    groups = {}
    for kind in KINDS:
        path = kind.path(None).rpartition("/")[0]
        resource = {"name": kind.plural, "singularName": kind.name.lower(), "kind": kind.name}
        resource |= {"namespaced": True, "verbs": ["get", "list", "watch", "patch"]}
        documents.setdefault(path, {"resources": []})["resources"].append(resource)
        if kind.group:
            version = {"version": kind.version}
            groups[kind.group] = {"name": kind.group, "versions": [version], "preferredVersion": version}
    return documents | {"/apis": {"groups": list(groups.values())}}


class HttpApiServer(ApiServer):
    """Its watches deliver what is put while they are open. Only a list shows a deletion."""

    def __init__(self):
        super().__init__()
        self.is_down = False
        self.refused = 0
        self._watches = {kind: [] for kind in KINDS}

    def put(self, kind, body):
        stored = super().put(kind, body)
        self.send(kind, {"type": "MODIFIED", "object": stored})
        return stored

    def send(self, kind, event):
        """Send an event to the kind's open watches. None ends them."""
        for queue in self._watches[kind]:
            queue.put_nowait(event)

    def is_watched(self, kind):
        return bool(self._watches[kind])

    @property
    def open_watches(self):
        return sum(map(len, self._watches.values()))

    def go_down(self):
        """End every watch, and answer 503 until `come_back`."""
        self.is_down = True
        for kind in KINDS:
            self.send(kind, None)

    def come_back(self):
        self.is_down = False

    @contextlib.asynccontextmanager
    async def serving(self):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._answer)
        runner = web.AppRunner(app, shutdown_timeout=0.1, handler_cancellation=True, access_log=None)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", self.port).start()
        try:
            yield f"http://127.0.0.1:{self.port}"
        finally:
            await runner.cleanup()

    async def _answer(self, request):
        if self.is_down:
            self.refused += 1
            return web.json_response(failure(503), status=503)
        if document := discovery().get(request.path):
            return web.json_response(document)
        steps = request.path.split("/")
        kind = next(kind for kind in KINDS if kind.plural in steps)
        name = "".join(steps[steps.index(kind.plural) + 1 :][:1])
        if request.query.get("watch"):
            return await self._watch(request, kind)
        if request.method == "POST":
            return web.json_response(await self.create(kind, await request.json()) or {})
        if not name:
            items, version = await self.list(kind, None, "")
            page = {"kind": f"{kind.name}List", "apiVersion": kind.api_version, "items": items}
            return web.json_response(page | {"metadata": {"resourceVersion": str(version)}})
        body = self.find(kind, name)
        if body is None:
            return web.json_response(failure(404), status=404)
        if request.method == "PUT":
            try:
                body = await self.replace(kind, await request.json())
            except ApiError as error:
                return web.json_response(failure(error.status), status=error.status)
        elif request.method == "PATCH":
            _, step = await request.json()
            body = await self.set_status(kind, body, step["value"])
        return web.json_response(body)

    async def _watch(self, request, kind):
        queue = asyncio.Queue()
        self._watches[kind].append(queue)
        try:
            response = web.StreamResponse()
            await response.prepare(request)
            while event := await queue.get():
                await response.write(json.dumps(event).encode() + b"\n")
            return response
        finally:
            self._watches[kind].remove(queue)
