"""The few calls to the API server that kopf does not make for us."""

import json
import os
import ssl
import time
from pathlib import Path
from typing import Any

import aiohttp

from gdpruler.errors import StartError
from gdpruler_operator.kube.kinds import MANAGER, Body, ResourceKind

ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
PAGE = 500
TOKEN_SECONDS = 60


class ApiError(Exception):
    """`status` is 0 when the server could not be reached."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status

    @property
    def permanent(self) -> bool:
        """The same request would be refused again."""
        return self.status in (400, 403, 413, 422)


class ApiClient:
    def __init__(self) -> None:
        if not (ACCOUNT / "token").exists():
            raise StartError("the operator runs in a pod, with a service account: install it with its chart")
        host = os.environ["KUBERNETES_SERVICE_HOST"]
        self._server = (
            f"https://{f'[{host}]' if ':' in host else host}:{os.environ['KUBERNETES_SERVICE_PORT']}"
        )
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=ACCOUNT / "ca.crt")),
            timeout=aiohttp.ClientTimeout(total=20),
            headers={"User-Agent": f"{MANAGER}-operator"},
        )
        self._token = ""
        self._token_read = float("-inf")

    async def close(self) -> None:
        await self._session.close()

    async def get(self, kind: ResourceKind, namespace: str, name: str) -> Body | None:
        try:
            return await self._call("GET", kind.path(namespace, name))
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def list(self, kind: ResourceKind, namespace: str | None, selector: str) -> tuple[list[Body], int]:
        """The objects, and the resource version at which the list was true."""
        query = {"limit": str(PAGE), "labelSelector": selector}
        items: list[Body] = []
        while True:
            page = await self._call("GET", kind.path(namespace), query=query)
            items += [trimmed(kind, item) for item in page["items"]]
            if not page["metadata"].get("continue"):
                return items, int(page["metadata"]["resourceVersion"])
            query["continue"] = page["metadata"]["continue"]

    async def create(self, kind: ResourceKind, body: Body) -> Body:
        return await self._call("POST", kind.path(body.get("metadata", {}).get("namespace")), body)

    async def replace(self, kind: ResourceKind, body: Body) -> Body:
        return await self._call(
            "PUT", kind.path(body["metadata"]["namespace"], body["metadata"]["name"]), body
        )

    async def patch(self, kind: ResourceKind, namespace: str, name: str, patch: Body) -> Body:
        return await self._call("PATCH", kind.path(namespace, name), patch, "application/merge-patch+json")

    async def set_status(self, kind: ResourceKind, body: Body, status: Body) -> Body:
        """Replaces the whole status, unless the name has passed to another object meanwhile."""
        metadata = body["metadata"]
        steps = [
            {"op": "test", "path": "/metadata/uid", "value": metadata["uid"]},
            {"op": "add", "path": "/status", "value": status},
        ]
        path = kind.path(metadata["namespace"], metadata["name"]) + "/status"
        return await self._call("PATCH", path, steps, "application/json-patch+json")

    async def delete(self, kind: ResourceKind, body: Body) -> None:
        metadata = body["metadata"]
        options = {"preconditions": {"uid": metadata["uid"]}}
        try:
            await self._call("DELETE", kind.path(metadata["namespace"], metadata["name"]), options)
        except ApiError as error:
            if error.status not in (404, 409):
                raise

    async def _call(
        self,
        method: str,
        path: str,
        content: Any = None,
        content_type: str = "application/json",
        query: dict[str, str] | None = None,
    ) -> Body:
        if time.monotonic() - self._token_read > TOKEN_SECONDS:
            self._token, self._token_read = (ACCOUNT / "token").read_text().strip(), time.monotonic()
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": content_type}
        data = None if content is None else json.dumps(content)
        try:
            async with self._session.request(
                method, self._server + path, data=data, headers=headers, params=query
            ) as response:
                text = await response.text()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ApiError(0, f"the API server does not answer: {error!r}") from None
        try:
            answer: Body = json.loads(text)
        except ValueError:
            raise ApiError(response.status, f"the API server answered {response.status}") from None
        if response.status >= 300:
            raise ApiError(response.status, answer.get("message", ""))
        return answer


def trimmed(kind: ResourceKind, body: Body) -> Body:
    """Drops the two copies of itself that an object carries, which would triple the operator's memory."""
    metadata = {key: value for key, value in body["metadata"].items() if key != "managedFields"}
    if "annotations" in metadata:
        metadata["annotations"] = dict(metadata["annotations"])
        metadata["annotations"].pop("kubectl.kubernetes.io/last-applied-configuration", None)
    return {**body, "apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata}
