"""Reads this enforcer's records out, a page at a time, and counts all that stays behind.

- Every live record and item is either in a page's pieces or in its counts, so no export is short in silence.
- Each is decided and logged as a read. A full export asks no rule, and logs each read as `full_export`,
  even where the record is not monitored.
- What is expired or erased is in neither.
- A cursor is sealed, since it names a key that the caller may not be allowed to see.
"""

from __future__ import annotations

from functools import partial
from itertools import islice
from typing import NamedTuple, cast

from cryptography.fernet import Fernet, InvalidToken

from gdpruler import limits
from gdpruler.commands.spec import READ
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.tagged import Row
from gdpruler.datatypes.values import Value
from gdpruler.errors import CommandError, Denied
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.allowance import TransactionTooLarge
from gdpruler.monitor.execution.executor import Executor
from gdpruler.monitor.execution.reading import read_each
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.execution.transaction import Transaction
from gdpruler.monitor.maintenance.pieces import history_of, item_of, scan_rows, state_of, stream_in
from gdpruler.monitor.recorder import ALLOWED, Recorder
from gdpruler.storage.catalog import CHUNK
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.shared import logged_people
from gdpruler.storage.items import WITH_RECORD
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store
from gdpruler.transfer_pages import LeftBehind, RecordPage, RecordPiece, TypeName, decode, encode

_PAGE_BYTES = 1 << 20
# How many items a piece has. The smaller numbers are for collections whose items are very large.
_PIECE_ITEMS = (1000, 30, 1)


class _LeavingPlace(NamedTuple):
    """The last key that was read. `position` is where its next piece begins, or 0 if none follows."""

    key: bytes | None = None
    kind: int = 0
    position: int = 0


class _KeyReading(NamedTuple):
    piece: RecordPiece | None
    left: list[LeftBehind]
    position: int = 0


class _ReadOrder(NamedTuple):
    caller: Caller
    is_everything: bool
    position: int
    item_count: int = 0  # 0 takes all


