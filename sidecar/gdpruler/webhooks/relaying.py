"""Relays a processor's notices to its webhook.

The store keeps each notice until it is confirmed, so the relay has no state and may be killed at any time. A
notice may then arrive twice, with the same id. One person's notices arrive in their order, and one that the
webhook refuses holds up nobody else's.
"""

import asyncio
import random
from collections.abc import Callable

import aiohttp

from gdpruler.client import AsyncClient, Notice
from gdpruler.errors import Unavailable
from gdpruler.polling import Deadline
from gdpruler.webhooks.sending import Webhook

# It is well below the client's timeout, by which a dead connection is noticed.
WAIT_SECONDS = 20
_FIRST_PAUSE_SECONDS = 1
_LONGEST_PAUSE_SECONDS = 300


class _Backoff:
    def __init__(self) -> None:
        self._seconds = 0.0
        self.next_attempt = Deadline(0)

    def fail(self, at_least_seconds: float = 0) -> float:
        """Put off the next attempt, and return by how many seconds."""
        self._seconds = min(2 * self._seconds or _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        pause = max(self._seconds * random.uniform(0.8, 1), at_least_seconds)
        self.next_attempt = Deadline(pause)
        return pause


class NoticeRelay:
    def __init__(
        self, store: AsyncClient, http: aiohttp.ClientSession, webhook: Webhook, report: Callable[[str], None]
    ) -> None:
        """`report` is given a line for each attempt. No line has a person's id."""
        self._store = store
        self._http = http
        self._webhook = webhook
        self._report = report
        self._of_all = _Backoff()
        self._of_notices: dict[str, _Backoff] = {}

    async def run_forever(self) -> None:
        while True:
            try:
                notices = (await self._store.notices(wait=WAIT_SECONDS))["notices"]
                if not notices:
                    self._of_all = _Backoff()
                elif not await self._send_due(notices):
                    await asyncio.sleep(_FIRST_PAUSE_SECONDS)
            except Unavailable as error:
                self._report(f"the store is not available: {error}; again in {self._of_all.fail():.0f} s")
            await asyncio.sleep(self._of_all.next_attempt.seconds_left)

    async def run_once(self) -> bool:
        """Send the open notices until none is taken any more. Return whether all were."""
        while notices := (await self._store.notices())["notices"]:
            if not await self._send_due(notices):
                return False
        return True

    async def _send_due(self, notices: list[Notice]) -> int:
        """Send those whose turn it is, and return how many were confirmed."""
        self._of_notices = {each["id"]: self._of_notices.get(each["id"], _Backoff()) for each in notices}
        held_up = set()
        confirmed = 0
        for notice in notices:
            if not self._of_all.next_attempt.has_passed:
                break
            is_due = notice["owner"] not in held_up and self._of_notices[notice["id"]].next_attempt.has_passed
            if is_due and await self._send(notice):
                confirmed += 1
            else:
                held_up.add(notice["owner"])
        return confirmed

    async def _send(self, notice: Notice) -> bool:
        name = f"notice {notice['id']} ({notice['kind']})"
        failure = await self._webhook.send(self._http, notice)
        if failure is not None:
            backoff = self._of_all if failure.concerns_all else self._of_notices[notice["id"]]
            pause = backoff.fail(failure.retry_after_seconds)
            self._report(f"{name} was not taken: {failure.cause}; again in {pause:.0f} s")
            return False
        await self._store.confirm_notices([notice["id"]])
        self._of_all = _Backoff()
        self._report(f"{name} is confirmed")
        return True
