"""Decides, logs and tags the items of one collection, for one command."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gdpruler.commands.spec import DELETE, READ
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.tagged import AGE, TAG, Row, Tagged
from gdpruler.errors import Denied
from gdpruler.monitor.authorizer import CALLERS_FAULTS, CREATED, NOT_OWNER, Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import CONTROLLER
from gdpruler.policy.retention import NEVER, shortest
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry, Reattributed
from gdpruler.storage.index.items import IndexedCollection
from gdpruler.storage.items import WITH_RECORD, named_by, pack_tag
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

_GONE = Decision(False, "erased")
KEEPS = "an item moves only to where it keeps its owner and age"


class Carried(NamedTuple):
    """An item that a command has read in order to move it."""

    source: Record
    tag: bytes
    item: Entry


@dataclass(slots=True)
class ItemRequest:
    """What the gates of one command share."""

    store: Store
    authorizer: Authorizer
    caller: Caller
    operation: str
    now: int
    sources: list[Record] | None  # of a command that moves data
    carried: dict[bytes, Carried] = field(default_factory=dict)

    @property
    def removes_all(self) -> bool:
        """A controller, unless it acts for an owner, also removes items that it may not read."""
        return self.caller.identity.role == CONTROLLER and self.caller.owner is None


class ItemGate:
    def __init__(
        self,
        request: ItemRequest,
        record: Record,
        rights: int,
        stored: Tagged,
        indexed: IndexedCollection | None,
    ) -> None:
        self.request = request
        self.record = record
        self.rights = rights
        self.stored = stored
        self.indexed = indexed
        self._entry = request.store.items.entry
        self._rederives = indexed is None or indexed.retag_at < NEVER
        self._known = {} if self._rederives else request.store.items.known(record)
        self._last: tuple[Row, Entry] | None = None
        # One decision, and one entry in the log, for each owner.
        self._decided: dict[tuple[object, ...], Denied | None] = {}

    def item(self, row: Row) -> Entry:
        if self._last and self._last[0] is row:
            return self._last[1]
        if known := self._known.get(row.tag[AGE.size :]):
            version, written = AGE.unpack_from(row.tag)
            item = Entry(self.record.name, known[0], known[1], version, written << 64)
        else:
            item = self._entry(self.record, row, self._rederives, self.stored.kind)
        self._last = row, item
        return item

    def denial(self, item: Entry, rights: int, terms: Terms | None = None) -> Denied | None:
        if item.version == WITH_RECORD:
            return None  # the key's decision covers it
        request, terms = self.request, terms or item.terms
        question = item.subject.id, terms, rights
        if question in self._decided:
            return self._decided[question]
        denial = None
        try:
            request.authorizer.require(
                request.caller, request.operation, rights, item, self.record.digest, request.now
            )
        except Denied as denied:
            denial = denied.with_traceback(None)
        if not (terms.hold or (terms.policy and terms.policy.rules)):  # these may depend on the item's age
            self._decided[question] = denial
        return denial

    def require(self, item: Entry, rights: int) -> None:
        if denial := self.denial(item, rights):
            raise denial

    def refuse(self, item: Entry, decision: Decision, message: str, record: Record | None = None) -> Denied:
        request, digest = self.request, (record or self.record).digest
        return request.authorizer.deny(request.caller, request.operation, decision, item, digest, message)

    def is_readable(self, row: Row) -> bool:
        """For an item that is only counted. It logs nothing."""
        item, request = self.item(row), self.request
        return item.is_live(item.terms, request.now) and (
            item.version == WITH_RECORD
            or request.authorizer.decide(request.caller, READ, item, request.now).allowed
        )

    def permitted(self, rows: Iterable[Row], rights: int = READ) -> Iterator[Row]:
        """Leaves out what is hidden from the caller. Each is decided only when it is asked for."""
        now, moves = self.request.now, self.request.sources is not None
        for row in rows:
            item = self.item(row)
            if item.is_live(terms := item.terms, now) and not self.denial(item, rights, terms):
                if moves:
                    self.carry(row, item)
                yield row

    def named(self, name: bytes, row: Row | None, *, hides: bool = False) -> Row | None:
        """Decides for the owner of a named item, whether it is there or not. With `hides` it never raises."""
        item = None if row is None else self.item(row)
        if item is not None and not item.is_live(item.terms, self.request.now):
            item = row = None
        if item is None:
            policy = self.record.terms.policy
            source = policy and policy.item_owner
            if hides or not source or (source.kind == "json" and self.stored.kind is Kind.HASH):
                return None
            item = self._entry(
                self.record,
                Row(0, name, name, self._fresh(named_by(source, self.stored.kind, name, name))),
                False,
            )
        # A missing item discloses no value.
        if denial := self.denial(item, (READ if hides else self.rights) | (0 if row else CREATED)):
            is_miss = self.rights == READ and self.request.caller.identity.misses_on_deny
            if hides or (is_miss and denial.reason not in CALLERS_FAULTS):
                return None
            raise denial
        if row and self.request.sources is not None and self.rights & READ:
            self.carry(row, item)
        return row

    def at_position(self, row: Row) -> Row:
        item = self.item(row)
        if not item.is_live(item.terms, self.request.now):
            raise self.refuse(item, _GONE, "the item is hidden until it is deleted")
        self.require(item, self.rights)
        return row

    def tag(self, name: bytes, value: Any, old: Row | None, rights: int) -> tuple[bytes, Entry]:
        """For an item that is about to be written, once that is allowed."""
        policy = self.record.terms.policy
        named = named_by(policy.item_owner if policy else None, self.stored.kind, name, value)
        if self.request.sources is not None:
            tag = self._moved(name, named)
        else:
            # As with a record, overwriting keeps the owner, and during the grace the former one too.
            before = old and self.item(old)
            is_same = before and before.version != WITH_RECORD and named in (None, before.subject.id)
            tag = self._fresh(old.tag[TAG.size :] if old and is_same else named)
        row, differs = Row(0, name, value, tag), tag[TAG.size :] != (named or b"")
        item = (
            self._entry(self.record, row, differs, self.stored.kind)
            if differs or self._rederives
            else self.item(row)
        )
        if self.indexed and isinstance(item.subject, Reattributed):
            index = self.request.store.index
            index.items.retag_by(self.indexed, index.reattribution.grace_ends(item))
        if rights:
            self.require(item, rights if old else rights | CREATED)
        return tag, item

    def removable(self, rows: list[Row]) -> tuple[list[Row], Denied | None]:
        """Those that the caller may trim or overwrite, and why one of the others is not."""
        removes_all, now, kept, removed = self.request.removes_all, self.request.now, None, []
        for row in rows:
            item = self.item(row)
            if not item.is_live(item.terms, now):
                denial = (
                    None if removes_all else Denied(_GONE.reason, "an item is hidden until it is deleted")
                )
            elif removes_all:
                denial = self.denial(item, DELETE)
            else:
                denial = self.denial(item, READ | DELETE | CREATED)
            if denial is None:
                removed.append(row)
            kept = kept or denial
        return removed, kept

    def remove(self, rows: list[Row]) -> None:
        self.stored.remove(rows)
        for row in rows:
            self.stored.note(row, self.item(row), None)

    def carry(self, row: Row, item: Entry) -> None:
        """Of equal items, as in a union, the result is as old as the oldest."""
        other = self.request.carried.get(row.name)
        if other is not None and other.item.subject.id != item.subject.id:
            raise self.refuse(item, NOT_OWNER, KEEPS)
        if other is None or item.written < other.item.written:
            version, written, _, _ = TAG.unpack_from(row.tag)
            retention = item.group.shape.stamp.policy_retention
            tag = pack_tag(version, written or version, retention, row.tag[TAG.size :])
            self.request.carried[row.name] = Carried(self.record, tag, item)

    def _fresh(self, owner: bytes | None) -> bytes:
        return pack_tag(*self.request.store.clock.stamp(), self._retention, owner)

    @property
    def _retention(self) -> int:
        policy = self.record.terms.policy
        return policy.item_retention if policy else 0

    def _moved(self, name: bytes, named: bytes | None) -> bytes:
        carried, policy, now = self.request.carried.get(name), self.record.terms.policy, self.request.now
        if carried is None:  # it comes from a plain collection, and so is its key's owner's
            sources = self.request.sources or [self.record]
            if named not in (None, sources[0].subject.id):
                raise self.refuse(
                    self._entry(self.record, Row(0, name, name, self._fresh(named)), False), NOT_OWNER, KEEPS
                )
            written = min(source.written or now for source in sources)
            return pack_tag(self.request.store.clock.stamp()[0], written, self._retention, named)
        item, before = carried.item, carried.source.terms.policy
        has_same_source = (before and before.item_owner) == (policy and policy.item_owner)
        if not has_same_source and (named or self.record.subject.id) != item.subject.id:
            raise self.refuse(item, NOT_OWNER, KEEPS, carried.source)
        version, written, retention, _ = TAG.unpack_from(carried.tag)
        return pack_tag(
            version, written or version, shortest(retention, self._retention), carried.tag[TAG.size :]
        )
