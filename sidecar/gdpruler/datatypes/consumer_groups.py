"""A stream's consumer groups, their consumers and their pending entries, all as rows of one tree.

    N                                   the number of the last group
    G name                              number, resets, last delivered id, entries read
    g number A consumer                 when it last got an entry
    g number C consumer                 when it was last seen
    g number I                          the group has T rows
    g number O consumer id              it owns that pending entry
    g number P id                       when and how often it was delivered, and to whom
    g number S id                       a read has passed over it, since it was hidden
    g number T time id                  that pending entry was delivered then

A name has its length before it. No row has anything of an entry but its id, so none needs an owner.

Release 0.2.0 knows no A, I or T rows, and leaves them as they are. So a consumer may lack its A row, and the
T rows are only an index, which is checked against the P rows when it is used. A group has none until it is
first asked for its pending entries by age, so that other groups do not pay for them.
"""

from __future__ import annotations

import struct
from functools import partial
from typing import Final

from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.tree import Tree

ID_BYTES: Final = 16
LAST_ID: Final = (1 << 128) - 1
UNKNOWN: Final = -1
NEVER: Final = -1

_LAST_NUMBER: Final = b"N"
_GROUP: Final = b"G"
_OF_GROUP: Final = b"g"
_ACTIVE: Final = b"A"
_CONSUMER: Final = b"C"
_IS_INDEXED: Final = b"I"
_OWNED: Final = b"O"
_PENDING: Final = b"P"
_PASSED_OVER: Final = b"S"
_BY_TIME: Final = b"T"

# A group's number, its count of resets, and the length of a name each have four bytes.
_NUMBER_BYTES: Final = 4
_LARGEST_NUMBER: Final = 0xFFFFFFFF
_TIME_BYTES: Final = 8
_ROW_PREFIX_BYTES: Final = 1 + _NUMBER_BYTES + 1
_GROUP_STATE: Final = struct.Struct(">II16sq")
_DELIVERY: Final = struct.Struct(">qq")


class ConsumerGroup:
    """A copy of a group's row. `ConsumerGroups.save` writes it back."""

    __slots__ = ("entries_read", "last_id", "name", "number", "resets")

    def __init__(self, name: bytes, number: int, resets: int, last_id: int, entries_read: int) -> None:
        self.name = name
        self.number = number
        self.resets = resets  # how often its position has been set
        self.last_id = last_id
        self.entries_read = entries_read  # or UNKNOWN

    def move_to(self, last_id: int, entries_read: int) -> None:
        self.last_id = last_id
        self.entries_read = entries_read

    def count_reset(self) -> None:
        self.resets = (self.resets + 1) & _LARGEST_NUMBER

    def prefix(self, letter: bytes, consumer: bytes | None = None) -> bytes:
        """Return how the group's rows with that letter begin, or those of one consumer."""
        prefix = _OF_GROUP + self.number.to_bytes(_NUMBER_BYTES) + letter
        return prefix if consumer is None else prefix + _sized(consumer)


class Pending:
    """An entry that was delivered to a consumer, and has not been acknowledged."""

    __slots__ = ("consumer", "delivered_ms", "deliveries", "id")

    def __init__(self, id_: int, consumer: bytes, delivered_ms: int, deliveries: int) -> None:
        self.id = id_
        self.consumer = consumer
        self.delivered_ms = delivered_ms  # Unix time
        self.deliveries = deliveries


