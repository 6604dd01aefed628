"""What one owner's erasures cover. Most cover everything older, and need only their version."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.keymap import KeyMap


class ErasureScope(NamedTuple):
    version: int
    # The legal holds as they were then, whatever the manifests say now.
    holds: KeyMap[Hold | None] | None = None
    # The request named another spelling of the id, which counts only where ids have a format.
    needs_format: bool = False

    @property
    def is_outright(self) -> bool:
        return self.holds is None and not self.needs_format

    def covers(self, version: int, policy: Policy | None) -> bool:
        if version > self.version:
            return False
        return not self.needs_format or (policy is not None and policy.has_id_format)


class CoOwnerErasure(NamedTuple):
    """What an erasure does to the records of which its person is a co-owner, beyond leaving them."""

    version: int
    needs_format: bool
    deleting: frozenset[int]  # the marks of the sources that said Delete
    restricted: frozenset[bytes]  # the pseudonyms of the others whose restriction kept a record


@lru_cache(maxsize=256)
def marks_of(marks: tuple[int, ...]) -> frozenset[int]:
    """Return a set that all erasures under the same manifests share."""
    return frozenset(marks)


def holds_of(rows: list[list[Any]] | None, *, is_final: bool = True) -> KeyMap[Hold | None] | None:
    """Return the legal holds by key pattern, from the rows of `Policies.holds`."""
    if not rows:
        return None
    holds = []
    for pattern, stored in rows:
        hold = Hold.from_stored(stored)._replace(yields_to_restriction=not is_final) if stored else None
        holds.append((pattern, hold))
    return _key_map(tuple(holds))


@lru_cache(maxsize=256)
def _key_map(rows: tuple[tuple[str, Hold | None], ...]) -> KeyMap[Hold | None]:
    return KeyMap(rows)


def survives(scopes: Iterable[ErasureScope], key: bytes, version: int, policy: Policy | None) -> Hold | bool:
    """Return True if no erasure covers the record, the hold if each that does has spared it, or False."""
    outcome: Hold | bool = True
    for scope in scopes:
        if not scope.covers(version, policy):
            continue
        if not scope.holds:
            return False
        hold, _ = scope.holds.match(key)
        if hold is None:
            return False
        outcome = hold
    return outcome
