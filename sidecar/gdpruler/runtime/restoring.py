"""Restores a backup into the engine and the folders that an enforcer is about to start on."""

from __future__ import annotations

from gdpruler.backup.repository import Manifest, Repository
from gdpruler.backup.restore import Restored, RestoredShard, choose, restore
from gdpruler.buckets import Bucket, open_bucket
from gdpruler.keyring import Keyring
from gdpruler.resources.bundle import Bundle
from gdpruler.runtime.enforcer import Settings, engine_for, exclusively
from gdpruler.storage.engines.redis import is_clustered
from gdpruler.storage.ledger.file import FILE_NAME


async def restore_store(
    settings: Settings,
    keyring: Keyring,
    bucket: Bucket,
    name: str | None,
    share: RestoredShard,
    *,
    rehearsal: bool,
    before: int | None = None,
) -> tuple[Manifest, int]:
    """Restore a backup. Return its manifest, and the time of the ledger's newest entry."""
    repository = Repository(bucket, keyring)
    backend = settings.backend
    with exclusively(settings.ledger):
        begun = Restored.load(settings.ledger)
        manifest = await choose(repository, name or (begun.backup if begun else None), before)
        clustered = bool(settings.cluster) or (backend != "rocksdb" and await is_clustered(backend))
        engine = engine_for(backend, settings.db, clustered=clustered)
        newest = await restore(
            repository, manifest, engine, settings.ledger, settings.audit, share, rehearsal=rehearsal
        )
        return manifest, newest


def awaits_restore(settings: Settings, bundle: Bundle) -> bool:
    """Return whether `restoreFrom` is yet to act. It acts once, and may then stay in the manifest."""
    return bundle.store.spec.restore_from is not None and not (settings.ledger / FILE_NAME).exists()


async def restore_as_specified(
    settings: Settings, keyring: Keyring, bundle: Bundle, share: RestoredShard, before: int | None = None
) -> None:
    source = bundle.store.spec.restore_from
    assert source is not None
    bucket = open_bucket(source, bundle.bucket_secrets)
    await restore_store(
        settings, keyring, bucket, source.backup, share, rehearsal=source.rehearsal, before=before
    )
