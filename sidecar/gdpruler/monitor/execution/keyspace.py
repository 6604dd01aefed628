"""The store as a command's handler sees it: only the keys that were granted, with the granted rights.

- A handler never names a record itself. It gets one only through a grant, and a key that its row does not
  list is a bug that raises.
- A collection with items reaches a handler only as a view, so no handler can pass over an item's owner.
- Every write goes to the transaction, so that it can be undone and joins the open commit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from random import Random
from typing import Final

from gdpruler.commands.spec import DELETE, READ, WRITE
from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.hashes import Hash
from gdpruler.datatypes.keyspace import Keyspace, wrong_type
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.values import AnyCollection, Value, empty
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.grants import Granter
from gdpruler.monitor.execution.invocation import Invocation, Place
from gdpruler.monitor.execution.items.collections import ItemCollections
from gdpruler.monitor.execution.items.gate import ItemRequest
from gdpruler.monitor.execution.items.lifetimes import prepare_for_lifetimes, store_retimed
from gdpruler.monitor.execution.services import Services
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.execution.updating import Updater
from gdpruler.monitor.messaging.subscriptions import Scope
from gdpruler.storage.record import Record

_STRING: Final = Kind.STRING

# Runs a command that a script calls. The flag says that the script may only read.
CallCommand = Callable[[Invocation, list[bytes], bool], Reply]


class GrantedKeyspace(Keyspace):
    """Implements `Keyspace`, which documents the methods. It serves many commands, each after `enter`."""

    _invocation: Invocation

    def __init__(
        self, transaction: Transaction, services: Services, granter: Granter, call_command: CallCommand
    ) -> None:
        super().__init__()
        self._transaction = transaction
        self._services = services
        self._granter = granter
        self._updater = Updater(transaction, services)
        self._call_command = call_command
        self._item_collections: ItemCollections | None = None

    def enter(self, invocation: Invocation) -> None:
        self.db = invocation.db
        self._invocation = invocation
        self._item_collections = None

    @property
    def now(self) -> int:
        return self._transaction.now // 1000

    @property
    def value_limit(self) -> int:
        return self._services.configuration.value_limit

    @property
    def random(self) -> Random:
        return self._transaction.random

    def note_ttl(self, expires_at: int, is_relative: bool) -> None:
        self._services.store.clock.leaps.note_ttl(expires_at, is_relative)

    # Reading.

    def get(self, key: bytes, db: int | None = None) -> Record | None:
        grant = self._invocation.grants[self._invocation.place(key, db)]
        if grant is None or not grant.record.exists:
            return None
        return grant.record

    def is_hidden(self, key: bytes) -> bool:
        """Return whether the key counts as missing only because it was denied."""
        return self._invocation.grants[key] is None

    def string(self, key: bytes) -> bytes | None:
        grant = self._invocation.grants[key]
        if grant is None or not grant.record.exists:
            return None
        value = grant.record.value
        if isinstance(value, bytes):
            return value
        if grant.record.kind is not _STRING:
            raise wrong_type()
        raise NotLoaded([(self.db, key, None)])

    def collection(self, key: bytes, kind: type[AnyCollection]) -> AnyCollection:
        grant = self._invocation.grants[key]
        if grant is None:
            return empty(kind)
        record = grant.record
        value = record.value
        if isinstance(value, kind) and not record.itemized:
            value.use_undo_log(self._transaction.undo)
            return value
        if record.exists and record.kind is not kind.kind:
            raise wrong_type()
        if record.itemized:
            view = self._items().open(record, grant.rights, kind.kind)
            assert isinstance(view, kind)
            return view
        if record.exists:
            raise NotLoaded([(self.db, key, None)])
        return empty(kind)

    def _loaded_value(self, record: Record) -> Value:
        if record.is_damaged:
            raise self._granter.report_damage(self._invocation, record)
        if record.value is None:
            raise NotLoaded([(record.db, record.name, None)])
        return record.value

    # Writing.

    def replace(self, key: bytes, value: Value, event: str, expires_at: int = 0) -> None:
        self._write(key, value, event, expires_at)

    def update(self, key: bytes, value: Value, event: str) -> None:
        self._write(key, value, event, None)

    def _write(self, place: Place, value: Value, event: str, expires_at: int | None) -> None:
        """Write a part of the value, or with `expires_at` all of it."""
        invocation = self._invocation
        grant = invocation.grant_to_change(place)
        record = grant.record
        is_whole = expires_at is not None
        if record.itemized:
            value = self._items().replacement(record, grant.rights, value)
        if not isinstance(value, bytes) and not value.is_kept():
            if not is_whole:
                self._transaction.announce(record, event)
            self._delete(place)
            return
        self._updater.write(invocation, grant, value, expires_at)
        # Items that a command has taken from elsewhere must not lose their owners in a plain collection.
        items = self._item_collections
        if (
            items is not None
            and grant.rights & WRITE
            and not record.itemized
            and isinstance(value, Collection)
        ):
            items.require_plain(record, value, is_whole=is_whole)
        self._transaction.announce(record, event)

    def amend(self, key: bytes, value: Collection) -> None:
        record = self._invocation.grant_to_change(key).record
        self._transaction.overwrite(record, value.storable(), record.written)

    def notify(self, key: bytes, event: str) -> None:
        record = self._invocation.grant_to_change(key).record
        self._transaction.announcements.changed(record, event, is_write=False)

    def delete(self, key: bytes) -> bool:
        return self._delete(key)

    def _delete(self, place: Place) -> bool:
        grant = self._invocation.grant_to_change(place)
        record = grant.record
        if not record.exists:
            return False
        self._updater.require_deletable(self._invocation, grant)
        if record.itemized:
            return self._items().delete(record, grant.rights)
        self._transaction.delete(record)
        self._transaction.announce(record, "del")
        return True

    def expire(self, key: bytes, expires_at: int) -> None:
        record = self._invocation.grant_to_change(key).record
        self._loaded_value(record)  # the TTL is sealed together with the value
        self._transaction.change(record)
        record.set_ttl(expires_at)
        self._transaction.announce(record, "expire" if expires_at else "persist")

    def with_lifetimes(self, key: bytes, fields: Hash) -> Hash:
        record = self._invocation.grant_to_change(key).record
        is_new = prepare_for_lifetimes(self._transaction, self._services.store, record)
        return self.collection(key, Hash) if is_new else fields

    def retime(self, key: bytes, fields: Hash, event: str, ended: dict[bytes, bytes]) -> None:
        record = self._invocation.grant_to_change(key).record
        store_retimed(self._transaction, self._services.store, record, fields, event, ended)

    def copy(self, source: bytes, target: bytes, db: int | None = None, *, moves: bool = False) -> None:
        invocation = self._invocation
        grant = invocation.grants[source]
        needed = READ | DELETE if moves else READ
        if grant is None or grant.rights & needed != needed:
            raise invocation.not_granted()
        origin = grant.record
        place = invocation.place(target, db)
        value = self._value_to_copy(origin, place, moves)

        verb = "copy"
        if moves:
            verb = "rename" if db is None else "move"
            self._transaction.announce(origin, f"{verb}_from")
        self._write(place, value, f"{verb}_to", origin.expires_at)
        if moves:
            self._transaction.delete(origin)

    def _value_to_copy(self, origin: Record, target: Place, moves: bool) -> Value:
        if origin.itemized and origin.kind is not _STRING:
            return self._items().copy(origin, self._invocation.grant_to_change(target).record, moves=moves)
        value = self._loaded_value(origin)
        return value if isinstance(value, bytes) else value.clone()

    # Items.

    def items_for(self, caller: Caller, operation: str, sources: list[Record] | None) -> ItemCollections:
        services = self._services
        now = self._transaction.now
        request = ItemRequest(services.store, services.authorizer, caller, operation, now, sources)
        return ItemCollections(self._transaction, request, self)

    def _items(self) -> ItemCollections:
        if self._item_collections is None:
            invocation = self._invocation
            self._item_collections = self.items_for(
                invocation.caller, invocation.operation, invocation.sources()
            )
        return self._item_collections

    # What concerns no granted key.

    def scan(self, cursor: int, pattern: bytes | None, count: int) -> tuple[int, list[tuple[bytes, Kind]]]:
        caller = self._invocation.caller
        return self._services.listing.scan(caller, self.db, cursor, pattern, count, self._transaction.now)

    def keys(self, pattern: bytes | None = None) -> Iterator[bytes]:
        caller = self._invocation.caller
        return self._services.listing.readable(caller, self.db, pattern, self._transaction.now)

    def random_key(self) -> bytes | None:
        return self._services.listing.random_key(self._invocation.caller, self.db, self._transaction.now)

    def publish(self, channel: bytes, message: bytes, sharded: bool) -> int:
        return self._transaction.publish(self._invocation.caller, channel, message, sharded)

    def channels(self, among: list[bytes] | None, *, sharded: bool) -> dict[bytes, int]:
        scope = Scope.SHARD if sharded else Scope.CHANNEL
        broker = self._services.notifier.broker
        return broker.channels(self._invocation.caller, scope, among, self._transaction.now)

    def patterns(self) -> int:
        return self._services.notifier.broker.subscriptions.count(Scope.PATTERN)

    def call(self, arguments: list[bytes], *, read_only: bool = False) -> Reply:
        return self._call_command(self._invocation, arguments, read_only)
