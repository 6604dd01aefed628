"""Deletes the scheduled backups that are no longer to be kept, and what interrupted work has left of them."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import datetime

from gdpruler.backup.lineage import Lineage
from gdpruler.backup.repository import Repository
from gdpruler.errors import IntegrityError

SCHEDULED = "scheduled-"
_SCHEDULED_NAME = re.compile(SCHEDULED + r"[0-9]{8}t[0-9]{4}z")


def scheduled_name(due: datetime) -> str:
    """Name the backup for a due time. The names sort by time."""
    return f"{SCHEDULED}{due:%Y%m%dt%H%Mz}"


async def prune(
    repository: Repository, lineage: Lineage, keep: int, on_deleted: Callable[[str], None]
) -> None:
    """Keep the store's newest scheduled backups. Those of another store neither count nor go."""
    own: list[str] = []
    unreadable: dict[str, IntegrityError] = {}
    for name in filter(_SCHEDULED_NAME.fullmatch, await repository.names()):
        try:
            manifest = await repository.manifest(name)
        except IntegrityError as error:
            unreadable[name] = error
        else:
            if manifest and manifest.scheduled and await lineage.descends_from(manifest):
                own.append(name)
    if not own:
        return
    for name in own[:-keep]:
        await repository.delete_manifest(name)
        on_deleted(name)
    oldest_kept = own[-keep:][0]
    await _delete_unlisted_data(repository, oldest_kept)
    for name, fault in unreadable.items():
        if name < oldest_kept:
            raise IntegrityError(f"{fault}. Delete it, since the schedule deletes only what it can read")


async def _delete_unlisted_data(repository: Repository, oldest_kept: str) -> None:
    """Delete the data of old scheduled backups that have no manifest.

    A backup that is being made has no manifest either, and another enforcer may be making it. So only data
    goes that is older than every backup to be kept: that backup would be deleted as soon as it was finished.
    """
    with_data = await repository.names_with_data()
    with_manifest = set(await repository.names())
    for name in filter(_SCHEDULED_NAME.fullmatch, with_data):
        if name < oldest_kept and name not in with_manifest:
            await repository.delete_data(name)
