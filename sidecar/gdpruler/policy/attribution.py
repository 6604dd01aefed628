"""Remembers when the manifests last changed where a key's people are taken from.

A stored record follows such a change, after a grace that counts from it. Deleting a DataPolicy is no such
change, even if another one then covers its keys: pruning a resource must not give data to someone else.
"""

from __future__ import annotations

import re
from enum import Enum, auto
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

from gdpruler.policy.keymap import KeyMap
from gdpruler.policy.retention import NEVER, Layout
from gdpruler.resources.patterns import KeyPattern

# By key pattern, two rules as their `as_stored` gives them, or None for each that the pattern lacks.
Sources = dict[str, list[list[object] | None]]


class Aspect(Enum):
    """What a rule decides. A ledger entry has the first two in `sources`, and the rest in `sharing`."""

    OWNER = auto()
    ITEM_OWNERS = auto()
    CO_OWNERS = auto()
    JOINT_ITEMS = auto()


class AttributionRule(Protocol):
    def as_stored(self) -> list[object]: ...


class _JointItems:
    def as_stored(self) -> list[object]:
        return ["joint"]


JOINT_ITEMS = _JointItems()


class Moment(NamedTuple):
    version: int
    time: int


# This enforcer's manifests are ahead of the ledger, or behind it.
_UNRECORDED = Moment(NEVER, NEVER)
# Stands for a source that an earlier release entered, since that release recorded none.
_UNKNOWN_SOURCE = False


class _SourceInForce(NamedTuple):
    source: Any  # as it is stored, or None for items that have no owner, or _UNKNOWN_SOURCE
    appeared: int  # the version from which it has been in force, as far as is known
    changed: Moment


class _RetiredPattern(NamedTuple):
    pattern: KeyPattern
    at: Moment
    policy_was_deleted: bool


class Attribution:
    def __init__(self) -> None:
        self.sources: Sources = {}
        self.sharing: Sources = {}
        self.first_change = 0  # the version of the first manifests, before which nothing was stored
        self.last_change = 0
        self._layout: Layout = {}
        self._in_force: dict[tuple[str, Aspect], _SourceInForce] = {}  # by pattern
        self._retired: dict[str, _RetiredPattern] = {}
        self._patterns: KeyMap[KeyPattern] | None = None  # of the layout, from their first use
        self.since = lru_cache(maxsize=256)(self._since)

    def change(self, layout: Layout, sources: Sources | None, sharing: Sources, at: Moment) -> None:
        """Take in a ledger entry for new manifests. The first release's entry has no `sources`."""
        self.first_change = self.first_change or at.version
        self._retire_patterns(layout, at)
        in_force = {}
        for pattern in layout:
            owners = sources[pattern] if sources is not None else [None, None]
            for aspect, source in zip(Aspect, owners + sharing.get(pattern, [None, None]), strict=True):
                earlier = self._in_force.get((pattern, aspect))
                current = earlier or _SourceInForce(_UNKNOWN_SOURCE, at.version, at)
                if sources is not None and source != current.source:
                    appeared = current.appeared if current.source is _UNKNOWN_SOURCE else at.version
                    current = _SourceInForce(source, appeared, at)
                in_force[pattern, aspect] = current
        if in_force != self._in_force:
            self.last_change = max(self.last_change, at.version)
        self.sources = {
            pattern: [in_force[pattern, Aspect.OWNER].source, in_force[pattern, Aspect.ITEM_OWNERS].source]
            for pattern in layout
        }
        self.sharing = sharing
        self._in_force = in_force
        self._layout = layout
        self._patterns = None
        self.since.cache_clear()

    def _retire_patterns(self, layout: Layout, at: Moment) -> None:
        policies = {policy for policy, _ in layout.values()}
        for text, (policy, _) in self._layout.items():
            if text not in layout:
                pattern = KeyPattern.from_qualified(text)
                self._retired[text] = _RetiredPattern(pattern, at, policy_was_deleted=policy not in policies)

    def _since(self, key: bytes, aspect: Aspect, rule: AttributionRule) -> Moment | None:
        """Return since when the rule says whose the key is, or None if it took over from a deleted policy."""
        if self._patterns is None:
            self._patterns = KeyMap([(text, KeyPattern.from_qualified(text)) for text in self._layout])
        pattern, _ = self._patterns.match(key)
        if pattern is None:
            return _UNRECORDED
        in_force = self._in_force[pattern.qualified, aspect]
        if in_force.source != rule.as_stored():
            return _UNRECORDED
        changed = in_force.changed
        for retired in self._retired.values():
            if retired.pattern.literals < pattern.literals or retired.at.version <= in_force.appeared:
                continue  # it never kept the key from this source
            if re.fullmatch(retired.pattern.regex, key, re.DOTALL):
                if retired.policy_was_deleted:
                    return None
                changed = max(changed, retired.at)
        return changed
