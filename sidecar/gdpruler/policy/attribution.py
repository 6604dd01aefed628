"""When the manifests last changed whose a key is. A derived owner follows such a change."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any, NamedTuple

from gdpruler.policy.keymap import KeyMap
from gdpruler.policy.retention import NEVER, Layout
from gdpruler.policy.sources import IdSource
from gdpruler.resources.patterns import KeyPattern

# By key pattern, the source of a record's owner and that of an item's. Lists, as the ledger gives them back.
Sources = dict[str, list[list[str] | None]]


class Moment(NamedTuple):
    version: int
    time: int


# This enforcer's manifests are ahead of the ledger, or behind it.
_UNRECORDED = Moment(NEVER, NEVER)


class _SourceInForce(NamedTuple):
    source: Any  # False if an earlier release entered it, since that recorded none
    appeared: int
    changed: Moment


class _RetiredPattern(NamedTuple):
    pattern: KeyPattern
    at: Moment
    policy_was_deleted: bool


class Attribution:
    def __init__(self) -> None:
        self.sources: Sources = {}
        self.last_change = 0
        self._layout: Layout = {}
        self._rules: dict[tuple[str, bool], _SourceInForce] = {}
        self._retired: dict[str, _RetiredPattern] = {}
        self._patterns: KeyMap[KeyPattern] | None = None
        self.since = lru_cache(maxsize=256)(self._since)

    def change(self, layout: Layout, sources: Sources | None, at: Moment) -> None:
        names, earlier = {name for name, _ in layout.values()}, self._rules
        for pattern, (name, _) in self._layout.items():
            if pattern not in layout:
                self._retired[pattern] = _RetiredPattern(
                    KeyPattern.from_qualified(pattern), at, name not in names
                )
        self._layout, self._rules, self._patterns = layout, {}, None
        self.since.cache_clear()
        for pattern in layout:
            for of_items in (False, True):
                rule = earlier.get((pattern, of_items)) or _SourceInForce(False, at.version, at)
                if sources is not None and (source := sources[pattern][of_items]) != rule.source:
                    rule = _SourceInForce(source, rule.appeared if rule.source is False else at.version, at)
                self._rules[pattern, of_items] = rule
        if self._rules != earlier:
            self.last_change = max(self.last_change, at.version)
        self.sources = {p: [self._rules[p, False].source, self._rules[p, True].source] for p in layout}

    def _since(self, key: bytes, source: IdSource, *, of_items: bool = False) -> Moment | None:
        """Since when `source` says whose the key is. None if it only took over from a deleted DataPolicy."""
        if self._patterns is None:
            self._patterns = KeyMap((each, KeyPattern.from_qualified(each)) for each in self._layout)
        pattern = self._patterns.match(key)[0]
        rule = None if pattern is None else self._rules[pattern.qualified, of_items]
        if pattern is None or rule is None or rule.source != list(source):
            return _UNRECORDED
        changed = rule.changed
        for retired in self._retired.values():
            outranked = retired.pattern.literals >= pattern.literals and retired.at.version > rule.appeared
            if outranked and re.fullmatch(retired.pattern.regex, key, re.DOTALL):
                if retired.policy_was_deleted:
                    return None
                changed = max(changed, retired.at)
        return changed
