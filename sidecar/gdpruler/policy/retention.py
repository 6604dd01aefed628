"""Retention arithmetic, and the history of the DataPolicies' retentions.

Retentions are milliseconds, with 0 for none. Instants are Unix microseconds.

Shortening a retention reaches the data that is already stored, and lengthening one extends nothing. So a
change is remembered with its instant or version, and applies to whatever was written before it.
"""

from __future__ import annotations

from typing import Any, Final, NamedTuple

from gdpruler.policy.keymap import KeyMap

NEVER: Final = 1 << 62
_LOW_64_BITS: Final = (1 << 64) - 1


class Cap(NamedTuple):
    """An owner's earlier, shorter retention, which still binds what was written up to an instant."""

    written_until: int
    retention: int


Caps = tuple[Cap, ...]
# By key pattern, the DataPolicy's name and retention. They are lists, as the ledger gives them back.
Layout = dict[str, list[Any]]


def is_shorter(retention: int, than: int) -> bool:
    return retention != 0 and (than == 0 or retention < than)


def shorter(first: int, second: int) -> int:
    """Return the shorter of two retentions, or the earlier of two instants. For both, 0 means none."""
    if first == 0 or (second != 0 and second < first):
        return second
    return first


def lifetime(retention: int) -> int:
    """Return a retention in microseconds, or NEVER for none."""
    return retention * 1000 if retention else NEVER


def pack_age(born: int, max_age: int) -> int:
    """Return what data under a `maxAge` carries: when it was first stored, and when it must end.

    Both are in one number, which is 0 for all other data.
    """
    return (born << 64) | (born + lifetime(max_age)) if max_age else 0


def birth_of(age: int, written: int) -> int:
    """Return when data was first stored. What was stored with no `maxAge` counts from its last write."""
    return age >> 64 if age else written


def end_of_age(age: int, written: int, max_age: int) -> int:
    """Return when data reaches the `maxAge` in force, or the shorter one that it was written under."""
    by_policy = birth_of(age, written) + lifetime(max_age)
    return min(by_policy, age & _LOW_64_BITS) if age else by_policy


def capped(caps: Caps, old: int, new: int, at: int) -> Caps:
    """Return the caps after a retention has changed from `old` to `new`, so that it extends nothing."""
    if not is_shorter(old, new):
        return caps
    still_needed = [cap for cap in caps if cap.retention < old]
    return (*still_needed, Cap(at, old))


def cap_for(caps: Caps, written: int) -> int:
    """Return the shortest of the caps that bind what was written at that instant, or 0."""
    retention = 0
    for cap in caps:
        if written <= cap.written_until:
            retention = shorter(retention, cap.retention)
    return retention


class History:
    """The changes of DataPolicies that can shorten a stored record's retention."""

    def __init__(self, *, open_ended: bool = False) -> None:
        # With shards, a change also covers what is written until the next one. An enforcer that lags, or
        # whose clock is ahead, gives later versions to records under the old retention.
        self.open_ended = open_ended
        self.current: Layout = {}
        self.last_change = 0  # no change covers a record with a higher version
        self._changes: list[_LayoutChange] = []

    def change(self, layout: Layout, version: int) -> None:
        if layout == self.current:
            return
        if self.last_change == NEVER:
            self._changes[-1].end_at(version)
            self.last_change = version
        old = self.current
        self.current = layout
        if not any(retention for _, retention in layout.values()):
            return
        covers_until = NEVER if self.open_ended and old else version
        self._changes.append(_LayoutChange(old, layout, covers_until))
        self.last_change = max(self.last_change, covers_until)

    def shortest_since(self, key: bytes, version: int, until: int = NEVER) -> int:
        """Return the shortest retention that the changes between two versions impose on a record, or 0."""
        retention = 0
        for change in self._changes:
            if version <= change.version <= until:
                retention = shorter(retention, change.retention(key))
        return retention


class _PolicyRetention:
    def __init__(self, policy: str, retention: int) -> None:
        self.policy = policy
        self.retention = retention


class _LayoutChange:
    def __init__(self, old: Layout, new: Layout, version: int) -> None:
        self.version = version  # it covers the records up to this version
        self._old = _key_map(old)
        self._new = _key_map(new)
        patterns: dict[str, list[tuple[str, bool]]] = {}
        for pattern, (policy, _) in new.items():
            patterns.setdefault(policy, []).append((pattern, True))
        self._new_keys_of = {policy: KeyMap(rows) for policy, rows in patterns.items()}

    def end_at(self, version: int) -> None:
        self.version = version

    def retention(self, key: bytes) -> int:
        """Return what the change imposes on a record that was there before it, or 0."""
        after, _ = self._new.match(key)
        if after is None:
            return 0
        before, _ = self._old.match(key)
        if before is None:
            return after.retention
        if before.policy == after.policy:
            return after.retention if is_shorter(after.retention, before.retention) else 0
        # Another policy has taken the key. If that is only because the former one is gone or has let go of
        # the key, the record keeps its expiry: pruning a resource must not erase data.
        formers_keys = self._new_keys_of.get(before.policy)
        if formers_keys is None:
            return 0
        is_still_covered, _ = formers_keys.match(key)
        return after.retention if is_still_covered else 0


def _key_map(layout: Layout) -> KeyMap[_PolicyRetention]:
    rows = []
    for pattern, (policy, retention) in layout.items():
        rows.append((pattern, _PolicyRetention(policy, int(retention))))
    return KeyMap(rows)
