"""Knows where each owner's items lie, and when each item is due. Nothing else of an item is kept in memory.

A collection is indexed by reading all of it, and from then on by the commits that change it. A *locator*
leads to an item within its collection, and perhaps to a few others.

The index only notes what is to be done, and the sweeper does it. A collection is in `to_sweep` while it may
need indexing, or has `pending` items that may be erased or expired. Commands on such a collection wait.

Dropping a collection only forgets its number, since finding its rows would take a pass over all rows.
Readers skip the rows of unknown numbers, and `compact` takes them away later.
"""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Final

from sortedcontainers import SortedList

from gdpruler.errors import GdprulerError
from gdpruler.policy.retention import NEVER
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.index.entries import Entry, Subject
from gdpruler.storage.index.owners import Spellings
from gdpruler.storage.records.addresses import PSEUDONYM_BYTES

# There are millions of rows, so each is one string of bytes. A row by owner has a pseudonym, a collection's
# number and a locator, followed by the owner's id. A row by deadline has an instant, a number and a locator.
_BY_OWNER: Final = struct.Struct(f">{PSEUDONYM_BYTES}sIQ")
_BY_DEADLINE: Final = struct.Struct(">QIQ")
_INSTANT_BYTES: Final = 8
_NUMBER_BYTES: Final = 4
_LAST_NUMBER: Final = 0xFFFFFFFF
_ROWS_AT_ONCE: Final = 2048
# A large index is compacted once this part of its rows is dead.
_DEAD_ONE_IN: Final = 8

# Told None when the sweeper has finished with a collection, or why it could not.
SweepWaiter = Callable[[GdprulerError | None], None]


class IndexedCollection:
    """What the index knows of one collection with items."""

    __slots__ = (
        "basis",
        "cursor",
        "cursors",
        "entry",
        "epoch",
        "has_had_owners",
        "is_whole",
        "number",
        "pending",
        "reattributed",
        "retag_at",
        "rows",
        "terms",
        "unnamed",
    )

    def __init__(self, number: int, entry: Entry, basis: object, is_whole: bool) -> None:
        self.number = number
        self.entry = entry
        # All that its items were judged by, but for their own owners' choices.
        self.basis = basis
        # The basis was last found to be right for these.
        self.terms: object = None
        self.epoch = 0
        # Whether every item has been indexed.
        self.is_whole = is_whole
        # The place of the pass that indexes or retags it.
        self.cursor = 0
        # For a stream: how far each group's reader has looked through what was passed over.
        self.cursors: dict[object, tuple[object, int]] = {}
        # Locators that the sweeper must look at before any command does.
        self.pending: set[int] | None = None
        # Until it has been retagged, the tags alone may not tell an item's owner.
        self.retag_at = NEVER
        self.rows = 0
        self.reattributed = 0
        self.unnamed = 0  # items that name nobody
        self.has_had_owners = False  # whether any item was ever filed under an owner of its own

    def confirm_basis(self, terms: object, epoch: int) -> None:
        """Note that the basis is still right for a record with these terms, in this epoch of terms."""
        self.terms = terms
        self.epoch = epoch

    def count_reattributed(self, step: int) -> None:
        self.reattributed += step

    def note_indexed_to(self, cursor: int) -> None:
        """Note how far the items have been indexed. As in Redis's SCAN, 0 is the end."""
        self.cursor = cursor
        self.is_whole = not cursor

    def begin_retagging(self, now: int) -> None:
        """Fix the instant that the pass goes by, however long it takes."""
        self.retag_at = now

    def note_retagged_to(self, cursor: int) -> None:
        self.cursor = cursor

    def some_pending(self, count: int) -> set[int]:
        return set(islice(self.pending or (), count))

    def note_reviewed(self, locators: set[int]) -> None:
        if self.pending is not None:
            self.pending -= locators


