"""The operator's calls to the API server, through the `kubernetes` package.

Objects stay plain dictionaries. The package's models would take several times the memory, and drop fields
that are newer than it.
"""

from __future__ import annotations

import asyncio
import json
import math
import os
import ssl
import time
from collections.abc import Callable
from typing import Any

import aiohttp
from kubernetes.aio import client, config

from gdpruler.errors import StartError
from gdpruler_operator.kube.kinds import LAST_APPLIED, LEASE, MANAGER, Body, ResourceKind

PAGE = 500
REQUEST_SECONDS = 20
# For answers with a Retry-After.
MOST_ATTEMPTS, LONGEST_PAUSE_SECONDS = 5, 60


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
    def __init__(self, configuration: client.Configuration) -> None:
        # Every write but the Lease's asks this, so a leader that was cut off changes nothing.
        self.may_write: Callable[[], bool] = lambda: True
        self.reachable_since = math.inf
        self.server: str = configuration.host
        self._client: Any = client.ApiClient(configuration)
        self._client.user_agent = f"{MANAGER}-operator"
        self.tls: ssl.SSLContext = self._client.rest_client.ssl_context

    @classmethod
    async def connect(cls, kubeconfig: str | None = None, context: str | None = None) -> ApiClient:
        """As the pod's service account, or outside a pod from a kubeconfig."""
        configuration = client.Configuration()
        try:
            if in_pod() and not (kubeconfig or context):
                config.load_incluster_config(configuration)
                # A proxy that is set for the vendors' services must not take these calls.
                configuration.client_session_kwargs, configuration.proxy = {"trust_env": False}, None
            else:
                await config.load_kube_config(kubeconfig, context, configuration, persist_config=False)
            return cls(configuration)
        except (config.ConfigException, OSError) as error:
            raise StartError(f"there is no usable service account or kubeconfig: {error}") from None

    async def close(self) -> None:
        await self._client.close()

    async def authorization(self) -> dict[str, str]:
        """The headers of a request, with a token that is fresh."""
        headers: dict[str, str] = {}
        await self._client.update_params_for_auth(headers, None, ["BearerToken"], "/", "GET", None)
        return headers

    async def document(self, path: str) -> Body:
        """One that is no resource."""
        return await self._call("GET", path)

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
        for attempts_left in reversed(range(MOST_ATTEMPTS)):
            if method != "GET" and not path.startswith(f"/apis/{LEASE.group}/") and not self.may_write():
                raise ApiError(0, "this replica does not hold the Lease")
            try:
                request = await self._client.param_serialize(
                    method,
                    path,
                    query_params=query,
                    header_params={"Content-Type": content_type},
                    body=content,
                    auth_settings=["BearerToken"],
                )
                response = await self._client.call_api(*request, aiohttp.ClientTimeout(total=REQUEST_SECONDS))
                text = await response.read()
            except (aiohttp.ClientError, TimeoutError) as error:
                self.reachable_since = math.inf
                raise ApiError(0, f"the API server does not answer: {error!r}") from None
            is_up = response.status < 500
            self.reachable_since = min(self.reachable_since, time.monotonic()) if is_up else math.inf
            pause = response.headers.get("Retry-After", "")
            if not (attempts_left and pause.isdecimal() and (response.status == 429 or not is_up)):
                break
            await asyncio.sleep(min(int(pause), LONGEST_PAUSE_SECONDS))
        try:
            answer: Body = json.loads(text)
        except ValueError:
            raise ApiError(response.status, f"the API server answered {response.status}") from None
        if response.status >= 300:
            raise ApiError(response.status, answer.get("message", ""))
        return answer


def in_pod() -> bool:
    return "KUBERNETES_SERVICE_HOST" in os.environ


def trimmed(kind: ResourceKind, body: Body) -> Body:
    """Drops the two copies of itself that an object carries, which would triple the operator's memory."""
    metadata = {key: value for key, value in body["metadata"].items() if key != "managedFields"}
    if "annotations" in metadata:
        metadata["annotations"] = dict(metadata["annotations"])
        metadata["annotations"].pop(LAST_APPLIED, None)
    return {**body, "apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata}
