"""Fills an empty engine and an empty audit volume from a backup, before an enforcer starts on them.

The ledger's file comes last. Until it exists no enforcer starts, and the restore can be run again.
"""

from __future__ import annotations

import asyncio
import json
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import msgpack

from gdpruler.audit import closed
from gdpruler.audit.catalog import segments_in
from gdpruler.backup.ledger_reading import newest_ledger
from gdpruler.backup.locating import explain_absence
from gdpruler.backup.repository import Manifest, Repository
from gdpruler.backup.snapshot import slot_mask
from gdpruler.errors import StartError, Unavailable
from gdpruler.files import sync_folder, write_atomically
from gdpruler.keyring import Keyring
from gdpruler.polling import Deadline
from gdpruler.redis_info import parse_info
from gdpruler.storage.engines.interface import Engine, answer
from gdpruler.storage.engines.redis import RedisEngine
from gdpruler.storage.ledger.file import FILE_NAME, Event, Ledger
from gdpruler.storage.ledger.state import BACKUP
from gdpruler.storage.ledger.watermarks import MARKER_KEY
from gdpruler.storage.records.addresses import SLOTS, is_ours, slot_of

FORMAT = 1
NOTE = "restored.json"
# Joins a log's name and the id of the restore that began it.
RESTORED = "/restored-"
_CLUSTER_SECONDS = 30
_EVENTS_AT_ONCE = 4096
# A store that was full may need a little more than its budget.
_MOST_OF_BUDGET = 1.1


class RestoredShard(NamedTuple):
    """Which shard of the new store this is. A replica has a number past the last, and gets no records."""

    shard: int = 0
    shards: int = 1

    @property
    def ranges(self) -> list[tuple[int, int]]:
        if self.shard >= self.shards:
            return []
        first = SLOTS * self.shard // self.shards
        end = SLOTS * (self.shard + 1) // self.shards
        return [(first, end - 1)]


class Restored(NamedTuple):
    """The note that a store was restored. It is kept beside the ledger for good."""

    backup: str
    id: str  # ends the new log's name, since the old store's log has the plain one
    rehearsal: bool = False

    @classmethod
    def load(cls, folder: Path) -> Restored | None:
        try:
            fields = json.loads((folder / NOTE).read_bytes())
            if fields.pop("format") == FORMAT:
                return cls(**fields)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            pass
        raise StartError(f"{folder / NOTE} is damaged, or in a format that this release does not read")

    def save(self, folder: Path) -> None:
        write_atomically(folder / NOTE, json.dumps({"format": FORMAT, **self._asdict()}).encode())


async def choose(repository: Repository, name: str | None, before: int | None = None) -> Manifest:
    """Return the named backup, or else the newest. `before` makes that the same one for every shard."""
    if name:
        manifest = await repository.manifest(name)
    else:
        found = [each for each in await repository.manifests() if before is None or each.time < before]
        manifest = found[-1] if found else None
    if manifest is None:
        others = ", ".join((await repository.names())[-10:])
        cause = f"it has {others}" if others else await asyncio.to_thread(explain_absence, repository)
        raise StartError(f"{repository.bucket.url} has no backup {name or 'to start from'}: {cause}")
    if lacking := repository.lacking_key(manifest):
        raise StartError(lacking)
    return manifest


async def restore(
    repository: Repository,
    manifest: Manifest,
    engine: Engine,
    ledger: Path,
    audit: Path,
    share: RestoredShard,
    *,
    rehearsal: bool = False,
) -> int:
    """Restore this shard's part of the backup, and return the time of the ledger's newest entry."""
    if (ledger / FILE_NAME).exists() or segments_in(audit):
        raise StartError(f"{ledger.parent} holds a store already: a restore needs an empty one")
    events = await newest_ledger(repository, manifest.ledger)
    begun = Restored.load(ledger)
    if begun and begun.backup != manifest.name:
        raise StartError(f"a restore of {begun.backup} was begun here: finish it, or start on empty volumes")
    if begun and begun.rehearsal != rehearsal:
        raise StartError("this restore was begun with another setting for rehearsal: finish it with that")
    try:
        try:
            await engine.open()
            if not begun:
                await _require_empty(engine)
                Restored(manifest.name, secrets.token_hex(4), rehearsal).save(ledger)
            await _claim_slots(engine, share)
            await _restore_records(repository, manifest, engine, share)
        finally:
            await engine.close()
        await _restore_logs(repository, manifest, audit.parent / closed.FOLDER, share)
        return await _write_ledger(ledger, repository.keyring, events, follows=not rehearsal)
    except OSError as error:
        raise StartError(f"cannot restore into {ledger.parent}: {error.strerror}") from None


