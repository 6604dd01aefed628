"""What a controller does to the store as a whole: keys, backups and transfers."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any

from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.maintenance.backups import Backups
from gdpruler.monitor.maintenance.keys import Rotation

AnnounceTransfer = Callable[[Session, list[bytes]], Awaitable[object]]


class AdminInterface:
    def __init__(self, rotation: Rotation, backups: Backups, announce_transfer: AnnounceTransfer) -> None:
        self._rotation = rotation
        self._backups = backups
        self._announce_transfer = announce_transfer

    async def describe_keys(self, session: Session) -> dict[str, Any]:
        return await self._rotation.report(session)

    async def rotate_keys(self, session: Session) -> dict[str, Any]:
        return await self._rotation.change(session, None)

    async def retire_key(self, session: Session, generation: int) -> dict[str, Any]:
        return await self._rotation.change(session, generation)

    async def create_backup(self, session: Session, name: str | None) -> dict[str, Any]:
        return await self._backups.create(session, name)

    async def list_backups(self, session: Session) -> dict[str, Any]:
        return await self._backups.listing(session)

    async def verify_backups(self, session: Session, name: str | None) -> dict[str, Any]:
        return await self._backups.verify(session, name)

    async def forget_backup(self, session: Session, place: str) -> dict[str, Any]:
        return await self._backups.forget(session, place)

    async def announce_transfer(self, session: Session, words: list[bytes]) -> object:
        """Take a step of an import, an export or a move of the whole store."""
        return await self._announce_transfer(session, words)