class ItemIndex:
    def __init__(self, spellings: Spellings) -> None:
        self.collections: dict[Entry, IndexedCollection] = {}
        # The collections that need the sweeper, each with those who wait for it. The last is served first.
        self.to_sweep: dict[Entry, list[SweepWaiter]] = {}
        self.has_work = asyncio.Event()
        # Plain hashes among them that are to be tagged, since a field is about to get a lifetime.
        self.to_tag: set[Entry] = set()
        self.to_retag: set[IndexedCollection] = set()
        # No collection is to be retagged, and no item is due, before these instants.
        self.next_retag = NEVER
        self.next_due = NEVER
        # A part of each fails its check, so not all of their items are known.
        self.damaged: set[Entry] = set()
        self.id_bytes = 0  # of the owners' ids in all rows
        self._with_unnamed: set[IndexedCollection] = set()
        self._spellings = spellings
        self._by_number: dict[int, IndexedCollection] = {}
        self._next_number = 0
        self._by_owner: SortedList[bytes] = SortedList()
        self._by_deadline: SortedList[bytes] = SortedList()
        # Whether any row was ever added. Most stores have no items, and need not count them at each commit.
        self._has_rows = False
        self._dead_rows = 0

    @property
    def row_count(self) -> int:
        if not self._has_rows:
            return 0
        return len(self._by_owner) + len(self._by_deadline)

    # Collections.

    def begin(self, entry: Entry, basis: object, *, is_whole: bool) -> IndexedCollection:
        """Start the collection's index afresh, with no items."""
        self.drop(entry)
        indexed = IndexedCollection(self._next_number, entry, basis, is_whole)
        self._next_number = (self._next_number + 1) & _LAST_NUMBER
        self.collections[entry] = indexed
        self._by_number[indexed.number] = indexed
        return indexed

    def drop(self, entry: Entry) -> None:
        if self.damaged:
            self.damaged.discard(entry)
        if entry in self.collections:
            indexed = self.collections.pop(entry)
            del self._by_number[indexed.number]
            self.to_retag.discard(indexed)
            self._with_unnamed.discard(indexed)
            self._dead_rows += max(indexed.rows, 0)

    def mark_damaged(self, entry: Entry) -> None:
        self.damaged.add(entry)

    def mark_sound(self, entry: Entry) -> None:
        self.damaged.discard(entry)

    def count_unnamed(self, indexed: IndexedCollection, step: int) -> None:
        indexed.unnamed += step
        # In a person's collection such items are that person's, and there may be very many of those.
        if indexed.unnamed > 0 and indexed.entry.subject.id == NOBODY:
            self._with_unnamed.add(indexed)
        else:
            self._with_unnamed.discard(indexed)

    def may_have_owners(self, entry: Entry) -> bool:
        """Return whether any of a collection's items may have an owner of its own."""
        policy = entry.group.policy
        if policy is not None and policy.item_owner is not None:
            return True
        indexed = self.collections.get(entry)
        return indexed is None or not indexed.is_whole or indexed.has_had_owners

    def unattributed_count(self, now: int) -> int:
        """Return how many items should name a person and do not, in collections that are no person's."""
        count = 0
        for indexed in self._with_unnamed:
            entry = indexed.entry
            policy = entry.group.policy
            should_name = policy is not None and policy.item_owner is not None and entry.subject.id == NOBODY
            if should_name and entry.is_live(entry.terms, now):
                count += indexed.unnamed
        return count

    # Work for the sweeper.

    def request_sweep(self, entry: Entry, waiter: SweepWaiter | None = None) -> None:
        """Have the sweeper look at the collection next, and then tell the waiter."""
        waiters = self.to_sweep.pop(entry, [])
        if waiter is not None:
            waiters.append(waiter)
        self.to_sweep[entry] = waiters
        self.has_work.set()

    def request_tags(self, entry: Entry) -> None:
        self.to_tag.add(entry)
        self.request_sweep(entry)

    def next_to_sweep(self, count: int) -> list[Entry]:
        return list(islice(reversed(self.to_sweep), count))

    def finish_sweep(self, entry: Entry, failure: GdprulerError | None) -> None:
        self._tell_waiters(entry, failure)
        del self.to_sweep[entry]
        self.to_tag.discard(entry)

    def fail_waiters(self, failure: GdprulerError) -> None:
        """Tell all who wait that the sweeper cannot go on for now. The collections still need it."""
        for entry in list(self.to_sweep):
            self._tell_waiters(entry, failure)

    def review(self, pseudonym: bytes) -> None:
        """Make all of an owner's items pending, after an erasure or a change of their retention."""
        for indexed, locators in self.locate(pseudonym).items():
            self._add_pending(indexed, locators)

    def take_due(self, now: int) -> None:
        """Make some of the items that are due pending. `next_due` tells whether that was all."""
        end = (now + 1).to_bytes(_INSTANT_BYTES, "big")
        due = list(islice(self._by_deadline.irange(maximum=end), _ROWS_AT_ONCE))
        del self._by_deadline[: len(due)]
        for row in due:
            _, number, locator = _BY_DEADLINE.unpack(row)
            indexed = self._by_number.get(number)
            if indexed is not None:
                indexed.rows -= 1
                self._add_pending(indexed, {locator})
        if self._by_deadline:
            self.next_due = int.from_bytes(self._by_deadline[0][:_INSTANT_BYTES], "big")
        else:
            self.next_due = NEVER

    def retag_by(self, indexed: IndexedCollection, instant: int) -> None:
        """Have the collection's tags rewritten at the instant, or earlier."""
        indexed.retag_at = min(indexed.retag_at, instant, NEVER - 1)
        self.next_retag = min(self.next_retag, indexed.retag_at)
        self.to_retag.add(indexed)

    def take_retags(self, now: int) -> list[Entry]:
        """Return the collections whose retagging is due. The caller must see each through."""
        if now < self.next_retag:
            return []
        due: list[Entry] = []
        self.next_retag = NEVER
        for indexed in self.to_retag:
            if indexed.retag_at <= now:
                due.append(indexed.entry)
            else:
                self.next_retag = min(self.next_retag, indexed.retag_at)
        return due

    def retagged(self, indexed: IndexedCollection, again_at: int) -> None:
        indexed.retag_at = NEVER
        self.to_retag.discard(indexed)
        if again_at != NEVER:
            self.retag_by(indexed, again_at)

    # Rows.

    def add_owner(self, indexed: IndexedCollection, locator: int, subject: Subject) -> None:
        indexed.has_had_owners = True
        owner = subject.id
        if isinstance(owner, bytes):
            self._by_owner.add(_BY_OWNER.pack(subject.pseudonym, indexed.number, locator) + owner)
            self._spellings.add(owner, subject.pseudonym)
            self.id_bytes += len(owner)
            self._has_rows = True
            indexed.rows += 1

    def remove_owner(self, indexed: IndexedCollection, locator: int, subject: Subject) -> None:
        owner = subject.id
        if isinstance(owner, bytes):
            self._discard_by_owner(_BY_OWNER.pack(subject.pseudonym, indexed.number, locator) + owner)
            indexed.rows -= 1

    def add_deadline(self, indexed: IndexedCollection, locator: int, instant: int) -> None:
        if instant < NEVER:
            self._by_deadline.add(_BY_DEADLINE.pack(instant, indexed.number, locator))
            if instant < self.next_due:
                self.next_due = instant
            self._has_rows = True
            indexed.rows += 1

    def remove_deadline(self, indexed: IndexedCollection, locator: int, instant: int) -> None:
        if instant < NEVER:
            self._by_deadline.discard(_BY_DEADLINE.pack(instant, indexed.number, locator))
            indexed.rows -= 1

    def refile(self, indexed: IndexedCollection, locator: int, instant: int) -> None:
        """File the item under the instant, whether or not it is there already."""
        self.remove_deadline(indexed, locator, instant)
        self.add_deadline(indexed, locator, instant)

    def locate(self, pseudonym: bytes) -> dict[IndexedCollection, set[int]]:
        """Return the collections in which the owner has items, each with the items' locators."""
        found: dict[IndexedCollection, set[int]] = {}
        for indexed, locator, _ in self._rows_from(pseudonym):
            found.setdefault(indexed, set()).add(locator)
        return found

    def locators(self, pseudonym: bytes, indexed: IndexedCollection) -> set[int]:
        prefix = pseudonym + indexed.number.to_bytes(_NUMBER_BYTES, "big")
        return {locator for _, locator, _ in self._rows_from(prefix)}

    def owner(self, pseudonym: bytes) -> bytes | None:
        """Return the id behind the pseudonym, as long as it has an item."""
        for _, _, owner in self._rows_from(pseudonym):
            return owner
        return None

    @property
    def needs_compaction(self) -> bool:
        if not self._dead_rows:
            return False
        return self.row_count <= _ROWS_AT_ONCE or _DEAD_ONE_IN * self._dead_rows >= self.row_count

    def compact(self) -> Iterator[None]:
        """Take away the rows of collections that are gone. It yields wherever others may have a turn."""
        self._dead_rows = 0
        for rows in _stretches(self._by_owner):
            for row in rows:
                if self._is_dead(row, PSEUDONYM_BYTES):
                    self._discard_by_owner(row)
            yield None
        for rows in _stretches(self._by_deadline):
            for row in rows:
                if self._is_dead(row, _INSTANT_BYTES):
                    self._by_deadline.remove(row)
            yield None

    def _discard_by_owner(self, row: bytes) -> None:
        try:
            self._by_owner.remove(row)
        except ValueError:
            return
        owner = row[_BY_OWNER.size :]
        self._spellings.remove(owner, row[:PSEUDONYM_BYTES])
        self.id_bytes -= len(owner)

    def _is_dead(self, row: bytes, number_at: int) -> bool:
        return int.from_bytes(row[number_at : number_at + _NUMBER_BYTES], "big") not in self._by_number

    def _add_pending(self, indexed: IndexedCollection, locators: set[int]) -> None:
        if indexed.pending is None:
            indexed.pending = set()
        indexed.pending |= locators
        self.request_sweep(indexed.entry)

    def _tell_waiters(self, entry: Entry, failure: GdprulerError | None) -> None:
        waiters = self.to_sweep[entry]
        while waiters:
            waiter = waiters.pop(0)
            waiter(failure)

    def _rows_from(self, prefix: bytes) -> Iterator[tuple[IndexedCollection, int, bytes]]:
        """Yield the collection, locator and owner's id of each live row by owner that has the prefix."""
        for row in self._by_owner.irange(prefix):
            if not row.startswith(prefix):
                return
            _, number, locator = _BY_OWNER.unpack_from(row)
            indexed = self._by_number.get(number)
            if indexed is not None:
                yield indexed, locator, row[_BY_OWNER.size :]


def _stretches(rows: SortedList[bytes]) -> Iterator[list[bytes]]:
    """Yield the rows in order, some at a time. They may change between two steps."""
    last = b""
    while stretch := list(islice(rows.irange(last, inclusive=(False, True)), _ROWS_AT_ONCE)):
        last = stretch[-1]
        yield stretch
