"""Turns values into the form that an export shows: JSON that a person can read, with no secret in it."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable
from typing import Final

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.model import bytes_of, scalar_text, text_or_bytes
from gdpruler.documents.reading import NO_DOCUMENT, read, read_nested

SECRET_MARK: Final = "(secret)"

# A program may repeat a secret in a text of its own, as Celery does a task's arguments. Shorter secrets
# would be found there by chance.
_SHORTEST_REPEATED: Final = 6
_MOST_REPEATED: Final = 64


class ReadableValues:
    """Reads the values of one record or item, and remembers what it met in them."""

    def __init__(self, is_secret: Callable[[str], bool]) -> None:
        self.has_secret = False
        self.has_document = False
        self._is_secret = is_secret
        self._secrets: set[str] = set()

    def value(self, data: bytes) -> object:
        """Return a string, a member or an element. It raises `OutOfBounds`."""
        budget = Budget()
        document = read(data, budget)
        if document is NO_DOCUMENT:
            return _text_or_base64(data)
        self.has_document = True
        return self._readable(document, budget, 0)

    def fields(self, pairs: list[tuple[bytes, bytes]]) -> dict[str, object]:
        """Return the fields of a hash or of a stream's entry. It raises `OutOfBounds`."""
        fields: dict[str, object] = {}
        for raw_name, data in pairs:
            name = raw_name.decode(errors="backslashreplace")
            shown = self._withhold(data) if self._is_secret(name) else self.value(data)
            fields[_unused(name, fields)] = shown
        return fields

    def without_repeated_secrets(self, node: object) -> object:
        """Return what `value` or `fields` gave, with the secrets also taken out of its other texts."""
        if not self._secrets:
            return node
        if isinstance(node, dict):
            return {name: self.without_repeated_secrets(child) for name, child in node.items()}
        if isinstance(node, list):
            return [self.without_repeated_secrets(child) for child in node]
        if isinstance(node, str):
            for secret in self._secrets:
                node = node.replace(secret, SECRET_MARK)
        return node

    def _readable(self, node: object, budget: Budget, depth: int) -> object:
        if isinstance(node, (str, bytes)):
            nested = read_nested(node, budget, depth)
            if nested is NO_DOCUMENT:
                return _text_or_base64(bytes_of(node) if isinstance(node, str) else node)
            return self._readable(nested, budget, deeper(depth))
        budget.spend(1)
        if isinstance(node, dict):
            return self._readable_fields(node, budget, deeper(depth))
        if isinstance(node, list):
            inner = deeper(depth)
            return [self._readable(child, budget, inner) for child in node]
        if isinstance(node, float) and not math.isfinite(node):
            return str(node)
        return node

    def _readable_fields(self, node: dict[str, object], budget: Budget, depth: int) -> dict[str, object]:
        fields: dict[str, object] = {}
        for raw_name, child in node.items():
            budget.spend_on_text(len(raw_name))
            name = bytes_of(raw_name).decode(errors="backslashreplace")
            is_withheld = child is not None and self._is_secret(name)
            shown = self._withhold(child) if is_withheld else self._readable(child, budget, depth)
            fields[_unused(name, fields)] = shown
        return fields

    def _withhold(self, secret: object) -> str:
        self.has_secret = True
        text = scalar_text(secret)
        if text is not None and len(text) >= _SHORTEST_REPEATED and len(self._secrets) < _MOST_REPEATED:
            self._secrets.add(text)
        return SECRET_MARK


def _text_or_base64(data: bytes) -> object:
    text = text_or_bytes(data)
    return text if isinstance(text, str) else {"base64": base64.b64encode(data).decode()}


def _unused(name: str, fields: dict[str, object]) -> str:
    return f"{name} ({len(fields)})" if name in fields else name
