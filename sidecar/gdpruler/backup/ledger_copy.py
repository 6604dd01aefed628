"""Writes the copy of the ledger beside a store's backups, so that they cannot bring back what was erased.

The copy is a heap of sealed pieces that any enforcer adds to. Their union is the ledger. The rules are:

1. A piece is deleted only once its events have been written again. Events that this ledger lacks are kept,
   since a store that was restored from the same backups may have made them.
2. A mark is written after the pieces that it counts, so a restore can tell when the newest are missing.
3. Only a backup reads the whole ledger. A start goes on from the mark.
"""

from __future__ import annotations

import asyncio
import contextlib
from typing import NamedTuple

from gdpruler.backup import ledger_pieces as pieces
from gdpruler.backup.ledger_pieces import START, LedgerPlace, StoredPiece
from gdpruler.backup.repository import Repository
from gdpruler.buckets import Missing
from gdpruler.errors import StartError, Unavailable
from gdpruler.storage.ledger.file import Event, Ledger

# Where no backup follows to tidy them, so many pieces are merged into few.
MOST_PIECES = 1000
_ID_BYTES = 12


class LedgerCopier:
    """Copies one ledger's new events to one place."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        # It is known once the mark has been read.
        self._mark_name = ""
        self._copied = START
        self._marked = START
        # The pieces that have been written since a position.
        self._unmerged: list[str] = []
        self._merged = START
        self._marking = asyncio.Lock()

    @property
    def should_merge(self) -> bool:
        return len(self._unmerged) > MOST_PIECES

    async def catch_up(self, repository: Repository) -> None:
        """Copy the events that are on disk and not copied yet."""
        wanted = self._ledger.entry_count
        if wanted and not self._mark_name:
            await self._resume(repository)
        while self._copied.entry_count < wanted:
            events, position = await pieces.next_page(self._ledger, self._copied)
            self._unmerged.append(await pieces.write_piece(repository, events))
            self._copied = position
        if self._marked is not self._copied:
            await self._mark(repository, self._copied)
            self._marked = self._copied

    async def copy_whole(self, repository: Repository, ids: _EventIds) -> LedgerPlace:
        """Copy every event again, and add each to `ids`. `catch_up` may go on meanwhile."""
        wanted = self._ledger.entry_count
        position = START
        while position.entry_count < wanted:
            events, position = await pieces.next_page(self._ledger, position)
            await pieces.write_piece(repository, events)
            for event in events:
                ids.add(event)
        await self._mark(repository, position)
        return position

    async def merge(self, repository: Repository) -> None:
        """Replace the small pieces of this run by large ones. `catch_up` may go on meanwhile."""
        small = list(self._unmerged)
        end = self._copied
        while self._merged.entry_count < end.entry_count:
            events, position = await pieces.next_page(self._ledger, self._merged)
            await pieces.write_piece(repository, events)
            self._merged = position
        for name in small:
            await pieces.delete_piece(repository, name)
            self._unmerged.remove(name)

    async def _mark(self, repository: Repository, position: LedgerPlace) -> None:
        name = self._mark_name or await pieces.mark_name(repository, self._ledger)
        async with self._marking:
            # A mark never goes back, or the newest pieces could go missing unnoticed.
            furthest = max(position, self._copied, key=lambda each: each.entry_count)
            await pieces.write_mark(repository, name, furthest)

    async def _resume(self, repository: Repository) -> None:
        """Go on from where an earlier run came to. Without a mark that fits, begin with the first entry."""
        name = await pieces.mark_name(repository, self._ledger)
        position = await pieces.read_mark(repository, name)
        if position and await self._is_in_ledger(position):
            self._copied = position
            self._marked = position
            self._merged = position
        self._mark_name = name

    async def _is_in_ledger(self, position: LedgerPlace) -> bool:
        """Return False if the ledger's file has been put back to an older one since the mark was written."""
        assert position.cursor is not None
        if position.entry_count >= self._ledger.entry_count:
            return position.cursor.head == self._ledger.head
        try:
            # An entry opens only after the entries that it was sealed after.
            await asyncio.to_thread(self._ledger.page, position.cursor, 1)
        except (StartError, Unavailable):
            return False
        return True


class Rewritten(NamedTuple):
    # How many events of each origin the ledger had.
    vector: dict[str, int]
    # The names of the damaged objects that were replaced.
    healed: list[str]
    # Whether the copy has, or should have, events that this ledger lacks.
    has_other_events: bool


class _EventIds:
    """The ids of a ledger's events. They are packed by origin, since there may be millions."""

    def __init__(self) -> None:
        self._by_origin: dict[bytes, bytearray] = {}

    def add(self, event: Event) -> None:
        """Add the next event of its origin."""
        self._by_origin.setdefault(event["origin"], bytearray()).extend(event["id"])

    def __contains__(self, event: Event) -> bool:
        start = event["number"] * _ID_BYTES
        return bool(self._by_origin.get(event["origin"], b"")[start : start + _ID_BYTES] == event["id"])


async def rewrite(copier: LedgerCopier, repository: Repository) -> Rewritten:
    """Copy the whole ledger afresh, and remove the pieces that are damaged or add nothing to that."""
    earlier = await pieces.list_pieces(repository)
    ids = _EventIds()
    position = await copier.copy_whole(repository, ids)
    healed: list[str] = []
    has_other_events = False
    for name, objects in earlier.items():
        with contextlib.suppress(Missing):  # another enforcer has merged it
            piece = await pieces.read_piece(repository, name, objects)
            is_needed = not all(event in ids for event in piece.events)
            await _tidy(repository, piece, is_needed=is_needed)
            healed += piece.damaged
            has_other_events |= is_needed
    for name, mark in (await pieces.read_marks(repository)).items():
        if mark is None:
            await repository.remove(name)
            healed.append(name)
        elif any(count > position.vector.get(origin, 0) for origin, count in mark.vector.items()):
            has_other_events = True
    return Rewritten(position.vector, healed, has_other_events)


async def _tidy(repository: Repository, piece: StoredPiece, *, is_needed: bool) -> None:
    if is_needed:
        if piece.damaged or len(piece.whole) == 1:
            await pieces.put_piece(repository, piece.name, piece.content)
        return
    if not piece.whole:
        # Nobody can tell what it held, so its bytes are kept where no restore looks.
        for name in piece.damaged:
            content = await asyncio.to_thread(repository.bucket.get, name, 0, pieces.MOST_PIECE_BYTES)
            await repository.put(f"{repository.root}/damaged/{name.rpartition('/')[2]}", content)
    await pieces.delete_piece(repository, piece.name)
