"""One command's collections with items: opens them for a handler, or replaces, copies or deletes them.

Replacing or deleting a whole collection removes each of its items, so each is decided. The items that the
caller may not remove stay under the key.
"""

from __future__ import annotations

from typing import Final, NamedTuple

from gdpruler.commands.spec import READ, WRITE
from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.streams import Stream, id_of
from gdpruler.datatypes.tagged import (
    REMOVAL_EVENTS,
    Row,
    Tagged,
    TaggedHash,
    TaggedList,
    TaggedSet,
    TaggedSortedSet,
    TaggedStream,
    new_tagged,
    plain_rows,
)
from gdpruler.datatypes.values import Value
from gdpruler.errors import Denied, IntegrityError
from gdpruler.monitor.authorizer import NOT_OWNER
from gdpruler.monitor.execution.items.gate import MUST_KEEP_OWNER_AND_AGE, ItemGate, ItemRequest
from gdpruler.monitor.execution.items.named_views import HashView, NamedRows, SetView, SortedSetView
from gdpruler.monitor.execution.items.streams import StreamView
from gdpruler.monitor.execution.items.views import ListView
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.policy.decision import Decision
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import WITH_RECORD, ItemEntries
from gdpruler.storage.record import Record

# A controller deletes a larger collection without a look at each item, and the log then has only its key.
MOST_LOGGED_ITEMS: Final = 10_000
_HAS_RETENTION: Final = Decision(False, "rule")
_HELD: Final = Decision(False, "held")


class _Remainder(NamedTuple):
    """What is left of a collection after the caller has removed all that it may."""

    gate: ItemGate
    denial: Denied  # why the first of the remaining items stays
    removed: int


