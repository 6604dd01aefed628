"""Takes a record apart into the pieces of a transfer, and puts one together from them. It decides nothing."""

from __future__ import annotations

import math

import msgspec

from gdpruler.datatypes.collection import Collection, Kind
from gdpruler.datatypes.consumer_groups import ID_BYTES, LAST_ID, ConsumerGroup, Pending
from gdpruler.datatypes.hashes import PlainHash
from gdpruler.datatypes.lists import PlainList
from gdpruler.datatypes.sets import PlainSet
from gdpruler.datatypes.sorted_sets import PlainSortedSet
from gdpruler.datatypes.streams import PlainStream, fields_of, id_of, pack_entry
from gdpruler.datatypes.tagged import AGE, AGELESS, Row, Tagged, TaggedStream, lifetime_in_tag
from gdpruler.errors import CommandError
from gdpruler.policy.co_owners import CoOwner, CoOwners
from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.pins import Pins
from gdpruler.policy.retention import shorter
from gdpruler.policy.terms import Stamp
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.items import age_in_tag, owner_in_tag, pack_tag
from gdpruler.storage.record import Record
from gdpruler.transfer_pages import (
    GroupState,
    ItemHistory,
    PieceItem,
    PinnedMetadata,
    RecordHistory,
    StreamState,
)

# An age from `pack_age` is two instants in one number.
_AGE_SPLIT = 1 << 64


# Taking apart.


def history_of(record: Record) -> RecordHistory:
    owner = record.subject.id
    stamp = record.terms.stamp
    spared = stamp.spared
    born, ends = divmod(record.age, _AGE_SPLIT)
    return RecordHistory(
        owner=owner if isinstance(owner, bytes) else b"",
        entity=owner if isinstance(owner, str) else None,
        co_owners=[(each.id, list(each.stored), each.has_left) for each in record.subject.co_owners],
        pins=PinnedMetadata(**stamp.pins.as_dict()),
        pinned_expiry=record.pinned,
        written=record.written,
        born=born,
        ends=ends,
        policy_retention=stamp.policy_retention,
        owner_retention=stamp.owner_retention,
        held_by=stamp.held_by,
        spared=(spared.policy, list(spared.purposes), spared.reason, spared.retention) if spared else None,
    )


def scan_rows(value: Collection, cursor: int, count: int) -> tuple[int, list[Row]]:
    """Return the next cursor or 0, and about `count` rows of a stored collection."""
    if isinstance(value, Tagged):
        return value.scan(cursor, count)
    if isinstance(value, PlainSortedSet):
        following, scored = value.scan(cursor, count)
        return following, [Row(0, member, score, b"") for member, score in scored]
    if isinstance(value, PlainHash | PlainSet):
        following, entries = value.table.scan(cursor, count)
        return following, [Row(0, name, text, b"") for name, text in entries.items()]
    assert isinstance(value, PlainList | PlainStream)
    tree = value.tree if isinstance(value, PlainList) else value.entries
    stop = min(cursor + count, tree.count)
    names = tree.slice(min(cursor, stop), stop)
    return stop if stop < tree.count else 0, [Row(0, name, 0, b"") for name in names]


def item_of(kind: Kind, row: Row, entry: Entry | None) -> PieceItem:
    """Return a row as it travels. `entry` is what its tag stands for, if it has one."""
    history = None
    if entry is not None:
        version, written = AGE.unpack_from(row.tag)
        retention = entry.group.shape.stamp.policy_retention
        born, ends = divmod(age_in_tag(row.tag), _AGE_SPLIT)
        history = ItemHistory(owner_in_tag(row.tag), version, written or version, retention, born, ends)
        history.expires_ms = lifetime_in_tag(row.tag)
        history.outlasts_it = history.expires_ms != entry.expires_at
    if kind is Kind.STREAM:
        return PieceItem(row.name[:ID_BYTES], fields_of(row.name), history)
    return PieceItem(row.name, row.value if kind in (Kind.HASH, Kind.ZSET) else None, history)


def stream_in(value: Collection) -> PlainStream | None:
    if isinstance(value, TaggedStream):
        return value.stream
    return value if isinstance(value, PlainStream) else None


def state_of(stream: PlainStream) -> StreamState:
    counters = stream.counters
    groups = [_group_state(stream, group) for group in stream.groups.all()]
    return StreamState(_packed(counters.last_id), _packed(counters.max_deleted), counters.added, groups)


