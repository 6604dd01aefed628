"""Where a record or an item names its owner. Values are only ever read as JSON, never unpickled."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.policy.names import check_owner
from gdpruler.resources.formats import canonical
from gdpruler.resources.patterns import KeyPattern
from gdpruler.resources.specs import ItemOwnerSource, OwnerSource

# The owner of what is no person's. No entity can have this name.
NOBODY = ""


class IdSource(NamedTuple):
    """A manifest's `owner` or `items.owner`. What it leaves out is empty."""

    kind: str
    path: str = ""
    field: str = ""
    pattern: str = ""
    format: str = ""

    @classmethod
    def of(cls, spec: OwnerSource | ItemOwnerSource) -> IdSource:
        pattern = spec.pattern if isinstance(spec, ItemOwnerSource) else None
        return cls(spec.from_, spec.path or "", spec.field or "", pattern or "", spec.format or "")

    @property
    def record_type(self) -> str | None:
        """The Redis type of the records whose value names their owner. It is None if no value does."""
        if self.kind == "json":
            return "string"
        return "hash" if self.kind == "hashField" else None

    @property
    def is_in_value(self) -> bool:  # SHIM
        return self.record_type is not None

    def in_value(self, value: bytes) -> bytes | None:
        """The id in a string, or in a hash's field. Raises if it may name someone, but cannot be read."""
        owner = self._as_id(_at_pointer(value, self.path) if self.path else value)
        return owner and check_owner(owner)

    def in_item(self, name: bytes, value: bytes) -> bytes | None:
        """`name` is the member, field name or element. `value` is the same, or a hash field's value."""
        if self.kind != "name":
            return self.in_value(value) if self.kind == "json" else None
        return self._as_id(name) if self.pattern or len(name) <= limits.KEY_BYTES else None

    def in_entry(self, fields: Sequence[bytes]) -> bytes | None:
        """For a stream's entry. Of two fields with one name the later counts, as it does for clients."""
        value = dict(zip(fields[::2], fields[1::2], strict=False)).get(self.field.encode())
        return self.in_value(value) if value and self.kind == "field" else None

    def in_example(self, words: Sequence[bytes]) -> bytes | None:
        """For what someone asks about: an item's name and perhaps its value, or an entry's field."""
        return self.in_entry(words) if self.kind == "field" else self.in_item(words[0], words[-1])

    def _as_id(self, text: bytes) -> bytes | None:
        if self.pattern:
            found = _compiled(self.pattern, self.format).fullmatch(text)
            text = found[1] if found and len(found[1]) <= limits.KEY_BYTES else b""
        if self.format:
            return canonical(text, self.format)
        return None if not text or (text[0] in b"{[" and _is_structure(text)) else text


@cache
def _compiled(pattern: str, format_: str) -> re.Pattern[bytes]:
    return re.compile(KeyPattern(pattern, format_).regex, re.DOTALL)


@cache
def _steps(pointer: str) -> list[str]:
    return [token.replace("~1", "/").replace("~0", "~") for token in pointer.split("/")[1:]]


def _whole(number: str) -> str:
    digits, _, fraction = number.partition(".")
    return digits if fraction and not fraction.strip("0") else number


# Numbers keep their digits, so that 42 and "42" are one owner.
_decode = json.JSONDecoder(parse_int=str, parse_float=_whole).decode


def _parsed(value: bytes) -> Any:
    try:
        return _decode(value.decode(errors="surrogateescape"))
    except ValueError:
        return None
    except RecursionError:
        raise CommandError("the value nests too deeply to find its owner") from None


def _is_structure(text: bytes) -> bool:
    """An object or a list where an id should be, as JSON or as JavaScript prints one."""
    return text == b"[object Object]" or _parsed(text) is not None


def _at_pointer(value: bytes, pointer: str) -> bytes:
    node = _parsed(value)
    for step in _steps(pointer):
        if type(node) is dict:
            node = node.get(step)
        elif type(node) is list and step.isdecimal() and int(step) < len(node):
            node = node[int(step)]
        else:
            return b""
    try:
        return node.encode(errors="surrogateescape") if isinstance(node, str) else b""
    except UnicodeEncodeError:
        raise CommandError("the owner's id in the value is not valid Unicode") from None