class RecordReader:
    def __init__(self, store: Store, authorizer: Authorizer, recorder: Recorder, runner: Runner) -> None:
        self._store = store
        self._catalog = store.catalog
        self._authorizer = authorizer
        self._recorder = recorder
        self._runner = runner
        self._cursors = Fernet(Fernet.generate_key())

    async def page(self, session: Session, db: int, cursor: bytes, *, is_everything: bool) -> RecordPage:
        """Return the page after the cursor. The caller has checked that the session may export so."""
        bookmark = self._open(cursor)
        await self._catalog.indexed()
        entries = self._entries_after(db, bookmark)
        page = RecordPage([], [], 0, b"")
        size = 0
        for batch in self._catalog.batches_for_reading(entries):
            order = _ReadOrder(session.caller, is_everything, _position_in(batch[0], bookmark))
            readings = await self._read(order, batch)
            pieces = [each.piece for each in readings if each.piece is not None]
            page.pieces += pieces
            page.left += [count for each in readings for count in each.left]
            position = readings[-1].position if readings else 0
            page.seen += 0 if position else len(batch)
            bookmark = _LeavingPlace(batch[-1].name, int(batch[-1].group.shape.kind), position)
            size += len(encode(pieces))
            if position or size > _PAGE_BYTES:
                break
        if entries:
            page.cursor = self._cursors.encrypt(encode(bookmark))
        return page

    def _open(self, cursor: bytes) -> _LeavingPlace:
        try:
            return decode(self._cursors.decrypt(cursor), _LeavingPlace) if cursor else _LeavingPlace()
        except InvalidToken:
            raise CommandError("this enforcer did not give that cursor, or has restarted since") from None

    def _entries_after(self, db: int, bookmark: _LeavingPlace) -> list[Entry]:
        if bookmark.key is not None and bookmark.position:
            unfinished = self._catalog.entry(db, bookmark.key)
            if unfinished is not None:
                return [unfinished]
        return list(islice(self._catalog.walk(db, b"", bookmark.key), CHUNK))

    async def _read(self, order: _ReadOrder, batch: list[Entry]) -> list[_KeyReading]:
        if len(batch) > 1:  # these are small, and only a batch of one key can be continued
            return await self._runner.atomically(partial(self._read_batch, order, batch))
        *larger, smallest = [order._replace(item_count=count) for count in _PIECE_ITEMS]
        for attempt in larger:
            try:
                return await self._runner.atomically(partial(self._read_batch, attempt, batch))
            except TransactionTooLarge:
                continue
        return await self._runner.atomically(partial(self._read_batch, smallest, batch))

    def _read_batch(self, order: _ReadOrder, batch: list[Entry], executor: Executor) -> list[_KeyReading]:
        transaction = executor.transaction
        # A key that was deleted and written again has another entry by now.
        self._catalog.bring_up_to_date()
        stored = [entry for each in batch if (entry := self._catalog.entry(each.db, each.name)) is not None]
        for entry in stored:
            transaction.require_swept(entry)
        live = [entry for entry in stored if entry.is_live(entry.terms, transaction.now)]
        readings = read_each(transaction, live, partial(self._read_key, order, transaction))
        return [
            reading or _KeyReading(None, [LeftBehind("damaged", _policy_name(entry), records=1)])
            for entry, reading in zip(live, readings, strict=True)
        ]

    def _read_key(
        self, order: _ReadOrder, transaction: Transaction, record: Record, value: Value
    ) -> _KeyReading:
        now = transaction.now
        piece = RecordPiece(
            record.name,
            cast(TypeName, record.kind.name.lower()),
            history_of(record),
            _policy_name(record),
            record.deadline(now),
            record.expires_at,
            is_reattributed=record.subject.differs_from_stored,
            continues=order.position != 0,
        )
        position = 0
        rows: list[Row] = []
        # The value comes first, since what turns out to be damaged must not be logged as read.
        if isinstance(value, bytes):
            piece.string = value
        else:
            piece.has_tags = record.itemized
            collection = transaction.tagged_value(record) if record.itemized else value
            position, rows = _rows_of(collection, order)
            stream = stream_in(collection)
            if stream is not None and not position:
                piece.stream = state_of(stream)
        reason = self._denial(order, record, record.digest, now)
        if reason:
            return _KeyReading(None, [LeftBehind(reason, piece.policy, records=1)])
        piece.has_more = position != 0
        return _KeyReading(piece, self._add_items(order, record, rows, piece, now), position)

    def _add_items(
        self, order: _ReadOrder, record: Record, rows: list[Row], piece: RecordPiece, now: int
    ) -> list[LeftBehind]:
        """Give the piece the rows that may leave, and count the others."""
        if not piece.has_tags:
            piece.items = [item_of(record.kind, row, None) for row in rows]
            return []
        policy = record.terms.policy
        piece.has_joint_items = policy is not None and policy.has_joint_items
        left: dict[str, LeftBehind] = {}
        denials: dict[object, str] = {}  # one decision, and one entry in the log, for each owner
        for row in rows:
            item = self._store.items.entry(record, row, True)
            terms = item.terms
            if not item.is_live(terms, now):
                continue
            may_depend_on_age = terms.hold or (terms.policy is not None and terms.policy.rules)
            question = (item.subject.id, terms, item.written if may_depend_on_age else 0)
            if item.version != WITH_RECORD and question not in denials:
                denials[question] = self._denial(order, item, record.digest, now)
            if reason := denials.get(question):
                left.setdefault(reason, LeftBehind(reason, piece.policy)).items += 1
            else:
                piece.items.append(item_of(record.kind, row, item))
                piece.is_reattributed |= item.subject.differs_from_stored
                if piece.has_joint_items and item.version != WITH_RECORD:
                    piece.is_reattributed |= not self._store.items.is_joint(item, now)
        return list(left.values())

    def _denial(self, order: _ReadOrder, data: Record | Entry, digest: bytes, now: int) -> str:
        """Decide and log the read of a record or an item. Return why it stays behind, or nothing."""
        if order.is_everything:
            context = order.caller.context("full_export", ALLOWED, data.terms.policy, data.db, True)
            for pseudonym in logged_people(data.subject):
                self._recorder.add_access(now, context, digest, pseudonym)
            return ""
        try:
            self._authorizer.require(order.caller, "copy_out", READ, data, digest, now)
        except Denied as denial:
            return denial.reason
        return ""


def _position_in(entry: Entry, bookmark: _LeavingPlace) -> int:
    """Return where to go on in a key. One that has changed its type meanwhile begins again."""
    is_unfinished = entry.name == bookmark.key and entry.group.shape.kind == bookmark.kind
    return bookmark.position if is_unfinished else 0


def _rows_of(collection: Collection, order: _ReadOrder) -> tuple[int, list[Row]]:
    if not (order.item_count and collection.has_parts()):
        return scan_rows(collection, order.position, len(collection))
    position, rows = scan_rows(collection, order.position, order.item_count)
    size = sum(len(row.name) + (len(row.value) if isinstance(row.value, bytes) else 0) for row in rows)
    if order.item_count > 1 and size > limits.VALUE_BYTES:
        raise TransactionTooLarge("so many of its items are too large for one piece")
    return position, rows


def _policy_name(data: Record | Entry) -> str:
    policy = data.terms.policy
    return policy.name if policy else ""