class ConsumerGroups:
    def __init__(self, tree: Tree) -> None:
        self.tree = tree

    def copy_from(self, other: ConsumerGroups) -> None:
        """Take all rows of another stream's groups. There must be none here yet."""
        rows = other.tree.slice(0, other.tree.count)
        if rows:
            self.tree.insert(0, rows)

    # Groups

    def get(self, name: bytes) -> ConsumerGroup | None:
        row = self.tree.find(_GROUP + _sized(name))
        return None if row is None else _read_group(row)

    def all(self) -> list[ConsumerGroup]:
        """Return the groups in the order of their names."""
        groups = [_read_group(row) for row in self._rows(_GROUP)]
        return sorted(groups, key=lambda group: group.name)

    def create(self, name: bytes, last_id: int, entries_read: int) -> None:
        row = self.tree.find(_LAST_NUMBER)
        last_number = 0 if row is None else int.from_bytes(row[1:])
        number = (last_number + 1) & _LARGEST_NUMBER
        self._put(_LAST_NUMBER, number.to_bytes(_NUMBER_BYTES))
        self.save(ConsumerGroup(name, number, 0, last_id, entries_read))

    def save(self, group: ConsumerGroup) -> None:
        last_id = group.last_id.to_bytes(ID_BYTES)
        state = _GROUP_STATE.pack(group.number, group.resets, last_id, group.entries_read)
        self._put(_GROUP + _sized(group.name), state)

    def reset(self, group: ConsumerGroup, last_id: int, entries_read: int) -> None:
        """Set the group's position, and forget what it has passed over."""
        self._cut(group.prefix(_PASSED_OVER))
        group.count_reset()
        group.move_to(last_id, entries_read)
        self.save(group)

    def destroy(self, group: ConsumerGroup) -> None:
        self._cut(group.prefix(b""))
        self.tree.put(_GROUP + _sized(group.name), None)

    # Consumers

    def consumers(self, group: ConsumerGroup) -> dict[bytes, int]:
        """Return when each consumer was last seen, in the order of their names."""
        seen_ms = {}
        for row in self._rows(group.prefix(_CONSUMER)):
            name = row[_ROW_PREFIX_BYTES + _NUMBER_BYTES : -_TIME_BYTES]
            seen_ms[name] = int.from_bytes(row[-_TIME_BYTES:])
        return dict(sorted(seen_ms.items()))

    def seen_ms(self, group: ConsumerGroup, consumer: bytes) -> int | None:
        """Return when a consumer last tried to read or claim, or None if the group has no such consumer."""
        return self._time(group.prefix(_CONSUMER, consumer))

    def active_ms(self, group: ConsumerGroup, consumer: bytes) -> int:
        """Return when a consumer last got an entry, or NEVER."""
        active_ms = self._time(group.prefix(_ACTIVE, consumer))
        if active_ms is not None:
            return active_ms
        # Release 0.2.0 counted a consumer as seen only when it got something.
        return self.seen_ms(group, consumer) or NEVER

    def see(self, group: ConsumerGroup, consumer: bytes, now_ms: int, *, is_active: bool) -> None:
        """Note that a consumer is there, and with `is_active` that it has got an entry. It may be new."""
        if is_active:
            active_ms = now_ms
        elif self.seen_ms(group, consumer) is None:
            active_ms = NEVER
        else:
            active_ms = self.active_ms(group, consumer)
        self.set_times(group, consumer, now_ms, active_ms)

    def set_times(self, group: ConsumerGroup, consumer: bytes, seen_ms: int, active_ms: int) -> None:
        self._put(group.prefix(_ACTIVE, consumer), active_ms.to_bytes(_TIME_BYTES, signed=True))
        self._put(group.prefix(_CONSUMER, consumer), seen_ms.to_bytes(_TIME_BYTES))

    def remove_consumer(self, group: ConsumerGroup, consumer: bytes) -> int:
        """Remove a consumer, and return how many entries were pending for it."""
        owned = self._ids(group.prefix(_OWNED, consumer), 0, LAST_ID, None)
        self.acknowledge_all(group, owned)
        self.tree.put(group.prefix(_CONSUMER, consumer), None)
        self.tree.put(group.prefix(_ACTIVE, consumer), None)
        return len(owned)

    # Pending entries

    def count_pending(self, group: ConsumerGroup, consumer: bytes | None = None) -> int:
        start, stop = self._span(_pending_prefix(group, consumer))
        return stop - start

    def pending(
        self, group: ConsumerGroup, consumer: bytes | None, low: int, high: int, count: int | None
    ) -> list[Pending]:
        """Return the group's or one consumer's pending entries with ids from `low` to `high`."""
        ids = self._ids(_pending_prefix(group, consumer), low, high, count)
        found = gathered(map(partial(self.find, group), ids))
        return [pending for pending in found if pending is not None]

    def last_pending(self, group: ConsumerGroup) -> Pending:
        _, stop = self._span(group.prefix(_PENDING))
        return _read_pending(self.tree.item(stop - 1))

    def find(self, group: ConsumerGroup, id_: int) -> Pending | None:
        row = self.tree.find(group.prefix(_PENDING) + id_.to_bytes(ID_BYTES))
        return None if row is None else _read_pending(row)

    def assign(self, group: ConsumerGroup, pending: Pending) -> None:
        """Make an entry pending for a consumer, and for no other."""
        packed_id = pending.id.to_bytes(ID_BYTES)
        delivery = _DELIVERY.pack(pending.delivered_ms, pending.deliveries)
        before = self._put(group.prefix(_PENDING) + packed_id, delivery + pending.consumer)
        if before is not None:
            self._disown(group, before, packed_id)
        self._put(group.prefix(_OWNED, pending.consumer) + packed_id, b"")
        if self._is_indexed(group):
            self._put(_time_row(group, pending), b"")

    def acknowledge(self, group: ConsumerGroup, id_: int) -> bool:
        """End an entry's pending, and return whether it was pending."""
        packed_id = id_.to_bytes(ID_BYTES)
        row = self.tree.put(group.prefix(_PENDING) + packed_id, None)
        if row is None:
            return False
        self._disown(group, row, packed_id)
        return True

    def acknowledge_all(self, group: ConsumerGroup, ids: list[int]) -> int:
        """Acknowledge those entries, and return how many were pending."""
        return gathered(map(partial(self.acknowledge, group), ids)).count(True)

    # Pending entries by age

    def longest_pending(self, group: ConsumerGroup, start: int, count: int) -> list[Pending] | None:
        """Return pending entries in the order of their last delivery, from that position in the order.

        It returns None if the index is missing or outdated, which `index_by_time` mends.
        """
        first, stop = self._span(group.prefix(_BY_TIME))
        if not self._is_indexed(group) or stop - first != self.count_pending(group):
            return None
        rows = self.tree.slice(min(first + start, stop), min(first + start + count, stop))
        ids = [int.from_bytes(row[-ID_BYTES:]) for row in rows]
        found = [each for each in gathered(map(partial(self.find, group), ids)) if each is not None]
        return found if [_time_row(group, each) for each in found] == rows else None

    def index_by_time(self, group: ConsumerGroup) -> None:
        rows = sorted([_time_row(group, _read_pending(row)) for row in self._rows(group.prefix(_PENDING))])
        self._put(group.prefix(_IS_INDEXED), b"")
        self._cut(group.prefix(_BY_TIME))
        gathered(map(self._put, rows, [b""] * len(rows)))

    def _is_indexed(self, group: ConsumerGroup) -> bool:
        return self.tree.find(group.prefix(_IS_INDEXED)) is not None

    # Entries that were hidden from a reader

    def passed_over(self, group: ConsumerGroup, low: int, count: int) -> list[int]:
        return self._ids(group.prefix(_PASSED_OVER), low, LAST_ID, count)

    def add_passed_over(self, group: ConsumerGroup, id_: int) -> None:
        self._put(group.prefix(_PASSED_OVER) + id_.to_bytes(ID_BYTES), b"")

    def remove_passed_over(self, group: ConsumerGroup, id_: int) -> bool:
        return self.tree.put(group.prefix(_PASSED_OVER) + id_.to_bytes(ID_BYTES), None) is not None

    # Entries that are deleted

    def is_needed(self, groups: list[ConsumerGroup], id_: int) -> bool:
        """Return whether one of those groups has yet to get an entry, or to acknowledge it."""
        packed_id = id_.to_bytes(ID_BYTES)
        return any(
            id_ > group.last_id
            or self.tree.find(group.prefix(_PENDING) + packed_id) is not None
            or self.tree.find(group.prefix(_PASSED_OVER) + packed_id) is not None
            for group in groups
        )

    def forget_in(self, group: ConsumerGroup, id_: int) -> bool:
        """Remove every trace of an entry from one group, and return whether there was any."""
        was_pending = self.acknowledge(group, id_)
        was_passed_over = self.remove_passed_over(group, id_)
        return was_pending or was_passed_over

    def forget(self, ids: list[int]) -> None:
        """Remove every trace of those entries from every group."""
        for group in self.all():
            gathered(map(partial(self.forget_in, group), ids))

    # Rows

    def _time(self, key: bytes) -> int | None:
        row = self.tree.find(key)
        return None if row is None else int.from_bytes(row[-_TIME_BYTES:], signed=True)

    def _disown(self, group: ConsumerGroup, pending_row: bytes, packed_id: bytes) -> None:
        pending = _read_pending(pending_row)
        self.tree.put(group.prefix(_OWNED, pending.consumer) + packed_id, None)
        self.tree.put(_time_row(group, pending), None)

    def _put(self, key: bytes, rest: bytes) -> bytes | None:
        return self.tree.put(key, key + rest)

    def _span(self, prefix: bytes) -> tuple[int, int]:
        """Return the positions at which the rows with that prefix start and stop."""
        next_prefix = (int.from_bytes(prefix) + 1).to_bytes(len(prefix))
        return self.tree.rank(prefix), self.tree.rank(next_prefix)

    def _rows(self, prefix: bytes) -> list[bytes]:
        start, stop = self._span(prefix)
        return self.tree.slice(start, stop)

    def _cut(self, prefix: bytes) -> None:
        start, stop = self._span(prefix)
        self.tree.cut(start, stop)

    def _ids(self, prefix: bytes, low: int, high: int, count: int | None) -> list[int]:
        """Return the ids from `low` to `high` in the rows that have an id after that prefix."""
        if low > high:
            return []
        # The bounds are added as numbers, since the id after the last one carries into the prefix.
        first = int.from_bytes(prefix) << 8 * ID_BYTES
        end = len(prefix) + ID_BYTES
        start = self.tree.rank((first + low).to_bytes(end))
        stop = self.tree.rank((first + high + 1).to_bytes(end))
        if count is not None:
            stop = min(stop, start + count)
        return [int.from_bytes(row[len(prefix) : end]) for row in self.tree.slice(start, stop)]


