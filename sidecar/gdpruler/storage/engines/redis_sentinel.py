"""Knows from Redis Sentinel which server is the primary.

A primary that has been replaced may go on taking writes for many seconds, and those are lost. So every
sentinel is asked all the time, and not only when a connection breaks. A sentinel that was cut off may still
name the old primary. So the answer with the highest epoch counts, since each failover raises the epoch.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gdpruler.errors import GdprulerError, Unavailable
from gdpruler.storage.engines.redis_connection import RedisConnection
from gdpruler.storage.engines.redis_url import Target

_POLL_SECONDS = 0.1
_RETRY_SECONDS = 1


class NamedPrimary(NamedTuple):
    epoch: int
    address: tuple[str, int]


class SentinelWatch:
    def __init__(self, sentinels: Sequence[Target], master_name: str, on_move: Callable[[], None]) -> None:
        """`on_move` is called when the sentinels name another primary than they did before."""
        self._sentinels = sentinels
        self._master_name = master_name
        self._on_move = on_move
        self._answers: dict[Target, NamedPrimary] = {}
        self._failures: dict[Target, str] = {}
        self._primary: NamedPrimary | None = None
        self._has_heard_all = asyncio.Event()  # each has answered or failed once
        self._tasks: list[asyncio.Task[None]] = []

    async def primary(self) -> tuple[str, int]:
        """Return the primary's host and port. While no sentinel answers, that is the last one named."""
        if not self._tasks:
            self._tasks = [asyncio.create_task(self._follow(sentinel)) for sentinel in self._sentinels]
        await self._has_heard_all.wait()
        if self._primary is None:
            causes = "; ".join(f"{sentinel!r}: {cause}" for sentinel, cause in self._failures.items())
            raise Unavailable(f"no sentinel names the primary of {self._master_name} ({causes})")
        return self._primary.address

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _follow(self, sentinel: Target) -> None:
        while True:
            try:
                with contextlib.closing(await RedisConnection.open(sentinel)) as connection:
                    while True:
                        self._answers[sentinel] = await self._ask(connection)
                        self._failures.pop(sentinel, None)
                        self._choose()
                        await asyncio.sleep(_POLL_SECONDS)
            except GdprulerError as error:
                self._answers.pop(sentinel, None)
                self._failures[sentinel] = str(error)
                self._choose()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _ask(self, connection: RedisConnection) -> NamedPrimary:
        # MASTER has the old address until every replica follows the new primary, so it gives only the epoch.
        # The epoch is read first, so that a new one never comes with an old address.
        state = await connection.require("SENTINEL", "MASTER", self._master_name)
        address = await connection.require("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._master_name)
        try:
            fields = dict(zip(state[::2], state[1::2], strict=True))
            host, port = address
            return NamedPrimary(int(fields[b"config-epoch"]), (host.decode(), int(port)))
        except (TypeError, ValueError, KeyError, AttributeError):
            raise Unavailable("its answer is not a sentinel's") from None

    def _choose(self) -> None:
        if len(self._answers) + len(self._failures) < len(self._sentinels):
            return
        self._has_heard_all.set()
        before = self._primary
        self._primary = choose_primary(before, list(self._answers.values()), len(self._sentinels))
        if before and self._primary and self._primary.address != before.address:
            self._on_move()


def choose_primary(
    known: NamedPrimary | None, answers: list[NamedPrimary], sentinel_count: int
) -> NamedPrimary | None:
    """Return which primary to use, given the one in use and the answers of the sentinels that are reached."""
    if not answers:
        return known
    newest = max(answers, key=lambda answer: (answer.epoch, answer == known))
    if known is None or newest.epoch > known.epoch:
        return newest
    # Sentinels that are set up anew count from 0 again. That is believed only if most of them say so.
    agreeing = sum(answer.address == newest.address for answer in answers)
    return newest if newest.address != known.address and 2 * agreeing > sentinel_count else known
