"""What a transaction needs of storage: records to read and change, and the commits that these rest on."""

from __future__ import annotations

from gdpruler import limits
from gdpruler.datatypes.collection import Kind
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.policy.facts import Principal
from gdpruler.storage.finder import Finder
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals
from gdpruler.storage.loader import Loader
from gdpruler.storage.loads import Loads, Retry
from gdpruler.storage.misses import ItemsNotReady
from gdpruler.storage.record import Record


class RecordAccess:
    def __init__(self, internals: Internals) -> None:
        self._index = internals.index
        self._working_set = internals.working_set
        self._records = internals.working_set.records
        self._commits = internals.commits
        self._clock = internals.clock
        self._items = internals.items
        self._finder = Finder(internals.index, internals.working_set, internals.commits, internals.addresses)
        self._loader = Loader(internals, self._finder)

    # Records. Each may lack its value.

    def record(self, db: int, name: bytes, writer: Principal, now: int, loads: Loads | None) -> Record:
        """Return the key's record for a command to use. A missing key's is as `writer` would create it."""
        record = self._records[db].get(name)
        if record is None or now >= record.valid_until or record.epoch != self._working_set.epoch:
            if len(name) > limits.KEY_BYTES:
                raise CommandError(f"a key has at most {limits.KEY_BYTES} bytes")
            record = self.find(db, name, now, loads)
            if record is None:
                self.require_swept(db, name, now)
                record = self._finder.missing_record(db, name, writer)
        if record.itemized:
            self._require_fields_swept(record, now, loads)
        record.used = now
        return record

    def require_fields_swept(self, db: int, name: bytes, now: int, loads: Loads | None) -> None:
        """Raise `NotLoaded` for a hash that may have expired fields of which nobody has been told."""
        record = self._finder.find(db, name, now)
        if record is not None and record.itemized:
            self._require_fields_swept(record, now, loads)

    def _require_fields_swept(self, record: Record, now: int, loads: Loads | None) -> None:
        """A hash goes with its last field, so even a command that reads no field waits for the sweeper."""
        if not record.exists or record.kind is not Kind.HASH:
            return
        entry = self._index.names[record.db].get(record.name)
        if entry is None or not entry.group.shape.has_items or entry in self._index.items.damaged:
            return
        if self._items.needs_sweeping(record, now, self._clock, None if loads is None else loads.sweeps):
            miss = ItemsNotReady(entry)
            if loads is None or loads.failure_of(miss) is None:  # a failure stops only what needs the fields
                raise miss

    def find(self, db: int, name: bytes, now: int, loads: Loads | None) -> Record | None:
        """Return the key's record if it is live, under the owner that the manifests in force name."""
        record = self._finder.find(db, name, now)
        if record is None or record.valid_until:
            return record
        try:
            return self._finder.read_owner(record, now)
        except NotLoaded as miss:
            if loads is None or not isinstance(loads.failure_of(miss), IntegrityError):
                raise
        return self._finder.keep_stored_owner(record, now)

    def require_swept(self, db: int, name: bytes, now: int) -> None:
        """Raise `NotLoaded` for a key that is not live, if it may yet stay for some of its items."""
        self._finder.require_swept(db, name, self._clock.certain(now))

    def find_expiring(self, entry: Entry, now: int) -> Record | None:
        """Return the record of a key that expires item by item, or None for any other."""
        return self._finder.find_expiring(entry.db, entry.name, now)

    def record_of(self, entry: Entry, now: int) -> Record:
        """Return the record of an entry that is up to date and live. That does not count as a use."""
        record = self._records[entry.db].get(entry.name)
        if record is None or now >= record.valid_until or record.epoch != self._working_set.epoch:
            record = self._finder.find(entry.db, entry.name, now)
            assert record is not None
        return record

    def lacks_small_value(self, db: int, name: bytes) -> bool:
        """Return whether the key is stored, is not large, and has its value outside the working set."""
        record = self._records[db].get(name)
        if record is not None and (record.value is not None or not record.exists):
            return False
        entry = self._index.names[db].get(name)
        return entry is not None and not entry.group.large

    def is_live(self, db: int, name: bytes, now: int) -> bool:
        return self._finder.find(db, name, now) is not None

    def changed_records(self, db: int) -> dict[bytes, Record]:
        """Return the records in the open commit, by name. The index does not have their changes yet."""
        commit = self._commits.open
        return {
            record.name: record
            for record in commit.records
            if record.db == db and record.commit == commit.number
        }

    # Commits.

    def join_open_commit(self, record: Record) -> int:
        """Make the record's next change a part of the open commit, and return that commit's number."""
        number = self._commits.open.number
        if record.commit != number:
            self._commits.add(record)
        return number

    def build_on(self, commit: int) -> None:
        """Note that a transaction has seen a pending commit, so that its writes cannot outlast that one."""
        self._commits.build_on(commit)

    @property
    def newest_commit(self) -> int:
        return self._commits.newest

    @property
    def newest_closed_commit(self) -> int:
        return self._commits.open.number - 1

    # Loading.

    def new_loads(self) -> Loads:
        return Loads(self._working_set)

    def load(self, miss: NotLoaded, loads: Loads, retry: Retry) -> None:
        """Call `retry` on a later turn of the loop, when the request is worth another attempt."""
        self._loader.load(miss, loads, retry)

    @property
    def load_count(self) -> int:
        """How many records and parts have been read from the engine for requests."""
        return self._loader.loads
