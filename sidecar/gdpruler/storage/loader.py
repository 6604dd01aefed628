"""Brings records and parts into the working set, for all waiting requests in one trip to the engine."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from gdpruler.bugs import log_bug
from gdpruler.datatypes.collection import Collection
from gdpruler.datatypes.parts import NotLoaded
from gdpruler.datatypes.values import decode
from gdpruler.errors import GdprulerError, IntegrityError, Unavailable
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import part_address
from gdpruler.storage.records.metadata import value_of
from gdpruler.storage.store import Store

# Database, name, and a part's id or None for the record itself.
Wanted = tuple[int, bytes, int | None]

# What one request loads in one trip, which keeps the loop free and its memory bounded.
MOST_AT_ONCE = 2048
_LARGE_COUNTS_AS = 512


class IndexIncomplete(NotLoaded):
    """The command needs the whole index, which is being rebuilt."""

    def __init__(self) -> None:
        super().__init__([])


class NoRoom(NotLoaded):
    """The store is full, and eviction is about to make room."""

    def __init__(self) -> None:
        super().__init__([])


class ItemsNotReady(NotLoaded):
    """The collection's items are yet to be indexed, or some are erased or expired and yet to be deleted."""

    def __init__(self, entry: Entry) -> None:
        super().__init__([(entry.db, entry.name, None)])
        self.entry = entry


class Loads:
    """What was loaded for one request, over all its attempts."""

    def __init__(self) -> None:
        self.pins: set[object] = set()
        self.failed: dict[Wanted, GdprulerError] = {}
        self.settled: dict[Entry, int] = {}  # the collections that it has waited for, each with the epoch
        self.size = 0  # of the records, without their parts


class _Fetch:
    __slots__ = ("record", "requests", "version", "wanted")

    def __init__(self, wanted: Wanted, record: Record | None, version: int) -> None:
        self.wanted = wanted
        self.record = record  # None: the index does not have it yet
        self.version = version
        self.requests: list[Loads] = []


class Loader:
    def __init__(self, store: Store) -> None:
        self.loads = 0
        self._store = store
        self._waiting: list[tuple[list[Wanted], Loads, Callable[[None], None]]] = []

    def load(self, miss: NotLoaded, loads: Loads, callback: Callable[[None], None]) -> None:
        """Calls back on a later turn, when it is worth trying again. `release` must follow in the end."""
        self._store.working_set.pins[id(loads)] = loads.pins
        if isinstance(miss, IndexIncomplete):
            self._store.indexer.waiters.append(callback)
            return
        if isinstance(miss, NoRoom):
            self._store.capacity.waiters.append(callback)
            self._store.capacity.is_short.set()
            return
        if isinstance(miss, ItemsNotReady):
            self._store.index.items.unsettle(miss.entry, partial(self._settled, miss, loads, callback))
            return
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._send)
        self._waiting.append((miss.wanted, loads, callback))

    def release(self, loads: Loads) -> None:
        self._store.working_set.pins.pop(id(loads), None)
        self._store.working_set.evict_soon()

    def _settled(
        self,
        miss: ItemsNotReady,
        loads: Loads,
        callback: Callable[[None], None],
        failure: GdprulerError | None,
    ) -> None:
        if failure is None:
            loads.settled[miss.entry] = self._store.working_set.epoch
        else:
            loads.failed[miss.wanted[0]] = failure
        asyncio.get_running_loop().call_soon(callback, None)

    def _send(self) -> None:
        waiting, self._waiting = self._waiting, []
        fetches: dict[bytes, _Fetch] = {}
        now = self._store.clock.trusted  # whether a record is still live is for the request to find
        for all_wanted, loads, _ in waiting:
            budget = MOST_AT_ONCE
            for wanted in all_wanted:
                if wanted not in loads.failed:
                    budget -= self._plan(wanted, loads, fetches, now)
                if budget <= 0:
                    break
        self.loads += len(fetches)
        callbacks, attempt = [callback for _, _, callback in waiting], self._store.indexer.attempt
        self._store.engine.read(list(fetches), partial(self._arrived, fetches, callbacks, attempt))

    def _plan(self, wanted: Wanted, loads: Loads, fetches: dict[bytes, _Fetch], now: int) -> int:
        """Adds what is still missing to `fetches`, and returns its cost."""
        store, (db, name, part) = self._store, wanted
        record = store.working_set.records[db].get(name)
        if record is None or not record.exists:
            record = store.find(db, name, now)
        if record is None:
            key, entry = store.addresses.of(db, name), None
            if not store.is_unindexed(db, name, key):
                return 0
        else:
            loads.pins.add(record)
            key, entry, value = record.address, store.index.names[db].get(name), record.value
            if entry is None or (value is not None and part is None):
                return 0
            if value is None:
                wanted = db, name, None
            elif isinstance(value, Collection) and part is not None and part not in value.parts.nodes:
                key = part_address(key, part)
            else:
                return 0
        if key not in fetches:
            fetches[key] = _Fetch(wanted, record, entry.version if entry else 0)
        fetches[key].requests.append(loads)
        return _LARGE_COUNTS_AS if entry and entry.group.large and part is None else 1

    def _arrived(
        self, fetches: dict[bytes, _Fetch], callbacks: list[Callable[[None], None]], attempt: int, blobs: Any
    ) -> None:
        """After a failure of the engine, each request finds the outage when it tries again."""
        if not isinstance(blobs, Unavailable) and attempt == self._store.indexer.attempt:
            for (key, fetch), blob in zip(fetches.items(), blobs, strict=True):
                try:
                    loaded = self._take(key, fetch, blob)
                except Exception as error:
                    failure = error if isinstance(error, GdprulerError) else log_bug(error)
                    for loads in fetch.requests:
                        loads.failed[fetch.wanted] = failure
                    continue
                for loads in fetch.requests:
                    if loaded is not None:
                        loads.pins.add(loaded)
                    loads.size += len(blob or b"") if fetch.wanted[2] is None else 0
            self._store.indexer.delete_unwanted()
        for callback in callbacks:
            callback(None)
        self._store.working_set.evict_soon()

    def _take(self, key: bytes, fetch: _Fetch, blob: bytes | None) -> object:
        """Returns what must stay at hand. What has changed since it was asked for is dropped."""
        store, record, (db, name, part) = self._store, fetch.record, fetch.wanted
        if record is None:
            if not store.is_unindexed(db, name, key):
                return None
            store.index.unindexed.known.add(key)
            if blob is not None:
                store.indexer.admit(key, blob)
            record = store.find(db, name, store.clock.trusted)
            if record is None:
                return None
            fetch.version = store.index.names[db][name].version
        entry, value = store.index.names[db].get(name), record.value
        if entry is None or not record.weight or not record.exists:
            return None
        if part is None:
            if value is None and entry.version == fetch.version:
                body = value_of(store.sealer.open_version(key, entry.version, blob))
                record.value = value = decode(record.kind, body)
                if isinstance(value, Collection):
                    value.parts.key = db, record.name
                store.working_set.weigh(record, len(body))
            return record
        if not isinstance(value, Collection) or value.parts.key is None:
            return None
        try:
            stored = store.sealer.open(key, blob or b"")
        except IntegrityError:
            if entry.version == fetch.version or part in store.index.parts.get(record.address, ()):
                raise
            return None
        before = value.parts.weight
        node = value.parts.load(part, stored)
        store.working_set.grow(record, value.parts.weight - before)
        return node
