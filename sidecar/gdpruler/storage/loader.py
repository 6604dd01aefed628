"""Brings records and parts into the working set, for all waiting requests in one trip to the engine.

Other requests run while a trip is under way, and the engine is not trusted. So whatever arrives is checked
against the index at that moment:

- A record must be the very version that the index has. Any other is an integrity fault.
- If the key has been written, deleted or erased meanwhile, what arrives is dropped without an error.

The loader never runs a request. It calls back, and the request's next attempt finds out what it now has.
"""

from __future__ import annotations

import asyncio
from functools import partial
from typing import Final

from mypy_extensions import mypyc_attr

from gdpruler.bugs import log_bug
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.values import decode
from gdpruler.errors import GdprulerError, IntegrityError
from gdpruler.storage.finder import Finder
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.internals import Internals
from gdpruler.storage.loads import Loads, Retry, Wanted
from gdpruler.storage.misses import IndexIncomplete, ItemsNotReady, NoRoom
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import part_address
from gdpruler.storage.records.metadata import value_of

# How many keys one request loads in one trip, which keeps the loop free and the memory bounded.
MOST_AT_ONCE: Final = 2048
_LARGE_COUNTS_AS: Final = 512


class _WaitingRequest:
    __slots__ = ("loads", "retry", "wanted")

    def __init__(self, wanted: list[Wanted], loads: Loads, retry: Retry) -> None:
        self.wanted = wanted
        self.loads = loads
        self.retry = retry


@mypyc_attr(acyclic=True)
class _Fetch:
    """One key of the engine that a trip reads, and the requests that want it."""

    __slots__ = ("db", "key", "name", "part", "record", "requests", "version")

    def __init__(
        self, key: bytes, db: int, name: bytes, part: int | None, record: Record | None, version: int
    ) -> None:
        self.key = key
        self.db = db
        self.name = name
        self.part = part
        self.record = record  # None if the index does not have it yet
        self.version = version  # the record's, when the trip began
        self.requests: list[Loads] = []


class _Trip:
    """One read from the engine."""

    def __init__(self, requests: list[_WaitingRequest], indexing_attempt: int) -> None:
        self.requests = requests
        self.indexing_attempt = indexing_attempt
        self.fetches: dict[bytes, _Fetch] = {}

    def add(
        self, key: bytes, db: int, name: bytes, part: int | None, record: Record | None, version: int
    ) -> _Fetch:
        fetch = self.fetches.get(key)
        if fetch is None:
            fetch = _Fetch(key, db, name, part, record, version)
            self.fetches[key] = fetch
        return fetch


