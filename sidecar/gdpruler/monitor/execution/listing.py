"""KEYS, SCAN, DBSIZE and RANDOMKEY: they see only what the caller may read."""

from __future__ import annotations

import random
import re
import secrets
from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import chain, islice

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

REMEMBERED_CURSORS = 10_000
MOST_PER_SCAN = 10_000


class Listing:
    """The index lacks what the open commit has, so its records count instead of their entries."""

    def __init__(self, store: Store, health: Health, authorizer: Authorizer, recorder: Recorder) -> None:
        self._store = store
        self._health = health
        self._authorizer = authorizer
        self._recorder = recorder
        self._cursors: OrderedDict[int, bytes] = OrderedDict()

    def permit(self, caller: Caller, operation: str, db: int) -> None:
        self._authorizer.permit(caller, rules.READ, operation)
        self._recorder.require_room()
        self._recorder.note(caller, operation, db=db)

    def readable(self, caller: Caller, db: int, pattern: bytes | None, now: int) -> Iterator[bytes]:
        kind_of = self._viewer(caller, db, pattern, now)
        items: Iterator[Entry | Record] = chain(self._candidates(db, pattern), self._created(db))
        return (item.name for item in items if kind_of(item) is not None)

    async def all_readable(self, session: Session, pattern: bytes | None, operation: str) -> list[bytes]:
        """For a large store: it yields to other clients."""
        store, names = self._store, []
        self.permit(session.caller, operation, session.db)
        self._health.require_serving()
        await store.indexed()
        async for chunk in store.chunks(self._candidates(session.db, pattern)):
            self._health.require_serving()
            kind_of = self._viewer(session.caller, session.db, pattern, store.clock.now())
            names += [entry.name for entry in chunk if kind_of(entry) is not None]
        return names

    def scan(
        self, caller: Caller, db: int, cursor: int, pattern: bytes | None, count: int, now: int
    ) -> tuple[int, list[tuple[bytes, Kind]]]:
        """A cursor is a random number for the last name seen, so it tells nothing of hidden keys.

        One that has been forgotten starts over, which SCAN allows: it may repeat keys, but misses none.
        """
        kind_of, count, found = self._viewer(caller, db, pattern, now), min(count, MOST_PER_SCAN), []
        if not cursor:  # a later step may already be past their place
            found = [(new.name, kind) for new in self._created(db) if (kind := kind_of(new)) is not None]
        entries = self._candidates(db, pattern, self._cursors.get(cursor))
        for seen, entry in enumerate(entries, start=1):
            if (kind := kind_of(entry)) is not None:
                found.append((entry.name, kind))
            if len(found) >= count or seen == MOST_PER_SCAN:
                return (self._remember(entry.name) if next(entries, None) else 0), found
        return 0, found

    def random_key(self, caller: Caller, db: int, now: int) -> bytes | None:
        index, kind_of = self._store.index, self._viewer(caller, db, None, now)
        names = index.ordered(db)
        start = random.randrange(len(names) + 1)
        later, earlier = (
            index.walk(db, after=names[start - 1] if start else None),
            islice(index.walk(db), start),
        )
        items: Iterator[Entry | Record] = chain(later, earlier, self._created(db))
        return next((item.name for item in items if kind_of(item) is not None), None)

    def _viewer(
        self, caller: Caller, db: int, pattern: bytes | None, now: int
    ) -> Callable[[Entry | Record], Kind | None]:
        """Gives a key's kind if it matches and may be read."""
        matches, changed, decide = matcher(pattern), self._changed(db), self._authorizer.decide

        def kind_of(item: Entry | Record) -> Kind | None:
            if not matches(item.name):
                return None
            item = changed.get(item.name, item)
            if isinstance(item, Entry):
                kind, is_live = item.group.shape.kind, item.is_live(item.terms, now)
            else:
                kind, is_live = item.kind, item.exists and now < item.deadline(now)
            return kind if is_live and decide(caller, READ, item, now).allowed else None

        return kind_of

    def _changed(self, db: int) -> dict[bytes, Record]:
        commit = self._store.commits.open
        return {r.name: r for r in commit.records if r.db == db and r.commit == commit.number}

    def _created(self, db: int) -> list[Record]:
        return [new for name, new in self._changed(db).items() if name not in self._store.index.names[db]]

    def _candidates(self, db: int, pattern: bytes | None, after: bytes | None = None) -> Iterator[Entry]:
        return self._store.index.walk(db, re.split(rb"[*?\[\\]", pattern or b"", maxsplit=1)[0], after)

    def _remember(self, name: bytes) -> int:
        cursor = 1 + secrets.randbelow((1 << 53) - 1)  # JavaScript clients hold it in a double
        self._cursors[cursor] = name
        if len(self._cursors) > REMEMBERED_CURSORS:
            self._cursors.popitem(last=False)
        return cursor
