"""Writes the records that move in from another store, as they were there.

- A record gets its value, its people, its pins and its age in one step, so it is never readable without them.
- Nothing counts as a new write: retention, `maxAge` and a hold's time go on from where they were.
- A record gets a new version, so it carries the hold that an erasure spared it for in its stamp. An item has
  no place for that. It keeps its version instead, which the erasures that have moved are compared with.
- A key is refused if this store's DataPolicies would give it to other people than the old store's did.

The rules are not asked, since a blocked person's held data must arrive too. `succession` says for how
long a controller may write so.
"""

from __future__ import annotations

from functools import partial

from gdpruler import limits
from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.parts import NotLoaded, Parts
from gdpruler.datatypes.plain import open_plain
from gdpruler.datatypes.tagged import Row, Tagged, new_tagged
from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError, GdprulerError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.maintenance import pieces
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.policy.co_owners import after_write
from gdpruler.policy.terms import terms_of
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.shared import logged_people
from gdpruler.storage.items import WITH_RECORD, owner_in_tag
from gdpruler.storage.ownership import co_owners_in_value, owner_in_item, owner_in_value
from gdpruler.storage.record import Record
from gdpruler.storage.records.metadata import Shape
from gdpruler.storage.store import Store
from gdpruler.transfer_pages import RecordPiece

_OTHER_PEOPLE = "not_owner: the new store's DataPolicy finds other people in it than the old store's did"