class Loader:
    def __init__(self, internals: Internals, finder: Finder) -> None:
        self.loads = 0  # keys read, since the start
        self._finder = finder
        self._engine = internals.engine
        self._clock = internals.clock
        self._addresses = internals.addresses
        self._sealer = internals.sealer
        self._index = internals.index
        self._indexer = internals.indexer
        self._working_set = internals.working_set
        self._capacity = internals.capacity
        self._waiting: list[_WaitingRequest] = []

    def load(self, miss: NotLoaded, loads: Loads, retry: Retry) -> None:
        """Call `retry` on a later turn of the loop, when the request is worth another attempt."""
        if type(miss) is NotLoaded:
            if not self._waiting:
                asyncio.get_running_loop().call_soon(self._start_trip)
            self._waiting.append(_WaitingRequest(miss.wanted, loads, retry))
        elif isinstance(miss, IndexIncomplete):
            self._indexer.when_whole(retry)
        elif isinstance(miss, NoRoom):
            self._capacity.when_room(retry)
        else:
            assert isinstance(miss, ItemsNotReady)
            self._index.items.request_sweep(miss.entry, partial(_swept, miss, loads, retry))

    # Asking the engine.

    def _start_trip(self) -> None:
        trip = _Trip(self._waiting, self._indexer.attempt)
        self._waiting = []
        for request in trip.requests:
            budget = MOST_AT_ONCE
            for wanted in request.wanted:
                if not request.loads.has_failed(wanted):
                    budget -= self._plan(trip, wanted, request.loads)
                if budget <= 0:
                    break
        self.loads += len(trip.fetches)
        self._engine.read(list(trip.fetches), partial(self._end_trip, trip))

    def _plan(self, trip: _Trip, wanted: Wanted, loads: Loads) -> int:
        """Add a record or part to the trip if it is still missing, and return how much it counts."""
        db, name, part = wanted
        record = self._working_set.records[db].get(name)
        if record is None or not record.exists:
            # The earlier of the two times: whether a record is still live is for the request to find out.
            record = self._finder.find(db, name, self._clock.trusted)
        if record is None:
            record = self._finder.find_expiring(db, name, self._clock.trusted)
        if record is None:
            address = self._addresses.of(db, name)
            if not self._finder.is_unindexed(db, name, address):
                return 0
            trip.add(address, db, name, None, None, 0).requests.append(loads)
            return 1

        loads.retain(record)
        entry = self._index.names[db].get(name)
        if entry is None:
            return 0
        value = record.value
        if value is None:
            trip.add(record.address, db, name, None, record, entry.version).requests.append(loads)
            return _LARGE_COUNTS_AS if entry.group.large and part is None else 1
        if part is None or not isinstance(value, Collection) or value.parts.has(part):
            return 0
        address = part_address(record.address, part)
        trip.add(address, db, name, part, record, entry.version).requests.append(loads)
        return 1

    # Taking what arrives.

    def _end_trip(self, trip: _Trip, blobs: object) -> None:
        """Take what has arrived, and retry each request. After a failure, each retry finds the outage."""
        if isinstance(blobs, list) and trip.indexing_attempt == self._indexer.attempt:
            for fetch, blob in zip(trip.fetches.values(), blobs, strict=True):
                try:
                    self._take(fetch, blob)
                except GdprulerError as error:
                    _fail(fetch, error)
                except Exception as error:
                    _fail(fetch, log_bug(error))
            self._indexer.delete_unwanted()
        for request in trip.requests:
            request.retry(None)
        self._working_set.evict_soon()

    def _take(self, fetch: _Fetch, blob: bytes | None) -> None:
        if fetch.part is None and blob is not None:
            for loads in fetch.requests:
                loads.count(len(blob))
        record = fetch.record
        if record is None:
            record = self._index_on_demand(fetch, blob)
        entry = self._index.names[fetch.db].get(fetch.name)
        if record is None or entry is None or not record.is_in_working_set or not record.exists:
            return
        if fetch.part is not None:
            self._take_part(fetch, fetch.part, record, entry, blob)
        elif record.value is None and entry.version == fetch.version:
            self._take_value(record, entry, blob)

    def _index_on_demand(self, fetch: _Fetch, blob: bytes | None) -> Record | None:
        """Enter a key into the index ahead of the scan that rebuilds it, and return its record."""
        if not self._finder.is_unindexed(fetch.db, fetch.name, fetch.key):
            return None
        self._index.unindexed.known.add(fetch.key)
        if blob is not None:
            self._indexer.admit(fetch.key, blob)
        record = self._finder.find(fetch.db, fetch.name, self._clock.trusted)
        if record is not None:
            fetch.version = self._index.names[fetch.db][fetch.name].version
            for loads in fetch.requests:
                loads.retain(record)
        return record

    def _take_value(self, record: Record, entry: Entry, blob: bytes | None) -> None:
        body = value_of(self._sealer.open_version(record.address, entry.version, blob))
        value = decode(record.kind, body)
        if isinstance(value, Collection):
            value.mark_stored(record.db, record.name)
        record.value = value
        self._working_set.weigh(record, len(body))

    def _take_part(self, fetch: _Fetch, part: int, record: Record, entry: Entry, blob: bytes | None) -> None:
        value = record.value
        if not isinstance(value, Collection) or not value.is_stored():
            return  # another value has taken the collection's place
        try:
            content = self._sealer.open(fetch.key, blob or b"")
        except IntegrityError:
            if entry.version == fetch.version or part in self._index.parts.get(record.address, ()):
                raise
            return  # a write has replaced the part meanwhile
        weight_before = value.parts.weight
        node = value.parts.load(part, content)
        self._working_set.grow(record, value.parts.weight - weight_before)
        for loads in fetch.requests:
            loads.retain_part(node)


def _fail(fetch: _Fetch, failure: GdprulerError) -> None:
    for loads in fetch.requests:
        loads.note_failure((fetch.db, fetch.name, fetch.part), failure)


def _swept(miss: ItemsNotReady, loads: Loads, retry: Retry, failure: GdprulerError | None) -> None:
    if failure is None:
        loads.note_sweep(miss.entry)
    else:
        loads.note_failure(miss.wanted[0], failure)
    asyncio.get_running_loop().call_soon(retry, None)