async def _require_empty(engine: Engine) -> None:
    async for batch in engine.scan():
        if MARKER_KEY in batch or any(map(is_ours, batch)):
            raise StartError("the engine holds a store's records: a restore needs an empty one")


async def _claim_slots(engine: Engine, share: RestoredShard) -> None:
    """Give a node of a new Redis Cluster its slots, before it meets the others."""
    if not isinstance(engine, RedisEngine) or not engine.is_clustered:
        if share.shards > 1:
            raise StartError("only a Redis with cluster mode on can be restored as one of several shards")
        return
    for first, last in share.ranges:
        info = await _cluster_info(engine)
        if info.get("cluster_known_nodes") != "1":
            raise StartError("this Redis is part of a cluster already: restore each node before they meet")
        if info.get("cluster_slots_assigned") == "0":
            await engine.admin(("CLUSTER", "ADDSLOTS", *range(first, last + 1)))
        await _until_cluster_is_up(engine)


async def _until_cluster_is_up(engine: RedisEngine) -> None:
    deadline = Deadline(_CLUSTER_SECONDS)
    while not deadline.has_passed:
        info = await _cluster_info(engine)
        if info.get("cluster_state") == "ok":
            return
        await asyncio.sleep(0.1)
    raise Unavailable("Redis does not take writes: it needs cluster-require-full-coverage no")


async def _cluster_info(engine: RedisEngine) -> dict[str, str]:
    (text,) = await engine.admin(("CLUSTER", "INFO"))
    return parse_info(text)


async def _restore_records(
    repository: Repository, manifest: Manifest, engine: Engine, share: RestoredShard
) -> None:
    ours = slot_mask(share.ranges)
    for shard in manifest.shards:
        if any(1 in ours[first : last + 1] for first, last in shard.slots):
            for piece in shard.pieces:
                await _restore_piece(await repository.get(piece), engine, ours)


async def _restore_piece(content: bytes, engine: Engine, ours: bytearray) -> None:
    rows = [(key, blob) for key, blob in msgpack.unpackb(content) if ours[slot_of(key)]]
    await engine.measure()
    if engine.used_bytes > engine.budget * _MOST_OF_BUDGET:
        raise StartError("the backup does not fit into the engine's memory: raise its limit")
    puts = {key: blob for key, blob in rows if blob is not None}
    deletes = [key for key, blob in rows if blob is None]
    await answer(engine.write, puts, deletes)


async def _restore_logs(
    repository: Repository, manifest: Manifest, folder: Path, share: RestoredShard
) -> None:
    """Restore this shard's share of the logs, as closed ones.

    Going on with one would fork it, since the old store wrote more.
    """
    names = sorted(manifest.logs)[share.shard :: share.shards] if share.ranges else []
    for name in names:
        (folder / name).mkdir(parents=True, exist_ok=True)
        for file, piece in manifest.logs[name].items():
            await asyncio.to_thread(write_atomically, folder / name / file, await repository.get(piece))
        sync_folder(folder)
    sync_folder(folder.parent)


async def _write_ledger(folder: Path, keyring: Keyring, events: Iterable[Event], *, follows: bool) -> int:
    draft = folder / ".restoring"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    ledger = Ledger(draft, keyring)
    list(ledger.replay())  # which creates the file
    newest = 0
    for count, event in enumerate(events, 1):
        if "serial" in event:  # the old operator's serials say nothing about the new manifests
            event["serial"] = 0
        if event["kind"] == BACKUP and not follows:
            event["follows"] = False
        ledger.append(event)
        newest = max(newest, event["time"])
        if count % _EVENTS_AT_ONCE == 0:
            await ledger.sync()
    await ledger.sync()
    ledger.path.rename(folder / FILE_NAME)
    sync_folder(folder)
    draft.rmdir()
    return newest
