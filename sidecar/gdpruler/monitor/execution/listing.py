"""KEYS, SCAN, DBSIZE and RANDOMKEY: they see only what the caller may read."""

from __future__ import annotations

import random
import re
import secrets
from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import chain, islice

from gdpruler.monitor.auth.callers import Caller
from gdpruler.monitor.core import Core
from gdpruler.policy import rules
from gdpruler.resources.patterns import compile_glob
from gdpruler.storage.index.entries import Entry

REMEMBERED_CURSORS = 10_000
MOST_PER_SCAN = 10_000


class Listing:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._cursors: OrderedDict[int, bytes] = OrderedDict()

    def may_read(self, caller: Caller, entry: Entry, now: int) -> bool:
        terms = entry.terms
        if not entry.is_live(terms, now):
            return False
        deadline = entry.deadline(terms) if terms.policy and terms.policy.rules else 0
        return self._core.decide(caller, rules.READ, entry.subject.id, terms, now, deadline).allowed

    def candidates(self, db: int, pattern: bytes | None, after: bytes | None = None) -> Iterator[Entry]:
        return self._core.table.walk(db, re.split(rb"[*?\[\\]", pattern or b"", maxsplit=1)[0], after)

    def readable(self, caller: Caller, db: int, pattern: bytes | None, now: int) -> Iterator[Entry]:
        matches = matcher(pattern)
        return (e for e in self.candidates(db, pattern) if matches(e.name) and self.may_read(caller, e, now))

    def scan(
        self, caller: Caller, db: int, cursor: int, pattern: bytes | None, count: int, now: int
    ) -> tuple[int, list[Entry]]:
        """A cursor is a random number for the last name seen, so it tells nothing of hidden keys.

        One that has been forgotten starts over, which SCAN allows: it may repeat keys, but misses none.
        """
        matches, count = matcher(pattern), min(count, MOST_PER_SCAN)
        found: list[Entry] = []
        entries = self.candidates(db, pattern, self._cursors.get(cursor))
        for seen, entry in enumerate(entries, start=1):
            if matches(entry.name) and self.may_read(caller, entry, now):
                found.append(entry)
            if len(found) == count or seen == MOST_PER_SCAN:
                return (self._remember(entry.name) if next(entries, None) else 0), found
        return 0, found

    def random_entry(self, caller: Caller, db: int, now: int, unwanted: set[bytes]) -> Entry | None:
        table = self._core.table
        names = table.ordered(db)
        start = random.randrange(len(names) + 1)
        entries = chain(
            table.walk(db, after=names[start - 1] if start else None), islice(table.walk(db), start)
        )
        return next((e for e in entries if e.name not in unwanted and self.may_read(caller, e, now)), None)

    def _remember(self, name: bytes) -> int:
        cursor = 1 + secrets.randbelow((1 << 53) - 1)  # JavaScript clients hold it in a double
        self._cursors[cursor] = name
        if len(self._cursors) > REMEMBERED_CURSORS:
            self._cursors.popitem(last=False)
        return cursor


def matcher(pattern: bytes | None) -> Callable[[bytes], object]:
    return (lambda _: True) if pattern is None else compile_glob(pattern).fullmatch