def _sized(name: bytes) -> bytes:
    return len(name).to_bytes(_NUMBER_BYTES) + name


def _pending_prefix(group: ConsumerGroup, consumer: bytes | None) -> bytes:
    return group.prefix(_PENDING) if consumer is None else group.prefix(_OWNED, consumer)


def _time_row(group: ConsumerGroup, pending: Pending) -> bytes:
    return group.prefix(_BY_TIME) + pending.delivered_ms.to_bytes(_TIME_BYTES) + pending.id.to_bytes(ID_BYTES)


def _read_group(row: bytes) -> ConsumerGroup:
    state_at = len(row) - _GROUP_STATE.size
    number, resets, last_id, entries_read = _GROUP_STATE.unpack_from(row, state_at)
    name = row[1 + _NUMBER_BYTES : state_at]
    return ConsumerGroup(name, number, resets, int.from_bytes(last_id), entries_read)


def _read_pending(row: bytes) -> Pending:
    delivery_at = _ROW_PREFIX_BYTES + ID_BYTES
    id_ = int.from_bytes(row[_ROW_PREFIX_BYTES:delivery_at])
    delivered_ms, deliveries = _DELIVERY.unpack_from(row, delivery_at)
    return Pending(id_, row[delivery_at + _DELIVERY.size :], delivered_ms, deliveries)
