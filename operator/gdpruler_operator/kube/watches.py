"""Runs kopf's watches, and starts them again whenever kopf gives up.

kopf stops at any error that outlasts its retries, and at any ERROR in a watch but 410. It then cancels every
task of its event loop that is younger than itself, and may wait for ever for its other watches to end. So it
gets a thread and a loop of its own. There, all of it can be ended without touching the Lease, the links or
the root keys.

Only event handlers are registered: they add no finalizer and no annotation, so nothing blocks a deletion and
GitOps tools see no drift.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import aiohttp
import kopf

from gdpruler.polling import Deadline
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, trimmed
from gdpruler_operator.kube.kinds import Body, ResourceKind

logger = logging.getLogger(__name__)

WATCHED = (*kinds.CUSTOM, *kinds.CHILDREN)
# The server ends each watch after this long, and kopf then goes on from where it was.
WATCH_SECONDS = 300
REQUEST_SECONDS = 30
# kopf's own pauses grow to many seconds, and a revocation would wait that long after an outage.
RETRY_PAUSES_SECONDS = (1, 1, 2, 2, 2, 2)
ENDING_SECONDS = 5
RESTART_SECONDS = 1


class WatchListener(Protocol):
    """Is told what the watches see. Each call is made on the operator's own loop."""

    def saw_event(self, kind: ResourceKind, body: Body, *, deleted: bool) -> None: ...
    def saw_request(self, path: str, *, is_watch: bool, succeeded: bool) -> None: ...
    def lost_watches(self) -> None: ...


class Watches:
    def __init__(self, api: ApiClient, namespace: str | None, listener: WatchListener) -> None:
        """Make them on the operator's own loop. With no `namespace`, they cover every namespace."""
        self._api = api
        self._namespace = namespace
        self._listener = listener
        self._operators_loop = asyncio.get_running_loop()
        self._sessions: list[aiohttp.ClientSession] = []

    async def run(self) -> None:
        """Watch until cancelled. A cancellation does not wait for kopf."""
        loop = asyncio.new_event_loop()
        # kopf logs its failures itself. The loop would repeat each one, for every task that is cut short.
        loop.set_exception_handler(lambda _, context: logger.debug("%s", context["message"]))
        watching = loop.create_task(self._keep_watching())

        def run_loop() -> None:
            with contextlib.closing(loop), contextlib.suppress(asyncio.CancelledError):
                loop.run_until_complete(watching)

        threading.Thread(target=run_loop, name="kopf", daemon=True).start()
        try:
            await asyncio.Event().wait()
        finally:
            loop.call_soon_threadsafe(watching.cancel)

    # All that follows runs in kopf's thread.

    async def _keep_watching(self) -> None:
        while True:
            await self._watch_once()
            logger.warning("the watches have ended, and are started again")
            await asyncio.sleep(RESTART_SECONDS)

    async def _watch_once(self) -> None:
        """Run kopf until it begins to stop, and then end whatever is left of it."""
        is_stopping = asyncio.Event()
        running = asyncio.create_task(self._run_kopf(is_stopping))
        running.add_done_callback(lambda _: is_stopping.set())
        try:
            await is_stopping.wait()
        finally:
            self._tell(self._listener.lost_watches)
            await _end_other_tasks()
            while self._sessions:
                await self._sessions.pop().close()

    async def _run_kopf(self, is_stopping: asyncio.Event) -> None:
        registry = kopf.OperatorRegistry()

        @kopf.on.cleanup(registry=registry)
        async def note_stop(**_: Any) -> None:
            is_stopping.set()

        kopf.on.login(registry=registry)(self._login)
        for kind in WATCHED:
            self._register(kind, registry)
        try:
            await kopf.operator(
                registry=registry,
                settings=_settings(),
                standalone=True,
                clusterwide=self._namespace is None,
                namespaces=[self._namespace] if self._namespace else [],
            )
        except Exception as error:
            logger.warning("kopf has failed: %r", error)

    def _tell(self, news: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # the operator's loop has ended
            self._operators_loop.call_soon_threadsafe(news)

    def _register(self, kind: ResourceKind, registry: kopf.OperatorRegistry) -> None:
        @kopf.on.event(kind.group, kind.version, kind.plural, id=kind.plural, registry=registry)
        async def observe(event: kopf.RawEvent, **_: Any) -> None:
            body = trimmed(kind, dict(event["object"]))
            self._tell(partial(self._listener.saw_event, kind, body, deleted=event["type"] == "DELETED"))

    async def _login(self, **_: Any) -> kopf.AiohttpSession:
        connector = aiohttp.TCPConnector(limit=0, ssl=self._api.tls)
        session = aiohttp.ClientSession(connector=connector, middlewares=[self._send])
        self._sessions.append(session)
        return kopf.AiohttpSession(server=self._api.server, aiohttp_session=session)

    async def _send(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """Send one of kopf's requests with a fresh token, and tell the listener how it went."""
        authorization = asyncio.run_coroutine_threadsafe(self._api.authorization(), self._operators_loop)
        request.headers.update(await asyncio.wrap_future(authorization))
        succeeded = False
        try:
            response = await send(request)
            succeeded = response.ok
            return response
        finally:
            path = request.url.path
            is_watch = request.url.query.get("watch") == "true"
            self._tell(partial(self._listener.saw_request, path, is_watch=is_watch, succeeded=succeeded))


async def _end_other_tasks() -> None:
    """Cancel the loop's other tasks until they end. Some of kopf's answer a cancellation by waiting anew."""
    deadline = Deadline(ENDING_SECONDS)
    while (others := asyncio.all_tasks() - {asyncio.current_task()}) and not deadline.has_passed:
        for task in others:
            task.cancel()
        await asyncio.wait(others, timeout=0.1)


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True
    settings.posting.enabled = False
    # Otherwise kopf would kill the process some minutes after it had stopped.
    settings.process.ultimate_exiting_timeout = None
    settings.networking.request_timeout = REQUEST_SECONDS
    settings.networking.error_backoffs = RETRY_PAUSES_SECONDS
    settings.watching.connect_timeout = 10
    settings.watching.server_timeout = WATCH_SECONDS
    settings.watching.client_timeout = WATCH_SECONDS + REQUEST_SECONDS
    settings.watching.chunk_size = 500
    settings.queueing.idle_timeout = 1
    for kind in kinds.CHILDREN:
        settings.watching.label_selectors[kind.group, kind.version, kind.plural] = kinds.CHILD_SELECTOR
    return settings
