"""Copies a whole store out: to a plain Redis, or as a move to another store.

In a move, everyone's choices are in force in the new store before the first record is sent. So an interrupted
move leaves a store that lacks data, and never one that allows more.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace
from redis import exceptions

from gdpruler.client.connection import translating_errors
from gdpruler.errors import CommandError
from gdpruler.text import counted
from gdpruler.transfer.destinations import Destination, RedisDestination, StoreDestination, in_parts
from gdpruler.transfer.endpoints import Endpoint, RedisNode
from gdpruler.transfer_pages import FORMAT, Handover, PeoplePage, RecordPage, RecordPiece, decode

_START_AFRESH = "delete the new store with its data, and move into an empty one"
_WRITTEN_MEANWHILE = "clients wrote meanwhile, and the copy may lack that: stop them, and run it again"


@dataclass
class Departure:
    """What has become of a store's data. It has counts only: key names are personal data, or credentials."""

    is_move: bool = False
    total: int = 0
    seen: int = 0
    copied: int = 0
    people: int = 0  # the ids whose choices have moved
    # What the old store kept back, by reason and DataPolicy.
    left_records: Counter[tuple[str, str]] = field(default_factory=Counter)
    left_items: Counter[tuple[str, str]] = field(default_factory=Counter)
    # The keys that the target did not take, by its message and their DataPolicy.
    refused: Counter[tuple[str, str]] = field(default_factory=Counter)
    # Why the result cannot be relied on as a whole.
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_complete(self) -> bool:
        return not (self.left_records or self.left_items or self.refused or self.faults)

    def count_page(self, page: RecordPage) -> None:
        self.seen += page.seen
        for each in page.left:
            self.count_left(each.reason, each.policy, each.records, each.items)

    def count_left(self, reason: str, policy: str, records: int, items: int = 0) -> None:
        if records:
            self.left_records[reason, policy] += records
        if items:
            self.left_items[reason, policy] += items

    def count_key(self, policy: str, refusal: str) -> None:
        if refusal:
            self.refused[refusal, policy] += 1
        else:
            self.copied += 1


class _Courier:
    """Delivers one database's pages. It leaves no half of a collection, which would pass for all of it."""

    def __init__(self, destination: Destination, db: int, departure: Departure) -> None:
        self._destination = destination
        self._db = db
        self._departure = departure
        self._unfinished: RecordPiece | None = None  # the last piece that arrived of a key that has more
        self._refused_key: bytes | None = None

    def deliver(self, pieces: list[RecordPiece]) -> None:
        unfinished = self._unfinished
        self._unfinished = None
        goes_on = bool(pieces) and pieces[0].continues
        if unfinished is not None and not goes_on:  # it has gone, or is now damaged or denied
            self._remove(unfinished)
        if goes_on and unfinished is None:
            # All its items so far were hidden, or the target has refused it.
            first, *others = pieces
            pieces = others if first.key == self._refused_key else [replace(first, continues=False), *others]
        pieces = [piece for piece in pieces if piece.continues or not piece.is_empty]
        for piece, refusal in zip(pieces, self._destination.write(self._db, pieces), strict=True):
            if refusal and (piece.continues or piece.type == "stream"):
                self._remove(piece)
            if refusal or not piece.has_more:
                self._departure.count_key(piece.policy, refusal)
            if piece.has_more:
                self._unfinished = None if refusal else piece
                self._refused_key = piece.key if refusal else None

    def _remove(self, piece: RecordPiece) -> None:
        self._destination.write(self._db, [piece.as_removal()])


class _Shards:
    """What each enforcer of a store says at one step of a transfer, which it logs."""

    def __init__(self, store: Endpoint, *step: str) -> None:
        self.answers = {node: _announce(node, step) for node in store.nodes}
        self.slots = _slots(store)

    def total(self, name: str) -> int:
        return sum(int(answer[name]) for answer in self.answers.values())

    def of_each(self, name: str) -> list[int]:
        return [int(answer[name]) for answer in self.answers.values()]

    def highest(self, name: str) -> int:
        return max(int(answer[name]) for answer in self.answers.values())


def is_store(endpoint: Endpoint) -> bool:
    """Return whether the endpoint is a gdpruler store, and no plain Redis."""
    with translating_errors():
        return "gdpruler_version" in endpoint.first.info("server")


