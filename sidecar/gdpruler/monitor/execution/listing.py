"""KEYS, SCAN, DBSIZE and RANDOMKEY, which see only what the caller may read.

They run inside a transaction, where the open commit cannot be closed. The index lacks that commit's changes,
so its records count in the place of their entries.
"""

from __future__ import annotations

import re
import secrets
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Final

from gdpruler.commands.sampling import matcher
from gdpruler.commands.spec import READ
from gdpruler.datatypes.collection import Kind
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.record import Record
from gdpruler.storage.store import Store

REMEMBERED_CURSORS: Final = 10_000
MOST_PER_SCAN: Final = 10_000
_WILDCARD: Final = re.compile(rb"[*?\[\\]")


class _VisibleKeys:
    """The keys of one database that match a pattern, as one caller sees them at one instant."""

    def __init__(
        self, store: Store, authorizer: Authorizer, caller: Caller, db: int, pattern: bytes | None, now: int
    ) -> None:
        self._catalog = store.catalog
        self._authorizer = authorizer
        self._caller = caller
        self._db = db
        self._matches = matcher(pattern)
        self._now = now
        self._changed = store.access.changed_records(db)

    def created(self) -> list[Record]:
        """Return the records that the index does not have at all yet."""
        return [
            record for name, record in self._changed.items() if not self._catalog.has_entry(self._db, name)
        ]

    def readable(self, entries: Iterable[Entry]) -> Iterator[bytes]:
        """Yield the names that the caller may read, among those entries and the created records."""
        for entry in entries:
            if self.kind_of(entry) is not None:
                yield entry.name
        for record in self.created():
            if self.kind_of(record) is not None:
                yield record.name

    def kind_of(self, key: Entry | Record) -> Kind | None:
        """Return a key's kind, or None unless it matches, is live and may be read."""
        if not self._matches(key.name):
            return None
        if key.name in self._changed:
            key = self._changed[key.name]
        if isinstance(key, Entry):
            kind = key.group.shape.kind
            is_live = key.is_live(key.terms, self._now)
        else:
            kind = key.kind
            is_live = key.exists and self._now < key.deadline(self._now)
        if is_live and self._authorizer.decide(self._caller, READ, key, self._now).allowed:
            return kind
        return None


class Listing:
    def __init__(self, store: Store, health: Health, authorizer: Authorizer, recorder: Recorder) -> None:
        self._store = store
        self._catalog = store.catalog
        self._health = health
        self._authorizer = authorizer
        self._recorder = recorder
        self._cursors: OrderedDict[int, bytes] = OrderedDict()

    def permit(self, caller: Caller, operation: str, db: int) -> None:
        """Decide whether the caller may list keys at all, and log that once."""
        self._authorizer.permit(caller, rules.READ, operation)
        self._recorder.require_room()
        self._recorder.note(caller, operation, db=db)

    def readable(self, caller: Caller, db: int, pattern: bytes | None, now: int) -> Iterator[bytes]:
        return self._visible_keys(caller, db, pattern, now).readable(self._candidates(db, pattern))

    async def all_readable(self, session: Session, pattern: bytes | None, operation: str) -> list[bytes]:
        """Return what `readable` would, but outside a transaction, so that other clients get their turns."""
        self.permit(session.caller, operation, session.db)
        self._health.require_serving()
        await self._catalog.indexed()
        names: list[bytes] = []
        async for chunk in self._catalog.chunks(self._candidates(session.db, pattern)):
            self._health.require_serving()
            visible = self._visible_keys(session.caller, session.db, pattern, self._store.clock.now())
            names += [entry.name for entry in chunk if visible.kind_of(entry) is not None]
        return names

    def scan(
        self, caller: Caller, db: int, cursor: int, pattern: bytes | None, count: int, now: int
    ) -> tuple[int, list[tuple[bytes, Kind]]]:
        """Take one step of SCAN, and return the next cursor and the keys found.

        A cursor is a random number that stands for the last name seen, so it tells nothing of hidden keys.
        One that has been forgotten starts over, which SCAN allows: it may repeat keys, but misses none.
        """
        visible = self._visible_keys(caller, db, pattern, now)
        found: list[tuple[bytes, Kind]] = []
        if not cursor:  # a later step may already be past the place of the new keys
            for record in visible.created():
                kind = visible.kind_of(record)
                if kind is not None:
                    found.append((record.name, kind))
        entries = self._candidates(db, pattern, self._cursors.get(cursor))
        for seen, entry in enumerate(entries, start=1):
            kind = visible.kind_of(entry)
            if kind is not None:
                found.append((entry.name, kind))
            if len(found) >= min(count, MOST_PER_SCAN) or seen == MOST_PER_SCAN:
                is_last = next(entries, None) is None
                return 0 if is_last else self._new_cursor(entry.name), found
        return 0, found

    def random_key(self, caller: Caller, db: int, now: int) -> bytes | None:
        entries = self._catalog.walk_from_random_place(db)
        return next(self._visible_keys(caller, db, None, now).readable(entries), None)

    def _visible_keys(self, caller: Caller, db: int, pattern: bytes | None, now: int) -> _VisibleKeys:
        return _VisibleKeys(self._store, self._authorizer, caller, db, pattern, now)

    def _candidates(self, db: int, pattern: bytes | None, after: bytes | None = None) -> Iterator[Entry]:
        prefix = _WILDCARD.split(pattern or b"", maxsplit=1)[0]
        return self._catalog.walk(db, prefix, after)

    def _new_cursor(self, name: bytes) -> int:
        cursor = 1 + secrets.randbelow((1 << 53) - 1)  # JavaScript clients keep it in a double
        self._cursors[cursor] = name
        if len(self._cursors) > REMEMBERED_CURSORS:
            self._cursors.popitem(last=False)
        return cursor