def _group_state(stream: PlainStream, group: ConsumerGroup) -> GroupState:
    groups = stream.groups
    pending = groups.pending(group, None, 0, LAST_ID, None)
    return GroupState(
        group.name,
        _packed(group.last_id),
        group.entries_read,
        [(name, seen_ms, groups.active_ms(group, name)) for name, seen_ms in groups.consumers(group).items()],
        [(_packed(each.id), each.consumer, each.delivered_ms, each.deliveries) for each in pending],
        [_packed(id_) for id_ in groups.passed_over(group, 0, groups.tree.count)],
    )


def _packed(id_: int) -> bytes:
    return id_.to_bytes(ID_BYTES)


# Putting together.


def stamp_from(history: RecordHistory, policy: Policy | None) -> Stamp:
    """Return the record's stamp. A shorter retention in the new store applies, and a longer one does not."""
    pins = Pins.from_dict(msgspec.to_builtins(history.pins))
    retention = shorter(history.policy_retention, policy.retention if policy else 0)
    spared = Hold.from_stored(list(history.spared)) if history.spared else None
    return Stamp(pins, retention, history.owner_retention, history.held_by, spared)


def co_owners_from(history: RecordHistory) -> CoOwners:
    people = [
        CoOwner(id_, tuple(marks), tuple(marks), has_left) for id_, marks, has_left in history.co_owners
    ]
    return tuple(sorted(people))


def age_from(history: RecordHistory | ItemHistory) -> int:
    return history.born * _AGE_SPLIT + history.ends


def row_from(kind: Kind, item: PieceItem, policy: Policy | None) -> Row:
    """Return the row for an item, or raise if the item does not fit a collection of that kind."""
    tag = b""
    history = item.history
    if history is not None:
        if kind is not Kind.HASH and (history.expires_ms or history.retention == AGELESS):
            raise CommandError("an item does not fit its collection's type")
        retention = shorter(history.retention, policy.item_retention if policy else 0)
        age = age_from(history)
        tag = pack_tag(history.version, history.written, retention, history.owner, age, history.expires_ms)
    match kind, item.value:
        case Kind.HASH, bytes(text):
            return Row(0, item.name, text, tag)
        case Kind.ZSET, float(score) if not math.isnan(score):
            return Row(0, item.name, score, tag)
        case Kind.SET | Kind.LIST, None:
            return Row(0, item.name, b"", tag)
        case Kind.STREAM, list(fields) if len(item.name) == ID_BYTES and len(fields) % 2 == 0:
            return Row(0, pack_entry(id_of(item.name), fields), b"", tag)
    raise CommandError("an item does not fit its collection's type")


def add_row(value: Collection, row: Row) -> Row:
    """Add a row to a stored collection, and return it as it is stored."""
    stream = stream_in(value)
    if stream is not None:
        if id_of(row.name) <= stream.counters.last_id:
            raise CommandError("a stream's entries are out of order")
        stream.count_added(id_of(row.name))
    if isinstance(value, Tagged):
        if value.get(row.name) is not None:
            raise CommandError("a collection has an item twice")
        return value.add(row.name, row.value, row.tag)
    if isinstance(value, PlainSortedSet):
        value.put(row.name, row.value)
    elif isinstance(value, PlainHash | PlainSet):
        value.table.put(row.name, row.value)
    else:
        assert isinstance(value, PlainList | PlainStream)
        tree = value.tree if isinstance(value, PlainList) else value.entries
        tree.insert(tree.count, [row.name])
    return row


def restore_state(stream: PlainStream, state: StreamState) -> None:
    last_id = max(id_of(state.last_id), stream.counters.last_id)
    stream.set_counters(last_id, id_of(state.max_deleted), max(state.added, len(stream)))
    groups = stream.groups
    for each in state.groups:
        groups.create(each.name, id_of(each.last_id), each.entries_read)
        group = groups.get(each.name)
        assert group is not None
        for consumer, seen_ms, active_ms in each.consumers:
            groups.set_times(group, consumer, seen_ms, active_ms)
        for id_, consumer, delivered_ms, deliveries in each.pending:
            groups.assign(group, Pending(id_of(id_), consumer, delivered_ms, deliveries))
        for id_ in each.passed_over:
            groups.add_passed_over(group, id_of(id_))
