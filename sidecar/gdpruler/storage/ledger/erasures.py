"""What one owner's erasures cover. Most cover everything older, and need only their version."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from gdpruler.policy.datapolicy import Hold, Policy
from gdpruler.policy.keymap import KeyMap


class ErasureScope(NamedTuple):
    version: int
    holds: KeyMap[Hold | None] | None = None  # as they were then, whatever the manifests say now
    needs_format: bool = False  # it named another spelling, which counts only where ids have a format

    @property
    def is_outright(self) -> bool:
        return self.holds is None and not self.needs_format


def holds_of(rows: list[list[Any]] | None) -> KeyMap[Hold | None] | None:
    """From what `Policies.holds` gave."""
    return _key_map(tuple((text, hold and Hold.from_stored(hold)) for text, hold in rows)) if rows else None


@lru_cache(maxsize=256)
def _key_map(rows: tuple[tuple[str, Hold | None], ...]) -> KeyMap[Hold | None]:
    return KeyMap(rows)


def survives(scopes: Iterable[ErasureScope], key: bytes, version: int, policy: Policy | None) -> Hold | bool:
    """True if no erasure covers it, or the hold if each that does has spared it."""
    outcome: Hold | bool = True
    for scope in scopes:
        if version <= scope.version and (not scope.needs_format or (policy and policy.owner.format)):
            hold = scope.holds.match(key)[0] if scope.holds else None
            if hold is None:
                return False
            outcome = hold
    return outcome
