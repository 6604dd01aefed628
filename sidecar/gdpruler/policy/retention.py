"""Retention arithmetic. Retentions are milliseconds with 0 for none; instants are Unix microseconds."""

from typing import Any

from gdpruler.policy.keymap import KeyMap

NEVER = 1 << 62

# (instant, retention): what was written up to that instant had that retention, before it was lengthened.
Caps = tuple[tuple[int, int], ...]


def is_shorter(retention: int, than: int) -> bool:
    return retention != 0 and (than == 0 or retention < than)


def shortest(*retentions: int) -> int:
    return min(filter(None, retentions), default=0)


def lifetime(retention: int) -> int:
    return retention * 1000 or NEVER


def capped(caps: Caps, old: int, new: int, at: int) -> Caps:
    """Remember a retention that is being lengthened, so that the change extends nothing."""
    if not is_shorter(old, new):
        return caps
    return (*(cap for cap in caps if cap[1] < old), (at, old))


def cap_for(caps: Caps, written: int) -> int:
    return shortest(*(retention for at, retention in caps if written <= at))


# By key pattern, the DataPolicy's name and retention. Lists, as the ledger gives them back.
Layout = dict[str, list[Any]]


class History:
    """The changes of DataPolicies that can shorten a stored record's retention. None ever lengthens it."""

    def __init__(self, *, open_ended: bool = False) -> None:
        # With shards, a change also covers what is written until the next one: an enforcer that lags, or
        # whose clock is ahead, gives later versions to records under the old retention.
        self.open_ended = open_ended
        self.current: Layout = {}
        self.last_change = 0
        self._changes: list[tuple[int, _LayoutChange]] = []

    def change(self, layout: Layout, version: int) -> None:
        if layout == self.current:
            return
        if self.last_change == NEVER:
            self._changes[-1], self.last_change = (version, self._changes[-1][1]), version
        old, self.current = self.current, layout
        if any(retention for _, retention in layout.values()):
            version = NEVER if self.open_ended and old else version
            self._changes.append((version, _LayoutChange(old, layout)))
            self.last_change = max(self.last_change, version)

    def shortest_since(self, key: bytes, version: int, until: int = NEVER) -> int:
        return shortest(*(change.retention(key) for at, change in self._changes if version <= at <= until))


class _LayoutChange:
    def __init__(self, old: Layout, new: Layout) -> None:
        self._old, self._new = KeyMap(old.items()), KeyMap(new.items())
        self._by_policy = {
            name: KeyMap((pattern, True) for pattern, row in new.items() if row[0] == name)
            for name in {name for name, _ in new.values()}
        }

    def retention(self, key: bytes) -> int:
        """What the change imposes on a record that was there before it, or 0."""
        was, (name, retention) = self._old.match(key)[0], self._new.match(key)[0] or ("", 0)
        if was is None:
            return int(retention)
        if was[0] == name:
            return int(retention) if is_shorter(retention, was[1]) else 0
        # A record whose policy is gone keeps its expiry: pruning a resource must not erase data.
        former = self._by_policy.get(was[0])
        return int(retention) if former and former.match(key)[0] else 0
