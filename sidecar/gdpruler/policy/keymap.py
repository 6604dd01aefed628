"""Chooses among key patterns: the one with the most literal characters wins."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Final, Generic, TypeVar

from gdpruler.resources.patterns import KeyPattern

Value = TypeVar("Value")
_MATCHES_NOTHING: Final = b"(?!)"


class KeyMap(Generic[Value]):
    """Maps key patterns, in their `qualified` form, to values.

    All patterns are joined into one regular expression, the best first, so a key costs one match. Each is
    a group, which has a further group inside it if the pattern has an {owner}. The group that closed last
    tells which pattern matched.
    """

    def __init__(self, rows: Iterable[tuple[str, Value]]) -> None:
        patterns = [(KeyPattern.from_qualified(text), value) for text, value in rows]
        patterns.sort(key=_precedence)
        # Both lists are by the number of a group, and groups count from 1.
        self._values: list[Value | None] = [None]
        self._has_owner: list[bool] = [False]
        alternatives = []
        for pattern, value in patterns:
            alternatives.append(b"(" + pattern.regex + b")")
            self._values.append(value)
            self._has_owner.append(pattern.has_owner)
            if pattern.has_owner:
                self._values.append(None)
                self._has_owner.append(False)
        self._fullmatch = re.compile(b"|".join(alternatives) or _MATCHES_NOTHING, re.DOTALL).fullmatch

    def match(self, key: bytes) -> tuple[Value | None, bytes | None]:
        """Return the value of the best pattern for a key, and what the pattern's {owner} stands for."""
        found = self._fullmatch(key)
        if found is None:
            return None, None
        group = found.lastindex or 0
        owner = found[group + 1] if self._has_owner[group] else None
        return self._values[group], owner


def _precedence(row: tuple[KeyPattern, object]) -> tuple[int, str]:
    pattern, _ = row
    return -pattern.literals, pattern.text