class RecordWriter:
    def __init__(
        self, store: Store, configuration: Configuration, recorder: Recorder, runner: Runner
    ) -> None:
        self._store = store
        self._catalog = store.catalog
        self._configuration = configuration
        self._recorder = recorder
        self._runner = runner

    async def write(self, session: Session, db: int, arriving: list[RecordPiece]) -> list[str]:
        """Store the pieces. Return for each why it was refused, or nothing."""
        versions = [item.history.version for piece in arriving for item in piece.items if item.history]
        # A later erasure must cover these items, even if the old store's clock was ahead.
        self._store.witness_version(max(versions, default=0))
        return await self._runner.atomically(partial(self._write_all, session.caller, db, arriving))

    def _write_all(
        self, caller: Caller, db: int, arriving: list[RecordPiece], executor: Executor
    ) -> list[str]:
        transaction = executor.transaction
        self._recorder.require_room()
        if self._store.capacity.is_full:
            raise self._store.capacity.refusal()
        refusals = []
        for piece in arriving:
            transaction.guard.forget_slot()
            savepoint = transaction.mark()
            try:
                self._write_piece(caller, transaction, transaction.record(caller, db, piece.key), piece)
            except CommandError as refusal:
                transaction.roll_back(savepoint)
                refusals.append(str(refusal))
            except GdprulerError:
                transaction.roll_back()
                raise
            else:
                refusals.append("")
        return refusals

    def _write_piece(
        self, caller: Caller, transaction: Transaction, record: Record, piece: RecordPiece
    ) -> None:
        now = transaction.now
        if piece.is_empty and not piece.continues:
            if record.exists:
                transaction.delete(record)
                transaction.announce(record, "del")
            return
        if piece.deadline <= now:  # it has expired on the way
            return
        if piece.is_reattributed:
            raise CommandError("reattributed: a manifest has changed whose it is, and the grace is not over")
        value: Value
        if piece.continues:
            value = self._value_so_far(transaction, record, piece)
        else:
            value = self._begin(transaction, record, piece)
        transaction.overwrite(record, value, piece.history.written)
        items = []
        if isinstance(value, bytes):
            self._require_size(len(value))
        else:
            value.use_undo_log(transaction.undo)
            items = self._fill(record, value, piece)
        if not piece.has_more:
            self._settle_people(transaction, record)
        transaction.announce(record, "restore")
        self._log(caller, record, items)

    def _begin(self, transaction: Transaction, record: Record, piece: RecordPiece) -> Value:
        """Give the record the piece's metadata. Return its string, or an empty collection."""
        history = piece.history
        kind = Kind[piece.type.upper()]
        owner = history.owner if history.entity is None else history.entity
        policy, owner_in_key = self._catalog.policies.match(piece.key)
        if piece.policy and policy is None:
            raise CommandError("no_policy: no DataPolicy of the new store covers it")
        wants_tags = kind is not Kind.STRING and policy is not None and policy.items is not None
        if (owner_in_key and owner_in_key != owner) or (wants_tags and not piece.has_tags):
            raise CommandError(_OTHER_PEOPLE)
        if wants_tags and piece.has_joint_items != (policy is not None and policy.has_joint_items):
            raise CommandError(_OTHER_PEOPLE)
        stamp = pieces.stamp_from(history, policy)
        if len(Shape(kind, 0, stamp._replace(spared=None)).pack()) > limits.PINS_BYTES:
            raise CommandError(f"a record's pinned metadata has at most {limits.PINS_BYTES} bytes")

        subject = self._catalog.with_co_owners(self._catalog.subject(owner), pieces.co_owners_from(history))
        transaction.change(record)
        record.give_to(subject)
        record.use_terms(terms_of(policy, subject.consent, stamp), history.written)
        record.pin_expiry(history.pinned_expiry)
        record.set_age(pieces.age_from(history))
        record.set_ttl(piece.ttl_ms)
        record.set_kind(kind)
        record.make_exist()
        if record.deadline(transaction.now) <= transaction.now:
            raise CommandError("retention: its time is over under the new store's DataPolicy")
        if kind is Kind.STRING:
            return piece.string
        if not piece.has_tags:
            return open_plain(kind, Parts())
        transaction.itemize(record)
        return new_tagged(kind, self._store.items.basis(record))

    def _value_so_far(self, transaction: Transaction, record: Record, piece: RecordPiece) -> Collection:
        is_alike = record.kind.name.lower() == piece.type and record.itemized == piece.has_tags
        if not record.exists or record.is_damaged or record.kind is Kind.STRING or not is_alike:
            raise CommandError("changed: it was changed while it moved")
        value = transaction.tagged_value(record) if record.itemized else record.value
        if not isinstance(value, Collection):
            raise NotLoaded([(record.db, record.name, None)])
        return value

    def _fill(self, record: Record, value: Collection, piece: RecordPiece) -> list[Entry]:
        """Add the piece's items to the collection. Return the entries of those that have tags."""
        items = []
        for each in piece.items:
            parts = each.value if isinstance(each.value, list) else [each.name, each.value]
            self._require_size(max((len(part) for part in parts if isinstance(part, bytes)), default=0))
            row = pieces.row_from(value.kind, each, record.terms.policy)
            if bool(row.tag) != piece.has_tags:
                raise CommandError("an item does not fit its collection's type")
            stored = pieces.add_row(value, row)
            if isinstance(value, Tagged):
                _require_same_owner(record, row)
                item = self._store.items.entry(record, stored, False)
                value.note(stored, None, item)
                items.append(item)
        stream = pieces.stream_in(value)
        if stream is not None and piece.stream is not None:
            pieces.restore_state(stream, piece.stream)
        return items

    def _require_size(self, size: int) -> None:
        limit = self._configuration.value_limit
        if size > limit:
            raise CommandError(f"too_large: a value in the new store has at most {limit} bytes")

    def _settle_people(self, transaction: Transaction, record: Record) -> None:
        """Compare the people that a whole value names here with those that it came with."""
        policy = record.terms.policy
        subject = record.subject
        if owner_in_value(record.value, policy) not in (None, subject.id):
            raise CommandError(_OTHER_PEOPLE)
        named = co_owners_in_value(record.value, policy, subject.id, subject.co_owners)
        present = {person.id for person in subject.co_owners if not person.has_left}
        if not present <= named.keys() <= {person.id for person in subject.co_owners}:
            raise CommandError(_OTHER_PEOPLE)
        if named:
            # A mark stands for a source of this store's DataPolicy, by which later erasures go.
            have_left = [person._replace(named=()) for person in subject.co_owners if person.has_left]
            co_owners = after_write(tuple(have_left), named)
            transaction.change(record)
            record.give_to(self._catalog.with_co_owners(subject.sole, co_owners))

    def _log(self, caller: Caller, record: Record, items: list[Entry]) -> None:
        pseudonyms = {item.subject.pseudonym for item in items if item.version != WITH_RECORD}
        pseudonyms.update(logged_people(record.subject))
        context = caller.context("move_in", ALLOWED, record.terms.policy, record.db)
        for pseudonym in sorted(pseudonyms):
            self._recorder.add(context, record.digest, pseudonym)


def _require_same_owner(record: Record, row: Row) -> None:
    policy = record.terms.policy
    named = owner_in_item(policy.item_owner if policy else None, record.kind, row.name, row.value)
    if named and named != (owner_in_tag(row.tag) or record.subject.id):
        raise CommandError(_OTHER_PEOPLE)
