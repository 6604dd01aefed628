"""One store's backups in a bucket. docs/reference/formats.md gives the format.

manifests/NAME         signed, and written last: a backup without one does not exist
data/NAME/ATTEMPT/…    sealed records and log files, which the manifest lists with their hashes
ledger/…               the newest ledger, which all backups share
marks/…                how far each enforcer has copied its ledger
"""

from __future__ import annotations

import asyncio
import hashlib
import secrets
from typing import NamedTuple

from pydantic import BaseModel

from gdpruler.audit.notes import Signer, open_note
from gdpruler.buckets import Bucket, Missing
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring

TITLE = "gdpruler backup 1"
MOST_MANIFEST_BYTES = 64 << 20


class Piece(NamedTuple):
    name: str
    size: int
    sha256: str


class ShardCopy(BaseModel):
    """The records of one shard at one instant. A later piece overrides an earlier one."""

    slots: list[tuple[int, int]]
    pieces: list[Piece]
    records: int
    generations: list[int]


# By the log's name, its files by their names.
LogCopies = dict[str, dict[str, Piece]]


class Manifest(BaseModel):
    name: str
    time: int  # when it was finished, in Unix microseconds
    scheduled: bool
    shards: list[ShardCopy]
    logs: LogCopies
    ledger: dict[str, int]  # how many entries of each origin the ledger had by then

    @property
    def records(self) -> int:
        return sum(shard.records for shard in self.shards)

    @property
    def pieces(self) -> list[Piece]:
        of_records = [piece for shard in self.shards for piece in shard.pieces]
        return of_records + [piece for files in self.logs.values() for piece in files.values()]


class Repository:
    def __init__(self, bucket: Bucket, keyring: Keyring) -> None:
        self.bucket = bucket
        self.keyring = keyring
        # With the keys' id, two stores of one name can share a bucket.
        self.root = f"{keyring.store}/backups-{keyring.id[:16]}"
        self._signer = Signer(keyring)

    def new_folder(self, name: str) -> str:
        """Return a folder for one attempt at a backup, so that two at once do not mix."""
        return f"{self.root}/data/{name}/{secrets.token_hex(4)}"

    async def put(self, name: str, content: bytes) -> Piece:
        def upload() -> Piece:
            self.bucket.put(name, content)
            return Piece(name, len(content), hashlib.sha256(content).hexdigest())

        return await asyncio.to_thread(upload)

    async def get(self, piece: Piece) -> bytes:
        content = await asyncio.to_thread(self.bucket.get, piece.name, 0, piece.size)
        if hashlib.sha256(content).hexdigest() != piece.sha256:
            raise IntegrityError(f"{piece.name} in {self.bucket.url} is not what the backup wrote")
        return content

    async def sizes(self, folder: str) -> dict[str, int]:
        return await asyncio.to_thread(self.bucket.list, folder)

    async def names(self) -> list[str]:
        return sorted(name.rpartition("/")[2] for name in await self.sizes(f"{self.root}/manifests"))

    async def manifest(self, name: str) -> Manifest | None:
        try:
            note = await asyncio.to_thread(self.bucket.get, self._manifest_name(name), 0, MOST_MANIFEST_BYTES)
        except Missing:
            return None
        try:
            title, _, document = open_note(note, self._signer.verifier).partition("\n")
        except IntegrityError as error:
            raise IntegrityError(f"the manifest of the backup {name}: {error}") from None
        manifest = Manifest.model_validate_json(document) if title == TITLE else None
        if manifest is None or manifest.name != name:
            raise IntegrityError(f"{name} is not that backup's manifest, in a format that this release reads")
        return manifest

    async def manifests(self) -> list[Manifest]:
        """Return the manifests of all backups, the oldest first."""
        found = [await self.manifest(name) for name in await self.names()]
        return sorted(filter(None, found), key=lambda manifest: manifest.time)

    async def finish(self, manifest: Manifest, folder: str) -> None:
        """Write the manifest, which makes it a backup. It raises unless the bucket lists every piece."""
        listed = await self.sizes(folder)
        for piece in manifest.pieces:
            if listed.get(piece.name) != piece.size:
                raise IntegrityError(f"{self.bucket.url} has lost {piece.name}")
        note = self._signer.sign(f"{TITLE}\n{manifest.model_dump_json()}\n")
        await self.put(self._manifest_name(manifest.name), note)

    def lacking_key(self, manifest: Manifest) -> str | None:
        """Return why these keys cannot open the backup's records, if they cannot."""
        needed = {generation for shard in manifest.shards for generation in shard.generations}
        lacking = needed - self.keyring.generations.keys()
        if not lacking:
            return None
        return (
            f"the backup {manifest.name} needs key generation {min(lacking)}, which these keys lack: "
            "it is retired, or newer than the saved keys"
        )

    async def names_with_data(self) -> list[str]:
        """Return the names of the backups that have been begun, whether or not they have a manifest."""
        return await asyncio.to_thread(self.bucket.folders, f"{self.root}/data")

    async def delete_manifest(self, name: str) -> None:
        await self.remove(self._manifest_name(name))

    async def delete_data(self, name: str) -> None:
        await self.clear(f"{self.root}/data/{name}")

    async def clear(self, folder: str) -> None:
        for name in await self.sizes(folder):
            await self.remove(name)

    async def remove(self, name: str) -> None:
        await asyncio.to_thread(self.bucket.delete, name)

    def _manifest_name(self, name: str) -> str:
        return f"{self.root}/manifests/{name}"
