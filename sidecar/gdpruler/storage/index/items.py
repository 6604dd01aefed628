"""Where each owner's items lie, and when each item is due. Nothing else of an item is held in memory.

A collection is indexed by reading all of it, and from then on by the commits that change it. A locator
leads to an item within its collection, and perhaps to a few others.
"""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Callable, Iterator
from itertools import count, islice

from sortedcontainers import SortedList

from gdpruler.errors import GdprulerError
from gdpruler.policy.retention import NEVER
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.owners import Spellings
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES

# There are millions of rows, so each is one string of bytes. The owner's id follows the first.
_BY_OWNER = struct.Struct(f">{PSEUDONYM_BYTES}sIQ")  # pseudonym, collection, locator
_BY_DEADLINE = struct.Struct(">QIQ")  # instant, collection, locator
_AT_ONCE = 2048

Waiter = Callable[[GdprulerError | None], None]


class IndexedCollection:
    __slots__ = (
        "basis",
        "cursor",
        "cursors",
        "entry",
        "epoch",
        "is_whole",
        "number",
        "pending",
        "reattributed",
        "retag_at",
        "rows",
        "terms",
    )  # fmt: skip

    def __init__(self, number: int, entry: Entry, basis: object, is_whole: bool) -> None:
        self.number = number
        self.entry = entry
        self.basis = basis  # all that its items were judged by, but for their own owners' choices
        # The basis was last found to hold for these.
        self.terms: object = None
        self.epoch = 0
        self.is_whole = is_whole
        self.cursor = 0  # of the pass that indexes or retags it
        # For a stream: how far each group's reader has looked through what was passed over.
        self.cursors: dict[object, tuple[object, int]] = {}
        self.pending: set[int] | None = None  # locators to look at before any command does
        self.retag_at = NEVER  # until then, the tags alone may not tell an item's owner
        self.rows = self.reattributed = 0

    def confirm_basis(self, terms: object, epoch: int) -> None:
        """Note that the basis is still right for a record with these terms, in this epoch of terms."""
        self.terms = terms
        self.epoch = epoch

    def count_reattributed(self, step: int) -> None:
        self.reattributed += step


