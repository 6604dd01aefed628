"""Turns values into the form that an export shows: JSON that a person can read, with no secret in it."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Callable
from typing import Final

from gdpruler.documents.budget import Budget, deeper
from gdpruler.documents.model import bytes_of, scalar_text, text_or_bytes
from gdpruler.documents.reading import NO_DOCUMENT, read, read_nested

SECRET_MARK: Final = "(secret)"

# A program may repeat a secret in a text of its own, as Celery does a task's arguments. Shorter secrets
# would be found there by chance.
_SHORTEST_REPEATED: Final = 6
_LONGEST_REPEATED: Final = 4096
_MOST_REPEATED: Final = 64
# A name with a value after it, as a call, a URL, JSON or a language's own print of a map has one.
_assignments_in: Final = re.compile(
    r"""(?<![\w.-])([\w.-]{1,64}+)(?:\\?["'] ?(?::|=>)|=)(?!\s*+(?:null|None|nil)\b)"""
).finditer


class ReadableValues:
    """Reads the values of one record or item, and remembers what it met in them."""

    def __init__(self, is_secret: Callable[[str], bool]) -> None:
        self.has_secret = False
        self.has_document = False
        self._is_secret = is_secret
        self._secrets: set[str] = set()

    def know_secret(self, text: str) -> None:
        """Take this text out wherever it stands."""
        if _SHORTEST_REPEATED <= len(text) <= _LONGEST_REPEATED and len(self._secrets) < _MOST_REPEATED:
            self._secrets.add(text)

    def value(self, data: bytes) -> object:
        """Return a string, a member or an element. It raises `OutOfBounds`."""
        budget = Budget()
        document = read(data, budget)
        if document is NO_DOCUMENT:
            return self._text_or_base64(data, budget)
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
        longest_first = sorted(self._secrets, key=len, reverse=True)
        return self._without(re.compile("|".join(map(re.escape, longest_first))), node)

    def _without(self, secrets: re.Pattern[str], node: object) -> object:
        if isinstance(node, dict):
            fields: dict[str, object] = {}
            for name, child in node.items():
                fields[_unused(self._text_without(secrets, name), fields)] = self._without(secrets, child)
            return fields
        if isinstance(node, list):
            return [self._without(secrets, child) for child in node]
        if isinstance(node, str):
            return self._text_without(secrets, node)
        return SECRET_MARK if scalar_text(node) in self._secrets else node

    def _text_without(self, secrets: re.Pattern[str], text: str) -> str:
        shown, count = secrets.subn(SECRET_MARK, text)
        self.has_secret = self.has_secret or count > 0
        return shown

    def _readable(self, node: object, budget: Budget, depth: int) -> object:
        if isinstance(node, (str, bytes)):
            nested = read_nested(node, budget, depth)
            if nested is NO_DOCUMENT:
                return self._text_or_base64(bytes_of(node) if isinstance(node, str) else node, budget)
            return self._readable(nested, budget, deeper(depth))
        budget.spend(1)
        if isinstance(node, dict):
            return self._readable_fields(node, budget, deeper(depth))
        if isinstance(node, list):
            if self._is_secret_header(node):
                return [node[0], self._withhold(node[1])]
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
        if text is not None:
            self.know_secret(text)
        return SECRET_MARK

    def _is_secret_header(self, node: list[object]) -> bool:
        """Return whether a list is a pair of a secret's name and a text, as programs keep HTTP headers."""
        if len(node) != 2 or not isinstance(node[1], (str, bytes)):
            return False
        name = node[0]
        return isinstance(name, str) and len(name) <= 64 and self._is_secret(name)

    def _text_or_base64(self, data: bytes, budget: Budget) -> object:
        text = text_or_bytes(data)
        if isinstance(text, str):
            return self._without_assigned_secrets(text, budget)
        return {"base64": base64.b64encode(data).decode()}

    def _without_assigned_secrets(self, text: str, budget: Budget) -> str:
        """Cut each line where it gives a value to a secret's name, as in `login(password='…')`.

        Queues describe their jobs in such texts, and may shorten them, so the value's end cannot be told.
        """
        if "=" not in text and ":" not in text:
            return text
        pieces: list[str] = []
        shown_from = 0
        for found in _assignments_in(text):
            budget.spend(1)
            if found.start() >= shown_from and self._is_secret(found[1]):
                self.has_secret = True
                pieces += [text[shown_from : found.end()], SECRET_MARK]
                line_end = text.find("\n", found.end())
                shown_from = len(text) if line_end < 0 else line_end
        return "".join(pieces) + text[shown_from:]


def _unused(name: str, fields: dict[str, object]) -> str:
    return f"{name} ({len(fields)})" if name in fields else name
