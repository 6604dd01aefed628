"""Kubernetes Events. Callers emit them on transitions only, and never wait for them."""

import asyncio
import contextlib
import datetime
import logging

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, ApiError
from gdpruler_operator.kube.kinds import Body

logger = logging.getLogger(__name__)

MOST_WAITING = 200
NOTE_BYTES = 1000


class EventRecorder:
    def __init__(self, api: ApiClient, instance: str) -> None:
        self._api = api
        self._instance = instance
        self._queue: asyncio.Queue[Body] = asyncio.Queue(MOST_WAITING)

    def emit(self, about: Body, reason: str, note: str, *, warning: bool = False) -> None:
        metadata = about["metadata"]
        if about["kind"] == kinds.STORE.name:
            logger.info("%s/%s: %s: %s", metadata["namespace"], metadata["name"], reason, note)
        event = {
            "metadata": {"namespace": metadata["namespace"], "generateName": f"{metadata['name'][:50]}-"},
            "regarding": {
                **{field: about[field] for field in ("apiVersion", "kind")},
                **{field: metadata[field] for field in ("namespace", "name", "uid")},
            },
            "eventTime": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
            "type": "Warning" if warning else "Normal",
            "action": "Reconcile",
            "reason": reason,
            "note": note.encode()[:NOTE_BYTES].decode(errors="ignore"),
            "reportingController": f"{kinds.GROUP}/operator",
            "reportingInstance": self._instance,
        }
        with contextlib.suppress(asyncio.QueueFull):
            self._queue.put_nowait(event)

    async def post(self) -> None:
        while True:
            event = await self._queue.get()
            try:
                await self._api.create(kinds.EVENT, event)
            except ApiError as error:
                logger.warning("cannot record the event %s: %s", event["reason"], error)
