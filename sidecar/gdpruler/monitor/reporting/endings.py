"""Follows the keys to which one entity gave an end, so that a breach report can tell what it has destroyed.

The entry of an `EXPIRE` names only the key. The people whose items go with it are logged when it expires.
"""

from __future__ import annotations

from bisect import bisect_right

from gdpruler.audit.entries import LogEntry
from gdpruler.text import counted

# The entries of one request may be this far apart, since some are stamped as they are made.
SAME_REQUEST_US = 100_000
_ENDING = frozenset({"expire", "pexpire", "expireat", "pexpireat", "putm"})
_CARRYING_THE_END = frozenset({"rename", "renamenx", "move", "copy"})


class Endings:
    def __init__(self) -> None:
        self._given: dict[bytes, list[int]] = {}  # by key, when the entity gave it an end
        self._taken_back: dict[bytes, int] = {}  # by key, the last PERSIST so far
        self._settled: set[bytes] = (
            set()
        )  # the keys whose last end has come, has moved, or has been taken back
        self._carried_at = -SAME_REQUEST_US

    def keys(self) -> frozenset[bytes]:
        return frozenset(self._given)

    def note_request(self, entry: LogEntry) -> None:
        """Take the entity's next allowed request. A move logs its source before its target."""
        operation = entry.context.operation
        if not entry.key:
            return
        if operation in _ENDING:
            self._give_end(entry)
        elif operation in _CARRYING_THE_END:
            if entry.context.reads and entry.key in self._given:
                self._carried_at = entry.time
                if operation != "copy":
                    self._settled.add(entry.key)
            elif not entry.context.reads and entry.time - self._carried_at < SAME_REQUEST_US:
                self._give_end(entry)

    def _give_end(self, entry: LogEntry) -> None:
        self._given.setdefault(entry.key, []).append(entry.time)
        self._settled.discard(entry.key)

    def is_its_expiry(self, entry: LogEntry) -> bool:
        """Take the next entry on one of the keys, and return whether it is an expiry that the entity set."""
        context = entry.context
        given = self._given[entry.key]
        earlier = bisect_right(given, entry.time)
        is_taken_back = context.operation == "persist" and context.allowed
        is_expiry = not context.entity
        if not earlier or not (is_taken_back or is_expiry):
            return False
        if earlier == len(given):
            self._settled.add(entry.key)
        if is_taken_back:
            self._taken_back[entry.key] = entry.time
        return is_expiry and given[earlier - 1] > self._taken_back.get(entry.key, 0)

    def caveats(self) -> list[str]:
        caveats = []
        if self._given:
            caveats.append(
                "it gave keys an end: all that has expired from them since counts as deleted by it"
            )
        if pending := len(self._given) - len(self._settled):
            caveats.append(
                f"the log shows no expiry yet of {counted(pending, 'key')} that it gave an end. People with "
                "items there may still lose them, and are listed only once they have"
            )
        return caveats
