"""The view of a stream with items. `views` says what a view is.

A group's position is one id, which cannot say that an earlier entry was hidden from the consumer that read
past it. So such an entry is noted as passed over. It is delivered later, out of order, to a consumer of that
group that may read it.
"""

from __future__ import annotations

from typing import Final

from gdpruler.commands.spec import READ, WRITE
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.consumer_groups import ConsumerGroup
from gdpruler.datatypes.keyspace import Keyspace
from gdpruler.datatypes.parts import gathered
from gdpruler.datatypes.streams import Stream, StreamEntry, fields_of, id_of, pack_entry, unpack_entry
from gdpruler.datatypes.tagged import Row, TaggedStream
from gdpruler.monitor.execution.items.gate import ItemGate
from gdpruler.monitor.execution.items.views import trim, walk
from gdpruler.storage.clock import SECOND

# How many of the entries that a group has passed over one read looks at again. Tests make it smaller.
REVISITED_AT_ONCE = 1024
# A rule may depend on the time, so they are looked at this often even if no policy or consent has changed.
_REVISITED_EVERY: Final = 60 * SECOND


class StreamView(Stream):
    def __init__(self, gate: ItemGate, stored: TaggedStream, keyspace: Keyspace) -> None:
        super().__init__(stored.parts, stored.stream.groups, stored.stream.counters)
        self._gate = gate
        self._stored = stored
        self._keyspace = keyspace

    def __len__(self) -> int:
        return len(self._stored.stream)

    def storable(self) -> Collection:
        return self._stored

    def rank(self, id_: int) -> int:
        return self._stored.stream.rank(id_)

    def id_at(self, position: int) -> int:
        return self._stored.stream.id_at(position)

    def ids(self, start: int, stop: int) -> list[int]:
        return self._stored.stream.ids(start, stop)

    def is_readable(self, id_: int) -> bool:
        row = self._row_with(id_)
        return row is not None and self._gate.is_readable(row)

    def fields(self, id_: int) -> list[bytes] | None:
        row = self._row_with(id_)
        if row is None or not self._gate.admits(row, READ):
            return None
        return fields_of(row.name)

    def read(self, start: int, stop: int, count: int, *, reverse: bool = False) -> list[StreamEntry]:
        """Return up to `count` readable entries."""
        rows = walk(self._stored.slice, start, stop, count, reverse)
        return [unpack_entry(row.name) for row in self._gate.first_admitted(rows, count, READ)]

    def append(self, id_: int, fields: list[bytes]) -> None:
        entry = pack_entry(id_, fields)
        tag, item = self._gate.tag(entry, entry, None, WRITE)
        row = self._stored.add(entry, None, tag)
        self._stored.note(row, None, item)
        self.count_added(id_)

    def remove(self, id_: int) -> bool:
        row = self._row_with(id_)
        if row is None or self._gate.named(row.name, row) is None:
            return False
        self._gate.remove([row])
        return True

    def trim(self, count: int) -> int:
        return trim(self._gate, 0, count)

    def trim_among(self, ids: list[int]) -> list[int]:
        rows = [row for row in gathered(map(self._row_with, ids)) if row is not None]
        removable, _ = self._gate.removable(rows)
        max_deleted = self.counters.max_deleted
        self._gate.remove(removable)
        if len(removable) == len(rows):  # as in Redis, a gap that only ACKED has left counts as no deletion
            self.set_counters(self.counters.last_id, max_deleted, self.counters.added)
        return [id_of(row.name) for row in removable]

    def undelivered(self, group: ConsumerGroup, count: int) -> list[StreamEntry]:
        rows = self._revisit(group, count)
        seen = []
        for row in walk(self._stored.slice, self.rank(group.last_id + 1), len(self), count, False):
            if len(rows) == count:
                break
            id_ = id_of(row.name)
            seen.append(id_)
            if self._gate.admits(row, READ):
                rows.append(row)
            else:
                self.groups.add_passed_over(group, id_)
        self.advance(group, seen)
        return [unpack_entry(row.name) for row in rows]

    def _revisit(self, group: ConsumerGroup, count: int) -> list[Row]:
        """Return up to `count` entries that the group has passed over, and that this caller may read.

        There may be very many, so each caller goes through them in rounds, and goes on where it stopped. A
        new round begins only when the circumstances have changed, since until then no answer would differ.
        """
        gate = self._gate
        request = gate.request
        reader = (group.number, group.resets, request.caller)
        circumstances = (request.store.terms_epoch, request.now // _REVISITED_EVERY)
        began_under, next_id = gate.entries.reading_place(reader, circumstances)
        ids = self.groups.passed_over(group, next_id, REVISITED_AT_ONCE)
        if began_under != circumstances:
            first_ids = self.groups.passed_over(group, 0, REVISITED_AT_ONCE)
            if not ids or len(first_ids) < REVISITED_AT_ONCE:  # a long round is finished before the next
                began_under = circumstances
                next_id = 0
                ids = first_ids

        rows: list[Row] = []
        has_changed = False
        for id_, row in zip(ids, gathered(map(self._row_with, ids)), strict=True):
            if len(rows) == count:
                break
            next_id = id_ + 1
            if row is None or gate.is_readable(row):
                self.groups.remove_passed_over(group, id_)
                has_changed = True
                if row is not None and gate.admits(row, READ):
                    rows.append(row)
        gate.entries.set_reading_place(reader, began_under, next_id, self.parts.undo)
        if has_changed:
            self._keyspace.amend(gate.record.name, self._stored)
        return rows

    def _row_with(self, id_: int) -> Row | None:
        position = self.rank(id_)
        if id_ == 0 or self.id_at(position) != id_:
            return None
        return self._stored.slice(position, position + 1)[0]
