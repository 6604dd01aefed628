"""Feeds the cache from the watches and from the lists that fill their gaps, and knows if it is current."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from urllib.parse import urlsplit

from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, ApiError
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.kinds import Body, ResourceKind
from gdpruler_operator.kube.watches import WATCH_SECONDS, WATCHED, Watches

logger = logging.getLogger(__name__)

# How long a kind counts as known with no watch on it.
GRACE_SECONDS = 30


class Informer:
    def __init__(self, api: ApiClient, cache: ObjectCache, namespace: str | None, resync: float) -> None:
        self._namespace = namespace  # None: every namespace
        self._resync_seconds = resync
        self._api = api
        self._cache = cache
        self._by_path = {
            urlsplit(api.server).path.rstrip("/") + kind.path(namespace): kind for kind in WATCHED
        }
        self._watched_until = dict.fromkeys(WATCHED, time.monotonic() + GRACE_SECONDS)
        self._listed_at = -math.inf
        self._restarted: set[ResourceKind] = set()  # kopf has listed them, and is about to watch
        self._doubted: set[ResourceKind] = set()  # and now does, but may have missed a deletion
        self._has_doubts = asyncio.Event()

    def is_current(self) -> bool:
        """False once changes may have gone unseen for a while."""
        now = time.monotonic()
        is_watched = now < min(self._watched_until.values()) and not self._doubted
        return is_watched or now - self._listed_at < GRACE_SECONDS

    def dead_watches(self) -> list[str]:
        """While the API server is away, a restart would not help, and none counts."""
        now = time.monotonic()
        is_reachable = now - self._api.reachable_since > GRACE_SECONDS
        ended = [kind.plural for kind, until in self._watched_until.items() if is_reachable and until < now]
        return sorted({*ended, *self._cache.stale_watches()})

    async def list_everything(self) -> None:
        for kind in WATCHED:
            await self._list(kind)
        self._listed_at = time.monotonic()

    async def resync(self) -> None:
        """Lists a kind when its watch has had a gap, and all of them now and then."""
        while True:
            due = self._listed_at + self._resync_seconds - time.monotonic()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(due):
                    await self._has_doubts.wait()
            self._has_doubts.clear()
            try:
                for kind in list(self._doubted):
                    await self._list(kind)
                if time.monotonic() >= self._listed_at + self._resync_seconds:
                    await self.list_everything()
            except ApiError as error:
                logger.warning("cannot list resources: %s", error)
                self._has_doubts.set()
                await asyncio.sleep(2)

    async def _list(self, kind: ResourceKind) -> None:
        selector, was_doubted = kinds.CHILD_SELECTOR if kind in kinds.CHILDREN else "", kind in self._doubted
        self._doubted.discard(kind)  # first, since another gap may come meanwhile
        try:
            self._cache.listed(kind, *await self._api.list(kind, self._namespace, selector))
        except ApiError:
            self._doubted |= {kind} if was_doubted else set()
            raise

    def saw_request(self, path: str, *, is_watch: bool, succeeded: bool) -> None:
        """kopf tells its handlers neither that a watch has ended nor what was deleted while it had none."""
        if (kind := self._by_path.get(path)) is None:
            return
        now = time.monotonic()
        if not (succeeded and is_watch):
            self._watched_until[kind] = min(self._watched_until[kind], now + GRACE_SECONDS)
            self._restarted |= set() if is_watch else {kind}
            return
        self._watched_until[kind] = now + WATCH_SECONDS + 2 * GRACE_SECONDS
        if kind in self._restarted:
            self._restarted.remove(kind)
            self._doubted.add(kind)
            self._has_doubts.set()

    def saw_event(self, kind: ResourceKind, body: Body, *, deleted: bool) -> None:
        self._cache.watched(kind, body, deleted=deleted)

    def lost_watches(self) -> None:
        """Let every kind go out of date, unless its watch comes back in time."""
        grace_ends = time.monotonic() + GRACE_SECONDS
        for kind, until in self._watched_until.items():
            self._watched_until[kind] = min(until, grace_ends)

    async def watch(self) -> None:
        """Watch every kind, through any failure, until cancelled."""
        await Watches(self._api, self._namespace, self).run()
