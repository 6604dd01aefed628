"""The copy of the ledger beside a store's backups, which keeps them from bringing back what was erased.

It is a heap of sealed pieces that any enforcer adds to. Their union is the ledger. Each event is numbered
within its origin, as between enforcers, so a piece that is missing from the middle shows.
"""

from __future__ import annotations

import asyncio
import os
import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gdpruler.backup.repository import Repository
from gdpruler.buckets import Missing
from gdpruler.errors import IntegrityError, StartError, Unavailable
from gdpruler.keyring import Keyring, derive
from gdpruler.storage.ledger.file import Cursor, Event, Ledger

MAGIC = b"gdpruler ledger copy 1\n"
PIECE_BYTES = 1 << 20
MOST_PIECE_BYTES = 256 << 20
_SALT_BYTES = 32
# Each piece has a key of its own, so the nonce need not differ.
_NONCE = bytes(12)


class LedgerCopier:
    """Copies to one place during one run. It begins with the first entry, which also mends a copy's gaps."""

    def __init__(self, ledger: Ledger) -> None:
        # How many events of each origin are copied.
        self.vector: Counter[str] = Counter()
        self.pieces = 0
        self._ledger = ledger
        self._cursor: Cursor | None = None
        self._plain_origin = b""

    async def catch_up(self, repository: Repository, ids: set[bytes] | None = None) -> None:
        """Copy the events that are on disk and not copied yet. Their ids are added to `ids`."""
        wanted = self._ledger.entry_count
        while self._copied_count() < wanted:
            events, cursor = await asyncio.to_thread(self._ledger.page, self._cursor, PIECE_BYTES)
            vector = self._number(events)
            name = f"{repository.root}/ledger/{time.time_ns() // 1000:017}-{os.urandom(4).hex()}"
            await repository.put(name, _seal(repository.keyring, events))
            self._cursor = cursor
            self.vector = vector
            self.pieces += 1
            if ids is not None:
                ids.update(event["id"] for event in events)

    def note_tidied(self) -> None:
        self.pieces = 0

    def _copied_count(self) -> int:
        return self._cursor.entry_count if self._cursor else 0

    def _number(self, events: list[Event]) -> Counter[str]:
        """Give an origin and a number to events that have none, and return the vector after them."""
        vector = self.vector.copy()
        for event in events:
            if "origin" not in event:
                # It was made without shards, and is numbered as `Journal` would number it.
                self._plain_origin = self._plain_origin or event["id"]
                event["origin"] = self._plain_origin
                event["number"] = vector[self._plain_origin.hex()]
            vector[event["origin"].hex()] += 1
        return vector


async def rewrite(ledger: Ledger, repository: Repository) -> LedgerCopier:
    """Copy the whole ledger afresh, and delete the pieces that add nothing to that."""
    earlier = await repository.sizes(f"{repository.root}/ledger")
    copier = LedgerCopier(ledger)
    ids: set[bytes] = set()
    await copier.catch_up(repository, ids)
    for name in earlier:
        try:
            if all(event["id"] in ids for event in await _read(repository, name)):
                await asyncio.to_thread(repository.bucket.delete, name)
        except Missing:
            continue
    copier.note_tidied()
    return copier


class _CopiedEvent(NamedTuple):
    """An event, packed to save memory. The fields before it give the order of the restored ledger."""

    version: int
    origin: bytes
    number: int
    packed: bytes


async def newest_ledger(repository: Repository, at_least: dict[str, int]) -> Iterator[Event]:
    """Return every event in the copy, in an order in which one ledger can have them.

    It raises if an origin has a gap, or fewer events than `at_least` says.
    """
    events = await _read_all(repository)
    numbers: dict[bytes, list[int]] = {bytes.fromhex(origin): [] for origin in at_least}
    for event in events:
        numbers.setdefault(event.origin, []).append(event.number)
    for origin, found in numbers.items():
        expected_count = max(at_least.get(origin.hex(), 0), max(found, default=-1) + 1)
        if len(set(found)) < expected_count:
            raise StartError(
                f"the copy of the ledger in {repository.bucket.url} lacks entries, so a restore could undo "
                "erasures or consent changes"
            )
    forked = {origin for origin, found in numbers.items() if found != list(range(len(found)))}
    return _unpacked(events, forked)


async def _read_all(repository: Repository) -> list[_CopiedEvent]:
    by_id: dict[bytes, _CopiedEvent] = {}
    for name in await repository.sizes(f"{repository.root}/ledger"):
        try:
            events = await _read(repository, name)
        except Missing:
            raise Unavailable("the copy of the ledger is being rewritten") from None
        for event in events:
            packed = msgpack.packb(event)
            by_id[event["id"]] = _CopiedEvent(event["version"], event["origin"], event["number"], packed)
    return sorted(by_id.values())


def _unpacked(events: list[_CopiedEvent], forked: set[bytes]) -> Iterator[Event]:
    for copied in events:
        event = msgpack.unpackb(copied.packed)
        if copied.origin in forked:
            # After a ledger was rolled back, two events can have one number. All count, each as an origin
            # of its own.
            event["origin"] = event["id"]
            event["number"] = 0
        yield event


def _seal(keyring: Keyring, events: list[Event]) -> bytes:
    salt = os.urandom(_SALT_BYTES)
    return MAGIC + salt + _cipher(keyring, salt).encrypt(_NONCE, msgpack.packb(events), MAGIC)


async def _read(repository: Repository, name: str) -> list[Event]:
    content = await asyncio.to_thread(repository.bucket.get, name, 0, MOST_PIECE_BYTES)
    salt_ends = len(MAGIC) + _SALT_BYTES
    magic = content[: len(MAGIC)]
    salt = content[len(MAGIC) : salt_ends]
    try:
        plain = _cipher(repository.keyring, salt).decrypt(_NONCE, content[salt_ends:], magic)
    except InvalidTag:
        raise IntegrityError(f"{name} in {repository.bucket.url} is damaged") from None
    if magic != MAGIC:
        raise IntegrityError(f"{name} is not in a format that this release reads")
    return list(msgpack.unpackb(plain))


def _cipher(keyring: Keyring, salt: bytes) -> AESGCM:
    return AESGCM(derive(keyring.key("ledger"), b"copy/" + salt))
