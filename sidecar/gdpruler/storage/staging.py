"""Turns the changed records of a commit into writes for the engine, and then enters them into the index.

The two steps are kept apart on purpose. `seal` does all that is likely to fail, such as packing and
encrypting, and only reads the index. If it raises, the index still describes what the engine has.
`enter_into_index` runs only once all the sealed bytes exist.
"""

from __future__ import annotations

from typing import Final

from mypy_extensions import mypyc_attr

from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.tagged import Tagged
from gdpruler.storage.clock import VERSION_LEAD, Clock
from gdpruler.storage.commit import Commit, Replacement
from gdpruler.storage.index.entries import Entry, Group, pack_times
from gdpruler.storage.index.primary import Index
from gdpruler.storage.items import Items
from gdpruler.storage.record import SMALL_VALUE_BYTES, Record
from gdpruler.storage.records.addresses import part_address
from gdpruler.storage.records.metadata import Shape, needs_second_format, pack_metadata, with_co_owners
from gdpruler.storage.records.sealing import Sealer
from gdpruler.storage.working_set import WorkingSet

_REMEMBERED_GROUPS: Final = 10_000


@mypyc_attr(acyclic=True)
class StagedWrite:
    """What the index is to learn about one written record."""

    __slots__ = ("body_bytes", "drops_all_parts", "new_metadata", "parts", "record", "version")

    def __init__(self, record: Record, version: int) -> None:
        self.record = record
        self.version = version
        self.body_bytes = 0
        self.drops_all_parts = False  # those of the value that the key had before
        self.parts: PartChanges | None = None
        self.new_metadata: NewMetadata | None = None  # None if only the value has changed


@mypyc_attr(acyclic=True)
class PartChanges:
    """The ids of the parts that a collection has gained and lost."""

    __slots__ = ("added", "dropped")

    def __init__(self, added: list[int], dropped: list[int]) -> None:
        self.added = added
        self.dropped = dropped


@mypyc_attr(acyclic=True)
class NewMetadata:
    """The metadata of a record that is new, or of which more than the value has changed."""

    __slots__ = ("group", "metadata", "written")

    def __init__(self, group: Group, metadata: bytes, written: int) -> None:
        self.group = group
        self.metadata = metadata
        self.written = written  # 0 if the version stands for the instant of the write


class Staged:
    """What `seal` hands to `enter_into_index`."""

    __slots__ = ("deleted", "now", "undone", "versions_are_instants", "writes")

    def __init__(self, now: int, versions_are_instants: bool) -> None:
        self.now = now
        self.versions_are_instants = versions_are_instants  # they run ahead after a clock that was wrong
        self.writes: list[StagedWrite] = []
        self.deleted: list[Record] = []
        self.undone: list[Record] = []  # they joined the commit, but their changes were rolled back


