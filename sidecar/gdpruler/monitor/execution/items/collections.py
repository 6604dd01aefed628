"""One command's collections with items: opens them for a handler, or replaces, copies or deletes them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

from gdpruler.commands.spec import READ, WRITE
from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.streams import Stream, id_of
from gdpruler.datatypes.tagged import (
    REMOVAL_EVENTS,
    TAGGED_KINDS,
    Row,
    Tagged,
    TaggedHash,
    TaggedStream,
    plain_rows,
)
from gdpruler.datatypes.values import Value
from gdpruler.errors import Denied, IntegrityError
from gdpruler.monitor.authorizer import NOT_OWNER
from gdpruler.monitor.execution.items.gate import KEEPS, ItemGate, ItemRequest
from gdpruler.monitor.execution.items.streams import StreamView
from gdpruler.monitor.execution.items.views import HashView, ListView, SetView, SortedSetView, View
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.policy.decision import Decision
from gdpruler.policy.sources import NOBODY
from gdpruler.storage.index.items import IndexedCollection
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record

# A controller deletes a larger collection without a look at each item, and the log then has only its key.
MOST_LOGGED_ITEMS = 10_000
_AGED, _HELD = Decision(False, "rule"), Decision(False, "held")
_VIEWS: dict[Kind, type[View]] = {
    each.kind: each for each in (HashView, SetView, ListView, SortedSetView, StreamView)
}


class ItemCollections:
    def __init__(
        self, transaction: Transaction, request: ItemRequest, keyspace: Keyspace | Callable[[View], None]
    ) -> None:
        def update(view: View) -> None:
            assert not callable(keyspace)
            keyspace.update(view.gate.record.name, view.stored, "")

        save = keyspace if callable(keyspace) else update  # SHIM
        self._transaction = transaction
        self._request = request
        self._save = save

    def open(self, record: Record, rights: int, kind: Kind) -> Collection:
        return cast(Collection, _VIEWS[kind](self._gate(record, rights, kind), self._save, self._amend))

    def delete(self, record: Record, rights: int) -> bool:
        """Whether anything has gone. The key stays while it has items that the caller may not remove."""
        gate, kept, removed = self._clear(record, rights)
        if gate is None or kept is None:
            self._transaction.delete(record)
            self._transaction.announce(record, "del")
        elif removed:
            self._transaction.overwrite(record, gate.stored, record.written)
            self._transaction.announce(record, REMOVAL_EVENTS[record.kind])
        return bool(removed) or not kept

    def replacement(self, record: Record, rights: int, value: Value) -> Value:
        """What a write of a whole plain value leaves under an itemized key."""
        if isinstance(value, bytes):
            if kept := self._clear(record, rights)[1]:
                raise kept
            return value
        if isinstance(storable := value.storable(), Tagged):
            return storable
        gate = self._emptied(record, rights, value.kind)
        for row in plain_rows(value):
            self._add(gate, row, WRITE)
        if isinstance(value, Stream):
            cast(TaggedStream, gate.stored).items.take_over(value)
        return gate.stored

    def copy(self, source: Record, target: Record, *, moves: bool) -> Tagged:
        """A copy takes the readable items, and a move carries all. Each keeps its own tag."""
        origin = self._gate(source, READ, source.kind)
        rows = origin.stored.rows() if moves else list(origin.permitted(origin.stored.rows()))
        gate = self._emptied(target, WRITE, source.kind)
        target.itemized = True
        for row in rows:
            item = origin.item(row)
            if item.terms.stamp.spared and item.version != WITH_RECORD:
                raise origin.refuse(item, _HELD, "")
            self._request.carried.clear()
            origin.carry(row, item)
            self._add(gate, row, 0 if moves else WRITE)
        if isinstance(origin.stored, TaggedStream):
            cast(TaggedStream, gate.stored).items.take_over(origin.stored.items)
        return gate.stored

    def require_plain(self, record: Record, value: Collection, *, is_whole: bool) -> None:
        """For a move to a key whose items have no owners or ages of their own."""
        request = self._request
        for name in [row.name for row in plain_rows(value)] if is_whole else request.carried:
            if carried := request.carried.get(name):
                item, digest = carried.item, carried.source.digest
                is_anothers = item.version != WITH_RECORD and item.subject.id != record.subject.id
                if is_anothers or item.group.shape.stamp.policy_retention:
                    decision = NOT_OWNER if is_anothers else _AGED
                    raise request.authorizer.deny(
                        request.caller, request.operation, decision, item, digest, KEEPS
                    )

    def _amend(self, view: View) -> None:
        record = view.gate.record
        self._transaction.overwrite(record, view.stored, record.written)

    def _gate(self, record: Record, rights: int, kind: Kind) -> ItemGate:
        if not record.exists:
            return self._new(record, rights, kind)
        found: Any = self._transaction.tagged(record)
        stored = found[0] if isinstance(found, tuple) else found  # SHIM
        indexed = self._request.store.items.indexed(record, stored)
        if record.subject.id == NOBODY and self._request.caller.owner is not None:
            stored = self._own_part(ItemGate(self._request, record, READ, stored, indexed), indexed)
        return ItemGate(self._request, record, rights, stored, indexed)

    def _new(self, record: Record, rights: int, kind: Kind) -> ItemGate:
        if rights & WRITE:
            self._transaction.require_upgraded("a collection with items")
        stored = TAGGED_KINDS[kind]()
        stored.parts.undo, stored.basis = self._transaction.undo, self._request.store.items.basis(record)
        return ItemGate(self._request, record, rights, stored, None)

    def _own_part(self, gate: ItemGate, indexed: IndexedCollection | None) -> Tagged:
        """Of a collection of nobody's, an owner sees only their own items. This part is never stored."""
        store, stored, now = self._request.store, gate.stored, self._request.now
        locators = {locator for locator, _, _ in stored.changes}
        for spelling in self._request.caller.spellings if indexed else ():
            assert indexed is not None
            locators |= store.index.items.locators(store.addresses.pseudonym(spelling), indexed)
        own = TAGGED_KINDS[stored.kind]()
        for row in stored.located(locators):
            item = gate.item(row)
            if self._request.caller.owns(item.subject.id, item.terms) and item.is_live(item.terms, now):
                own.add(row.name, row.value, row.tag)
                if isinstance(own, TaggedStream):
                    own.items.count_added(id_of(row.name))
        return own

    def _clear(self, record: Record, rights: int) -> tuple[ItemGate | None, Denied | None, int]:
        """Decides on the removal of each item. If one must stay, the others are removed, and it tells why."""
        if not (record.exists and record.kind and record.itemized) or record.is_damaged:
            return None, None, 0
        removes_all, policy = self._request.removes_all, record.terms.policy
        try:
            gate = self._gate(record, rights, record.kind)
            may_be_held = (policy and policy.hold) or self._request.store.ledger.erasure_scopes
            if removes_all and len(gate.stored) > MOST_LOGGED_ITEMS and not may_be_held:
                return None, None, 0
            removed, kept = gate.removable(gate.stored.rows())
        except NotLoaded as miss:
            if removes_all and isinstance(self._transaction.failure_of(miss), IntegrityError):
                return None, None, 0
            raise
        if kept:
            gate.remove(removed)
        return gate, kept, len(removed)

    def _emptied(self, record: Record, rights: int, kind: Kind) -> ItemGate:
        """A new collection, or what the caller may not remove of the old one."""
        gate, kept, _ = self._clear(record, rights)
        if gate is None or kept is None:
            return self._new(record, rights, kind)
        if kind is not record.kind or kind is Kind.STREAM:  # the ids of two streams do not mix
            raise kept
        return gate

    def _add(self, gate: ItemGate, row: Row, rights: int) -> None:
        stored = gate.stored
        if isinstance(stored, TaggedHash) and (there := stored.get(row.name)):
            raise gate.removable([there])[1] or AssertionError("it had to stay")
        tag, item = gate.tag(row.name, row.value, None, rights)
        stored.note(stored.add(row.name, row.value, tag), None, item)
