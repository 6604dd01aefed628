"""Reads the copy of the ledger, and decides whether a restore may rely on it.

A restore must know of every erasure that reached the bucket. So damage is passed over only where that is sure
to lose nothing:

1. Each event is numbered within its origin, so a piece that is missing from the middle shows.
2. The marks and the backup's manifest say how many events there were, so missing newest pieces show too.
3. A damaged piece could hold any events. It is passed over only if its twin is whole, or if a whole copy of
   the ledger was written after it. Earlier releases wrote no twins and no marks.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import msgpack

from gdpruler.backup import ledger_pieces as pieces
from gdpruler.backup.repository import Repository
from gdpruler.buckets import Missing
from gdpruler.errors import StartError, Unavailable
from gdpruler.storage.ledger.file import Event

logger = logging.getLogger(__name__)


class _Numbers:
    """Which numbers of each origin have been seen, at a byte for each."""

    def __init__(self) -> None:
        self.count = 0
        self._seen: dict[str, bytearray] = {}

    def add(self, event: Event) -> None:
        seen = self._seen.setdefault(event["origin"].hex(), bytearray())
        number = event["number"]
        if number >= len(seen):
            seen.extend(bytes(number + 1 - len(seen)))
        self.count += 1 - seen[number]
        seen[number] = 1

    @property
    def has_gap(self) -> bool:
        return any(0 in seen for seen in self._seen.values())

    def reaches(self, vector: Mapping[str, int]) -> bool:
        return all(len(self._seen.get(origin, b"")) >= count for origin, count in vector.items())


class LedgerSurvey:
    """What one reading of the whole copy has found."""

    def __init__(self, repository: Repository) -> None:
        # The names of all damaged objects, whether or not they matter.
        self.damaged: list[str] = []
        self._repository = repository
        self._numbers = _Numbers()
        self._marked: list[dict[str, int]] = []
        # For each piece with no whole object, how many events a later copy had that ran to the ledger's end.
        self._unreadable: dict[str, int | None] = {}

    async def read(self, collect: Callable[[Event], None] = lambda event: None) -> None:
        """Read every mark and piece. An event is given to `collect` once for each piece that has it."""
        repository = self._repository
        # The marks come first, so that none counts a piece that is written after the listing.
        for name, mark in (await pieces.read_marks(repository)).items():
            if mark is None:
                self.damaged.append(name)
            else:
                self._marked.append(mark.vector)
        has_seen_end = False
        for name, objects in (await pieces.list_pieces(repository)).items():
            try:
                piece = await pieces.read_piece(repository, name, objects)
            except Missing:
                raise Unavailable("the copy of the ledger is being rewritten") from None
            self.damaged += piece.damaged
            if not piece.whole:
                self._unreadable[name] = self._numbers.count if has_seen_end else None
            elif len(piece.content) < pieces.PIECE_BYTES // 2:
                has_seen_end = True  # only the ledger's end makes a piece this short
            for event in piece.events:
                self._numbers.add(event)
                collect(event)

    def obstacle(self, at_least: Mapping[str, int]) -> str | None:
        """Return why a backup that knew of so many events of each origin must not be restored, if so."""
        url = self._repository.bucket.url
        danger = "so a restore could undo erasures or consent changes"
        for name, later_count in self._unreadable.items():
            if later_count != self._numbers.count:
                return f"{name} in {url} is damaged, and no whole copy of the ledger follows it, {danger}"
        if self._numbers.has_gap or not all(map(self._numbers.reaches, [at_least, *self._marked])):
            return f"the copy of the ledger in {url} lacks entries, {danger}"
        return None


class _CopiedEvent(NamedTuple):
    """An event, packed to save memory. The fields before it give the order of the restored ledger."""

    version: int
    origin: bytes
    number: int
    packed: bytes


async def newest_ledger(repository: Repository, at_least: dict[str, int]) -> Iterator[Event]:
    """Return every event in the copy, in an order that one ledger can have. Raise if any may be lost."""
    by_id: dict[bytes, _CopiedEvent] = {}

    def collect(event: Event) -> None:
        # A store that was restored from a fork has its events under origins of their own. The first counts.
        if event["id"] not in by_id or event["origin"] != event["id"]:
            packed = msgpack.packb(event)
            by_id[event["id"]] = _CopiedEvent(event["version"], event["origin"], event["number"], packed)

    survey = LedgerSurvey(repository)
    await survey.read(collect)
    if obstacle := survey.obstacle(at_least):
        raise StartError(obstacle)
    for name in survey.damaged:
        logger.warning("%s in %s is damaged, and the restore does not need it", name, repository.bucket.url)
    events = sorted(by_id.values())
    numbers: dict[bytes, list[int]] = {}
    for event in events:
        numbers.setdefault(event.origin, []).append(event.number)
    forked = {origin for origin, found in numbers.items() if found != list(range(len(found)))}
    return _unpacked(events, forked)


def _unpacked(events: list[_CopiedEvent], forked: set[bytes]) -> Iterator[Event]:
    for copied in events:
        event = msgpack.unpackb(copied.packed)
        if copied.origin in forked:
            # After a ledger was rolled back, two events can have one number. All count, each as an origin
            # of its own.
            event["origin"] = event["id"]
            event["number"] = 0
        yield event