class ItemCollections:
    def __init__(self, transaction: Transaction, request: ItemRequest, keyspace: Keyspace) -> None:
        self._transaction = transaction
        self._request = request
        self._keyspace = keyspace

    def open(self, record: Record, rights: int, kind: Kind) -> Collection:
        """Return a view that implements the interface of that kind. The record need not exist."""
        gate = self._gate(record, rights, kind)
        stored = gate.stored
        if isinstance(stored, TaggedList):
            return ListView(gate, stored)
        if isinstance(stored, TaggedHash):
            return HashView(NamedRows(gate, stored, self._keyspace))
        if isinstance(stored, TaggedSet):
            return SetView(NamedRows(gate, stored, self._keyspace))
        if isinstance(stored, TaggedSortedSet):
            return SortedSetView(NamedRows(gate, stored, self._keyspace), stored)
        assert isinstance(stored, TaggedStream)
        return StreamView(gate, stored, self._keyspace)

    def delete(self, record: Record, rights: int) -> bool:
        """Delete what the caller may of a collection, and return whether anything has gone."""
        remainder = self._clear(record, rights)
        if remainder is None:
            self._transaction.delete(record)
            self._transaction.announce(record, "del")
            return True
        if remainder.removed:
            self._transaction.overwrite(record, remainder.gate.stored, record.written)
            self._transaction.announce(record, REMOVAL_EVENTS[record.kind])
        return remainder.removed > 0

    def replacement(self, record: Record, rights: int, value: Value) -> Value:
        """Return what is to be stored when a handler writes `value` under a key with items.

        A view has decided on its items as it went. A string or a plain collection replaces the whole value.
        """
        if not isinstance(value, bytes):
            storable = value.storable()
            if isinstance(storable, Tagged):
                return storable
        if self._has_tags_only_for_lifetimes(record, rights):
            self._transaction.change(record)
            record.make_plain()
            return value
        if isinstance(value, bytes):
            remainder = self._clear(record, rights)
            if remainder is not None:
                raise remainder.denial
            return value
        replaced = self._ageing_items(record, rights)
        gate = self._emptied(record, rights, value.kind)
        for row in plain_rows(value):
            self._add(gate, row, WRITE, replaced)
        _take_over_groups(gate.stored, value)
        return gate.stored

    def copy(self, source: Record, target: Record, *, moves: bool) -> Tagged:
        """Return the target's new value. A copy takes the readable items, and a move all, with their tags."""
        origin = self._gate(source, READ, source.kind)
        rows = origin.stored.rows()
        if not moves:
            rows = origin.readable(rows)
        replaced = self._ageing_items(target, WRITE)
        gate = self._emptied(target, WRITE, source.kind)
        self._transaction.itemize(target)
        for row in rows:
            item = origin.entries.stored(row)
            if item.terms.stamp.spared and item.version != WITH_RECORD:
                raise self._request.deny(item, source, _HELD, "")
            self._request.carry_only(source, row, item)
            self._add(gate, row, 0 if moves else WRITE, replaced)
            if moves:
                gate.note_moved(item)
        _take_over_groups(gate.stored, origin.stored.items)
        return gate.stored

    def require_plain(self, record: Record, value: Collection, *, is_whole: bool) -> None:
        """Refuse to move an item with an owner or a retention of its own to a key whose items have none."""
        request = self._request
        names = [row.name for row in plain_rows(value)] if is_whole else list(request.carried)
        for name in names:
            carried = request.carried.get(name)
            if carried is None:
                continue
            item = carried.item
            if item.version != WITH_RECORD and item.subject.id != record.subject.id:
                raise request.deny(item, carried.source, NOT_OWNER, MUST_KEEP_OWNER_AND_AGE)
            if item.group.shape.stamp.policy_retention:
                raise request.deny(item, carried.source, _HAS_RETENTION, MUST_KEEP_OWNER_AND_AGE)

    def _gate(self, record: Record, rights: int, kind: Kind) -> ItemGate:
        if not record.exists:
            return self._new(record, rights, kind)
        stored = self._transaction.tagged_value(record)
        entries = self._request.store.items.open(record, stored)
        if self._request.caller.owner is not None and record.subject.id == NOBODY:
            stored = self._own_items(stored, entries)
        return ItemGate(self._request, record, rights, stored, entries)

    def _new(self, record: Record, rights: int, kind: Kind) -> ItemGate:
        if rights & WRITE:
            self._transaction.require_upgraded("a collection with items")
        items = self._request.store.items
        stored = new_tagged(kind, items.basis(record))
        stored.use_undo_log(self._transaction.undo)
        return ItemGate(self._request, record, rights, stored, items.open(record, stored))

    def _own_items(self, stored: Tagged, entries: ItemEntries) -> Tagged:
        """Return a copy with only the caller's items, which is all that an owner sees of nobody's collection.

        The copy is never stored.
        """
        caller = self._request.caller
        locators = entries.locators_of(caller.spellings)
        locators.update([change.locator for change in stored.changes])  # the index has yet to hear of these
        own = new_tagged(stored.kind)
        for row in stored.located(locators):
            item = entries.stored(row)
            if caller.owns(item.subject.id, item.terms) and item.is_live(item.terms, self._request.now):
                own.add(row.name, row.value, row.tag)
                if isinstance(own, TaggedStream):
                    own.stream.count_added(id_of(row.name))
        return own

    def _clear(self, record: Record, rights: int) -> _Remainder | None:
        """Decide on the removal of each item. If some must stay, remove the others, and return the rest.

        None means that the whole value may go. Nothing has been removed then.
        """
        if not record.exists or record.kind is Kind.STRING or not record.itemized or record.is_damaged:
            return None
        if self._has_tags_only_for_lifetimes(record, rights):
            return None
        removes_all = self._request.removes_all()
        try:
            gate = self._gate(record, rights, record.kind)
            if removes_all and len(gate.stored) > MOST_LOGGED_ITEMS and not self._may_be_held(record):
                return None
            request = self._request.as_deletion() if rights & WRITE else self._request
            deleting = ItemGate(request, record, rights, gate.stored, gate.entries)
            removable, denial = deleting.removable(gate.stored.rows())
        except NotLoaded as miss:
            # A controller must be able to delete a collection with a damaged part.
            if removes_all and isinstance(self._transaction.failure_of(miss), IntegrityError):
                return None
            raise
        if denial is None:
            return None
        gate.remove(removable)
        return _Remainder(gate, denial, len(removable))

    def _has_tags_only_for_lifetimes(self, record: Record, rights: int) -> bool:
        """Return whether a record is a hash that goes as a plain one would, with no look at its fields."""
        policy = record.terms.policy
        has_items = policy is not None and policy.items is not None
        if has_items or not record.exists or record.kind is not Kind.HASH or record.is_damaged:
            return False
        try:
            gate = self._gate(record, rights, Kind.HASH)
        except NotLoaded as miss:
            if isinstance(self._transaction.failure_of(miss), IntegrityError):
                return False
            raise
        stored = gate.stored
        return isinstance(stored, TaggedHash) and stored.has_lifetimes and gate.entries.names_nobody(stored)

    def _may_be_held(self, record: Record) -> bool:
        policy = record.terms.policy
        if policy is not None and policy.hold:
            return True
        return self._request.store.ledger.erasures.have_left_something

    def _emptied(self, record: Record, rights: int, kind: Kind) -> ItemGate:
        """Return a new collection, or what the caller may not remove of the old one."""
        remainder = self._clear(record, rights)
        if remainder is None:
            return self._new(record, rights, kind)
        if kind is not record.kind or kind is Kind.STREAM:  # the ids of two streams do not mix
            raise remainder.denial
        return remainder.gate

    def _ageing_items(self, record: Record, rights: int) -> dict[bytes, Entry]:
        """Return by name the live items under a `maxAge`, whose age a rebuilt collection must not reset."""
        policy = record.terms.policy
        if policy is None or not policy.for_items.max_age:
            return {}
        if not record.exists or record.kind is Kind.STRING or not record.itemized or record.is_damaged:
            return {}
        gate = self._gate(record, rights, record.kind)
        # Of equal elements in a list, the first is kept.
        items = {row.name: gate.entries.stored(row) for row in reversed(gate.stored.rows())}
        return {name: item for name, item in items.items() if item.is_live(item.terms, self._request.now)}

    def _add(self, gate: ItemGate, row: Row, rights: int, replaced: dict[bytes, Entry]) -> None:
        stored = gate.stored
        there = stored.get(row.name)
        if there is not None:
            _, denial = gate.removable([there])
            assert denial is not None, "only an item that had to stay can be in the way"
            raise denial
        tag, item = gate.tag(row.name, row.value, None, rights, replaced.get(row.name))
        stored.note(stored.add(row.name, row.value, tag), None, item)


def _take_over_groups(target: Tagged, source: Collection) -> None:
    if isinstance(target, TaggedStream):
        assert isinstance(source, Stream)
        target.stream.take_over(source)
