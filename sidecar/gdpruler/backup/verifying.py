"""Reads the backups in a place as a restore would, and says what is wrong with them. It changes nothing."""

from __future__ import annotations

from typing import NamedTuple

from gdpruler.backup.ledger_reading import LedgerSurvey
from gdpruler.backup.repository import Manifest, Repository
from gdpruler.errors import IntegrityError


class BackupVerdict(NamedTuple):
    # By a backup's name, why it cannot be restored, or None if it can.
    obstacles: dict[str, str | None]
    # What is wrong with the copy of the ledger, even if every backup can still be restored.
    ledger_faults: list[str]
    # By a backup's name, the damage to its own objects.
    backup_faults: dict[str, str]


async def verify(repository: Repository, only: str | None = None) -> BackupVerdict:
    """Check the copy of the ledger, and every backup or only the named one."""
    verdict = BackupVerdict({}, [], {})
    manifests: list[Manifest] = []
    for name in await repository.names():
        if only in (None, name):
            try:
                manifests += await _whole_manifest(repository, name)
            except IntegrityError as error:
                verdict.obstacles[name] = str(error)
                verdict.backup_faults[name] = f"the backup {name} cannot be restored: {error}"
    # This comes last, so that it has all the entries that those manifests count.
    survey = LedgerSurvey(repository)
    await survey.read()
    verdict.ledger_faults.extend(f"{name} in {repository.bucket.url} is damaged" for name in survey.damaged)
    for manifest in manifests:
        obstacle = survey.obstacle(manifest.ledger)
        verdict.obstacles[manifest.name] = obstacle or repository.lacking_key(manifest)
        if obstacle and obstacle not in verdict.ledger_faults:
            verdict.ledger_faults.append(obstacle)
    return verdict


async def _whole_manifest(repository: Repository, name: str) -> list[Manifest]:
    """Return the backup's manifest once all its pieces have been read, or nothing if it was just pruned."""
    manifest = await repository.manifest(name)
    if manifest is None:
        return []
    try:
        for piece in manifest.pieces:
            await repository.get(piece)
    except IntegrityError:
        if await repository.manifest(name):
            raise
        return []
    return [manifest]
