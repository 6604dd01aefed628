"""Decides, logs and tags the items of one collection, for one command.

The command's key has been decided before any of this. The gate keeps these rules for the items.

- An item that names an owner is decided and logged as a record of that owner's would be. One that names
  nobody is covered by the key's decision.
- With `joint`, the key's owner may read and remove every item, unless its other owner is restricted.
- An item that is erased or expired counts as missing for every caller, though it may still be stored.
- A command that names an item is decided for the item's owner even if the item is missing. Otherwise, being
  refused would tell that it is there.
- An item that moves to another key keeps its owner and its age, or the move is refused. Otherwise moving
  would escape an erasure or a retention.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Final

from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.datatypes.tagged import AGELESS, Row, Tagged, TaggedHash
from gdpruler.errors import Denied
from gdpruler.monitor.authorizer import CALLERS_FAULTS, CREATED, NOT_OWNER, Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.stakes import joint_stake
from gdpruler.policy.decision import Decision
from gdpruler.policy.facts import CONTROLLER
from gdpruler.policy.retention import birth_of, pack_age, shorter
from gdpruler.policy.sources import IdSource
from gdpruler.policy.terms import Terms
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import (
    WITH_RECORD,
    ItemEntries,
    birth_in_tag,
    owner_in_tag,
    pack_tag,
    repack_tag,
    retention_in_tag,
    with_age,
    with_lifetime,
)
from gdpruler.storage.ownership import name_tells_owner, owner_in_item
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

_GONE: Final = Decision(False, "erased")
MUST_KEEP_OWNER_AND_AGE: Final = "an item moves only to where it keeps its owner and age"


class Carried:
    """An item that a command has read in order to move it."""

    __slots__ = ("item", "source", "tag")

    def __init__(self, source: Record, tag: bytes, item: Entry) -> None:
        self.source = source
        self.tag = tag
        self.item = item


class ItemRequest:
    """What the gates of one command share."""

    __slots__ = ("authorizer", "caller", "carried", "now", "operation", "sources", "store")

    def __init__(
        self,
        store: Store,
        authorizer: Authorizer,
        caller: Caller,
        operation: str,
        now: int,
        sources: list[Record] | None,
    ) -> None:
        """Describe a command. `sources` are the records that it moves data from, or None."""
        self.store = store
        self.authorizer = authorizer
        self.caller = caller
        self.operation = operation
        self.now = now
        self.sources = sources
        self.carried: dict[bytes, Carried] = {}  # by the item's name

    def removes_all(self) -> bool:
        """Return whether the caller also removes items that it may not read, as a controller does."""
        return self.caller.identity.role == CONTROLLER and self.caller.owner is None

    def is_joint(self, rights: int, record: Record, item: Entry) -> bool:
        """Return whether the caller has those rights on someone else's item because its key is theirs."""
        caller = self.caller
        if caller.owner is None or rights & WRITE or caller.owns(item.subject.id, item.terms):
            return False
        return caller.owns(record.subject.id, record.terms) and self.store.items.is_joint(item, self.now)

    def decide(self, rights: int, record: Record, item: Entry) -> Decision:
        """Decide on an item of that record. It logs nothing."""
        if self.is_joint(rights, record, item):
            return self.authorizer.decide_stakes(self.caller, rights, item, [joint_stake(item)], self.now)
        return self.authorizer.decide(self.caller, rights, item, self.now)

    def as_deletion(self) -> ItemRequest:
        """Return the request for the items that a write destroys, which the log has as deleted."""
        return ItemRequest(self.store, self.authorizer, self.caller, "delete", self.now, self.sources)

    def deny(self, item: Entry, record: Record, decision: Decision, message: str) -> Denied:
        """Log a denial for an item of that record, and return the exception to raise."""
        return self.authorizer.deny(self.caller, self.operation, decision, item, record.digest, message)

    def carry(self, source: Record, row: Row, item: Entry) -> None:
        """Remember an item that may be written elsewhere. Of equal ones, as in a union, the oldest counts."""
        other = self.carried.get(row.name)
        if other is not None and other.item.subject.id != item.subject.id:
            raise self.deny(item, source, NOT_OWNER, MUST_KEEP_OWNER_AND_AGE)
        if other is None or item.written < other.item.written:
            tag = repack_tag(row.tag, item.group.shape.stamp.policy_retention)
            self.carried[row.name] = Carried(source, tag, item)

    def carry_only(self, source: Record, row: Row, item: Entry) -> None:
        """Do as `carry`, but forget all other items, so that equal elements each keep their own tag."""
        self.carried.clear()
        self.carry(source, row, item)


