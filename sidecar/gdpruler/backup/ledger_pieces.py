"""The objects that make up the copy of a ledger. docs/reference/formats.md gives their format.

ledger/NAME, ledger/NAME.twin   a piece: some events, written twice so that damage to one loses nothing
marks/LEDGER                    how far one ledger's file has been copied, written after its pieces
"""

from __future__ import annotations

import asyncio
import os
import re
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.backup.repository import Repository
from gdpruler.buckets import Missing
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring, derive
from gdpruler.storage.ledger.file import Cursor, Event, Ledger

MAGIC = b"gdpruler ledger copy 1\n"
MARK_MAGIC = b"gdpruler ledger mark 1\n"
TWIN = ".twin"
PIECE_BYTES = 1 << 20
MOST_PIECE_BYTES = 256 << 20
_ANY_MAGIC = re.compile(rb"gdpruler ledger (copy|mark) [0-9]+\n")
_SALT_BYTES = 32
# Each object has a key of its own, so the nonce need not differ.
_NONCE = bytes(12)


class LedgerPlace(NamedTuple):
    """A place in a ledger's file, with what it takes to number the events after it."""

    cursor: Cursor | None
    # How many events of each origin come before it.
    vector: dict[str, int]
    # The origin of the events that were made without shards.
    plain_origin: bytes

    @property
    def entry_count(self) -> int:
        return self.cursor.entry_count if self.cursor else 0


START = LedgerPlace(None, {}, b"")


async def next_page(ledger: Ledger, after: LedgerPlace) -> tuple[list[Event], LedgerPlace]:
    """Return a piece's worth of events, each with an origin and a number, and the position after them."""
    events, cursor = await asyncio.to_thread(ledger.page, after.cursor, PIECE_BYTES)
    vector = Counter(after.vector)
    plain_origin = after.plain_origin
    for event in events:
        if "origin" not in event:
            # It was made without shards, and is numbered as `Journal` would number it.
            plain_origin = plain_origin or event["id"]
            event["origin"] = plain_origin
            event["number"] = vector[plain_origin.hex()]
        vector[event["origin"].hex()] += 1
    return events, LedgerPlace(cursor, dict(vector), plain_origin)


@dataclass
class StoredPiece:
    """What the bucket has of one piece."""

    name: str
    # Both are empty unless one of its objects is whole.
    events: list[Event] = field(default_factory=list)
    content: bytes = b""
    whole: list[str] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)


async def write_piece(repository: Repository, events: list[Event]) -> str:
    """Write the events as a piece, and return its name."""
    name = f"{repository.root}/ledger/{time.time_ns() // 1000:017}-{os.urandom(4).hex()}"
    await put_piece(repository, name, _seal(repository.keyring, MAGIC, events))
    return name


async def put_piece(repository: Repository, name: str, content: bytes) -> None:
    await repository.put(name, content)
    await repository.put(name + TWIN, content)


async def delete_piece(repository: Repository, name: str) -> None:
    await repository.remove(name + TWIN)
    await repository.remove(name)


async def list_pieces(repository: Repository) -> dict[str, list[str]]:
    """Return the names of each piece's objects by the piece's name, the newest piece first."""
    objects: dict[str, list[str]] = {}
    for name in sorted(await repository.sizes(f"{repository.root}/ledger"), reverse=True):
        objects.setdefault(name.removesuffix(TWIN), []).append(name)
    return objects


async def read_piece(repository: Repository, name: str, objects: list[str]) -> StoredPiece:
    """Read all objects of a piece. It raises `Missing` if one has been deleted since it was listed."""
    piece = StoredPiece(name)
    for each in objects:
        content = await asyncio.to_thread(repository.bucket.get, each, 0, MOST_PIECE_BYTES)
        if not piece.whole:
            piece.events = _open(repository.keyring, MAGIC, each, content) or []
            piece.content = content if piece.events else b""
        if piece.events and content == piece.content:
            piece.whole.append(each)
        else:
            piece.damaged.append(each)
    return piece


async def mark_name(repository: Repository, ledger: Ledger) -> str:
    """Name a ledger's mark after the hash of its first entry, which no other enforcer's file shares."""
    _, cursor = await asyncio.to_thread(ledger.page, None, 1)
    _, digest = cursor.head
    return f"{repository.root}/marks/{digest[:16].hex()}"


async def write_mark(repository: Repository, name: str, position: LedgerPlace) -> None:
    await repository.put(name, _seal(repository.keyring, MARK_MAGIC, position))


async def read_mark(repository: Repository, name: str) -> LedgerPlace | None:
    """Return the position that a mark states, or None if the mark is absent or damaged."""
    try:
        content = await asyncio.to_thread(repository.bucket.get, name, 0, MOST_PIECE_BYTES)
    except Missing:
        return None
    fields = _open(repository.keyring, MARK_MAGIC, name, content)
    if fields is None:
        return None
    ((count, digest), offset), vector, plain_origin = fields
    return LedgerPlace(Cursor((count, digest), offset), vector, plain_origin)


async def read_marks(repository: Repository) -> dict[str, LedgerPlace | None]:
    """Return every mark by its name, with None for a damaged one."""
    names = await repository.sizes(f"{repository.root}/marks")
    return {name: await read_mark(repository, name) for name in sorted(names)}


def _seal(keyring: Keyring, magic: bytes, document: Any) -> bytes:
    salt = os.urandom(_SALT_BYTES)
    return magic + salt + _cipher(keyring, salt).encrypt(_NONCE, msgpack.packb(document), magic)


def _open(keyring: Keyring, magic: bytes, name: str, content: bytes) -> Any:
    """Return the sealed document, or None if it is damaged. A later release's format is no damage."""
    salt_ends = len(magic) + _SALT_BYTES
    salt = content[len(magic) : salt_ends]
    is_this_format = content.startswith(magic)
    try:
        plain = _cipher(keyring, salt).decrypt(_NONCE, content[salt_ends:], magic)
    except InvalidTag:
        if not is_this_format and _ANY_MAGIC.match(content):
            raise IntegrityError(f"{name} is not in a format that this release reads") from None
        return None
    return msgpack.unpackb(plain) if is_this_format else None


def _cipher(keyring: Keyring, salt: bytes) -> AESGCM:
    return AESGCM(derive(keyring.key("ledger"), b"copy/" + salt))