class ItemIndex:
    def __init__(self, spellings: Spellings) -> None:
        self.collections: dict[Entry, IndexedCollection] = {}
        # Collections that need the sweeper, each with those who wait for it.
        self.to_sweep: dict[Entry, list[Waiter]] = {}
        self.unsettled = self.to_sweep  # SHIM
        self.to_retag: set[IndexedCollection] = set()
        self.next_retag = NEVER
        self.damaged: set[Entry] = set()  # a part fails its check, so not all of their items are known
        self.has_work = asyncio.Event()
        self.next_due = NEVER
        self._spellings = spellings
        self._by_number: dict[int, IndexedCollection] = {}
        self._numbers = count()
        self._by_owner: SortedList[bytes] = SortedList()
        self._by_deadline: SortedList[bytes] = SortedList()
        self._dead = 0  # rows of collections that are gone

    def __len__(self) -> int:
        return len(self._by_owner) + len(self._by_deadline)

    def begin(self, entry: Entry, basis: object, *, is_whole: bool) -> IndexedCollection:
        self.drop(entry)
        indexed = IndexedCollection(next(self._numbers) & 0xFFFFFFFF, entry, basis, is_whole)
        self.collections[entry] = self._by_number[indexed.number] = indexed
        return indexed

    def drop(self, entry: Entry) -> None:
        self.damaged.discard(entry)
        if indexed := self.collections.pop(entry, None):
            del self._by_number[indexed.number]
            self.to_retag.discard(indexed)
            self._dead += max(indexed.rows, 0)

    def retag_by(self, indexed: IndexedCollection, instant: int) -> None:
        indexed.retag_at = min(indexed.retag_at, instant, NEVER - 1)
        self.next_retag = min(self.next_retag, indexed.retag_at)
        self.to_retag.add(indexed)

    def retagged(self, indexed: IndexedCollection, again_at: int) -> None:
        indexed.retag_at = NEVER
        self.to_retag.discard(indexed)
        if again_at != NEVER:
            self.retag_by(indexed, again_at)

    def request_sweep(self, entry: Entry, waiter: Waiter | None = None) -> None:
        waiters = self.to_sweep[entry] = self.to_sweep.pop(entry, [])  # the last is served first
        if waiter is not None:
            waiters.append(waiter)
        self.has_work.set()

    def unsettle(self, entry: Entry, waiter: Waiter | None = None) -> None:  # SHIM
        self.request_sweep(entry, waiter)

    def add_owner(self, indexed: IndexedCollection, locator: int, subject: Subject) -> None:
        if isinstance(subject.id, bytes):
            self._by_owner.add(_BY_OWNER.pack(subject.pseudonym, indexed.number, locator) + subject.id)
            self._spellings.add(subject.id, subject.pseudonym)
            indexed.rows += 1

    def remove_owner(self, indexed: IndexedCollection, locator: int, subject: Subject) -> None:
        if isinstance(subject.id, bytes):
            self._by_owner.discard(_BY_OWNER.pack(subject.pseudonym, indexed.number, locator) + subject.id)
            self._spellings.remove(subject.id, subject.pseudonym)
            indexed.rows -= 1

    def add_deadline(self, indexed: IndexedCollection, locator: int, instant: int) -> None:
        if instant < NEVER:
            self._by_deadline.add(_BY_DEADLINE.pack(instant, indexed.number, locator))
            self.next_due = min(self.next_due, instant)
            indexed.rows += 1

    def remove_deadline(self, indexed: IndexedCollection, locator: int, instant: int) -> None:
        if instant < NEVER:
            self._by_deadline.discard(_BY_DEADLINE.pack(instant, indexed.number, locator))
            indexed.rows -= 1

    def locate(self, pseudonym: bytes) -> dict[IndexedCollection, set[int]]:
        found: dict[IndexedCollection, set[int]] = {}
        for indexed, locator, _ in self._rows_of(pseudonym):
            found.setdefault(indexed, set()).add(locator)
        return found

    def locators(self, pseudonym: bytes, indexed: IndexedCollection) -> set[int]:
        return {locator for _, locator, _ in self._rows_of(pseudonym + indexed.number.to_bytes(4))}

    def refile(self, indexed: IndexedCollection, locator: int, instant: int) -> None:
        self.remove_deadline(indexed, locator, instant)
        self.add_deadline(indexed, locator, instant)

    def owner(self, pseudonym: bytes) -> bytes | None:
        """The id, while it has an item."""
        return next((owner for _, _, owner in self._rows_of(pseudonym)), None)

    def review(self, pseudonym: bytes) -> None:
        """After an owner's erasure or change of retention."""
        for indexed, locators in self.locate(pseudonym).items():
            self.put_pending(indexed, locators)

    def put_pending(self, indexed: IndexedCollection, locators: set[int]) -> None:
        if indexed.pending is None:
            indexed.pending = set()
        indexed.pending |= locators
        self.request_sweep(indexed.entry)

    def take_due(self, now: int) -> None:
        """Makes some of what is due pending. `next_due` tells whether that was all."""
        due = list(islice(self._by_deadline.irange(maximum=(now + 1).to_bytes(8)), _AT_ONCE))
        del self._by_deadline[: len(due)]
        for _, number, locator in map(_BY_DEADLINE.unpack, due):
            if indexed := self._by_number.get(number):
                indexed.rows -= 1
                self.put_pending(indexed, {locator})
        self.next_due = int.from_bytes(self._by_deadline[0][:8]) if self._by_deadline else NEVER

    def compact(self) -> Iterator[None]:
        """Takes the rows of collections that are gone away, if they are many. It pauses at each step."""
        if not self._dead or 8 * self._dead < len(self) > _AT_ONCE:
            return
        self._dead = 0
        for rows, at in ((self._by_owner, PSEUDONYM_BYTES), (self._by_deadline, 8)):
            last = b""
            while some := list(islice(rows.irange(last, inclusive=(False, True)), _AT_ONCE)):
                for last in some:
                    if int.from_bytes(last[at : at + 4]) not in self._by_number:
                        rows.remove(last)
                        if rows is self._by_owner:
                            self._spellings.remove(last[_BY_OWNER.size :], last[:PSEUDONYM_BYTES])
                yield

    def _rows_of(self, prefix: bytes) -> Iterator[tuple[IndexedCollection, int, bytes]]:
        for row in self._by_owner.irange(prefix):
            if not row.startswith(prefix):
                return
            _, number, locator = _BY_OWNER.unpack_from(row)
            if indexed := self._by_number.get(number):
                yield indexed, locator, row[_BY_OWNER.size :]
