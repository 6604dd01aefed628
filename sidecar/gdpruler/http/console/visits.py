"""Who is signed in to the console. Visits live in memory; the cookie is only a random id."""

import asyncio
import hashlib
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any

from gdpruler.monitor.monitor import PersonSearch, Session

IDLE_SECONDS = 30 * 60
LONGEST_SECONDS = 8 * 3600
VISITS = 4096
VISITS_PER_CALLER = 16
REMEMBERED_FORMS = 256
REMEMBERED_SEARCHES = 16


@dataclass(frozen=True)
class WatchedSearch:
    """A search that a visit has started, by itself or as the first step of an erasure."""

    owner: bytes
    search: PersonSearch
    task: asyncio.Task[Any]
    erases: bool


@dataclass
class Visit:
    caller: object
    # Checked again on every request, so that a revoked or expired token ends the visit.
    # Empty for a client certificate, which each connection presents anew. After single sign-on, the session.
    token: bytes | Session = field(repr=False)
    started: float
    seen: float
    csrf: str = field(default_factory=lambda: secrets.token_urlsafe(24), repr=False)
    _done: dict[object, asyncio.Task[Any]] = field(default_factory=dict, repr=False)
    _searches: dict[str, WatchedSearch] = field(default_factory=dict, repr=False)

    def watch(self, name: str, watched: WatchedSearch) -> None:
        """Remember a search. If its form was sent twice, the first stays."""
        known = self._searches.get(name)
        if known is not None and known.task is watched.task:
            return
        if len(self._searches) >= REMEMBERED_SEARCHES:
            del self._searches[next(iter(self._searches))]
        self._searches[name] = watched

    def watched(self, name: str) -> WatchedSearch | None:
        return self._searches.get(name)

    def has_begun(self, form: object) -> bool:
        return form in self._done

    def once(self, form: object, act: Callable[[], Coroutine[Any, Any, Any]]) -> asyncio.Task[Any]:
        """A form that is sent again gets the first result, unless that was a failure."""
        task = self._done.get(form)
        if task is None or (task.done() and (task.cancelled() or task.exception())):
            if len(self._done) >= REMEMBERED_FORMS:
                del self._done[next(iter(self._done))]
            task = asyncio.create_task(act())
            # Nobody may come back for the outcome, and asyncio would then log an error's text.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
            self._done[form] = task
        return task


def _digest(cookie: str) -> bytes:
    return hashlib.sha256(cookie.encode(errors="replace")).digest()


class Visits:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._visits: OrderedDict[bytes, Visit] = OrderedDict()

    def open(self, caller: object, token: bytes | Session) -> str:
        """The cookie of a new visit. One caller's many visits push out their own, not other people's."""
        own = [key for key, visit in self._visits.items() if visit.caller == caller]
        if len(own) >= VISITS_PER_CALLER:
            del self._visits[own[0]]
        elif len(self._visits) >= VISITS:
            self._visits.popitem(last=False)
        cookie = secrets.token_urlsafe(32)
        now = self._clock()
        self._visits[_digest(cookie)] = Visit(caller, token, now, now)
        return cookie

    def find(self, cookie: str) -> Visit | None:
        visit = self._visits.pop(_digest(cookie), None)
        now = self._clock()
        if visit is None or now - visit.seen > IDLE_SECONDS or now - visit.started > LONGEST_SECONDS:
            return None
        visit.seen = now
        self._visits[_digest(cookie)] = visit
        return visit

    def close(self, cookie: str) -> None:
        self._visits.pop(_digest(cookie), None)
