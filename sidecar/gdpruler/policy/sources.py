"""Reads an owner's id from where a DataPolicy says that a record or an item names it.

Each reader returns None if the bytes name nobody. It raises `CommandError` if they may name someone but
cannot be read, so that a write is refused rather than stored where no erasure would find it. Values are only
ever read as JSON, and never unpickled.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Final, final

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.policy.names import check_owner
from gdpruler.resources.formats import canonical
from gdpruler.resources.patterns import KeyPattern
from gdpruler.resources.specs import ItemOwnerSource, OwnerSource

# The owner of what is no person's. No entity can have this name.
NOBODY: Final = ""

# For each kind of source that looks into a record's value, the Redis type that it reads.
_RECORD_TYPES: Final = {"json": "string", "hashField": "hash"}
_OPENING_BRACE: Final = 0x7B
_OPENING_BRACKET: Final = 0x5B
_JSON_SPACE: Final = " \t\n\r"


@final
class IdSource:
    """A manifest's `owner` or `items.owner`. A field that the manifest leaves out is empty."""

    def __init__(
        self, kind: str, path: str = "", field: str = "", pattern: str = "", format: str = ""
    ) -> None:
        self.kind: Final = kind
        self.path: Final = path
        self.field: Final = field
        self.pattern: Final = pattern
        self.format: Final = format
        self.field_name: Final = field.encode()
        # The type of the records whose value names their owner, or None if no value does.
        self.record_type: Final = _RECORD_TYPES.get(kind)
        self._steps: Final = _steps_of(path)
        self._regex: re.Pattern[bytes] | None = None  # of `pattern`, from its first use
        self._fields: Final = (kind, path, field, pattern, format)

    @staticmethod
    def of(spec: OwnerSource | ItemOwnerSource) -> IdSource:
        pattern = spec.pattern if isinstance(spec, ItemOwnerSource) else None
        return IdSource(spec.from_, spec.path or "", spec.field or "", pattern or "", spec.format or "")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IdSource) and self._fields == other._fields

    def __hash__(self) -> int:
        return hash(self._fields)

    def __repr__(self) -> str:
        return f"IdSource{self._fields!r}"

    def as_stored(self) -> list[str]:
        """Return the form that the ledger records, which it compares to notice a change of source."""
        return list(self._fields)

    def with_path(self, path: str) -> IdSource:
        return IdSource(self.kind, path, self.field, self.pattern, self.format)

    def with_format(self, format_: str) -> IdSource:
        return IdSource(self.kind, self.path, self.field, self.pattern, format_)

    def in_value(self, value: bytes) -> bytes | None:
        """Return the id in a string, or in the value of the source's field."""
        owner = self._as_id(_at_pointer(value, self._steps) if self.path else value)
        return None if owner is None else check_owner(owner)

    def in_item(self, name: bytes, value: bytes) -> bytes | None:
        """Return the id in an item of a hash, a set, a sorted set or a list.

        `name` is the field's name, the member or the element. `value` is the field's value, or else `name`.
        """
        if self.kind == "json":
            return self.in_value(value)
        if self.kind == "name" and (self.pattern or len(name) <= limits.KEY_BYTES):
            return self._as_id(name)
        return None

    def in_entry(self, fields: Sequence[bytes]) -> bytes | None:
        """Return the id in a stream's entry, given its names and values in turn."""
        if self.kind != "field":
            return None
        value = b""
        # Of two fields with one name the later counts, as it does for clients.
        for position in range(0, len(fields) - 1, 2):
            if fields[position] == self.field_name:
                value = fields[position + 1]
        return self.in_value(value) if value else None

    def in_example(self, words: Sequence[bytes]) -> bytes | None:
        """Return the id in an item as someone asks about it: a name and perhaps a value, or a field."""
        if self.kind == "field":
            return self.in_entry(words)
        return self.in_item(words[0], words[-1])

    def _as_id(self, text: bytes) -> bytes | None:
        if self.pattern:
            text = self._part_at_owner(text)
        if self.format:
            return canonical(text, self.format)
        if not text:
            return None
        if text[0] in (_OPENING_BRACE, _OPENING_BRACKET) and _is_structure(text):
            return None
        return text

    def _part_at_owner(self, text: bytes) -> bytes:
        """Return what the pattern's {owner} stands for in the text, or nothing."""
        if self._regex is None:
            self._regex = re.compile(KeyPattern(self.pattern, self.format).regex, re.DOTALL)
        found = self._regex.fullmatch(text)
        if found is None:
            return b""
        part: bytes = found[1]
        return part if len(part) <= limits.KEY_BYTES else b""


def _steps_of(pointer: str) -> list[str]:
    return [token.replace("~1", "/").replace("~0", "~") for token in pointer.split("/")[1:]]


def _without_zero_fraction(number: str) -> str:
    digits, _, fraction = number.partition(".")
    return digits if fraction and not fraction.strip("0") else number


# Numbers keep their digits, so that 42, 42.0 and "42" are one owner.
_DECODER: Final = json.JSONDecoder(parse_int=str, parse_float=_without_zero_fraction)


def _parsed(value: bytes) -> object:
    """Return the JSON document that the bytes are, or None if they are none."""
    text = value.decode("utf-8", "surrogateescape").strip(_JSON_SPACE)
    try:
        document, end = _DECODER.raw_decode(text)
    except ValueError:
        return None
    except RecursionError:
        raise CommandError("the value nests too deeply to find its owner") from None
    return document if end == len(text) else None


def _is_structure(text: bytes) -> bool:
    """Return whether an object or a list stands where an id should, as JSON or as JavaScript prints one."""
    return text == b"[object Object]" or _parsed(text) is not None


def _at_pointer(value: bytes, steps: list[str]) -> bytes:
    """Return the text or number that the steps of a JSON Pointer lead to, or nothing."""
    node = _parsed(value)
    for step in steps:
        if isinstance(node, dict):
            node = node.get(step)
        elif isinstance(node, list) and step.isdecimal() and int(step) < len(node):
            node = node[int(step)]
        else:
            return b""
    if not isinstance(node, str):
        return b""
    try:
        return node.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        raise CommandError("the owner's id in the value is not valid Unicode") from None
