"""Chooses among key patterns: the one with most literal characters wins."""

import re
from collections.abc import Iterable
from typing import Generic, TypeVar

from gdpruler.resources.patterns import KeyPattern

Value = TypeVar("Value")


class KeyMap(Generic[Value]):
    """Its rows have patterns in their `qualified` form."""

    def __init__(self, rows: Iterable[tuple[str, Value]]) -> None:
        patterns = [(KeyPattern.from_qualified(text), value) for text, value in rows]
        patterns.sort(key=lambda row: (-row[0].literals, row[0].text))
        # One alternation, best pattern first: the group that closed last says which one matched.
        self._by_group: dict[int | None, tuple[Value, int]] = {}
        group = 1
        for pattern, value in patterns:
            owner_groups = re.compile(pattern.regex, re.DOTALL).groups
            self._by_group[group] = (value, group + 1 if owner_groups else 0)
            group += 1 + owner_groups
        alternation = b"|".join(b"(" + pattern.regex + b")" for pattern, _ in patterns)
        self._match = re.compile(alternation or b"(?!)", re.DOTALL).fullmatch

    def match(self, key: bytes) -> tuple[Value | None, bytes | None]:
        """The value for the best pattern, and what its {owner} stands for."""
        found = self._match(key)
        if found is None:
            return None, None
        value, owner_group = self._by_group[found.lastindex]
        return value, found[owner_group] if owner_group else None