class Stager:
    def __init__(
        self, index: Index, working_set: WorkingSet, items: Items, sealer: Sealer, clock: Clock
    ) -> None:
        self._index = index
        self._working_set = working_set
        self._items = items
        self._sealer = sealer
        self._clock = clock
        self._groups: dict[tuple[object, ...], Group] = {}

    def seal(self, commit: Commit) -> Staged:
        """Fill in the commit's puts and deletes. The index is left as it is."""
        now = self._clock.now()
        last_version = max(now, self._clock.version) + len(commit.records)
        staged = Staged(now, last_version - now < VERSION_LEAD)
        for record in commit.records:
            if record.commit != commit.number:
                staged.undone.append(record)
            elif record.value is None:
                self._stage_delete(commit, self._entry_of(record), record.db, record.name, record.address)
                staged.deleted.append(record)
            else:
                staged.writes.append(self._seal_record(commit, record, staged))
        return staged

    def enter_into_index(self, commit: Commit, staged: Staged) -> None:
        """Make the index describe the engine as it will be once it has the commit."""
        commit.is_doubtful_if_failed = True
        for write in staged.writes:
            self._enter_write(write, staged.now)
        for record in staged.deleted:
            self._enter_delete(self._entry_of(record), record.address)
            self._working_set.drop(record)
        for record in staged.undone:
            if not record.exists or record.is_damaged:
                self._working_set.drop(record)
        commit.records.clear()

    def remove(self, commit: Commit, entry: Entry | None, address: bytes) -> None:
        """Delete a record that no command has loaded. That needs no sealing, so both steps are taken."""
        commit.is_doubtful_if_failed = True
        if entry is None:
            self._stage_delete(commit, None, 0, b"", address)
        else:
            self._stage_delete(commit, entry, entry.db, entry.name, address)
            self._working_set.drop_key(entry.db, entry.name)
        self._enter_delete(entry, address)

    def abandon(self, commit: Commit) -> None:
        """Have the items of a failed commit's collections indexed anew.

        The sweeper has struck items off its lists that are now not deleted after all.
        """
        for record in commit.records:
            entry = self._entry_of(record)
            if entry is not None and (record.itemized or entry.group.is_itemized):
                self._index.items.drop(entry)
                self._index.review_items(entry)

    def _entry_of(self, record: Record) -> Entry | None:
        return self._index.names[record.db].get(record.name)

    # The first step, which only reads the index.

    def _seal_record(self, commit: Commit, record: Record, staged: Staged) -> StagedWrite:
        write = StagedWrite(record, self._clock.next_version(staged.now))
        value = record.value
        if isinstance(value, bytes):
            body = value
        else:
            assert value is not None
            body = self._seal_parts(commit, write, value, staged.now)
        write.body_bytes = len(body)

        # Most writes change only a value, and can use the metadata of the record's last write again.
        entry = record.entry
        metadata = record.metadata
        is_clear = False
        is_second_format = False
        if metadata is None or entry is None or not self._keeps_metadata(write, entry, staged):
            entry = self._entry_of(record)
            new_metadata = self._work_out_metadata(commit, write, entry, staged)
            write.new_metadata = new_metadata
            metadata = new_metadata.metadata
            is_clear = new_metadata.group.clear
            is_second_format = needs_second_format(metadata)

        address = record.address
        if is_second_format:
            commit.puts[address] = self._sealer.seal_in_second_format(address, write.version, metadata + body)
        elif is_clear:
            commit.puts[address] = self._sealer.seal_with_clear_value(address, write.version, metadata, body)
        else:
            commit.puts[address] = self._sealer.seal(address, write.version, metadata + body)
        commit.replacements.append(Replacement(record.db, record.name, address, _version_of(entry)))
        return write

    def _keeps_metadata(self, write: StagedWrite, entry: Entry, staged: Staged) -> bool:
        return (
            not write.record.written
            and staged.versions_are_instants
            and write.body_bytes <= SMALL_VALUE_BYTES
            and entry.group.shape.generation == self._sealer.generation
            and not self._index.unindexed.slots
        )

    def _seal_parts(self, commit: Commit, write: StagedWrite, value: Collection, now: int) -> bytes:
        """Seal a collection's new parts, delete those that they replace, and return its header."""
        record = write.record
        parts = value.parts
        if not value.is_stored():  # the collection is new, so any stored parts are an earlier value's
            value.mark_stored(record.db, record.name)
            write.drops_all_parts = True
            self._delete_all_parts(commit, record.address)
        if parts.has_changes():
            added, dropped = parts.take_changes()
            for part in dropped:
                commit.deletes.append(part_address(record.address, part))
            for part, content in added.items():
                address = part_address(record.address, part)
                commit.puts[address] = self._sealer.seal(address, self._clock.next_version(now), content)
            write.parts = PartChanges(list(added), dropped)
        return value.packed()

    def _work_out_metadata(
        self, commit: Commit, write: StagedWrite, entry: Entry | None, staged: Staged
    ) -> NewMetadata:
        """Work out a record's group and metadata."""
        record = write.record
        value = record.value
        generation = self._sealer.generation
        if not isinstance(value, Collection):
            if record.address in self._index.parts or self._index.unindexed.slots:
                write.drops_all_parts = True
                self._delete_all_parts(commit, record.address)
        elif entry is not None and not write.drops_all_parts and value.has_parts():
            generation = entry.group.shape.generation  # some of its parts may still be under that key

        group = self._group(record, generation, write.body_bytes > SMALL_VALUE_BYTES)
        written = record.written
        if not written and not staged.versions_are_instants:
            written = staged.now
        owner = record.subject.stored.id
        metadata = pack_metadata(
            record.db, record.name, owner, group.packed, written, record.pinned, record.expires_at, record.age
        )
        co_owners = record.subject.stored_co_owners
        if co_owners:
            metadata = with_co_owners(metadata, co_owners)
        return NewMetadata(group, metadata, written)

    def _group(self, record: Record, generation: int, is_large: bool) -> Group:
        terms = record.terms
        is_tagged = isinstance(record.value, Tagged)
        key = (self._working_set.epoch, terms, record.db, record.kind, generation, is_large, is_tagged)
        group = self._groups.get(key)
        if group is None:
            if len(self._groups) > _REMEMBERED_GROUPS:
                self._groups.clear()
            shape = Shape(record.kind, generation, terms.stamp, is_tagged)
            is_clear = not terms.encryption and not is_tagged
            group = self._index.group(record.db, terms.policy, shape, is_clear, is_large)
            self._groups[key] = group
        return group

    def _stage_delete(
        self, commit: Commit, entry: Entry | None, db: int, name: bytes, address: bytes
    ) -> None:
        commit.replacements.append(Replacement(db, name, address, _version_of(entry)))
        commit.deletes.append(address)
        commit.removes_records = True
        self._delete_all_parts(commit, address)

    def _delete_all_parts(self, commit: Commit, address: bytes) -> None:
        stored = self._index.parts.get(address)
        if stored is not None:
            commit.deletes.extend([part_address(address, part) for part in stored])

    # The second step, which changes the index.

    def _enter_write(self, write: StagedWrite, now: int) -> None:
        record = write.record
        if write.drops_all_parts:
            self._forget_all_parts(record.address)
        if write.parts is not None:
            stored = self._index.parts.setdefault(record.address, set())
            stored.difference_update(write.parts.dropped)
            stored.update(write.parts.added)

        if write.new_metadata is not None:
            self._enter_metadata(write, write.new_metadata, now)
        else:
            assert record.entry is not None
            record.entry.version = write.version
            record.written = write.version

        value = record.value
        if write.body_bytes != record.stored_bytes or not isinstance(value, bytes):
            self._working_set.weigh(record, write.body_bytes)
            if record.itemized and isinstance(value, Tagged):
                self._items.commit(record, value)

    def _enter_metadata(self, write: StagedWrite, new_metadata: NewMetadata, now: int) -> None:
        index = self._index
        record = write.record
        group = new_metadata.group
        if index.damaged:
            index.damaged.pop(record.address, None)
        times = pack_times(new_metadata.written, record.pinned, record.expires_at, record.age)
        entry = self._entry_of(record)
        if entry is None:
            entry = Entry(record.name, record.subject, group, write.version, times)
            index.add(entry)
            index.schedule(entry, now)
        else:
            entry.version = write.version
            self._update_entry(entry, record, group, times, now)
        record.entry = entry
        record.written = new_metadata.written or write.version
        is_reusable = not (
            new_metadata.written or group.clear or group.large or needs_second_format(new_metadata.metadata)
        )
        record.metadata = new_metadata.metadata if is_reusable else None

    def _update_entry(self, entry: Entry, record: Record, group: Group, times: int, now: int) -> None:
        index = self._index
        if times != entry.times:
            index.set_times(entry, times)
        index.reattribution.mark_read(entry)
        if not isinstance(record.value, Tagged):
            index.items.drop(entry)
        if times or group is not entry.group or record.subject is not entry.subject:
            index.give(entry, record.subject)
            index.move(entry, group)
            index.schedule(entry, now)

    def _enter_delete(self, entry: Entry | None, address: bytes) -> None:
        self._forget_all_parts(address)
        self._index.damaged.pop(address, None)
        if entry is not None:
            self._index.remove(entry)

    def _forget_all_parts(self, address: bytes) -> None:
        self._index.parts.pop(address, None)
        unindexed = self._index.unindexed
        if unindexed.slots:  # whatever the scan still finds at this address is out of date
            unindexed.known.add(address)
            unindexed.replaced.add(address)


def _version_of(entry: Entry | None) -> int:
    return 0 if entry is None else entry.version