def export_all(
    source: Endpoint,
    target: Endpoint,
    *,
    everything: bool = False,
    observe: Callable[[Departure], None] = lambda departure: None,
) -> Departure:
    """Copy out all that the controller may read, or with `everything` all that is not expired or erased."""
    with source, target, translating_errors():
        if source.first.address == target.first.address:
            raise CommandError("the source and the target are the same server")
        option = ["EVERYTHING"] if everything else []
        before = _Shards(source, "EXPORT", *option)
        counts = _key_counts(source, before)
        if target.only_db is not None and len({db for _, db in counts}) > 1:
            raise CommandError(
                "the source has several databases: name one in its URL, or none in the target's"
            )
        departure = Departure(is_move=is_store(target), total=sum(counts.values()))
        observe(departure)
        destination: Destination = RedisDestination(target)
        if departure.is_move:
            departure.people = _move_people(source.first, target)
            destination = StoreDestination(target)

        for node, db in counts:
            courier = _Courier(destination, db if target.only_db is None else target.only_db, departure)
            cursor = b""
            while True:
                page = decode(node.ask("GDPR.TRANSFER", "READ", db, cursor, *option), RecordPage)
                courier.deliver(page.pieces)
                departure.count_page(page)
                observe(departure)
                cursor = page.cursor
                if not cursor:
                    break

        after = _Shards(source, "END")
        departure.count_left("damaged", "", after.total("damaged"))
        if after.slots != before.slots:
            departure.faults.append("the store's slots moved meanwhile, so keys may be missing: run it again")
        if after.of_each("changes") != before.of_each("changes"):
            # Copying a live store to a plain Redis has always succeeded, and programs rely on that.
            remarks = departure.faults if departure.is_move else departure.warnings
            remarks.append(_WRITTEN_MEANWHILE)
        if departure.is_move:
            departure.faults += _end_move(source, target, before, after, departure.copied)
        return departure


def _announce(node: RedisNode, step: tuple[str, ...]) -> dict[str, Any]:
    too_old = CommandError(f"the enforcer at {node.address} is too old for this command: upgrade it first")
    try:
        answer = dict(json.loads(node.ask("GDPR.TRANSFER", *step)))
    except exceptions.ResponseError as error:
        if str(error).startswith("unknown command"):
            raise CommandError(f"{node.address} is not a gdpruler enforcer") from None
        if str(error).startswith(("expected PLAN", "wrong number of arguments")):
            raise too_old from None
        raise
    if "format" not in answer:
        raise too_old
    if answer["format"] != FORMAT:
        raise CommandError(f"the enforcer at {node.address} is newer than this command: upgrade gdpruler")
    return answer


def _slots(store: Endpoint) -> list[Any]:
    """Return each range of slots with its primary's address. A store with no shards has none."""
    if store.nodes == [store.first]:
        return []
    return sorted(
        [first, last, primary[:2]] for first, last, primary, *_ in store.first.ask("CLUSTER", "SLOTS")
    )


def _key_counts(source: Endpoint, shards: _Shards) -> dict[tuple[RedisNode, int], int]:
    """Return the number of keys in each database that is to be copied, whoever may read them."""
    return {
        (node, db): count
        for node, answer in shards.answers.items()
        for db, count in enumerate(answer["keyCounts"])
        if count and source.only_db in (None, db)
    }


def _move_people(source: RedisNode, target: Endpoint) -> int:
    """Give the new store all that the old one's ledger knows of people. Return how many ids that is."""
    public_key = next(iter(_Shards(target, "MOVE").answers.values()))["moveKey"]
    handover = source.ask("GDPR.TRANSFER", "HANDOVER", bytes.fromhex(public_key))
    target.first.ask("GDPR.TRANSFER", "SUCCEED", *in_parts(handover))
    if not decode(handover, Handover).sealed_key:
        return 0
    count = 0
    cursor = 0
    while True:
        page = decode(source.ask("GDPR.TRANSFER", "PEOPLE", cursor), PeoplePage)
        target.first.ask("GDPR.TRANSFER", "ADMIT", *in_parts(page.people))
        count += page.count
        cursor = page.cursor
        if not cursor:
            return count


def _end_move(source: Endpoint, target: Endpoint, before: _Shards, after: _Shards, copied: int) -> list[str]:
    """Return why the new store may not be what the old one is by now."""
    faults = []
    if after.highest("lastRemoval") != before.highest("lastRemoval"):
        faults.append(f"the old store erased data during the move: {_START_AFRESH}")
    elif after.highest("lastChoice") != before.highest("lastChoice"):
        _move_people(source.first, target)  # so that new refusals hold at once. Pins need the records again.
        faults.append("choices changed in the old store during the move: stop its clients, and run it again")
    arrived = _Shards(target, "END")
    # With one database named, the others may have come in an earlier run.
    in_reach = target.only_db if target.only_db is not None else source.only_db
    present = sum(
        count
        for answer in arrived.answers.values()
        for db, count in enumerate(answer["keyCounts"])
        if in_reach in (None, db)
    )
    if present > copied:
        surplus = counted(present - copied, "key")
        faults.append(
            f"the new store has {surplus} that this run did not copy, and that the old store may have "
            f"deleted since an earlier one: {_START_AFRESH}"
        )
    return faults
