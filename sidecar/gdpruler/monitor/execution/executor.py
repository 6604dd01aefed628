"""Runs one command: plan, authorize, execute. Its handler reaches only the keys that were decided."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from random import Random

from gdpruler.commands.spec import DELETE, READ, WRITE, Command
from gdpruler.commands.table import lookup
from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.keyspace import AnyCollection, WouldBlock, wrong_type
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.replies import Reply
from gdpruler.datatypes.tagged import Tagged
from gdpruler.datatypes.values import Value
from gdpruler.errors import Aborted, CommandError, Denied, GdprulerError, IntegrityError
from gdpruler.monitor.authorizer import CALLERS_FAULTS, MISSING, READ_OWN_ITEMS, Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.items.collections import ItemCollections
from gdpruler.monitor.execution.items.gate import ItemRequest
from gdpruler.monitor.execution.items.views import View
from gdpruler.monitor.execution.listing import Listing
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.execution.writing import Pinning, Stamper, Write
from gdpruler.monitor.messaging.caches import Tracker
from gdpruler.monitor.messaging.subscriptions import Scope
from gdpruler.monitor.recorder import INTEGRITY, Recorder
from gdpruler.storage.loader import NoRoom
from gdpruler.storage.record import Record
from gdpruler.storage.records.sealing import damaged
from gdpruler.storage.staging import SMALL_VALUE_BYTES
from gdpruler.storage.store import Store

_STRING, _CHANGES = Kind.STRING, WRITE | DELETE
# A key, with its database if that is another than the command's.
Place = bytes | tuple[int, bytes]
# The command's keys, each with its record and rights, or None where a denial hides it.
Named = dict[Place, tuple[Record, int] | None]


class Executor:
    """It is the `Keyspace` of the command that it is running. One serves many commands in turn."""

    def __init__(
        self,
        transaction: Transaction,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        stamper: Stamper,
        listing: Listing,
        store: Store,
    ) -> None:
        self.transaction = transaction
        # Answers the commands that only a connection can, where a script may call them.
        self.ask_connection: Callable[[Command, list[bytes]], Reply] | None = None
        self._parts = (configuration, authorizer, recorder, stamper, listing, store)
        self._configuration, self._authorizer, self._recorder, self._stamper, self._listing, self._store = (
            self._parts
        )
        self._undo = transaction.undo
        self._capacity = store.capacity
        self._interests = transaction.notifier.watchers.interests
        self._named: Named = {}
        self._called: Executor | None = None

    def run(
        self,
        caller: Caller,
        db: int,
        command: Command,
        arguments: list[bytes],
        operation: str = "",
        pinning: Pinning | None = None,
    ) -> Reply:
        """A command that raises has changed nothing, but for what a script did before it failed."""
        self.db = db
        self._caller = caller
        self._command = command
        self._operation = operation or command.name
        self._pinning = pinning
        self._item_collections: ItemCollections | None = None
        self._undo_mark = self._undo.mark()
        self._log_mark = self._recorder.mark()
        try:
            if len(arguments) <= command.simple_arguments:
                self._named = self._authorize(db, arguments[command.simple_keys], command.simple_rights, {})
            else:
                self._authorize_all(arguments)
            reply = command.handler(self, arguments)  # type: ignore[misc]
        except BaseException as error:
            failure = self._failed(error, arguments)
            if failure is error:
                raise
            raise failure from None
        transaction = self.transaction
        transaction.commands += 1
        if transaction.tracker and transaction.tracker.remembers and command.is_cacheable:
            self._remember(transaction.tracker)
        return reply

    def _remember(self, tracker: Tracker) -> None:
        for key, named in self._named.items():
            assert isinstance(key, bytes)
            self.transaction.notifier.caches.remember(tracker, key, named is not None and named[0].exists)

    def _authorize(
        self, db: int, keys: Iterable[bytes], rights: int, named: Named, only_reads: bool = True
    ) -> Named:
        """Adds keys that need the same rights to `named`."""
        transaction, caller = self.transaction, self._caller
        for key in keys:
            if key in named:
                continue
            record = transaction.record(caller, db, key)
            # For a missing key, the rest is decided if it is written, when its owner is known.
            asked = rights if record.exists else rights | MISSING
            if record.itemized and rights == READ and caller.owner is not None and record.lists_owners:
                asked ^= READ | READ_OWN_ITEMS
            try:
                self._authorizer.require(
                    caller, self._operation, asked, record, record.digest, transaction.now
                )
            except Denied as denial:
                is_miss = only_reads and rights == READ and caller.identity.misses_on_deny
                if not (self._command.hides_denied or (is_miss and denial.reason not in CALLERS_FAULTS)):
                    raise
                named[key] = None
                continue
            if record.is_damaged and rights & READ:
                raise self._damaged(record)
            named[key] = record, rights
        return named

    def _authorize_all(self, arguments: list[bytes]) -> None:
        needed: dict[tuple[int, bytes], int] = {}
        for key, rights, db in self._command.accesses(arguments):
            place = self.db if db is None else db, key
            needed[place] = needed.get(place, 0) | rights
        only_reads, named = set(needed.values()) == {READ}, Named()
        for (db, key), rights in needed.items():
            if db == self.db:
                self._authorize(db, (key,), rights, named, only_reads)
            else:
                named[db, key] = self._authorize(db, (key,), rights, {}, only_reads)[key]
        self._named = named
        if self._command.lists_keys:
            self.transaction.use_index()
            self._listing.permit(self._caller, self._operation, self.db)

    def _failed(self, error: BaseException, arguments: list[bytes]) -> BaseException:
        transaction, command = self.transaction, self._command
        if isinstance(error, NotLoaded):
            transaction.roll_back(self._undo_mark)
            failure = transaction.failure_of(error)
            if failure is None:
                if command.rule.positions[1] != 1:  # it may have further keys
                    error.wanted += [(self.db, key, None) for key in command.keys(arguments)]
                return error
            if isinstance(failure, IntegrityError):
                error = self._damaged(transaction.record(self._caller, *error.wanted[0][:2]))
            else:
                error = failure
        is_ordinary = isinstance(error, GdprulerError) and not isinstance(error, Aborted)
        is_waiting = isinstance(error, WouldBlock) and error.keeps_changes
        if not (is_waiting or (is_ordinary and command.calls and not command.moves)):
            transaction.roll_back(self._undo_mark)
        if not isinstance(error, Denied | WouldBlock | IntegrityError):
            transaction.commands += 1  # even an error can tell something of a value
        elif not command.calls:
            self._recorder.retract(self._log_mark, keep_denials=True)
        return error

    def _damaged(self, record: Record) -> IntegrityError:
        self._recorder.note_record(self._caller, self._operation, INTEGRITY, record, record.digest)
        return damaged()

    @property
    def now(self) -> int:
        return self.transaction.now // 1000

    @property
    def value_limit(self) -> int:
        return self._configuration.value_limit

    @property
    def random(self) -> Random:
        return self.transaction.random

    def get(self, key: bytes, db: int | None = None) -> Record | None:
        named = self._named[key if db is None or db == self.db else (db, key)]
        return named[0] if named is not None and named[0].exists else None

    def is_hidden(self, key: bytes) -> bool:
        return self._named[key] is None

    def string(self, key: bytes) -> bytes | None:
        named = self._named[key]
        if named is None:
            return None
        value = named[0].value
        if type(value) is bytes or not named[0].exists:
            return value  # type: ignore[return-value]
        if named[0].kind is not _STRING:
            raise wrong_type()
        raise NotLoaded([(self.db, key, None)])

    def collection(self, key: bytes, kind: type[AnyCollection]) -> AnyCollection:
        named = self._named[key]
        if named is None:
            return kind()
        record = named[0]
        value = record.value
        if type(value) is kind and not record.itemized:
            value.parts.undo = self._undo
            return value
        if record.exists and record.kind is not kind.kind:
            raise wrong_type()
        if record.itemized:
            return self._items.open(record, named[1], kind.kind)  # type: ignore[return-value]
        if record.exists:
            raise NotLoaded([(self.db, key, None)])
        return kind()

    def replace(self, key: bytes, value: Value, event: str, expires_at: int = 0) -> None:
        self.update(key, value, event, expires_at)

    def update(self, key: Place, value: Value, event: str, expires_at: int | None = None) -> None:
        """With `expires_at`, it is a write of the whole value."""
        record, rights = self._named[key] or (None, 0)
        if record is None or not rights & _CHANGES:
            raise self._not_granted()
        if record.itemized and not isinstance(value, Tagged):
            value = (
                value.stored if isinstance(value, View) else self._items.replacement(record, rights, value)
            )
        if type(value) is bytes:
            kind = _STRING
            if len(value) > SMALL_VALUE_BYTES or len(value) > self._configuration.value_limit:
                self._admit_large(len(value))
        elif len(value) or value.is_kept():  # type: ignore[union-attr]
            kind, value.parts.undo = value.kind, self._undo  # type: ignore[union-attr]
        else:
            if expires_at is None:
                self.transaction.announce(record, event)
            self.delete(key)
            return
        if self._capacity.is_full and rights & WRITE:
            raise self._no_room()
        is_usual = record.exists and record.terms.outlast_writes and not record.is_damaged
        if is_usual and self._pinning is None and not self._command.moves:
            if kind is not record.kind or (expires_at != record.expires_at and expires_at is not None):
                self._change(record, kind, expires_at)
            # Taking elements away extends no retention.
            self.transaction.overwrite(record, value, 0 if rights & WRITE else record.written)
            if self._interests:
                self.transaction.announce(record, event)
            return
        if kind is Kind.STREAM:
            self.transaction.require_upgraded("a stream")
        # An entry of a key that is not in use has expired or been erased, and is yet to be deleted.
        is_new, dead = (
            not record.exists,
            None if record.weight else self._store.index.find(record.db, record.name),
        )
        self._change(record, kind, expires_at)
        record.value = value
        sources = [source for source in self._sources() or () if rights & WRITE and source is not record]
        write = Write(
            self._caller, self._operation, self.transaction.now, self._log_mark, expires_at is not None
        )
        self._stamper.stamp(write, record, rights, sources, self._pinning)
        if (
            self._item_collections
            and rights & WRITE
            and not record.itemized
            and isinstance(value, Collection)
        ):
            self._item_collections.require_plain(record, value, is_whole=write.is_whole)
        if is_new:
            self.transaction.announce_new(record, dead)
        self.transaction.announce(record, event)

    def amend(self, key: bytes, value: Collection) -> None:
        record, _ = self._changeable(key)
        self.transaction.overwrite(record, value.stored if isinstance(value, View) else value, record.written)

    def notify(self, key: bytes, event: str) -> None:
        self.transaction.announce(self._changeable(key)[0], event, is_write=False)

    def delete(self, key: Place) -> bool:
        record, rights = self._changeable(key)
        if not record.exists:
            return False
        policy, now = record.terms.policy, self.transaction.now
        if not rights & DELETE and policy and policy.rules:  # only a rule tells it from a write
            decision = self._authorizer.decide(self._caller, DELETE, record, now)
            if not decision.allowed:
                raise self._authorizer.deny(self._caller, self._operation, decision, record, record.digest)
        if record.itemized:
            return self._items.delete(record, rights)
        self.transaction.delete(record)
        self.transaction.announce(record, "del")
        return True

    def expire(self, key: bytes, expires_at: int) -> None:
        record, _ = self._changeable(key)
        self._value(record)
        self.transaction.change(record)
        record.expires_at, record.valid_until = expires_at, 0
        self.transaction.announce(record, "expire" if expires_at else "persist")

    def copy(self, source: bytes, target: bytes, db: int | None = None, *, moves: bool = False) -> None:
        origin, rights = self._named[source] or (None, 0)
        if origin is None or not rights & READ or (moves and not rights & DELETE):
            raise self._not_granted()
        place = target if db is None or db == self.db else (db, target)
        if origin.itemized and origin.kind:
            value: Value = self._items.copy(origin, self._changeable(place)[0], moves=moves)
        else:
            value = self._value(origin)
            value = value if isinstance(value, bytes) else value.clone()
        verb = "copy" if not moves else "rename" if db is None else "move"
        self.transaction.announce(origin, f"{verb}_from" if moves else "")
        self.update(place, value, f"{verb}_to", origin.expires_at)
        if moves:
            self.transaction.delete(origin)

    def scan(self, cursor: int, pattern: bytes | None, count: int) -> tuple[int, list[tuple[bytes, Kind]]]:
        return self._listing.scan(self._caller, self.db, cursor, pattern, count, self.transaction.now)

    def keys(self, pattern: bytes | None = None) -> Iterator[bytes]:
        return self._listing.readable(self._caller, self.db, pattern, self.transaction.now)

    def random_key(self) -> bytes | None:
        return self._listing.random_key(self._caller, self.db, self.transaction.now)

    def publish(self, channel: bytes, message: bytes, sharded: bool) -> int:
        return self.transaction.publish(self._caller, channel, message, sharded)

    def channels(self, among: list[bytes] | None, *, sharded: bool) -> dict[bytes, int]:
        scope = Scope.SHARD if sharded else Scope.CHANNEL
        return self.transaction.notifier.broker.channels(self._caller, scope, among, self.transaction.now)

    def patterns(self) -> int:
        return len(self.transaction.notifier.broker.subscriptions.by_scope[Scope.PATTERN])

    def call(self, arguments: list[bytes], *, read_only: bool = False) -> Reply:
        command, transaction = lookup(arguments), self.transaction
        if command.handler is None:
            if self.ask_connection is None:
                raise CommandError(f"{command.name} needs a connection")
            return self.ask_connection(command, arguments)
        if read_only and command.writes:
            raise CommandError("Write commands are not allowed from read-only scripts.")
        self._called = self._called or Executor(transaction, *self._parts)
        transaction.depth += 1
        try:
            return self._called.run(self._caller, self.db, command, arguments)
        except WouldBlock as blocked:
            return blocked.without_waiting
        finally:
            transaction.depth -= 1
            transaction.compact(self._undo_mark)

    def items_for(
        self, caller: Caller, operation: str, sources: list[Record] | None = None
    ) -> ItemCollections:
        request = ItemRequest(
            self._store, self._authorizer, caller, operation, self.transaction.now, sources, {}
        )
        return ItemCollections(self.transaction, request, self._save)

    @property
    def _items(self) -> ItemCollections:
        if self._item_collections is None:
            self._item_collections = self.items_for(self._caller, self._operation, self._sources())
        return self._item_collections

    def _save(self, view: View) -> None:
        self.update(view.gate.record.name, view, "")  # type: ignore[arg-type]

    def _sources(self) -> list[Record] | None:
        if not self._command.moves:
            return None
        return [named[0] for named in self._named.values() if named and named[1] & READ and named[0].exists]

    def _value(self, record: Record) -> Value:
        if record.is_damaged:
            raise self._damaged(record)
        if record.value is None:
            raise NotLoaded([(record.db, record.name, None)])
        return record.value

    def _changeable(self, key: Place) -> tuple[Record, int]:
        named = self._named[key]
        if named is None or not named[1] & _CHANGES:
            raise self._not_granted()
        return named

    def _change(self, record: Record, kind: Kind, expires_at: int | None) -> None:
        self.transaction.change(record)
        record.kind = kind
        if expires_at is not None:
            record.expires_at, record.valid_until = expires_at, 0

    def _admit_large(self, size: int) -> None:
        if size > self.value_limit:
            raise CommandError(f"a value has at most {self.value_limit} bytes")
        if not self._capacity.fits(size):
            raise self._no_room(size)
        self.transaction.hold(size)

    def _no_room(self, size: int = 0) -> Exception:
        capacity = self._capacity
        if not capacity.can_evict or size > self._store.engine.budget / 2:
            return capacity.refusal()
        capacity.wanted = max(capacity.wanted, size)
        return NoRoom()

    def _not_granted(self) -> AssertionError:
        return AssertionError(f"{self._command.name} uses a key in a way that its row does not grant")
