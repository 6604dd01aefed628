"""kopf's watches, and the periodic lists that check them. Both feed the cache.

Only event handlers are registered: they add no finalizer and no annotation, so nothing blocks a deletion and
GitOps tools see no drift.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any

import kopf

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, ApiError, trimmed
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.kinds import ResourceKind

logger = logging.getLogger(__name__)

WATCHED = (*kinds.CUSTOM, *kinds.CHILDREN)


class Informer:
    def __init__(self, api: ApiClient, cache: ObjectCache, namespace: str | None, resync: float) -> None:
        self._namespace = namespace  # None: every namespace
        self._resync_seconds = resync
        self._api = api
        self._cache = cache
        self._listed_at = float("-inf")

    def is_current(self) -> bool:
        """False once the API server has been out of reach for a while: the policy may have changed."""
        return time.monotonic() - self._listed_at < 2 * self._resync_seconds + 20

    async def list_everything(self) -> None:
        for kind in WATCHED:
            selector = kinds.CHILD_SELECTOR if kind in kinds.CHILDREN else ""
            self._cache.listed(kind, *await self._api.list(kind, self._namespace, selector))
        self._listed_at = time.monotonic()

    async def resync(self) -> None:
        while True:
            await asyncio.sleep(self._resync_seconds)
            try:
                await self.list_everything()
            except ApiError as error:
                logger.warning("cannot list resources: %s", error)

    async def watch(self, on_stop: Callable[[], Awaitable[None]]) -> None:
        """Returns when the process is told to stop."""
        registry = kopf.OperatorRegistry()

        @kopf.on.cleanup(registry=registry)
        async def stop(**_: Any) -> None:
            await on_stop()

        kopf.on.login(registry=registry)(kopf.login_with_service_account)
        settings = kopf.OperatorSettings()
        settings.scanning.disabled = True
        settings.posting.enabled = False
        settings.networking.request_timeout = 30
        settings.watching.connect_timeout = 10
        settings.watching.server_timeout = 300
        settings.watching.client_timeout = 330
        settings.watching.chunk_size = 500
        settings.queueing.idle_timeout = 1
        for kind in WATCHED:
            self._register(kind, registry)
        for kind in kinds.CHILDREN:
            settings.watching.label_selectors[kind.group, kind.version, kind.plural] = kinds.CHILD_SELECTOR
        await kopf.operator(
            registry=registry,
            settings=settings,
            standalone=True,
            clusterwide=self._namespace is None,
            namespaces=[self._namespace] if self._namespace else [],
        )

    def _register(self, kind: ResourceKind, registry: kopf.OperatorRegistry) -> None:
        @kopf.on.event(kind.group, kind.version, kind.plural, id=kind.plural, registry=registry)
        async def observe(event: kopf.RawEvent, **_: Any) -> None:
            body = trimmed(kind, dict(event["object"]))
            self._cache.watched(kind, body, deleted=event["type"] == "DELETED")
