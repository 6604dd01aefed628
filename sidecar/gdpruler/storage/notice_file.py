"""The file that keeps notices to processors until they are confirmed (Art. 19).

A notice has a person's id. So it is kept apart from the ledger, which is for ever and goes into backups. The
file is an SQLite database that overwrites what it deletes. Each row is sealed, and bound to its columns.

- An *occasion* is a change of which processors have yet to be told. It stays with the enforcer that made it.
- A *notice* is open, and then closed. A closed one has no content. It stays only so that a copy from another
  enforcer cannot open it again.
"""

from __future__ import annotations

import asyncio
import hmac
import os
import sqlite3
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.errors import Unavailable
from gdpruler.keyring import Keyring, derive

Result = TypeVar("Result")

FILE_NAME = "notices.db"
FORMAT = 1
_SALT_BYTES = 24
_NONCE = bytes(12)  # each row has a key of its own
_TAG_BYTES = 12
_OCCASIONS = b""  # in the place of a processor's tag
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_COLUMNS = "id, processor, time, is_open, sealed"
_SCHEMA = f"""
BEGIN;
CREATE TABLE occasions (id BLOB PRIMARY KEY, processor, time, is_open, sealed);
CREATE TABLE notices (
    change INTEGER PRIMARY KEY AUTOINCREMENT, id BLOB UNIQUE, processor, time, is_open, sealed
);
CREATE INDEX waiting ON notices (processor, time) WHERE is_open;
CREATE INDEX by_time ON notices (time);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class SealedRow(NamedTuple):
    """A row as it is stored. Enforcers send it to each other as a list."""

    id: bytes
    processor: bytes  # a keyed hash of its name
    time: int
    is_open: int
    sealed: bytes


class NoticeFile:
    """Its methods raise `Unavailable` if the disk fails. The file is made with the first row."""

    def __init__(self, folder: Path, keyring: Keyring) -> None:
        self.path = folder / FILE_NAME
        self.has_met_damage = False
        # The numbers of changes count only within one of these.
        self.run = os.urandom(8)
        self._key = derive(keyring.key("ledger"), b"notices")
        self._using = asyncio.Lock()
        self._news = asyncio.Event()

    # Rows.

    def tag(self, *parts: object) -> bytes:
        """Return a keyed hash, for a name or an id that the disk may see."""
        return hmac.digest(self._key, msgpack.packb(parts), "sha256")[:_TAG_BYTES]

    def seal(self, id_: bytes, processor: bytes, time: int, content: object) -> SealedRow:
        """Return a row. With None for its content, it is a closed one."""
        columns = (id_, processor, time, int(content is not None))
        salt = os.urandom(_SALT_BYTES)
        sealed = self._cipher(salt).encrypt(_NONCE, msgpack.packb(content), msgpack.packb(columns))
        return SealedRow(*columns, salt + sealed)

    def contents(self, rows: Iterable[SealedRow]) -> list[tuple[SealedRow, Any]]:
        """Return the rows that pass their check, each with its content."""
        opened = []
        for row in rows:
            try:
                cipher = self._cipher(row.sealed[:_SALT_BYTES])
                packed = cipher.decrypt(_NONCE, row.sealed[_SALT_BYTES:], msgpack.packb(row[:-1]))
            except (InvalidTag, TypeError):
                self.has_met_damage = True
            else:
                opened.append((row, msgpack.unpackb(packed)))
        return opened

    def _cipher(self, salt: bytes) -> AESGCM:
        return AESGCM(derive(self._key, b"row/" + salt))

    # Occasions.

    async def occasions(self) -> list[Any]:
        rows = await self._select(f"SELECT {_COLUMNS} FROM occasions ORDER BY rowid")
        return [content for _, content in self.contents(map(SealedRow._make, rows))]

    async def save_occasions(self, contents: Mapping[bytes, object]) -> None:
        """Save each content under its id, or with None delete what is there."""

        def save(database: sqlite3.Connection) -> None:
            for id_, content in contents.items():
                database.execute("DELETE FROM occasions WHERE id = ?", [id_])
                if content is not None:
                    row = self.seal(id_, _OCCASIONS, 0, content)
                    database.execute("INSERT INTO occasions VALUES (?, ?, ?, ?, ?)", row)

        await self._transact(save)

    # Notices.

    async def merge(self, rows: list[SealedRow]) -> None:
        """Add notices and close them. The result is the same in whatever order rows come, and how often."""

        def add(database: sqlite3.Connection) -> None:
            for row, _ in self.contents(rows):
                if not row.is_open:
                    database.execute("DELETE FROM notices WHERE id = ? AND is_open", [row.id])
                database.execute(f"INSERT OR IGNORE INTO notices ({_COLUMNS}) VALUES (?, ?, ?, ?, ?)", row)

        if rows:
            await self._transact(add)
            self._news.set()
            self._news = asyncio.Event()

    @property
    def news(self) -> asyncio.Event:
        """An event that is set when rows are next merged."""
        return self._news

    async def open_notices(self, processor: bytes, since: int, limit: int) -> list[SealedRow]:
        """Return the oldest open notices of a processor from that instant on."""
        wanted = "is_open AND processor = ? AND time >= ? ORDER BY time, change LIMIT ?"
        rows = await self._select(f"SELECT {_COLUMNS} FROM notices WHERE {wanted}", processor, since, limit)
        return list(map(SealedRow._make, rows))

    async def find(self, processor: bytes, ids: list[bytes]) -> list[SealedRow]:
        wanted = f"processor = ? AND id IN ({', '.join('?' * len(ids))})"
        rows = await self._select(f"SELECT {_COLUMNS} FROM notices WHERE {wanted}", processor, *ids)
        return list(map(SealedRow._make, rows))

    async def changes(self, after: int, limit: int) -> tuple[list[SealedRow], int]:
        """Return the rows that have changed since that change, and the number of the last of them."""
        wanted = "change > ? ORDER BY change LIMIT ?"
        rows = await self._select(f"SELECT change, {_COLUMNS} FROM notices WHERE {wanted}", after, limit)
        return [SealedRow._make(row[1:]) for row in rows], rows[-1][0] if rows else after

    async def discard(self, rows: set[SealedRow]) -> None:
        """Delete rows that fail their check, so that a good copy can take their place."""
        if rows:
            ids = [[row.id] for row in rows]
            await self._transact(lambda db: db.executemany("DELETE FROM notices WHERE id = ?", ids).close())
            self.run = os.urandom(8)

    async def delete_before(self, instant: int) -> None:
        if await self._select("SELECT 1 FROM notices WHERE time < ? LIMIT 1", instant):
            await self._transact(
                lambda db: db.execute("DELETE FROM notices WHERE time < ?", [instant]).close()
            )

    # The database.

    async def _select(self, statement: str, *values: object) -> list[Any]:
        if not self.path.exists():
            return []
        return await self._transact(lambda database: database.execute(statement, values).fetchall())

    async def _transact(self, work: Callable[[sqlite3.Connection], Result]) -> Result:
        async def in_turn() -> Result:
            async with self._using:
                try:
                    return await asyncio.to_thread(self._run_or_begin_anew, work)
                except (sqlite3.Error, OSError) as error:
                    raise Unavailable(f"the file of notices cannot be used: {error}") from None

        # A client that hangs up must not let the next transaction begin beside this one.
        return await asyncio.shield(in_turn())

    def _run_or_begin_anew(self, work: Callable[[sqlite3.Connection], Result]) -> Result:
        try:
            return self._run(work)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode & 0xFF not in _DAMAGE:
                raise
        # Otherwise no notice could ever be stored again. The log still shows the lost ones as unconfirmed.
        self.has_met_damage = True
        self.run = os.urandom(8)
        self.path.unlink()
        return self._run(work)

    def _run(self, work: Callable[[sqlite3.Connection], Result]) -> Result:
        self.path.touch(0o600)
        with closing(sqlite3.connect(self.path)) as database:
            database.executescript(
                "PRAGMA trusted_schema = OFF; PRAGMA secure_delete = ON; PRAGMA synchronous = EXTRA"
            )
            (found,) = database.execute("PRAGMA user_version").fetchone()
            if not found:
                database.executescript(_SCHEMA)
            elif found != FORMAT:
                raise Unavailable(f"the file of notices has format {found}; this release reads {FORMAT}")
            with database:
                return work(database)