class ItemGate:
    def __init__(
        self, request: ItemRequest, record: Record, rights: int, stored: Tagged, entries: ItemEntries
    ) -> None:
        """Guard one collection. `rights` are those that the command has on its key."""
        self.request = request
        self.record = record
        self.rights = rights
        self.stored = stored
        self.entries = entries
        # One decision, and one entry in the log, for each owner.
        self._decided: dict[tuple[object, Terms, int, bool], Denied | None] = {}

    # Reading

    def admits(self, row: Row, rights: int) -> bool:
        """Decide and log one item of a listing. Return whether the caller gets it."""
        item = self.entries.stored(row)
        terms = item.terms
        request = self.request
        if not item.is_live(terms, request.now) or self._denial(item, terms, rights) is not None:
            return False
        if request.sources is not None:
            request.carry(self.record, row, item)
        return True

    def readable(self, rows: list[Row]) -> list[Row]:
        """Return the rows without those that are hidden from the caller."""
        return [row for row in rows if self.admits(row, READ)]

    def first_admitted(self, rows: Iterator[Row], count: int, rights: int) -> list[Row]:
        """Return the first `count` rows that the caller gets. Later ones are neither fetched nor logged."""
        admitted: list[Row] = []
        if count > 0:
            for row in rows:
                if self.admits(row, rights):
                    admitted.append(row)
                    if len(admitted) == count:
                        break
        return admitted

    def is_readable(self, row: Row) -> bool:
        """Return whether the caller could read an item that is only counted. It logs nothing."""
        item = self.entries.stored(row)
        request = self.request
        if not item.is_live(item.terms, request.now):
            return False
        if item.version == WITH_RECORD:
            return True
        return request.decide(READ, self.record, item).allowed

    def named(self, name: bytes, row: Row | None, *, hides: bool = False) -> Row | None:
        """Decide on an item that the command names, and return its row, or None if it counts as missing.

        With `hides`, an item that the caller may not read counts as missing, and it never raises.
        """
        rights = READ if hides else self.rights
        if row is not None:
            item = self.entries.stored(row)
            terms = item.terms
            if item.is_live(terms, self.request.now):
                denial = self._denial(item, terms, rights)
                if denial is not None:
                    if hides or self._is_miss(denial):
                        return None
                    raise denial
                if self.request.sources is not None and self.rights & READ:
                    self.request.carry(self.record, row, item)
                return row
        if not hides:
            self.require_for_missing(name)
        return None

    def require_for_missing(self, name: bytes) -> None:
        """Decide for the owner that an item of that name would have, where the name alone tells."""
        source = _item_owner(self.record)
        if source is None or not name_tells_owner(source, self.stored.kind):
            return
        item = self._as_if_written(name, owner_in_item(source, self.stored.kind, name, name))
        denial = self._denial(item, item.terms, self.rights | CREATED)  # a missing item discloses no value
        if denial is not None and not self._is_miss(denial):
            raise denial

    def at_position(self, row: Row) -> Row:
        """Decide on an item that the command names by its position. It cannot count as missing."""
        item = self.entries.stored(row)
        if not item.is_live(item.terms, self.request.now):
            raise self.request.deny(item, self.record, _GONE, "the item is hidden until it is deleted")
        self._require(item, self.rights)
        return row

    # Writing

    def tag(
        self,
        name: bytes,
        value: object,
        old: Row | None,
        rights: int,
        predecessor: Entry | None = None,
        expires_at: int = 0,
    ) -> tuple[bytes, Entry]:
        """Decide on an item that is about to be written, and return its tag and its entry.

        `old` is the live item that it replaces. With no `rights`, nothing is decided. `predecessor` is its
        namesake in a collection that is replaced as a whole. `expires_at` is the end of a field's lifetime.
        """
        named = owner_in_item(_item_owner(self.record), self.stored.kind, name, value)
        if self.request.sources is not None:
            tag = self._moved_tag(name, named)
        elif old is not None and self._keeps_owner(old, named):
            before = self.entries.stored(old)
            tag = self._fresh_tag(owner_in_tag(old.tag), birth_of(before.age, before.written))
        else:
            tag = self._fresh_tag(named, 0 if named is None else self.request.now)
            if self._ages_with_key(expires_at):
                tag = repack_tag(tag, AGELESS)
        if expires_at:
            tag = with_lifetime(tag, expires_at)
        if predecessor is not None and predecessor.subject.id == named:
            tag = self._no_younger_than(predecessor, tag)
        item = self.entries.written(Row(0, name, value, tag), named)
        if rights:
            self._require(item, rights | CREATED if old is None else rights)
        return tag, item

    def set_lifetime(self, row: Row, expires_at: int) -> None:
        """Change the lifetime of a field that has been decided on. Its owner and its age stay."""
        before = self.entries.stored(row)
        retagged = self.stored.retag(row, with_lifetime(row.tag, expires_at))
        self.stored.note(retagged, before, self.entries.stored(retagged))

    def note_moved(self, item: Entry) -> None:
        """Log an item that goes to another key with its collection, which needs no decision of its own."""
        terms = item.terms
        question = (item.subject.id, terms, 0, False)
        if item.version != WITH_RECORD and terms.monitor and question not in self._decided:
            self._decided[question] = None
            request = self.request
            request.authorizer.note_allowed(request.caller, request.operation, item, self.record.digest)

    def removable(self, rows: Iterable[Row]) -> tuple[list[Row], Denied | None]:
        """Return the rows that the caller may trim or overwrite, and why the first of the others stays."""
        removes_all = self.request.removes_all()
        removable = []
        first_denial = None
        for row in rows:
            denial = self._removal_denial(self.entries.stored(row), removes_all)
            if denial is None:
                removable.append(row)
            elif first_denial is None:
                first_denial = denial
        return removable, first_denial

    def remove(self, rows: list[Row]) -> None:
        """Remove rows that have been decided on."""
        self.stored.remove(rows)
        for row in rows:
            self.stored.note(row, self.entries.stored(row), None)

    # Deciding

    def _denial(self, item: Entry, terms: Terms, rights: int) -> Denied | None:
        """Decide and log an access, unless an equal one has been in this command. `terms` are the item's."""
        if item.version == WITH_RECORD:
            return None
        request = self.request
        is_joint = request.is_joint(rights, self.record, item)
        question = (item.subject.id, terms, rights, is_joint)
        if question in self._decided:
            return self._decided[question]
        authorizer = request.authorizer
        digest = self.record.digest
        denial = None
        try:
            if is_joint:
                stakes = [joint_stake(item)]
                authorizer.require_stakes(
                    request.caller, request.operation, rights, item, stakes, digest, request.now
                )
            else:
                authorizer.require(request.caller, request.operation, rights, item, digest, request.now)
        except Denied as denied:
            denial = denied.with_traceback(None)
        may_depend_on_age = terms.hold or (terms.policy is not None and terms.policy.rules)
        if not may_depend_on_age:
            self._decided[question] = denial
        return denial

    def _require(self, item: Entry, rights: int) -> None:
        denial = self._denial(item, item.terms, rights)
        if denial is not None:
            raise denial

    def _is_miss(self, denial: Denied) -> bool:
        """Return whether the caller has asked for such a denied read to look like a missing item."""
        wants_miss = self.rights == READ and self.request.caller.identity.misses_on_deny
        return wants_miss and denial.reason not in CALLERS_FAULTS

    def _removal_denial(self, item: Entry, removes_all: bool) -> Denied | None:
        terms = item.terms
        if item.is_live(terms, self.request.now):
            return self._denial(item, terms, DELETE if removes_all else READ | DELETE | CREATED)
        if removes_all:
            return None
        return Denied(_GONE.reason, "an item is hidden until it is deleted")

    # Tagging

    def _keeps_owner(self, old: Row, named: bytes | None) -> bool:
        """Return whether overwriting keeps an item's owner, and during the grace its former owner too."""
        before = self.entries.stored(old)
        # Deleting `items` changes no owner.
        has_no_rule = _item_owner(self.record) is None
        return before.version != WITH_RECORD and (has_no_rule or named == before.subject.id)

    def _ages_with_key(self, expires_at: int) -> bool:
        """Return whether a new item gets a tag only because it, or another field, has a lifetime."""
        policy = self.record.terms.policy
        if policy is not None and policy.items is not None:
            return False
        return expires_at != 0 or (isinstance(self.stored, TaggedHash) and self.stored.has_lifetimes)

    def _retention(self) -> int:
        policy = self.record.terms.policy
        return 0 if policy is None else policy.item_retention

    def _age(self, born: int) -> int:
        """Return the age of an item that was first stored then. With 0 it has no owner, and so no age."""
        policy = self.record.terms.policy
        return pack_age(born, policy.for_items.max_age) if born and policy is not None else 0

    def _no_younger_than(self, item: Entry, tag: bytes) -> bytes:
        born = birth_of(item.age, item.written)
        return with_age(tag, self._age(born)) if born < birth_in_tag(tag) else tag

    def _fresh_tag(self, owner: bytes | None, born: int = 0) -> bytes:
        version, written = self.request.store.clock.stamp()
        return pack_tag(version, written, self._retention(), owner, self._age(born))

    def _as_if_written(self, name: bytes, owner: bytes | None) -> Entry:
        return self.entries.as_tagged(Row(0, name, name, self._fresh_tag(owner)))

    def _moved_tag(self, name: bytes, named: bytes | None) -> bytes:
        carried = self.request.carried.get(name)
        if carried is None:
            return self._tag_from_plain(name, named)
        item = carried.item
        source = _item_owner(self.record)
        # A union or an intersection changes scores, and so whom they name.
        names_alike = source == _item_owner(carried.source) and (
            source is None or "score" not in source.kinds
        )
        if not names_alike and (named or self.record.subject.id) != item.subject.id:
            raise self.request.deny(item, carried.source, NOT_OWNER, MUST_KEEP_OWNER_AND_AGE)
        return repack_tag(carried.tag, shorter(retention_in_tag(carried.tag), self._retention()))

    def _tag_from_plain(self, name: bytes, named: bytes | None) -> bytes:
        """Return the tag for an item from a plain collection, which has its key's owner and age."""
        request = self.request
        sources = request.sources or [self.record]
        if named is not None and named != sources[0].subject.id:
            item = self._as_if_written(name, named)
            raise request.deny(item, self.record, NOT_OWNER, MUST_KEEP_OWNER_AND_AGE)
        written = min([source.written or request.now for source in sources])
        version, _ = request.store.clock.stamp()
        return pack_tag(version, written, self._retention(), named)


def _item_owner(record: Record) -> IdSource | None:
    """Return where the record's DataPolicy finds the owner of an item."""
    policy = record.terms.policy
    return None if policy is None else policy.item_owner
