"""Finds out which writes the engine took before it failed, and makes the index agree.

A commit is *in doubt* if it was closed, so that the index has it, and the engine never acknowledged it. For
each record that such commits wrote, the engine may have the version before or after any of them. Any other
version is an integrity fault. The index then keeps its own version, so that the next read reports the fault.
"""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.storage.commit import Commit, Replacement
from gdpruler.storage.commits import Committer
from gdpruler.storage.engines.interface import Engine, answer
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.corrections import Corrections
from gdpruler.storage.rebuild import Indexer
from gdpruler.storage.records.addresses import ADDRESS_BYTES
from gdpruler.storage.records.sealing import version_of


class _DoubtfulRecord:
    def __init__(self) -> None:
        self.db = 0
        self.name = b""
        self.possible_versions: set[int] = set()  # 0 stands for a record that is absent

    def note_write(self, replacement: Replacement, blob: bytes | None) -> None:
        # A damaged record is deleted without a name, so the last name is the one that counts.
        self.db = replacement.db
        self.name = replacement.name
        self.possible_versions.add(replacement.version_before)
        self.possible_versions.add(_version_or_zero(blob))


class DoubtResolver:
    def __init__(self, engine: Engine, index: Index, commits: Committer, indexer: Indexer) -> None:
        self._engine = engine
        self._index = index
        self._commits = commits
        self._indexer = indexer

    async def resolve(self, read_corrections: Callable[[], Corrections]) -> None:
        """Read what the commits in doubt wrote, and index what the engine really has."""
        indexer = self._indexer
        attempt = indexer.attempt
        commits = list(self._commits.in_doubt)
        records = _records_written_by(commits)
        keys = _keys_written_by(commits, records)
        blobs: list[bytes | None] = await answer(self._engine.read, keys)
        indexer.resume(attempt)

        stored = dict(zip(keys, blobs, strict=True))
        for key, blob in stored.items():
            if len(key) > ADDRESS_BYTES:
                self._resolve_part(key, is_stored=bool(blob))
        if records:
            corrections = read_corrections()
            for address, record in records.items():
                self._resolve_record(address, record, stored[address], corrections)
        indexer.admitter.discard_parts_of_unwanted()
        self._commits.resolved(commits)
        indexer.delete_unwanted()

    def _resolve_part(self, key: bytes, *, is_stored: bool) -> None:
        parts = self._index.parts.setdefault(key[:ADDRESS_BYTES], set())
        part = int.from_bytes(key[ADDRESS_BYTES:])
        if is_stored:
            parts.add(part)
        else:
            parts.discard(part)

    def _resolve_record(
        self, address: bytes, record: _DoubtfulRecord, blob: bytes | None, corrections: Corrections
    ) -> None:
        index = self._index
        admitter = self._indexer.admitter
        entry = index.names[record.db].get(record.name)
        if _version_or_zero(blob) in record.possible_versions:
            if entry is not None and index.address(entry) == address:
                index.remove(entry)
            if blob:
                admitter.admit(address, blob, corrections)
        elif blob and entry is None:
            admitter.note_damaged(address, blob)


def _records_written_by(commits: list[Commit]) -> dict[bytes, _DoubtfulRecord]:
    """Return, by address, the records that the commits wrote or deleted."""
    records: dict[bytes, _DoubtfulRecord] = {}
    for commit in commits:
        for replacement in commit.replacements:
            record = records.setdefault(replacement.address, _DoubtfulRecord())
            record.note_write(replacement, commit.puts.get(replacement.address))
    return records


def _keys_written_by(commits: list[Commit], records: dict[bytes, _DoubtfulRecord]) -> list[bytes]:
    """Return the engine's keys, of those records and of their parts, that the commits wrote or deleted."""
    written: set[bytes] = set()
    for commit in commits:
        written.update(commit.puts)
        written.update(commit.deletes)
    return [key for key in written if key[:ADDRESS_BYTES] in records]


def _version_or_zero(blob: bytes | None) -> int:
    return version_of(blob) if blob else 0
