"""Keeps the exports that clients fetch a part at a time, between their requests."""

from __future__ import annotations

import secrets
from collections.abc import AsyncGenerator
from typing import NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError, Unavailable
from gdpruler.export_parts import MORE, Part
from gdpruler.monitor.auth.sessions import Session
from gdpruler.polling import Deadline

Parts = AsyncGenerator[Part, None]


class _Waiting(NamedTuple):
    asked: tuple[object, ...]  # by whom, and for whom
    parts: Parts
    deadline: Deadline


class ExportCursors:
    def __init__(self) -> None:
        self._waiting: dict[str, _Waiting] = {}  # by cursor

    async def first(self, session: Session, owner: bytes, parts: Parts) -> Part:
        """Return the first part. If there are more, its `more` is the cursor for the next."""
        if len(self._waiting) >= limits.OPEN_EXPORTS:
            raise Unavailable(f"{limits.OPEN_EXPORTS} long exports are under way")
        return await self._advance(_asked(session, owner), parts)

    async def after(self, session: Session, owner: bytes, cursor: str) -> Part:
        waiting = self._waiting.get(cursor)
        if waiting is None or waiting.asked != _asked(session, owner):
            raise CommandError("no export of yours waits at that cursor: begin again")
        del self._waiting[cursor]
        return await self._advance(waiting.asked, waiting.parts)

    async def end_abandoned(self) -> None:
        for cursor in [cursor for cursor, each in self._waiting.items() if each.deadline.has_passed]:
            if abandoned := self._waiting.pop(cursor, None):
                await abandoned.parts.aclose()

    async def _advance(self, asked: tuple[object, ...], parts: Parts) -> Part:
        part = await anext(parts)
        if not part.get(MORE):
            await parts.aclose()
            return part
        cursor = secrets.token_hex(16)
        self._waiting[cursor] = _Waiting(asked, parts, Deadline(limits.EXPORT_IDLE_SECONDS))
        return part | {MORE: cursor}


def _asked(session: Session, owner: bytes) -> tuple[object, ...]:
    identity = session.caller.identity
    return identity.name, identity.person, session.owner, owner
